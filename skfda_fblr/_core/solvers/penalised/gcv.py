"""Generalised cross-validation."""

import numpy as np

from ...types import FloatArray
from ..problem import LeastSquares

# Plain GCV nearly interpolates small samples. Kim and Gu (2004) suggest this factor.
INFLATION = 1.4


def gcv(
    problem: LeastSquares, squares: FloatArray | float, dof: FloatArray | float
) -> FloatArray:
    """Return the criterion; it is huge, and rising, once the dof are used up."""
    each = problem.dof / len(np.atleast_2d(problem.response))
    left = (each - INFLATION * np.asarray(dof)) / problem.n_samples
    total = float(np.vdot(problem.response, problem.response))
    criterion = np.where(
        left > 1e-3,
        (squares + 1e-14 * total) / np.maximum(left, 1e-3) ** 2,
        total * 1e6 * (2 - left),
    )
    return criterion / problem.n_samples


def penalty_grid(roughness: FloatArray, per_decade: int) -> FloatArray:
    """Return penalties from one that shrinks nothing to one that shrinks everything."""
    positive = roughness[roughness > 0]
    if not len(positive):
        return np.ones(1)
    decades = min(np.log10(positive[-1] / positive[0]), 14)
    steps = np.arange(-np.round((decades + 3) * per_decade), 3 * per_decade + 1)
    return 10.0 ** (steps / per_decade) / positive[0]

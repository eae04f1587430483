"""The separable covariance of the samples."""

from collections.abc import Sequence

import numpy as np

from .linear import positive_part
from .problem import LeastSquares
from .tensor import axis_gram, transform
from .types import FloatArray


def separable_covariance(
    problem: LeastSquares, grams: Sequence[FloatArray]
) -> tuple[list[FloatArray], float]:
    """Estimate the covariance of a design as a product over its axes.

    Each factor is the sample covariance with the other axes traced out. That is
    consistent under separability, and needs no inverse of a covariance.

    Args:
        problem: Holds the centred design.
        grams: The L2 Gram matrix of each axis's functions.

    Returns:
        The factors, each with unit trace as an operator, and the total variance.
    """
    pairs = [positive_part(gram) for gram in grams]
    design = transform(problem.design, [v / np.sqrt(e) for e, v in pairs])
    squares = float(np.vdot(design, design))
    factors = []
    for axis, (values, vectors) in enumerate(pairs):
        back = vectors * np.sqrt(values)
        factors.append(back @ axis_gram(design, axis) @ back.T / (squares or 1.0))
    return factors, squares / problem.n_samples

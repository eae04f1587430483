"""The separable covariance of the samples."""

from collections.abc import Sequence

import numpy as np

from .axis import Axis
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


def covariance_factors(
    problem: LeastSquares, axes: Sequence[Axis]
) -> tuple[list[FloatArray], FloatArray]:
    """Return the design's covariance factors, and their scales in the penalty."""
    known = [axis.covariance for axis in axes if axis.covariance is not None]
    if known:
        return known, np.array([axis.covariance_scale for axis in axes])
    factors, variance = separable_covariance(problem, [axis.gram for axis in axes])
    share = variance ** (1 / len(factors)) or 1.0
    return [share * factor for factor in factors], np.full(len(factors), 1 / share)

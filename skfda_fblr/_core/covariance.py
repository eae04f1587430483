"""The separable covariance of the samples."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .axis import Axis
from .least_squares import LeastSquares
from .ridge import positive_part
from .tensor import axis_gram, flat, transform
from .types import FloatArray

# Beyond this many cells, a share of the samples is enough for the covariance factors.
_ENOUGH_CELLS = 2**21
# A spread under this share of the largest is rounding.
_ROUNDING = 1e-11
# Under this standard deviation of the log spread, scaling would only add noise.
_UNEVEN = 1 / 3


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
    key = "separable covariance", *(gram.tobytes() for gram in grams)
    if key not in problem.memo:
        problem.memo[key] = _estimate(problem, grams)
    return problem.memo[key]


def _estimate(
    problem: LeastSquares, grams: Sequence[FloatArray]
) -> tuple[list[FloatArray], float]:
    pairs = [positive_part(gram) for gram in grams]
    step = (
        problem.design.size // _ENOUGH_CELLS + 1
        if len(problem.design) == len(problem.samples.design)
        else 1
    )
    design = transform(problem.design[::step], [v / np.sqrt(e) for e, v in pairs])
    squares = float(np.vdot(design, design))
    factors = []
    for axis, (values, vectors) in enumerate(pairs):
        back = vectors * np.sqrt(values)
        factors.append(back @ axis_gram(design, axis) @ back.T / (squares or 1.0))
    return factors, squares * len(problem.design) / len(design) / problem.n_samples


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


def site_spreads(
    design: FloatArray, axes: Sequence[Axis], weights: FloatArray
) -> list[FloatArray | None]:
    """Return how much X varies about each axis's sites, over the geometric mean.

    The design's mean is zero. A site where X is constant counts as an average one.
    An axis along which X varies about evenly gets ``None``.
    """
    flat_design = flat(design)
    variances = np.einsum("i,ij,ij->j", weights, flat_design, flat_design)
    sizes = [(np.abs(axis.projection).sum(axis=0) + 1e-12) ** -2.0 for axis in axes]
    variances = variances.reshape(design.shape[1:]) * reduce(np.multiply.outer, sizes)
    spreads = []
    for axis in range(len(axes)):
        logs = np.log(flat(np.moveaxis(variances, axis, 0)).mean(axis=1) + 1e-300) / 2
        varies = logs >= logs.max() + np.log(_ROUNDING)
        logs = (logs - logs[varies].mean()) * varies
        spreads.append(np.exp(logs) if logs.std() > _UNEVEN else None)
    return spreads

"""The separable covariance of the samples."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .axis import Axis
from .least_squares import LeastSquares
from .ridge import positive_part
from .tensor import FloatArray, axis_gram, flat, transform

# Beyond this many cells, a share of the samples is enough for the covariance factors.
_ENOUGH_CELLS = 2**21
# A spread under this share of the largest is rounding.
_ROUNDING = 1e-11
# Under this standard deviation of the log spread, scaling would only add noise.
_UNEVEN = 1 / 3


def covariance_factors(
    problem: LeastSquares, axes: Sequence[Axis]
) -> tuple[list[FloatArray], FloatArray]:
    """Return the design's covariance as a product over its axes, known or estimated.

    An estimated factor is the sample covariance with the other axes traced out, as in
    ``Σ_i X_i X_i' / n``. That is consistent under separability, and needs no inverse of
    a covariance. The factors share the total variance evenly.

    Returns:
        The factors, each of shape ``(k_a, k_a)``; and their scales in the penalty.
    """
    known = [axis.covariance for axis in axes if axis.covariance is not None]
    if known:
        return known, np.array([axis.covariance_scale for axis in axes])
    key = "separable covariance", *(axis.gram.tobytes() for axis in axes)
    if key in problem.memo:
        return problem.memo[key]

    rows, pairs = problem.design, [positive_part(axis.gram) for axis in axes]
    if len(rows) == len(problem.samples.design):
        rows = rows[:: rows.size // _ENOUGH_CELLS + 1]
    # The traces are those of operators, so they are taken on orthonormal functions.
    rows = transform(rows, [v / np.sqrt(e) for e, v in pairs])
    squares = float(np.vdot(rows, rows))
    variance = squares * len(problem.design) / len(rows) / problem.n_samples
    share, factors = variance ** (1 / len(axes)) or 1.0, []
    for axis, (values, vectors) in enumerate(pairs):
        back = vectors * np.sqrt(values)
        factors.append(back @ axis_gram(rows, axis) @ back.T * share / (squares or 1.0))
    problem.memo[key] = factors, np.full(len(axes), 1 / share)
    return problem.memo[key]


def site_spreads(
    design: FloatArray, axes: Sequence[Axis], weights: FloatArray
) -> list[FloatArray | None]:
    """Return how much X varies about each axis's sites, over the geometric mean.

    The design's mean is zero. A site where X is constant counts as an average one.
    An axis along which X varies about evenly gets ``None``.
    """
    variances = np.einsum("i,ij,ij->j", weights, flat(design), flat(design))
    sizes = [(np.abs(axis.projection).sum(axis=0) + 1e-12) ** -2.0 for axis in axes]
    variances = variances.reshape(design.shape[1:]) * reduce(np.multiply.outer, sizes)
    spreads = []
    for axis in range(len(axes)):
        logs = np.log(flat(np.moveaxis(variances, axis, 0)).mean(axis=1) + 1e-300) / 2
        varies = logs >= logs.max() + np.log(_ROUNDING)
        logs = (logs - logs[varies].mean()) * varies
        spreads.append(np.exp(logs) if logs.std() > _UNEVEN else None)
    return spreads

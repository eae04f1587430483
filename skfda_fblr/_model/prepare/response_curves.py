"""Turn curves into the responses of their components, and check them after the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from skfda import FDataBasis

from ..._core.design.response_curves import smooth_components
from ..._core.linalg.grids import thin
from ..._core.types import FloatArray
from ...rkhs._bases import interpolating_basis
from ..fitted.equation import Equation
from ..fitted.response_curves import ResponseCurves, mean_weights
from .training import TrainingSet

# The knots at first, and those that each round may add; the rounds; and the curves that
# are looked at.
_KNOTS, _ROUNDS, _CURVES_INSPECTED = 200, 4, 256
# A singular value of noise stays under this many times the median (Gavish and Donoho,
# 2014). Detail that holds less than this share of the variance does not matter.
_ABOVE_NOISE, _NEGLIGIBLE = 2.858, 1e-3


def decompose(
    y: Any, grid: FloatArray, values: FloatArray, data: TrainingSet
) -> ResponseCurves:
    """Return the mean and the components of y, whose training rows are ``values``."""
    weights = data.given_weights[data.kept] / data.given_weights.sum()
    mean = weights @ values * data.covariates.has_intercept
    rows = (values - mean) * np.sqrt(weights)[:, None]
    basis = _splines(rows, grid, y.domain_range[0])
    found = smooth_components(rows, grid, mean_weights(grid), basis(grid)[..., 0].T)
    components = FDataBasis(basis, found.T, argument_names=y.argument_names)
    like = (y[data.kept[:1]] * 0).copy(sample_names=(None,))
    return ResponseCurves(like, grid, mean, components)


def _splines(rows: FloatArray, grid: FloatArray, ends: tuple[float, float]) -> Any:
    """Return a basis with more knots where the curves share detail, such as a peak."""
    points, rows = thin(grid, _KNOTS), rows[:: len(rows) // _CURVES_INSPECTED + 1]
    rows = rows / (np.abs(rows).max() or 1.0)
    for _ in range(_ROUNDS if len(points) < len(grid) else 0):
        span = np.linalg.qr(interpolating_basis(points, ends)[0](grid)[..., 0].T)[0]
        _, sizes, shapes = np.linalg.svd(rows - rows @ span @ span.T, False)
        is_shared = sizes > _ABOVE_NOISE * np.median(sizes)
        missed = sizes[is_shared] ** 2 @ shapes[is_shared] ** 2
        if missed.sum() <= _NEGLIGIBLE * np.vdot(rows, rows):
            break
        points = np.union1d(points, grid[np.argsort(missed)[-_KNOTS:]])
    return interpolating_basis(points, ends)[0]


def with_errors(
    curves: ResponseCurves, equations: Sequence[Equation], values: FloatArray
) -> ResponseCurves:
    """Keep the components that were fitted, and measure the held-out errors."""
    reviews = [each.review for each in equations if each.review]
    curves = replace(curves, components=curves.components[: len(reviews)])
    missed = values - curves.curves(np.transpose([each.held_out for each in reviews]))
    tested = np.isfinite(missed).all(axis=1)
    weights = reviews[0].weights[tested] / reviews[0].weights[tested].sum()
    inside = np.transpose([each.y - each.held_out for each in reviews])[tested]
    covariance = inside.T * weights @ inside
    errors = np.sqrt(covariance.diagonal())
    safe = np.where(errors > 0, errors, 1)
    outside = weights @ (missed[tested] ** 2 - (inside @ curves.values) ** 2)
    # The mean and the components were fitted to these very curves.
    outside *= len(values) / max(len(values) - len(reviews) - 1, 1)
    centred = values[tested] - weights @ values[tested]
    return replace(
        curves,
        errors=errors,
        correlation=covariance / np.outer(safe, safe),
        outside=np.maximum(outside, 0),
        misses=curves.size(missed),
        spread=float(np.sqrt(weights @ curves.size(centred) ** 2)),
    )

"""Turn curves into the responses of their components, and check them after the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from skfda import FDataBasis

from ..._core.design.response_curves import smooth_components
from ..._core.linalg.splines import thin
from ..._core.types import FloatArray
from ...rkhs._bases import interpolating_basis
from ..fitted.equation import Equation
from ..fitted.response_curves import ResponseCurves, mean_weights
from .training import TrainingSet

_MOST_SPLINES = 200


def decompose(
    y: Any, grid: FloatArray, values: FloatArray, data: TrainingSet
) -> ResponseCurves:
    """Return the mean and the components of y, whose training rows are ``values``."""
    weights = data.given_weights[data.kept] / data.given_weights.sum()
    mean = weights @ values * data.covariates.has_intercept
    basis = interpolating_basis(thin(grid, _MOST_SPLINES), y.domain_range[0])[0]
    rows = (values - mean) * np.sqrt(weights)[:, None]
    found = smooth_components(rows, grid, mean_weights(grid), basis(grid)[..., 0].T)
    components = FDataBasis(basis, found.T, argument_names=y.argument_names)
    like = (y[data.kept[:1]] * 0).copy(sample_names=(None,))
    return ResponseCurves(like, grid, mean, components)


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

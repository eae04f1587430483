"""A curve as the response: a transform of y to the scores of its components.

Each score is fitted as a response of its own, on the bases that the first one settled.
Components that X could hardly predict are not fitted. One test covers the leading ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from skfda import FDataBasis

from ..._core.backfitting import fit_full_ranks
from ..._core.fit import Block, Candidate, linearised
from ..._core.grids import thin
from ..._core.least_squares import least_squares
from ..._core.ridge import positive_part
from ..._core.tensor import FloatArray
from ..._runtime.parallel import threads_for
from ...rkhs._bases import interpolating_basis
from ..fitted.response_basis import ResponseCurves, mean_weights, smooth_components
from ..fitted.results import Result
from ..prepare.training import Response, TrainingSet

# The knots at first, and those that each round may add; the rounds; and the curves that
# are looked at.
_KNOTS, _ROUNDS, _CURVES_INSPECTED = 200, 4, 256
# A singular value of noise stays under this many times the median (Gavish and Donoho,
# 2014). Detail that holds less than this share of the variance does not matter.
_ABOVE_NOISE, _NEGLIGIBLE_DETAIL = 2.858, 1e-3
# Components are left out while all that they could predict is under this share of the
# squared error.
_NEGLIGIBLE = 0.01
# The test counts its components alike, so more would dilute it.
_MOST_TESTED = 8
# Multiples of the first component's prior that the others are tried under.
_SCALES = np.logspace(-6, 10, 33)


def decompose(
    y: Any, grid: FloatArray, values: FloatArray, data: TrainingSet
) -> ResponseCurves:
    """Return the mean and the components of y, whose training rows are ``values``."""
    weights = data.given_weights[data.kept] / data.given_weights.sum()
    mean = weights @ values * data.covariates.has_intercept
    rows = (values - mean) * np.sqrt(weights)[:, None]
    basis = _splines(rows, grid, y.domain_range[0])
    coefs = smooth_components(rows, grid, mean_weights(grid), basis(grid)[..., 0].T)
    components = FDataBasis(basis, coefs.T, argument_names=y.argument_names)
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
        if missed.sum() <= _NEGLIGIBLE_DETAIL * np.vdot(rows, rows):
            break
        points = np.union1d(points, grid[np.argsort(missed)[-_KNOTS:]])
    return interpolating_basis(points, ends)[0]


def with_errors(
    curves: ResponseCurves, results: Sequence[Result], values: FloatArray
) -> ResponseCurves:
    """Keep the components that were fitted, and measure the held-out errors."""
    validations = [result.validation for result in results if result.validation]
    curves = replace(curves, components=curves.components[: len(validations)])
    missed = values - curves.curves(np.transpose([r.held_out for r in validations]))
    tested = np.isfinite(missed).all(axis=1)
    weights = validations[0].weights[tested] / validations[0].weights[tested].sum()
    inside = np.transpose([r.y - r.held_out for r in validations])[tested]
    covariance = inside.T * weights @ inside
    errors = np.sqrt(covariance.diagonal())
    safe = np.where(errors > 0, errors, 1)
    outside = weights @ (missed[tested] ** 2 - (inside @ curves.values) ** 2)
    # The mean and the components were fitted to these very curves.
    outside *= len(values) / max(len(values) - len(validations) - 1, 1)
    centred = values[tested] - weights @ values[tested]
    return replace(
        curves,
        errors=errors,
        correlation=covariance / np.outer(safe, safe),
        outside=np.maximum(outside, 0),
        misses=curves.size(missed),
        spread=float(np.sqrt(weights @ curves.size(centred) ** 2)),
    )


def later_candidates(
    first: Sequence[Candidate],
    responses: Sequence[Response],
    data: TrainingSet,
    search: Callable[[Sequence[Block], TrainingSet, Response], list[list[Candidate]]],
) -> list[list[list[Candidate]]]:
    """Return the candidates of each component after the first that is worth fitting.

    Args:
        first: The first component's candidates.
        responses: All the components.
        data: The samples.
        search: Returns one response's candidates on some blocks.
    """
    scores, weights = _stacked(responses), first[0].samples.weights
    # One candidate stands for the linear ones, and one for any that are not.
    kinds = list({c.is_nonlinear: c for c in reversed(first)}.values())[::-1]
    with threads_for(first[0].blocks):
        errors = np.min([component_errors(kind, scores) for kind in kinds], axis=0)
    centres = np.average(scores, 1, weights) * data.covariates.has_intercept
    variances = np.average((scores - centres[:, None]) ** 2, 1, weights)
    errors = np.minimum(errors, variances)
    from_here_on = np.cumsum((variances - errors)[::-1])[::-1]
    count = int(np.sum(from_here_on > _NEGLIGIBLE * errors.sum()))
    return [
        [[c for kind in kinds for c in search(kind.blocks, data, response)[0]]]
        for response in responses[1:count]
    ]


def leading_components(responses: Sequence[Response]) -> Response:
    """Return the components that one test covers, as a stacked response.

    They are tested whether or not they were worth fitting, which X had a say in.
    """
    return replace(responses[0], values=_stacked(responses[:_MOST_TESTED]))


def _stacked(responses: Sequence[Response]) -> FloatArray:
    """Return a row of scores for each component, all in the first one's unit."""
    unit = responses[0].scale
    return np.array([score.values * (score.scale / unit) for score in responses])


def component_errors(first: Candidate, scores: FloatArray) -> FloatArray:
    """Return about the mean squared error with which each component is predicted.

    It is that of predicting each sample from those before it, which the marginal
    likelihood gives. The prior is the first component's, at the best scale for each, so
    one eigendecomposition serves them all.

    Args:
        first: A candidate of the first component.
        scores: A row for each component.
    """
    samples, blocks, fits = first.samples, first.blocks, first.full_fits()
    if any(fit.factors is not None for fit in fits):
        fits = fit_full_ranks(least_squares(samples, first.estimate), blocks)
    samples = linearised(replace(samples, response=scores), blocks, fits)
    problem = least_squares(samples, first.estimate)
    values, vectors = positive_part(problem.design @ problem.design.T)
    along = (problem.response @ vectors) ** 2
    outside = np.maximum(np.sum(problem.response**2, axis=1) - along.sum(axis=1), 0)
    left = 1 / (1 + np.outer(_SCALES, values / values.max(initial=1e-300)))
    dof = problem.dof / len(along)
    # Akaike's rule charges one for the scale.
    log_dets = problem.whitening.log_det - np.log(left).sum(axis=1) / 2 + 1
    costs = np.exp(np.minimum(2 * log_dets / dof, 100))
    return np.min(costs[:, None] * (outside + left @ along.T), axis=0) / dof

"""Predict each sample from a fit that never saw it, or its group.

Kernels and penalties stay as they were tuned, and a sum of terms is linearised.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .fit import Candidate, Fit, Folds, HeldOut
from .jacobians import features_of
from .least_squares import least_squares, subset
from .ridge import Ridge, gram_root
from .tensor import FloatArray, IntArray, flat

_NUMBERS_PER_BATCH = 2**19
# Keeps a sample that the fit interpolates, to rounding, from an infinite residual.
_LEAST_REMAINDER = 1e-12

# The rows of some clusters of one size, their held-out errors, and the variances of
# their predictions over the noise's. Each has the shape (clusters, size).
_Errors = tuple[IntArray, FloatArray, FloatArray]


def held_out(candidate: Candidate, clusters: IntArray, folds: Folds = ()) -> HeldOut:
    """Leave out each fold, or else each cluster. The predictors hold no offset.

    Without folds, the only random effect may be an intercept for each cluster.
    """
    if folds:
        return _by_refitting(candidate, folds)
    samples, joint = candidate.samples, candidate.joint
    estimate, inverse_root = joint.problem.estimate, joint.covariance.complement
    working, weights = estimate.family.working(samples.response, estimate.predictor)
    working = working - samples.offset
    weights = weights * samples.precisions(estimate.family)
    ratio, residuals = estimate.variances[:, 0].sum(), working - candidate.fitted()
    is_few = inverse_root is not None and len(inverse_root) >= len(clusters)
    route = _by_precision if is_few and not joint.problem.nuisance else _by_leverage
    errors, variances = np.empty((2, len(clusters)))
    for rows, error, variance in route(joint, clusters, residuals, weights, ratio):
        errors[rows], variances[rows] = error, variance
    noise = candidate.noise * estimate.family.inefficiency
    return HeldOut(working - errors, noise * variances, np.empty((0, len(clusters))))


def _by_precision(
    fit: Fit,
    clusters: IntArray,
    residuals: FloatArray,
    weights: FloatArray,
    ratio: float,
) -> Iterator[_Errors]:
    """Use the inverse P of y's covariance, which a fit to few samples has at hand.

    Cluster g has the held-out errors ``P_gg⁻¹ (P y)_g``, whose covariance is
    ``P_gg⁻¹``.
    """
    problem, inverse_root = fit.problem, fit.covariance.complement
    assert inverse_root is not None
    whitening, columns = problem.whitening, problem.samples.unpenalised
    root, scores = whitening.transposed(inverse_root.T), whitening.solve(residuals)
    fixed = whitening.solve(columns) @ problem.fixed.root.T
    for rows in _by_size(clusters, np.arange(len(clusters))):
        precision, lost = (x[rows] @ x[rows].swapaxes(1, 2) for x in (root, fixed))
        precision *= 1 + _LEAST_REMAINDER * np.eye(rows.shape[1])
        covariance = np.linalg.inv(precision - lost)
        variance = np.einsum("gii->gi", covariance) - 1 / weights[rows] - ratio
        yield rows, (covariance @ scores[rows, None])[..., 0], np.abs(variance)


def _by_leverage(
    fit: Fit,
    clusters: IntArray,
    residuals: FloatArray,
    weights: FloatArray,
    ratio: float,
) -> Iterator[_Errors]:
    """Use the covariance C of the fitted values, a batch of samples at a time.

    If cluster g has the noise covariance S, its errors are ``(I - C_gg S⁻¹)⁻¹ r_g``.
    """
    samples, fixed = fit.problem.samples, fit.problem.fixed
    spread, order = _spread(fit), np.argsort(clusters, kind="stable")
    # A batch is a run of whole clusters.
    length = _NUMBERS_PER_BATCH // max(fit.coef.size, 1) + 1
    starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    for batch in np.split(order, starts[1:][np.diff(starts // length) > 0]):
        columns = samples.unpenalised[batch]
        design = samples.design[batch] - np.tensordot(columns, fixed.on_design, 1)
        root = np.hstack([spread(design), columns @ fixed.root.T])
        for table in _by_size(clusters, batch):
            # C_gg is left @ right.T, with as few columns as possible.
            rows, left = batch[table], root[table]
            right, w = left, weights[rows]
            if rows.shape[1] < root.shape[1]:
                left, right = left @ left.swapaxes(1, 2), np.eye(rows.shape[1])[None]
            # S⁻¹ comes from Sherman and Morrison's formula.
            share = ratio / (1 + ratio * w.sum(axis=1))[:, None, None]
            pulled = (right - share * (w[:, None, :] @ right)) * w[..., None]
            identity = np.eye(left.shape[2]) * (1 + _LEAST_REMAINDER)
            stretched = left @ np.linalg.inv(identity - pulled.swapaxes(1, 2) @ left)
            shift = stretched @ (pulled.swapaxes(1, 2) @ residuals[rows, None])
            variance = np.abs(np.sum(stretched * right, axis=2))
            yield rows, residuals[rows] + shift[..., 0], variance


def _spread(fit: Fit) -> Callable[[FloatArray], FloatArray]:
    """Return the map from a design to a root of its fitted values' covariance."""
    covariance, jacobian = fit.covariance.given_tuning(), fit.jacobian
    n_samples = len(fit.problem.samples.design)
    if jacobian is None or fit.coef.size > min(jacobian.size, n_samples):
        return lambda design: covariance.spread(features_of([jacobian], [design]))
    # With many samples it pays to work with the coefficient, which has fewer entries.
    cells = np.eye(fit.coef.size).reshape(-1, *fit.coef.shape)
    wide = covariance.spread(jacobian.features(cells))
    root = gram_root(wide @ wide.T)
    return lambda design: flat(design) @ root.T


def _by_size(clusters: IntArray, batch: IntArray) -> list[IntArray]:
    """Return a table of places in a batch for each size of cluster, one to a row."""
    order = np.argsort(clusters[batch], kind="stable")
    sizes = np.bincount(clusters)[clusters[batch][order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def _by_refitting(candidate: Candidate, folds: Folds) -> HeldOut:
    """Solve the linearised model again on each fold; average where folds overlap."""
    linear, estimate = candidate.linear_samples, candidate.estimate
    origin, columns = linear.offset - candidate.samples.offset, linear.unpenalised
    noise = candidate.noise * estimate.family.inefficiency
    totals, by_fold = np.zeros((3, len(origin))), []
    for train, test in folds:
        samples = subset(linear, train)
        problem = least_squares(samples, estimate.on_rows(train), compress=False)
        fixed = problem.fixed
        mean = origin + columns @ fixed.on_response
        variance = np.sum((columns[test] @ fixed.root.T) ** 2, axis=1)
        if linear.design.size:
            ridge = Ridge(problem.design, problem.response)
            mean += linear.design @ ridge.mean
            mean -= columns @ (fixed.on_design @ ridge.mean)
            rows = linear.design[test] - columns[test] @ fixed.on_design
            variance += ridge.variances(rows)
        totals[:, test] += mean[test], noise * variance, np.ones(len(test))
        if any(effect.is_common for effect in candidate.samples.random_effects):
            by_fold.append(mean)
    predictor, variance = totals[:2] / np.where(totals[2] > 0, totals[2], np.nan)
    return HeldOut(predictor, variance, np.reshape(by_fold, (-1, len(origin))))

"""Predict each sample from a fit that never saw it, or its group.

Kernels and penalties stay as they were tuned, and a sum of terms is linearised.
"""

from collections.abc import Iterator

import numpy as np

from ..design.options import Folds
from ..linalg.linear import Factorised, Ridge
from ..solvers.candidate import Candidate, HeldOut
from ..solvers.problem import least_squares, subset
from ..types import FloatArray, IntArray

_NUMBERS_PER_BATCH = 2**21
# Keeps a sample that the fit interpolates, to rounding, from an infinite residual.
_LEAST_REMAINDER = 1e-12


def held_out(candidate: Candidate, units: IntArray, folds: Folds = ()) -> HeldOut:
    """Leave out each fold, or else each unit. The predictors hold no offset.

    Without folds, the only component may be an intercept for each unit.
    """
    if folds:
        return _by_refitting(candidate, folds)
    samples, blocks = candidate.samples, candidate.blocks
    posterior, last = candidate.posterior(), candidate.fits[-1].problem
    working, weights = last.estimate.family.working(
        samples.response, last.estimate.predictor
    )
    working, weights = working - samples.offset, weights * samples.weights
    found = HeldOut(np.empty(n := len(units)), np.empty(n), np.empty((0, n)))
    cells = max(sum(block.design[0].size for block in blocks), 1)
    for batch, sets in _batches(units, _NUMBERS_PER_BATCH // cells + 1):
        means, covariances = posterior.given_tuning(
            [block.design[batch] for block in blocks], samples.unpenalised[batch], sets
        )
        for table, covariance in zip(sets, covariances, strict=True):
            rows, mean = batch[table], means[table]
            shift, variance = _without_own(
                covariance,
                working[rows] - mean,
                weights[rows],
                last.estimate.variances[:, 0].sum(),
            )
            found.predictor[rows] = mean - shift
            found.variance[rows] = posterior.noise * variance
    return found


def _batches(units: IntArray, length: int) -> Iterator[tuple[IntArray, list[IntArray]]]:
    """Yield about so many rows of whole units, and a table of each size's units."""
    sizes = np.bincount(units)[units]
    order = np.lexsort((units, sizes))
    starts = np.flatnonzero(np.diff(units[order], prepend=-1))
    cuts = starts[1:][np.diff(starts // length) > 0]
    for batch in np.split(order, cuts):
        own = sizes[batch]
        yield batch, [np.flatnonzero(own == s).reshape(-1, s) for s in np.unique(own)]


def _without_own(
    covariance: Factorised, residual: FloatArray, weights: FloatArray, ratio: float
) -> tuple[FloatArray, FloatArray]:
    """Return what each group adds to its predictions, and their variance without it.

    Args:
        covariance: For each group, that of its predictions.
        residual: Its responses less those predictions.
        weights: Its samples' precisions.
        ratio: The variance of its random intercept.
    """
    # The inverse of the group's covariance, by Sherman and Morrison's formula.
    share = ratio / (1 + ratio * weights.sum(axis=1))[:, None, None]
    left, right = covariance
    pulled = right - share * (weights[:, None, :] @ right)
    pulled *= weights[..., None]
    identity = np.eye(left.shape[2]) * (1 + _LEAST_REMAINDER)
    stretched = left @ np.linalg.inv(identity - pulled.swapaxes(1, 2) @ left)
    shift = stretched @ (residual[:, None, :] @ pulled).swapaxes(1, 2)
    return shift[..., 0], np.abs(np.einsum("gij,gij->gi", stretched, right))


def _by_refitting(candidate: Candidate, folds: Folds) -> HeldOut:
    linear, estimate = candidate.linear_samples, candidate.estimate
    origin, columns = linear.offset - candidate.samples.offset, linear.unpenalised
    noise = candidate.noise * estimate.family.inefficiency
    totals, by_fold = np.zeros((3, len(origin))), []
    for train, test in folds:
        own = subset(linear, train)
        problem = least_squares(own, estimate.on_rows(train), compress=False)
        fixed, variance = problem.fixed, np.zeros(len(test))
        mean = origin + columns @ fixed.on_response
        if linear.design.size:
            ridge = Ridge(problem.design, problem.response)
            mean += linear.design @ ridge.mean - columns @ (
                fixed.on_design @ ridge.mean
            )
            rows = linear.design[test] - columns[test] @ fixed.on_design
            variance = ridge.variances(rows)
        variance += np.sum((columns[test] @ fixed.root.T) ** 2, axis=1)
        totals[:, test] += mean[test], noise * variance, np.ones(len(test))
        if any(each.is_common for each in candidate.samples.components):
            by_fold.append(mean)
    predictor, variance = totals[:2] / np.where(totals[2] > 0, totals[2], np.nan)
    return HeldOut(predictor, variance, np.reshape(by_fold, (-1, len(origin))))

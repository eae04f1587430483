"""Predict each sample from a fit that never saw it, or its group.

Kernels and penalties stay as they were tuned, and a sum of terms is linearised.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..design.options import Folds
from ..linalg.linear import Factorised
from ..solvers.backfitting import Block, Model, fit_weights, linearised, posterior_of
from ..solvers.posterior import Posterior
from ..solvers.problem import Samples, least_squares, subset
from ..types import FloatArray, IntArray

_NUMBERS_PER_BATCH = 2**21
# Keeps a sample that the fit interpolates, to rounding, from an infinite residual.
_LEAST_REMAINDER = 1e-12


class HeldOut(NamedTuple):
    """Linear predictors and their posterior variances; NaN where no fold tests."""

    predictor: FloatArray
    variance: FloatArray


def held_out(
    samples: Samples,
    blocks: Sequence[Block],
    model: Model,
    units: IntArray,
    folds: Folds = (),
) -> HeldOut:
    """Leave out each fold, or else each of the units, which are unions of groups."""
    if folds:
        return _by_refitting(samples, blocks, model, folds)
    posterior = posterior_of(samples, blocks, model)
    last = model.fits[-1].problem
    working, weights = last.estimate.family.working(
        samples.response, last.estimate.predictor
    )
    working, weights = working - samples.offset, weights * samples.weights
    found = HeldOut(np.empty(len(units)), np.empty(len(units)))
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
    cells = max(sum(block.design[0].size for block in blocks), 1)
    for size in np.unique(sizes[sizes > 0]):
        table = order[sizes[units[order]] == size].reshape(-1, size)
        for rows in np.array_split(
            table, min(table.size * cells // _NUMBERS_PER_BATCH + 1, len(table))
        ):
            designs = [block.design[rows.ravel()] for block in blocks]
            mean, covariance = posterior.given_tuning(
                designs, samples.unpenalised[rows.ravel()], size
            )
            shift, variance = _without_own(
                covariance,
                working[rows] - mean.reshape(rows.shape),
                weights[rows],
                model.estimate.group_ratio,
            )
            found.predictor[rows] = (
                mean.reshape(rows.shape) - shift + samples.offset[rows]
            )
            found.variance[rows] = posterior.noise * variance
    return found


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


def _by_refitting(
    samples: Samples, blocks: Sequence[Block], model: Model, folds: Folds
) -> HeldOut:
    linear = linearised(samples, blocks, model.fits)
    problem, noise = least_squares(linear, model.estimate), model.fits[-1].noise
    totals = np.zeros((3, len(linear.design)))
    for train, test in folds:
        part, fit = subset(linear, test), fit_weights(problem.on_rows(train))
        block = replace(blocks[0], design=part.design)
        posterior: Posterior = posterior_of(
            part, [block], Model([replace(fit, noise=noise)])
        )
        mean, variance = posterior.at([part.design], part.unpenalised)
        totals[:, test] += mean + part.offset, variance, np.ones(len(test))
    return HeldOut(*totals[:2] / np.where(totals[2] > 0, totals[2], np.nan))

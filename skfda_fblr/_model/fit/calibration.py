"""Check a fit against its held-out predictions: intervals, outliers and row order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri

from ..._core.tensor import BoolArray, FloatArray, IntArray
from ..._runtime.caller import warn
from ..._runtime.deferred import deferred
from ..fitted.results import Result, Validation
from ..prepare.times import Times
from ..prepare.training import TrainingSet
from .averaging import ModelAverage

# Intervals are widened until this share of held-out samples lies inside at that level.
_LEVEL = 0.95
# A response is an outlier beyond this many robust standard deviations, or more in a
# sample too small to estimate one.
OUTLIER_LIMIT, _FALSE_ALARMS = 6.0, 1e-3
_ROBUST_QUANTILE = 0.75
# Groups at least this large have their own median taken out first.
_SMALLEST_CENTRED = 5
_MOST_NAMED = 8
# Independent residuals pass this many standard errors once in four thousand fits.
_BEYOND_CHANCE = 3.5


def precisions_with_gaps(
    averages: Sequence[ModelAverage], gaps: FloatArray
) -> FloatArray:
    """Return factors on the samples' weights, for the variance that their gaps add.

    A sample of weight w, whose gaps add the variance g, gets ``1 / (1 + g w / σ²)``.
    That is averaged over the responses, which are the rows of ``gaps``.
    """
    factors = np.ones(gaps.shape)
    for row, average, added in zip(factors, averages, gaps, strict=True):
        noise = average.family.dispersion * average.result.scale**2
        if noise and added.any():
            if average.family.has_identity_link:
                # A rough estimate near zero would give complete samples all the weight.
                noise = max(noise - added.mean(), noise / 5)
            row /= 1 + added * average.precisions / noise
    return factors.mean(axis=0)


def calibrate(average: ModelAverage, data: TrainingSet, gaps: FloatArray) -> None:
    """Give a result its cross-validation diagnostics, and widen its intervals."""
    result, response = average.result, average.response
    weights, clusters = average.samples.weights, data.dependence.clusters
    result.gap_variance = float(np.average(gaps, weights=weights))
    by_member = [m.held_out[:2] for m in average.members if m.held_out]
    held_out, variance = np.average(by_member, 0, average.weights)
    # A class's samples have the other classes' logits as their offset.
    held_out += average.samples.offset - response.offset
    y = response.scale * response.observed + (response.shift + response.known)
    mean = result.shift + result.scale * held_out
    mean += result.attenuation() * response.offset + response.known

    tested, given = np.isfinite(mean), data.given_weights[data.kept]
    trials, variance = response.trials, result.scale**2 * variance[tested]
    model = result if trials is None else result.out_of(trials[tested])
    law = model.predictive(mean[tested], variance, gaps[tested])
    is_outlier = np.zeros(len(y), bool)
    if law.family.has_identity_link:
        noise = law.family.dispersion * given.mean() / given[tested]
        law = replace(law, family=replace(law.family, dispersion=noise))
        is_outlier[tested] = _are_outliers(law.raw_scores(y[tested]), clusters[tested])
        # Noiseless data leave residuals that are only rounding.
        is_outlier &= np.abs(y - mean) > 1e-3 * np.median(np.abs(y - np.median(y)))

    @cache
    def scores() -> FloatArray:
        values = np.full(len(y), np.nan)
        values[tested] = law.normal_scores(y[tested])
        return values

    # Student's tails are there for the outliers, so those need no widening.
    is_usual = tested & (law.family.is_least_squares | ~is_outlier)
    is_checked = data.dependence.is_tuned or data.dependence.random_effects
    if is_checked and law.family.has_free_variance:
        result.inflation = deferred(lambda: _widening(scores()[is_usual], law.dof))
    result.validation = Validation(
        y,
        weights,
        data.kept,
        mean,
        deferred(scores),
        is_outlier,
        int(clusters.max()) + 1,
        0 if data.groups is None else int(data.groups.max()) + 1,
        mean,
        _serial_correlation(average, data),
        response.separating,
    )


def _widening(scores: FloatArray, dof: float) -> float:
    """Return the conformal factor on intervals, which is at least one.

    It is a quantile of the held-out residuals' normal scores, raised for a finite
    sample, over the quantile that the model expects.
    """
    reach = np.quantile(np.abs(scores), min(_LEVEL * (1 + 1 / len(scores)), 1))
    return max(float(reach / stats.t.ppf((1 + _LEVEL) / 2, dof)), 1.0)


def warn_of_outliers(result: Result, data: TrainingSet, name: str) -> None:
    """Name the samples whose response no normal error explains."""
    assert result.validation is not None
    rows = result.validation.positions[result.validation.is_outlier]
    if len(rows) and result.family.is_least_squares:
        warn(
            f"{name} has {len(rows)} outlier(s), far from what the other samples "
            f"predict: sample(s) {listed(rows, data.index)}. Check them for typing "
            'errors, or use family="student", which discounts such values.'
        )


def listed(rows: IntArray, index: pd.Index | None = None) -> str:
    """Return the first few positions as text, with their labels if they have any."""
    first = rows[:_MOST_NAMED].tolist()
    labels = first if index is None else index[first].tolist()
    names = [
        str(row) if label == row else f"{row} ({label!r})"
        for row, label in zip(first, labels, strict=True)
    ]
    return ", ".join(names + ["..."] * (len(rows) > _MOST_NAMED))


def _are_outliers(scores: FloatArray, clusters: IntArray) -> BoolArray:
    """Find the scores that lie many robust standard deviations from their median."""
    ordered, sizes = scores[np.lexsort((scores, clusters))], np.bincount(clusters)
    medians = ordered[np.minimum(np.cumsum(sizes) - (sizes + 1) // 2, len(scores) - 1)]
    centres = np.where(sizes >= _SMALLEST_CENTRED, medians, np.median(scores))
    distances = np.abs(scores - centres[clusters])
    normal = ndtri((1 + _ROBUST_QUANTILE) / 2)
    of_few = stats.t.isf(_FALSE_ALARMS / len(scores), len(scores) / 2)
    limit = max(OUTLIER_LIMIT, of_few)
    return distances > limit * np.quantile(distances, _ROBUST_QUANTILE) / normal


def _serial_correlation(average: ModelAverage, data: TrainingSet) -> float:
    """Return the rank correlation of neighbouring rows' residuals, if it is clear.

    It is zero where positions explain the order, or chance could give it. Only
    neighbours within one group count. If each group's rows were sorted by y, as by
    class, the residuals are in order for that reason alone, and give zero too.
    Residuals that alternate count beyond what the fit could cause, unless they are
    those of labels, which are often interleaved.
    """
    fit, response = average.covariance_model.fits[-1], average.response
    # The ranks of censored residuals follow the order of entry, even if all is well.
    if data.positions is not None or not fit.noise or isinstance(response, Times):
        return 0.0
    groups = np.zeros(len(data), int) if data.groups is None else data.groups
    rows = np.sort(np.unique(data.dependence.copies, return_index=True)[1])
    rows = rows[np.argsort(groups[rows], kind="stable")]
    y, groups = response.observed[rows], groups[rows]
    are_neighbours = np.diff(groups) == 0
    steps = np.sign(np.diff(y)[are_neighbours])
    owners = groups[1:][are_neighbours][steps != 0]
    turns = (np.diff(steps[steps != 0]) != 0) & (np.diff(owners) == 0)
    if np.bincount(owners[1:][turns]).max(initial=0) <= 1:
        return 0.0

    whitening = fit.problem.whitening
    residuals = (fit.problem.scores(fit.coef) / whitening.root)[rows]
    # Ranks would order the residuals of a common label by their fitted means alone.
    is_label = len(np.unique(y)) == 2
    ranks = residuals if is_label else stats.rankdata(residuals)
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1.0)
    products = (ranks[1:] * ranks[:-1])[are_neighbours]
    chance = _BEYOND_CHANCE * np.linalg.norm(products)
    dof = data.columns.shape[1] + fit.dof + sum(step.dof for step in whitening.steps)
    caused = np.inf if is_label else len(y) * dof / max(len(y) - dof, 1)
    is_clear = not -chance - caused <= products.sum() <= chance
    return float(products.mean()) if is_clear else 0.0

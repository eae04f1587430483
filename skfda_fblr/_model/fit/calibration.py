"""Check a fit against its held-out predictions.

Whether residuals follow the order of the rows, where no positions explain that.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri
from scipy.stats import rankdata

from ..._core.types import BoolArray, FloatArray, IntArray
from ..._runtime.caller import warn
from ..fitted.results import Equation, Review
from ..prepare.times import Times
from ..prepare.training import TrainingSet
from .averaging import ModelAverage

# Intervals are widened until this share of held-out samples lies inside at that level.
_LEVEL = 0.95
# A response is wild beyond this many robust standard deviations, or more in a sample
# too small to estimate one.
WILD, _FALSE_ALARMS = 6.0, 1e-3
_ROBUST_QUANTILE = 0.75
# Groups at least this large have their own median taken out first.
_SMALLEST_CENTRED = 5
_MOST_NAMED = 8


def precisions_with_gaps(
    model_averages: Sequence[ModelAverage],
    equations: Sequence[Equation],
    gaps: FloatArray,
) -> FloatArray:
    """Return factors on the samples' weights, for the variance that their gaps add."""
    factors = np.ones(gaps.shape)
    for row, model_average, equation, own in zip(
        factors, model_averages, equations, gaps, strict=True
    ):
        noise = equation.family.dispersion * equation.scale**2
        if noise and own.any():
            if equation.family.has_units:
                # A rough estimate near zero would give complete samples all the weight.
                noise = max(noise - own.mean(), noise / 5)
            row /= 1 + own * model_average.precisions / noise
    return factors.mean(axis=0)


def calibrated(
    equation: Equation, model_average: ModelAverage, data: TrainingSet, gaps: FloatArray
) -> Equation:
    """Return the equation with its review, and with intervals widened as needed."""
    response, weights = model_average.response, model_average.samples.weights
    held_out, variance = model_average.held_out()
    equation = equation.updated(gap_variance=float(np.average(gaps, weights=weights)))
    y = response.scale * response.observed + (response.shift + response.known)
    mean = equation.shift + equation.scale * held_out
    mean += equation.attenuation() * response.offset + response.known

    tested, given = np.isfinite(mean), data.given_weights[data.kept]
    trials = None if response.trials is None else response.trials[tested]
    law = equation.out_of(trials).predictive(
        mean[tested], equation.scale**2 * variance[tested], gaps[tested]
    )
    if law.family.has_units:
        noise = law.family.dispersion * given.mean() / given[tested]
        law = replace(law, family=replace(law.family, dispersion=noise))
    scores, is_wild = np.full(len(y), np.nan), np.zeros(len(y), bool)
    scores[tested] = law.normal_scores(y[tested])
    if law.family.has_units:
        is_wild[tested] = _are_wild(
            law.raw_scores(y[tested]), data.dependence.units[tested]
        )
        # Noiseless data leave residuals that are only rounding.
        is_wild &= np.abs(y - mean) > 1e-3 * np.median(np.abs(y - np.median(y)))

    inflation = 1.0
    is_checked = data.dependence.is_tuned or data.dependence.components
    if is_checked and law.family.has_free_variance:
        # Student's tails are there for the wild values, so those need no widening.
        usual = scores[tested & (law.family.is_least_squares | ~is_wild)]
        # This is the conformal quantile, which allows for a finite sample.
        share = min(_LEVEL * (1 + 1 / len(usual)), 1)
        inflation = max(
            float(np.quantile(np.abs(usual), share)) / equation.quantile(_LEVEL), 1.0
        )
    n_groups = 0 if data.groups is None else int(data.groups.max()) + 1
    n_units = int(data.dependence.units.max()) + 1
    review = Review(
        y,
        weights,
        data.kept,
        mean,
        scores,
        is_wild,
        n_units,
        n_groups,
        mean,
        unexplained_order(model_average, data),
        response.separating,
    )
    return equation.updated(inflation=inflation, review=review)


def warn_of_wild(equation: Equation, data: TrainingSet, name: str) -> None:
    """Name the samples whose response no normal error explains."""
    assert equation.review is not None
    rows = equation.review.positions[equation.review.is_wild]
    if len(rows) and equation.family.is_least_squares:
        warn(
            f"{name} has {len(rows)} wild value(s), far from what the other samples "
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


def _are_wild(scores: FloatArray, units: IntArray) -> BoolArray:
    order = np.lexsort((scores, units))
    sizes = np.bincount(units)
    medians = scores[order][
        np.minimum(np.cumsum(sizes) - (sizes + 1) // 2, len(scores) - 1)
    ]
    centres = np.where(sizes >= _SMALLEST_CENTRED, medians, np.median(scores))
    distances = np.abs(scores - centres[units])
    spread = np.quantile(distances, _ROBUST_QUANTILE) / ndtri(
        (1 + _ROBUST_QUANTILE) / 2
    )
    limit = max(WILD, stats.t.isf(_FALSE_ALARMS / len(scores), len(scores) / 2))
    return distances > limit * spread


# Independent residuals pass this many standard errors once in four thousand fits.
_BEYOND_CHANCE = 3.5


def serial_correlation(
    residuals: FloatArray, y: FloatArray, groups: IntArray, dof: float
) -> float:
    """Return the rank correlation of neighbouring rows; zero if chance could give it.

    Only neighbours within one group count. If each group's rows were sorted by y, as
    by class, the residuals are in order for that reason alone, and give zero too.
    Residuals that alternate count beyond what a fit of ``dof`` could cause, unless they
    are those of labels, which are often interleaved.
    """
    order = np.argsort(groups, kind="stable")
    are_neighbours = np.diff(groups[order]) == 0
    steps = np.sign(np.diff(y[order])[are_neighbours])
    owners = groups[order][1:][are_neighbours][steps != 0]
    turns = (np.diff(steps[steps != 0]) != 0) & (np.diff(owners) == 0)
    if np.bincount(owners[1:][turns]).max(initial=0) <= 1:
        return 0.0
    # Ranks would order the residuals of a common label by their fitted means alone.
    is_label = len(np.unique(y)) == 2
    ranks = residuals[order] if is_label else rankdata(residuals[order])
    ranks = (ranks - ranks.mean()) / (ranks.std() or 1.0)
    products = (ranks[1:] * ranks[:-1])[are_neighbours]
    chance = _BEYOND_CHANCE * np.linalg.norm(products)
    caused = np.inf if is_label else len(y) * dof / max(len(y) - dof, 1)
    is_clear = not -chance - caused <= products.sum() <= chance
    return float(products.mean()) if is_clear else 0.0


def unexplained_order(model_average: ModelAverage, data: TrainingSet) -> float:
    """Return the correlation of neighbouring rows' residuals, if it is clear."""
    fit = model_average.covariance_model.fits[-1]
    # The ranks of censored residuals follow the order of entry, even if all is well.
    is_censored = isinstance(model_average.response, Times)
    if data.positions is not None or not fit.noise or is_censored:
        return 0.0
    rows = np.sort(np.unique(data.dependence.copies, return_index=True)[1])
    residuals = fit.problem.scores(fit.coef) / fit.problem.whitening.root
    groups = np.zeros(len(data), int) if data.groups is None else data.groups
    y = model_average.response.observed
    dof = data.columns.shape[1] + fit.dof + fit.problem.whitening.dof
    return serial_correlation(residuals[rows], y[rows], groups[rows], dof)

"""Check a fit against its held-out predictions."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import ndtri

from .._core.families import Binomial
from .._core.predictive import Predictive
from .._core.types import BoolArray, FloatArray, IntArray
from .._core.validation import HeldOut
from .equation import Equation, Review
from .training import Response, TrainingSet

# Intervals are widened until this share of held-out samples lies inside at that level.
_LEVEL = 0.95
# A response is wild beyond this many robust standard deviations, or more in a sample
# too small to estimate one.
_WILD, _FALSE_ALARMS = 6.0, 1e-3
_ROBUST_QUANTILE = 0.75
# Groups at least this large have their own median taken out first.
_SMALLEST_CENTRED = 5
_MOST_NAMED = 8


def calibrated(
    equation: Equation,
    data: TrainingSet,
    response: Response,
    held_out: HeldOut,
    widen: bool,
) -> Equation:
    """Return the equation with its review, and with intervals widened as needed."""
    y, family, tested = (
        response.values,
        equation.family,
        np.isfinite(held_out.predictor),
    )
    slope, shift = family.marginal(equation.group_variance)
    mean = slope * (held_out.predictor - response.offset) + shift + response.offset
    inflation, is_wild = 1.0, np.zeros(len(y), bool)
    if not isinstance(family, Binomial) and family.dispersion:
        if family.has_units:
            weights = data.given_weights[data.kept]
            family = replace(
                family, dispersion=family.dispersion * weights.mean() / weights[tested]
            )
        variance = held_out.variance[tested] + equation.group_variance
        scores = Predictive(family, held_out.predictor[tested], variance).normal_scores(
            y[tested]
        )
        if widen:
            # This is the conformal quantile, which allows for a finite sample.
            share = min(_LEVEL * (1 + 1 / len(scores)), 1)
            needed = np.quantile(np.abs(scores), share) / equation.quantile(_LEVEL)
            inflation = max(float(needed), 1.0)
        if family.is_least_squares:
            # Noiseless data leave residuals that are only rounding.
            matters = np.abs(y - mean) > 1e-3 * np.median(np.abs(y - np.median(y)))
            is_wild[tested] = _are_wild(scores, data.dependence.units[tested])
            is_wild &= matters
    review = Review(
        response.shift + response.scale * y + response.known,
        response.shift + response.scale * mean + response.known,
        data.kept[is_wild],
    )
    return replace(equation, inflation=inflation, review=review)


def warn_of_wild(equation: Equation, data: TrainingSet, name: str) -> None:
    """Name the samples whose response no normal error explains."""
    if equation.review is None or not len(rows := equation.review.wild):
        return
    labels = data.index[rows[:_MOST_NAMED]].tolist()
    shown = ", ".join(
        str(row) if label == row else f"{row} ({label!r})"
        for row, label in zip(rows.tolist(), labels, strict=False)
    )
    warnings.warn(
        f"{name} has {len(rows)} wild value(s), far from what the other samples "
        f"predict: sample(s) {shown}{', ...' * (len(rows) > _MOST_NAMED)}. Check them "
        'for typing errors, or use family="student", which discounts such values.',
        stacklevel=3,
    )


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
    limit = max(_WILD, stats.t.isf(_FALSE_ALARMS / len(scores), len(scores) / 2))
    return distances > limit * spread

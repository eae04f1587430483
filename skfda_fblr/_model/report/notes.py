"""Plain sentences on what the reader of a fit should know."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..fit.calibration import listed
from ..fitted.hazard import Hazard
from ..fitted.results import STORED_TOO_EARLY, Coefficient, Equation
from ..prepare.dependence import FEWEST_DISTINCT
from .results import PredictorResults

_SIGNIFICANT = 0.05
_NOTABLE_WIDENING = 1.15
# Held-out predictions that explain less than this are of no use.
_USELESS = 0.02


def notes_on(
    model: Any, predictors: pd.DataFrame, held_out: pd.DataFrame, importance: Any = None
) -> list[str]:
    """Return a summary's notes, given its tables and how much each equation counts."""
    equations, names = model._equations, model._outcome_names()
    if equations[0].review is None:
        return [f"This model has no held-out error or p-values. {STORED_TOO_EARLY}"]
    notes = list(_on_samples(model))
    each = [list(_on_response(equation)) for equation in equations]
    notes += (common := [note for note in each[0] if all(note in own for own in each)])
    for name, own in zip(names, each, strict=True):
        prefix = f"For the {names.name} {name!r}: "
        notes += [prefix + note for note in own if note not in common]
    for name, p_value in predictors["p_value"].items():
        what = name
        if len(predictors) > len(model.predictors_):
            what = f"{name[1]} on the {names.name} {name[0]!r}"
        if np.isnan(p_value):
            notes.append(
                f"There is no test of {what}: too few independent samples are left "
                "beside the covariates."
            )
        elif p_value > _SIGNIFICANT:
            notes.append(
                f"The data show no effect of {what} (p = {p_value:.2f}), so read "
                "nothing into its coefficient."
            )
    for name in held_out.index[held_out["r2"] < _USELESS]:
        which = f"the {names.name} {name!r}" if len(held_out) > 1 else "y"
        notes.append(f"Held-out predictions are no better than the mean of {which}.")
    for block, (name, results) in enumerate(model.predictors_.items()):
        notes += _on_predictor(
            name, results, [each.coefficients[block] for each in equations], importance
        )
    return notes


def in_order(correlation: float) -> str:
    """Return what to say of residuals that follow the order of the rows."""
    return (
        f"The residuals of neighbouring rows are correlated ({correlation:.2f}), so "
        "p-values and bands may be far too sure. Pass each sample's time or place to "
        "fit as positions=, or its subject or batch as groups=."
    )


def _on_samples(model: Any) -> Iterator[str]:
    review = model._equations[0].review
    if sets := model.replicates_:
        count, distinct = (
            sum(map(len, sets)),
            len(review.y) - sum(len(s) - 1 for s in sets),
        )
        treatment = "Each set was held out whole, and counts once if it shares one y."
        if distinct < FEWEST_DISTINCT:
            treatment = "So few are distinct that they were taken as independent."
        yield (
            f"{count} samples form {len(sets)} set(s) of replicates, with the same or "
            f"nearly the same X (see replicates_). {treatment}"
        )
    if 0 < review.n_groups < FEWEST_DISTINCT:
        yield f"With only {review.n_groups} groups, intervals for a new one are rough."


def _on_response(equation: Equation) -> Iterator[str]:
    review = equation.review
    assert review is not None
    if len(rows := review.positions[review.is_wild]):
        mend = (
            'Check them, or use family="student".'
            if equation.family.is_least_squares
            else "They were discounted."
        )
        yield f"{len(rows)} outlier(s) in y: sample(s) {listed(rows)}. {mend}"
    if review.serial_correlation:
        yield in_order(review.serial_correlation)
    if review.separating:
        yield (
            f"The covariate(s) {list(review.separating)} tell some outcomes for "
            "certain, as a level with no events does. Those samples were given half a "
            "contrary event in all, which keeps the estimates finite. Their size means "
            "little."
        )
    if isinstance(equation, Hazard):
        yield _on_proportionality(equation)
    if equation.inflation > _NOTABLE_WIDENING:
        yield (
            "Held-out errors were larger than the model expects, so prediction "
            f"intervals are widened {equation.inflation:.2f} times. "
            "Bands and p-values are not."
        )


def _on_proportionality(equation: Hazard) -> str:
    tested = [(name, p) for name, p in equation.proportionality if np.isfinite(p)]
    if not tested:
        return "There is no check of proportional hazards: too little varies."
    # Bonferroni's rule, so that many covariates raise no more false alarms than one.
    tested = [(name, min(p * len(tested), 1)) for name, p in tested]
    if failed := [f"{name} (p = {p:.2g})" for name, p in tested if p < _SIGNIFICANT]:
        return (
            f"The hazards are not proportional in {' and '.join(failed)}. Such an "
            "effect changes with time, so its hazard ratio is an average over the "
            "follow-up, and survival curves may mislead."
        )
    return (
        "The check of proportional hazards finds no effect that changes with time "
        f"(p = {min(p for _, p in tested):.2f})."
    )


def _on_predictor(
    name: Any, results: PredictorResults, own: list[Coefficient], importance: Any
) -> Iterator[str]:
    predictor = results._predictor
    if predictor.curve is not None:
        weight = np.average([each.curved_weight for each in own], weights=importance)
        verdict = "support" if weight > 0.5 else "do not support"
        yield (
            f"The data {verdict} a curve in the value of {name}: curved fits have "
            f"{weight:.0%} of the weight, and linear ones the rest."
        )
    if not any(each.coef.any() for each in own):
        return
    if len(own) == 1:
        table = results.terms_[own[0].terms[0].any(axis=1)]
        if len(loose := table.index[~table.is_determined]):
            which = (
                f"term(s) {listed(loose.to_numpy())}"
                if table.is_determined.any()
                else "any single term"
            )
            yield (
                f"The data do not determine {which} of {name}; other factors would "
                "predict as well. Read pattern_, or confidence_bands(width=0.1)."
            )
    names = [
        f"axis {i}" if a is None else repr(a)
        for i, a in enumerate(predictor.domain.names)
    ]
    if cyclic := [
        a for a, axis in zip(names, predictor.axes, strict=False) if axis.period
    ]:
        yield f"{name} is cyclic along {' and '.join(cyclic)}, so the factors join up."
    if centred := [
        a for i, a in enumerate(names) if any(c.centrings[i] is not None for c in own)
    ]:
        yield (
            f"{name} is all but centred along {' and '.join(centred)}, so the data say "
            "little of a change that moves its mean along such an axis. The effect of "
            "a box, and the coefficient's band, are very uncertain for that reason."
        )

"""The summary of a model whose response is a curve."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..fit.calibration import WILD, listed
from ..fitted.response_curves import ResponseCurves
from .notes import notes_on
from .response_curves import studentised
from .summary import Summary, summarise


def summarise_curves(model: Any, curves: ResponseCurves) -> Summary:
    """Sum the findings of a model of the components' scores over the whole curve."""
    each, count = summarise(model), len(model._equations)
    review, tested = model._equations[0].review, np.isfinite(curves.misses)
    squares = np.average(curves.misses[tested] ** 2, weights=review.weights[tested])
    r2 = 1 - squares / curves.spread**2 if curves.spread else np.nan
    held_out = pd.DataFrame({"rmse": np.sqrt(squares), "r2": r2}, ["y"])
    # The first component holds the test of them all.
    how = {"dof": "sum", "terms": "max", "p_value": "first"}
    predictors = _by_name(each.predictors).agg(how)

    # Bonferroni's rule, since the components' errors are correlated.
    covariates = _by_name(each.covariates).agg(
        rms=("coef", np.linalg.norm), p_value=("p_value", "min")
    )
    covariates["p_value"] = np.minimum(count * covariates["p_value"], 1)

    variances = {
        name: column.iloc[0] if name.startswith("range") else column.sum()
        for name, column in each.variances.items()
    }
    variances["noise variance"] += curves.outside @ curves.weights
    explained = np.array([np.var(e.review.fitted) for e in model._equations])
    notes = notes_on(
        model, predictors, held_out, explained if explained.any() else None
    )
    if len(wild := review.positions[studentised(curves, curves.misses) > WILD]):
        notes.append(
            f"{len(wild)} curve(s) of y lie far from what the others predict: "
            f"sample(s) {listed(wild)}. Check them."
        )
    return replace(
        each,
        data=f"{each.data[:-1]}; y is a curve on {len(curves.grid)} points.",
        model=f"{each.model[:-1]}; {count} smooth component(s) of y.",
        held_out=held_out,
        predictors=predictors,
        covariates=covariates,
        variances=pd.DataFrame(variances, ["y"]),
        notes=notes,
    )


def _by_name(table: pd.DataFrame) -> Any:
    return table.groupby(level=-1, sort=False)

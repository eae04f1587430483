"""Tables of effects: of a change in X, and of each group."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core.tensor import inner
from ..._core.types import FloatArray
from ..._input.boxes import project_change
from ..fitted.layout import Layout
from ..fitted.predictor import Predictor
from ..fitted.results import STORED_TOO_EARLY, Equation


def design_of_change(predictor: Predictor, change: Any) -> FloatArray:
    """Return what each of some surfaces, or boxes of ones, adds to the design."""
    if predictor.curve is not None:
        raise ValueError(
            "In a nonlinear model, the effect of a change depends on the X that it is "
            "added to. Compare predict(X + change) with predict(X), or fit with "
            "nonlinear=False."
        )
    design = project_change(change, predictor.domain, predictor.projections)
    return design / predictor.scale


def effect_table(
    equation: Equation, block: int, design: FloatArray, level: float
) -> pd.DataFrame:
    """Return the estimate and limits for each row of a change in one block's design."""
    changes = equation.changes(block, design)
    centre = inner(design, equation.coefficients[block].coef)
    moments = [member.at(*changes) for member in equation.members]
    half = equation.half_width(moments, centre, level, equation.dof_of(*changes))
    table = {
        "estimate": equation.scale * centre,
        "std_error": np.sqrt(equation.variance(*changes)),
        "lower": equation.scale * (centre - half),
        "upper": equation.scale * (centre + half),
    }
    return pd.DataFrame(table).rename_axis("change")


def group_effects(layout: Layout, equation: Equation) -> pd.DataFrame:
    """Return the best prediction of each group's intercept, and its standard error."""
    sampling, tables = layout.sampling, {}
    if not sampling.groupings:
        was_grouped = equation.review is not None and equation.review.n_groups
        cause = STORED_TOO_EARLY if was_grouped else "Pass groups= to fit."
        raise AttributeError(f"This model has no group_effects_. {cause}")
    # The reported coefficients are averaged over the groups; these are not.
    unit = equation.scale / equation.family.marginal(equation.group_variance)[0]
    for number, grouping in enumerate(sampling.groupings):
        # With one measurement in each group, no intercept can be told from the noise.
        estimate, variance = np.outer([0, np.nan], np.ones(len(grouping.labels)))
        if equation.kriging is not None and number in sampling.sources:
            estimate, variance = equation.kriging.intercepts(
                sampling.sources.index(number)
            )
        name = "group" if grouping.name == 0 else grouping.name
        tables[grouping.name] = pd.DataFrame(
            {"estimate": unit * estimate, "std_error": unit * np.sqrt(variance)},
            pd.Index(grouping.labels, name=name, tupleize_cols=False),
        )
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat(tables, names=["grouping", "group"])

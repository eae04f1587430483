"""The table of each group's random intercept."""

import numpy as np
import pandas as pd

from ..fitted.equation import STORED_TOO_EARLY, Equation
from ..fitted.layout import Layout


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

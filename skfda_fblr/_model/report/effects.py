"""Tables of effects, covariates and smooths, with limits from the wider model.

An estimate is the predictive model's. Its limits are symmetric about the wider model's
estimate, and are then stretched, if need be, to hold it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from skfda import FDataGrid

from ..._core.ridge import positive_part
from ..._core.tensor import FloatArray, inner
from ..._input.domain import NUMBERS
from ..fitted.response_basis import ResponseCurves
from ..fitted.results import Contrasts, Result
from ..fitted.schema import Schema

_DRAWS = 10_000
# A smooth is drawn on at least this many points, and on this many in each cycle.
_POINTS, _PER_CYCLE, _MOST_POINTS = 200, 48, 5000


def effects_of(
    result: Result, block: int, design: FloatArray, level: float, simultaneous: bool
) -> pd.DataFrame:
    """Return a table for ``with_limits``, with a row for each change in one block.

    ``design`` has the shape ``(n_changes, *coef.shape)``.
    """
    wider = result.wider or result
    changes = wider.changes(block, design)
    if simultaneous:
        level = _pointwise_level(wider.correlation(*changes), level)
    centre = inner(design, wider.coefficients[block].coef)
    moments = [member.at(*changes) for member in wider.members]
    half = wider.half_width(moments, centre, level, wider.dof_of(*changes))
    table = {
        "estimate": result.scale * inner(design, result.coefficients[block].coef),
        "std_error": np.sqrt(wider.variance(*changes)),
        "centre": wider.scale * centre,
        "half_width": wider.scale * half,
    }
    return pd.DataFrame(table)


def with_limits(table: pd.DataFrame) -> pd.DataFrame:
    """Replace ``centre`` and ``half_width`` by limits that hold the first column.

    The standard error becomes that column's root mean squared error under the wider
    model, so it includes the distance to the centre.
    """
    estimate, centre, half = table.iloc[:, 0], table["centre"], table["half_width"]
    return table.drop(columns=["centre", "half_width"]).assign(
        std_error=np.hypot(table["std_error"], estimate - centre),
        lower=np.minimum(centre - half, estimate),
        upper=np.maximum(centre + half, estimate),
    )


def _pointwise_level(correlation: FloatArray, level: float) -> float:
    """Return the level at which each interval must hold, for all to hold at ``level``.

    It comes from the largest of correlated normal errors, drawn with a fixed seed, and
    lies between ``level`` and Šidák's bound.
    """
    values, vectors = positive_part(correlation, 1e-9)
    root = vectors * np.sqrt(values)
    if len(values) < 2:
        return level
    # Unlike the eigenvectors, the symmetric root is the same on every processor.
    draws = np.random.default_rng(0).normal(size=(_DRAWS, len(root))) @ vectors @ root.T
    reach = np.quantile(np.abs(draws).max(axis=1), level)
    return float(np.clip(2 * ndtr(reach) - 1, level, level ** (1 / len(root))))


def along_the_curve(curves: ResponseCurves, tables: list[pd.DataFrame]) -> pd.DataFrame:
    r"""Turn the estimates :math:`a_k` for y's components into :math:`\sum a_k \phi_k`.

    Args:
        curves: The components :math:`\phi_k`, and how their errors combine.
        tables: One for each component. ``std_error`` and ``half_width`` are errors, and
            any other column is an estimate.

    Returns:
        The same columns, with y's argument as a last level of the index.
    """
    first, grid, columns = tables[0], curves.grid, {}
    for name in first:
        values = np.column_stack([table[name] for table in tables])
        is_error = name in ("std_error", "half_width")
        along = curves.error_of_estimate(values) if is_error else values @ curves.values
        columns[name] = along.ravel()
    rows = first.index.repeat(len(grid))
    argument = pd.Index(np.tile(grid, len(first)), name=curves.like.argument_names[0])
    return pd.DataFrame(columns, rows).set_index(argument, append=True)


def _of_columns(result: Result) -> Contrasts:
    return result.wider_covariates or result.of_columns()


def covariate_table(schema: Schema, result: Result, level: float) -> pd.DataFrame:
    """Return each covariate's estimate, its limits, and its two-sided t test."""
    names = schema.plain_covariates()
    if not names:
        return pd.DataFrame(
            columns=["coef", "std_error", "lower", "upper", "p_value"], dtype=float
        )
    columns, wider = list(names.values()), _of_columns(result)
    table = {
        "coef": result.scale * result.effects,
        "std_error": wider.error,
        "centre": wider.mean,
        "half_width": result.quantile(level, wider.dof) * wider.error,
    }
    scales = np.r_[[1.0] * schema.covariates.has_intercept, schema.covariates.scale]
    limits = with_limits(pd.DataFrame(table).div(scales, axis=0))
    return limits.assign(p_value=wider.p_values()).iloc[columns].set_axis(list(names))


def category_table(schema: Schema, result: Result) -> pd.DataFrame:
    """Return each category's joint test that none of its levels has an effect."""
    numbers = schema.covariates.numbers()
    rows = {
        name: (span.stop - span.start, _of_columns(result).joint_p_value(span))
        for name, span in schema.covariates.spans()
        if name not in numbers
    }
    return pd.DataFrame(list(rows.values()), list(rows), ["dof", "p_value"])


def smooth_curves(
    schema: Schema, results: Sequence[Result], index: int, level: Any = None
) -> FDataGrid:
    """Return a smoothed covariate's effect, with a sample for each result.

    Given a level, the samples are the half widths of pointwise bands instead.
    """
    smooth, covariates = schema.smooths[index], schema.covariates
    low, high = smooth.knots[[0, -1]]
    count = _PER_CYCLE * (high - low) / (smooth.period or np.inf)
    grid = np.linspace(low, high, int(np.clip(count, _POINTS, _MOST_POINTS)))
    place, rows = covariates.numbers()[smooth.name], []
    lines = covariates.columns(np.repeat(grid[:, None], len(covariates.names), 1))
    block, design = len(schema.predictors) + index, smooth.design(grid)
    for result in results:
        designs, columns = result.changes(block, design)
        columns[:, place] = lines[:, place]
        if level is None:
            rows.append(result.mean(designs, columns) - result.shift)
        else:
            quantile = result.quantile(level, result.dof_of(designs, columns))
            rows.append(quantile * np.sqrt(result.variance(designs, columns)))
    unit = "" if smooth.measure == NUMBERS else " (days)"
    return FDataGrid(rows, grid, argument_names=[f"{smooth.name}{unit}"])

"""The splines of a model: those that ``smooth`` names, and those of its wider model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.axis import Axis, Penalty
from ..._core.fit import Block, Options
from ..._input.covariates import Covariates
from ..._input.domain import NUMBERS, TIME_SPANS
from ..._input.table import Inputs
from ..fitted.smooth import FEWEST_VALUES, Smooth, with_smoothed_columns, yearly_period
from ..parameters import bad, is_amount


def read_smooth(smooth: Any, inputs: Inputs) -> tuple[Any, list[Any]]:
    """Check ``smooth`` against X.

    Returns:
        The covariates, with the smoothed ones as numbers; and for each of those, its
        name, any period that was given, what it measures, and its values.
    """
    names = [smooth] if isinstance(smooth, str) else () if smooth is None else smooth
    if not np.iterable(names) or not all(map(pd.api.types.is_hashable, names)):
        raise bad("smooth", "a list of columns, or a dict of their periods", smooth)
    periods = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
    scalars = [name for name in inputs.column_names if name not in inputs.functional]
    for name, period in periods.items():
        if name not in scalars:
            raise ValueError(
                f"smooth names {name!r}, but X has the scalar columns {scalars}. Add "
                "that column to a DataFrame X, or leave it out of smooth."
            )
        if hasattr(period, "total_seconds") or isinstance(period, np.timedelta64):
            periods[name] = period = pd.Timedelta(period) / pd.Timedelta(days=1)
        if period is not None and not (is_amount(period) and period > 0):
            raise bad("smooth", f"a dict with a positive period for {name!r}", smooth)
    unknown = dict.fromkeys(periods)
    frame, measures = with_smoothed_columns(inputs.frame, inputs.X, unknown)
    return frame, [(n, periods[n], measures[n], frame[n]) for n in periods]


def fit_smooth(
    name: Any, period: Any, measure: str, covariates: Covariates, column: pd.Series
) -> Smooth:
    """Return one covariate's spline, given its training values."""
    if name not in covariates.numbers():
        raise ValueError(
            f"smooth names {name!r}, which is a category. Only numbers and dates can "
            "be smoothed. Convert it, or leave it out of smooth."
        )
    x = column.to_numpy(float)
    if (count := len(np.unique(x))) < FEWEST_VALUES:
        raise ValueError(
            f"smooth names {name!r}, which has {count} distinct value(s), and a spline "
            f"needs {FEWEST_VALUES}. Leave it out of smooth, or make it a category."
        )
    if period is None and measure not in (NUMBERS, TIME_SPANS):
        period = yearly_period(x)
    return Smooth.fitted_to(name, x, period and float(period), measure)


def block_of(smooth: Smooth, column: pd.Series, max_iter: int) -> Block:
    """Return a spline as a block, whose cycle has a variance of its own.

    The additive prior gives one to the functions that a penalty leaves free.
    """
    design = smooth.design(column.to_numpy(float))
    identity, weights = np.eye(design.shape[1]), np.ones(design.shape[1])
    penalty = Penalty(*np.split(identity, [smooth.mixing.shape[1]], axis=1))
    axis = Axis(weights, 1.0, None, identity, identity, penalty)
    return Block(design, [axis], Options(max_iter=max_iter))

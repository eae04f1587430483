"""Long tables as surfaces."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataGrid
from skfda.representation import FDataIrregular

from ..._core.design.observations import Observations, sort_and_average
from ..._core.types import FloatArray
from ..._runtime.caller import warn
from ..columns import find_column
from ..fill_values import find_fill_value
from ..frames import as_long_table
from .dates import COUNTS, FOLDS, days_and_hours, fold_days, hour_grid, wall_clock
from .decimals import MARKS, check_thousands, read_decimals
from .labels import match_response, read_samples, rows_to_skip
from .rounding import join_rounded

# A grid with more cells than this must have one in a hundred of them observed.
_LARGE_GRID = 10**8


def surfaces_from_frame(
    frame: Any,
    *,
    sample: Hashable = "sample",
    s: Hashable = None,
    t: Hashable = None,
    value: Hashable = "value",
    time: Hashable = None,
    fold: str = "year",
    resolution: Any = "1h",
    y: Any = None,
    irregular: bool = False,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
) -> Any:
    """Turn a long table, with one row per reading, into surfaces.

    Samples are sorted by label, and the labels become ``sample_names``, so the order
    of the rows does not matter. Pass ``y`` to get the responses in that same order.
    Repeated points are averaged, empty rows are skipped, and numbers may be text. A
    row that lacks only its value still declares its sample and its grid point.
    :doc:`/tables` lists the spellings that are read.

    Timestamps are read by their own wall clock. The hour that a clock change repeats
    is averaged, and the one it skips is unobserved. 29 February is averaged into
    28 February, so that 1 March is always day 60.

    Args:
        frame: The table, from pandas, polars, Arrow or xarray. A name may refer to a
            column or to a level of its index.
        sample: The column that says which surface a reading belongs to.
        s: The column of the first argument; by default ``"s"``.
        t: The column of the second argument; by default ``"t"``.
        value: The column of readings.
        time: A column of timestamps, or of text for them, in place of ``s`` and ``t``.
        fold: With ``time``: ``"year"`` for day of year (1 to 365) by hour, averaged
            over years, or ``"week"`` for weekday (Monday is 0) by hour, averaged over
            weeks. Each date counts once, however many readings it has.
        resolution: With ``time``, the length of the day's intervals. Each is placed
            at the hour when it starts.
        y: The responses: a column that is constant within each sample, or a Series or
            dict keyed by sample. A bare sequence is refused, as its order is unknown.
        irregular: Return an ``FDataIrregular``, for points off a common grid.
        decimal: The decimal mark of numbers that are text, ``"."`` or ``","``. It is
            needed only where a column leaves it open, as ``"1,234"`` alone does.
        dayfirst: Whether ``"01/02/2021"`` is 1 February. It is needed only where no
            date in the column settles the order.
        time_format: A ``strptime`` format for text that is not read without one. For
            numbers, ``"spreadsheet"`` (days since 30 December 1899) or ``"unix"``
            (seconds since 1970).

    Returns:
        An ``FDataGrid`` with NaN where unobserved, or ``(X, y)`` if ``y`` is given.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame(
        ...     {
        ...         "site": ["b", "b", "a", "a"],
        ...         "day": [1, 2, 1, 1],
        ...         "hour": [6, 18, 18, 18],
        ...         "temp": ["3.5", "7", "1", "2"],
        ...     }
        ... )
        >>> X, y = surfaces_from_frame(
        ...     table, sample="site", s="day", t="hour", value="temp",
        ...     y={"b": 20.0, "a": 10.0},
        ... )
        >>> X.sample_names, X.argument_names, y.tolist()
        (('a', 'b'), ('day', 'hour'), [10.0, 20.0])
        >>> X.data_matrix[0, ..., 0].tolist()
        [[nan, 1.5], [nan, nan]]
    """
    frame = as_long_table(frame)
    if time is not None and (s is not None or t is not None):
        raise ValueError("time takes the place of s and t. Give one or the other.")
    _check_options(decimal, dayfirst, time_format, fold)
    columns = (
        [time]
        if time is not None
        else ["s" if s is None else s, "t" if t is None else t]
    )
    keys = [find_column(frame, name) for name in (sample, *columns)]
    kept = ~rows_to_skip(frame, keys)
    frame, (labels, *points) = frame[kept], (key[kept] for key in keys)
    if frame.empty:
        raise ValueError("The table has no rows of readings. Check how it was read.")
    values = read_decimals(readings := find_column(frame, value), decimal)
    if np.isnan(values).all():
        raise ValueError(
            f"Column {value!r} has no values. Name the column of readings."
        )

    if time is None:
        first = join_rounded(read_decimals(points[0], decimal), columns[0])
        second = join_rounded(read_decimals(points[1], decimal), columns[1])
    else:
        columns, hours = [time, time], hour_grid(resolution)
        clock = wall_clock(points[0], time_format, dayfirst, decimal)
        first, second = days_and_hours(clock, hours)
    responses = [find_column(frame, y)] if isinstance(y, str | int) else []
    check_thousands([readings, *(points if time is None else []), *responses], decimal)
    blanks = [labels.isna().to_numpy(), np.isnan(first), np.isnan(second)]
    for name, blank in zip([sample, *columns], blanks, strict=True):
        if lost := frame.index[blank & ~np.isnan(values)].tolist():
            raise ValueError(
                f"Column {name!r} is empty in {len(lost)} row(s) that have a value "
                f"(first: row {lost[0]!r}). Fill it in, or drop those rows."
            )

    names, samples = read_samples(labels)
    _warn_of_fill_value(values, value, [labels, *points])
    rows = Observations(samples, first, second, values)
    found = sort_and_average(rows.select(~np.isnan(values)))
    if time is None:
        placed = rows.select(~np.any(blanks, axis=0))
        grids = np.unique(placed.s), np.unique(placed.t)
        arguments = tuple(map(str, columns))
    else:
        found = sort_and_average(found._replace(s=fold_days(found.s, fold)))
        grids = np.array(FOLDS[fold][1], dtype=float), hours
        arguments = FOLDS[fold][0], "hour"

    build = _as_irregular if irregular else _as_grid
    X = build(
        found,
        grids,
        sample_names=names,
        argument_names=arguments,
        coordinate_names=(str(value),),
    )
    return X if y is None else (X, match_response(y, frame, labels, names, decimal))


def _check_options(decimal: Any, dayfirst: Any, time_format: Any, fold: Any) -> None:
    if fold not in list(FOLDS):
        raise ValueError(f"fold must be 'year' or 'week', got {fold!r}.")
    if decimal not in (None, *MARKS):
        raise ValueError(f"decimal must be '.', ',' or None, got {decimal!r}.")
    if not isinstance(dayfirst, bool | np.bool_ | None):
        raise ValueError(f"dayfirst must be True, False or None, got {dayfirst!r}.")
    if time_format not in (None, *COUNTS) and "%" not in str(time_format):
        raise ValueError(
            "time_format must be a format such as '%d.%m.%Y %H.%M', 'spreadsheet', "
            f"'unix' or None, got {time_format!r}."
        )
    # pandas would take the weekdays of 1900.
    if fold == "week" and re.fullmatch("[^%]*(%[^YyGcx][^%]*)+", str(time_format)):
        raise ValueError(
            f"time_format={time_format!r} has no year, so the weekdays are unknown. "
            "Add the year to the column, and %Y to the format."
        )


def _warn_of_fill_value(
    values: FloatArray, column: Hashable, keys: Sequence[pd.Series]
) -> None:
    """Look for a fill value now, since averaging would disguise it."""
    fill = find_fill_value(values)
    if fill is not None:
        rows = np.flatnonzero(values == fill)
        place = ", ".join(f"{key.name} {key.iloc[rows[0]]}" for key in keys)
        warn(
            f"Column {column!r} holds {fill:.7g} in {len(rows)} row(s) (first: "
            f"{place}). It looks like a fill value, but was used as a number: if it "
            "means missing, replace it with NaN."
        )


def _as_grid(
    found: Observations, grids: tuple[FloatArray, FloatArray], **names: Any
) -> FDataGrid:
    shape = len(names["sample_names"]), len(grids[0]), len(grids[1])
    if np.prod(shape, dtype=float) > max(_LARGE_GRID, 100 * len(found.values)):
        raise ValueError(
            f"The points make a grid of shape {shape} for only {len(found.values)} "
            "values. Round them to a common grid, or pass irregular=True."
        )
    matrix = np.full(shape, np.nan)
    row, column = np.searchsorted(grids[0], found.s), np.searchsorted(grids[1], found.t)
    matrix[found.sample, row, column] = found.values
    return FDataGrid(matrix, grids, **names)


def _as_irregular(
    found: Observations, grids: tuple[FloatArray, FloatArray], **names: Any
) -> FDataIrregular:
    # FDataIrregular cannot index a sample without points, so such a one holds a NaN.
    empty = np.setdiff1d(np.arange(len(names["sample_names"])), found.sample)
    places = np.searchsorted(found.sample, empty)
    sample = np.insert(found.sample, places, empty)
    s = np.insert(found.s, places, grids[0][0])
    t = np.insert(found.t, places, grids[1][0])
    values = np.insert(found.values, places, np.nan)
    return FDataIrregular(
        np.unique(sample, return_index=True)[1],
        np.column_stack([s, t]),
        values,
        domain_range=[(grid[0], grid[-1]) for grid in grids],
        **names,
    )

"""Long tables, with one row for each reading, as surfaces.

The steps are to find the columns, skip the rows that hold no readings, read the points
and the samples' labels, lay the values out on a grid, and match the responses.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataGrid
from skfda.representation import FDataIrregular

from ..._core.observations import Observations, sort_and_average
from ..._core.tensor import BoolArray, FloatArray, IntArray
from ..._runtime.caller import warn
from .. import text
from ..fill_values import check_readings
from ..frames import as_long_table, as_pandas, has_row_labels
from ..surfaces import vector_valued
from ..table import as_columns
from ..text import as_text, distinct, read_decimals, tidy, tidy_column
from .dates import COUNTS, FOLDS, days_and_hours, fold_days, hour_grid, wall_clock

# A grid with more cells than this must have one in a hundred of them observed.
_LARGE_GRID = 10**8

_TOTAL = r"(?i)(grand |sub-? ?)?totals?\b.*|(sum|all|overall|mean|average):?"
# Words for nothing that also name real classes: North America, and a genotype.
_DOUBTFUL = ("na", "null")
_MAY_BE_CLASSES = ("none", *_DOUBTFUL)

# What arithmetic does to a point, as a share of the largest point.
_ARITHMETIC = 1e-13
# What six significant digits or float32 do to it, as a share of its own size.
_STORAGE = 1e-5
# What three digits do. Such points may be meant to differ, so they are not joined.
_TYPING = 5e-3
# Points are alike only if this many times closer than any two that are not.
_CLOSER = 100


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

    If ``s`` or ``t`` holds names, the result is vector-valued curves with those as
    ``coordinate_names``. They keep the order of a category, or else of the rows.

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
            dict keyed by sample. A bare sequence is rejected, as its order is unknown.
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
    axes = ["s" if s is None else s, "t" if t is None else t]
    axes = axes if time is None else [time]
    keys = [_find_column(frame, name) for name in (sample, *axes)]
    kept = ~_rows_to_skip(frame, keys)
    frame, keys = frame[kept], [key[kept] for key in keys]
    if frame.empty:
        raise ValueError("The table has no rows of readings. Check how it was read.")
    values = read_decimals(readings := _find_column(frame, value), decimal)
    if np.isnan(values).all():
        raise ValueError(f"Column {value!r} has no values. Name the readings' column.")

    labels, *points = keys
    channels = None
    if time is None:
        if _holds_labels(points[1]):
            points, axes = points[::-1], axes[::-1]
        if _holds_labels(points[0]):
            channels, points[0] = _numbered(points[0], frame)
        first, second = (_read_points(column, decimal) for column in points)
    else:
        hours = hour_grid(resolution)
        clock = wall_clock(points[0], time_format, dayfirst, decimal)
        first, second = days_and_hours(clock, hours)
    responses = [_find_column(frame, y)] if isinstance(y, str | int) else []
    numbers = [readings, *(points if time is None else []), *responses]
    text.check_thousands(numbers, decimal)
    blanks = [labels.isna().to_numpy(), np.isnan(first), np.isnan(second)]
    for name, blank in zip([sample, *axes], blanks, strict=False):
        if lost := frame.index[blank & ~np.isnan(values)].tolist():
            raise ValueError(
                f"Column {name!r} is empty in {len(lost)} row(s) that have a value "
                f"(first: row {lost[0]!r}). Fill it in, or drop those rows."
            )

    names = _sample_names(labels)
    # Averaging would disguise a fill value, so look for one now.
    check_readings(values, f"Column {value!r}", partial(_describe_row, keys))
    rows = Observations(_places(labels, names), first, second, values)
    cells = sort_and_average(rows.select(~np.isnan(values)))
    if time is None:
        placed = rows.select(~np.any(blanks, axis=0))
        grids = np.unique(placed.s), np.unique(placed.t)
    else:
        cells = sort_and_average(cells._replace(s=fold_days(cells.s, fold)))
        grids = np.array(FOLDS[fold][1], dtype=float), hours
        axes = [FOLDS[fold][0], "hour"]

    fields = {"sample_names": names, "argument_names": tuple(map(str, axes))}
    if channels:
        grids = np.arange(len(channels), dtype=float), grids[1]
    X = (_as_irregular if irregular else _as_grid)(
        cells, grids, coordinate_names=(str(value),), **fields
    )
    X = vector_valued(X, channels) if channels else X
    return X if y is None else (X, _match_response(y, frame, labels, names, decimal))


def _check_options(decimal: Any, dayfirst: Any, time_format: Any, fold: Any) -> None:
    if fold not in list(FOLDS):
        raise ValueError(f"fold must be 'year' or 'week', got {fold!r}.")
    if decimal not in (None, *text.MARKS):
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


def _find_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or index level, renumbered and tidied.

    A heading may differ from the name in its case or spaces, if only one does.
    """
    known = [*frame.columns, *(n for n in frame.index.names if n is not None)]
    if name not in known:
        alike = {heading for heading in known if _heading(heading) == _heading(name)}
        if len(alike) != 1:
            raise ValueError(f"The table has no column {name!r}. {_hint(frame, name)}")
        (name,) = alike
    if (count := list(frame.columns).count(name)) > 1:
        raise ValueError(f"The table has {count} columns named {name!r}. Keep one.")
    column = frame[name] if count else frame.index.get_level_values(name)
    return tidy_column(as_pandas(pd.Series(column.array, name=name)))


def _hint(frame: pd.DataFrame, name: Any) -> str:
    """Say why a heading is absent, which is often the way that a file was read."""
    for mark in ",;\t|":
        for heading in frame.columns:
            if _heading(name) in map(_heading, str(heading).split(mark)):
                return f"Its headings are joined: read the file with sep={mark!r}."
    # Under a short title, pandas puts the first cells of each row in the index.
    cells = frame.head(20).to_csv(header=False).replace("\n", ",").split(",")
    if _heading(name) in map(_heading, cells):
        return "That heading is in a row: skip the lines above it, with skiprows=."
    return f"Choose from {list(frame.columns)}."


def _heading(name: Any) -> Any:
    return tidy(name).casefold() if isinstance(name, str) else name


def _describe_row(keys: Sequence[pd.Series], row: int) -> str:
    return ", ".join(f"{key.name} {key.iloc[row]}" for key in keys)


def _holds_labels(column: pd.Series) -> bool:
    """Say whether an axis is text, of which no entry begins as a number does."""
    entries = as_text(distinct(column)[1]).dropna() if column.dtype == object else []
    return len(entries) > 1 and not any(re.match(r"\W*\d", text) for text in entries)


def _numbered(column: pd.Series, frame: pd.DataFrame) -> tuple[list[str], pd.Series]:
    """Return the channels, in a category's order or the rows', and each row's."""
    given = getattr(getattr(frame.get(column.name), "dtype", None), "categories", ())
    seen = as_text(distinct(column)[1]).dropna().tolist()
    names = [name for name in dict.fromkeys([*map(tidy, given), *seen]) if name in seen]
    _check_names(names, column.name, "channel")
    places = _places(column, names)
    return names, pd.Series(np.where(places < 0, np.nan, places), name=column.name)


def _read_points(column: pd.Series, decimal: str | None) -> FloatArray:
    """Read an axis; points that differ by rounding get the one with fewest digits."""
    points = read_decimals(column, decimal).copy()
    known = ~np.isnan(points)
    grid, places = np.unique(points[known], return_inverse=True)
    if len(grid) < 2:
        return points
    alike = _alike(grid, _STORAGE)
    if not alike.any():
        alike = _alike(grid, 0)
    if alike.any():
        for group in np.split(grid, np.flatnonzero(~alike) + 1):
            group[:] = min(group.tolist(), key=lambda point: len(repr(point)))
    left = np.unique(grid)
    if len(left) > 1 and (close := _alike(left, _TYPING)).any():
        warn(
            f"Column {column.name!r} has points that nearly agree, such as "
            f"{left[close.argmax()]} and {left[close.argmax() + 1]}. They were kept "
            "apart; if they are one point, round the column."
        )
    points[known] = grid[places]
    return points


def _alike(grid: FloatArray, share: float) -> BoolArray:
    """Say which ascending points equal the next one, to a share of their size."""
    gaps, sizes, is_whole = np.diff(grid), np.abs(grid), grid % 1 == 0
    # An offset, as in a count of seconds since 1970, does not make points alike.
    reach = share * np.minimum(np.maximum(sizes[:-1], sizes[1:]), 10 * np.ptp(grid))
    alike = gaps <= np.maximum(reach, _ARITHMETIC * sizes.max())
    alike &= ~(is_whole[:-1] & is_whole[1:])
    if alike.all():
        return alike & (share == 0)
    firsts = np.flatnonzero(np.r_[True, ~alike])
    widths = grid[np.r_[firsts[1:], len(grid)] - 1] - grid[firsts]
    return alike & (_CLOSER * widths.max() <= gaps[~alike].min())


def _as_grid(
    cells: Observations, grids: tuple[FloatArray, FloatArray], **names: Any
) -> FDataGrid:
    shape = len(names["sample_names"]), len(grids[0]), len(grids[1])
    if np.prod(shape, dtype=float) > max(_LARGE_GRID, 100 * len(cells.values)):
        raise ValueError(
            f"The points make a grid of shape {shape} for only {len(cells.values)} "
            "values. Round them to a common grid, or pass irregular=True."
        )
    matrix = np.full(shape, np.nan)
    row, column = np.searchsorted(grids[0], cells.s), np.searchsorted(grids[1], cells.t)
    matrix[cells.sample, row, column] = cells.values
    return FDataGrid(matrix, grids, **names)


def _as_irregular(
    cells: Observations, grids: tuple[FloatArray, FloatArray], **names: Any
) -> FDataIrregular:
    # FDataIrregular cannot index a sample without points, so such a one holds a NaN.
    empty = np.setdiff1d(np.arange(len(names["sample_names"])), cells.sample)
    places = np.searchsorted(cells.sample, empty)
    fillers: Any = zip(cells, (empty, grids[0][0], grids[1][0], np.nan), strict=True)
    sample, s, t, values = (np.insert(old, places, new) for old, new in fillers)
    return FDataIrregular(
        np.unique(sample, return_index=True)[1],
        np.column_stack([s, t]),
        values,
        domain_range=[(grid[0], grid[-1]) for grid in grids],
        **names,
    )


def _rows_to_skip(frame: pd.DataFrame, keys: Sequence[pd.Series]) -> BoolArray:
    """Find repeated headings, and totals that lack a sample or a point.

    Args:
        frame: The table.
        keys: Its tidy columns of samples, and then of points or times.
    """
    headings = np.all([key.isin([tidy(str(key.name))]) for key in keys], axis=0)
    totals = np.any([_is_total(k) & (not _holds_labels(k)) for k in keys[1:]], axis=0)
    blank = np.any([key.isna() for key in keys], axis=0)
    totals[blank] |= _is_total(keys[0][blank])
    for _, column in frame.items() if blank.any() else ():
        # A word that readings carry too, as in "Total nitrogen", marks no total.
        if (is_marked := _is_total(tidy_column(column[blank]))).any():
            totals[blank] |= is_marked & ~column[blank].isin(column[~blank]).to_numpy()
    if totals.any():
        warn(
            f"{totals.sum()} row(s) hold totals, not readings, and were left out "
            f"(first: row {frame.index[totals].tolist()[0]!r}). Drop them from the "
            "table."
        )
    return headings | totals


def _sample_names(labels: pd.Series) -> list[Any]:
    """Return the sorted labels of the samples."""
    entries = distinct(labels)[1].tolist()
    # An empty row turns a column of integers into floats.
    if all(isinstance(entry, float) and entry.is_integer() for entry in entries):
        entries = [int(entry) for entry in entries]
    # Of 7 and "7", which are one sample, the number is kept.
    entries.sort(key=lambda entry: not isinstance(entry, str))
    names = list({_key(entry): entry for entry in entries}.values())
    try:
        names.sort()
    except TypeError:
        names.sort(key=str)
    _check_names(names, labels.name, "sample")
    return names


def _check_names(names: list[Any], column: Any, noun: str) -> None:
    """Warn of samples or channels whose names suggest that they are something else."""
    text.check_labels(names, what := f"Column {column!r}", noun, _MAY_BE_CLASSES)
    if (totals := _is_total(pd.Series(names))).any():
        warn(
            f"{what} has a {noun} called {names[totals.argmax()]!r}. If its rows sum "
            f"up the others, drop them: they were read as one more {noun}."
        )


def _match_response(
    y: Any,
    frame: pd.DataFrame,
    samples: pd.Series,
    names: Sequence[Hashable],
    decimal: str | None,
) -> np.ndarray:
    """Return one response per name, from a column or from values keyed by sample."""
    if isinstance(y, Mapping):
        keys, y = pd.Series(list(y), dtype=object), pd.Series(list(y.values()))
    elif isinstance(y, str | int):
        keys, y = samples, _find_column(frame, y)
    elif isinstance(column := as_columns(y), pd.Series) and has_row_labels(column):
        keys, y = pd.Series(list(column.index), dtype=object), column
        # pandas also gives a RangeIndex to keys that happen to be evenly spaced.
        is_range = isinstance(y.index, pd.RangeIndex) and y.index.name is None
        numbers_rows = is_range and (y.index.start == 0 or y.index.equals(frame.index))
        if numbers_rows and y.index.tolist() != list(names):
            raise ValueError(
                "y is indexed by row number, not by sample. Pass a column name, a "
                f"dict, or table.set_index({samples.name!r})[column]."
            )
    else:
        raise TypeError(
            "y must be a column name, or a Series or dict keyed by sample. A "
            f"{type(y).__name__} does not say which value belongs to which sample."
        )
    places = _places(keys, names)
    y = tidy_column(y).set_axis(places).rename("y" if y.name is None else y.name)
    y = y[places >= 0].dropna()
    if y.dtype.kind == "O":
        pairs = pd.DataFrame({"place": y.index, "y": y.to_numpy()}).drop_duplicates()
        y = _numbers_or_classes(pairs.set_index("place")["y"].rename(y.name), decimal)
    by_sample = y.groupby(level=0)
    counts = by_sample.nunique().reindex(range(len(names)), fill_value=0).to_numpy()
    for wrong, what in [(counts == 0, "no value"), (counts > 1, "several values")]:
        if wrong.any():
            some = list(dict.fromkeys(y[y.index == wrong.argmax()].tolist()))[:2]
            raise ValueError(
                f"y has {what} for {wrong.sum()} sample(s), such as "
                f"{names[wrong.argmax()]!r}{f' {some}' if some else ''}. Give each "
                "sample exactly one, under the label it has in column "
                f"{samples.name!r}."
            )
    return np.array(by_sample.first().tolist())


def _numbers_or_classes(y: pd.Series, decimal: str | None) -> pd.Series:
    """Read responses that are text, indexed by sample, as numbers if they all are."""
    # Beside a real value of the same sample, a word for nothing is only a gap.
    words = pd.Series(list(map(str, y)), y.index, object).str.lower()
    is_class = words.isin(_MAY_BE_CLASSES) & ~y.index.isin(y.index[as_text(y).notna()])
    y = y[(~words.isin(text.MISSING) | is_class).to_numpy()]
    entries = pd.Series(list(dict.fromkeys(map(str, y))), dtype=object)
    numbers = text.as_numbers(entries)
    # Whole numbers among words are classes, as "2" is beside "2a". Fractions are
    # measurements, and a stray word among them is a mistake.
    n_words = (numbers.isna() & ~entries.str.lower().isin(_DOUBTFUL)).sum()
    if not n_words or (numbers % 1 > 0).sum() > n_words:
        return pd.Series(read_decimals(y, decimal), y.index).dropna()
    text.check_labels(entries, f"Column {y.name!r}", "class")
    return y.map(_key) if any(isinstance(entry, str) for entry in y) else y


def _key(label: Any) -> str:
    """Return the text by which a label is matched, whatever its type."""
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if is_whole else tidy(label))


def _places(labels: pd.Series, names: Sequence[Hashable]) -> IntArray:
    """Return the position of each label among the names, or -1."""
    places = {_key(name): place for place, name in enumerate(names)}
    codes, entries = distinct(labels)
    return np.array([*(places.get(_key(entry), -1) for entry in entries), -1])[codes]


def _is_total(column: pd.Series) -> BoolArray:
    if column.dtype.kind != "O":
        return np.zeros(len(column), bool)
    codes, entries = distinct(column)
    is_total = [bool(re.fullmatch(_TOTAL, str(entry))) for entry in entries]
    return np.array([*is_total, False])[codes]

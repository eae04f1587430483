"""Read where samples come from: their groups, and their times or places."""

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.tensor import FloatArray, IntArray
from .domain import DATES, TIME_SPANS, ZONED_DATES, measured
from .table import are_dates, as_columns, read_column
from .text import tidy_labels

# What each kind of position is called in messages.
POSITION_KINDS = {
    "number": "numbers",
    "date": "dates",
    "zoned": "dates with a time zone",
    "span": "time spans",
    "plane": "places on a plane",
    "sphere": "latitudes and longitudes",
}
_TIME_KINDS = {DATES: "date", ZONED_DATES: "zoned", TIME_SPANS: "span"}
_EARTH_RADIUS_KM = 6371.0
# Beyond this, or below its inverse, squared distances leave the range of a float.
_LARGEST = 1e100
_LATITUDES, _LONGITUDES = {"lat", "latitude"}, {"lon", "long", "lng", "longitude"}


def read_groupings(
    groups: Any, n_samples: int, rows: IntArray
) -> dict[Any, np.ndarray]:
    """Return each grouping's labels by its name, or by its number if it has none."""
    return {
        name: tidy_labels(read_column(column, "groups", n_samples, rows))
        for name, column in _columns(groups, "groups").items()
    }


def label_kind(labels: np.ndarray) -> str:
    """Say whether labels are numbers, text, dates, of another type, or mixed."""
    kinds = set(map(_kind, labels if labels.dtype == object else labels[:1]))
    return kinds.pop() if len(kinds) == 1 else "mixed"


def read_positions(
    positions: Any, n_samples: int, rows: IntArray
) -> tuple[str, FloatArray]:
    """Return the kind of the positions, and a row of coordinates for each.

    Dates and time spans are in days. Places on the sphere are points in space, in km:
    ``R * (cos(lat) cos(lon), cos(lat) sin(lon), sin(lat))``.
    """
    columns = _columns(positions, "positions")
    if len(columns) not in (1, 2):
        raise ValueError(
            f"positions has {len(columns)} columns. Give one column of times, or two "
            "columns of places."
        )
    columns = {
        name: read_column(column, "positions", n_samples, rows)
        for name, column in columns.items()
    }
    if len(columns) == 1:
        times = pd.Index(*columns.values()).infer_objects()
        if are_dates(times) or isinstance(times, pd.TimedeltaIndex):
            days, measure = measured(times)
            return _TIME_KINDS[measure], days[:, None]
    numbers = {name: _numbers(column, rows) for name, column in columns.items()}
    north, east = (
        [name for name in numbers if words_of(name) & words]
        for words in (_LATITUDES, _LONGITUDES)
    )
    if len(north) != 1 or len(east) != 1 or north == east:
        kind = "number" if len(numbers) == 1 else "plane"
        return kind, np.column_stack(list(numbers.values()))
    latitudes, longitudes = numbers[north[0]], numbers[east[0]]
    if (is_off := np.abs(latitudes) > 90).any():
        raise ValueError(
            f"positions has the latitude {latitudes[is_off][0]:g} in sample "
            f"{rows[is_off][0]}. Give degrees from -90 to 90, and check that the "
            "columns are not swapped."
        )
    lat, lon = np.radians([latitudes, longitudes % 360])
    points = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return "sphere", np.round(_EARTH_RADIUS_KM * np.column_stack(points), 9)


def position_names(positions: Any) -> list[Any]:
    """Return the names of the positions' columns."""
    return list(_columns(positions, "positions"))


def in_order_of(positions: Any, names: Sequence[Any]) -> dict[Any, Any]:
    """Return the columns, with any that has one of these names in that one's place."""
    columns, lower = _columns(positions, "positions"), [str(n).lower() for n in names]
    pairs = zip(list(columns)[::-1], lower, strict=False)
    is_swapped = any(str(given).lower() == name for given, name in pairs)
    is_kept = list(columns) == list(names)
    return dict(reversed(columns.items())) if is_swapped and not is_kept else columns


def words_of(name: Any) -> set[str]:
    """Split a name such as ``site_lat`` or ``decimalLatitude``."""
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", str(name))}


def _columns(values: Any, what: str) -> dict[Any, Any]:
    """Return the columns of groups or positions, by name or else by number."""
    if isinstance(values := as_columns(values), dict):
        return values
    if isinstance(values, pd.MultiIndex):
        values = values.to_frame(allow_duplicates=True)
    elif isinstance(values, list | tuple):
        are_rows = what == "positions" or all(isinstance(v, list) for v in values)
        if values and (are_rows or np.asarray(values, object).ndim == 2):
            values = pd.DataFrame(list(values))
        else:
            # NumPy would turn 1 and NaN into text, if there were text beside them.
            values = pd.Series(values).to_numpy()
    if isinstance(values, pd.DataFrame):
        if not values.columns.is_unique or not values.shape[1]:
            raise ValueError(f"{what} needs columns with distinct names. Rename them.")
        return dict(values.items())
    if getattr(values, "ndim", 1) == 2 and values.shape[1]:
        return dict(enumerate(values.T))
    name = getattr(values, "name", None)
    return {0 if name is None else name: values}


def _numbers(values: np.ndarray, rows: IntArray) -> FloatArray:
    """Check that the positions of the samples at some rows are numbers of fair size."""
    if label_kind(values) != "numbers":
        first = next(i for i, v in enumerate(values) if _kind(v) != "numbers")
        raise ValueError(
            f"positions has {values[first]!r} in sample {rows[first]}. Times must be "
            "numbers or dates, and places numbers; convert text with pd.to_datetime "
            "or pd.to_numeric."
        )
    sizes = np.abs(numbers := values.astype(float))
    if sizes.any() and not 1 / _LARGEST < sizes.max() < _LARGEST:
        raise ValueError(
            f"positions reaches {sizes.max():g} in sample {rows[sizes.argmax()]}, and "
            "no distances can be found on such a scale. Drop any sample at infinity, "
            "or give them in another unit."
        )
    return numbers


def _kind(label: Any) -> str:
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return "time spans"
    if isinstance(label, Real | Decimal | np.bool_):
        return "numbers"
    if isinstance(label, datetime.date | np.datetime64):
        return POSITION_KINDS["zoned" if getattr(label, "tzinfo", None) else "date"]
    return "text" if isinstance(label, str) else type(label).__name__

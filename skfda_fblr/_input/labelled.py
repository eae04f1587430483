"""Read xarray's dimensions and coordinates, without importing xarray."""

import sys
from collections.abc import Hashable, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import FloatArray
from . import cf
from .containers import StoredArray, as_array, decoded, is_dask
from .longitudes import is_longitude

SAMPLE_DIMENSIONS = ("sample", "samples")
_DAY = pd.Timedelta(days=1)

# What an axis measures, in the words that messages use. Dates are of several kinds.
NUMBERS, LONGITUDES, TIME_SPANS = "numbers", "longitudes", "time spans"

Coordinate = tuple[float, ...] | tuple[str, ...] | None


class Labelled(NamedTuple):
    """A ``DataArray`` taken apart.

    Attributes:
        values: Samples first, and as lazy as they were.
        names: The dimensions other than that of the samples.
        coordinates: For each of them, numbers, text, or ``None`` if it has none.
        measures: What each of them measures.
    """

    values: Any
    names: tuple[str, ...]
    coordinates: tuple[Coordinate, ...]
    measures: tuple[str, ...]
    sample_names: tuple[Any, ...]


def is_labelled(X: Any) -> bool:
    """Say whether this is xarray's ``DataArray`` or ``Dataset``."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(X, xarray.DataArray | xarray.Dataset)


def read_labelled(
    X: Any, n_axes: int | None, arguments: Sequence[str | None] = (), y: Any = None
) -> Labelled:
    """Find the samples' dimension, and read the coordinates of the others.

    Args:
        X: A ``DataArray``, or a ``Dataset`` with one variable.
        n_axes: How many axes a sample should have, or ``None`` for two or more.
        arguments: The names of a fitted model's axes.
        y: The responses, whose own dimension or index may name that of the samples.
    """
    X = _only_variable(X)
    sample = _sample_dimension(X, arguments, y)
    if sample is None:
        sample = next(
            (name for name in SAMPLE_DIMENSIONS if name in X.coords), "sample"
        )
        X = X.expand_dims(sample)
    others = [dim for dim in X.dims if dim != sample]
    longer = [dim for dim in others if X.sizes[dim] > 1]
    if len(longer) >= (n_axes or 2):
        X, others = X.squeeze([dim for dim in others if dim not in longer]), longer
    axes = [_coordinate(X, dim) for dim in others]
    return Labelled(
        _values(X, sample, others),
        tuple(map(str, others)),
        tuple(points for points, _ in axes),
        tuple(measure for _, measure in axes),
        tuple(X.indexes[sample]) if sample in X.indexes else (),
    )


def stack_labelled(X: Any) -> Any:
    """Stack a list of ``DataArray``, one per sample; return anything else as it is.

    They are lined up with the first. A coordinate whose points differ between them,
    as the dates of successive weeks do, is dropped.
    """
    if not (isinstance(X, list | tuple) and X and all(map(is_labelled, X))):
        return X
    samples = [cf_decoded(_only_variable(each)).reset_coords(drop=True) for each in X]
    first = samples[0]
    if any(dict(sample.sizes) != dict(first.sizes) for sample in samples):
        raise ValueError(
            "The samples of X differ in their dimensions or sizes. Give each those of "
            f"the first, {dict(first.sizes)}."
        )
    for dim in first.dims:
        points = [set(sample.indexes.get(dim, ())) for sample in samples]
        if points[0] and all(each == points[0] for each in points):
            samples = [sample.sel({dim: first[dim]}) for sample in samples]
        else:
            samples = [sample.drop_vars(dim, errors="ignore") for sample in samples]
    return sys.modules["xarray"].concat(samples, "sample", join="override")


def cf_decoded(X: Any) -> Any:
    """Return xarray's object unpacked, with NaN where its attributes say missing."""
    if hasattr(X, "data_vars"):
        return X.assign({name: cf_decoded(X[name]) for name in X.data_vars})
    if not any(key in X.attrs for key in cf.ATTRIBUTES):
        return X
    result = X.copy(data=decoded(X.data, X))
    result.attrs = {k: v for k, v in X.attrs.items() if k not in cf.ATTRIBUTES}
    return result


def default_grid(coordinate: Coordinate, size: int) -> FloatArray:
    """Return a coordinate's numbers, 0, 1, 2... for text, or an even grid on [0, 1]."""
    if coordinate is None:
        return np.linspace(0, 1, size)
    return np.array(range(size) if is_text(coordinate) else coordinate, dtype=float)


def is_text(coordinate: Coordinate) -> bool:
    """Say whether a coordinate holds labels, not numbers."""
    return coordinate is not None and any(isinstance(x, str) for x in coordinate[:1])


def _only_variable(X: Any) -> Any:
    if not hasattr(X, "data_vars"):
        return X
    if len(X.data_vars) != 1:
        raise ValueError(
            f"X is a Dataset with the variables {list(X.data_vars)}. Pass one of them, "
            "as X[name], or stack them along a new axis with X.to_array()."
        )
    return X[next(iter(X.data_vars))]


def _sample_dimension(X: Any, arguments: Sequence[str | None], y: Any) -> Hashable:
    """Return the dimension of the samples, or ``None`` if X is a single sample."""
    if arguments and set(arguments) <= set(map(str, X.dims)):
        spare = [dim for dim in X.dims if str(dim) not in arguments]
        spare.sort(key=lambda dim: (dim not in SAMPLE_DIMENSIONS, -X.sizes[dim]))
        return spare[0] if spare else None
    of_y = y.dims[:1] if is_labelled(y) and hasattr(y, "dtype") else ()
    if isinstance(y, pd.Series | pd.DataFrame):
        of_y = (y.index.name,)
    for name in (*SAMPLE_DIMENSIONS, *of_y):
        if name in X.dims:
            return name
    selected = any(name in X.coords and not X[name].ndim for name in SAMPLE_DIMENSIONS)
    if not X.ndim or (selected and X.ndim == (len(arguments) or 2)):
        return None
    return X.dims[0]


def _values(X: Any, sample: Hashable, others: Sequence[Hashable]) -> Any:
    axes = X.get_axis_num((sample, *others))
    # The data of an array that is still in its file would be loaded by asking for it.
    if (X.chunks is not None and is_dask(X.data)) or X.dtype == object:
        return decoded(as_array(X.data).transpose(axes), X)
    block = X.encoding.get("preferred_chunks", {}).get(sample, 1)
    block = block if isinstance(block, int) else 1
    return decoded(StoredArray(X.variable, axes, block), X)


def _coordinate(X: Any, dim: Hashable) -> tuple[Coordinate, str]:
    if dim not in X.coords:
        return None, NUMBERS
    points = X[dim].to_numpy()
    is_plain = points.dtype.kind in "iufmM" and points.dtype != np.float16
    index = pd.Index(points if is_plain else points.tolist(), tupleize_cols=False)
    if index.hasnans or index.has_duplicates:
        example = index[index.isna() | index.duplicated()][0]
        raise ValueError(
            f"The coordinate {dim!r} of X has missing or repeated points (first: "
            f"{example}). Drop or average them; or, if {dim!r} holds the samples, put "
            "it first."
        )
    try:
        numbers, measure = as_numbers(index)
        if measure == NUMBERS and is_longitude(dim, X[dim].attrs):
            measure = LONGITUDES
        if np.isfinite(numbers).all() and len(np.unique(numbers)) == len(numbers):
            return tuple(numbers.tolist()), measure
    except (TypeError, ValueError):
        pass
    return tuple(x.decode() if isinstance(x, bytes) else str(x) for x in index), NUMBERS


def as_numbers(index: pd.Index) -> tuple[FloatArray, str]:
    """Return points as numbers, and what they measure.

    Dates become days since 1970, and time spans days.
    """
    first = index[0] if len(index) else None
    if isinstance(first, pd.Interval):
        return as_numbers(pd.IntervalIndex(index).mid)
    if isinstance(first, pd.Period):
        return as_numbers(pd.PeriodIndex(index).to_timestamp())
    measure = TIME_SPANS if index.dtype.kind == "m" else NUMBERS
    if isinstance(first, date | np.datetime64):
        zone = "with" if getattr(first, "tzinfo", None) else "without"
        measure = f"dates {zone} a time zone"
        index = pd.to_datetime(index, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    elif first is not None and hasattr(first, "calendar"):
        # A climate model's date, from cftime, counts days in its own calendar.
        midnight = dict.fromkeys(["hour", "minute", "second", "microsecond"], 0)
        epoch = first.replace(year=1970, month=1, day=1, **midnight)
        days = np.array([(each - epoch) / timedelta(days=1) for each in index])
        return days, f"cftime's dates in the {first.calendar} calendar"
    if index.dtype.kind == "m":
        index = index / _DAY
    return np.array(index.tolist(), dtype=float).reshape(len(index)), measure

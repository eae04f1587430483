"""Read xarray's dimensions and coordinates, without importing xarray."""

import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._core.tensor import FloatArray
from . import cf, domain
from .containers import StoredArray, as_array, decoded, is_dask
from .domain import LONGITUDES, NUMBERS, Coordinate, Domain, is_text

SAMPLE_DIMENSIONS = ("sample", "samples")


def is_labelled(X: Any) -> bool:
    """Say whether this is xarray's ``DataArray`` or ``Dataset``."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(X, xarray.DataArray | xarray.Dataset)


def read_labelled(
    X: Any, grid_points: Any, n_axes: int | None, fitted: Sequence[Any], y: Any
) -> tuple[Any, Domain, tuple[Any, ...]]:
    """Find the samples' dimension, and read the coordinates of the others.

    Args:
        X: A ``DataArray``, or a ``Dataset`` with one variable.
        grid_points: Grids to take in place of the coordinates' numbers, or ``None``.
        n_axes: How many axes a sample should have, or ``None`` for two or more.
        fitted: The names of a fitted model's axes.
        y: The responses, whose dimension or index may name that of the samples.

    Returns:
        The values, with samples first and as lazy as they were; their domain; and the
        samples' names.
    """
    X = _only_variable(X)
    if (sample := _sample_dimension(X, fitted, y)) is None:
        sample = next((dim for dim in SAMPLE_DIMENSIONS if dim in X.coords), "sample")
        X = X.expand_dims(sample)
    dims = [dim for dim in X.dims if dim != sample]
    longer = [dim for dim in dims if X.sizes[dim] > 1]
    if len(longer) >= (n_axes or 2):
        X, dims = X.squeeze([dim for dim in dims if dim not in longer]), longer
    names, axes = tuple(map(str, dims)), [_coordinate(X, dim) for dim in dims]
    domain.check_axes(len(dims), n_axes, f"a DataArray with samples by {names}")
    coordinates, measures = zip(*axes, strict=True)
    values = _values(X, sample, dims)
    placed = tuple(grid_points is not None or c is not None for c in coordinates)
    if grid_points is None:
        grid_points = list(map(default_grid, coordinates, values.shape[1:]))
    else:
        # Given points are in units that the coordinates say nothing of.
        measures = tuple(m if m == LONGITUDES else NUMBERS for m in measures)
    fields = {"coordinates": coordinates, "placed": placed, "measures": measures}
    where = domain.read_domain(grid_points, values.shape[1:], names=names, **fields)
    return values, where, tuple(X.indexes.get(sample, ()))


def stack_labelled(X: Any) -> Any:
    """Stack a list of ``DataArray``, one per sample; return anything else as it is.

    They are lined up with the first. A coordinate whose points differ between them,
    as the dates of successive weeks do, is dropped.
    """
    if not (isinstance(X, list | tuple) and X and all(map(is_labelled, X))):
        return X
    samples = [cf_decoded(_only_variable(part)).reset_coords(drop=True) for part in X]
    first = samples[0]
    if any(dict(sample.sizes) != dict(first.sizes) for sample in samples):
        raise ValueError(
            "The samples of X differ in their dimensions or sizes. Give each those of "
            f"the first, {dict(first.sizes)}."
        )
    for dim in first.dims:
        points = set(first.indexes.get(dim, ()))
        if points and all(set(s.indexes.get(dim, ())) == points for s in samples):
            samples = [sample.sel({dim: first[dim]}) for sample in samples]
        else:
            samples = [sample.drop_vars(dim, errors="ignore") for sample in samples]
    return sys.modules["xarray"].concat(samples, "sample", join="override")


def is_table(X: Any) -> bool:
    """Say whether this is a ``Dataset`` of several variables, which is like a frame."""
    return is_labelled(X) and len(getattr(X, "data_vars", ())) > 1


def samples_first(X: Any, fitted: Sequence[Any], y: Any = None) -> Any:
    """Put the samples first in each variable of a table; return other X as it is.

    Their dimension is one that all variables share, and is none of the ``fitted`` axes.
    """
    if not is_table(X):
        return X
    variables = list(X.data_vars.values())
    shared = [d for d in variables[0].dims if all(d in v.dims for v in variables)]
    if not (spare := [dim for dim in shared if str(dim) not in fitted]):
        raise ValueError(
            f"The Dataset's variables {list(X)} share no dimension that could "
            "hold the samples. Keep those that have it, as in X[['scan', 'age']]."
        )
    sample = [*_named_samples(spare, y), *spare][0]
    # A Dataset's own transpose would give all its variables one order of dimensions.
    return X.assign({v.name: v.transpose(sample, ...) for v in variables})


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


def _only_variable(X: Any) -> Any:
    variables = list(getattr(X, "data_vars", [None]))
    if len(variables) != 1:
        raise ValueError(
            f"X is a Dataset with the variables {variables}. Pass one of them, as "
            "X[name], or stack them along a new axis with X.to_array()."
        )
    return X[variables[0]] if hasattr(X, "data_vars") else X


def _sample_dimension(X: Any, fitted: Sequence[Any], y: Any) -> Hashable:
    """Return the dimension of the samples, or ``None`` if X is a single sample."""
    if fitted and set(fitted) <= set(map(str, X.dims)):
        spare = [dim for dim in X.dims if str(dim) not in fitted]
        spare.sort(key=lambda dim: (dim not in SAMPLE_DIMENSIONS, -X.sizes[dim]))
        return spare[0] if spare else None
    if named := _named_samples(X.dims, y):
        return named[0]
    # Selecting one sample leaves its label as a coordinate of no dimension.
    is_one = any(dim in X.coords and not X[dim].ndim for dim in SAMPLE_DIMENSIONS)
    is_one = is_one and X.ndim == (len(fitted) or 2)
    return None if is_one or not X.ndim else X.dims[0]


def _named_samples(dims: Sequence[Hashable], y: Any) -> list[Hashable]:
    """Return the dimensions that their own name, or y's, marks as the samples'."""
    of_y = tuple(y.dims)[:1] if is_labelled(y) else ()
    if isinstance(y, pd.Series | pd.DataFrame):
        of_y = (y.index.name,)
    return [dim for dim in (*SAMPLE_DIMENSIONS, *of_y) if dim in dims]


def _values(X: Any, sample: Hashable, dims: Sequence[Hashable]) -> Any:
    axes = X.get_axis_num((sample, *dims))
    # The data of an array that is still in its file would be loaded by asking for it.
    if (X.chunks is not None and is_dask(X.data)) or X.dtype == object:
        return decoded(as_array(X.data).transpose(axes), X)
    block = X.encoding.get("preferred_chunks", {}).get(sample)
    return decoded(StoredArray(X.variable, axes, block if type(block) is int else 1), X)


def _coordinate(X: Any, dim: Hashable) -> tuple[Coordinate, str]:
    """Return a dimension's points, as numbers if they can be, and what they measure."""
    if dim not in X.coords:
        return None, NUMBERS
    points = X[dim].to_numpy()
    is_plain = points.dtype.kind in "iufmM" and points.dtype != np.float16
    index = pd.Index(points if is_plain else points.tolist(), tupleize_cols=False)
    if len(faults := index[index.isna() | index.duplicated()]):
        raise ValueError(
            f"The coordinate {dim!r} of X has missing or repeated points (first: "
            f"{faults[0]}). Drop or average them; or, if {dim!r} holds the samples, "
            "put it first."
        )
    with suppress(TypeError, ValueError):
        numbers, measure = domain.measured(index)
        if measure == NUMBERS and domain.is_longitude(dim, X[dim].attrs):
            measure = LONGITUDES
        if np.isfinite(numbers).all() and len(np.unique(numbers)) == len(numbers):
            return tuple(numbers.tolist()), measure
    return tuple(x.decode() if isinstance(x, bytes) else str(x) for x in index), NUMBERS

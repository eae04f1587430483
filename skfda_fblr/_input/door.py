"""Turn every kind of frame and column into pandas, so that no other code meets one."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from skfda.representation import FData

from .labelled import cf_decoded, is_labelled

# Set in ``attrs`` where the rows had no labels before pandas numbered them.
_UNLABELLED = "skfda_fblr.unlabelled"


def as_pandas(value: Any) -> Any:
    """Return any library's frame or column in pandas, and anything else as it is.

    No column keeps an Arrow type: decimals become numbers, dates ``datetime64``, and
    nested lists arrays. A lazy frame is collected.
    """
    if value is None or isinstance(value, np.ndarray | FData):
        return value
    if isinstance(value, pd.DataFrame | pd.Series):
        return _without_arrow(value)
    if is_labelled(value):
        return _from_dataset(value) if _n_variables(value) > 1 else value
    dask = sys.modules.get("dask.dataframe")
    if dask and isinstance(value, dask.DataFrame | dask.Series):
        return as_pandas(value.compute())
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(value, arrow.Table | arrow.RecordBatch):
            # Arrow restores an index that pandas stored; to narwhals it is a column.
            return _unlabelled(as_pandas(value.to_pandas(types_mapper=pd.ArrowDtype)))
        if isinstance(value, arrow.Array):
            value = arrow.chunked_array([value])
    found = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        return as_pandas(found.collect().to_native())
    if not isinstance(found, nw.DataFrame | nw.Series):
        return value
    if found.implementation.is_pandas_like():
        return as_pandas(found.to_pandas())
    if isinstance(found, nw.Series):
        return _unlabelled(pd.Series(_values(found), name=found.name or None))
    columns = {name: _values(found[name]) for name in found.columns}
    return _unlabelled(pd.DataFrame(columns))


def as_columns(value: Any) -> Any:
    """Do the same for what comes with X, where xarray's objects are tables too."""
    if not is_labelled(value):
        return as_pandas(value)
    if len(value.dims) not in ((1,) if _n_variables(value) else (1, 2)):
        return value
    table = cf_decoded(value).reset_coords(drop=True).to_pandas()
    return table if table.index.name in value.indexes else _unlabelled(table)


def as_long_table(value: Any) -> pd.DataFrame:
    """Return a frame in pandas, or xarray's values with a row for each."""
    if is_labelled(value):
        value = cf_decoded(value)
        has_name = _n_variables(value) or value.name is not None
        return (value if has_name else value.rename("value")).to_dataframe()
    if not isinstance(table := as_pandas(value), pd.DataFrame):
        raise TypeError(
            "frame must be a DataFrame of pandas, polars or the like, got "
            f"{type(value).__name__}. Convert it."
        )
    return table


def has_row_labels(table: pd.DataFrame | pd.Series) -> bool:
    """Say whether the index is the user's own, not one that the conversion made."""
    is_numbered = table.index.equals(pd.RangeIndex(len(table)))
    return not (is_numbered and table.attrs.get(_UNLABELLED))


def _unlabelled(table: Any) -> Any:
    table.attrs[_UNLABELLED] = True
    return table


def _n_variables(value: Any) -> int:
    return len(getattr(value, "data_vars", ()))


def _from_dataset(dataset: Any) -> pd.DataFrame:
    """Return a column for each variable, whose cells are numbers or DataArrays."""
    variables = list(cf_decoded(dataset).reset_coords(drop=True).values())
    shared = [d for d in variables[0].dims if all(d in v.dims for v in variables)]
    if not shared:
        raise ValueError(
            f"The Dataset's variables {list(dataset)} share no dimension that could "
            "hold the samples. Keep those that have it, as in X[['scan', 'age']]."
        )
    sample = next((dim for dim in shared if dim in ("sample", "samples")), shared[0])
    columns = {
        each.name: _objects(list(each.transpose(sample, ...)))
        if each.ndim > 1
        else each.to_numpy()
        for each in variables
    }
    table = pd.DataFrame(columns, dataset.indexes.get(sample))
    return table if sample in dataset.indexes else _unlabelled(table)


def _without_arrow(table: Any) -> Any:
    if isinstance(table, pd.Series):
        if not isinstance(table.dtype, pd.ArrowDtype):
            return table
        column = nw.from_native(table.array.__arrow_array__(), series_only=True)
        return pd.Series(_values(column), table.index, name=table.name)
    places = [i for i, d in enumerate(table.dtypes) if isinstance(d, pd.ArrowDtype)]
    table = table.copy(deep=False) if places else table
    for place in places:
        table.isetitem(place, _without_arrow(table.iloc[:, place]))
    return table


def _values(column: nw.Series[Any]) -> Any:
    """Return a column's values. narwhals' own way needs pyarrow, even for polars."""
    dtype = column.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.DatetimeIndex(in_utc.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    if isinstance(dtype, nw.Decimal):
        # Whole ones may be labels, with more digits than a float holds.
        if dtype.scale > 0:
            return column.cast(nw.Float64()).to_numpy()
        return _integers(column)
    is_too_wide = isinstance(dtype, nw.Int128 | nw.UInt128)
    if is_too_wide or (dtype.is_integer() and column.null_count()):
        return _integers(column)
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(column.to_list(), dtype.categories)
    if isinstance(dtype, nw.Categorical):
        if column.implementation.is_pyarrow():
            return column.to_native().to_pandas().array
        return pd.Categorical(column.to_list())
    if isinstance(dtype, nw.Array) and column.implementation.is_polars():
        return _objects(column.to_numpy())
    if hasattr(getattr(column.to_native(), "type", None), "shape"):
        # Arrow's tensors, which narwhals would flatten.
        return _objects(column.to_native().combine_chunks().to_numpy_ndarray())
    if isinstance(dtype, nw.List | nw.Array | nw.Struct | nw.Object):
        return _objects(column.to_list())
    return column.to_numpy()


def _integers(column: nw.Series[Any]) -> Any:
    whole = [None if each is None else int(each) for each in column.to_list()]
    return _objects(whole) if None in whole else np.array(whole)


def _objects(cells: Any) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))

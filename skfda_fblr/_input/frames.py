"""Frame conversion: every library's frames and columns become those of pandas.

No other module meets polars, Arrow or Dask frames. Where the source has no row labels,
the result says so, since the index that pandas gives it must not be taken for the
user's: see :func:`has_row_labels`.
"""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .labelled import cf_decoded, is_labelled, is_table, samples_first

# Set in ``attrs`` where the rows had no labels before pandas numbered them.
_UNLABELLED = "skfda_fblr.unlabelled"


def as_pandas(value: Any) -> Any:
    """Return any library's frame or column in pandas, and anything else as it is.

    No column keeps an Arrow type: decimals become numbers, dates ``datetime64``, and
    nested lists arrays. A lazy frame is collected. An xarray ``Dataset`` is a frame if
    it has several variables.
    """
    if isinstance(value, pd.DataFrame | pd.Series):
        return _without_arrow(value)
    if is_labelled(value):
        if not is_table(value):
            return value
        table, arrays = split_dataset(cf_decoded(samples_first(value, ())))
        for name, array in arrays.items():
            table[name] = _objects(array)
        return table
    dask = sys.modules.get("dask.dataframe")
    if dask and isinstance(value, dask.DataFrame | dask.Series):
        return as_pandas(value.compute())
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(value, arrow.Table | arrow.RecordBatch):
            # Arrow restores an index that pandas stored; to narwhals it is a column.
            return _unlabelled(as_pandas(value.to_pandas(types_mapper=pd.ArrowDtype)))
        if isinstance(value, arrow.Array):
            value = arrow.chunked_array([value])
    table = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        return as_pandas(table.collect().to_native())
    if not isinstance(table, nw.DataFrame | nw.Series):
        return value
    if table.implementation.is_pandas_like():
        return as_pandas(table.to_pandas())
    if isinstance(table, nw.Series):
        return _unlabelled(pd.Series(_values(table), name=table.name or None))
    columns = {name: _values(table[name]) for name in table.columns}
    return _unlabelled(pd.DataFrame(columns))


def labelled_as_pandas(value: Any) -> Any:
    """Return xarray's column as a Series, or its columns as a DataFrame.

    An object with more dimensions than a table has comes back as it is.
    """
    if len(value.dims) not in ((1,) if hasattr(value, "data_vars") else (1, 2)):
        return value
    table = cf_decoded(value).reset_coords(drop=True).to_pandas()
    return table if table.index.name in value.indexes else _unlabelled(table)


def as_long_table(value: Any) -> pd.DataFrame:
    """Return a frame in pandas, or xarray's values with a row for each."""
    if is_labelled(value):
        value = cf_decoded(value)
        has_name = hasattr(value, "data_vars") or value.name is not None
        return (value if has_name else value.rename("value")).to_dataframe()
    if not isinstance(table := as_pandas(value), pd.DataFrame):
        raise TypeError(
            "frame must be a DataFrame of pandas, polars or the like, got "
            f"{type(value).__name__}. Convert it."
        )
    return table


def has_row_labels(table: pd.DataFrame | pd.Series) -> bool:
    """Say whether the index is the user's, not one that the conversion made."""
    is_numbered = table.index.equals(pd.RangeIndex(len(table)))
    return not (is_numbered and table.attrs.get(_UNLABELLED))


def _unlabelled(table: Any) -> Any:
    table.attrs[_UNLABELLED] = True
    return table


def split_dataset(dataset: Any) -> tuple[pd.DataFrame, dict[Any, Any]]:
    """Split a ``Dataset`` whose samples come first, and read none of its functions.

    Returns:
        A column for each variable, which is empty for a function; and those functions.
    """
    variables = dict(dataset.reset_coords(drop=True).data_vars)
    arrays = {name: array for name, array in variables.items() if array.ndim > 1}
    sample = next(iter(variables.values())).dims[0]
    columns = {
        name: np.nan if name in arrays else cf_decoded(variable).to_numpy()
        for name, variable in variables.items()
    }
    table = pd.DataFrame(columns, dataset.get_index(sample))
    return table if sample in dataset.indexes else _unlabelled(table), arrays


def _without_arrow(table: Any) -> Any:
    """Convert the columns that pandas keeps in Arrow's types."""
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
    """Return a column's values. narwhals' conversion needs pyarrow, even for polars."""
    dtype = column.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.DatetimeIndex(in_utc.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
    if isinstance(dtype, nw.Decimal) and dtype.scale > 0:
        return column.cast(nw.Float64()).to_numpy()
    is_wide = isinstance(dtype, nw.Decimal | nw.Int128 | nw.UInt128)
    if is_wide or (dtype.is_integer() and column.null_count()):
        # Whole numbers may be labels, with more digits than a float holds.
        whole = [None if cell is None else int(cell) for cell in column.to_list()]
        return _objects(whole) if None in whole else np.array(whole)
    if isinstance(dtype, nw.Categorical) and column.implementation.is_pyarrow():
        return column.to_native().to_pandas().array
    if isinstance(dtype, nw.Categorical | nw.Enum):
        return pd.Categorical(column.to_list(), getattr(dtype, "categories", None))
    if isinstance(dtype, nw.Array) and column.implementation.is_polars():
        return _objects(column.to_numpy())
    if hasattr(getattr(column.to_native(), "type", None), "shape"):
        # Arrow's tensors, which narwhals would flatten.
        return _objects(column.to_native().combine_chunks().to_numpy_ndarray())
    if isinstance(dtype, nw.List | nw.Array | nw.Struct | nw.Object):
        return _objects(column.to_list())
    return column.to_numpy()


def _objects(cells: Any) -> np.ndarray:
    """Return a 1-D array with one object in each cell, whatever those hold."""
    return np.fromiter(cells, object, len(cells))

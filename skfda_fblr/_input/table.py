"""Read what goes with the samples: responses, weights, offsets and groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from skfda.representation import FData

from .._core.types import FloatArray, IntArray
from .._runtime.caller import warn
from .columns import tidy
from .door import as_columns, as_pandas, has_row_labels
from .labelled import is_labelled

# No exposure in any unit has a larger logarithm.
_LARGEST_LOG_OFFSET = 100


def as_frame(X: Any) -> Any:
    """Return any frame or column, even one made an array, as a DataFrame."""
    if isinstance(X := as_pandas(X), pd.Series):
        return X.to_frame() if has_row_labels(X) else list(X)
    if isinstance(X, pd.DataFrame) and not has_row_labels(X):
        # Outside pandas, a frame of numbers alone is an array of curves.
        return X.to_numpy() if all(each.kind in "iuf" for each in X.dtypes) else X
    is_table = (
        isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 2 and X.size
    )
    if is_table and any(map(_is_function, X[0])):
        return pd.DataFrame(X).infer_objects()
    return X


def holds_functions(X: Any) -> bool:
    """Say whether X is FData, a ``DataArray``, or a table with functions."""
    if isinstance(X := as_frame(X), pd.DataFrame):
        return any(_is_functional(column) for _, column in X.items())
    return isinstance(X, FData) or is_labelled(X)


def _is_functional(column: pd.Series) -> bool:
    if isinstance(column.array, FData):
        return True
    return column.dtype == object and any(map(_is_function, column.dropna().head(1)))


def _is_function(cell: Any) -> bool:
    return isinstance(cell, FData | list) or getattr(cell, "ndim", 0) > 0


def is_curve(sample: Any) -> bool:
    """Say whether one cell of a functional column has a single argument."""
    if isinstance(sample, FData):
        return bool(sample.dim_domain == 1)
    return np.ndim(sample) == 1


def split_frame(X: Any) -> tuple[dict[Any, Any], pd.DataFrame | None]:
    """Return the functional parts of X by name, and its other columns if it has any."""
    if isinstance(X := as_frame(X), dict):
        raise ValueError("X is a dict. Pass its columns as a frame: pd.DataFrame(X).")
    if not isinstance(X, pd.DataFrame):
        return {"X": X}, None
    if not X.columns.is_unique:
        raise ValueError("X has repeated column names; rename them.")
    if not len(X):
        raise ValueError("X has no samples. Pass at least one row.")
    functional = {
        name: column.array if isinstance(column.array, FData) else list(column)
        for name, column in X.items()
        if _is_functional(column)
    }
    if not functional:
        raise ValueError(
            "A DataFrame must have a column of surfaces or curves (FData or arrays), "
            "and this one has none. Build it as pd.DataFrame({'X': surfaces, 'age': "
            "ages}); for a long table of values, use surfaces_from_frame."
        )
    for name, cells in functional.items():
        if isinstance(cells, list) and (gaps := X[name].isna().to_numpy()).any():
            raise ValueError(
                f"Column {name!r} has no surface or curve in sample {gaps.argmax()}. "
                "Drop that sample."
            )
    return functional, X.drop(columns=list(functional))


def read_column(
    values: Any, what: str, n_samples: int, rows: IntArray | None = None
) -> np.ndarray:
    """Return one value per sample, from a list, Series, array or single column.

    Only the samples at ``rows`` are returned, and only they need a value.
    """
    if values is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    if hasattr(values := as_columns(values), "__dask_graph__"):
        values = values.compute()
    column = np.asarray(values)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise ValueError(
            f"{what} must have one value per sample, but has shape {column.shape}. "
            "Pass a 1-D array."
        )
    if len(column) != n_samples:
        raise ValueError(
            f"X and {what} have inconsistent numbers of samples: {n_samples} and "
            f"{len(column)}. Give them the same length, with samples first in X."
        )
    rows = np.arange(n_samples) if rows is None else rows
    if np.ma.isMaskedArray(values) and np.ma.getmaskarray(values)[rows].any():
        raise ValueError(f"{what} has masked values. Drop those samples.")
    missing = rows[pd.isna(column := column[rows])]
    if len(missing):
        raise ValueError(
            f"{what} contains NaN or a missing value (first in sample {missing[0]}). "
            "Drop those samples, or fill the values in."
        )
    return column


def read_numbers(
    values: Any, what: str, n_samples: int, rows: IntArray | None = None
) -> FloatArray:
    """Return one finite number per sample."""
    column = read_column(values, what, n_samples, rows)
    try:
        if column.dtype.kind not in "biufOUS":
            raise TypeError(column.dtype)
        numbers = column.astype(float)
    except (TypeError, ValueError) as error:
        odd = column[pd.isna(pd.to_numeric(list(map(str, column)), "coerce")).argmax()]
        raise ValueError(
            f"{what} must hold real numbers, not values like {odd!r}. Convert "
            "them; for class labels use FunctionalBilinearClassifier."
        ) from error
    if not np.isfinite(numbers).all():
        first = np.isfinite(numbers).argmin()
        raise ValueError(
            f"{what} contains infinity or NaN (first in sample "
            f"{first if rows is None else rows[first]}). Drop those samples."
        )
    return numbers


def read_weights(sample_weight: Any, n_samples: int) -> FloatArray:
    """Return one weight per sample."""
    if sample_weight is None:
        return np.ones(n_samples)
    if np.ndim(sample_weight := as_columns(sample_weight)) == 0:
        sample_weight = np.full(n_samples, sample_weight)
    weights = read_numbers(sample_weight, "sample_weight", n_samples)
    if (weights < 0).any() or not weights.any():
        raise ValueError(
            "sample_weight must not be negative, nor all zero. Give a sample zero "
            "weight to leave it out."
        )
    return weights


def read_columns(
    values: Any, what: str, n_samples: int, rows: IntArray | None = None
) -> FloatArray:
    """Return one finite number per sample in each of one or more columns."""
    values = as_columns(values)
    table = values if hasattr(values, "ndim") else np.asarray(values)
    if table.ndim != 2 or not table.shape[1]:
        return read_numbers(values, what, n_samples, rows)[:, None]
    table = table.iloc if isinstance(table, pd.DataFrame) else table
    columns = [table[:, index] for index in range(np.shape(table[:1])[1])]
    return np.column_stack([read_numbers(c, what, n_samples, rows) for c in columns])


def by_name(table: Any, names: Sequence[Any]) -> Any:
    """Put a DataFrame's columns in the order of some names, if it has just those."""
    table = as_columns(table)
    if not isinstance(table, pd.DataFrame) or not table.columns.is_unique:
        return table
    if len(names) != table.shape[1]:
        return table
    if set(names) == set(table.columns):
        return table[list(names)]
    if any(a != b and a in names for a, b in zip(table.columns, names, strict=True)):
        warn(
            f"The columns {list(table.columns)} are taken by position for the "
            f"responses {list(names)}, though a name has moved. Give them those names."
        )
    return table


def read_offset(
    offset: Any, n_samples: int, n_responses: int, rows: IntArray | None = None
) -> FloatArray:
    """Return a column for each response, from one number, one column or that many."""
    if np.ndim(offset := as_columns(offset)) == 0:
        offset = np.full(n_samples, 0.0 if offset is None else offset)
    columns = read_columns(offset, "offset", n_samples, rows)
    if columns.shape[1] not in (1, n_responses):
        raise ValueError(
            f"offset has {columns.shape[1]} columns for {n_responses} response(s). "
            "Give one number per sample, or a column for each response."
        )
    return np.broadcast_to(columns, (len(columns), n_responses))


def check_link_offset(offset: FloatArray) -> None:
    """Refuse an offset that cannot be a logarithm."""
    if (largest := np.abs(offset).max()) > _LARGEST_LOG_OFFSET:
        raise ValueError(
            f"offset reaches {largest:g}, but it is on the scale of the link. Pass the "
            "log of an exposure, or of the odds."
        )


def tidy_labels(labels: np.ndarray) -> np.ndarray:
    """Trim text, and bring it to one Unicode form, so that equal labels are equal."""
    if labels.dtype.kind not in "OU":
        return labels
    return pd.Series(labels, dtype=object).map(tidy).to_numpy(dtype=object)

"""The entry for X and for the columns that come with it, such as y and the weights.

``fit``, ``predict`` and the imputer all start with :func:`read_inputs`. It converts
frames to pandas, takes out the columns that arguments name, and splits the rest into
functional predictors and scalar covariates. The predictors then go to
``read_surfaces``, the covariates to ``Covariates``, and each other column to one of the
``read_*`` functions below.

Those take ``n_samples``, the number of samples in X, and ``rows``, the positions of the
samples that have weight. They return only those rows, and only those need a value.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from skfda import FData, FDataBasis, FDataGrid

from .._core.tensor import FloatArray, IntArray
from .._runtime.caller import is_called_from, warn
from .frames import as_pandas, has_row_labels, labelled_as_pandas, split_dataset
from .labelled import is_labelled, is_table, samples_first
from .surfaces import Surfaces

# For each argument that names columns of X, their names.
Names = Mapping[str, list[Any]]

_TAKE_NAMES = "groups", "positions", "offset", "trials"
# No exposure in any unit has a larger logarithm.
_LARGEST_LOG_OFFSET = 100


@dataclass(frozen=True)
class Inputs:
    """X split into its parts, and the arguments that came with it.

    Attributes:
        X: All of X: a DataFrame if it is any kind of table, or else as it was given.
        functional: The functional predictors by column; ``"X"`` outside a table.
        frame: A table's other columns, less those that arguments name.
        arguments: In pandas or NumPy, with named columns looked up.
        named: The columns that they named.
        column_names: Those of X, if it is a table.
        has_offset: Whether an offset is among the arguments.
    """

    X: Any
    functional: dict[Any, Any]
    frame: pd.DataFrame | None
    arguments: dict[str, Any]
    named: Names
    column_names: tuple[Any, ...]
    has_offset: bool

    def sample_labels(
        self, surfaces: Mapping[Any, Surfaces], *, is_fit: bool = False
    ) -> tuple[pd.Index, pd.Index | None]:
        """Check that all labels agree on the order of the samples, and return them.

        Args:
            surfaces: The functional predictors once read, which may name their samples.
            is_fit: As for :func:`check_orders`.

        Returns:
            The table's index, or else the samples' names, or else their positions; and
            the first of those that holds dates, if any does.
        """
        frame, names = self.frame, {}
        for column, predictor in surfaces.items():
            if any(name is not None for name in predictor.sample_names):
                what = "X" if frame is None else f"the column {column!r}"
                names[what] = predictor.sample_names
        check_orders(names, {"X": frame, **self.arguments}, is_fit=is_fit)
        labels = [] if frame is None else [frame.index]
        labels += map(pd.Index, names.values())
        index = labels[0] if labels else pd.RangeIndex(predictor.values.shape[0])
        return index, next(filter(are_dates, labels), None)


def read_inputs(
    X: Any, named: Names | None = None, axes: Sequence[Any] = (), **arguments: Any
) -> Inputs:
    """Convert X and the arguments that come with it, and split X into its parts.

    Args:
        X: A functional predictor, or any library's table with columns of them.
        named: After a fit, the columns that its arguments named.
        axes: After a fit, the names of its predictors' axes.
        **arguments: y, the weights, groups and so on.
    """
    arrays: dict[Any, Any] = {}
    named = dict(named or {})
    for what in filter(arguments.__contains__, _TAKE_NAMES):
        given = named.get(what) if arguments[what] is None else arguments[what]
        if coordinates := _coordinates(X, given):
            arguments[what], named[what] = coordinates, [c.name for c in coordinates]
        arguments[what] = _side_by_side(arguments[what])
    if is_table(X):
        X, arrays = split_dataset(samples_first(X, axes, arguments.get("y")))
    elif isinstance(X := as_frame(X), dict):
        raise ValueError("X is a dict. Pass its columns as a frame: pd.DataFrame(X).")
    rest, is_frame = X, isinstance(X, pd.DataFrame)
    if named or any(arguments.get(what) is not None for what in _TAKE_NAMES):
        rest, arguments, named = take_named(X, named, arguments)
    arguments = {what: as_columns(values) for what, values in arguments.items()}
    functional, frame = split_frame(rest, arrays) if is_frame else ({"X": X}, None)
    names = tuple(X.columns) if is_frame else ()
    has_offset = arguments.get("offset") is not None
    return Inputs(X, functional, frame, arguments, named, names, has_offset)


def _coordinates(X: Any, value: Any) -> tuple[pd.Index, ...]:
    """Return the coordinates of xarray's X that an argument names, if it does."""
    names = value if isinstance(value, list | tuple) else [value]
    known = X.coords if is_labelled(X) else ()
    if not all(isinstance(name, str) and name in known for name in names):
        return ()
    return tuple(pd.Index(np.ravel(X[name]), name=name) for name in names)


def _side_by_side(value: Any) -> Any:
    """Return a tuple of columns, such as two groupings, as a dict; or its only one."""
    is_columns = isinstance(value, tuple) and all(
        np.ndim(column) == 1 and not isinstance(column, tuple) for column in value
    )
    # Many short arrays are rows.
    if not is_columns or not value or len(value) > len(value[0]) > 1:
        return value
    names = [getattr(column, "name", None) for column in value]
    keys = names if len(set(names) - {None}) == len(value) else range(len(value))
    return dict(zip(keys, value, strict=True)) if value[1:] else value[0]


def as_frame(X: Any) -> Any:
    """Return any table, even one made an array, as a DataFrame; other X as it is."""
    if isinstance(X, np.ndarray):
        has_cells = X.dtype == object and X.ndim == 2 and X.size
        if has_cells and any(map(_is_function, X[0])):
            return pd.DataFrame(X).infer_objects()
    elif not isinstance(X, FData):
        if isinstance(X := as_pandas(X), pd.Series):
            return X.to_frame() if has_row_labels(X) else list(X)
        if isinstance(X, pd.DataFrame) and not has_row_labels(X):
            # Outside pandas, a frame of numbers alone is an array of curves.
            return X.to_numpy() if all(d.kind in "iuf" for d in X.dtypes) else X
    return X


def as_columns(values: Any) -> Any:
    """Return any library's columns, even xarray's, in pandas; other values as given."""
    if values is None or isinstance(values, np.ndarray | FData):
        return values
    return labelled_as_pandas(values) if is_labelled(values) else as_pandas(values)


def take_named(
    X: Any, named: Names, arguments: Mapping[str, Any]
) -> tuple[Any, dict[str, Any], Names]:
    """Look up the arguments that are names of columns of X.

    Args:
        X: A DataFrame, or anything else, which has no columns to name.
        named: The columns that ``fit`` was told of. They serve where an argument is
            ``None``, and are never covariates.
        arguments: Values, names or ``None``.

    Returns:
        X without those columns, the arguments' values, and the columns of each.
    """
    passed = {what: _names_in(X, what, arguments.get(what)) for what in _TAKE_NAMES}
    passed = {what: names for what, names in passed.items() if names}
    values, all_named = dict(arguments), {**named, **passed}
    if not isinstance(X, pd.DataFrame):
        return X, values, all_named
    for what, names in all_named.items():
        present = [name for name in names if name in X]
        if present and what in values and (values[what] is None or what in passed):
            if present != names and what != "groups":
                raise ValueError(
                    f"{what} is read from the columns {names}, but X has only "
                    f"{present}. Add the others, or drop these too."
                )
            values[what] = X[present] if len(names) > 1 else X[names[0]]
    used = {name for names in (*named.values(), *passed.values()) for name in names}
    return X.drop(columns=[name for name in X if name in used]), values, all_named


def _names_in(X: Any, what: str, value: Any) -> list[Any]:
    """Return the columns of X that an argument names; none if it holds values."""
    columns = list(X.columns) if isinstance(X, pd.DataFrame) else []
    is_texts = isinstance(value, list | tuple) and all(
        isinstance(entry, str) for entry in value
    )
    names = [value] if isinstance(value, str) else []
    if is_texts and len(set(value)) == len(value) < len(columns):
        # As many texts as samples are their labels, unless each names a column.
        are_labels = len(value) == len(X) and not set(value) <= set(columns)
        names = [] if are_labels else list(value)
    if missing := [name for name in names if name not in columns]:
        has = f"has the columns {columns}" if columns else "is not a DataFrame"
        raise ValueError(
            f"{what} names the column {missing[0]!r}, but X {has}. Add that column "
            "to X, or pass one value for each sample."
        )
    return names


def split_frame(
    X: pd.DataFrame, arrays: Mapping[Any, Any] | None = None
) -> tuple[dict[Any, Any], pd.DataFrame]:
    """Return the functional columns, as FData or lists of samples, and the others.

    ``arrays`` are a Dataset's functions, whose columns in X are empty.
    """
    if not X.columns.is_unique:
        raise ValueError("X has repeated column names; rename them.")
    if not len(X):
        raise ValueError("X has no samples. Pass at least one row.")
    functional = dict(arrays or {})
    for name, column in X.items():
        if isinstance(column.array, FData):
            functional[name] = column.array
        elif _holds_samples(column):
            if (gaps := column.isna().to_numpy()).any():
                raise ValueError(
                    f"Column {name!r} has no surface or curve in sample "
                    f"{gaps.argmax()}. Drop that sample."
                )
            functional[name] = list(column)
    if not functional:
        raise ValueError(
            "A DataFrame must have a column of surfaces or curves (FData or arrays), "
            "and this one has none. Build it as pd.DataFrame({'X': surfaces, 'age': "
            "ages}); for a long table of values, use surfaces_from_frame."
        )
    return functional, X.drop(columns=list(functional))


def holds_functions(X: Any) -> bool:
    """Say whether X is FData, a ``DataArray``, or a table with functions."""
    if not is_labelled(X) and isinstance(X := as_frame(X), pd.DataFrame):
        return any(_holds_samples(column) for _, column in X.items())
    return isinstance(X, FData) or is_labelled(X)


def _holds_samples(column: pd.Series) -> bool:
    if isinstance(column.array, FData):
        return True
    return column.dtype == object and any(map(_is_function, column.dropna().head(1)))


def _is_function(cell: Any) -> bool:
    return isinstance(cell, FData | list) or getattr(cell, "ndim", 0) > 0


def as_curves(y: Any) -> Any:
    """Return y as FData, if it or its one column is that; or else ``None``."""
    if isinstance(y, pd.DataFrame) and any(
        isinstance(column.array, FData) for _, column in y.items()
    ):
        if y.shape[1] > 1:
            raise ValueError(
                "y has a column of curves beside other columns. Fit a model to each."
            )
        y = y.iloc[:, 0]
    if isinstance(y, list | tuple) and y and all(isinstance(c, FData) for c in y):
        y = y[0].concatenate(*y[1:])
    y = y.array if isinstance(y, pd.Series) else y
    if not isinstance(y, FData):
        return None
    if not isinstance(y, FDataGrid | FDataBasis):
        raise ValueError(
            "The curves in y must share their points, as an FDataGrid, or a basis, as "
            f"an FDataBasis; got {type(y).__name__}. Smooth them with to_basis first."
        )
    if (y.dim_domain, y.dim_codomain) != (1, 1):
        raise ValueError(
            f"y must hold curves, with one argument and one value, but has "
            f"{y.dim_domain} argument(s) and {y.dim_codomain} value(s). Fit a model to "
            "each slice or coordinate, as in y.coordinates[0]."
        )
    return y


@contextmanager
def naming_column(name: Any, n_columns: int) -> Iterator[None]:
    """Say which of several columns an error is about."""
    try:
        yield
    except ValueError as error:
        if n_columns == 1:
            raise
        raise ValueError(f"Column {name!r}: {error}") from error


def are_dates(index: pd.Index) -> bool:
    """Say whether samples are labelled with dates, all of them."""
    kinds = "datetime64", "datetime", "date", "period"
    return index.inferred_type in kinds and not index.hasnans


def check_orders(
    sample_names: Mapping[str, Sequence[Any]],
    indexed: Mapping[str, Any],
    *,
    is_fit: bool = False,
) -> None:
    """Raise an error where labels put the same samples in different orders.

    Samples are matched by position, so such labels mean a mistake. Row numbers may be
    left over from some other table, so they only bring a warning.

    Args:
        sample_names: Those of each functional predictor, by what to call it.
        indexed: Other arguments, by name. Those of pandas and xarray have labels.
        is_fit: Also reject a y whose row numbers are the sample names, shuffled.
    """
    # What to call each set of labels, the labels, and whether they are sample names.
    labelled = [
        (what, pd.Index(list(names), tupleize_cols=False), True)
        for what, names in sample_names.items()
        if any(name is not None for name in names)
    ]
    if labelled and is_called_from("sklearn.inspection", "sklearn.utils.parallel"):
        # The jobs of permutation_importance shuffle a column on purpose, and its names
        # with it. Nothing in the data tells that from a mistake, so the call stack
        # must. Its first score, of X as given, is no job, and is checked.
        labelled = []
    for what, given in indexed.items():
        parts = given.values() if isinstance(given, dict) else [given]
        for values in map(as_columns, parts):
            if isinstance(values, pd.Series | pd.DataFrame) and has_row_labels(values):
                labelled.append((what, values.index.to_flat_index(), False))
    doubts = [_compare_orders(*pair, is_fit) for pair in combinations(labelled, 2)]
    if doubt := next(filter(None, doubts), None):
        warn(doubt)


def _compare_orders(first: Any, second: Any, is_fit: bool) -> str | None:
    """Raise an error if two orders surely differ; return a warning if they may."""
    (leader, expected, are_names), (follower, labels, _) = first, second
    if len(labels) != len(expected) or labels.equals(expected):
        return None
    if are_names and labels.equals(pd.RangeIndex(len(labels))):
        return None
    one, other = (np.array(list(map(str, index))) for index in (expected, labels))
    moved = (one != other) & np.isin(one, other)
    if not moved.any():
        return None
    row = int(moved.argmax())
    message = (
        f"{follower} is labelled with the samples of {leader}, but in another order: "
        f"row {row} is {other[row].item()!r}, not {one[row].item()!r}. Samples are "
        f"matched by position. Reorder {follower} to follow {leader}, or pass its "
        "plain values if the positions are right."
    )
    is_shuffle = (np.sort(one) == np.sort(other)).all()
    has_row_numbers = any(
        index.inferred_type == "integer" and not is_of_names
        for _, index, is_of_names in (first, second)
    )
    is_named_y = is_fit and follower == "y" and are_names
    if is_shuffle and (is_named_y or not has_row_numbers):
        raise ValueError(message)
    return message if is_shuffle or not has_row_numbers else None


def read_column(
    values: Any, what: str, n_samples: int, rows: IntArray | None = None
) -> np.ndarray:
    """Return one value per sample, from a list, Series, array or single column."""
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
    if len(missing := rows[pd.isna(column[rows])]):
        raise ValueError(
            f"{what} contains NaN or a missing value (first in sample {missing[0]}). "
            "Drop those samples, or fill the values in."
        )
    return column[rows]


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


def read_columns(
    values: Any, what: str, n_samples: int, rows: IntArray | None = None
) -> FloatArray:
    """Return one or more columns of finite numbers, as ``(n_rows, n_columns)``."""
    values = as_columns(values)
    table = values if hasattr(values, "ndim") else np.asarray(values)
    if table.ndim != 2 or not table.shape[1]:
        return read_numbers(values, what, n_samples, rows)[:, None]
    cells = table.iloc if isinstance(table, pd.DataFrame) else table
    columns = [cells[:, index] for index in range(table.shape[1])]
    return np.column_stack([read_numbers(c, what, n_samples, rows) for c in columns])


def read_weights(sample_weight: Any, n_samples: int) -> FloatArray:
    """Return one weight per sample, from ``None``, one number, or a column."""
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


def read_offset(
    offset: Any,
    n_samples: int,
    n_responses: int,
    rows: IntArray | None = None,
    *,
    names: Sequence[Any] = (),
    what: str = "offset",
) -> FloatArray:
    """Return a column for each response, from one number, one column or that many.

    ``None`` stands for zero. A DataFrame's columns are matched with the responses'
    ``names``. Trials are given in the same ways, and ``what`` then says so.
    """
    if np.ndim(offset := as_columns(offset)) == 0:
        offset = np.full(n_samples, 0.0 if offset is None else offset)
    elif isinstance(offset, pd.DataFrame):
        offset = by_name(offset, names)
    columns = read_columns(offset, what, n_samples, rows)
    if columns.shape[1] not in (1, n_responses):
        raise ValueError(
            f"{what} has {columns.shape[1]} columns for {n_responses} response(s). "
            "Give one number per sample, or a column for each response."
        )
    return np.broadcast_to(columns, (len(columns), n_responses))


def by_name(table: Any, names: Sequence[Any]) -> Any:
    """Put a DataFrame's columns in the order of some names, if it has just those."""
    table = as_columns(table)
    is_frame = isinstance(table, pd.DataFrame) and table.columns.is_unique
    if not is_frame or len(names) != table.shape[1]:
        return table
    if set(names) == set(table.columns):
        return table[list(names)]
    if any(a != b and a in names for a, b in zip(table.columns, names, strict=True)):
        warn(
            f"The columns {list(table.columns)} are taken by position for the "
            f"responses {list(names)}, though a name has moved. Give them those names."
        )
    return table


def check_link_offset(offset: FloatArray) -> None:
    """Reject an offset that cannot be a logarithm."""
    if (largest := np.abs(offset).max()) > _LARGEST_LOG_OFFSET:
        raise ValueError(
            f"offset reaches {largest:g}, but it is on the scale of the link. Pass the "
            "log of an exposure, or of the odds."
        )

"""Scalar covariates as numbers, with indicators for the levels of a category."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import FloatArray, IntArray
from .._runtime.caller import warn
from .columns import check_labels, tidy
from .fill_values import find_fill_value
from .table import read_column, read_numbers, tidy_labels
from .tables.decimals import as_numbers

# A column's name, its levels (or None for numbers), and how many have no indicator.
Encoding = tuple[Any, tuple[Any, ...] | None, int]
_FEWEST_TO_JUDGE = 10


def learn_encodings(
    frame: pd.DataFrame | None, rows: IntArray, has_intercept: bool
) -> tuple[Encoding, ...]:
    """Return how to encode each column, from the samples at some rows."""
    encodings: list[Encoding] = []
    for name, whole in () if frame is None else frame.items():
        column = whole.iloc[rows].infer_objects()
        if whole.isna().all():
            raise ValueError(f"The covariate {name!r} is empty. Drop that column.")
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        if not is_category and (
            column.dtype.kind in "biuf"
            or (column.dtype == object and all(isinstance(x, Number) for x in column))
        ):
            encodings.append((name, None, 0))
            continue
        if not is_category and not (
            column.dtype.kind in "OU" and all(map(pd.api.types.is_hashable, column))
        ):
            raise ValueError(
                f"The covariate {name!r} has dtype {column.dtype}. Convert it to real "
                "numbers, or to a category."
            )
        found = set(_labels(whole, name, rows))
        order = (
            _labels(column.cat.categories, name)
            if is_category
            else sorted(found, key=str)
        )
        levels = tuple(level for level in dict.fromkeys(order) if level in found)
        if len(levels) < 2:
            raise ValueError(
                f"The covariate {name!r} is constant, so its effect cannot be told "
                "apart. Drop it."
            )
        if not is_category:
            _check_text(column, levels)
        # One level is the reference, unless nothing else stands for the intercept.
        encodings.append((name, levels, int(has_intercept)))
        has_intercept = True
    names = pd.Index(encoded_names(encodings), tupleize_cols=False)
    if names.has_duplicates:
        raise ValueError(
            f"Two coefficients would be named {names[names.duplicated()][0]!r}, one "
            "of them for a level of a category. Rename a column."
        )
    return tuple(encodings)


def encoded_names(encodings: Sequence[Encoding]) -> tuple[Any, ...]:
    """Return a name for each encoded column, as ``site_west`` for a level."""
    return tuple(
        each
        for name, levels, skipped in encodings
        for each in ([f"{name}_{x}" for x in levels[skipped:]] if levels else [name])
    )


def encode(
    frame: pd.DataFrame | None, encodings: Sequence[Encoding], rows: IntArray
) -> FloatArray:
    """Return the covariates of the samples at some rows, as a matrix."""
    found, wanted = (
        [] if frame is None else list(frame.columns),
        [e[0] for e in encodings],
    )
    if set(found) != set(wanted):
        raise ValueError(
            f"X has the covariates {found}, but the model was fitted with {wanted}. "
            "Pass the same columns."
        )
    columns = [np.empty((len(rows), 0))]
    for name, levels, skipped in encodings:
        assert frame is not None
        if levels is None:
            what = f"The covariate {name!r}"
            if frame[name].dtype.kind in "cmM":
                raise ValueError(f"{what} has dtype {frame[name].dtype}. Pass numbers.")
            numbers = read_numbers(frame[name], what, len(frame), rows)
            _check_for_fill_value(numbers, what, rows)
            columns.append(numbers[:, None])
            continue
        labels = _labels(frame[name], name, rows)
        places = pd.Index(levels, dtype=object).get_indexer(
            pd.Index(labels, dtype=object)
        )
        if (places < 0).any():
            raise ValueError(
                f"The covariate {name!r} has the level {labels[places.argmin()]!r}, "
                f"which fit did not see. Use one of {list(levels)}, or fit again with "
                "samples of that level."
            )
        columns.append(1.0 * (places[:, None] == np.arange(skipped, len(levels))))
    return np.hstack(columns)


def _check_text(column: pd.Series, levels: tuple[Any, ...]) -> None:
    """Doubt text that may not mean classes: one bad cell turns numbers into text."""
    what = f"The covariate {column.name!r}"
    many = f"{what} has {len(levels)} different labels in {len(column)} samples"
    is_too_many = len(levels) > max(len(column) / 2, 2)
    if as_numbers(levels).notna().mean() > 0.5:
        # The cell to look for is a word, or else a number that pandas cannot read.
        cells = pd.Series(list(map(str, column.unique())))
        faults = as_numbers(map(tidy, cells)).isna().astype(int)
        faults += pd.to_numeric(cells, errors="coerce").isna()
        doubt = (
            f"looks like numbers, but holds text such as {cells[faults.argmax()]!r}. "
            "Mend such cells, or read the file with decimal= and thousands=, and "
            "convert the column with pandas.to_numeric."
        )
        if is_too_many:
            raise ValueError(f"{many}. It {doubt} If it names subjects, use groups.")
        warn(
            f"{what} {doubt} Each value was read as a class; if that is meant, use "
            ".astype('category')."
        )
    elif is_too_many:
        raise ValueError(
            f"{many}, such as {levels[0]!r}. If they are numbers, convert them; if "
            "they name samples or subjects, drop the column or pass it as groups."
        )
    else:
        check_labels(levels, what, "class")


def _check_for_fill_value(numbers: FloatArray, what: str, rows: IntArray) -> None:
    # A few rows give no range to judge by.
    if len(numbers) < _FEWEST_TO_JUDGE or (value := find_fill_value(numbers)) is None:
        return
    warn(
        f"{what} holds {value:.7g} in sample {rows[(numbers == value).argmax()]}, far "
        "from its other values. It looks like a fill value, but was used as a number. "
        "If it means missing, drop the sample or fill the value in."
    )


def _labels(values: Any, name: Any, rows: IntArray | None = None) -> list[Any]:
    what = f"The covariate {name!r}"
    column = read_column(values.astype(object), what, len(values), rows)
    return tidy_labels(column).tolist()

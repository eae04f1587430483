"""Reading single columns of a table, and matching responses to samples."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import FloatArray

_MISSING = ["", "nan", "na", "n/a", "null", "none", "nat", "<na>"]


def read_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or index level, renumbered and with blank text as missing."""
    matches = list(frame.columns).count(name)
    if matches > 1:
        raise ValueError(f"The table has {matches} columns named {name!r}. Keep one.")
    if not matches and (name is None or name not in frame.index.names):
        raise ValueError(
            f"The table has no column {name!r}. Choose from {list(frame.columns)}."
        )
    found = frame[name] if matches else frame.index.get_level_values(name)
    column = pd.Series(found.array, name=name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.kind in "OU":
        blanks = [x for x in column.unique() if isinstance(x, str) and not x.strip()]
        column = column.mask(column.isin(blanks))
    return column


def as_text(column: pd.Series) -> pd.Series:
    """Return a column as trimmed text, with the usual words for nothing as missing."""
    text = column.astype(object).map(str).astype(object).str.strip()
    return text.mask(text.str.lower().isin(_MISSING))


def read_numbers(column: pd.Series) -> FloatArray:
    """Return a column as floats, reading numbers stored as text."""
    if column.dtype.kind in "cmM":
        raise ValueError(
            f"Column {column.name!r} holds {column.dtype}, not real numbers. Convert "
            "it, or pass timestamps as time= to fold them."
        )
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        text = as_text(column)
        unread = text[pd.to_numeric(text, errors="coerce").isna() & text.notna()]
        if len(unread):
            raise ValueError(
                f"Column {column.name!r} has {len(unread)} entries that are not "
                f"numbers, such as {unread.iloc[0]!r}. Write them with a decimal "
                "point and no units, or leave them empty."
            )
        # Unlike to_numeric, this rounds correctly, so text and numbers share a grid.
        numbers = text.to_numpy(dtype=object, na_value=np.nan).astype(float)
    if np.isinf(numbers).any():
        raise ValueError(
            f"Column {column.name!r} contains infinity. Leave those entries empty."
        )
    return numbers


def match_response(
    y: Any, frame: pd.DataFrame, samples: pd.Series, names: Sequence[Hashable]
) -> np.ndarray:
    """Return one response per name, from a column or from values keyed by sample."""
    if isinstance(y, Mapping):
        y = pd.Series(dict(y), name="y")
    elif isinstance(y, str | int):
        y = read_column(frame, y).set_axis(samples)
    if not isinstance(y, pd.Series):
        raise TypeError(
            "y must be a column name, or a Series or dict keyed by sample. A "
            f"{type(y).__name__} does not say which value belongs to which sample."
        )
    unlabelled = isinstance(y.index, pd.RangeIndex) and y.index.name is None
    if unlabelled and y.index.tolist() != list(names):
        raise ValueError(
            "y is indexed by row number, not by sample. Pass a column name, or "
            f"table.set_index({samples.name!r})[column]."
        )
    y = y[y.index.isin(names)]
    y.name = "y" if y.name is None else y.name
    if y.dtype.kind in "OU":
        text = as_text(y)
        numeric = pd.to_numeric(text, errors="coerce").notna().any()
        y = pd.Series(read_numbers(y), y.index) if numeric else y.mask(text.isna())
    by_sample = y.dropna().groupby(level=0, sort=False, observed=True)
    counts = by_sample.nunique().reindex(names, fill_value=0)
    for wrong, what in [(counts == 0, "no value"), (counts > 1, "several values")]:
        if wrong.any():
            raise ValueError(
                f"y has {what} for {wrong.sum()} sample(s), such as "
                f"{counts.index[wrong].tolist()[0]!r}. Give each sample exactly one, "
                f"under the label it has in column {samples.name!r}."
            )
    return np.array(by_sample.first().reindex(names).tolist())

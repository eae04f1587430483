"""Samples are matched by position, so labels that disagree on the order are refused."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime.caller import is_called_from, warn
from .door import as_columns, has_row_labels


class _Labels(NamedTuple):
    what: str
    labels: pd.Index
    is_index: bool

    @property
    def are_row_numbers(self) -> bool:
        return self.is_index and self.labels.inferred_type == "integer"


def check_order(sample_names: Sequence[Any], y: Any) -> None:
    """Refuse a y that is labelled with the samples of X, in another order."""
    check_orders({"X": sample_names}, {"y": y}, is_fit=True)


def check_orders(
    sample_names: Mapping[str, Sequence[Any]],
    indexed: Mapping[str, Any],
    *,
    is_fit: bool = False,
) -> None:
    """Compare the labels of everything that has any.

    Row numbers may be left over from some other table, so they only bring a warning.

    Args:
        sample_names: Those of each functional predictor, by what to call it.
        indexed: Other arguments, by name. Those of pandas and xarray have labels.
        is_fit: Also refuse a y whose row numbers are the sample names, shuffled.
    """
    if is_called_from("sklearn.inspection") and is_called_from(
        "sklearn.utils.parallel"
    ):
        # The jobs of permutation_importance shuffle a column on purpose, and its names
        # with it. Its first score, of X as given, is no job, and is checked.
        sample_names = {}
    found = [
        _Labels(what, pd.Index(list(names), tupleize_cols=False), False)
        for what, names in sample_names.items()
        if any(name is not None for name in names)
    ]
    for what, given in indexed.items():
        parts = given.values() if isinstance(given, dict) else [given]
        for values in map(as_columns, parts):
            if isinstance(values, pd.Series | pd.DataFrame) and has_row_labels(values):
                found.append(_Labels(what, values.index.to_flat_index(), True))
    doubts = [_compare(*pair, is_fit) for pair in combinations(found, 2)]
    if doubt := next(filter(None, doubts), None):
        warn(doubt)


def _compare(first: _Labels, second: _Labels, is_fit: bool) -> str | None:
    """Raise an error if the orders surely differ; return a warning if they may."""
    if len(first.labels) != len(second.labels) or first.labels.equals(second.labels):
        return None
    is_default = second.labels.equals(pd.RangeIndex(len(second.labels)))
    if not first.is_index and is_default:
        return None
    one, other = (np.array(list(map(str, each.labels))) for each in (first, second))
    moved = (one != other) & np.isin(one, other)
    if not moved.any():
        return None
    row = int(moved.argmax())
    message = (
        f"{second.what} is labelled with the samples of {first.what}, but in another "
        f"order: row {row} is {other[row].item()!r}, not {one[row].item()!r}. Samples "
        f"are matched by position. Reorder {second.what} to follow {first.what}, or "
        "pass its plain values if the positions are right."
    )
    is_shuffle = (np.sort(one) == np.sort(other)).all()
    numbered = first.are_row_numbers or second.are_row_numbers
    is_named_y = is_fit and second.what == "y" and not first.is_index
    if is_shuffle and (is_named_y or not numbered):
        raise ValueError(message)
    return message if is_shuffle or not numbered else None

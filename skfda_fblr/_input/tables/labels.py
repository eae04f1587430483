"""The labels in a table: of samples, of classes, and of rows that are no readings."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import BoolArray, IntArray
from ..._runtime.caller import warn
from ..columns import (
    MISSING,
    as_text,
    check_labels,
    distinct,
    find_column,
    tidy,
    tidy_column,
)
from ..frames import has_row_labels
from ..table import as_columns
from .decimals import as_numbers, read_decimals

_TOTAL = r"(?i)(grand |sub-? ?)?totals?\b.*|(sum|all|overall|mean|average):?"
# Words for nothing that also name real classes: North America, and a genotype.
_DOUBTFUL = ("na", "null")
_MAY_BE_CLASSES = ("none", *_DOUBTFUL)


def rows_to_skip(frame: pd.DataFrame, keys: Sequence[pd.Series]) -> BoolArray:
    """Find repeated headings, and totals that lack a sample or a point.

    Args:
        frame: The table.
        keys: Its tidy columns of samples, and then of points or times.
    """
    headings = np.all([key.isin([tidy(str(key.name))]) for key in keys], axis=0)
    totals = np.any([_is_total(key) for key in keys[1:]], axis=0)
    blank = np.any([key.isna() for key in keys], axis=0)
    totals[blank] |= _is_total(keys[0][blank])
    for _, column in frame.items() if blank.any() else ():
        # A word that readings carry too, as in "Total nitrogen", marks no total.
        found = _is_total(tidy_column(column[blank]))
        if found.any():
            totals[blank] |= found & ~column[blank].isin(column[~blank]).to_numpy()
    if totals.any():
        warn(
            f"{totals.sum()} row(s) hold totals, not readings, and were left out "
            f"(first: row {frame.index[totals].tolist()[0]!r}). Drop them from the "
            "table."
        )
    return headings | totals


def read_samples(labels: pd.Series) -> tuple[list[Any], IntArray]:
    """Return the sorted labels of the samples, and each row's place in them, or -1."""
    entries = distinct(labels)[1].tolist()
    # An empty row turns a column of integers into floats.
    if all(isinstance(entry, float) and entry.is_integer() for entry in entries):
        entries = [int(entry) for entry in entries]
    # Of 7 and "7", which are one sample, the number is kept.
    entries.sort(key=lambda entry: not isinstance(entry, str))
    names = list({_key(entry): entry for entry in entries}.values())
    try:
        names.sort()
    except TypeError:
        names.sort(key=str)
    what = f"Column {labels.name!r}"
    check_labels(names, what, "sample", _MAY_BE_CLASSES)
    if (totals := _is_total(pd.Series(names))).any():
        warn(
            f"{what} has a sample called {names[totals.argmax()]!r}. If its rows sum "
            "up the others, drop them: they were read as one more sample."
        )
    return names, _places(labels, names)


def match_response(
    y: Any,
    frame: pd.DataFrame,
    samples: pd.Series,
    names: Sequence[Hashable],
    decimal: str | None,
) -> np.ndarray:
    """Return one response per name, from a column or from values keyed by sample."""
    if isinstance(y, Mapping):
        keys, y = pd.Series(list(y), dtype=object), pd.Series(list(y.values()))
    elif isinstance(y, str | int):
        keys, y = samples, find_column(frame, y)
    elif isinstance(column := as_columns(y), pd.Series) and has_row_labels(column):
        y = column
        _check_labelled(y.index, frame, samples, names)
        keys = pd.Series(list(y.index), dtype=object)
    else:
        raise TypeError(
            "y must be a column name, or a Series or dict keyed by sample. A "
            f"{type(y).__name__} does not say which value belongs to which sample."
        )
    places = _places(keys, names)
    y = tidy_column(y).set_axis(places).rename("y" if y.name is None else y.name)
    y = y[places >= 0].dropna()
    if y.dtype.kind == "O":
        pairs = pd.DataFrame({"place": y.index, "y": y.to_numpy()}).drop_duplicates()
        y = _numbers_or_classes(pairs.set_index("place")["y"].rename(y.name), decimal)
    by_sample = y.groupby(level=0)
    counts = by_sample.nunique().reindex(range(len(names)), fill_value=0).to_numpy()
    for wrong, what in [(counts == 0, "no value"), (counts > 1, "several values")]:
        if wrong.any():
            found = list(dict.fromkeys(y[y.index == wrong.argmax()].tolist()))[:2]
            raise ValueError(
                f"y has {what} for {wrong.sum()} sample(s), such as "
                f"{names[wrong.argmax()]!r}{f' {found}' if found else ''}. Give each "
                "sample exactly one, under the label it has in column "
                f"{samples.name!r}."
            )
    return np.array(by_sample.first().tolist())


def _check_labelled(
    index: pd.Index, frame: pd.DataFrame, samples: pd.Series, names: Sequence[Hashable]
) -> None:
    # pandas also gives a RangeIndex to keys that happen to be evenly spaced.
    is_range = isinstance(index, pd.RangeIndex) and index.name is None
    numbers_rows = is_range and (index.start == 0 or index.equals(frame.index))
    if numbers_rows and index.tolist() != list(names):
        raise ValueError(
            "y is indexed by row number, not by sample. Pass a column name, a dict, or "
            f"table.set_index({samples.name!r})[column]."
        )


def _numbers_or_classes(y: pd.Series, decimal: str | None) -> pd.Series:
    """Read responses that are text, indexed by sample, as numbers if they all are."""
    text = as_text(y)
    # Beside a real value of the same sample, a word for nothing is only a gap.
    words = pd.Series(list(map(str, y)), y.index, object).str.lower()
    is_class = words.isin(_MAY_BE_CLASSES) & ~y.index.isin(y.index[text.notna()])
    y = y[(~words.isin(MISSING) | is_class).to_numpy()]
    entries = pd.Series(list(dict.fromkeys(map(str, y))), dtype=object)
    numbers = as_numbers(entries)
    # Whole numbers among words are classes, as "2" is beside "2a". Fractions are
    # measurements, and a stray word among them is a mistake.
    n_words = (numbers.isna() & ~entries.str.lower().isin(_DOUBTFUL)).sum()
    if not n_words or (numbers % 1 > 0).sum() > n_words:
        return pd.Series(read_decimals(y, decimal), y.index).dropna()
    check_labels(entries, f"Column {y.name!r}", "class")
    return y.map(_key) if any(isinstance(entry, str) for entry in y) else y


def _key(label: Any) -> str:
    """Return the text by which a label is matched, whatever its type."""
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if is_whole else tidy(label))


def _places(labels: pd.Series, names: Sequence[Hashable]) -> IntArray:
    places = {_key(name): place for place, name in enumerate(names)}
    codes, entries = distinct(labels)
    return np.array([*(places.get(_key(entry), -1) for entry in entries), -1])[codes]


def _is_total(column: pd.Series) -> BoolArray:
    if column.dtype.kind != "O":
        return np.zeros(len(column), bool)
    codes, entries = distinct(column)
    found = as_text(entries).fillna("").astype(object).str.fullmatch(_TOTAL)
    return np.append(found.to_numpy(dtype=bool), False)[codes]

"""Find a table's columns, and tidy their text."""

import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._runtime.caller import warn
from .frames import as_pandas

MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>")
_SPREADSHEET_ERRORS = ("#div/0!", "#name?", "#null!", "#num!", "#ref!", "#value!")
# Padding, a byte-order mark and a space of no width go; full-width letters and digits
# become the usual ones.
_PLAIN = dict.fromkeys([0, 0xFEFF, 0x200B]) | {
    wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)
}


def tidy(entry: Any) -> Any:
    """Return text in one Unicode form with no stray spaces; other entries as is."""
    if not isinstance(entry, str):
        return entry
    if not entry.isascii() or "\0" in entry:
        entry = unicodedata.normalize("NFC", entry.translate(_PLAIN))
    return " ".join(entry.split())


def find_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or index level, renumbered and tidied."""
    levels = [level for level in frame.index.names if level is not None]
    known = [*frame.columns, *levels]
    if name not in known:
        alike = {each for each in known if _heading(each) == _heading(name)}
        if len(alike) != 1:
            raise ValueError(f"The table has no column {name!r}. {_mend(frame, name)}")
        (name,) = alike
    matches = list(frame.columns).count(name)
    if matches > 1:
        raise ValueError(f"The table has {matches} columns named {name!r}. Keep one.")
    found = frame[name] if matches else frame.index.get_level_values(name)
    return tidy_column(as_pandas(pd.Series(found.array, name=name)))


def tidy_column(column: pd.Series) -> pd.Series:
    """Return a column with its text tidied, and with blank text as missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.kind not in "OU":
        return column
    codes, entries = distinct(column)
    tidied = [None if entry == "" else entry for entry in map(tidy, entries)]
    values = pd.Series([*tidied, None], dtype=object).to_numpy()[codes]
    return pd.Series(values, column.index, dtype=object, name=column.name)


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Return each row's place among a column's distinct entries, or -1, and those."""
    codes, entries = pd.factorize(column)
    return codes, pd.Series(entries.tolist(), dtype=object, name=column.name)


def as_text(column: pd.Series) -> pd.Series:
    """Return a tidy column as text, with the usual words for nothing as missing."""
    text = pd.Series(list(map(str, column)), column.index, object, column.name)
    return text.mask(text.str.lower().isin(MISSING))


def check_labels(
    labels: Iterable[Any], what: str, noun: str, real: Collection[str] = ("none",)
) -> None:
    """Warn of distinct labels that may be gaps, or one label in two cases.

    Args:
        labels: Each label once.
        what: What to call their column.
        noun: What each label became.
        real: Words for nothing that are taken to be meant as labels.
    """
    index = pd.Index(list(labels), object, tupleize_cols=False)
    folded = pd.Series([str(label).casefold() for label in index], index, object)
    gaps = folded[folded.isin({*MISSING, *_SPREADSHEET_ERRORS} - {*real})]
    if len(gaps):
        warn(
            f"{what} holds the text {gaps.index[0]!r}, which was read as a {noun}. If "
            "it means missing, drop those rows or fill it in."
        )
    if len(again := folded[folded.duplicated()]):
        one, other = folded.index[folded == again.iloc[0]][:2]
        warn(
            f"{what} has labels that differ only in case, such as {one!r} and "
            f"{other!r}. They were kept apart; if they mean the same, write them "
            "alike, as .str.lower() does."
        )


def _mend(frame: pd.DataFrame, name: Any) -> str:
    """Say why a heading is absent, which is often the way that a file was read."""
    for mark in ",;\t|":
        for heading in frame.columns:
            if _heading(name) in map(_heading, str(heading).split(mark)):
                return f"Its headings are joined: read the file with sep={mark!r}."
    # Under a short title, pandas puts the first cells of each row in the index.
    cells = frame.head(20).to_csv(header=False).replace("\n", ",").split(",")
    if _heading(name) in map(_heading, cells):
        return "That heading is in a row: skip the lines above it, with skiprows=."
    return f"Choose from {list(frame.columns)}."


def _heading(name: Any) -> Any:
    return tidy(name).casefold() if isinstance(name, str) else name

"""Tidy the labels in a table, and read numbers however they are written."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.tensor import FloatArray
from .._runtime.caller import warn

MARKS = (".", ",")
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


def tidy_labels(labels: np.ndarray) -> np.ndarray:
    """Trim text, and bring it to one Unicode form, so that equal labels are equal."""
    if labels.dtype.kind not in "OU":
        return labels
    return pd.Series(labels, dtype=object).map(tidy).to_numpy(dtype=object)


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


def read_decimals(column: pd.Series, decimal: str | None) -> FloatArray:
    """Return a tidy column as floats.

    Args:
        column: Numbers, text or both.
        decimal: The decimal mark of the text, or ``None`` if the column settles it.
    """
    if column.dtype.kind in "cmM":
        raise ValueError(
            f"Column {column.name!r} holds {column.dtype}, not real numbers. Convert "
            "it, or pass timestamps as time= to fold them."
        )
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, entries = distinct(column)
        numbers = np.append(_read_entries(entries, decimal), np.nan)[codes]
    if np.isinf(numbers).any():
        raise ValueError(
            f"Column {column.name!r} contains infinity. Leave those entries empty."
        )
    return numbers


def check_thousands(columns: Sequence[pd.Series], decimal: str | None) -> None:
    """Warn where 1.300 was read as 1.3, in a table that has decimal commas."""
    texts = [as_text(distinct(c)[1]).dropna() for c in columns if c.dtype.kind == "O"]
    with_commas = [text for text in texts if text.str.contains(",").any()]
    if decimal == "." or not any(_with_mark(t, ",").notna().all() for t in with_commas):
        return
    suspects = [column for column in columns if column.dtype.kind == "f"]
    if decimal is None:
        plain = [text for text in texts if not text.str.contains(",").any()]
        suspects += [_with_mark(text, ".") for text in plain]
    for column in suspects:
        fractions = column[column % 1 > 0].dropna()
        has_three_decimals = fractions.round(3).equals(fractions)
        is_in_range = fractions.abs().between(1, 1000).all()
        if len(fractions) and has_three_decimals and is_in_range:
            warn(
                f"The table has decimal commas, but in column {column.name!r} a point "
                f"was taken to mark decimals, as in {fractions.iloc[0]:.3f}. If it "
                "marks thousands, read the file with decimal=',' and thousands='.'."
            )


def as_numbers(labels: Iterable[Any]) -> pd.Series:
    """Return what each label is worth under either decimal mark, or NaN."""
    text = pd.Series(list(map(str, labels)), dtype=object)
    return _with_mark(text, ".").fillna(_with_mark(text, ","))


def _with_mark(text: pd.Series, mark: str) -> pd.Series:
    """Return what each text is worth under one decimal mark, or NaN."""
    other = MARKS[mark == "."]
    text = text.str.replace("−", "-")
    marks = f"[{other} '’]"
    thousands = rf"[+-]?[1-9]\d{{0,2}}({marks}\d{{3}})+([{mark}]\d*)?"
    is_grouped = text.str.fullmatch(thousands, na=False).astype(bool)
    text = text.mask(is_grouped, text[is_grouped].str.replace(marks, "", regex=True))
    text = text.mask(text.str.contains(other, regex=False, na=True).astype(bool))
    text = text.map(lambda entry: entry.replace(mark, "."), na_action="ignore")
    readable = text.where(pd.to_numeric(text, errors="coerce").notna())
    # Unlike to_numeric, this rounds correctly, so text and numbers share a grid.
    numbers = readable.to_numpy(dtype=object, na_value=np.nan).astype(float)
    return pd.Series(numbers, text.index, name=text.name)


def _read_entries(entries: pd.Series, decimal: str | None) -> FloatArray:
    text = as_text(entries).dropna()
    if decimal == ",":
        # An entry that is a number already was written out with a point.
        is_number = [not isinstance(entry, str) for entry in entries[text.index]]
        text = text.mask(np.array(is_number, bool), text.str.replace(".", ","))
    has_commas = text.str.contains(",").any()
    marks = MARKS if decimal is None and has_commas else (decimal or ".",)
    readings = pd.DataFrame({mark: _with_mark(text, mark) for mark in marks})
    whole = [mark for mark in marks if readings[mark].notna().all()]
    if len(whole) == 1:
        return readings[whole[0]].reindex(entries.index).to_numpy()
    name = entries.name
    if whole:
        example = text[text.str.contains(",")].iloc[0]
        raise ValueError(
            f"In column {name!r}, the comma of {example!r} may mark decimals or "
            "thousands, and no entry settles which. Pass decimal=',' or decimal='.'."
        )
    unread = text[readings.isna().all(axis=1)]
    if len(unread):
        mark = "one decimal mark" if decimal is None else f"decimal={decimal!r}"
        raise ValueError(
            f"Column {name!r} has entries that are not numbers, such as "
            f"{unread.iloc[0]!r}. Write them with {mark} and no units, or leave them "
            "empty. Drop any row of units or notes."
        )
    comma, point = (text[readings[mark].isna()].iloc[0] for mark in MARKS)
    raise ValueError(
        f"Column {name!r} mixes decimal commas, as in {comma!r}, with decimal points, "
        f"as in {point!r}. Write its text in one way, and name that in decimal=."
    )

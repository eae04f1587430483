"""Read a table's column of numbers, however they are written."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import FloatArray
from ..._runtime.caller import warn
from ..columns import as_text, distinct

MARKS = (".", ",")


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
    text = [as_text(distinct(c)[1]).dropna() for c in columns if c.dtype.kind == "O"]
    with_commas = [each for each in text if each.str.contains(",").any()]
    if decimal == "." or not any(_with_mark(e, ",").notna().all() for e in with_commas):
        return
    suspects = [column for column in columns if column.dtype.kind == "f"]
    if decimal is None:
        plain = [each for each in text if not each.str.contains(",").any()]
        suspects += [_with_mark(each, ".").rename(each.name) for each in plain]
    for column in suspects:
        fractions = column[column % 1 > 0].dropna()
        may_be_grouped = fractions.abs().between(1, 1000) & (
            fractions.round(3) == fractions
        )
        if len(fractions) and may_be_grouped.all():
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
    thousands = rf"[+-]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+([{mark}]\d*)?"
    is_grouped = text.str.fullmatch(thousands, na=False).astype(bool)
    text = text.mask(
        is_grouped, text[is_grouped].str.replace(f"[{other} '’]", "", regex=True)
    )
    text = text.mask(text.str.contains(other, regex=False, na=True).astype(bool))
    text = text.map(lambda entry: entry.replace(mark, "."), na_action="ignore")
    readable = text.where(pd.to_numeric(text, errors="coerce").notna())
    # Unlike to_numeric, this rounds correctly, so text and numbers share a grid.
    numbers = readable.to_numpy(dtype=object, na_value=np.nan).astype(float)
    return pd.Series(numbers, text.index)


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

"""Arguments of ``fit`` that are given as the names of columns of X."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

Names = Mapping[str, list[Any]]

_TAKE_NAMES = "groups", "positions", "offset", "trials"


def named_columns(X: Any, arguments: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the columns that each argument names, if it names any."""
    columns = list(X.columns) if isinstance(X, pd.DataFrame) else []
    named = {}
    for what, value in arguments.items():
        if isinstance(value, str):
            names = [value]
        elif _is_list_of_text(value) and len(set(value)) == len(value) < len(columns):
            # As many texts as samples are their labels, unless each names a column.
            are_labels = len(value) == len(X) and not set(value) <= set(columns)
            names = [] if are_labels else list(value)
        else:
            continue
        if missing := [name for name in names if name not in columns]:
            has = f"has the columns {columns}" if columns else "is not a DataFrame"
            raise ValueError(
                f"{what} names the column {missing[0]!r}, but X {has}. Add that column "
                "to X, or pass one value for each sample."
            )
        if names:
            named[what] = names
    return named


def take_named(
    X: Any, named: Names, arguments: Mapping[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Return X without the named columns, and the arguments with their values.

    Values that were passed come first. So do names, where they are passed again.
    """
    again = named_columns(X, {w: v for w, v in arguments.items() if w in _TAKE_NAMES})
    found = dict(arguments)
    if not isinstance(X, pd.DataFrame):
        return X, found
    for what, names in {**named, **again}.items():
        present = [name for name in names if name in X]
        if present and what in found and (found[what] is None or what in again):
            if present != names and what != "groups":
                raise ValueError(
                    f"{what} is read from the columns {names}, but X has only "
                    f"{present}. Add the others, or drop these too."
                )
            found[what] = X[present] if len(names) > 1 else X[names[0]]
    used = {name for names in (*named.values(), *again.values()) for name in names}
    return X.drop(columns=[name for name in X if name in used]) if used else X, found


def _is_list_of_text(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(v, str) for v in value)

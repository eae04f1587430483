"""Read times to an event, and whether each was seen or censored."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.types import BoolArray, FloatArray, IntArray
from .door import as_columns
from .table import read_column, read_numbers


def read_events(
    y: Any, n_samples: int, rows: IntArray | None = None
) -> tuple[BoolArray, FloatArray]:
    """Return whether each sample had the event, and how long it was followed."""
    events, times = _columns(as_columns(y))
    events = read_column(events, "y's event", n_samples, rows)
    found = pd.unique(events).tolist()
    if any(each not in (0, 1) for each in found):
        raise ValueError(
            "y's event must be yes or no: True or 1 for an event, and False or 0 for "
            f"a censored time. It holds {found[:5]}. Compare it with the value that "
            "means an event, as in status == 2."
        )
    if getattr(getattr(times, "dtype", None), "kind", "O") in "mM":
        raise ValueError(
            "y's time must hold numbers, not dates or time spans. Give the time since "
            "each sample's start in one unit, as in (end - start).dt.days."
        )
    times = read_numbers(times, "y's time", n_samples, rows)
    if (times < 0).any():
        first = np.argmax(times < 0)
        raise ValueError(
            f"y has {np.sum(times < 0)} negative time(s), first {times[first]:g} in "
            f"sample {first if rows is None else rows[first]}. Count each time from "
            "the start of follow-up, and drop samples that left before it."
        )
    return events.astype(bool), times


def _columns(y: Any) -> tuple[Any, Any]:
    is_frame = isinstance(y, pd.DataFrame)
    fields: Any = getattr(getattr(y, "dtype", None), "names", None) or ()
    names = list(y.columns if is_frame else fields)
    if {"event", "time"} <= set(names):
        if len(names) > 2:
            raise ValueError(
                f"y has the columns {names}, and only 'event' and 'time' can be used. "
                "Leave the others out. Late entry and strata are not supported."
            )
        return y["event"], y["time"]
    # scikit-survival goes by position, whatever the names.
    if len(fields) == 2 and y.dtype[0].kind == "b":
        return y[fields[0]], y[fields[1]]
    found = f"has the columns {names}" if names else "has no named columns"
    raise ValueError(
        f"y must be a frame or a structured array of 'event' and 'time', but {found}. "
        "Pass pd.DataFrame({'event': died, 'time': years})."
    )

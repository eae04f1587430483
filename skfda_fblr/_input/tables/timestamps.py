"""Folding timestamps into a calendar axis and a time of day."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import FloatArray

# The name and the points of each fold's first axis.
FOLDS = {"year": ("day of year", range(1, 366)), "week": ("weekday", range(7))}
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def hour_grid(resolution: Any) -> FloatArray:
    """Return the hours at which a day's intervals start."""
    try:
        step = pd.Timedelta(resolution)
    except (TypeError, ValueError):
        step = pd.NaT
    if pd.isna(step) or not pd.Timedelta(seconds=1) <= step < _DAY or _DAY % step:
        raise ValueError(
            "resolution must divide a day into equal intervals of a second or more, "
            f"as '1h' or '30min' do; got {resolution!r}."
        )
    return np.arange(_DAY // step) * step.total_seconds() / _HOUR.total_seconds()


def days_and_hours(
    clock: np.ndarray, hours: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return days since 1970 and the interval's hour, of times in seconds, or NaN."""
    days, seconds = np.divmod(clock.astype(np.int64), 86400)
    missing = np.where(np.isnat(clock), np.nan, 0.0)
    return days + missing, hours[seconds * len(hours) // 86400] + missing


def fold_days(days: FloatArray, fold: str) -> FloatArray:
    """Return the weekday, or the day of a 365-day year, of days since 1970."""
    dates = pd.DatetimeIndex(days.astype(np.int64).astype("datetime64[D]"))
    if fold == "week":
        return np.asarray(dates.day_of_week, dtype=float)
    day = np.asarray(dates.day_of_year, dtype=float)
    return day - (dates.is_leap_year & (day >= 60))

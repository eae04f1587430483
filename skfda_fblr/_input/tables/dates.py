"""Read timestamps by their own wall clock, and fold them into a date and a time.

pandas parses the dates. The patterns here take off what it would convert or reject:
a time zone, and a time of day such as 24:00.
"""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from ..._core.tensor import FloatArray
from ..text import as_text, distinct, read_decimals, tidy

# Each way to count time in numbers: its count at 1970, and its unit in seconds.
COUNTS = {"spreadsheet": (25569, 86400), "unix": (0, 1)}
_END_OF_DAY = r"(?<![^ T])24(?=:00(?::00)?(?![:.,]?0*[1-9]))"
_HALF = r"(?i:\s?(?P<half>[ap])\.?\s?m\b\.?)"
_ZONE = r" ?(?:[Zz]|[A-Z]{3,5}|[A-Z]\w+/[\w/]+)? ?(?:[+−-]\d\d?(?::?\d\d)?)?(?:\[.+\])?"
_ZONE_AFTER_TIME = rf"(?P<time>\d{_HALF}|\d[T ]\d[\d:.]*|\d:\d\d[\d:.,]*){_ZONE}$"
# In "01 06-30", what follows the hour is as likely its minutes as its zone.
_MINUTES_OR_ZONE = r"\d[T ]\d\d?-\d\d$"
_CLOCK = re.compile(
    r"(?:(?<=\d)[Tt]|[ ,]+(?:at )?|^)(?P<hour>\d\d?)(?=:|\s?[AaPp]\.?\s?[Mm]\b)"
    rf"(?::(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?)?{_HALF}?"
    r"(?=$|[ ,])"
)
_YEAR_LAST = r"\d\d?[/.-] ?\d\d?[/.-] ?(?:\d\d){1,2}\.?"
_MONTH_IN_WORDS = r"(?=.*[A-Za-z]{3})\D*\d{1,4}\D+\d{1,4}\D*"
_ADVICE = (
    "Pass its format in time_format=, as in '%d.%m.%Y %H.%M'; for numbers, pass "
    "time_format='spreadsheet' (days since 1899) or 'unix' (seconds since 1970)."
)
# The name and the points of each fold's first axis.
FOLDS = {"year": ("day of year", range(1, 366)), "week": ("weekday", range(7))}
_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def wall_clock(
    column: pd.Series, time_format: str | None, dayfirst: Any, decimal: str | None
) -> np.ndarray:
    """Return a tidy column as ``datetime64`` in whole seconds, or NaT."""
    if column.dtype.kind == "M":
        times = column.dt.tz_localize(None) if column.dt.tz else column
    elif time_format in COUNTS:
        times = _counted(read_decimals(column, decimal), time_format, column.name)
    elif column.dtype.kind == "O" or time_format is not None:
        codes, entries = distinct(column.convert_dtypes())
        text = as_text(entries).dropna().astype(object)
        if time_format is None:
            parsed = _parse(text, dayfirst)
        else:
            parsed = _by_format(entries[text.index], time_format)
        if len(unread := text[parsed.isna()]):
            raise ValueError(
                f"Column {column.name!r} has entries that are not timestamps, such as "
                f"{unread.iloc[0]!r}. {_ADVICE}"
            )
        times = parsed.reindex(codes)
    else:
        raise ValueError(
            f"Column {column.name!r} holds {column.dtype}, not timestamps. {_ADVICE}"
        )
    # A spreadsheet keeps fractions of a day, which put 02:00 at 01:59:59.9999, or at
    # 01:59:59.7 when saved with five decimals.
    minutes = times.dt.round("min")
    on_minutes = not ((times - minutes).abs() > pd.Timedelta(milliseconds=500)).any()
    rounded = minutes if on_minutes else times.dt.round("ms")
    return rounded.to_numpy(dtype="datetime64[s]")


def _counted(numbers: FloatArray, time_format: str, name: Any) -> pd.Series:
    """Return the times that numbers count, from an origin in ``COUNTS``."""
    origin, unit = COUNTS[time_format]
    seconds = (numbers - origin) * unit
    # Only some versions of pandas reject a date that lies beyond their usual range.
    if len(beyond := numbers[np.abs(seconds) >= pd.Timestamp.max.value / 1e9]):
        raise ValueError(
            f"Column {name!r} has numbers too large for time_format={time_format!r}, "
            f"such as {beyond[0]:.15g}. If they count milliseconds since 1970, convert "
            "them with pandas.to_datetime(column, unit='ms'); likewise 'us' and 'ns'."
        )
    return pd.to_datetime(pd.Series(seconds), unit="s")


def _by_format(entries: pd.Series, time_format: str) -> pd.Series:
    """Read times by a ``strptime`` format, without their zone; NaT where it fails."""
    before, *after = re.split(" ?%[zZ]|Z$", tidy(time_format))
    form, text = "".join([before, *after]), as_text(entries)
    if not form.startswith("%Y"):
        # A number has lost its leading zeros, and 1032021 would be read as 10 March.
        width = len(pd.Timestamp.max.strftime(form))
        text = text.mask(entries.map(pd.api.types.is_integer), text.str.zfill(width))
    is_next_day = text.str.contains(_END_OF_DAY).astype(int)
    text = text.str.replace(_END_OF_DAY, "00", regex=True)
    times = _dates(text, form)
    rest = text[times.isna()]
    if after:
        # The format says where the zone stands, whatever comes before it.
        tail = re.sub("%.", r"\\w+", re.escape(after[-1]))
        local = rest.str.replace(f"{_ZONE}(?={tail}$)", "", n=1, regex=True)
    else:
        local = _without_zone(rest)
    # A spreadsheet's column may hold real dates among its text.
    real = rest[[isinstance(entry, date) for entry in entries[rest.index]]]
    times = times.fillna(_dates(local, form)).fillna(_parse(real, None))
    return times + is_next_day * np.timedelta64(1, "D")


def _without_zone(text: pd.Series) -> pd.Series:
    """Take off the time zones, and blank the text where that is ambiguous."""
    unclear = text.str.contains(_MINUTES_OR_ZONE).astype(bool)
    return text.str.replace(_ZONE_AFTER_TIME, r"\g<time>", regex=True).mask(unclear, "")


def _parse(text: pd.Series, dayfirst: Any) -> pd.Series:
    """Read times in any usual spelling, by their date and their clock apart."""
    local = _without_zone(text)
    times = _dates(local, "ISO8601")
    rest = local[times.isna()]
    if rest.empty:
        return times
    without_clock = rest.str.replace(_CLOCK, "", n=1, regex=True)
    codes, days = distinct(without_clock.str.strip(" ,"))
    dates = _calendar_dates(days, dayfirst).iloc[codes].set_axis(rest.index)
    return times.fillna(dates + _time_of_day(rest.str.extract(_CLOCK)))


def _dates(text: pd.Series, form: str) -> pd.Series:
    # pandas would read "now" and "today" whatever the format.
    text = text.where(text.str.contains(r"\d").astype(bool))
    parsed = pd.to_datetime(text, format=form, errors="coerce")
    return parsed.dt.tz_localize(None).astype("datetime64[us]")


def _time_of_day(clock: pd.DataFrame) -> pd.Series:
    """Return the time since midnight, from the groups that ``_CLOCK`` matched."""
    hour, minute, second = (
        clock[part].fillna("0").astype(str).str.replace(",", ".").astype(float)
        for part in ("hour", "minute", "second")
    )
    is_pm, is_am = (clock["half"].isin([half, half.upper()]) for half in "pa")
    hour = hour.mask(is_am & (hour > 12))
    hour = hour + 12 * (is_pm & (hour < 12)) - 12 * (is_am & (hour == 12))
    # A leap second stays in its own minute.
    seconds = 3600 * hour + 60 * minute + second.mask(second >= 60, 59)
    return pd.to_timedelta(seconds.where(seconds <= 86400), unit="s").dt.as_unit("us")


def _calendar_dates(text: pd.Series, dayfirst: Any) -> pd.Series:
    """Read dates; one order of day and month must serve the whole column."""

    def like(pattern: str) -> pd.Series:
        return text[text.str.fullmatch(pattern).astype(bool)]

    dates = _dates(text, "ISO8601").fillna(_dates(like(_MONTH_IN_WORDS), "mixed"))
    written = like(_YEAR_LAST)
    plain = written.str.rstrip(".").str.replace("[/.-] ?", "/", regex=True)
    by_day, by_month = (
        _dates(plain, f"{order}/%Y").fillna(_dates(plain, f"{order}/%y"))
        for order in ("%d/%m", "%m/%d")
    )
    only_day = written[by_day.notna() & by_month.isna()].tolist()
    only_month = written[by_month.notna() & by_day.isna()].tolist()
    unsure = written[by_day.notna() & (by_day != by_month)].tolist()
    if dayfirst is None and only_day and only_month:
        raise ValueError(
            f"Column {text.name!r} mixes dates that have the day first, as "
            f"{only_day[0]!r}, and the month first, as {only_month[0]!r}. No one "
            "value of dayfirst= fits: write them in one order."
        )
    if dayfirst is None and unsure and not (only_day or only_month):
        raise ValueError(
            f"Column {text.name!r} has dates such as {unsure[0]!r}, which may have "
            "the day or the month first, and none settles which. Pass dayfirst=True "
            "or dayfirst=False."
        )
    dayfirst = bool(only_day) if dayfirst is None else dayfirst
    if against := only_month if dayfirst else only_day:
        raise ValueError(
            f"Column {text.name!r} has the date {against[0]!r}, which does not fit "
            f"dayfirst={dayfirst}. Change that, or leave it out."
        )
    return dates.fillna(by_day if dayfirst else by_month)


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

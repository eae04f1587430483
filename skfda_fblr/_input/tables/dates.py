"""Read a table's column of timestamps, by their own wall clock.

pandas parses the dates. The patterns here take off what it would convert or refuse:
a time zone, and a time of day such as 24:00.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._core.types import FloatArray
from ..columns import as_text, distinct, tidy
from .decimals import read_decimals

# The origin and the unit of each way to count time in numbers.
COUNTS = {"spreadsheet": ("1899-12-30", "D"), "unix": ("1970-01-01", "s")}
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
        found = _by_format(text, time_format) if time_format else _parse(text, dayfirst)
        unread = text[found.isna()]
        if len(unread):
            raise ValueError(
                f"Column {column.name!r} has entries that are not timestamps, such as "
                f"{unread.iloc[0]!r}. {_ADVICE}"
            )
        times = found.reindex(codes)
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
    origin, unit = COUNTS[time_format]
    # Only some versions of pandas refuse a date that lies beyond their usual range.
    first, last = (
        (end.as_unit("s") - pd.Timestamp(origin)) / np.timedelta64(1, unit)
        for end in (pd.Timestamp.min, pd.Timestamp.max)
    )
    if len(beyond := numbers[(numbers <= first) | (numbers >= last)]):
        raise ValueError(
            f"Column {name!r} has numbers too large for time_format={time_format!r}, "
            f"such as {beyond[0]:.15g}. If they count milliseconds since 1970, convert "
            "them with pandas.to_datetime(column, unit='ms'); likewise 'us' and 'ns'."
        )
    return pd.to_datetime(pd.Series(numbers), unit=unit, origin=origin)


def _by_format(text: pd.Series, time_format: str) -> pd.Series:
    parts = re.split(" ?%[zZ]|Z$", tidy(time_format))
    times = _dates(text, form := "".join(parts))
    rest = text[times.isna()]
    if len(parts) == 1:
        return times.fillna(_dates(_without_zone(rest), form))
    # The format says where the zone stands, whatever comes before it.
    tail = re.sub("%.", r"\\w+", re.escape(parts[-1]))
    local = rest.str.replace(f"{_ZONE}(?={tail}$)", "", n=1, regex=True)
    return times.fillna(_dates(local, form))


def _without_zone(text: pd.Series) -> pd.Series:
    unclear = text.str.contains(_MINUTES_OR_ZONE).astype(bool)
    return text.str.replace(_ZONE_AFTER_TIME, r"\g<time>", regex=True).mask(unclear, "")


def _parse(text: pd.Series, dayfirst: Any) -> pd.Series:
    local = _without_zone(text)
    times = _dates(local, "ISO8601")
    rest = local[times.isna()]
    if rest.empty:
        return times
    codes, days = distinct(
        rest.str.replace(_CLOCK, "", n=1, regex=True).str.strip(" ,")
    )
    dates = _calendar_dates(days, dayfirst).iloc[codes].set_axis(rest.index)
    return times.fillna(dates + _time_of_day(rest.str.extract(_CLOCK)))


def _dates(text: pd.Series, form: str) -> pd.Series:
    # pandas would read "now" and "today" whatever the format.
    text = text.where(text.str.contains(r"\d").astype(bool))
    found = pd.to_datetime(text, format=form, errors="coerce")
    return found.dt.tz_localize(None).astype("datetime64[us]")


def _time_of_day(clock: pd.DataFrame) -> pd.Series:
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
    def like(pattern: str) -> pd.Series:
        return text[text.str.fullmatch(pattern).astype(bool)]

    dates = _dates(text, "ISO8601").fillna(_dates(like(_MONTH_IN_WORDS), "mixed"))
    written = like(_YEAR_LAST)
    plain = written.str.rstrip(".").str.replace("[/.-] ?", "/", regex=True)
    by_day, by_month = (
        _dates(plain, f"{order}/%Y").fillna(_dates(plain, f"{order}/%y"))
        for order in ("%d/%m", "%m/%d")
    )
    if dayfirst is None:
        dayfirst = _is_day_first(written, by_day, by_month)
    chosen, other = (by_day, by_month) if dayfirst else (by_month, by_day)
    against = written[chosen.isna() & other.notna()]
    if len(against):
        raise ValueError(
            f"Column {text.name!r} has the date {against.iloc[0]!r}, which does not "
            f"fit dayfirst={dayfirst}. Change that, or leave it out."
        )
    return dates.fillna(chosen)


def _is_day_first(text: pd.Series, by_day: pd.Series, by_month: pd.Series) -> bool:
    only_day = text[by_day.notna() & by_month.isna()]
    only_month = text[by_month.notna() & by_day.isna()]
    if len(only_day) and len(only_month):
        raise ValueError(
            f"Column {text.name!r} mixes dates that have the day first, as "
            f"{only_day.iloc[0]!r}, and the month first, as {only_month.iloc[0]!r}. "
            "No one value of dayfirst= fits: write them in one order."
        )
    unsure = text[by_day.notna() & (by_day != by_month)]
    if len(unsure) and only_day.empty and only_month.empty:
        raise ValueError(
            f"Column {text.name!r} has dates such as {unsure.iloc[0]!r}, which may "
            "have the day or the month first, and none settles which. Pass "
            "dayfirst=True or dayfirst=False."
        )
    return bool(len(only_day))

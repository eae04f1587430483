"""Notice numbers, such as -9999, that a file used in place of a missing value.

A fill value that does harm is the lowest or the highest value in X, and stands apart
from all the others. So a pass over X need keep only each sample's two extremes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.tensor import BoolArray, FloatArray, IntArray
from .._runtime.caller import warn
from .containers import read_rows

# A value is suspect if its gap from the rest exceeds the rest's range this many times.
# Any value, as a fill value is once its units have been converted:
_GAP_OF_ANY = 100.0
# A code that a count or a percentage may also reach by chance, such as 99 or 999:
_GAP_OF_SHORT_CODE = 3.0
# A code that data next to never end on, such as -999 or 1e20:
_GAP_OF_CODE = 0.1

# From 99 on, runs of nines with up to four more of them after the point.
_NINES = 10.0 ** np.arange(2, 11)[:, None] - [1, 0.1, 0.01, 0.001, 0.0001]
_INTEGER_LIMITS = 2.0 ** np.array([15, 16, 31, 32, 63])[:, None] - [0, 1, 2]
# The ends of the float types, and the defaults of netCDF and GRIB.
_FLOATS = [np.finfo("f4").max, np.finfo("f8").max, 9.969209968386869e36, 9.999e20]
_CODES = np.sort(np.concatenate([_NINES, _INTEGER_LIMITS, _FLOATS], axis=None))
# Beyond this, a number of three digits or fewer, such as 1e20 or 9.97e36, is a code.
_HUGE = 1e15
# The precision of float32, in which most files hold their codes.
_ROUNDING = 1.2e-7
# The samples whose values stand for the rest, besides every sample's extremes.
_SAMPLES_TO_COMPARE = 4


def extremes(values: np.ndarray) -> FloatArray:
    """Return each sample's lowest and highest value, passing over NaN."""
    axes = tuple(range(1, values.ndim))
    ends = np.fmin.reduce(values, axis=axes), np.fmax.reduce(values, axis=axes)
    return np.stack(ends, axis=1).astype(float)


def check_fill_values(values: np.ndarray) -> None:
    """Warn if an array, with samples first and NaN where missing, has a fill value."""
    if values.size:
        warn_of_fill_values(extremes(values), values, np.arange(len(values)))


def check_readings(values: FloatArray, what: str, place: Callable[[int], str]) -> None:
    """Warn if a column has a fill value; ``place`` says where one of its rows is."""
    if (fill := next(iter(_suspects(values, if_unsure=False)), None)) is not None:
        rows = np.flatnonzero(values == fill)
        warn(
            f"{what} holds {fill:.7g} in {place(rows[0])}, far from its other values. "
            f"It looks like a fill value, and is in {len(rows)} row(s). It was used as "
            "a number: if it means missing, drop those readings or fill them in."
        )


def warn_of_fill_values(
    ends: FloatArray, values: Any, rows: IntArray, used: BoolArray | bool = True
) -> None:
    """Warn once if the lowest or highest value looks like a fill value.

    Args:
        ends: The :func:`extremes` of the samples at ``rows``.
        values: All the samples, as the user laid them out. They are seldom read.
        rows: The positions of those that count.
        used: Which cells of a sample count.
    """
    # More values can only narrow the gap, so most data are cleared by their extremes.
    for fill in _suspects(ends, if_unsure=True):
        holders = rows[(ends == fill).any(axis=1)]
        spread = np.linspace(0, len(rows) - 1, _SAMPLES_TO_COMPARE).astype(int)
        chosen = np.union1d(rows[spread], holders[:1])
        samples = np.where(used, read_rows(values, chosen), np.nan).astype(float)
        rest = _suspects(np.append(ends, samples), if_unsure=False).get(fill)
        if rest is not None:
            cell = np.argwhere(samples[chosen == holders[0]][0] == fill)[0].tolist()
            span = f" ({rest[0]:.4g} to {rest[-1]:.4g})" if len(rest) else ""
            return warn(
                f"X holds {fill:.7g} in sample {holders[0]}, cell {tuple(cell)}, far "
                f"from any other values{span}. It looks like a fill value, and is in "
                f"{len(holders)} sample(s). It was used as a number: if it means "
                "missing, replace it with NaN or mask it."
            )


def _suspects(values: FloatArray, *, if_unsure: bool) -> dict[float, FloatArray]:
    """Return the lowest and the highest value, if they stand apart from the rest.

    The larger in size comes first. Each comes with the rest, ascending, which leaves
    out any other code, since a file may use two. ``if_unsure`` says whether to suspect
    a value where the rest has no range to judge it by.
    """
    known = np.unique(values[np.isfinite(values)])
    readings, suspects = known[~_is_code(known)], {}
    ends = {*known[:1].tolist(), *known[-1:].tolist()}
    for value in sorted(ends, key=abs, reverse=True):
        rest = readings[readings != value]
        is_code, is_short = len(rest) == len(readings), -999 < value < 9999
        # With no range to judge by, as in data of 0 and 1, only a clear code counts.
        is_apart = if_unsure or (is_code and not is_short)
        if len(rest) > 1:
            factor = _GAP_OF_SHORT_CODE if is_short else _GAP_OF_CODE
            low, high = float(rest[0]), float(rest[-1])
            gap = max(low - value, value - high)
            is_apart = gap > (factor if is_code else _GAP_OF_ANY) * (high - low)
        if is_apart:
            suspects[value] = rest
    return suspects


def _is_code(values: FloatArray) -> Any:
    """Say which values are, but for sign and rounding, codes that files often use."""
    sizes = np.abs(values)
    above = np.searchsorted(_CODES, sizes * (1 - _ROUNDING)).clip(max=len(_CODES) - 1)
    listed = np.abs(_CODES[above] - sizes) <= _ROUNDING * sizes
    huge = np.maximum(sizes, _HUGE)
    digits = huge / 10 ** (np.floor(np.log10(huge)) - 2)
    is_round = np.abs(digits - np.round(digits)) <= _ROUNDING * digits
    return listed | (is_round & (sizes >= _HUGE))

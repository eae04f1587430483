"""Notice numbers, such as -9999, that a file used in place of a missing value.

A fill value that does harm is the lowest or the highest value in X, and stands apart
from all the others. So a pass over X need keep only each sample's two extremes.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.types import FloatArray, IntArray

# A value is suspect if its gap from the rest exceeds the rest's range this many times.
# Any value, as a fill value is once its units have been converted:
_GAP_OF_ANY = 100.0
# A code that a count or a percentage may also reach by chance, such as 99 or 999:
_GAP_OF_SHORT_CODE = 3.0
# A code that data next to never end on, such as -999 or 1e20:
_GAP_OF_CODE = 0.1

_NINES = np.array(
    [
        10.0**digits - last
        for digits in range(2, 11)
        for last in (1, 0.1, 0.01, 0.001, 0.0001)
    ]
)
# The ends of the integer and float types, and the defaults of netCDF and GRIB.
_LIMITS = np.array(
    [
        *(2.0**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1, 2)),
        *(np.finfo(kind).max for kind in (np.float32, np.float64)),
        9.969209968386869e36,
        9.999e20,
    ],
    dtype=float,
)
_CODES = np.sort(np.concatenate([_NINES, _LIMITS]))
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
        warn_of_fill_values(
            extremes(values), values.__getitem__, np.arange(len(values))
        )


def find_fill_value(values: FloatArray) -> float | None:
    """Return the lowest or highest of some readings, if it looks like a fill value."""
    known = np.unique(values[np.isfinite(values)])
    suspects = (x for x in _ends(known) if _stands_apart(x, known, if_unsure=False))
    return next(suspects, None)


def warn_of_fill_values(
    ends: FloatArray, read: Callable[[IntArray], np.ndarray], positions: IntArray
) -> None:
    """Warn once if the lowest or highest value looks like a fill value.

    Args:
        ends: The :func:`extremes` of each sample.
        read: Returns the samples at ascending rows of ``ends``, as the user laid them
            out, with NaN in any cell that does not count. Seldom called.
        positions: The number by which the user knows each sample.
    """
    known = ends[np.isfinite(ends)]
    for value in _ends(known):
        # More values can only narrow the gap, so most data are cleared unread.
        if not _stands_apart(value, known, if_unsure=True):
            continue
        holders = np.flatnonzero((ends == value).any(axis=1))
        spread = np.linspace(0, len(ends) - 1, _SAMPLES_TO_COMPARE).astype(int)
        rows = np.union1d(spread, holders[:1])
        samples = np.asarray(read(rows), dtype=float)
        seen = np.concatenate([known, samples[np.isfinite(samples)]])
        if _stands_apart(value, seen, if_unsure=False):
            sample = samples[np.searchsorted(rows, holders[0])]
            cell = tuple(np.argwhere(sample == value)[0].tolist())
            rest = _rest(value, seen)
            others = (
                f", far from its other values ({rest.min():.4g} to {rest.max():.4g})"
                if len(rest)
                else ""
            )
            warnings.warn(
                f"X holds {value:.7g} in sample {positions[holders[0]]}, cell {cell}"
                f"{others}. It looks like a fill value, and is in {len(holders)} "
                "sample(s). It was used as a number: if it means missing, replace it "
                "with NaN or mask it.",
                UserWarning,
                stacklevel=2,
            )
            return


def _ends(values: FloatArray) -> list[float]:
    """Return the lowest and the highest value, the larger in size first."""
    ends = {float(values.min()), float(values.max())} if len(values) else set()
    return sorted(ends, key=abs, reverse=True)


def _stands_apart(value: float, values: FloatArray, *, if_unsure: bool) -> bool:
    rest, is_code = _rest(value, values), bool(_is_code(np.array([value]))[0])
    is_short = -999 < value < 9999
    if not len(rest) or rest.min() == rest.max():
        # With no range to judge by, as in data of 0 and 1, only a clear code counts.
        return if_unsure or (is_code and not is_short)
    factor = _GAP_OF_ANY
    if is_code:
        factor = _GAP_OF_SHORT_CODE if is_short else _GAP_OF_CODE
    low, high = float(rest.min()), float(rest.max())
    return max(low - float(value), float(value) - high) > factor * (high - low)


def _rest(value: float, values: FloatArray) -> FloatArray:
    """Return the values but this one and any other code, since a file may use two."""
    rest = np.unique(values[values != value])
    return rest[~_is_code(rest)]


def _is_code(values: FloatArray) -> Any:
    sizes = np.abs(values)
    above = np.searchsorted(_CODES, sizes * (1 - _ROUNDING)).clip(max=len(_CODES) - 1)
    listed = np.abs(_CODES[above] - sizes) <= _ROUNDING * sizes
    huge = np.maximum(sizes, _HUGE)
    digits = huge / 10 ** (np.floor(np.log10(huge)) - 2)
    is_round = np.abs(digits - np.round(digits)) <= _ROUNDING * digits
    return listed | (is_round & (sizes >= _HUGE))

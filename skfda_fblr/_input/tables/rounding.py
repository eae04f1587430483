"""Join a table's points that differ only by rounding."""

from collections.abc import Hashable

import numpy as np

from ..._core.types import BoolArray, FloatArray
from ..._runtime.caller import warn

# What arithmetic does to a point, as a share of the largest point.
_ARITHMETIC = 1e-13
# What six significant digits or float32 do to it, as a share of its own size.
_STORAGE = 1e-5
# What three digits do. Such points may be meant to differ, so they are not joined.
_TYPING = 5e-3
# Points are alike only if this many times closer than any two that are not.
_CLOSER = 100


def join_rounded(points: FloatArray, column: Hashable) -> FloatArray:
    """Give points that differ by rounding the value among them with fewest digits."""
    known = ~np.isnan(points)
    grid, places = np.unique(points[known], return_inverse=True)
    if len(grid) < 2:
        return points
    alike = _alike(grid, _STORAGE)
    if not alike.any():
        alike = _alike(grid, 0)
    joined = grid.copy()
    if alike.any():
        for group in np.split(joined, np.flatnonzero(~alike) + 1):
            group[:] = min(group.tolist(), key=lambda point: len(repr(point)))
    left = np.unique(joined)
    if len(left) > 1 and (close := _alike(left, _TYPING)).any():
        warn(
            f"Column {column!r} has points that nearly agree, such as "
            f"{left[close.argmax()]} and {left[close.argmax() + 1]}. They were kept "
            "apart; if they are one point, round the column."
        )
    result = points.copy()
    result[known] = joined[places]
    return result


def _alike(grid: FloatArray, share: float) -> BoolArray:
    """Say which ascending points equal the next one, to a share of their size."""
    gaps, sizes, is_whole = np.diff(grid), np.abs(grid), grid % 1 == 0
    # An offset, as in a count of seconds since 1970, does not make points alike.
    reach = share * np.minimum(np.maximum(sizes[:-1], sizes[1:]), 10 * np.ptp(grid))
    alike = gaps <= np.maximum(reach, _ARITHMETIC * sizes.max())
    alike &= ~(is_whole[:-1] & is_whole[1:])
    if alike.all():
        return alike & (share == 0)
    firsts = np.flatnonzero(np.r_[True, ~alike])
    widths = grid[np.r_[firsts[1:], len(grid)] - 1] - grid[firsts]
    return alike & (_CLOSER * widths.max() <= gaps[~alike].min())

"""Longitudes, which name the same place every 360 degrees."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.tensor import FloatArray

TURN = 360.0
# A gap must be this many times the one at the seam, so that a globe stays as it is.
_CLEARLY_WIDER = 1.5


@dataclass(frozen=True)
class EitherConvention:
    """The extrapolation of FData with longitudes, by which 340 is the same as -20.

    Pickles of such FData name this class and its module.
    """

    arguments: tuple[int, ...]

    def __call__(self, fdata: Any, points: Any, *, aligned: bool = True) -> FloatArray:
        """Evaluate at the same places, written in the convention of the FData."""
        points = np.array(points, float)
        for axis in self.arguments:
            points[..., axis] = _nearest(points[..., axis], fdata.domain_range[axis])
        return fdata(points, aligned=aligned, extrapolation="none")


def unwrapped(points: FloatArray) -> FloatArray:
    """Return longitudes that run on across a seam, by cutting at their widest gap.

    A region across 0 is then written as in -180 to 180, and one across 180 as in 0 to
    360. Longitudes that cross no seam come back as the same array, and so do all that
    span half a turn or less.
    """
    ordered = np.sort(points)
    gaps, seam = np.diff(ordered), TURN - np.ptp(points)
    # Where both ends are the same meridian, the seam is no measure of a usual gap.
    least = _CLEARLY_WIDER * seam if seam > gaps.min() / 2 else TURN / 2
    if seam < 0 or gaps.max() <= least:
        return points
    is_west = points > ordered[gaps.argmax()]
    return points + TURN * ~is_west if ordered[0] < 0 else points - TURN * is_west


def turned(points: Any, onto: Any) -> FloatArray:
    """Return longitudes in the convention of some others, where that is one to one."""
    points = np.asarray(points, float)
    moved = _nearest(points, onto)
    is_distinct = len(np.unique(moved)) == moved.size
    return moved if is_distinct and np.ptp(onto) <= TURN else points


def _nearest(points: FloatArray, onto: Any) -> FloatArray:
    """Move each point by whole turns, to lie nearest the middle of some others."""
    centre = (np.min(onto) + np.max(onto)) / 2
    return points - TURN * np.round((points - centre) / TURN)

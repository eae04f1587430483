"""Longitudes, which name the same place every 360 degrees."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.types import FloatArray

TURN = 360.0
# A gap must be this many times the one at the seam, so that a globe stays as it is.
_CLEARLY_WIDER = 1.5


@dataclass(frozen=True)
class EitherConvention:
    """The extrapolation of FData with longitudes, by which 340 is the same as -20."""

    arguments: tuple[int, ...]

    def __call__(self, fdata: Any, points: Any, *, aligned: bool = True) -> FloatArray:
        """Evaluate at the same places, written as the FData's own are."""
        points = np.array(points, float)
        for each in self.arguments:
            points[..., each] = _nearest(points[..., each], fdata.domain_range[each])
        return fdata(points, aligned=aligned, extrapolation="none")


def is_longitude(name: Any, attributes: Mapping[str, Any] | None = None) -> bool:
    """Say whether an axis's name, or its CF attributes, call it a longitude."""
    attributes = attributes or {}
    names = f"{name} {attributes.get('standard_name')}".lower()
    return bool(
        {"lon", "lons", "lng", "longitude", "longitudes"} & set(re.split("[ _]", names))
        or str(name).lower() == "long"
        or re.fullmatch("degrees?_?e(ast)?", str(attributes.get("units")).lower())
    )


def unwrapped(points: FloatArray) -> FloatArray:
    """Return longitudes that run on across a seam, by cutting at their widest gap.

    A region across 0 is then written as in -180 to 180, and one across 180 as in 0 to
    360. Longitudes that cross no seam come back as they are.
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
    centre = (np.min(onto) + np.max(onto)) / 2
    return points - TURN * np.round((points - centre) / TURN)


def look_wrapped(points: FloatArray) -> bool:
    """Say whether points have a gap that would close exactly, were they longitudes."""
    whole = unwrapped(points)
    steps = np.diff(np.sort(whole))
    return whole is not points and len(steps) > 2 and np.allclose(steps, steps[0], 1e-3)

"""A functional predictor's domain: its axes, their grids, and what they measure."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from .._core.tensor import BoolArray, FloatArray
from .._runtime.caller import warn
from .longitudes import TURN, EitherConvention, unwrapped

# What an axis measures, in the words that messages use. cftime's dates add more kinds.
NUMBERS, LONGITUDES, TIME_SPANS = "numbers", "longitudes", "time spans"
DATES, ZONED_DATES = "dates without a time zone", "dates with a time zone"

# The points of one of xarray's dimensions: numbers, labels, or None if it has none.
Coordinate = tuple[float, ...] | tuple[str, ...] | None

_KINDS = {1: "curves", 2: "surfaces", 3: "volumes"}


@dataclass(frozen=True)
class Domain:
    """Where a model's samples live. Fitted models store one.

    Attributes:
        given_grids: The grids in the order that the user gave.
        ranges: The ends of each axis, which may lie beyond its grid.
        names: The name of each axis, if it has one.
        mask: On the ascending grids, the cells outside the domain; or ``None``.
        coordinates: Each axis's coordinate, if the samples came from xarray or are
            vector-valued.
        placed: For each axis, whether the user said where its points lie. It is empty
            in a model that was stored without it.
        measures: What each of xarray's coordinates measures; it may be empty too.
    """

    given_grids: tuple[FloatArray, ...]
    ranges: tuple[tuple[float, float], ...]
    names: tuple[str | None, ...]
    mask: BoolArray | None = None
    coordinates: tuple[Coordinate, ...] = ()
    placed: tuple[bool, ...] = ()
    measures: tuple[str, ...] = ()

    @property
    def grids(self) -> tuple[FloatArray, ...]:
        """The grids, ascending."""
        return tuple(np.sort(grid) for grid in self.given_grids)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return tuple(len(grid) for grid in self.given_grids)

    @property
    def outside(self) -> BoolArray:
        """The mask, all false if there is none."""
        return np.zeros(self.shape, bool) if self.mask is None else self.mask.copy()

    def points(self, axis: int) -> Any:
        """Return what the user calls an axis's points: a coordinate, or the grid."""
        coordinate = self.coordinates[axis] if self.coordinates else None
        return tuple(self.given_grids[axis]) if coordinate is None else coordinate

    def labels(self, axis: int) -> list[str]:
        """Return a name for each point of an axis's ascending grid."""
        grid, points = self.given_grids[axis], self.points(axis)
        if is_text(points):
            return [str(points[place]) for place in np.argsort(grid)]
        return [f"{point:g}" for point in np.sort(grid)]

    def measure(self, axis: int) -> str:
        """Say whether an axis holds longitudes, dates, time spans or plain numbers."""
        if self.measures and self.measures[axis] != NUMBERS:
            return self.measures[axis]
        return LONGITUDES if is_longitude(self.names[axis]) else NUMBERS

    def extrapolation(self, *axes: int) -> Any:
        """Return that of a result on these axes, or on all, if any is a longitude."""
        measures = enumerate(map(self.measure, axes or range(len(self.shape))))
        arguments = tuple(i for i, measure in measures if measure == LONGITUDES)
        return EitherConvention(arguments) if arguments else None


def read_domain(
    grid_points: Any, shape: Sequence[int], declared: Any = None, **fields: Any
) -> Domain:
    """Check the grids, and join a region that crosses the seam of its longitudes.

    Args:
        grid_points: As for :func:`read_grids`.
        shape: The number of values along each axis.
        declared: The ends of each axis, if the samples bring any. They are widened to
            hold the grid, since scikit-fda takes the first and the last point for the
            ends, whatever the order.
        **fields: Those of ``Domain`` from ``names`` on.
    """
    domain = Domain(read_grids(grid_points, shape), (), **fields)
    grids, ranges, coordinates = [], [], list(domain.coordinates)
    for axis, grid in enumerate(domain.given_grids):
        is_east = domain.measure(axis) == LONGITUDES
        joined = unwrapped(grid) if np.ptp(grid) > TURN / 2 else grid
        if is_east and coordinates and coordinates[axis]:
            points: Any = coordinates[axis]
            if not is_text(points):
                coordinates[axis] = tuple(unwrapped(np.array(points)).tolist())
        ends = declared[axis] if declared else ()
        if joined is not grid:
            _check_seam(grid, joined, axis, is_east)
            grid, ends = (joined, ()) if is_east else (grid, ends)
        grids.append(grid)
        ends = np.append(grid, ends)
        ranges.append((float(ends.min()), float(ends.max())))
    changes: Any = {"ranges": tuple(ranges), "coordinates": tuple(coordinates)}
    return replace(domain, given_grids=tuple(grids), **changes)


def _check_seam(grid: FloatArray, joined: FloatArray, axis: int, is_east: bool) -> None:
    """Check a grid with a wide gap, which ``joined`` closes as for longitudes."""
    steps = np.diff(np.sort(joined))
    if is_east and not steps.all():
        raise ValueError(
            f"The longitudes of X hold both {grid.min():g} and {grid.max():g}, which "
            "are the same meridian. Drop one of them."
        )
    if not is_east and len(steps) > 2 and np.allclose(steps, steps[0], 1e-3):
        warn(
            f"Axis {axis} of X looks like longitudes across a seam, and the points "
            "beside the gap will count for all of it. If so, name the axis "
            f"'longitude', or number it from {joined.min():g} to {joined.max():g}."
        )


def read_grids(
    grid_points: Any, shape: Sequence[int], is_sparse: bool = False
) -> tuple[FloatArray, ...]:
    """Return one checked grid per axis, in the order given.

    Args:
        grid_points: One sequence per axis, or ``None`` for even grids on [0, 1].
        shape: The number of values along each axis.
        is_sparse: Allow the repeated or lone points that the imputer can use.
    """
    if grid_points is None:
        grid_points = [np.linspace(0, 1, size) for size in shape]
    try:
        grids = tuple(np.array(grid, dtype=float) for grid in grid_points)
    except (TypeError, ValueError):
        grids = ()
    if len(grids) != len(shape) or any(grid.ndim != 1 for grid in grids):
        raise ValueError(
            "grid_points must hold one 1-D grid of numbers for each of the "
            f"{len(shape)} axes of X, as in (s, t)."
        )
    for axis, (grid, size) in enumerate(zip(grids, shape, strict=True)):
        if len(grid) != size:
            raise ValueError(
                f"grid_points has {len(grid)} points for axis {axis}, but X has {size} "
                "values along it. Give the grids in the order of the axes of X."
            )
        if size < (1 if is_sparse else 2):
            raise ValueError(
                f"Axis {axis} of X has {size} grid point(s), and an integral needs at "
                "least 2. Drop that axis, or observe more points on it."
            )
        if not np.isfinite(grid).all():
            raise ValueError(
                f"The grid points of axis {axis} contain NaN or infinity. Remove those "
                "points and their values."
            )
        points, counts = np.unique(grid, return_counts=True)
        if not is_sparse and len(repeated := points[counts > 1]):
            raise ValueError(
                f"Axis {axis} has repeated grid points (first: {repeated[0]:g}). "
                "Average or drop the duplicates."
            )
    return grids


def check_axes(count: int, n_axes: int | None, what: str) -> None:
    """Check that a sample has ``n_axes`` axes; two or more if that is ``None``."""
    if count == n_axes or (n_axes is None and count >= 2):
        return
    wanted = _KINDS[n_axes] if n_axes else "surfaces or volumes"
    shape = "(n_samples, n_points)" if n_axes == 1 else "(n_samples, n_s, n_t)"
    fix = f"Pass FData with one grid per axis, or an array of shape {shape}"
    if n_axes == 2 and count > 2:
        fix += ". For three or more axes use FunctionalMultilinearRegression"
    elif n_axes == 1:
        fix += ". SurfaceVectorizer and SurfaceAverager turn surfaces into curves"
    elif count == 1:
        fix += "; one surface alone is X[None]. Pass curves as FDataGrid(X, grid)"
    kind = f", which holds {_KINDS[count]}" if count in _KINDS else ""
    raise ValueError(f"Expected {wanted}, but X is {what}{kind}. {fix}.")


def is_text(coordinate: Coordinate) -> bool:
    """Say whether a coordinate holds labels, not numbers."""
    return coordinate is not None and any(isinstance(x, str) for x in coordinate[:1])


def is_longitude(name: Any, attributes: Mapping[str, Any] | None = None) -> bool:
    """Say whether an axis's name, or its CF attributes, call it a longitude."""
    attributes = attributes or {}
    names = f"{name} {attributes.get('standard_name')}".lower()
    return bool(
        {"lon", "lons", "lng", "longitude", "longitudes"} & set(re.split("[ _]", names))
        or str(name).lower() == "long"
        or re.fullmatch("degrees?_?e(ast)?", str(attributes.get("units")).lower())
    )


def measured(points: pd.Index) -> tuple[FloatArray, str]:
    """Return the points of an axis as numbers, and what they measure.

    Dates become days since 1970, and time spans days. An interval stands at its middle,
    and a period at its start.
    """
    first = points[0] if len(points) else None
    if isinstance(first, pd.Interval):
        return measured(pd.IntervalIndex(points).mid)
    if isinstance(first, pd.Period):
        return measured(pd.PeriodIndex(points).to_timestamp())
    measure = TIME_SPANS if points.dtype.kind == "m" else NUMBERS
    if isinstance(first, date | np.datetime64):
        measure = ZONED_DATES if getattr(first, "tzinfo", None) else DATES
        points = pd.to_datetime(points, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    elif first is not None and hasattr(first, "calendar"):
        # A climate model's date, from cftime, counts days in its calendar.
        midnight = dict.fromkeys(["hour", "minute", "second", "microsecond"], 0)
        epoch = first.replace(year=1970, month=1, day=1, **midnight)
        days = np.array([(point - epoch) / timedelta(days=1) for point in points])
        return days, f"cftime's dates in the {first.calendar} calendar"
    if points.dtype.kind == "m":
        points = points / pd.Timedelta(days=1)
    return np.array(points.tolist(), dtype=float).reshape(len(points)), measure

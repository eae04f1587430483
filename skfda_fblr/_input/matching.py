"""Match the axes and points of new samples with those that a model was fitted on."""

import re
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from skfda import FDataGrid

from .._core.types import FloatArray, IntArray
from .containers import read_rows
from .labelled import LONGITUDES, Coordinate, is_text
from .longitudes import turned
from .surfaces import Domain, Surfaces, read_surfaces

# Grids this close, as a share of the axis's length, are the same grid.
_SAME = 1e-6


class Match(NamedTuple):
    """How to rearrange samples.

    Attributes:
        axes: For each of the model's axes, the axis of a sample that goes there.
        points: Then, for each axis, the positions to take along it.
        domain: Where the samples live after both steps.
    """

    axes: tuple[int, ...]
    points: tuple[IntArray, ...]
    domain: Domain

    @classmethod
    def unchanged(cls, domain: Domain) -> "Match":
        """Return the match that moves nothing."""
        points = tuple(np.arange(size) for size in domain.shape)
        return cls(tuple(range(len(points))), points, domain)


def match(surfaces: Surfaces, fitted: Domain) -> Match:
    """Line new samples up with a model's domain, and check that they cover it."""
    new = surfaces.domain
    if len(new.shape) != len(fitted.shape) or (
        surfaces.is_bare and new.shape != fitted.shape
    ):
        raise ValueError(
            f"The samples of X have shape {new.shape}, but the model was fitted on "
            f"{fitted.shape}. Pass that shape, or FDataGrid for another grid on the "
            "same domain."
        )
    if surfaces.is_bare:
        return Match.unchanged(fitted)
    if new.coordinates:
        found = _by_coordinates(new, fitted)
    else:
        for axis in range(0 if surfaces.bases else len(new.shape)):
            new = _in_fitted_convention(new, axis, fitted, axis)
        found = Match.unchanged(new)
    names = found.domain.names
    if names != fitted.names and set(names) == set(fitted.names) - {None}:
        raise ValueError(
            f"The arguments of X are {names}, but the model was fitted on "
            f"{fitted.names}. Put the axes in that order."
        )
    _check_cover(found.domain, fitted, bool(new.coordinates))
    return found


def labelled_as_fdata(
    X: Any, grid_points: Any = None, fitted: Domain | None = None, y: Any = None
) -> tuple[FDataGrid, Domain]:
    """Load xarray's surfaces whole, with their NaN, lined up with ``fitted`` if given.

    Unlike :func:`match`, this lets them cover only part of the fitted domain. Keep
    the domain that is returned at ``fit``, to pass it as ``fitted`` later.
    """
    surfaces = read_surfaces(X, grid_points, 2, fitted=fitted, y=y)
    found = Match.unchanged(surfaces.domain)
    if fitted is not None:
        found = _by_coordinates(surfaces.domain, fitted, whole=False)
    values = read_rows(surfaces.values, surfaces.positions)
    values = values.transpose(0, *(axis + 1 for axis in found.axes))
    for axis, points in enumerate(found.points):
        values = values.take(points, axis=axis + 1)
    fdata = FDataGrid(
        values.astype(float, copy=False),
        found.domain.given_grids,
        domain_range=found.domain.ranges,
        argument_names=found.domain.names,
        sample_names=surfaces.sample_names or None,
    )
    return fdata, found.domain


def same_grid(grid: FloatArray, other: FloatArray) -> bool:
    """Say whether two grids differ by no more than rounding."""
    tolerance = _SAME * np.ptp(other)
    return len(grid) == len(other) and bool(np.abs(grid - other).max() <= tolerance)


def _by_coordinates(new: Domain, fitted: Domain, whole: bool = True) -> Match:
    axes = _order_of_axes(new, fitted)
    points, grids, ranges = [], [], []
    for target, axis in enumerate(axes):
        new = _in_fitted_convention(new, axis, fitted, target)
        taken, grid = _points(new, axis, fitted, target, whole)
        points.append(taken)
        grids.append(grid)
        ranges.append(_range_of(grid, fitted, target))
    names = tuple(new.names[axis] for axis in axes)
    domain = replace(
        fitted, given_grids=tuple(grids), ranges=tuple(ranges), names=names, mask=None
    )
    return Match(axes, tuple(points), domain)


def _range_of(grid: FloatArray, fitted: Domain, axis: int) -> tuple[float, float]:
    """Return a range for points that have none, and may be the centres of cells."""
    low, high = fitted.ranges[axis]
    slack = np.diff(fitted.grids[axis])[[0, -1]] / 2
    if low - slack[0] <= grid.min() and grid.max() <= high + slack[1]:
        return low, high
    return float(grid.min()), float(grid.max())


def _in_fitted_convention(
    new: Domain, axis: int, fitted: Domain, target: int
) -> Domain:
    """Write an axis's longitudes, if it holds any, as the model's are written."""
    known = _known_points(fitted, target)
    if is_text(known) or LONGITUDES not in (new.measure(axis), fitted.measure(target)):
        return new
    new = new.moved(axis, partial(turned, onto=known))
    ranges = list(new.ranges)
    ranges[axis] = _range_of(new.given_grids[axis], fitted, target)
    return replace(new, ranges=tuple(ranges))


def _order_of_axes(new: Domain, fitted: Domain) -> tuple[int, ...]:
    """Go by the names that both share, then by the coordinates, then by position."""
    by_name = fitted.coordinates and _are_named(new) and _are_named(fitted)
    if by_name and set(new.names) != set(fitted.names):
        raise ValueError(
            f"Besides its samples X has the dimensions {new.names}, but the model "
            f"was fitted on {fitted.names}. Give them those names, with X.rename."
        )

    def agreement(axes: tuple[int, ...]) -> tuple[int, int]:
        pairs = list(enumerate(axes))
        return (
            sum(new.names[axis] == fitted.names[target] for target, axis in pairs),
            sum(
                _agree(new.coordinates[axis], fitted, target) for target, axis in pairs
            ),
        )

    return max(permutations(range(len(new.shape))), key=agreement)


def _are_named(domain: Domain) -> bool:
    """Say whether the names are the user's, and not those that xarray makes up."""
    return not all(re.fullmatch(r"dim_\d+", name or "") for name in domain.names)


def _known_points(fitted: Domain, axis: int) -> Any:
    """Return what a fitted axis's points were called: a coordinate, or the grid."""
    coordinate = fitted.coordinates[axis] if fitted.coordinates else None
    return tuple(fitted.given_grids[axis]) if coordinate is None else coordinate


def _agree(coordinate: Coordinate, fitted: Domain, axis: int) -> bool:
    """Say whether a coordinate has the very points that were given for an axis."""
    if coordinate is None or is_text(coordinate) or not _is_placed(fitted, axis):
        return False
    known = _known_points(fitted, axis)
    return (
        not is_text(known)
        and len(known) == len(coordinate)
        and bool((_find(known, coordinate) >= 0).all())
    )


def _is_placed(fitted: Domain, axis: int) -> bool:
    return bool(fitted.placed) and fitted.placed[axis]


def _points(
    new: Domain, axis: int, fitted: Domain, target: int, whole: bool
) -> tuple[IntArray, FloatArray]:
    """Return the positions to take along an axis, and the grid that they lie on."""
    coordinate, name = new.coordinates[axis], new.names[axis]
    known, grid = _known_points(fitted, target), fitted.given_grids[target]
    everything = np.arange(new.shape[axis])
    if coordinate is None or (is_text(coordinate) and not is_text(known)):
        was_numbered = bool(fitted.coordinates) and fitted.coordinates[target]
        if len(everything) == len(grid) and not (coordinate and was_numbered):
            return everything, grid
        raise ValueError(
            f"The dimension {name!r} of X has {len(everything)} points and no numeric "
            f"coordinate, but the model was fitted on {len(grid)} points from "
            f"{grid.min():g} to {grid.max():g}. Place them with X.assign_coords."
        )
    found = _find(known, coordinate)
    if (found >= 0).all():
        return found, grid
    if is_text(known) or not np.array_equal(known, grid):
        if not whole and np.count_nonzero(found >= 0) == len(everything):
            return found[found >= 0], grid[found >= 0]
        raise ValueError(
            f"The coordinate {name!r} of X lacks {known[found.argmin()]!r}, which the "
            "model was fitted with. Give X all the points that it had at fit."
        )
    if len(everything) == len(grid) and not _is_placed(fitted, target):
        return everything, grid
    return everything, new.given_grids[axis]


def _find(wanted: Any, coordinate: Any) -> IntArray:
    """Return where each wanted point stands in a coordinate, or -1."""
    if is_text(wanted) or is_text(coordinate):
        # Labels such as "1" were read as numbers if no other label was beside them.
        labels = [x if isinstance(x, str) else f"{x:g}" for x in coordinate]
        places = {label: place for place, label in enumerate(labels)}
        return np.array([places.get(label, -1) for label in wanted])
    order = np.argsort(coordinate)
    tolerance = min(_SAME * np.ptp(wanted), np.diff(np.sort(wanted)).min() / 4)
    found = pd.Index(np.array(coordinate)[order]).get_indexer(
        np.array(wanted), method="nearest", tolerance=tolerance
    )
    return np.where(found >= 0, order[found], -1)


def _check_cover(new: Domain, fitted: Domain, is_labelled: bool) -> None:
    for axis, (grid, target) in enumerate(zip(new.grids, fitted.grids, strict=True)):
        if same_grid(grid, target):
            continue
        ranges = new.ranges[axis], fitted.ranges[axis]
        what, mend = f"axis {axis}", "Give X the same domain_range and units."
        if is_labelled:
            what = f"dimension {new.names[axis]!r}"
            mend = (
                "Give it the same units with X.assign_coords. Dates count as days "
                "since 1970; to compare periods, use the day of the year or a lag."
            )
        if not same_grid(*map(np.array, ranges)):
            raise ValueError(
                f"{what[0].upper()}{what[1:]} of X has the domain {ranges[0]}, but "
                f"the model was fitted on {ranges[1]}. {mend}"
            )
        steps = np.maximum(np.diff(grid)[[0, -1]], np.diff(target)[[0, -1]])
        gaps = np.array([grid[0] - target[0], target[-1] - grid[-1]])
        if (gaps > steps * (1 + _SAME)).any():
            raise ValueError(
                f"The grid on {what} of X runs from {grid[0]:g} to {grid[-1]:g}, "
                f"and leaves out part of the fitted domain, {target[0]:g} to "
                f"{target[-1]:g}. Observe all of it, or impute with PACEImputer."
            )

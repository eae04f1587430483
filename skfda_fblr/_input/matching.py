"""Match the axes and points of new samples with those that a model was fitted on.

A bare array is taken to lie on the model's grids. FData is matched by the position of
its axes, and xarray's samples by the names of their dimensions and by their points.
"""

import re
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataGrid

from .._core.grids import cardinal_splines
from .._core.tensor import FloatArray, IntArray
from .containers import read_rows
from .domain import LONGITUDES, Domain, is_text
from .longitudes import turned
from .surfaces import Surfaces, read_surfaces

# Grids this close, as a share of the axis's length, are the same grid.
_SAME = 1e-6

# How to rearrange samples: the axis of a sample that goes to each of the model's axes,
# then the positions to take along each, and the domain on which the result lies.
Match = tuple[Sequence[int], list[IntArray], Domain]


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
    axes: Sequence[int] = range(len(new.shape))
    points: list[IntArray] = [np.arange(size) for size in new.shape]
    if surfaces.is_bare:
        return axes, points, fitted
    if new.coordinates:
        axes, points, new = _by_coordinates(new, fitted, whole=True)
    elif not surfaces.bases:
        grids, ranges = list(new.given_grids), list(new.ranges)
        for axis, grid in enumerate(new.given_grids):
            if _are_longitudes(new, axis, fitted, axis):
                grids[axis] = turned(grid, fitted.points(axis))
                ranges[axis] = _range_of(grids[axis], fitted, axis)
        new = Domain(tuple(grids), tuple(ranges), new.names)
    if new.names != fitted.names and set(new.names) == set(fitted.names) - {None}:
        raise ValueError(
            f"The arguments of X are {new.names}, but the model was fitted on "
            f"{fitted.names}. Put the axes in that order."
        )
    for axis in range(len(new.shape)):
        _check_cover(new, fitted, axis, bool(surfaces.domain.coordinates))
    return axes, points, new


def grid_maps(bases: Any, source: Domain, target: Domain) -> list[Any]:
    """Return a matrix for each axis, which takes a sample to the target's grid.

    Coefficients on ``bases`` are evaluated, and values are interpolated by splines. An
    axis that already has the target's grid gets ``None``. If all do, the list is empty.
    """
    # Linear weights are local and positive, which the edge of a mask needs.
    degree, maps = 3 if target.mask is None else 1, []
    for axis, (grid, points) in enumerate(zip(source.grids, target.grids, strict=True)):
        matrix = None
        if bases and bases[axis] is not None:
            matrix = bases[axis](np.clip(points, *bases[axis].domain_range[0]))[..., 0]
        elif not _are_same(grid, points):
            splines = cardinal_splines((grid - grid[0]) / np.ptp(grid), degree)
            where = (points - grid[0]) / np.ptp(grid)
            matrix = splines(where if degree > 1 else np.clip(where, 0, 1)).T
        maps.append(matrix)
    return maps if any(matrix is not None for matrix in maps) else []


def labelled_as_fdata(
    X: Any, grid_points: Any = None, fitted: Domain | None = None, y: Any = None
) -> tuple[FDataGrid, Domain]:
    """Load xarray's surfaces whole, with their NaN, lined up with ``fitted`` if given.

    Unlike :func:`match`, this lets them cover only part of the fitted domain. Keep
    the domain that is returned at ``fit``, to pass it as ``fitted`` later.
    """
    surfaces = read_surfaces(X, grid_points, 2, fitted=fitted, y=y)
    domain = surfaces.domain
    values = read_rows(surfaces.values, np.arange(surfaces.values.shape[0]))
    if fitted is not None:
        axes, points, domain = _by_coordinates(domain, fitted, whole=False)
        values = values.transpose(0, *(axis + 1 for axis in axes))
        for axis, taken in enumerate(points, start=1):
            values = values.take(taken, axis)
    fdata = FDataGrid(
        np.array(values, float, order="C"),
        domain.given_grids,
        domain_range=domain.ranges,
        argument_names=domain.names,
        sample_names=surfaces.sample_names or None,
    )
    return fdata, domain


def _are_same(grid: Any, other: Any) -> bool:
    """Say whether two grids differ by no more than rounding."""
    tolerance = _SAME * np.ptp(other)
    return len(grid) == len(other) and np.allclose(grid, other, 0, tolerance)


def _by_coordinates(new: Domain, fitted: Domain, whole: bool) -> Match:
    """Match xarray's samples; ``whole`` asks for every label that the model has."""
    axes, points, grids, ranges = _order_of_axes(new, fitted), [], [], []
    for target, axis in enumerate(axes):
        taken, grid = _points(new, axis, fitted, target, whole)
        points.append(taken)
        grids.append(grid)
        ranges.append(_range_of(grid, fitted, target))
    names = tuple(new.names[axis] for axis in axes)
    return axes, points, Domain(tuple(grids), tuple(ranges), names)


def _range_of(grid: FloatArray, fitted: Domain, axis: int) -> tuple[float, float]:
    """Return a range for points that have none, and may be the centres of cells."""
    low, high = fitted.ranges[axis]
    slack = np.diff(fitted.grids[axis])[[0, -1]] / 2
    if low - slack[0] <= grid.min() and grid.max() <= high + slack[1]:
        return low, high
    return float(grid.min()), float(grid.max())


def _are_longitudes(new: Domain, axis: int, fitted: Domain, target: int) -> bool:
    """Say whether an axis is to be written in the model's convention for longitudes."""
    is_east = LONGITUDES in (new.measure(axis), fitted.measure(target))
    return is_east and not is_text(fitted.points(target))


def _order_of_axes(new: Domain, fitted: Domain) -> tuple[int, ...]:
    """Return the axis of a sample that goes to each of the model's axes.

    It goes by the names that both share, then by the coordinates, then by position.
    """
    # FData may lack a name, and xarray makes up names for dimensions that have none.
    is_made_up = None in (*new.names, *fitted.names) or any(
        all(re.fullmatch(r"dim_\d+", str(name)) for name in domain.names)
        for domain in (new, fitted)
    )
    if fitted.coordinates and not is_made_up and set(new.names) != set(fitted.names):
        raise ValueError(
            f"Besides its samples X has the dimensions {new.names}, but the model "
            f"was fitted on {fitted.names}. Give them those names, with X.rename."
        )

    def agreement(axes: tuple[int, ...]) -> tuple[int, int]:
        names = [new.names[a] == fitted.names[t] for t, a in enumerate(axes)]
        points = [_agree(new.coordinates[a], fitted, t) for t, a in enumerate(axes)]
        return sum(names), sum(points)

    return max(permutations(range(len(new.shape))), key=agreement)


def _agree(coordinate: Any, fitted: Domain, axis: int) -> bool:
    """Say whether a coordinate has the very numbers that were given for an axis."""
    if coordinate is None or not (fitted.placed and fitted.placed[axis]):
        return False
    known = fitted.points(axis)
    if is_text(coordinate) or is_text(known) or len(known) != len(coordinate):
        return False
    return bool(_find(known, coordinate).min() >= 0)


def _points(
    new: Domain, axis: int, fitted: Domain, target: int, whole: bool
) -> tuple[IntArray, FloatArray]:
    """Return the positions to take along an axis, and the grid that they lie on."""
    coordinate, name = new.coordinates[axis], new.names[axis]
    known, grid = fitted.points(target), fitted.given_grids[target]
    everything = np.arange(size := new.shape[axis])
    if coordinate is None or (is_text(coordinate) and not is_text(known)):
        was_numbered = bool(fitted.coordinates) and fitted.coordinates[target]
        if size == len(grid) and not (coordinate and was_numbered):
            return everything, grid
        raise ValueError(
            f"The dimension {name!r} of X has {size} points and no numeric coordinate, "
            f"but the model was fitted on {len(grid)} points from {grid.min():g} to "
            f"{grid.max():g}. Place them with X.assign_coords."
        )
    if _are_longitudes(new, axis, fitted, target):
        coordinate = tuple(turned(coordinate, known))
    places = _find(known, coordinate)
    if (is_there := places >= 0).all():
        return places, grid
    if is_text(known) or not np.array_equal(known, grid):
        # The points are only labels, between which nothing can be interpolated.
        if not whole and is_there.sum() == size:
            return places[is_there], grid[is_there]
        raise ValueError(
            f"The coordinate {name!r} of X lacks {known[places.argmin()]!r}, which the "
            "model was fitted with. Give X all the points that it had at fit."
        )
    if size == len(grid) and not (fitted.placed and fitted.placed[target]):
        return everything, grid
    return everything, np.array(coordinate)


def _find(wanted: Any, coordinate: Any) -> IntArray:
    """Return where each wanted point stands in a coordinate, or -1."""
    if is_text(wanted):
        # Labels such as "1" were read as numbers if no other label was beside them.
        labels = [x if isinstance(x, str) else f"{x:g}" for x in coordinate]
        places = {label: place for place, label in enumerate(labels)}
        return np.array([places.get(label, -1) for label in wanted])
    order = np.argsort(coordinate)
    tolerance = min(_SAME * np.ptp(wanted), np.diff(np.sort(wanted)).min() / 4)
    ascending = pd.Index(np.array(coordinate)[order])
    nearest = ascending.get_indexer(np.array(wanted), "nearest", tolerance=tolerance)
    return np.where(nearest >= 0, order[nearest], -1)


def _check_cover(new: Domain, fitted: Domain, axis: int, is_labelled: bool) -> None:
    """Check that a grid has the model's range, and ends within a step of its grid."""
    grid, target = new.grids[axis], fitted.grids[axis]
    if _are_same(grid, target):
        return
    what, fix = f"axis {axis}", "Give X the same domain_range and units."
    if is_labelled:
        what = f"dimension {new.names[axis]!r}"
        fix = (
            "Give it the same units with X.assign_coords. Dates count as days since "
            "1970; to compare periods, use the day of the year or a lag."
        )
    if not _are_same(new.ranges[axis], fitted.ranges[axis]):
        raise ValueError(
            f"{what[0].upper()}{what[1:]} of X has the domain {new.ranges[axis]}, but "
            f"the model was fitted on {fitted.ranges[axis]}. {fix}"
        )
    steps = np.maximum(np.diff(grid)[[0, -1]], np.diff(target)[[0, -1]])
    if ([grid[0] - target[0], target[-1] - grid[-1]] > steps * (1 + _SAME)).any():
        raise ValueError(
            f"The grid on {what} of X runs from {grid[0]:g} to {grid[-1]:g}, and "
            f"leaves out part of the fitted domain, {target[0]:g} to {target[-1]:g}. "
            "Observe all of it, or impute with PACEImputer."
        )

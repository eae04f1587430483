"""Checks on the grid of each axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.types import FloatArray


def read_grids(grid_points: Any, shape: Sequence[int]) -> tuple[FloatArray, ...]:
    """Return one checked grid per axis, in the order given.

    Args:
        grid_points: One sequence per axis, or ``None`` for even grids on [0, 1].
        shape: The number of values along each axis.
    """
    if grid_points is None:
        grid_points = [np.linspace(0, 1, size) for size in shape]
    try:
        grids = tuple(np.array(grid, dtype=float) for grid in grid_points)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "grid_points must hold one sequence of numbers per axis, as in (s, t)."
        ) from error
    if len(grids) != len(shape) or any(grid.ndim != 1 for grid in grids):
        raise ValueError(
            f"grid_points must hold one 1-D grid for each of the {len(shape)} axes of "
            "X, as in (s, t)."
        )
    for axis, (grid, size) in enumerate(zip(grids, shape, strict=True)):
        _check_grid(grid, size, axis)
    return grids


def _check_grid(grid: FloatArray, size: int, axis: int) -> None:
    if len(grid) != size:
        raise ValueError(
            f"grid_points has {len(grid)} points for axis {axis}, but X has {size} "
            "values along it. Give the grids in the order of the axes of X."
        )
    if size < 2:
        raise ValueError(
            f"Axis {axis} of X has {size} grid point(s), and an integral needs at "
            "least 2. Drop that axis, or observe more points on it."
        )
    if not np.isfinite(grid).all():
        raise ValueError(
            f"The grid points of axis {axis} contain NaN or infinity. Remove those "
            "points and their values."
        )
    ordered = np.sort(grid)
    repeated = ordered[1:][np.diff(ordered) == 0]
    if len(repeated):
        raise ValueError(
            f"Axis {axis} has repeated grid points (first: {repeated[0]:g}). Average "
            "or drop the duplicates."
        )

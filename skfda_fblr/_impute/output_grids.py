"""The grid on which imputed surfaces are returned."""

from numbers import Integral
from typing import Any

import numpy as np

from .._core.types import FloatArray
from .pace.knots import common_grid
from .sparse import SparseSurfaces

_DEFAULT_SIZE = 100
_MAX_COMMON_SIZE = 1000


def output_grids(
    wanted: Any, data: SparseSurfaces, axis: int
) -> tuple[FloatArray, ...]:
    """Return both output grids, ascending and in the user's axis order.

    Args:
        wanted: ``None``, a size or points for the sparse axis, or a pair of those.
        data: The training surfaces.
        axis: The sparse axis.
    """
    if data.are_curves:
        return np.zeros(1), _one_grid(wanted, data, data.observations.t, 1)
    pair = isinstance(wanted, tuple) and len(wanted) == 2
    if isinstance(wanted, list) and len(wanted) == 2:
        pair = not all(map(np.isscalar, wanted))
    if not pair:
        wanted = (None, wanted) if axis else (wanted, None)
    seen = data.observations
    return tuple(
        _one_grid(entry, data, seen.t if i == axis else seen.s, i)
        for i, entry in enumerate(wanted)
    )


def output_ranges(
    grids: tuple[FloatArray, ...], data: SparseSurfaces, axis: int
) -> list[tuple[float, float]]:
    """Return the output's domain: that of X, unless the grid leaves some of X out."""
    ranges = []
    for i, (grid, (low, high)) in enumerate(zip(grids, data.domain, strict=True)):
        seen = data.observations.t if i == axis else data.observations.s
        if grid[0] > seen.min() or grid[-1] < seen.max():
            low, high = grid[0], grid[-1]
        ranges.append((float(min(low, grid[0])), float(max(high, grid[-1]))))
    return ranges


def _one_grid(
    wanted: Any, data: SparseSurfaces, seen: FloatArray, i: int
) -> FloatArray:
    low, high = data.domain[i]
    if wanted is None and data.grids is not None:
        wanted = data.grids[i]
    elif wanted is None:
        wanted = common_grid(data.observations.sample, seen)
        if wanted is None or len(wanted) > _MAX_COMMON_SIZE:
            wanted = _DEFAULT_SIZE
    if isinstance(wanted, Integral):
        wanted = np.linspace(low, high, max(int(wanted), 0))
    advice = (
        "output_points takes None, a size or the points of the sparse axis, or a "
        "tuple with one of those for each axis."
    )
    try:
        grid = np.array(wanted, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(advice) from error
    if grid.ndim != 1 or not np.isfinite(grid).all() or len(np.unique(grid)) < 2:
        raise ValueError(
            f"The output needs two distinct points on axis {i}, all finite. {advice}"
        )
    if grid.min() > high or grid.max() < low:
        raise ValueError(
            f"output_points run from {grid.min():g} to {grid.max():g} on axis {i}, but "
            f"X from {low:g} to {high:g}. Give them in the units of X."
        )
    return np.unique(grid)

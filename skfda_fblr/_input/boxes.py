"""Read a change in X: some surfaces, or boxes on which X rises by 1."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._core.linalg.tensor import transform
from .._core.types import FloatArray
from .reader import Reader
from .surfaces import Domain, read_surfaces

# A grid point this close to a box's edge, as a share of the axis, is inside.
_ON_THE_EDGE = 1e-9


def project_change(
    change: Any, domain: Domain, matrices: Sequence[FloatArray]
) -> FloatArray:
    """Put each change on a domain's grids, and multiply each axis by a matrix."""
    n_axes = len(domain.shape)
    if isinstance(change, list | tuple | np.ndarray) and _shape(change) == domain.shape:
        # On a grid of two points by two, pairs in a list or tuple are a box.
        if isinstance(change, np.ndarray) or not _is_box(change, n_axes):
            change = np.asanyarray(change)[None]
    elif n_axes > 1 and _is_pair(change):
        raise ValueError(
            f"A box needs a (low, high) pair for each of the {n_axes} axes, or a dict "
            f"of pairs by axis; got {change!r}."
        )
    boxes = [change] if _is_box(change, n_axes) else change
    if (
        isinstance(boxes, list | tuple)
        and boxes
        and all(_is_box(b, n_axes) for b in boxes)
    ):
        cells = np.array([_indicator(box, domain) for box in boxes])
        return transform(cells, matrices)
    reader = Reader(read_surfaces(change, None, n_axes, fitted=domain), domain)
    return reader.project(matrices)


def _is_box(change: Any, n_axes: int) -> bool:
    if isinstance(change, Mapping):
        return True
    if n_axes == 1 and _is_pair(change):
        return True
    if isinstance(change, np.ndarray):
        return n_axes > 1 and change.shape == (n_axes, 2)
    return (
        isinstance(change, list | tuple)
        and len(change) == n_axes
        and all(side is None or _is_pair(side) for side in change)
    )


def _shape(values: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of nested lists by their first entries."""
    if isinstance(values, list | tuple) and values:
        return (len(values), *_shape(values[0]))
    return values.shape if isinstance(values, np.ndarray) else ()


def _is_pair(side: Any) -> bool:
    if isinstance(side, slice):
        return side.step is None
    return _shape(side) == (2,) and all(isinstance(x, Real) for x in side)


def _indicator(box: Any, domain: Domain) -> FloatArray:
    n_axes = len(domain.shape)
    sides = (
        dict(box)
        if isinstance(box, Mapping)
        else dict(enumerate([box] if _is_pair(box) else box))
    )
    cells = 1.0 * ~domain.outside
    for key, side in sides.items():
        if key is None or key not in (*domain.names, *range(n_axes)):
            raise ValueError(
                f"The box names the axis {key!r}. Use one of {domain.names}, or an "
                "axis's position."
            )
        axis = domain.names.index(key) if key in domain.names else key
        cells *= _along(side, domain, axis).reshape(
            [-1 if a == axis else 1 for a in range(n_axes)]
        )
    if not cells.any():
        raise ValueError(
            f"The box {box!r} holds no grid point of the domain, {domain.ranges}. Give "
            "each side as (low, high), in the units of its axis."
        )
    return cells


def _along(side: Any, domain: Domain, axis: int) -> Any:
    """Say which points of an axis lie in a range, at a value, or at a label."""
    grid = domain.grids[axis]
    if side is None:
        return np.ones(len(grid))
    if isinstance(side, str):
        return np.array(domain.labels(axis)) == side
    if not (isinstance(side, Real) or _is_pair(side)):
        raise ValueError(
            f"A side of a box must be (low, high), a value or a label; got {side!r}."
        )
    if isinstance(side, slice):
        side = (
            -np.inf if side.start is None else side.start,
            np.inf if side.stop is None else side.stop,
        )
    (low, high), slack = np.broadcast_to(side, 2), _ON_THE_EDGE * np.ptp(grid)
    return (low - slack <= grid) & (grid <= high + slack)

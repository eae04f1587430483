"""Read a change in X, as surfaces or as boxes; and its size and reference."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date, timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from skfda.representation import FData

from .._core.tensor import FloatArray
from .._runtime.caller import warn
from .domain import LONGITUDES, NUMBERS, TIME_SPANS, Domain, is_text, measured
from .longitudes import TURN, turned
from .reader import Reader
from .surfaces import CHANNEL, read_surfaces

# A grid point this close to a box's edge, as a share of a step, is inside.
_ON_THE_EDGE = 1e-3


def read_changes(change: Any, domain: Domain) -> FloatArray:
    """Return each change on a domain's grids, and zero outside the domain."""
    n_axes = len(domain.shape)
    if isinstance(change, list | tuple | np.ndarray) and _shape(change) == domain.shape:
        # On a grid of two points by two, pairs in a list or tuple are a box.
        is_boxes = _is_box(change, n_axes) or isinstance(change[0], Mapping)
        if isinstance(change, np.ndarray) or not is_boxes:
            change = np.asanyarray(change)[None]
    elif n_axes > 1 and _is_pair(change) and not _is_box(change, n_axes):
        raise ValueError(
            f"A box needs a (low, high) pair for each of the {n_axes} axes, or a dict "
            f"of pairs by axis; got {change!r}."
        )
    boxes = [change] if _is_box(change, n_axes) else change
    is_list = isinstance(boxes, list | tuple) and boxes
    if is_list and all(_is_box(box, n_axes) for box in boxes):
        return np.array([_indicator(box, domain) for box in boxes])
    surfaces = read_surfaces(change, None, n_axes, fitted=domain)
    return Reader(surfaces, domain).collect(np.asarray)


def read_sizes(size: Any) -> FloatArray:
    """Return the multiples of a change, of shape ``(n_sizes,)``."""
    sizes = np.atleast_1d(size)
    is_numbers = sizes.dtype.kind in "iuf" and np.isfinite(sizes).all()
    if not is_numbers or sizes.ndim > 1 or not len(sizes):
        raise ValueError(f"size must be a finite number or a list of them; got {size}.")
    return sizes.astype(float)


def read_reference(reference: Any, domain: Domain) -> FloatArray:
    """Return the surface that a change is added to, with one sample."""
    if isinstance(reference, Real) and np.isfinite(float(reference)):
        return np.full((1, *domain.shape), float(reference))
    is_surface = isinstance(reference, FData) or np.ndim(reference) > 0
    if is_surface and len(values := read_changes(reference, domain)) == 1:
        return values
    raise ValueError(
        "In a nonlinear model, the effect of a change depends on the X that it is "
        "added to. Give that as reference=, which is one finite number or one surface."
    )


def _is_box(change: Any, n_axes: int) -> bool:
    """Say whether this is a dict of sides, or has a pair or ``None`` for each axis."""
    if isinstance(change, Mapping) or (n_axes == 1 and _is_pair(change)):
        return True
    if isinstance(change, np.ndarray):
        return n_axes > 1 and change.shape == (n_axes, 2)
    is_list = isinstance(change, list | tuple) and len(change) == n_axes
    return is_list and all(s is None or _is_pair(s) or _labels(s) for s in change)


def _labels(side: Any) -> list[str]:
    """Return the one or more texts that a side consists of; none if it is other."""
    entries = list(side) if len(_shape(side)) == 1 else [side]
    return entries if all(isinstance(entry, str) for entry in entries) else []


def _shape(values: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of nested lists by their first entries."""
    if isinstance(values, list | tuple) and values:
        return (len(values), *_shape(values[0]))
    return values.shape if isinstance(values, np.ndarray | pd.Index) else ()


def _is_pair(side: Any) -> bool:
    if isinstance(side, slice):
        return side.step is None
    return _shape(side) == (2,) and all(x is None or _is_end(x) for x in side)


def _is_end(value: Any) -> bool:
    kinds = Real | str | date | timedelta | np.datetime64 | pd.Period
    return isinstance(value, kinds) or hasattr(value, "calendar")


def _indicator(box: Any, domain: Domain) -> FloatArray:
    """Return 1 in the cells of the domain that lie in a box, and 0 in the others."""
    n_axes, cells = len(domain.shape), 1.0 * ~domain.outside
    sides = box
    if not isinstance(box, Mapping):
        sides = dict(enumerate([box] if n_axes == 1 and _is_pair(box) else box))
    for key, side in sides.items():
        if key not in domain.names and domain.names[0] == CHANNEL and _labels(side):
            # Vector-valued FData cannot keep a table's name for its channels.
            key = CHANNEL if isinstance(key, str) else key
        if key is None or key not in (*domain.names, *range(n_axes)):
            raise ValueError(
                f"The box names the axis {key!r}. Use one of {domain.names}, or an "
                "axis's position."
            )
        axis = domain.names.index(key) if key in domain.names else key
        if side is not None:
            np.moveaxis(cells, axis, 0)[~_along(side, domain, axis)] = 0
    if not cells.any():
        raise ValueError(
            f"The box {box!r} holds no grid point of the domain, {domain.ranges}. Give "
            "each side as (low, high), in the units of its axis. For a side that goes "
            "round the end of a cycle, add the effects of two boxes."
        )
    return cells


def _along(side: Any, domain: Domain, axis: int) -> Any:
    """Say which points of an axis lie in a range, at a value, or at a label."""
    grid = domain.grids[axis]
    is_one = isinstance(side, str) and domain.measure(axis) in (NUMBERS, LONGITUDES)
    if is_one or (_labels(side) and is_text(domain.points(axis))):
        if unknown := set(_labels(side)) - set(labels := domain.labels(axis)):
            raise ValueError(f"The box names {unknown.pop()!r}. Use some of {labels}.")
        return np.isin(labels, _labels(side))
    if not (_is_pair(side) or _is_end(side)):
        raise ValueError(
            f"A side of a box must be (low, high), a value or labels; got {side!r}."
        )
    if isinstance(side, slice):
        side = side.start, side.stop
    first, last = side if _is_pair(side) else (side, side)
    slack = _ON_THE_EDGE * np.diff(grid).min()
    low = -np.inf if first is None else _stretch(first, domain, axis)[0]
    high, until = (np.inf, np.inf) if last is None else _stretch(last, domain, axis)
    # A date as coarse as "2001-03" reaches to the last point within it.
    high = grid[grid < until - slack].max(initial=high)

    # The axis reaches half a step past its points, which are the centres of cells.
    start = min(domain.ranges[axis][0], grid[0] - (grid[1] - grid[0]) / 2)
    end = max(domain.ranges[axis][1], grid[-1] + (grid[-1] - grid[-2]) / 2)
    is_circle = domain.measure(axis) == LONGITUDES and np.ptp(grid) <= TURN
    if is_circle and np.isfinite([low, high]).all():
        # Longitudes run east from low to high.
        width = high - low if low <= high else (high - low) % TURN
        inside = (grid - low + slack) % TURN <= width + 2 * slack
        room = end - start - (low - start + slack) % TURN + 2 * slack
        is_beyond = end - start < TURN - slack and width > room
    else:
        is_beyond = -np.inf < low < start - slack or end + slack < high < np.inf
        if is_circle:
            # An open side stops at the axis's end, so it does not go round.
            low, high, is_beyond = _on_axis(low, grid), _on_axis(high, grid), False
        inside = (low - slack <= grid) & (grid <= high + slack)
    if is_beyond and inside.any():
        warn(
            f"The box's side {side!r} reaches beyond the axis "
            f"{domain.names[axis] or axis!r}, which runs from {grid[0]:g} to "
            f"{grid[-1]:g}. The effect is that of the part on the axis. Give None for "
            "an open end; if the axis is a cycle, add a box for the other part."
        )
    return inside


def _on_axis(longitude: float, grid: FloatArray) -> float:
    """Return a longitude in the grid's convention, if it then lies inside the grid."""
    moved = float(turned(longitude, grid)) if np.isfinite(longitude) else longitude
    return moved if grid[0] < moved < grid[-1] else longitude


def _stretch(end: Any, domain: Domain, axis: int) -> tuple[float, float]:
    """Return where an end of a box begins and stops, in the numbers of its axis."""
    if isinstance(end, Real) and not isinstance(end, np.timedelta64):
        return float(end), float(end)
    measure, given = domain.measure(axis), None
    with suppress(TypeError, ValueError):
        numbers, given = measured(pd.Index(_moments(end, measure)))
    if given != measure or np.isnan(numbers).any():
        plain = "" if measure in (NUMBERS, LONGITUDES) else ", or as numbers of days"
        raise ValueError(
            f"A side of the box ends at {end!r}, but the axis "
            f"{domain.names[axis] or axis!r} holds {measure}. Give its ends as "
            f"{measure}{plain}."
        )
    return numbers[0], numbers[-1]


def _moments(end: Any, measure: str) -> list[Any]:
    """Return a moment; or the start of a period, and that of the next."""
    if isinstance(end, pd.Period):
        return [end.start_time, (end + 1).start_time]
    if not isinstance(end, str):
        return [end]
    if measure == TIME_SPANS:
        return [pd.Timedelta(end)]
    moment = pd.Timestamp(end)
    return [moment] if moment.tzinfo else _moments(pd.Period(end), measure)

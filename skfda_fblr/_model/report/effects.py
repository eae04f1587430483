"""What a change in X does to the linear predictor."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._core.linalg.tensor import inner, transform
from ..._core.types import FloatArray
from ..._input.reader import Reader
from ..._input.surfaces import Domain, read_surfaces
from ..fitted.equation import Equation
from ..fitted.predictor import Predictor

# A grid point this close to a box's edge, as a share of the axis, is inside.
_ON_THE_EDGE = 1e-9


def design_of_change(predictor: Predictor, change: Any) -> FloatArray:
    """Return what each of some surfaces, or boxes of ones, adds to the design."""
    if predictor.curve is not None:
        raise ValueError(
            "In a nonlinear model, the effect of a change depends on the X that it is "
            "added to. Compare predict(X + change) with predict(X), or fit with "
            "nonlinear=False."
        )
    domain, n_axes = predictor.domain, len(predictor.axes)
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
        return transform(cells, predictor.projections) / predictor.scale
    reader = Reader(read_surfaces(change, None, n_axes, fitted=domain), domain)
    return reader.project(predictor.projections) / predictor.scale


def effect_table(
    equation: Equation, block: int, design: FloatArray, level: float
) -> pd.DataFrame:
    """Return the estimate and limits for each row of a change in one block's design."""
    designs = [
        np.zeros((len(design), *each.coef.shape)) for each in equation.coefficients
    ]
    designs[block], columns = design, np.zeros((len(design), len(equation.effects)))
    centre = inner(design, equation.coefficients[block].coef)
    half = equation.half_width(
        [m.at(designs, columns) for m in equation.members], centre, level
    )
    table = {
        "estimate": equation.scale * centre,
        "std_error": np.sqrt(equation.variance(designs, columns)),
        "lower": equation.scale * (centre - half),
        "upper": equation.scale * (centre + half),
    }
    return pd.DataFrame(table).rename_axis("change")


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

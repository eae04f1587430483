"""Read arrays with NaN, FData and frames of them as scattered observations."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from skfda import FData, FDataGrid
from skfda.representation import FDataIrregular

from .._core.design.observations import Observations, run_starts, sort_and_average
from .._core.types import FloatArray
from .._input.containers import as_array, unmasked
from .._input.fill_values import check_fill_values, find_fill_value
from .._input.grids import read_grids
from .._input.surfaces import join_samples


class SparseSurfaces(NamedTuple):
    """What was observed. In ``observations``, ``t`` is the sparse axis.

    ``grids`` (``None`` for irregular data) and ``domain`` are as the user gave them.
    Curves are surfaces with one row, at zero.
    """

    observations: Observations
    n_samples: int
    grids: tuple[FloatArray, ...] | None
    domain: tuple[tuple[float, float], ...]
    are_curves: bool = False


def holds_volumes(X: Any) -> bool:
    """Say whether the samples of FData, or of any array, have three axes or more."""
    if isinstance(X, FData):
        return bool(X.dim_domain > 2)
    return any(size > 1 for size in getattr(X, "shape", ())[3:])


def read_sparse(X: Any, grid_points: Any, axis: int) -> SparseSurfaces:
    """Collect the observed points of X, averaging repeated ones.

    Args:
        X: Surfaces, or curves as FData, with NaN or a mask where unobserved.
        grid_points: The grids of a bare array; FData bring their own.
        axis: The sparse axis, 0 or 1.
    """
    if not isinstance(X, FData):
        check_fill_values(values := read_values(X))
        return _read_grid(values, grid_points, None, axis)
    are_curves = (X.dim_domain, X.dim_codomain) == (1, 1)
    _check_kind(X, are_curves)
    axis, domain = axis or int(are_curves), ((0, 0),) * are_curves + X.domain_range
    if isinstance(X, FDataGrid):
        check_fill_values(values := _as_floats(X.data_matrix)[..., 0])
        grids = ((0,),) * are_curves + X.grid_points
        data = _read_grid(
            values[:, None] if are_curves else values, grids, domain, axis
        )
        return data._replace(are_curves=are_curves)
    return _read_irregular(X, domain, axis)._replace(are_curves=are_curves)


def _read_irregular(X: Any, domain: Any, axis: int) -> SparseSurfaces:
    values, points = _as_floats(X.values)[:, 0], np.asarray(X.points, dtype=float)
    sizes = np.diff(X.start_indices, append=len(values))
    sample, seen = np.repeat(np.arange(len(sizes)), sizes), ~np.isnan(values)
    if not np.isfinite(points[seen]).all():
        raise ValueError(
            "X has values whose points are NaN or infinite. Remove those values."
        )
    if (fill := find_fill_value(values)) is not None:
        first = np.argmax(values == fill)
        warnings.warn(
            f"X holds {fill:.7g} in sample {sample[first]}, at the point "
            f"{tuple(points[first].tolist())}. It looks like a fill value, and was "
            "used as a number: if it means missing, replace it with NaN.",
            stacklevel=2,
        )
    points = np.pad(points, [(0, 0), (2 - points.shape[1], 0)])
    found = Observations(sample, points[:, 1 - axis], points[:, axis], values)
    return SparseSurfaces(
        sort_and_average(found.select(seen)), len(sizes), None, domain
    )


def read_values(X: Any) -> FloatArray:
    """Return surfaces on a grid as ``(n, S, T)`` floats, with NaN where unobserved."""
    if isinstance(X, pd.DataFrame):
        raise TypeError(
            "X is a table. Turn it into surfaces first, with surfaces_from_frame."
        )
    if isinstance(X, FDataGrid):
        _check_kind(X)
        X = X.data_matrix
    values = _as_floats(X)
    if values.ndim == 4 and values.shape[3] == 1:
        values = values[..., 0]
    if values.ndim != 3 or not len(values):
        raise ValueError(
            "X must hold one or more surfaces, with shape (n_samples, S, T); got "
            f"shape {values.shape}. For a single surface, pass X[np.newaxis]."
        )
    return values


def _check_kind(X: FData, are_curves: bool = False) -> None:
    if not isinstance(X, FDataGrid | FDataIrregular):
        raise TypeError(
            f"X is an {type(X).__name__}, which has no missing points. Pass the "
            "observations as an FDataGrid with NaN, or as an FDataIrregular."
        )
    if (X.dim_domain, X.dim_codomain) != (2, 1) and not are_curves:
        raise ValueError(
            f"X must hold scalar surfaces, but its domain has {X.dim_domain} "
            f"dimension(s) and its values {X.dim_codomain}. Give it the points of "
            "both axes, as in FDataGrid(values, (s, t))."
        )


def _as_floats(X: Any) -> FloatArray:
    try:
        values = as_array(X)
        if values.dtype.kind in "cmM":
            raise TypeError(f"the values have type {values.dtype}")
        floats = unmasked(values[:] if values.ndim else values).astype(
            float, copy=False
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "X must be an FDataGrid, an FDataIrregular or a rectangular array of real "
            f"numbers, with NaN where unobserved ({error.__cause__ or error})."
        ) from error
    if np.isinf(floats).any():
        raise ValueError("X contains infinity. Mark unobserved points with NaN.")
    return np.asarray(floats)


def _read_grid(
    values: FloatArray, grid_points: Any, domain: Any, axis: int
) -> SparseSurfaces:
    given = _as_given(grid_points, values.shape[1:])
    grids = tuple(np.unique(grid) for grid in given)
    values = values if axis else values.swapaxes(1, 2)
    seen = ~np.isnan(values)
    sample, row, column = np.nonzero(seen)
    found = Observations(
        sample, given[1 - axis][row], given[axis][column], values[seen]
    )
    if not all(map(np.array_equal, grids, given)):
        found = sort_and_average(found)
    domain = tuple(
        (min(grid[0], low), max(grid[-1], high))
        for grid, (low, high) in zip(
            grids, domain or [(np.inf, -np.inf)] * 2, strict=True
        )
    )
    return SparseSurfaces(found, len(values), given, domain)


def _as_given(grid_points: Any, shape: tuple[int, ...]) -> tuple[FloatArray, ...]:
    """Return the grids, allowing the repeated or lone points that sparse data have."""
    try:
        grids = tuple(np.array(grid, dtype=float) for grid in grid_points)
    except (TypeError, ValueError):
        grids = ()
    fitting = [grid.shape for grid in grids] == [(size,) for size in shape]
    if fitting and all(grid.size and np.isfinite(grid).all() for grid in grids):
        return grids
    return read_grids(grid_points, shape)


def check_learnable(observations: Observations, axis: int) -> None:
    """Refuse observations that cannot show a mean and a covariance."""
    sample, s, t, _ = observations
    if len(run_starts(sample)) == len(sample):
        raise ValueError(
            "No sample has two observed points, so the covariance cannot be known. "
            "Observe some samples at two or more points."
        )
    if len(run_starts(sample, s)) == len(t):
        raise ValueError(
            f"No sample has two points along axis {axis} at the same place on axis "
            f"{1 - axis}, so the covariance cannot be known. Check the axis argument, "
            f"or round the points of axis {1 - axis} so that they form rows."
        )
    if sample[0] == sample[-1]:
        raise ValueError(
            "Only 1 sample has observations, so the mean cannot be told from the "
            "variation about it. Fit on two or more samples."
        )


def inside_domain(
    observations: Observations, domain: FloatArray, axis: int
) -> Observations:
    """Drop the points at which the mean is not known."""
    inside = np.ones(len(observations.t), dtype=bool)
    for i, x in (1 - axis, observations.s), (axis, observations.t):
        low, high = domain[i]
        inside &= np.abs(x - (low + high) / 2) <= (high - low) * (0.5 + 1e-6)
    if inside.all():
        return observations
    where = f"outside the domain that fit saw, {domain.tolist()}"
    mend = "Check their units, or widen the domain_range of the training data."
    if not inside.any():
        raise ValueError(f"All points of X lie {where}. {mend}")
    warnings.warn(
        f"{np.count_nonzero(~inside)} point(s) {where} are ignored. {mend}",
        stacklevel=4,
    )
    return observations.select(inside)


def columns_with_gaps(functional: dict[Any, Any]) -> dict[Any, Any]:
    """Keep the functional columns that hold scalar curves or surfaces at points."""
    joined = {name: join_sparse(column) for name, column in functional.items()}
    return {name: column for name, column in joined.items() if _can_have_gaps(column)}


def _can_have_gaps(column: Any) -> bool:
    if not isinstance(column, FData):
        return np.ndim(column[0]) == 2
    is_at_points = isinstance(column, FDataGrid | FDataIrregular)
    return is_at_points and column.dim_domain <= 2 and column.dim_codomain == 1


def join_sparse(X: Any) -> Any:
    """Join a list of FData, irregular or not; return anything else as it is."""
    is_list = isinstance(X, list | tuple) and len(X) > 0
    if not (is_list and all(isinstance(part, FDataIrregular) for part in X)):
        return join_samples(X)
    offsets = np.cumsum([0, *(len(part.values) for part in X[:-1])])
    ranges = np.array([part.domain_range for part in X])
    return FDataIrregular(
        np.concatenate(
            [p.start_indices + at for p, at in zip(X, offsets, strict=True)]
        ),
        np.concatenate([part.points for part in X]),
        np.concatenate([part.values for part in X]),
        domain_range=list(
            zip(ranges[..., 0].min(0), ranges[..., 1].max(0), strict=True)
        ),
        argument_names=X[0].argument_names,
        coordinate_names=X[0].coordinate_names,
        sample_names=[name for part in X for name in part.sample_names],
    )


def in_fitted_order(frame: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """Return a frame's columns in the order that ``fit`` saw them."""
    if frame.columns.equals(pd.RangeIndex(len(names))) and set(names) != set(frame):
        # scikit-learn's ensembles drop the names.
        return frame.set_axis(names, axis=1)
    missing = [name for name in names if name not in frame.columns]
    extra = [name for name in frame.columns if name not in names]
    if missing or extra:
        what = f"lacks the columns {missing}" if missing else f"also has {extra}"
        raise ValueError(f"X {what}. Give it the columns that fit saw, {list(names)}.")
    return frame[list(names)]


def with_columns(frame: pd.DataFrame, columns: dict[Any, FData]) -> pd.DataFrame:
    """Return a copy of a frame with some columns replaced or added."""
    result = frame.copy(deep=False)
    for name, column in columns.items():
        result[name] = pd.Series(column, index=frame.index)
    return result

"""Read arrays with NaN, and FData, as scattered observations."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from skfda import FData, FDataGrid
from skfda.representation import FDataIrregular

from .._core.observations import Observations, sort_and_average
from .._core.tensor import FloatArray
from .._input.containers import as_array, unmasked
from .._input.domain import read_grids
from .._input.fill_values import check_fill_values, check_readings
from .._input.surfaces import count_axes, join_samples


class SparseSurfaces(NamedTuple):
    """What was observed. In ``observations``, ``t`` is the sparse axis.

    ``grids`` (``None`` for irregular data) and ``domain`` are as the user gave them.
    Curves are surfaces with one row, at zero.
    """

    observations: Observations
    n_samples: int
    grids: tuple[FloatArray, ...] | None
    domain: tuple[tuple[float, float], ...]
    are_curves: bool


def holds_volumes(X: Any) -> bool:
    """Say whether the samples of FData, or of any array, have three axes or more."""
    if isinstance(X, FData):
        return count_axes(X) > 2
    return any(size > 1 for size in getattr(X, "shape", ())[3:])


def read_sparse(X: Any, grid_points: Any, axis: int) -> SparseSurfaces:
    """Collect the observed points of X, averaging repeated ones.

    Args:
        X: Surfaces, or curves as FData, with NaN or a mask where unobserved.
        grid_points: The grids of a bare array; FData bring their own.
        axis: The sparse axis, 0 or 1.
    """
    if not isinstance(X, FData):
        return _read_grid(read_values(X), grid_points, [(np.inf, -np.inf)] * 2, axis)
    are_curves = (X.dim_domain, X.dim_codomain) == (1, 1)
    _check_kind(X, are_curves)
    axis, domain = axis or int(are_curves), ((0, 0),) * are_curves + X.domain_range
    if isinstance(X, FDataIrregular):
        observations = _read_irregular(X, axis)
        return SparseSurfaces(observations, len(X), None, domain, are_curves)
    return _read_grid(_as_floats(X.data_matrix)[..., 0], X.grid_points, domain, axis)


def _read_grid(X: FloatArray, points: Any, domain: Any, axis: int) -> SparseSurfaces:
    """Return the observed cells of ``(n, S, T)`` surfaces or ``(n, T)`` curves.

    The domain is widened to hold the grids.
    """
    check_fill_values(X)
    if are_curves := X.ndim == 2:
        X, points = X[:, None], ([0], *points)
    grids = read_grids(points, X.shape[1:], is_sparse=points is not None)
    values = X if axis else X.swapaxes(1, 2)
    seen = ~np.isnan(values)
    sample, i, j = np.nonzero(seen)
    cells = Observations(sample, grids[1 - axis][i], grids[axis][j], values[seen])
    if any((np.diff(grid) <= 0).any() for grid in grids):
        cells = sort_and_average(cells)
    pairs = zip(grids, domain, strict=True)
    domain = tuple((min(grid.min(), a), max(grid.max(), b)) for grid, (a, b) in pairs)
    return SparseSurfaces(cells, len(X), grids, domain, are_curves)


def _read_irregular(X: FDataIrregular, axis: int) -> Observations:
    """Return the values that are not NaN. Those of curves lie in a row at zero."""
    values, points = _as_floats(X.values)[:, 0], np.asarray(X.points, dtype=float)
    sizes = np.diff(X.start_indices, append=len(values))
    sample, seen = np.repeat(np.arange(len(sizes)), sizes), ~np.isnan(values)
    if not np.isfinite(points[seen]).all():
        raise ValueError("Some points are NaN or infinite. Remove them from X.")
    where = "sample {}, at the point {}".format
    check_readings(values, "X", lambda i: where(sample[i], tuple(points[i].tolist())))
    points = np.pad(points, [(0, 0), (2 - points.shape[1], 0)])
    unsorted = Observations(sample, points[:, 1 - axis], points[:, axis], values)
    return sort_and_average(unsorted.select(seen))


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
        values = unmasked(values[:] if values.ndim else values)
        floats = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "X must be an FDataGrid, an FDataIrregular or a rectangular array of real "
            f"numbers, with NaN where unobserved ({error.__cause__ or error})."
        ) from error
    if np.isinf(floats).any():
        raise ValueError("X contains infinity. Mark unobserved points with NaN.")
    return floats


def join_sparse(X: Any) -> Any:
    """Join a list of FData, irregular or not; return anything else as it is."""
    is_list = isinstance(X, list | tuple) and len(X) > 0
    if not (is_list and all(isinstance(part, FDataIrregular) for part in X)):
        return join_samples(X)
    return X[0].concatenate(*X[1:]) if len(X) > 1 else X[0]

"""Fitting one set of surfaces, and laying the result out as attributes."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import ndimage
from skfda import FData, FDataGrid
from sklearn.utils import check_scalar

from .._core.design.observations import Observations
from .._core.types import BoolArray, FloatArray
from .._input.labelled import Coordinate, is_labelled, stack_labelled
from .._input.matching import labelled_as_fdata
from .._input.order import check_order
from .completer import to_user
from .pace.fit import fit_model
from .pace.kernel import count_components, principal_components
from .pace.knots import common_grid, nearest
from .sparse import (
    SparseSurfaces,
    check_learnable,
    holds_volumes,
    join_sparse,
    read_sparse,
)

_DEFAULT_SIZE = 100
_MAX_COMMON_SIZE = 1000
# The chance of finding a region outside the domain where gaps fall at random.
_FALSE_ALARM = 1e-3
# The number of connected regions around a cell grows by this factor with each cell.
_GROWTH = 4.1


def fitted_attributes(imputer: Any, X: Any, y: Any) -> dict[str, Any]:
    """Fit to one set of surfaces or curves, with the parameters of an imputer."""
    for flag in "assume_noisy", "pooled":
        check_scalar(getattr(imputer, flag), flag, (bool, np.bool_))
    axis = check_scalar(imputer.axis, "axis", Integral, min_val=-2, max_val=1) % 2
    X = stack_labelled(join_sparse(X))
    if holds_volumes(X):
        raise ValueError(
            "X holds volumes, and only surfaces and curves are imputed. Impute each "
            "slice of the volumes as a surface, or fill the gaps yourself."
        )
    is_fdata = isinstance(X, FData)
    coordinates: tuple[Coordinate, ...] = ()
    placed: tuple[bool, ...] = (is_fdata or imputer.grid_points is not None,) * 2
    if is_labelled(X):
        X, labels = labelled_as_fdata(X, imputer.grid_points, y=y)
        coordinates, placed = labels.coordinates, labels.placed
    check_order(getattr(X, "sample_names", ()), y)
    data = read_sparse(X, imputer.grid_points, axis)
    axis = axis or int(data.are_curves)
    check_learnable(data.observations, axis)
    grids = output_grids(imputer.output_points, data, axis)
    s, t = grids[1 - axis], grids[axis]
    model = fit_model(data.observations, t, imputer.assume_noisy, imputer.pooled)
    mean = model.mean_on(s, t)
    if not imputer.pooled:
        mean[outside_cells(data.observations, s, t)] = np.nan
    mean = to_user(mean[None], axis, data.are_curves)
    covariance = model.covariance_on(t)
    variances, components = principal_components(covariance, t)
    shares = variances / (variances.sum() or 1)
    size = count_components(imputer.n_components, shares)
    names = getattr(X, "argument_names", (None, None))
    along, own = names[-axis], slice(int(data.are_curves), None)
    return {
        "mean_": FDataGrid(
            mean,
            grids[own],
            domain_range=output_ranges(grids, data, axis)[own],
            argument_names=names,
            coordinate_names=getattr(X, "coordinate_names", None),
        ),
        "mask_": np.isnan(mean[0]),
        "covariance_": FDataGrid(
            covariance[None], (t, t), argument_names=(along, along)
        ),
        "components_": FDataGrid(components[:size], t, argument_names=[along]),
        "explained_variance_": variances[:size],
        "explained_variance_ratio_": shares[:size],
        "n_components_": size,
        "sigma2_": float(model.noise * np.square(model.scale)),
        "row_sigma2_": model.noise_on(s),
        "n_features_in_": 1 if is_fdata else len((data.grids or grids)[0]),
        "_model": model,
        "_axis": axis,
        "_truncate": imputer.n_components is not None,
        "_array_grids": data.grids or grids,
        "_domain": np.array(
            [
                (min(low, grid[0]), max(high, grid[-1]))
                for (low, high), grid in zip(data.domain, grids, strict=True)
            ]
        ),
        "_columns": None,
        "_coordinates": coordinates,
        "_placed": placed,
    }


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


def outside_cells(
    observations: Observations, s: FloatArray, t: FloatArray
) -> BoolArray:
    """Mark the cells of a grid that no sample observed, where chance would have.

    A sample has its chance at a cell if it observed that row and that column. So a
    row or column that nobody observed is never outside.
    """
    rows, i = np.unique(observations.s, return_inverse=True)
    columns, j = np.unique(observations.t, return_inverse=True)
    shape = len(rows), len(columns)
    none = np.zeros((len(s), len(t)), dtype=bool)
    if shape[0] * shape[1] > len(i):
        return none
    counts = np.bincount(i * shape[1] + j, minlength=np.prod(shape)).reshape(shape)
    if counts.all():
        return none
    has_row, has_column = (np.zeros((observations.sample[-1] + 1, n)) for n in shape)
    has_row[observations.sample, i] = has_column[observations.sample, j] = 1
    chances = has_row.T @ has_column
    by_column, by_row = (counts.sum(axis) / chances.sum(axis) for axis in (0, 1))
    rate = np.minimum.outer(by_row, by_column).clip(max=1 - _FALSE_ALARM)
    evidence = -chances * np.log1p(-rate) - np.log(_GROWTH)
    regions = ndimage.label(counts == 0)[0]
    totals = np.bincount(regions.ravel(), evidence.ravel())
    outside = (totals > np.log(counts.size / _FALSE_ALARM))[regions] & (counts == 0)
    return outside[np.ix_(nearest(rows, s), nearest(columns, t))]

"""Read a response that is a curve."""

from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataBasis, FDataGrid
from skfda.representation import FData

from .._core.types import FloatArray, IntArray

# A basis is read on this many points for each of its functions, and on no fewer in all.
_POINTS_PER_FUNCTION, _FEWEST_POINTS = 4, 101


def as_curves(y: Any) -> Any:
    """Return y as FData, if it or its one column is that; or else ``None``."""
    if isinstance(y, pd.DataFrame):
        columns = [y.iloc[:, index] for index in range(y.shape[1])]
        if len(columns) > 1 and any(isinstance(c.array, FData) for c in columns):
            raise ValueError(
                "y has a column of curves beside other columns. Fit a model to each."
            )
        y = columns[0] if columns else y
    if isinstance(y, list | tuple) and y and all(isinstance(c, FData) for c in y):
        y = y[0].concatenate(*y[1:])
    y = y.array if isinstance(y, pd.Series) else y
    if not isinstance(y, FData):
        return None
    if not isinstance(y, FDataGrid | FDataBasis):
        raise ValueError(
            "The curves in y must share their points, as an FDataGrid, or a basis, as "
            f"an FDataBasis; got {type(y).__name__}. Smooth them with to_basis first."
        )
    if (y.dim_domain, y.dim_codomain) != (1, 1):
        raise ValueError(
            f"y must hold curves, with one argument and one value, but has "
            f"{y.dim_domain} argument(s) and {y.dim_codomain} value(s). Fit a model to "
            "each slice or coordinate, as in y.coordinates[0]."
        )
    return y


def labels_of(y: Any) -> Any:
    """Return a stand-in for y that has only its length and its samples' labels."""
    if isinstance(y, pd.Series | pd.DataFrame):
        return pd.Series(0.0, y.index)
    names = as_curves(y).sample_names
    if all(name is None for name in names):
        return np.zeros(len(names))
    return pd.Series(0.0, pd.Index(names, tupleize_cols=False))


def grid_of(y: Any) -> FloatArray:
    """Return the points, ascending, on which curves are fitted."""
    if isinstance(y, FDataBasis):
        count = max(_POINTS_PER_FUNCTION * y.n_basis, _FEWEST_POINTS)
        start, stop = y.domain_range[0]
        return np.linspace(start, stop, count)
    grid = np.sort(np.asarray(y.grid_points[0], float))
    if len(grid) < 2 or not (np.diff(grid) > 0).all():
        raise ValueError(
            "The grid of y must have two or more points, all different. Average "
            "repeated points, or pass one number for each sample as an array."
        )
    return grid


def read_curves(
    y: Any, grid: FloatArray, n_samples: int, rows: IntArray | None = None
) -> FloatArray:
    """Return the curves at ``rows`` on a grid; only those need all their values."""
    if len(y) != n_samples:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_samples} and {len(y)}. "
            "Give y one curve for each sample of X."
        )
    is_basis = isinstance(y, FDataBasis)
    own = np.array(y.domain_range[0]) if is_basis else grid_of(y)
    slack = 1e-9 * np.ptp(grid)
    if own[0] > grid[0] + slack or own[-1] < grid[-1] - slack:
        raise ValueError(
            f"y runs from {own[0]:g} to {own[-1]:g}, but the model's curves run from "
            f"{grid[0]:g} to {grid[-1]:g}. Pass curves that cover that range."
        )
    rows = np.arange(n_samples) if rows is None else rows
    given = y.coefficients if is_basis else y.data_matrix[..., 0]
    if np.iscomplexobj(given):
        raise ValueError(
            "y has complex values. Fit its real and imaginary parts apart."
        )
    values = np.ma.filled(given.astype(float), np.nan)[rows]
    if len(bad := rows[~np.isfinite(values).all(axis=1)]):
        raise ValueError(
            f"y has gaps or infinite values in {len(bad)} curve(s), first in sample "
            f"{bad[0]}. Fill the gaps with scikit-fda's MissingValuesInterpolation, "
            "or drop those samples. The imputer fills X alone."
        )
    if is_basis:
        return np.asarray(values @ y.basis(grid)[..., 0])
    values = values[:, np.argsort(y.grid_points[0])]
    if np.array_equal(own, grid):
        return np.asarray(values)
    return np.array([np.interp(grid, own, row) for row in values])

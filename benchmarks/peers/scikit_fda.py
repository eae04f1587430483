"""scikit-fda's ``LinearRegression`` on a tensor basis."""

from functools import cache

import numpy as np
from skfda import FDataBasis, FDataGrid
from skfda.ml.regression import LinearRegression
from skfda.representation.basis import BSplineBasis, TensorBasis
from sklearn.base import BaseEstimator, RegressorMixin

from .search import Search


@cache
def _basis(*sizes: int) -> TensorBasis:
    """Return a basis whose slow Gram matrix is computed once, not at every fit."""
    basis = TensorBasis([BSplineBasis((0, 1), size) for size in sizes])
    basis.gram_matrix()
    return basis


class _L2:
    """The L2 penalty; scikit-fda's own integrates a tensor basis numerically."""

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def penalty_matrix(self, basis: FDataBasis) -> np.ndarray:
        return self.weight * basis.basis.gram_matrix()


class TensorLinearRegression(RegressorMixin, BaseEstimator):
    """Cubic B-splines on each axis, with a penalty relative to X's variance."""

    def __init__(self, n_basis: int = 8, penalty: float = 1e-3) -> None:
        self.n_basis = n_basis
        self.penalty = penalty

    def fit(self, X: FDataGrid, y: np.ndarray) -> "TensorLinearRegression":
        """Expand X in the basis, and regress."""
        self.basis_ = _basis(*(min(self.n_basis, len(grid)) for grid in X.grid_points))
        weight = self.penalty * X.data_matrix.var(axis=0).mean()
        self.model_ = LinearRegression(regularization=_L2(weight))
        self.mean_ = X.data_matrix.mean(axis=0)
        self.model_.fit(self._expand(X), y)
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Predict from the expansion."""
        return self.model_.predict(self._expand(X))

    def _expand(self, X: FDataGrid) -> FDataBasis:
        left, right = (
            np.linalg.pinv(basis((grid - grid[0]) / np.ptp(grid))[..., 0], 1e-3)
            for basis, grid in zip(self.basis_.basis_list, X.grid_points, strict=True)
        )
        coefficients = left.T @ (X.data_matrix - self.mean_)[..., 0] @ right
        return FDataBasis(self.basis_, coefficients.reshape(len(X), -1))


def tuned() -> Search:
    """Return it with the basis size and the penalty chosen by 3-fold search."""
    grid = {"n_basis": [6, 12], "penalty": np.logspace(-5, 1, 4)}
    return Search(TensorLinearRegression(), grid, 3)

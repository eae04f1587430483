"""tensorly's ``CPRegressor``."""

import numpy as np
from skfda import FDataGrid
from sklearn.base import BaseEstimator, RegressorMixin
from tensorly.regression import CPRegressor

from .search import Search


class CentredCP(RegressorMixin, BaseEstimator):
    """It has no intercept, so X and y are centred, and scaled to unit size."""

    def __init__(self, rank: int = 1, penalty: float = 1.0) -> None:
        self.rank = rank
        self.penalty = penalty

    def fit(self, X: FDataGrid, y: np.ndarray) -> "CentredCP":
        """Standardise, and regress."""
        values = X.data_matrix[..., 0]
        self.x_mean_, self.x_scale_ = values.mean(0), np.sqrt(values.var(0).sum())
        self.y_mean_, self.y_scale_ = y.mean(), y.std()
        self.model_ = CPRegressor(
            self.rank,
            reg_W=self.penalty,
            tol=1e-3,
            n_iter_max=50,
            random_state=0,
            verbose=0,
        )
        self.model_.fit(self._standard(X), (y - self.y_mean_) / self.y_scale_)
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Predict in the units of y."""
        return self.y_mean_ + self.y_scale_ * self.model_.predict(self._standard(X))

    def _standard(self, X: FDataGrid) -> np.ndarray:
        return (X.data_matrix[..., 0] - self.x_mean_) / self.x_scale_


def tuned(ranks: tuple[int, ...] = (1, 2)) -> Search:
    """Return it with the rank and the penalty chosen by 3-fold search."""
    grid = {"rank": ranks, "penalty": np.logspace(-3, 0, 4)}
    return Search(CentredCP(), grid, 3)

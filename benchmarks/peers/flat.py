"""scikit-learn's regressors, on the flattened surfaces."""

from typing import Any

import numpy as np
from skfda import FDataGrid
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

from ..common import flatten, ridge_for
from .search import Search, inner_folds


class Flat(RegressorMixin, BaseEstimator):
    """Centres each cell, and with ``standardise`` scales it to unit variance."""

    def __init__(self, standardise: bool = False) -> None:
        self.standardise = standardise

    def fit(self, X: FDataGrid, y: np.ndarray, groups: Any = None) -> "Flat":
        """Scale, tune and fit."""
        self.scaler_ = StandardScaler(with_std=self.standardise)
        self.model_ = self._fitted(self.scaler_.fit_transform(flatten(X)), y, groups)
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Predict from the scaled cells."""
        return self.model_.predict(self.scaler_.transform(flatten(X)))

    def _fitted(self, flat: np.ndarray, y: np.ndarray, groups: Any) -> Any:
        raise NotImplementedError


class Ridge(Flat):
    """The reference ridge."""

    def _fitted(self, flat: np.ndarray, y: np.ndarray, groups: Any) -> Any:
        return ridge_for(flat).fit(flat, y)


class PLS(Flat):
    """Partial least squares, with the number of components chosen by 5-fold search."""

    def _fitted(self, flat: np.ndarray, y: np.ndarray, groups: Any) -> Any:
        fewest = min(len(train) for train, _ in inner_folds(y, groups, 5))
        grid = {"n_components": [k for k in (1, 2, 3, 5, 7, 10, 15) if k < fewest]}
        return Search(PLSRegression(scale=False), grid, 5).fit(flat, y, groups)


class ExtraTrees(Flat):
    """100 trees; a split tries a third of the cells, but at most 300."""

    def _fitted(self, flat: np.ndarray, y: np.ndarray, groups: Any) -> Any:
        tried = min(flat.shape[1] // 3, 300)
        return ExtraTreesRegressor(max_features=tried, random_state=0).fit(flat, y)


class RBFRidge(RegressorMixin, BaseEstimator):
    """Kernel ridge; the scaling, width and penalty are chosen by 3-fold search.

    The search uses at most 1,000 evenly spaced samples, and the last fit all of them.
    """

    PENALTIES = np.logspace(-7, 2, 10)

    def fit(self, X: FDataGrid, y: np.ndarray, groups: Any = None) -> "RBFRidge":
        """Search, and refit the best."""
        flat, self.mean_ = flatten(X), y.mean()
        some = slice(None, None, -(-len(y) // 1000))
        splits = inner_folds(y[some], None if groups is None else groups[some], 3)
        trials = []
        for scaler in (StandardScaler(with_std=each) for each in (False, True)):
            scaled = scaler.fit_transform(flat)[some]
            distances = euclidean_distances(scaled, squared=True)
            for gamma in np.logspace(-2, 0.5, 6) / distances.mean():
                kernel = np.exp(-gamma * distances)
                errors = sum(self._errors(kernel, y[some], *each) for each in splits)
                alpha = self.PENALTIES[errors.argmin()]
                trials.append((errors.min(), scaler, gamma, alpha))
        _, self.scaler_, gamma, alpha = min(trials, key=lambda trial: trial[0])
        self.model_ = KernelRidge(alpha=alpha, kernel="rbf", gamma=gamma)
        self.model_.fit(self.scaler_.transform(flat), y - self.mean_)
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Predict from the scaled cells."""
        return self.mean_ + self.model_.predict(self.scaler_.transform(flatten(X)))

    def _errors(
        self, kernel: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray
    ) -> np.ndarray:
        """Return each penalty's squared error, from one eigendecomposition."""
        y = y - y[train].mean()
        values, vectors = np.linalg.eigh(kernel[np.ix_(train, train)])
        shrunk = (y[train] @ vectors)[:, None] / np.add.outer(values, self.PENALTIES)
        predicted = kernel[np.ix_(test, train)] @ (vectors @ shrunk)
        return ((predicted - y[test, None]) ** 2).sum(axis=0)


class Poisson(Flat):
    """``PoissonRegressor``, with one of 19 penalties chosen by 5-fold search."""

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Predict the mean count."""
        flat = self.scaler_.transform(flatten(X))
        return self.model_.predict(self.rotation_.transform(flat))

    def _fitted(self, flat: np.ndarray, y: np.ndarray, groups: Any) -> Any:
        # Keeping every component leaves the fit as it is, and lets Newton's method run.
        self.rotation_ = PCA().fit(flat)
        return GridSearchCV(
            PoissonRegressor(solver="newton-cholesky"),
            {"alpha": y.mean() * flat.var(axis=0).sum() * np.logspace(-7, 2, 19)},
            cv=inner_folds(y, groups, 5),
            scoring="neg_mean_poisson_deviance",
        ).fit(self.rotation_.transform(flat), y)

"""Tuning inside a training fold, with whole groups held out there too."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold


def inner_folds(y: np.ndarray, groups: np.ndarray | None, count: int) -> list[tuple]:
    """Return folds of whole groups, or without groups shuffled ones."""
    if groups is None:
        return list(KFold(count, shuffle=True, random_state=0).split(y))
    return list(GroupKFold(min(count, len(set(groups)))).split(y, groups=groups))


class Search(RegressorMixin, BaseEstimator):
    """A grid search for the least squared error."""

    def __init__(self, model: Any, grid: dict[str, Any], n_folds: int) -> None:
        self.model = model
        self.grid = grid
        self.n_folds = n_folds

    def fit(self, X: Any, y: np.ndarray, groups: Any = None) -> "Search":
        """Search, and refit the best."""
        self.search_ = GridSearchCV(
            self.model,
            self.grid,
            cv=inner_folds(y, groups, self.n_folds),
            scoring="neg_mean_squared_error",
            error_score="raise",
        ).fit(X, y)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict with the best."""
        return self.search_.predict(X)

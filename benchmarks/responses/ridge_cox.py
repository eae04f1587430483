"""The rival for survival: Cox's model with a ridge penalty on standardised cells."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve
from sklearn.preprocessing import StandardScaler

from ..common import flatten
from ..peers.search import inner_folds

# Beside the mean of the negative log likelihood, from the heaviest to the lightest.
PENALTIES = np.logspace(2, -3, 11)


class PartialLikelihood:
    """The mean of Cox's negative log partial likelihood, with Breslow's ties."""

    def __init__(self, columns: np.ndarray, y: np.ndarray) -> None:
        order = np.argsort(-y["time"])
        self.columns, self.event = columns[order], y["event"][order]
        times = -y["time"][order]
        # Those at risk at an event are the rows up to this one.
        self.last = np.searchsorted(times, times[self.event], side="right") - 1

    def __call__(self, coef: np.ndarray) -> float:
        """Return the value."""
        linear = self.columns @ coef
        at_risk = np.logaddexp.accumulate(linear)[self.last]
        return (at_risk - linear[self.event]).sum() / len(linear)

    def derivatives(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian."""
        n, linear = len(self.columns), self.columns @ coef
        risk = np.exp(linear - linear.max())
        totals = risk.cumsum()[self.last]
        means = (risk[:, None] * self.columns).cumsum(0)[self.last] / totals[:, None]
        expected = risk * np.bincount(self.last, 1 / totals, n)[::-1].cumsum()[::-1]
        scaled = np.sqrt(expected)[:, None] * self.columns
        gradient = (expected - self.event) @ self.columns
        return gradient / n, (scaled.T @ scaled - means.T @ means) / n

    def minimum(self, penalty: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Run Newton's method from ``coef``, with a penalty for each column."""

        def objective(coef: np.ndarray) -> float:
            return self(coef) + penalty @ coef**2 / 2

        while True:
            gradient, hessian = self.derivatives(coef)
            gradient += penalty * coef
            step = solve(hessian + np.diag(penalty), gradient, assume_a="pos")
            if gradient @ step < 1e-7:
                return coef - step
            while objective(coef - step) > objective(coef):
                step /= 2
            coef = coef - step

    def path(self, penalties: np.ndarray) -> list[np.ndarray]:
        """Return the minimum for each row of penalties, starting from the last."""
        coefs = [np.zeros(self.columns.shape[1])]
        for penalty in penalties:
            coefs.append(self.minimum(penalty, coefs[-1]))
        return coefs[1:]


class RidgeCox:
    """Leaves the covariates free, and chooses the penalty by 5-fold likelihood."""

    def fit(self, X: pd.DataFrame, y: np.ndarray, groups: Any = None) -> "RidgeCox":
        """Fit to a frame that holds the surfaces as ``X``, and the covariates."""
        self.scaler_ = StandardScaler()
        columns = self.scaler_.fit_transform(self._columns(X))
        is_cell = np.arange(columns.shape[1]) >= X.shape[1] - 1
        penalties = np.outer(PENALTIES, is_cell)
        losses = np.zeros(len(PENALTIES))
        for train, test in inner_folds(y, groups, 5):
            path = PartialLikelihood(columns[train], y[train]).path(penalties)
            losses += list(map(PartialLikelihood(columns[test], y[test]), path))
        path = PartialLikelihood(columns, y).path(penalties[: losses.argmin() + 1])
        self.coef_ = path[-1]
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """Return the log hazard ratio to the mean training sample."""
        return self.scaler_.transform(self._columns(X)) @ self.coef_

    @staticmethod
    def _columns(X: pd.DataFrame) -> np.ndarray:
        return np.c_[X.drop(columns="X").to_numpy(), flatten(X["X"].values)]

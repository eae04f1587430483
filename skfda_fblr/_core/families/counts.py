"""Families of counts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betaln, xlogy

from ..types import FloatArray
from .base import MARGIN, Family, LogLink, Working, overdispersion


class _Counts(LogLink):
    is_discrete = True

    def refusal(self, y: FloatArray) -> str | None:
        if (y < 0).any():
            return (
                f"y must hold counts, but has the negative value {y.min():g}. Drop "
                "those samples, or use family='gaussian'."
            )
        if not y.any():
            return (
                "y is all zeros, so no rate can be estimated. Add samples with counts."
            )
        return None

    def sides(self, y: FloatArray) -> FloatArray:
        return -1.0 * (y == 0)

    def _working(self, y: FloatArray, predictor: FloatArray, excess: float) -> Working:
        mean, least = self.mean(predictor), MARGIN * min(y.mean(), 1)
        step = (np.maximum(y, least) - mean) / np.maximum(mean, least)
        return predictor + step, np.maximum(mean, least) / (1 + excess * mean)


class Poisson(_Counts):
    """Counts whose variance is the mean, times a dispersion if they clearly need one.

    Tuning would otherwise take the excess for signal, and interpolate.
    """

    name = "poisson"

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        return self._working(y, predictor, 0.0)

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        return 2 * (xlogy(y, y) - y * predictor - y + self.mean(predictor))

    def distribution(self, mean: FloatArray) -> Any:
        if np.all(self.dispersion <= 1 + MARGIN):
            return stats.poisson(mean)
        dispersion = np.maximum(self.dispersion, 1 + MARGIN)
        return stats.nbinom(mean / (dispersion - 1), 1 / dispersion)

    def estimated(
        self, y: FloatArray, predictor: FloatArray, weights: FloatArray, dof: float
    ) -> Family:
        mean = self.mean(predictor)
        return Poisson(overdispersion(y - mean, mean, weights, dof))


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    """Counts whose variance is ``mean + excess * mean**2``."""

    name = "negative_binomial"
    bounds: ClassVar = {"excess": (1e-6, 1e3)}
    excess: float = 1.0

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        return self._working(y, predictor, self.excess)

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        mean, size = self.mean(predictor), 1 / self.excess
        spread = np.log1p(y / size) - np.log1p(mean / size)
        return 2 * (xlogy(y, y) - y * predictor - (y + size) * spread)

    def distribution(self, mean: FloatArray) -> Any:
        return stats.nbinom(1 / self.excess, 1 / (1 + self.excess * mean))

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        size = 1 / self.excess
        choices = -betaln(y + 1, size) - np.log(y + size)
        spread = np.log1p(self.mean(predictor) / size)
        return choices + y * (predictor - np.log(size)) - (y + size) * spread

    def reported(self, scale: float) -> dict[str, float]:
        return {"dispersion": self.excess}

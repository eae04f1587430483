"""Families of measurements."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln

from ..types import FloatArray
from .base import Family, LogLink, Working


class Gaussian(Family):
    """Normal errors."""

    name = "gaussian"
    is_least_squares = True

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        return y, np.ones(y.shape[-1])

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        return (y - predictor) ** 2

    def distribution(self, mean: FloatArray) -> Any:
        return stats.norm(mean, np.sqrt(self.dispersion))


@dataclass(frozen=True)
class Student(Family):
    """Student's t errors, whose squared scale is the dispersion."""

    name = "student"
    # Two degrees of freedom or fewer would leave the variance infinite.
    bounds: ClassVar = {"dispersion": (1e-14, 1e6), "degrees_of_freedom": (2.1, 200.0)}
    degrees_of_freedom: float = 4.0

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        # These are the EM algorithm's weights; unlike Newton's they stay positive.
        nu = self.degrees_of_freedom
        return y, (nu + 1) / (nu + (y - predictor) ** 2 / self.dispersion)

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        nu, squares = self.degrees_of_freedom, (y - predictor) ** 2 / self.dispersion
        return self.dispersion * (nu + 1) * np.log1p(squares / nu)

    def distribution(self, mean: FloatArray) -> Any:
        return stats.t(self.degrees_of_freedom, mean, np.sqrt(self.dispersion))

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        nu = self.degrees_of_freedom
        return (
            super().log_likelihood(y, predictor) - betaln(nu / 2, 0.5) - np.log(nu) / 2
        )

    def information(self, predictor: FloatArray) -> FloatArray:
        return np.full(len(predictor), 1 / self.inefficiency)

    @property
    def inefficiency(self) -> float:
        return (self.degrees_of_freedom + 3) / (self.degrees_of_freedom + 1)

    def reported(self, scale: float) -> dict[str, float]:
        return super().reported(scale) | {"degrees_of_freedom": self.degrees_of_freedom}


class Gamma(LogLink):
    """Positive amounts, whose squared coefficient of variation is the dispersion."""

    name = "gamma"
    bounds: ClassVar = {"dispersion": (1e-8, 1e3)}

    def refusal(self, y: FloatArray) -> str | None:
        if (y > 0).all():
            return None
        return (
            f"y must be positive, but holds {y.min():g}. Drop those samples, or use "
            "family='poisson', which takes zeros."
        )

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        return predictor + y / self.mean(predictor) - 1, np.ones(len(y))

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        return 2 * (y / self.mean(predictor) - 1 - np.log(y) + predictor)

    def distribution(self, mean: FloatArray) -> Any:
        return stats.gamma(1 / self.dispersion, scale=mean * self.dispersion)

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        shape = 1 / self.dispersion
        constant = shape * (np.log(shape) - 1) - gammaln(shape)
        return constant - shape * self.deviance(y, predictor) / 2

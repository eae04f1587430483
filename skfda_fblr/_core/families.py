"""Families: how a response scatters about the mean that its linear predictor sets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from .types import FloatArray

# Labels are moved this far from 0 and 1, so that even an unpenalised direction
# that separates the classes has a finite optimum.
LABEL_MARGIN = 1e-6


@dataclass(frozen=True)
class Family(ABC):
    """A distribution and its link; by default the link is the identity.

    Attributes:
        is_least_squares: Whether one solve is exact, and also finds the dispersion.
    """

    name: ClassVar[str]
    is_least_squares: ClassVar[bool] = False
    dispersion: float = 1.0

    def link(self, mean: FloatArray) -> FloatArray:
        """Return the linear predictor that gives a mean."""
        return mean

    def mean(self, predictor: FloatArray) -> FloatArray:
        """Return the mean at a linear predictor."""
        return predictor

    @abstractmethod
    def working(
        self, y: FloatArray, predictor: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the response and weights whose least squares is one scoring step."""

    @abstractmethod
    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return twice the log likelihood lost to a perfect fit, times dispersion."""

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return each sample's log likelihood, up to a term in y alone."""
        deviance = self.deviance(y, predictor)
        return -(deviance / self.dispersion + np.log(self.dispersion)) / 2


class Gaussian(Family):
    """Normal errors."""

    name = "gaussian"
    is_least_squares = True

    def working(
        self, y: FloatArray, predictor: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return y itself."""
        return y, np.ones(len(y))

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return the squared residuals."""
        return (y - predictor) ** 2


class Binomial(Family):
    """Zeros and ones, with a logit link."""

    name = "binomial"

    def link(self, mean: FloatArray) -> FloatArray:
        """Return the logit."""
        return logit(_inside(mean))

    def mean(self, predictor: FloatArray) -> FloatArray:
        """Return the probability."""
        return expit(predictor)

    def working(
        self, y: FloatArray, predictor: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the linearised logits, weighted by the variance."""
        probability = expit(predictor)
        variance = np.maximum(probability * (1 - probability), LABEL_MARGIN)
        return predictor + (_inside(y) - probability) / variance, variance

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return twice the log loss."""
        return 2 * (np.logaddexp(0, predictor) - _inside(y) * predictor)


def _inside(y: FloatArray) -> FloatArray:
    return np.clip(y, LABEL_MARGIN, 1 - LABEL_MARGIN)

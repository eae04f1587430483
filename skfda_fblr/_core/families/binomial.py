"""Families of successes and of classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import entr, expit, log_softmax, logit

from ..types import FloatArray
from .base import MARGIN, Family, Working, overdispersion
from .beta_binomial import BetaBinomial


@dataclass(frozen=True)
class Binomial(Family):
    """Shares of successes, with a logit link. Labels are shares of one trial.

    A sample's own trials are in its weight, as a multiple of the mean. Like the Poisson
    family's, the variance is raised if it clearly needs to be.

    Attributes:
        dispersion: The overdispersion, divided by ``trials``.
        trials: Those of a sample of mean weight.
    """

    name = "binomial"
    has_units = False
    is_discrete = True
    trials: Any = 1.0

    @property
    def has_free_variance(self) -> bool:
        return bool(np.any(self.trials > 1 + MARGIN))

    @property
    def denominator(self) -> Any:
        return self.trials

    def out_of(self, trials: Any) -> Family:
        return Binomial(self.dispersion * self.trials / trials, trials)

    def refusal(self, y: FloatArray) -> str | None:
        if not y.any() or (y == 1).all():
            return (
                f"y is {y.min():g} throughout, so no odds can be estimated. Add "
                "samples with the other outcome."
            )
        return None

    def sides(self, y: FloatArray) -> FloatArray:
        return 1.0 * (y == 1) - (y == 0)

    def link(self, mean: FloatArray) -> FloatArray:
        return logit(self._inside(mean))

    def mean(self, predictor: FloatArray) -> FloatArray:
        return expit(predictor)

    def marginal(self, variance: Any) -> tuple[Any, Any]:
        # The logistic curve is close to the probit's of the same slope (MacKay, 1992).
        return (1 + np.pi * variance / 8) ** -0.5, 0.0

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        probability = expit(predictor)
        variance = np.maximum(probability * (1 - probability), MARGIN / self.trials)
        return predictor + (self._inside(y) - probability) / variance, variance

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        loss = np.logaddexp(0, predictor) - self._inside(y) * predictor
        return 2 * (loss - entr(y) - entr(1 - y))

    def distribution(self, mean: FloatArray) -> Any:
        return BetaBinomial(np.round(self.trials), mean, self.dispersion * self.trials)

    def reported(self, scale: float) -> dict[str, float]:
        if not self.has_free_variance:
            return {}
        return {"dispersion": round(self.dispersion * self.trials, 12)}

    def estimated(
        self, y: FloatArray, predictor: FloatArray, weights: FloatArray, dof: float
    ) -> Family:
        if not self.has_free_variance:
            return self
        mean, repeats = expit(predictor), np.full(len(y), weights.mean())
        trials = self.trials * weights / repeats
        variances = trials * mean * expit(-predictor)
        excess = overdispersion(trials * (y - mean), variances, repeats, dof)
        return Binomial(excess / self.trials, self.trials)

    def _inside(self, y: FloatArray) -> FloatArray:
        return np.clip(y, MARGIN / self.trials, 1 - MARGIN / self.trials)


class Multinomial(Binomial):
    """Classes, with a row of the response and of the predictor for each.

    Its least squares is the first step from equal chances. Only there do the classes
    have the same weights, so that one factorisation tunes them all.
    """

    is_least_squares = True

    def constant(
        self, y: FloatArray, offset: FloatArray, weights: FloatArray
    ) -> FloatArray:
        return offset

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        share = 1 / len(y)
        variance = np.full(y.shape[1], share * (1 - share))
        return (y - share) / variance, variance

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        return -2 * np.sum(y * log_softmax(predictor, axis=0), axis=0)

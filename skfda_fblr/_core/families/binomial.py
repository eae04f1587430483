"""Families of successes and of classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, entr, expit, log_softmax, logit

from ..types import FloatArray
from .base import MARGIN, Family, Working, overdispersion

# The correlation of a sample's trials is kept this far from 0 and 1.
_MARGIN = 1e-12


@dataclass(frozen=True)
class BetaBinomial:
    """Successes whose variance is the binomial's times ``excess``.

    SciPy's sums a term for each count, which takes too long with many trials.
    """

    trials: Any
    probability: FloatArray
    excess: Any

    @property
    def _correlation(self) -> FloatArray:
        """That of two trials. At one they all agree, and the variance is greatest."""
        found = (self.excess - 1) / np.maximum(self.trials - 1, _MARGIN)
        return np.clip(found, 0, 1 - _MARGIN) * (self.trials > 1)

    def var(self) -> FloatArray:
        """Return the variance of the number of successes."""
        binomial = self.trials * self.probability * (1 - self.probability)
        return binomial * (1 + (self.trials - 1) * self._correlation)

    def cdf(self, successes: FloatArray) -> FloatArray:
        """Return the chance of at most so many successes.

        That is the chance that a Beta(a, b) probability lies under a Beta(c, d) order
        statistic, or that G(a) G(d) < G(b) G(c) for gamma variables. Each product is
        taken for a gamma variable of the same mean and variance. This is exact for the
        binomial, and in the negative binomial limit of rare successes. It is worst,
        out by about 0.1, where a sample's trials nearly always agree.
        """
        successes = np.round(successes)
        c = np.clip(successes + 1, 1, self.trials)
        d = self.trials + 1 - c
        # The shapes a and b are p and q over this, which is zero for the binomial.
        odds = self._correlation / (1 - self._correlation)
        p = np.maximum(self.probability, np.finfo(float).tiny ** 0.5)
        q = np.maximum(1 - self.probability, np.finfo(float).eps)
        left, right = p + (d + 1) * odds, q + (c + 1) * odds
        below = betainc(p * d / left, q * c / right, right / (left + right))
        return np.where(successes < 0, 0, np.where(successes < self.trials, below, 1))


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

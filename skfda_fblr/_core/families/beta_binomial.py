"""The distribution of a share of successes, which may be overdispersed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc

from ..types import FloatArray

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

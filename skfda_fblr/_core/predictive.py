"""The distribution of a new response, whose linear predictor is itself uncertain."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from .families import Family
from .types import FloatArray

# A trapezoid rule on the standard normal. Gauss's would be too coarse where the
# predictor's error outweighs the noise.
_NODES = np.linspace(-4.5, 4.5, 61)[:, None]
_WEIGHTS = stats.norm.pdf(_NODES[:, 0]) / stats.norm.pdf(_NODES[:, 0]).sum()
_BISECTIONS = 40
_SMALLEST_TAIL = 1e-15


@dataclass(frozen=True)
class Predictive:
    """Responses of a family, at normal linear predictors.

    Attributes:
        dof: The degrees of freedom of an estimated Gaussian noise variance.
        inflation: Stretches the distribution, on the scale of normal quantiles.
    """

    family: Family
    predictor: FloatArray
    variance: FloatArray
    dof: float = np.inf
    inflation: float = 1.0

    def std(self) -> FloatArray:
        """Return each response's standard deviation."""
        if self.family.is_least_squares:
            return self.inflation * np.sqrt(self.variance + self.family.dispersion)
        means = self._means()
        spread = (means - _WEIGHTS @ means) ** 2 + self.family.distribution(means).var()
        return self.inflation * np.sqrt(_WEIGHTS @ spread)

    def interval(self, level: float) -> FloatArray:
        """Return a central interval for each response, as two columns."""
        if self.family.is_least_squares:
            half = stats.t.ppf((1 + level) / 2, self.dof) * self.std()
            return np.column_stack([self.predictor - half, self.predictor + half])
        tail = max(ndtr(self.inflation * ndtri((1 - level) / 2)), 1e-5)
        return np.column_stack([self._quantile(tail), self._quantile(1 - tail)])

    def normal_scores(self, y: FloatArray) -> FloatArray:
        """Return residuals that should be standard normal, or tamer for counts."""
        if self.family.is_least_squares:
            return self.raw_scores(y) / self.inflation
        given = self.family.distribution(self._means())
        below = given.cdf(y)
        if self.family.is_discrete:
            below = (below + given.cdf(y - 1)) / 2
        below = np.clip(_WEIGHTS @ below, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
        return ndtri(below) / self.inflation

    def raw_scores(self, y: FloatArray) -> FloatArray:
        """Return residuals over their scale, where the link is the identity."""
        return (y - self.predictor) / np.sqrt(
            self.variance + self.family.dispersion + 1e-300
        )

    def _means(self) -> FloatArray:
        return self.family.mean(self.predictor + _NODES * np.sqrt(self.variance))

    def _quantile(self, share: float) -> FloatArray:
        family, means = self.family, self._means()
        given = family.distribution(means)
        if family.is_discrete:
            # Markov's inequality bounds it; SciPy's own quantiles fail at huge means.
            low, high = (
                np.full(means.shape[1], -1.0),
                np.ceil(_WEIGHTS @ means / (1 - share)),
            )
        else:
            low, high = family.distribution(means[[0, -1]]).ppf(share)
        for _ in range(_BISECTIONS):
            middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
            if family.is_discrete:
                if (high - low <= 1).all():
                    break
                middle = np.clip(np.floor(middle), low + 1, None)
            elif not family.has_units:
                middle = np.sqrt(np.maximum(low, 1e-300)) * np.sqrt(high)
            is_enough = _WEIGHTS @ given.cdf(middle) >= share
            low, high = (
                np.where(is_enough, low, middle),
                np.where(is_enough, middle, high),
            )
        return high

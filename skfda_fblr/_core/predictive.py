"""The distribution of a new response, whose linear predictor is itself uncertain."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri, softmax

from .families import Family
from .types import FloatArray

# A trapezoid rule on the standard normal. It needs more nodes where the predictor's
# error outweighs the noise, or the distribution would rise in steps.
_REACH, _FEWEST_NODES, _MOST_NODES, _MOST_NUMBERS = 4.5, 61, 401, 2**22
# Widening alone takes no limit further into a tail than this.
_WIDEST_TAIL = 1e-5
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
    inflation: FloatArray | float = 1.0

    def std(self) -> FloatArray:
        """Return each response's standard deviation."""
        if self.family.is_least_squares:
            return self.inflation * np.sqrt(self.variance + self.family.dispersion)
        weights, means = self._nodes()
        noise = self.family.distribution(means).var() / self.family.denominator**2
        spread = (means - weights @ means) ** 2 + noise
        return self.inflation * np.sqrt(weights @ spread)

    def interval(self, level: float) -> FloatArray:
        """Return a central interval for each response, as two columns."""
        if self.family.is_least_squares:
            half = stats.t.ppf((1 + level) / 2, self.dof) * self.std()
            return np.column_stack([self.predictor - half, self.predictor + half])
        asked = (1 - level) / 2
        tail = np.maximum(ndtr(self.inflation * ndtri(asked)), min(asked, _WIDEST_TAIL))
        return np.column_stack([self._quantile(tail), self._quantile(1 - tail)])

    def normal_scores(self, y: FloatArray) -> FloatArray:
        """Return residuals that should be standard normal, or tamer for counts."""
        if self.family.is_least_squares:
            return self.raw_scores(y) / self.inflation
        weights, means = self._nodes()
        given, y = self.family.distribution(means), y * self.family.denominator
        below = given.cdf(y)
        if self.family.is_discrete:
            below = (below + given.cdf(y - 1)) / 2
        below = np.clip(weights @ below, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
        return ndtri(below) / self.inflation

    def raw_scores(self, y: FloatArray) -> FloatArray:
        """Return residuals over their scale, where the link is the identity."""
        return (y - self.predictor) / np.sqrt(
            self.variance + self.family.dispersion + 1e-300
        )

    def _nodes(self) -> tuple[FloatArray, FloatArray]:
        """Return a quadrature's weights, and a row of means for each of its nodes."""
        family = self.family
        ratios = self.variance * family.information(self.predictor)
        ratios = ratios / np.maximum(family.dispersion, 1e-30)
        needed = 2 * _REACH * np.sqrt(ratios.max(initial=0))
        most = min(_MOST_NODES, _MOST_NUMBERS / max(len(ratios), 1))
        nodes = np.linspace(-_REACH, _REACH, int(max(min(needed, most), _FEWEST_NODES)))
        means = family.mean(self.predictor + nodes[:, None] * np.sqrt(self.variance))
        return softmax(-(nodes**2) / 2), means

    def _quantile(self, share: FloatArray) -> FloatArray:
        family, (weights, means) = self.family, self._nodes()
        given = family.distribution(means)
        if family.is_discrete:
            # Markov's inequality bounds it; SciPy's own quantiles fail at huge means.
            low, high = (
                np.full(means.shape[1], -1.0),
                np.ceil(weights @ means * family.denominator / (1 - share)),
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
            is_enough = weights @ given.cdf(middle) >= share
            low, high = (
                np.where(is_enough, low, middle),
                np.where(is_enough, middle, high),
            )
        return high / family.denominator

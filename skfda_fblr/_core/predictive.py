"""The distribution of a new response, whose linear predictor is itself uncertain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri, softmax

from .families import Family
from .tensor import FloatArray

# The quadrature's nodes reach this many standard deviations to each side. Their number
# has these limits, and so has its product with the number of samples.
_REACH, _FEWEST_NODES, _MOST_NODES, _MOST_NUMBERS = 4.5, 61, 401, 2**22
# Inflation alone takes no limit of an interval further into a tail than this.
_WIDEST_TAIL = 1e-5
_BISECTIONS = 40
_SMALLEST_TAIL = 1e-15


@dataclass(frozen=True)
class Predictive:
    """The responses of n samples, each from a family at a normal linear predictor η.

    The distribution function is ``F(y) = ∫ F(y | η) N(η; predictor, variance) dη``. For
    the Gaussian family it has a closed form, and otherwise it is found by quadrature.

    Attributes:
        family: The distribution of y given η.
        predictor: The mean of η, of shape ``(n,)``.
        variance: The variance of η, of shape ``(n,)``.
        dof: The degrees of freedom of an estimated Gaussian noise variance.
        inflation: A factor c that widens the distribution on the scale of normal
            quantiles, to ``Φ(Φ⁻¹(F(y)) / c)``.
    """

    family: Family
    predictor: FloatArray
    variance: FloatArray
    dof: float = np.inf
    inflation: FloatArray | float = 1.0

    def std(self) -> FloatArray:
        """Return the root of ``Var E(y | η) + E Var(y | η)``, times the inflation."""
        if self.family.is_least_squares:
            return self.inflation * np.sqrt(self.variance + self.family.dispersion)
        weights, means = self._quadrature()
        noise = self.family.distribution(means).var() / self.family.denominator**2
        squares = (means - weights @ means) ** 2 + noise
        return self.inflation * np.sqrt(weights @ squares)

    def interval(self, level: float) -> FloatArray:
        """Return an equal-tailed interval for each response, of shape ``(n, 2)``."""
        if self.family.is_least_squares:
            half = stats.t.ppf((1 + level) / 2, self.dof) * self.std()
            return np.column_stack([self.predictor - half, self.predictor + half])
        tail = (1 - level) / 2
        tail = np.maximum(ndtr(self.inflation * ndtri(tail)), min(tail, _WIDEST_TAIL))
        return np.column_stack([self._quantile(tail), self._quantile(1 - tail)])

    def normal_scores(self, y: FloatArray) -> FloatArray:
        """Return the quantile residuals ``Φ⁻¹(F(y))``, over the inflation.

        They should be standard normal (Dunn and Smyth, 1996). A count takes the middle
        of its step in F and not a random point, so its residuals vary less.
        """
        if self.family.is_least_squares:
            return self.raw_scores(y) / self.inflation
        return self.quantile_residuals(y, 0.5) / self.inflation

    def quantile_residuals(self, y: FloatArray, draws: Any) -> FloatArray:
        """Return ``Φ⁻¹(F(y))``; where F jumps, ``draws`` from 0 to 1 say how far up."""
        weights, means = self._quadrature()
        conditional, y = self.family.distribution(means), y * self.family.denominator
        chances = conditional.cdf(y)
        if self.family.is_discrete:
            chances -= (1 - draws) * (chances - conditional.cdf(y - 1))
        return normal_quantile(weights @ chances)

    def raw_scores(self, y: FloatArray) -> FloatArray:
        """Return ``(y - predictor) / √(variance + dispersion)``; for identity links."""
        scale = np.sqrt(self.variance + self.family.dispersion + 1e-300)
        return (y - self.predictor) / scale

    def _quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Return the weights of a trapezoid rule in η, and E(y | η) at its nodes.

        The shapes are ``(nodes,)`` and ``(nodes, n)``. Within the limits on their
        number, the nodes are no further apart than the noise's standard deviation on
        the scale of η. Otherwise F would rise in steps.
        """
        ratios = self.variance * self.family.information(self.predictor)
        ratios = ratios / np.maximum(self.family.dispersion, 1e-30)
        needed = 2 * _REACH * np.sqrt(ratios.max(initial=0))
        most = min(_MOST_NODES, _MOST_NUMBERS / max(len(ratios), 1))
        nodes = np.linspace(-_REACH, _REACH, int(max(min(needed, most), _FEWEST_NODES)))
        predictors = self.predictor + nodes[:, None] * np.sqrt(self.variance)
        return softmax(-(nodes**2) / 2), self.family.mean(predictors)

    def _quantile(self, chance: FloatArray) -> FloatArray:
        """Return the least y with ``F(y) ≥ chance``, by bisection.

        The bracket may span many orders of magnitude, so it is halved in log y for
        positive amounts, and otherwise in arcsinh y.
        """
        family = self.family
        weights, means = self._quadrature()
        conditional = family.distribution(means)
        if family.is_discrete:
            # Markov's inequality bounds it; SciPy's own quantiles fail at huge means.
            high = np.ceil(weights @ means * family.denominator / (1 - chance))
            low = np.full(high.shape, -1.0)
        else:
            low, high = family.distribution(means[[0, -1]]).ppf(chance)
        for _ in range(_BISECTIONS):
            middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
            if family.is_discrete:
                if (high - low <= 1).all():
                    break
                middle = np.clip(np.floor(middle), low + 1, None)
            elif not family.has_identity_link:
                middle = np.sqrt(np.maximum(low, 1e-300)) * np.sqrt(high)
            is_enough = weights @ conditional.cdf(middle) >= chance
            low, high = np.where(is_enough, (low, middle), (middle, high))
        return high / family.denominator


def normal_quantile(chance: FloatArray) -> FloatArray:
    """Return ``Φ⁻¹(chance)``, kept finite at chances of 0 and 1."""
    return ndtri(np.clip(chance, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))

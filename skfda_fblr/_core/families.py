"""What a family is, and what several of them share.

Families of measurements.

Families of counts.

Families of successes and of classes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import (
    betainc,
    betaln,
    entr,
    expit,
    gammaln,
    log_softmax,
    logit,
    xlogy,
)

from .types import FloatArray, IntArray

Working = tuple[FloatArray, FloatArray]

# Labels are moved this far from 0 and 1, so that even an unpenalised direction
# that separates the classes has a finite optimum. Counts of zero are raised likewise.
MARGIN = 1e-6
# Keeps the exponential, and its square, finite.
_LARGEST_LOG = 300.0
# Counts are taken to be overdispersed beyond this many standard errors.
_OVERDISPERSED = 3.0
_DOF_INFLATION = 1.4


class Nuisance(NamedTuple):
    """Unknowns that tie the samples together, and stand in for the intercept.

    They are integrated out as random effects are, but are no part of the predictor.

    Attributes:
        features: Their columns, whose weights are standard normal.
        shift: What they add to the working response.
        constant: What they add to the log evidence.
    """

    features: FloatArray
    shift: FloatArray
    constant: float


@dataclass(frozen=True)
class Family(ABC):
    """A distribution and its link; by default the link is the identity.

    Attributes:
        dispersion: The factor on the variance that priors are measured in.
        has_units: Whether the linear predictor is in the units of y.
        is_least_squares: Whether it is solved once, which also finds the dispersion.
        effects_in_link: How many independent random effects the link holds.
        bounds: The range of each parameter that is estimated by likelihood.
    """

    name: ClassVar[str]
    has_units: ClassVar[bool] = True
    is_least_squares: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    effects_in_link: ClassVar[int] = 1
    bounds: ClassVar[dict[str, tuple[float, float]]] = {}
    dispersion: float = 1.0

    @property
    def has_free_variance(self) -> bool:
        """Whether the variance could differ from the family's."""
        return True

    @property
    def denominator(self) -> Any:
        """What a discrete response is a count out of."""
        return 1.0

    def out_of(self, trials: Any) -> "Family":
        """Return the family for shares of so many trials, if it has such a thing."""
        return self

    def on_rows(self, rows: IntArray) -> "Family":
        """Return the family for some of the samples."""
        return self

    def refusal(self, y: FloatArray) -> str | None:
        """Say what is wrong with these responses, if anything is."""
        return None

    def sides(self, y: FloatArray) -> FloatArray:
        """Return -1 or 1 where y is the least or most that a mean could be, else 0."""
        return np.zeros(y.shape)

    def link(self, mean: FloatArray) -> FloatArray:
        """Return the linear predictor that gives a mean."""
        return mean

    def mean(self, predictor: FloatArray) -> FloatArray:
        """Return the mean at a linear predictor."""
        return predictor

    def marginal(self, variance: Any) -> tuple[Any, Any]:
        """Return the slope and shift that average the mean over a normal error."""
        return 1.0, 0.0

    def between_groups(self, variance: float) -> tuple[Any, Any]:
        """Return the slope and shift that best predict samples of unknown groups."""
        return self.marginal(variance)

    def constant(
        self, y: FloatArray, offset: FloatArray, weights: FloatArray
    ) -> FloatArray:
        """Return the offset plus a level that matches the mean response."""
        means = [np.average(each, weights=weights) for each in (y, self.mean(offset))]
        wanted, found = self.link(np.array(means))
        return offset + wanted - found

    def nuisance(
        self,
        y: FloatArray,
        predictor: FloatArray,
        weights: FloatArray,
        tables: list[FloatArray],
    ) -> Nuisance | None:
        """Return what working weights leave out, as it bears on tables of columns."""
        return None

    @abstractmethod
    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        """Return the response and weights whose least squares is one step on."""

    @abstractmethod
    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return twice the log likelihood lost to a perfect fit, times dispersion."""

    @abstractmethod
    def distribution(self, mean: FloatArray) -> Any:
        """Return the SciPy distribution of a response, times ``denominator``."""

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return each sample's log likelihood, up to a term in y alone."""
        deviance = self.deviance(y, predictor)
        return -(deviance / self.dispersion + np.log(self.dispersion)) / 2

    def information(self, predictor: FloatArray) -> FloatArray:
        """Return each sample's expected weight."""
        return self.working(self.mean(predictor), predictor)[1]

    @property
    def inefficiency(self) -> float:
        """How far the working weights overstate the information."""
        return 1.0

    def reported(self, scale: float) -> dict[str, float]:
        """Return the estimated parameters, for a response that was divided by scale."""
        return {"dispersion": self.dispersion * scale**2}

    def estimated(
        self, y: FloatArray, predictor: FloatArray, weights: FloatArray, dof: float
    ) -> "Family":
        """Estimate the parameters, given a fit that used ``dof`` degrees of freedom."""
        if not self.bounds:
            return self

        def at(logs: FloatArray) -> Family:
            return replace(self, **dict(zip(self.bounds, np.exp(logs), strict=True)))

        def loss(logs: FloatArray) -> float:
            family = at(logs)
            # The Laplace approximation's determinant, with every leverage the same.
            precisions = np.log(family.information(predictor) / family.dispersion)
            each = family.log_likelihood(y, predictor) - leverage * precisions / 2
            return -float(np.average(each, weights=weights))

        leverage = min(dof / weights.sum(), 0.98)
        start = np.log([getattr(self, name) for name in self.bounds])
        bounds = np.log(list(self.bounds.values()))
        return at(minimize(loss, start, jac="3-point", bounds=bounds, tol=1e-10).x)


class LogLink(Family):
    """A family whose linear predictor is the log of its mean."""

    has_units = False

    def link(self, mean: FloatArray) -> FloatArray:
        return np.log(mean)

    def mean(self, predictor: FloatArray) -> FloatArray:
        return np.exp(np.clip(predictor, -_LARGEST_LOG, _LARGEST_LOG))

    def marginal(self, variance: Any) -> tuple[Any, Any]:
        return 1.0, variance / 2


def overdispersion(
    residuals: FloatArray, variances: FloatArray, weights: FloatArray, dof: float
) -> float:
    """Return Pearson's factor on the variances of counts if it is clearly above one."""
    n = weights.sum()
    # As in GCV, the plain count would let a fit that interpolates claim no excess.
    left = max(n - _DOF_INFLATION * dof, 0.02 * n)
    # Each squared Pearson residual counts by its precision, so that variances that are
    # all but zero neither swamp the estimate nor dilute it.
    precisions = weights * variances / (2 * variances + 1)
    count = precisions.sum() * left / n
    pearson = weights @ (residuals**2 / (2 * variances + 1)) / count
    return pearson if pearson > 1 + _OVERDISPERSED * count**-0.5 else 1.0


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


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Student, Poisson, NegativeBinomial, Gamma, Binomial)
}

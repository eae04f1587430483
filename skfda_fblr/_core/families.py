"""Response distributions and their links: all that depends on the likelihood.

The solvers know only weighted least squares. A family turns its likelihood into that,
by the working response and weights of iteratively reweighted least squares (McCullagh
and Nelder, 1989, section 2.5), and estimates its own parameters between the steps.

Throughout, η is the linear ``predictor``, μ the mean and φ the dispersion. Unless a
docstring says otherwise, every array has one entry for each sample, of shape ``(n,)``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize, nnls
from scipy.special import betainc, betaln, expit, gammaln, log_softmax, logit, xlogy

from .tensor import FloatArray, IntArray

# The working response, and the working weights.
Working = tuple[FloatArray, FloatArray]

# Labels are moved this far from 0 and 1, so that even an unpenalised direction
# that separates the classes has a finite optimum. Counts of zero are raised likewise.
_MARGIN = 1e-6
# The correlation of a sample's trials is kept this far below 1.
_CORRELATION_MARGIN = 1e-12
# Keeps the exponential, and its square, finite.
LARGEST_LOG = 300.0
# Counts are taken to be overdispersed beyond this many standard errors.
_OVERDISPERSED = 3.0
_DISPERSION_STEPS = 8
# As in GCV, each degree of freedom of a fit counts this many times. Otherwise a fit
# that interpolates could claim that there is no overdispersion.
_DOF_INFLATION = 1.4


class Nuisance(NamedTuple):
    """Nuisance parameters that tie the samples together, as Cox's baseline hazard does.

    With them the information about η is not the diagonal W of the working weights, but
    ``(W⁻¹ + F F')⁻¹``. So they are integrated out as random effects with the design F
    are. They stand in for the intercept, but are no part of the linear predictor.

    Attributes:
        features: F, of shape ``(n, k)``. Its coefficients are standard normal.
        shift: What they add to the working response, of shape ``(n,)``.
        constant: What they add to the log marginal likelihood.
    """

    features: FloatArray
    shift: FloatArray
    constant: float


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the response, and its link; by default that is the identity.

    Attributes:
        dispersion: φ, the factor on the variance function. Priors are in units of it.
        link: The function from μ to η.
        mean: Its inverse.
        has_identity_link: Whether the link is the identity, so that η is in the units
            of y.
        is_least_squares: Whether one solve is the whole fit, and also estimates φ.
        is_discrete: Whether y times ``denominator`` is a whole number.
        has_free_variance: Whether the variance of y could differ from the family's.
            That of a binary response cannot.
        denominator: The number of trials, where y is a share of successes.
        inefficiency: The factor on the posterior covariance of weighted least squares,
            where the working weights overstate the Fisher information.
        effects_in_link: How many independent copies of each random effect η holds.
        bounds: The range of each field that ``estimated`` finds by likelihood.
    """

    name: ClassVar[str]
    link: ClassVar[Any] = staticmethod(np.asarray)
    mean: ClassVar[Any] = staticmethod(np.asarray)
    has_identity_link: ClassVar[bool] = True
    is_least_squares: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    # A subclass may compute these three from its fields, as properties.
    has_free_variance: ClassVar[Any] = True
    denominator: ClassVar[Any] = 1.0
    inefficiency: ClassVar[Any] = 1.0
    effects_in_link: ClassVar[int] = 1
    bounds: ClassVar[dict[str, tuple[float, float]]] = {}
    dispersion: float = 1.0

    @abstractmethod
    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        """Return the working response z and weights w of one reweighted step.

        ``w (z - η) / φ`` is the derivative of the log likelihood by η. For an
        exponential family with the link g and the variance function V, that gives
        ``z = η + (y - μ) g'(μ)`` and ``1 / w = V(μ) g'(μ)²``.
        """

    @abstractmethod
    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return each sample's unit deviance, ``2 φ [log p(y | y) - log p(y | μ)]``."""

    @abstractmethod
    def distribution(self, mean: FloatArray) -> Any:
        """Return the frozen SciPy distribution of y times ``denominator``, given μ."""

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        """Return each sample's log likelihood, up to a term in y alone.

        The default is ``-(deviance / φ + log φ) / 2``. It is exact for normal errors,
        and otherwise the extended quasi-likelihood of Nelder and Pregibon (1987).
        """
        deviance = self.deviance(y, predictor)
        return -(deviance / self.dispersion + np.log(self.dispersion)) / 2

    def information(self, predictor: FloatArray) -> FloatArray:
        """Return each sample's Fisher information about η, times φ."""
        return self.working(self.mean(predictor), predictor)[1]

    def out_of(self, trials: Any) -> "Family":
        """Return the family for shares of so many trials; only the binomial changes."""
        return self

    def on_rows(self, rows: IntArray) -> "Family":
        """Return the family for a subset, where it holds a value for each sample."""
        return self

    def response_error(self, y: FloatArray) -> str | None:
        """Return an error message if the family cannot fit these responses."""
        return None

    def sides(self, y: FloatArray) -> FloatArray:
        """Return -1 or 1 where y is at the lower or upper bound of μ, and else 0."""
        return np.zeros(y.shape)

    def marginal(self, variance: Any) -> tuple[Any, Any]:
        """Return the slope a and shift b that average μ over a normal error in η.

        For an error e of this variance, ``E mean(η + e) = mean(a η + b)``.
        """
        return 1.0, 0.0

    def between_groups(self, variance: float) -> tuple[Any, Any]:
        """Return the slope and shift of η that best predict samples of new groups."""
        return self.marginal(variance)

    def constant(
        self, y: FloatArray, offset: FloatArray, weights: FloatArray
    ) -> FloatArray:
        """Return the η that iteration starts from: the offset plus an intercept.

        The intercept is ``link(average y) - link(average mean(offset))``. Under the
        identity and log links, that makes the average μ equal the average y.
        """
        observed = np.average(y, weights=weights)
        from_offset = np.average(self.mean(offset), weights=weights)
        return offset + self.link(observed) - self.link(from_offset)

    def nuisance(
        self,
        y: FloatArray,
        predictor: FloatArray,
        weights: FloatArray,
        tables: list[FloatArray],
    ) -> Nuisance | None:
        """Return the part of the information that is not diagonal, if there is one.

        It need only be right for the columns of ``tables``, which are the model's
        design matrices, each of shape ``(n, p)``. ``weights`` are the samples' own.
        """
        return None

    def reported(self, scale: float) -> dict[str, float]:
        """Return the parameters in the user's units, where y was divided by scale."""
        return {"dispersion": self.dispersion * scale**2}

    def estimated(
        self, y: FloatArray, predictor: FloatArray, weights: FloatArray, dof: float
    ) -> "Family":
        """Return the family with the fields in ``bounds`` estimated, at a fixed η.

        They maximise ``Σ weights [log p(y | η) - h log(information / φ) / 2]``. The
        second term is the log determinant of Laplace's approximation, if every sample
        has the leverage ``h = dof / n``. As in REML, it allows for the degrees of
        freedom that the fit has used.
        """
        if not self.bounds:
            return self
        leverage = min(dof / weights.sum(), 0.98)

        def at(logs: FloatArray) -> Family:
            return replace(self, **dict(zip(self.bounds, np.exp(logs), strict=True)))

        def loss(logs: FloatArray) -> float:
            family = at(logs)
            log_precisions = np.log(family.information(predictor) / family.dispersion)
            terms = family.log_likelihood(y, predictor) - leverage * log_precisions / 2
            return -float(np.average(terms, weights=weights))

        start = np.log([getattr(self, name) for name in self.bounds])
        bounds = np.log(list(self.bounds.values()))
        return at(minimize(loss, start, jac="3-point", bounds=bounds, tol=1e-10).x)


class Gaussian(Family):
    """Normal errors of variance φ."""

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
    """Student's t errors, with ν degrees of freedom and the squared scale φ.

    The working weights are those of the EM algorithm, ``(ν + 1) / (ν + r² / φ)`` for a
    residual r; unlike Newton's they stay positive. Their mean is one, but the Fisher
    information is only ``(ν + 1) / (ν + 3)`` (Lange, Little and Taylor, 1989).
    """

    name = "student"
    # Two degrees of freedom or fewer would leave the variance infinite.
    bounds: ClassVar = {"dispersion": (1e-14, 1e6), "degrees_of_freedom": (2.1, 200.0)}
    degrees_of_freedom: float = 4.0

    @property
    def inefficiency(self) -> float:
        return (self.degrees_of_freedom + 3) / (self.degrees_of_freedom + 1)

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        nu = self.degrees_of_freedom
        return y, (nu + 1) / (nu + (y - predictor) ** 2 / self.dispersion)

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        nu, squares = self.degrees_of_freedom, (y - predictor) ** 2 / self.dispersion
        return self.dispersion * (nu + 1) * np.log1p(squares / nu)

    def distribution(self, mean: FloatArray) -> Any:
        return stats.t(self.degrees_of_freedom, mean, np.sqrt(self.dispersion))

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        nu, log_kernel = self.degrees_of_freedom, super().log_likelihood(y, predictor)
        return log_kernel - betaln(nu / 2, 0.5) - np.log(nu) / 2

    def information(self, predictor: FloatArray) -> FloatArray:
        return np.full(len(predictor), 1 / self.inefficiency)

    def reported(self, scale: float) -> dict[str, float]:
        return super().reported(scale) | {"degrees_of_freedom": self.degrees_of_freedom}


class LogLink(Family):
    """A family with ``η = log μ``. An error of variance v in η adds v / 2 to log μ."""

    link = staticmethod(np.log)
    has_identity_link = False

    def mean(self, predictor: FloatArray) -> FloatArray:
        return np.exp(np.clip(predictor, -LARGEST_LOG, LARGEST_LOG))

    def marginal(self, variance: Any) -> tuple[Any, Any]:
        return 1.0, variance / 2


class Gamma(LogLink):
    """Positive amounts of variance ``φ μ²``: a gamma distribution of shape 1 / φ."""

    name = "gamma"
    bounds: ClassVar = {"dispersion": (1e-8, 1e3)}

    def response_error(self, y: FloatArray) -> str | None:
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


def _overdispersion(
    errors: FloatArray, variances: FloatArray, weights: FloatArray, dof: float, x: Any
) -> tuple[float, float]:
    """Fit the factor ``e = 1 + a + b x`` on the variance, if it is clearly above one.

    For a Poisson count of variance v, the squared Pearson residual ``r² / v`` has a
    mean of one and the precision ``v / (2 v + 1)``. With ``k = 1 - 1.4 dof / n``, let

        ``s = r² / (k v)``  and  ``p = k weights v / (2 v + 1)``.

    Each step minimises ``Σ p (s - e)² / ê² + a² / (1 + â + b̂)²`` over a, b ≥ 0, where
    hats mark the last step's values (Williams, 1982). The penalty leaves all to b
    where x varies too little to tell them apart; at ``x = 1``, e is the mean of s
    weighted by p. The first step, from ``ê = 1``, gives the score statistic
    ``Σ p (e - 1)²``. Weighting by p keeps variances that are all but zero from swamping
    the estimate, or from diluting it.

    Args:
        errors: r, the counts less their fitted means.
        variances: v, the counts' variances at a dispersion of one.
        weights: The samples' weights, which add up to n.
        dof: The fit's degrees of freedom.
        x: What the factor may grow with, scaled to a mean of one; or just one.

    Returns:
        The factor at ``x = 1``, and b.
    """
    left = max(1 - _DOF_INFLATION * dof / weights.sum(), 0.02)
    variances, a, b = variances + _MARGIN**2, 0.0, 0.0
    roots = np.sqrt(left * weights * variances / (2 * variances + 1))
    table = np.c_[roots, roots * x, roots * (errors**2 / variances / left - 1)]
    for step in range(_DISPERSION_STEPS):
        rows = np.vstack([(table.T / (1 + a + b * x)).T, [1 / (1 + a + b), 0, 0]])
        a, b = nnls(rows[:, :2], rows[:, 2])[0].tolist()
        if not step and np.linalg.norm(roots * (a + b * x)) <= _OVERDISPERSED:
            return 1.0, 0.0
    return 1 + a + b, b


class _Counts(LogLink):
    """Counts with the variance function ``μ + excess μ²``."""

    is_discrete = True
    excess = 0.0

    def response_error(self, y: FloatArray) -> str | None:
        if (y < 0).any():
            return (
                f"y must hold counts, but has the negative value {y.min():g}. Drop "
                "those samples, or use family='gaussian'."
            )
        if y.any():
            return None
        return "y is all zeros, so no rate can be estimated. Add samples with counts."

    def sides(self, y: FloatArray) -> FloatArray:
        return -1.0 * (y == 0)

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        mean, floor = self.mean(predictor), _MARGIN * min(y.mean(), 1)
        step = (np.maximum(y, floor) - mean) / np.maximum(mean, floor)
        return predictor + step, np.maximum(mean, floor) / (1 + self.excess * mean)


class Poisson(_Counts):
    """Counts of variance ``φ μ``, where φ is one unless they are clearly overdispersed.

    Tuning would otherwise take the overdispersion for signal, and interpolate. Above
    one, the distribution is the negative binomial of that mean and variance.
    """

    name = "poisson"

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        return 2 * (xlogy(y, y) - y * predictor - y + self.mean(predictor))

    def distribution(self, mean: FloatArray) -> Any:
        if np.all(self.dispersion <= 1 + _MARGIN):
            return stats.poisson(mean)
        dispersion = np.maximum(self.dispersion, 1 + _MARGIN)
        return stats.nbinom(mean / (dispersion - 1), 1 / dispersion)

    def estimated(
        self, y: FloatArray, predictor: FloatArray, weights: FloatArray, dof: float
    ) -> Family:
        mean = self.mean(predictor)
        return Poisson(_overdispersion(y - mean, mean, weights, dof, 1.0)[0])


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    """Counts of variance ``μ + excess μ²``, so of size ``1 / excess``; φ stays one."""

    name = "negative_binomial"
    bounds: ClassVar = {"excess": (1e-6, 1e3)}
    excess: float = 1.0

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        mean, size = self.mean(predictor), 1 / self.excess
        log_ratio = np.log1p(y / size) - np.log1p(mean / size)
        return 2 * (xlogy(y, y) - y * predictor - (y + size) * log_ratio)

    def distribution(self, mean: FloatArray) -> Any:
        return stats.nbinom(1 / self.excess, 1 / (1 + self.excess * mean))

    def log_likelihood(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        size = 1 / self.excess
        log_binomial = -betaln(y + 1, size) - np.log(y + size)
        log_ratio = np.log1p(self.mean(predictor) / size)
        return log_binomial + y * (predictor - np.log(size)) - (y + size) * log_ratio

    def reported(self, scale: float) -> dict[str, float]:
        return {"dispersion": self.excess}


@dataclass(frozen=True)
class BetaBinomial:
    """The successes in m trials, with the binomial's variance times ``excess``.

    Two trials have the correlation ``ρ = (excess - 1) / (m - 1)``, clipped to [0, 1).
    At one they all agree, and the variance is the greatest possible. SciPy's own
    distribution function sums a term for each count, which is too slow for many trials.

    Attributes:
        trials: m.
        probability: p, the mean chance of a success.
        excess: The overdispersion. All three fields broadcast together.
    """

    trials: Any
    probability: FloatArray
    excess: Any

    @property
    def correlation(self) -> FloatArray:
        """ρ, which is zero for one trial."""
        rho = (self.excess - 1) / np.maximum(self.trials - 1, _CORRELATION_MARGIN)
        return np.clip(rho, 0, 1 - _CORRELATION_MARGIN) * (self.trials > 1)

    def var(self) -> FloatArray:
        """Return the variance, ``m p (1 - p) [1 + (m - 1) ρ]``."""
        binomial = self.trials * self.probability * (1 - self.probability)
        return binomial * (1 + (self.trials - 1) * self.correlation)

    def cdf(self, successes: FloatArray) -> FloatArray:
        """Return the approximate chance of at most k successes.

        That is the chance that the Beta(a, b) probability of a success lies under the
        uniform order statistic Beta(c, d), with ``c = k + 1`` and ``d = m - k``. For
        gamma variables of those shapes, it is the chance that G(a) G(d) < G(b) G(c).
        Each product is replaced by a gamma variable of the same mean and variance,
        which leaves an incomplete beta function.

        This is exact for the binomial, and in the negative binomial limit of rare
        successes. It is worst, out by about 0.1, where the trials nearly always agree.
        """
        successes = np.round(successes)
        c = np.clip(successes + 1, 1, self.trials)
        d = self.trials + 1 - c
        # The shapes a and b are p and q over this, which is zero for the binomial.
        odds = self.correlation / (1 - self.correlation)
        p = np.maximum(self.probability, np.finfo(float).tiny ** 0.5)
        q = np.maximum(1 - self.probability, np.finfo(float).eps)
        # The scales of the two products, up to a common factor.
        scale_ad, scale_bc = p + (d + 1) * odds, q + (c + 1) * odds
        threshold = scale_bc / (scale_ad + scale_bc)
        chance = betainc(p * d / scale_ad, q * c / scale_bc, threshold)
        return np.where(successes < 0, 0, np.where(successes < self.trials, chance, 1))


@dataclass(frozen=True)
class Binomial(Family):
    """Shares of successes, with a logit link. Labels are shares of one trial.

    A sample's own number of trials is in its weight, as a multiple of the mean number.
    As for the Poisson family, the variance is raised if it clearly needs to be. For m
    trials the factor is ``c + (m - 1) ρ``, with c ≥ 1. At ``c = 1`` that is Williams's
    (1982) model, and at ``ρ = 0`` the quasi-binomial.

    Attributes:
        dispersion: The overdispersion over ``trials``: a sample of mean weight has the
            variance ``φ μ (1 - μ)``.
        trials: The number of trials of such a sample.
        slope: ρ, which each further trial adds to the overdispersion.
    """

    name = "binomial"
    mean = staticmethod(expit)
    has_identity_link = False
    is_discrete = True
    trials: Any = 1.0
    slope: Any = 0.0

    @property
    def has_free_variance(self) -> bool:
        return bool(np.any(self.trials > 1 + _MARGIN))

    @property
    def denominator(self) -> Any:
        return self.trials

    def out_of(self, trials: Any) -> Family:
        excess = self.dispersion * self.trials + self.slope * (trials - self.trials)
        return Binomial(excess / trials, trials, self.slope)

    def response_error(self, y: FloatArray) -> str | None:
        if y.any() and (y != 1).any():
            return None
        return (
            f"y is {y.min():g} throughout, so no odds can be estimated. Add samples "
            "with the other outcome."
        )

    def sides(self, y: FloatArray) -> FloatArray:
        return 1.0 * (y == 1) - (y == 0)

    def link(self, mean: FloatArray) -> FloatArray:
        return logit(self._clipped(mean))

    def marginal(self, variance: Any) -> tuple[Any, Any]:
        # The logistic curve is close to the probit's of the same slope (MacKay, 1992).
        return (1 + np.pi * variance / 8) ** -0.5, 0.0

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        probability = expit(predictor)
        variance = np.maximum(probability * (1 - probability), _MARGIN / self.trials)
        return predictor + (self._clipped(y) - probability) / variance, variance

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        log_loss = np.logaddexp(0, predictor) - self._clipped(y) * predictor
        return 2 * (log_loss + xlogy(y, y) + xlogy(1 - y, 1 - y))

    def distribution(self, mean: FloatArray) -> Any:
        return BetaBinomial(np.round(self.trials), mean, self.dispersion * self.trials)

    def reported(self, scale: float) -> dict[str, float]:
        if not self.has_free_variance:
            return {}
        return {"dispersion": round(self.dispersion * self.trials, 12)}

    def estimated(
        self, y: FloatArray, predictor: FloatArray, weights: FloatArray, dof: float
    ) -> Family:
        """Return the family at the mean of ``trials``, which may be each sample's."""
        if not self.has_free_variance:
            return self
        typical = float(weights.sum() / np.sum(weights / self.trials))
        # Move each sample's trials out of its weight, to get counts of successes.
        mean, equal = expit(predictor), np.full(len(y), weights.mean())
        trials, x = typical * weights / equal, (self.trials - 1) / (typical - 1)
        variances = trials * mean * expit(-predictor)
        excess, slope = _overdispersion(trials * (y - mean), variances, equal, dof, x)
        return Binomial(excess / typical, typical, slope / (typical - 1))

    def _clipped(self, y: FloatArray) -> FloatArray:
        """Return shares that are strictly between 0 and 1."""
        return np.clip(y, _MARGIN / self.trials, 1 - _MARGIN / self.trials)


class Multinomial(Binomial):
    """K classes. The indicators y and the logits η have the shape ``(K, n)``.

    Its least squares is the first step from equal chances ``p = 1 / K``, with the
    weight ``p (1 - p)``. Only there do the classes have the same weights, so that one
    factorisation tunes them all.
    """

    is_least_squares = True

    def constant(
        self, y: FloatArray, offset: FloatArray, weights: FloatArray
    ) -> FloatArray:
        return offset

    def working(self, y: FloatArray, predictor: FloatArray) -> Working:
        chance = 1 / len(y)
        variance = np.full(y.shape[1], chance * (1 - chance))
        return (y - chance) / variance, variance

    def deviance(self, y: FloatArray, predictor: FloatArray) -> FloatArray:
        return -2 * np.sum(y * log_softmax(predictor, axis=0), axis=0)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Student, Poisson, NegativeBinomial, Gamma, Binomial)
}

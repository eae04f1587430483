"""What a family is, and what several of them share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..types import FloatArray, IntArray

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

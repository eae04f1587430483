"""What a solver returns, and the uncertainty of its coefficient.

``FullSpread``, ``TermsSpread`` and ``Posterior`` are stored in fitted models, so
their fields are part of the pickle format.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .linear import Covariance
from .problem import FixedEffects
from .tensor import Factors, contract, flat, inner, transform
from .types import FloatArray

# Penalty values, and the tuning criterion at each.
Path = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class FullSpread:
    """The uncertainty of ``scale * weights``, expanded by one root per axis."""

    roots: Sequence[FloatArray]
    scale: FloatArray | float
    covariance: Covariance

    def variance(self, design: FloatArray) -> FloatArray:
        """Return the variance of each prediction, in units of the noise."""
        return self.covariance.of(flat(transform(design, self.roots) * self.scale))


@dataclass(frozen=True)
class TermsSpread:
    """The uncertainty of a sum of terms, to first order in all factors at once."""

    factors: Factors
    roots: Sequence[FloatArray]
    covariance: Covariance

    def variance(self, design: FloatArray) -> FloatArray:
        """Return the variance of each prediction, in units of the noise."""
        return self.covariance.of(jacobian(design, self.factors, self.roots))


def axis_jacobian(
    design: FloatArray, factors: Factors, axis: int, roots: FloatArray
) -> FloatArray:
    """Differentiate predictions by ``w``, where a term's factor is ``root @ w``."""
    by_term = contract(design, factors, axis).transpose(1, 0, 2) @ roots
    return flat(by_term.transpose(1, 0, 2))


def jacobian(
    design: FloatArray, factors: Factors, roots: Sequence[FloatArray]
) -> FloatArray:
    """Put every axis's Jacobian side by side."""
    return np.hstack(
        [axis_jacobian(design, factors, a, root) for a, root in enumerate(roots)]
    )


@dataclass
class Fit:
    """One fitted coefficient.

    Attributes:
        spread: ``None`` for a coefficient fixed at zero.
        dof: Its effective number of parameters.
        score: The higher the better, among fits tuned the same way.
        factors: Its terms, if it was fitted as terms.
        penalties: One per axis; one row per term if they differ between terms.
        hyperparameters: The log prior scale, then each axis's shape; a row per term.
        paths: Computes the tuning criterion along each penalty.
        objectives: The objective after each step of block descent.
    """

    name: str
    coef: FloatArray
    fixed: FixedEffects
    spread: FullSpread | TermsSpread | None
    noise: float
    dof: float
    score: float
    n_iter: int = 1
    converged: bool = True
    factors: Factors | None = None
    penalties: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    hyperparameters: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    paths: Callable[[], list[Path]] = list
    objectives: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Posterior:
    """One member of an average of fits."""

    weight: float
    coef: FloatArray
    fixed: FixedEffects
    spread: FullSpread | TermsSpread | None
    noise: float

    def mean(self, design: FloatArray, unpenalised: FloatArray) -> FloatArray:
        """Return the linear predictor."""
        effects = self.fixed.coefficients(self.coef)
        return inner(design, self.coef) + unpenalised @ effects

    def variance(self, design: FloatArray, unpenalised: FloatArray) -> FloatArray:
        """Return the variance of the linear predictor."""
        total = np.sum((unpenalised @ self.fixed.root.T) ** 2, axis=1)
        if self.spread is not None:
            usual = np.tensordot(unpenalised, self.fixed.on_design, 1)
            total = total + self.spread.variance(design - usual)
        return self.noise * total


def mixture_variance(
    members: Sequence[Posterior], design: FloatArray, unpenalised: FloatArray
) -> FloatArray:
    """Return the variance within the members plus that between them."""
    weights = np.array([member.weight for member in members])
    means = np.array([member.mean(design, unpenalised) for member in members])
    within = np.array([member.variance(design, unpenalised) for member in members])
    return weights @ (within + (means - weights @ means) ** 2)

"""Integrate random effects out of a least-squares problem.

The components, and the blocks that are not being solved for, make the residuals
correlated. Whitening the rows removes that, so no solver needs to know of them.

A small linear mixed model, on which the components are estimated and checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .innovations import Filters
from .random_effects import Incidence, MixedEquations, RandomEffect
from .ridge import triangular_root
from .types import BoolArray, FloatArray


@dataclass(frozen=True)
class Shrinkage:
    """Multiplies the rows' part along each orthonormal column by a factor."""

    basis: FloatArray
    factors: FloatArray

    def __call__(self, rows: FloatArray) -> FloatArray:
        along = self.basis.T @ rows
        change = self.basis @ (along.T * (self.factors - 1)).T
        change += rows
        return change

    transposed = __call__

    @property
    def log_det(self) -> float:
        """Half the log determinant of the covariance that this whitens."""
        return -float(np.log(self.factors).sum())

    @property
    def dof(self) -> float:
        """The degrees of freedom that the columns use."""
        return float(np.sum(1 - self.factors**2))


@dataclass(frozen=True)
class Whitening:
    """Weights the rows by ``root**2``, then whitens the random effects in steps."""

    root: FloatArray
    steps: list[MixedEquations | Shrinkage]

    def __call__(self, rows: FloatArray) -> FloatArray:
        rows = (rows.T * self.root).T
        for step in self.steps:
            rows = step(rows)
        return rows

    def transposed(self, white: FloatArray) -> FloatArray:
        """Apply the transpose."""
        for step in reversed(self.steps):
            white = step.transposed(white)
        return (white.T * self.root).T

    def solve(self, residual: FloatArray) -> FloatArray:
        """Multiply residuals by the inverse of their covariance."""
        return self.transposed(self(residual))

    @property
    def log_det(self) -> float:
        """Half the log determinant that the random effects add to the covariance."""
        return sum(step.log_det for step in self.steps)

    @property
    def dof(self) -> float:
        """About how many degrees of freedom the random effects use."""
        return sum(step.dof for step in self.steps)


def whitening(
    weights: FloatArray,
    random_effects: Sequence[RandomEffect],
    variances: FloatArray,
    other_terms: FloatArray | None = None,
) -> Whitening:
    """Whiten ``1 / weights``, plus the components, plus ``others @ others.T``."""
    found = Whitening(np.sqrt(weights), [])
    if len(used := np.flatnonzero(variances[:, 0])):
        incidence = Incidence(
            [random_effects[index] for index in used.tolist()], weights
        )
        found.steps.append(MixedEquations(incidence, variances[used]))
    if other_terms is not None:
        basis, sizes, _ = np.linalg.svd(found(other_terms), full_matrices=False)
        found.steps.append(Shrinkage(basis, (1 + sizes**2) ** -0.5))
    return found


# A variance is searched as the log of itself plus this share of the noise in a site's
# mean, so that the search can reach zero and leave it again.
_SOFTENING = 0.1


@dataclass(frozen=True)
class Regression:
    """Weights in *whitened* coordinates, whose posterior covariance is the identity.

    Attributes:
        root: Takes those coordinates to the features' and fixed effects' weights.
        table: The features and fixed effects, in those coordinates.
    """

    whitening: Whitening
    root: FloatArray
    table: FloatArray

    @cached_property
    def influence(self) -> FloatArray:
        """What a unit in each sample's response adds to each coordinate."""
        return self.whitening.solve(self.table)

    def scores(self, response: FloatArray) -> FloatArray:
        """Return the residuals of columns of responses, over their covariance."""
        fitted = self.influence @ (self.influence.T @ response)
        return self.whitening.solve(response) - fitted


@dataclass(frozen=True)
class MixedModel:
    """``response = columns @ flat + features @ normal + effects + noise``.

    Attributes:
        weights: The samples' precisions.
        response: One row of numbers, or several that share the variances.
        dof: The degrees of freedom that the free parameters leave in each response.
        noise: The variance that the features' weights and the effects are measured in.
        is_noise_known: If not, it is estimated together with the components.
        largest: A limit on the components' variances, over the noise's.
    """

    random_effects: Sequence[RandomEffect]
    weights: FloatArray
    features: FloatArray
    columns: FloatArray
    response: FloatArray
    dof: float
    noise: float = 1.0
    is_noise_known: bool = False
    largest: float = np.inf

    @cached_property
    def level_noise(self) -> FloatArray:
        """For each component, the noise variance in the mean of a typical site."""
        return (
            np.array([len(each.labels) for each in self.random_effects])
            / self.weights.sum()
        )

    @property
    def softening(self) -> FloatArray:
        """What each variance is raised by, before its log is taken."""
        return _SOFTENING * self.level_noise

    def to_logs(self, variances: FloatArray) -> FloatArray:
        """Return the components' variances, then ranges, as they are searched."""
        softened = variances[:, 0] + self.softening
        return np.log(np.r_[softened, variances[self.has_range, 1]])

    def from_logs(self, logs: FloatArray) -> FloatArray:
        """Undo ``to_logs``."""
        variances = np.ones((count := len(self.random_effects), 2))
        excess = np.expm1(logs[:count] - np.log(self.softening))
        variances[:, 0] = np.maximum(excess, 0) * self.softening
        variances[self.has_range, 1] = np.exp(logs[count:])
        return variances

    @property
    def has_range(self) -> BoolArray:
        """Whether each component is a process."""
        return np.array([each.has_range for each in self.random_effects], bool)

    def regression(self, variances: FloatArray) -> Regression:
        """Return the posterior of the features' and fixed effects' weights."""
        if (key := variances.tobytes()) not in self._regressions:
            whiten = whitening(self.weights, self.random_effects, variances)
            table = np.hstack([self.features, self.columns])
            prior = np.eye(table.shape[1])[: self.features.shape[1]]
            root = np.linalg.inv(triangular_root(np.vstack([whiten(table), prior])))
            self._regressions[key] = Regression(whiten, root, table @ root)
        return self._regressions[key]

    @cached_property
    def _regressions(self) -> dict[bytes, Regression]:
        return {}

    def innovations(
        self, variances: FloatArray, count: int, rng: np.random.Generator
    ) -> tuple[Filters, FloatArray, FloatArray]:
        """Draw from the posterior of everything that is unknown, by Matheron's rule.

        Residuals are smaller than errors, and in some directions far smaller. Draws
        from the posterior are not.

        Returns:
            The filters; their innovations; and the features' weights. Each has a column
            for each draw, and with several responses for each response of each draw.
        """
        root = np.sqrt(self.weights)[:, None]
        response = np.atleast_2d(self.response).T / np.sqrt(self.noise)
        response, fitted = np.tile(response, count), self.regression(variances)
        whitened = fitted.influence.T @ response
        whitened += rng.normal(size=whitened.shape)
        residuals = root * (response - fitted.table @ whitened)
        filters = Filters.of(self.random_effects, self.weights, variances)
        shared = whitened[:0]
        if filters.shared is not None:
            effects = MixedEquations(
                Incidence(self.random_effects, self.weights), variances
            )
            shared = rng.normal(size=(len(effects.scales), response.shape[1]))
            prior = effects.colour(shared) + rng.normal(size=response.shape)
            shared += effects(residuals - prior)[len(root) :]
            shared = shared[filters.is_shared]
        weights = (fitted.root @ whitened)[: self.features.shape[1]]
        return *filters.fitted_to(residuals, shared, root * self.columns), weights

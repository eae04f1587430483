"""A linear mixed model, and the whitening that integrates its random effects out.

The random effects, and the blocks that are not being solved for, make the residuals
correlated, with a covariance V in units of the noise. A whitening is a matrix A with
``A' A = V⁻¹``. Applied to the rows of a regression it removes that correlation, so no
solver needs to know of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .innovations import Filters
from .random_effects import Incidence, MixedEquations, RandomEffect
from .ridge import triangular_root
from .tensor import BoolArray, FloatArray

# A variance is searched as the log of itself plus this share of the noise in a level's
# mean, so that the search can reach zero and leave it again.
_SOFTENING = 0.1


class Shrinkage:
    """Whitens the covariance ``I + F F'``, for some features F of shape ``(n, p)``.

    If ``F = U diag(s) V'``, a row's part along each column of U is multiplied by
    ``(1 + s²)^(-1/2)``.

    Attributes:
        log_det: ``log|I + F F'| / 2``.
        dof: The degrees of freedom that the features use.
    """

    def __init__(self, features: FloatArray) -> None:
        self._basis, sizes, _ = np.linalg.svd(features, full_matrices=False)
        self._factors = (1 + sizes**2) ** -0.5
        self.log_det = -float(np.log(self._factors).sum())
        self.dof = float(np.sum(1 - self._factors**2))

    def __call__(self, rows: FloatArray) -> FloatArray:
        """Whiten an array of shape ``(n,)`` or ``(n, k)``."""
        along = self._basis.T @ rows
        change = self._basis @ (along.T * (self._factors - 1)).T
        change += rows
        return change

    transposed = __call__


class Whitening:
    """Whitens ``diag(1 / weights)``, plus the random effects, plus ``F F'``, in steps.

    Args:
        weights: The samples' precisions, of shape ``(n,)``.
        random_effects: Those of the samples.
        variances: For each, its variance over the noise's, and its range.
        other_terms: The features F of other blocks, if there are any.

    Attributes:
        root: The root of the weights, which is the first step.
        steps: The others.
        log_det: Half the log determinant that those add to the covariance.
    """

    def __init__(
        self,
        weights: FloatArray,
        random_effects: Sequence[RandomEffect],
        variances: FloatArray,
        other_terms: FloatArray | None = None,
    ) -> None:
        self.root = np.sqrt(weights)
        self.steps: list[MixedEquations | Shrinkage] = []
        if used := np.flatnonzero(variances[:, 0]).tolist():
            incidence = Incidence([random_effects[index] for index in used], weights)
            self.steps.append(MixedEquations(incidence, variances[used]))
        if other_terms is not None:
            self.steps.append(Shrinkage(self(other_terms)))
        self.log_det = sum(step.log_det for step in self.steps)

    def __call__(self, rows: FloatArray, n_steps: int | None = None) -> FloatArray:
        """Return ``A @ rows``, or take only the first steps. Rows may be added."""
        rows = (rows.T * self.root).T
        for step in self.steps[:n_steps]:
            rows = step(rows)
        return rows

    def transposed(self, white: FloatArray) -> FloatArray:
        """Return ``A' @ white``."""
        for step in reversed(self.steps):
            white = step.transposed(white)
        return (white.T * self.root).T

    def solve(self, residuals: FloatArray) -> FloatArray:
        """Return ``V⁻¹ @ residuals``."""
        return self.transposed(self(residuals))


class Regression:
    """The posterior of a mixed model's weights and fixed effects, at given variances.

    It is written in q *whitened* coordinates, whose posterior covariance is I.

    Attributes:
        whitening: That of the noise and the random effects.
        root: Takes those coordinates to the weights, followed by the fixed effects.
        table: The features and fixed effects in those coordinates, as ``(n, q)``.
        influence: ``V⁻¹ table``: what a unit in each response adds to each coordinate.
    """

    def __init__(self, model: "MixedModel", variances: FloatArray) -> None:
        self.whitening = Whitening(model.weights, model.random_effects, variances)
        table = np.hstack([model.features, model.columns])
        prior = np.eye(table.shape[1])[: model.features.shape[1]]
        stacked = np.vstack([self.whitening(table), prior])
        self.root = np.linalg.inv(triangular_root(stacked))
        self.table = table @ self.root
        self.influence = self.whitening.solve(self.table)

    def scores(self, response: FloatArray) -> FloatArray:
        """Return V⁻¹ times the residuals, for responses of shape ``(n, k)``."""
        fitted = self.influence @ (self.influence.T @ response)
        return self.whitening.solve(response) - fitted


@dataclass(frozen=True)
class MixedModel:
    """``y = C b + F w + random effects + noise``, with flat b and standard normal w.

    Attributes:
        weights: The samples' precisions, of shape ``(n,)``.
        features: F, of shape ``(n, p)``.
        columns: C, of shape ``(n, c)``.
        response: y, of shape ``(n,)``; or rows of several that share the variances.
        dof: The degrees of freedom that the free parameters leave in each response.
        noise: The variance that w and the random effects are measured in.
        is_noise_known: If not, it is estimated together with the other variances.
        largest: A limit on the random effects' variances, over the noise's.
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
    _regressions: dict[bytes, Regression] = field(default_factory=dict, init=False)

    @cached_property
    def level_noise(self) -> FloatArray:
        """For each random effect, the noise variance in the mean of a typical level."""
        counts = [len(effect.labels) for effect in self.random_effects]
        return np.array(counts) / self.weights.sum()

    @property
    def has_range(self) -> BoolArray:
        """Whether each random effect is a process."""
        return np.array([effect.has_range for effect in self.random_effects], bool)

    def to_logs(self, variances: FloatArray) -> FloatArray:
        """Return the logs of the softened variances, and then those of the ranges."""
        softened = variances[:, 0] + _SOFTENING * self.level_noise
        return np.log(np.r_[softened, variances[self.has_range, 1]])

    def from_logs(self, logs: FloatArray) -> FloatArray:
        """Undo ``to_logs``: return a row of variance and range for each effect."""
        softening, count = _SOFTENING * self.level_noise, len(self.random_effects)
        variances = np.ones((count, 2))
        excess = np.expm1(logs[:count] - np.log(softening))
        variances[:, 0] = np.maximum(excess, 0) * softening
        variances[self.has_range, 1] = np.exp(logs[count:])
        return variances

    def regression(self, variances: FloatArray) -> Regression:
        """Return the posterior of w and b. Each is computed once."""
        if (key := variances.tobytes()) not in self._regressions:
            self._regressions[key] = Regression(self, variances)
        return self._regressions[key]

    def innovations(
        self, variances: FloatArray, count: int, rng: np.random.Generator
    ) -> tuple[Filters, FloatArray, FloatArray]:
        """Draw from the posterior of everything that is unknown, by Matheron's rule.

        Residuals are smaller than errors, and in some directions far smaller. Draws
        from the posterior are not.

        Returns:
            The filters; their innovations; and the weights w. Each has a column for
            each draw, and with several responses for each response of each draw.
        """
        root, fitted = np.sqrt(self.weights)[:, None], self.regression(variances)
        response = np.tile(np.atleast_2d(self.response).T / np.sqrt(self.noise), count)
        whitened = fitted.influence.T @ response
        whitened += rng.normal(size=whitened.shape)
        residuals = root * (response - fitted.table @ whitened)
        filters = Filters.of(self.random_effects, self.weights, variances)
        shared = whitened[:0]
        if filters.shared is not None:
            incidence = Incidence(self.random_effects, self.weights)
            effects = MixedEquations(incidence, variances)
            shared = rng.normal(size=(len(effects.scales), response.shape[1]))
            prior = effects.colour(shared) + rng.normal(size=response.shape)
            shared += effects(residuals - prior)[len(root) :]
            shared = shared[filters.is_shared]
        weights = (fitted.root @ whitened)[: self.features.shape[1]]
        return *filters.fitted_to(residuals, shared, root * self.columns), weights

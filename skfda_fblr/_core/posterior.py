"""What a solver returns, and the uncertainty of its coefficient.

``FullSpread``, ``TermsSpread`` and ``Posterior`` are stored in fitted models, so
their fields are part of the pickle format.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np
from scipy.special import ndtr, ndtri

from .linear import Covariance
from .problem import FixedEffects
from .tensor import Factors, contract, flat, from_coordinates, inner, transform
from .types import FloatArray

_NUMBERS_PER_BATCH = 2**20
_BISECTIONS = 24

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

    def on_grid(self, functionals: Sequence[FloatArray]) -> FloatArray:
        """Return ``variance`` for every outer product of one row from each matrix."""
        maps = [(f @ root).T for f, root in zip(functionals, self.roots, strict=True)]
        scale = np.broadcast_to(self.scale, [len(matrix) for matrix in maps])

        def squares(rows: FloatArray) -> FloatArray:
            total = np.zeros([matrix.shape[1] for matrix in maps])
            size = max(_NUMBERS_PER_BATCH // max(total.size, scale.size), 1)
            for start in range(0, len(rows), size):
                batch = rows[start : start + size].reshape(-1, *scale.shape)
                total += np.sum(transform(batch * scale, maps) ** 2, axis=0)
            return total

        variance, seen = squares(self.covariance.root), self.covariance.seen
        if seen is None:
            return variance
        prior = transform(scale**2, [matrix**2 for matrix in maps])
        return variance + np.maximum(prior - squares(seen), 1e-15 * prior)


@dataclass(frozen=True)
class TermsSpread:
    """The uncertainty of a sum of terms, to first order in all factors at once."""

    factors: Factors
    roots: Sequence[FloatArray]
    covariance: Covariance

    def variance(self, design: FloatArray) -> FloatArray:
        """Return the variance of each prediction, in units of the noise."""
        return self.covariance.of(jacobian(design, self.factors, self.roots))

    def on_grid(self, functionals: Sequence[FloatArray]) -> FloatArray:
        """Return ``variance`` for every outer product of one row from each matrix."""
        shape = [len(matrix) for matrix in functionals]
        values = from_coordinates(self.factors, functionals)
        slopes = [f @ root for f, root in zip(functionals, self.roots, strict=True)]
        size, variances = _NUMBERS_PER_BATCH // self.covariance.root.shape[1] + 1, []
        for start in range(0, prod(shape), size):
            cells = np.unravel_index(
                range(start, min(start + size, prod(shape))), shape
            )
            at = [v[:, index] for v, index in zip(values, cells, strict=True)]
            blocks = [
                slope[..., index, :] * np.prod(np.delete(at, axis, 0), 0)[..., None]
                for axis, (slope, index) in enumerate(zip(slopes, cells, strict=True))
            ]
            rows = np.hstack([flat(block.transpose(1, 0, 2)) for block in blocks])
            variances.append(self.covariance.of(rows))
        return np.concatenate(variances).reshape(shape)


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

    def at(
        self, design: FloatArray, unpenalised: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mean and variance of each row's linear predictor."""
        design = design - np.tensordot(unpenalised, self.fixed.on_design, 1)
        mean = inner(design, self.coef) + unpenalised @ self.fixed.on_response
        variance = np.sum((unpenalised @ self.fixed.root.T) ** 2, axis=1)
        if self.spread is not None:
            variance = variance + self.spread.variance(design)
        return mean, self.noise * variance

    def on_grid(
        self, functionals: Sequence[FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Return the coefficient's mean and variance under a grid of functionals."""
        mean = transform(self.coef, [matrix.T for matrix in functionals])
        if self.spread is None:
            return mean, np.zeros(mean.shape)
        return mean, self.noise * self.spread.on_grid(functionals)


def mixture_variance(
    members: Sequence[Posterior], design: FloatArray, unpenalised: FloatArray
) -> FloatArray:
    """Return the variance within the members plus that between their means."""
    weights = np.array([member.weight for member in members])
    means, within = np.swapaxes(
        [each.at(design, unpenalised) for each in members], 0, 1
    )
    return weights @ (within + (means - weights @ means) ** 2)


def mixture_half_width(
    members: Sequence[Posterior],
    functionals: Sequence[FloatArray],
    centre: FloatArray,
    level: float,
    quantile: float,
) -> FloatArray:
    """Return how far from a centre the mixture's interval about its own mean reaches.

    A variance would not do: one vague member of little weight would dominate it.
    Each member is widened so that, alone, it would give ``quantile`` deviations.
    """
    weights = np.array([member.weight for member in members])
    means, variances = np.swapaxes(
        [each.on_grid(functionals) for each in members], 0, 1
    )
    mean = np.tensordot(weights, means, 1)
    offsets = np.abs(means - mean)
    high = np.max(offsets + quantile * np.sqrt(variances), axis=0)
    stds = (
        np.sqrt(variances) * quantile / ndtri((1 + level) / 2) + 1e-30 * high + 1e-150
    )
    low = np.zeros_like(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = ndtr((middle - offsets) / stds) - ndtr((-middle - offsets) / stds)
        is_enough = np.tensordot(weights, inside, 1) >= level
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high + np.abs(mean - centre)

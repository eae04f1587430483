"""The three-term penalty with no limit on the rank: one ridge regression."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ...linalg.linear import Ridge
from ...linalg.newton import Derivatives, Hyperprior, maximise
from ...linalg.tensor import flat
from ...types import FloatArray
from ..fit import Path
from ..problem import LeastSquares
from .gcv import penalty_grid

# Stands in for zero, on entries that no axis penalises.
_LEAST_PENALTY = 1e-10


def penalty_weights(
    roughness: Sequence[FloatArray], penalties: FloatArray
) -> FloatArray:
    """Return the penalty on each entry of the coefficient."""
    logs = [np.log1p(p * d) for p, d in zip(penalties, roughness, strict=True)]
    return np.expm1(reduce(np.add.outer, logs))


class FullPoint:
    """The fit at given penalties."""

    def __init__(
        self,
        problem: LeastSquares,
        roughness: Sequence[FloatArray],
        penalties: FloatArray,
    ) -> None:
        self._problem, self._roughness, self.penalties = problem, roughness, penalties
        self._weights = penalty_weights(roughness, penalties)
        self.scale = (problem.n_samples * (self._weights + _LEAST_PENALTY)) ** -0.5
        self.ridge = Ridge(flat(problem.design * self.scale), problem.response)

    @property
    def coef(self) -> FloatArray:
        """The fitted coefficient."""
        mean = self.ridge.mean
        return self.scale * mean.reshape(*mean.shape[:-1], *self.scale.shape)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood."""
        return self._problem.log_evidence(self.ridge.minimum, self.ridge.log_det)

    def derivatives(self) -> Derivatives:
        """Differentiate that by each log penalty."""
        common = -(1 + self._weights) / (self._weights + _LEAST_PENALTY)
        axes = np.ix_(*map(np.multiply, self.penalties, self._roughness))
        slopes = np.array([(common * x / (1 + x)).ravel() for x in axes])
        explained = self.ridge.explained_diagonal
        count = self.ridge.n_responses
        moved = np.tile(slopes, count) * self.ridge.mean.ravel()
        traces, products = slopes @ explained, self.ridge.explained_products(moved)
        return self._problem.derivatives(self.ridge, moved, count * traces, products)


def most_evident_penalties(
    problem: LeastSquares, roughness: Sequence[FloatArray], max_iter: int
) -> tuple[FloatArray, Callable[[], list[Path]], int, bool]:
    """Maximise the marginal likelihood over the penalties.

    Returns:
        The penalties, a function that traces the criterion along each, the number
        of iterations, and whether they converged.
    """

    def evaluate(logs: FloatArray) -> FullPoint:
        return FullPoint(problem, roughness, np.exp(logs))

    low, high = np.log([penalty_grid(d, 1)[[0, -1]] for d in roughness]).T
    hyperprior = Hyperprior((low + high) / 2, np.full(len(low), 100.0), low, high)
    optimum = maximise(evaluate, np.linspace(low, high, 7), hyperprior, max_iter)

    def paths() -> list[Path]:
        steps = np.log(10) * np.arange(-4, 5)[:, None]
        lines = [optimum.values + steps * unit for unit in np.eye(len(low))]
        return [
            (
                np.exp(line[:, axis]),
                -np.array([evaluate(x).log_likelihood for x in line]),
            )
            for axis, line in enumerate(lines)
        ]

    return np.exp(optimum.values), paths, optimum.n_iter, optimum.converged

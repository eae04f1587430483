"""Choose the penalties: generalised cross-validation, and the search of a grid.

The three-term penalty with no limit on the rank: one ridge regression.

Linear fits with one penalty, or with none and a choice of columns.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .fit import Path
from .least_squares import LeastSquares
from .newton import Derivatives, Hyperprior, maximise
from .ridge import Ridge, ridge_path
from .tensor import flat
from .types import FloatArray, IntArray

# Plain GCV nearly interpolates small samples. Kim and Gu (2004) suggest this factor.
INFLATION = 1.4
_ROUNDS = 4
_DIAGONAL_POINTS = 9


def gcv(
    problem: LeastSquares, squares: FloatArray | float, dof: FloatArray | float
) -> FloatArray:
    """Return the criterion; it is huge, and rising, once the dof are used up."""
    each = problem.dof / len(np.atleast_2d(problem.response))
    left = (each - INFLATION * np.asarray(dof)) / problem.n_samples
    total = float(np.vdot(problem.response, problem.response))
    criterion = np.where(
        left > 1e-3,
        (squares + 1e-14 * total) / np.maximum(left, 1e-3) ** 2,
        total * 1e6 * (2 - left),
    )
    return criterion / problem.n_samples


def penalty_grid(roughness: FloatArray, per_decade: int) -> FloatArray:
    """Return penalties from one that shrinks nothing to one that shrinks everything."""
    positive = roughness[roughness > 0]
    if not len(positive):
        return np.ones(1)
    decades = min(np.log10(positive[-1] / positive[0]), 14)
    steps = np.arange(-np.round((decades + 3) * per_decade), 3 * per_decade + 1)
    return 10.0 ** (steps / per_decade) / positive[0]


def search_grid(
    criteria: Callable[[list[FloatArray]], Sequence[float]],
    roughness: Sequence[FloatArray],
) -> tuple[FloatArray, list[Path]]:
    """Minimise along the grid's diagonal, then along each axis until nothing moves.

    Args:
        criteria: Gives the criterion for each of several sets of penalties.
        roughness: Sets the range of each axis's grid, which has a point per decade.

    Returns:
        The best penalties, and the criterion along each.
    """
    grids = [penalty_grid(d, 1) for d in roughness]
    known: dict[tuple[int, ...], float] = {}

    def penalties(index: tuple[int, ...]) -> FloatArray:
        return np.array([grid[i] for grid, i in zip(grids, index, strict=True)])

    def best_of(indices: list[tuple[int, ...]]) -> tuple[int, ...]:
        new = [index for index in dict.fromkeys(indices) if index not in known]
        if new:
            known.update(zip(new, criteria(list(map(penalties, new))), strict=True))
        least = min(known[index] for index in indices) * (1 + 1e-9)
        return [index for index in indices if known[index] <= least][-1]

    def line(axis: int) -> list[tuple[int, ...]]:
        return [(*best[:axis], i, *best[axis + 1 :]) for i in range(len(grids[axis]))]

    diagonal = np.linspace(0, [len(grid) - 1 for grid in grids], _DIAGONAL_POINTS)
    best = best_of([tuple(index) for index in diagonal.round().astype(int).tolist()])
    for _ in range(_ROUNDS):
        before = best
        for axis in range(len(grids)):
            best = best_of(line(axis))
        if best == before:
            break
    paths = []
    for axis, grid in enumerate(grids):
        best_of(line(axis))
        paths.append((grid, np.array([known[index] for index in line(axis)])))
    return penalties(best), paths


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
        return self._problem.log_marginal(self.ridge.minimum, self.ridge.log_det)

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


def reml_penalties(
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


_PENALTIES = np.logspace(-14, 3, 341)


def fit_single_penalty(
    problem: LeastSquares, features: FloatArray, free: np.ndarray, penalty: float | None
) -> tuple[FloatArray, float]:
    """Minimise the mean squared residual plus ``penalty * |w[~free]|^2``.

    ``None`` chooses the penalty by restricted marginal likelihood.

    Returns:
        The weights and the penalty.
    """
    unpenalised, rest = features[:, free], features[:, ~free]
    inverse = np.linalg.pinv(unpenalised, 1e-10)
    n_free = round(float(np.vdot(inverse.T, unpenalised)))
    if n_free >= problem.dof:
        raise ValueError(
            f"Too few samples: {n_free} parameters and the intercept have no penalty. "
            "Add samples, or use a kernel that leaves fewer functions free."
        )
    response = problem.response - unpenalised @ (inverse @ problem.response)
    projected = rest - unpenalised @ (inverse @ rest)
    if penalty is None:
        grid = _PENALTIES * (np.vdot(rest, rest) or 1.0)
        minima, log_dets, *_ = ridge_path(projected, response, grid)
        reduced = replace(problem, n_samples=problem.n_samples - n_free)
        evidence = list(map(reduced.log_marginal, minima + 1e-300, log_dets))
        penalty = float(grid[np.argmax(evidence)] / problem.n_samples)
    scale = (problem.n_samples * penalty) ** -0.5
    weights = np.empty(len(free))
    weights[~free] = scale * Ridge(scale * projected, response).mean
    weights[free] = inverse @ (problem.response - rest @ weights[~free])
    return weights, penalty


def best_prefix(
    problem: LeastSquares, features: FloatArray, orders: Iterable[IntArray]
) -> IntArray:
    """Return the first columns of some order whose least-squares fit has least GCV."""
    total = problem.response @ problem.response
    best, least = np.empty(0, int), float(gcv(problem, total, 0))
    for order in orders:
        if not len(order := order[: min(len(features), int(problem.dof)) - 1]):
            continue
        along = problem.response @ np.linalg.qr(features[:, order])[0]
        squares = np.maximum(total - np.cumsum(along**2), 0)
        criterion = gcv(problem, squares, 1.0 + np.arange(len(order)))
        if criterion.min() < least:
            best, least = order[: criterion.argmin() + 1], criterion.min()
    return best

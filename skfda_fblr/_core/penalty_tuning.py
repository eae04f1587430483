"""Choose penalties by generalised cross-validation (GCV), or by REML.

This serves the paper's penalty, which with no limit on the rank is one ridge
regression. It also serves the baselines, which have one penalty or choose columns.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from .fit import Path
from .least_squares import LeastSquares, TooFewSamples
from .newton import Derivatives, Hyperprior, maximise
from .ridge import Ridge, ridge_path
from .tensor import BoolArray, FloatArray, IntArray, flat

# For each axis, the eigenvalues d of its penalty, ascending. The design is in
# coordinates in which every axis's penalty is diagonal.
Roughness = Sequence[FloatArray]
# A point of a grid: an index into each axis's penalties.
_Point = tuple[int, ...]

# Plain GCV nearly interpolates small samples. Kim and Gu (2004) suggest this factor.
_DOF_INFLATION = 1.4
_ROUNDS = 4
_DIAGONAL_POINTS = 9
# Stands in for zero, on entries that no axis penalises.
_LEAST_PENALTY = 1e-10
# The grid of a single penalty, relative to the features' sum of squares.
_SINGLE_PENALTIES = np.logspace(-14, 3, 341)


def gcv(
    problem: LeastSquares, squares: FloatArray | float, dof: FloatArray | float
) -> FloatArray:
    """Return ``(squares / n) / (1 - (p + 1.4 dof) / n)²`` (Craven and Wahba, 1979).

    ``squares`` is a fit's residual sum of squares, ``dof`` the trace of its hat matrix,
    and p the number of fixed effects. Both arguments may be arrays. Once the degrees of
    freedom are used up the criterion is huge, and keeps rising.
    """
    available = problem.dof / len(np.atleast_2d(problem.response))
    share_left = (available - _DOF_INFLATION * np.asarray(dof)) / problem.n_samples
    total = float(np.vdot(problem.response, problem.response))
    usual = (squares + 1e-14 * total) / np.maximum(share_left, 1e-3) ** 2
    saturated = total * 1e6 * (2 - share_left)
    return np.where(share_left > 1e-3, usual, saturated) / problem.n_samples


def penalty_grid(roughness: FloatArray, per_decade: int) -> FloatArray:
    """Return one axis's penalties, evenly spaced in their logs.

    They go from ``0.001 / max d``, which shrinks nothing, to ``1000 / min d``, which
    shrinks everything. Only positive d count, and at most 14 decades of them.
    """
    positive = roughness[roughness > 0]
    if not len(positive):
        return np.ones(1)
    decades = min(np.log10(positive[-1] / positive[0]), 14)
    steps = np.arange(-np.round((decades + 3) * per_decade), 3 * per_decade + 1)
    return 10.0 ** (steps / per_decade) / positive[0]


def last_minimum(criterion: FloatArray) -> int:
    """Return the last index that ties with the minimum: the smoothest of such fits."""
    return np.flatnonzero(criterion <= np.nanmin(criterion) * (1 + 1e-9))[-1]


def search_grid(
    criteria: Callable[[list[FloatArray]], Iterable[float]], roughness: Roughness
) -> tuple[FloatArray, list[Path]]:
    """Minimise along the grid's diagonal, then along each axis until nothing moves.

    Args:
        criteria: Gives the criterion for each of several sets of penalties. It is asked
            about no set twice.
        roughness: Sets the range of each axis's grid, which has a point per decade.

    Returns:
        The best penalties; and for each axis, its grid and the criterion along it.
    """
    grids = [penalty_grid(d, 1) for d in roughness]
    known: dict[_Point, float] = {}

    def penalties(point: _Point) -> FloatArray:
        return np.array([grid[i] for grid, i in zip(grids, point, strict=True)])

    def evaluate(points: list[_Point]) -> FloatArray:
        if new := [point for point in dict.fromkeys(points) if point not in known]:
            known.update(zip(new, criteria(list(map(penalties, new))), strict=True))
        return np.array([known[point] for point in points])

    def line(axis: int) -> list[_Point]:
        return [(*best[:axis], i, *best[axis + 1 :]) for i in range(len(grids[axis]))]

    diagonal = np.linspace(0, [len(grid) - 1 for grid in grids], _DIAGONAL_POINTS)
    points = [tuple(point) for point in diagonal.round().astype(int).tolist()]
    best = points[last_minimum(evaluate(points))]
    for _ in range(_ROUNDS):
        before = best
        for axis in range(len(grids)):
            best = line(axis)[last_minimum(evaluate(line(axis)))]
        if best == before:
            break
    paths = [(grid, evaluate(line(axis))) for axis, grid in enumerate(grids)]
    return penalties(best), paths


class FullPoint:
    """The paper's estimator with no limit on the rank, at given penalties λ.

    Each entry of the coefficient has the penalty ``w = Π_a (1 + λ_a d_a) - 1``. That is
    an independent normal prior of variance ``1 / (n w)``, in units of the noise.

    Attributes:
        scale: The prior standard deviations, in the shape of the coefficient.
        ridge: The ridge regression for the coefficient over them.
    """

    def __init__(
        self, problem: LeastSquares, roughness: Roughness, penalties: FloatArray
    ) -> None:
        self._problem = problem
        # Each axis's λ d, shaped to broadcast along that axis.
        self._products = np.ix_(*map(np.multiply, penalties, roughness))
        self._weights = np.expm1(sum(map(np.log1p, self._products)))
        self.scale = (problem.n_samples * (self._weights + _LEAST_PENALTY)) ** -0.5
        self.ridge = Ridge(flat(problem.design * self.scale), problem.response)

    @property
    def coef(self) -> FloatArray:
        """The fitted coefficient, or a stack of them for several responses."""
        mean = self.ridge.mean
        return self.scale * mean.reshape(*mean.shape[:-1], *self.scale.shape)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood."""
        return self._problem.log_marginal(self.ridge.minimum, self.ridge.log_det)

    def derivatives(self) -> Derivatives:
        """Differentiate the log marginal likelihood by each ``log λ_a``.

        An entry's log prior variance has the slope ``-(1 + w) / w · x / (1 + x)``,
        where ``x = λ_a d_a``.
        """
        ridge = self.ridge
        common = -(1 + self._weights) / (self._weights + _LEAST_PENALTY)
        slopes = np.array([(common * x / (1 + x)).ravel() for x in self._products])
        moved = np.tile(slopes, ridge.n_responses) * ridge.mean.ravel()
        traces = ridge.n_responses * (slopes @ ridge.explained_diagonal)
        products = ridge.explained_products(moved)
        return self._problem.derivatives(ridge, moved, traces, products)


def reml_penalties(
    problem: LeastSquares, roughness: Roughness, max_iter: int
) -> tuple[FloatArray, Callable[[], list[Path]], int, bool]:
    """Maximise the marginal likelihood of a ``FullPoint`` over the log penalties.

    Returns:
        The penalties; a function that traces minus the log marginal likelihood along
        each, for four decades to either side; the number of iterations; and whether
        they converged.
    """

    def evaluate(logs: FloatArray) -> FullPoint:
        return FullPoint(problem, roughness, np.exp(logs))

    low, high = np.log([penalty_grid(d, 1)[[0, -1]] for d in roughness]).T
    hyperprior = Hyperprior((low + high) / 2, np.full(len(low), 100.0), low, high)
    optimum = maximise(evaluate, np.linspace(low, high, 7), hyperprior, max_iter)

    def path(axis: int) -> Path:
        line = np.tile(optimum.values, (9, 1))
        line[:, axis] += np.log(10) * np.arange(-4, 5)
        criterion = [-evaluate(logs).log_likelihood for logs in line]
        return np.exp(line[:, axis]), np.array(criterion)

    def paths() -> list[Path]:
        return [path(axis) for axis in range(len(roughness))]

    return np.exp(optimum.values), paths, optimum.n_iter, optimum.converged


def fit_single_penalty(
    problem: LeastSquares, features: FloatArray, free: BoolArray, penalty: float | None
) -> tuple[FloatArray, float]:
    """Minimise ``|y - features w|² / n + penalty |w[~free]|²``.

    The free columns are projected out of y and of the other columns, which leaves a
    plain ridge regression.

    Args:
        problem: Holds y.
        features: Of shape ``(rows, p)``.
        free: Whether each column has no penalty, of shape ``(p,)``.
        penalty: ``None`` chooses it from a grid, by REML.

    Returns:
        The coefficients w, and the penalty.
    """
    unpenalised, penalised = features[:, free], features[:, ~free]
    inverse = np.linalg.pinv(unpenalised, 1e-10)
    # The trace of the projection is the rank of the free columns.
    n_free = round(float(np.vdot(inverse.T, unpenalised)))
    if n_free >= problem.dof:
        raise TooFewSamples(
            f"Too few samples: {n_free} parameters and the intercept have no penalty. "
            "Add samples, or use a kernel that leaves fewer functions free."
        )
    response = problem.response - unpenalised @ (inverse @ problem.response)
    projected = penalised - unpenalised @ (inverse @ penalised)
    if penalty is None:
        grid = _SINGLE_PENALTIES * (np.vdot(penalised, penalised) or 1.0)
        minima, log_dets, *_ = ridge_path(projected, response, grid)
        reduced = replace(problem, n_samples=problem.n_samples - n_free)
        log_likelihoods = list(map(reduced.log_marginal, minima + 1e-300, log_dets))
        penalty = float(grid[np.argmax(log_likelihoods)] / problem.n_samples)
    scale = (problem.n_samples * penalty) ** -0.5
    weights = np.empty(len(free))
    weights[~free] = scale * Ridge(scale * projected, response).mean
    weights[free] = inverse @ (problem.response - penalised @ weights[~free])
    return weights, penalty


def best_prefix(
    problem: LeastSquares, features: FloatArray, orders: Iterable[IntArray]
) -> IntArray:
    """Return the first columns of some order whose least-squares fit has least GCV.

    One QR decomposition serves all the prefixes of an order: the first k columns leave
    the sum of squares ``|y|² - Σ_(j ≤ k) (q_j' y)²``.

    Args:
        problem: Holds y.
        features: Of shape ``(rows, p)``.
        orders: Each lists indices of columns, in the order in which they enter.
    """
    total = problem.response @ problem.response
    best, least = np.empty(0, int), float(gcv(problem, total, 0))
    for order in orders:
        if not len(order := order[: min(len(features), int(problem.dof)) - 1]):
            continue
        projections = problem.response @ np.linalg.qr(features[:, order])[0]
        squares = np.maximum(total - np.cumsum(projections**2), 0)
        criterion = gcv(problem, squares, 1.0 + np.arange(len(order)))
        if criterion.min() < least:
            best, least = order[: criterion.argmin() + 1], criterion.min()
    return best

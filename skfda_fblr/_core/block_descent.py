"""Block descent over the axes, with fixed penalties or iterated GCV.

Penalised terms, linearised: their posterior, and a Gauss-Newton step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from .fit import Path
from .jacobians import Terms
from .least_squares import LeastSquares
from .penalty_tuning import gcv, penalty_grid
from .ridge import Covariance, positive_part
from .tensor import Factors, balance, compose, contract, flat, outer_rows
from .types import FloatArray

_GRID_DENSITY = 5
# Choices can cycle, so they are frozen after this many sweeps.
_TUNED_SWEEPS = 30
# Keeps a step solvable where the data leave a free direction undetermined.
_JITTER = 1e-13
# Joint steps start after this many sweeps at the same penalties.
_SLOW_SWEEPS = 5
_LEAST_DAMPING = 1e-10


@dataclass
class Descent:
    """The state of a descent.

    Attributes:
        dofs: Each axis's degrees of freedom, as GCV last counted them.
        objectives: The objective after each step since the penalties last changed.
    """

    factors: Factors
    penalties: FloatArray
    dofs: FloatArray
    n_iter: int = 0
    converged: bool = False
    objectives: list[float] = field(default_factory=list)
    paths: dict[int, Path] = field(default_factory=dict)


def descend(
    problem: LeastSquares,
    roughness: Sequence[FloatArray],
    start: Factors,
    penalties: FloatArray | None,
    tol: float,
    max_iter: int,
) -> Descent:
    """Minimise the mean squared residual plus the penalty, one axis at a time.

    With ``penalties=None`` each step also chooses its axis's penalty by GCV.
    """
    n_terms, tuned = len(start[0]), penalties is None
    grids = [penalty_grid(d, _GRID_DENSITY) for d in roughness]
    if penalties is None:
        penalties = np.array([grid[len(grid) // 3] for grid in grids])
    state = Descent(list(start), penalties.copy(), np.full(len(start), 2.0 * n_terms))
    coef, damping = compose(start), _LEAST_DAMPING
    least_gain = (tol / 10) ** 2 * np.sum(problem.response**2) / problem.n_samples
    while not state.converged and state.n_iter < max_iter:
        state.n_iter += 1
        before = state.penalties.copy()
        if len(state.objectives) >= _SLOW_SWEEPS * len(grids):
            damping = _gauss_newton_step(problem, roughness, state, damping)
        for axis, grid in enumerate(grids):
            step = _Step(problem, roughness, state, axis)
            if tuned and state.n_iter <= _TUNED_SWEEPS:
                step.tune(grid)
            step.solve()
        coef, last = compose(state.factors), coef
        settled = np.linalg.norm(coef - last) <= tol * np.linalg.norm(coef)
        # Where the data leave the coefficient free, only the objective settles.
        recent = state.objectives[-len(grids) - 1 :]
        settled |= len(recent) > len(grids) and recent[0] - recent[-1] <= least_gain
        state.converged = bool(settled and (before == state.penalties).all())
    return state


def _gauss_newton_step(
    problem: LeastSquares,
    roughness: Sequence[FloatArray],
    state: Descent,
    damping: float,
) -> float:
    """Move all factors at once if that lowers the objective; return the next damping.

    Block descent alone crawls along narrow valleys.
    """
    local = Linearised(
        problem, roughness, balance(state.factors), state.penalties[None]
    )
    trial = replace(state, factors=local.step(damping), objectives=[])
    _Step(problem, roughness, trial, 0).solve()
    if not trial.objectives[0] < state.objectives[-1]:
        return min(damping * 10, 1.0)
    state.factors = trial.factors
    state.objectives += trial.objectives
    return max(damping / 10, _LEAST_DAMPING)


class _Step:
    """One axis's ridge problem, ``gram + constant + penalty * rough``."""

    def __init__(
        self,
        problem: LeastSquares,
        roughness: Sequence[FloatArray],
        state: Descent,
        axis: int,
    ) -> None:
        self.problem, self.state, self.axis = problem, state, axis
        factors = state.factors
        n_terms, size = factors[axis].shape
        # The other axes' products of variance norms, and what their penalties add.
        plain, extra = np.ones((n_terms, n_terms)), np.zeros((n_terms, n_terms))
        for other in range(len(factors)):
            if other != axis:
                factor = factors[other] = _normalised(factors[other], len(factors))
                own = factor @ factor.T
                rough = state.penalties[other] * (factor * roughness[other]) @ factor.T
                plain, extra = plain * own, extra * (own + rough) + plain * rough
        self.features = flat(contract(problem.design, factors, axis))
        self.gram = self.features.T @ self.features / problem.n_samples
        self.moment = problem.response @ self.features / problem.n_samples
        self._blocks, self._roughness = (extra, plain + extra), roughness[axis]
        self.constant = _block_diagonals(extra, np.ones(size))
        self.rough = _block_diagonals(plain + extra, roughness[axis])

    def solve(self) -> None:
        state, problem = self.state, self.problem
        penalty = self.constant + state.penalties[self.axis] * self.rough
        weights = lapack.dpotrs(_cholesky(self.gram + penalty), self.moment, lower=1)[0]
        state.factors[self.axis] = weights.reshape(len(state.factors[0]), -1)
        residual = problem.response - self.features @ weights
        loss = residual @ residual / problem.n_samples
        state.objectives.append(float(loss + weights @ penalty @ weights))

    def tune(self, grid: FloatArray) -> None:
        """Choose the penalty, counting the other axes' parameters too.

        The criterion is the geometric mean of GCV and of Wahba's generalised maximum
        likelihood. Alone, the first is erratic and the second overfits weak signals.
        """
        state, axis = self.state, self.axis
        # Whitening at a central penalty keeps both ends of the path accurate.
        centre = grid[len(grid) // 2]
        lower = _cholesky(self.gram + self.constant + centre * self.rough)
        inverse = lapack.dtrtri(lower, lower=1)[0]
        shares, vectors = np.linalg.eigh(inverse @ (centre * self.rough) @ inverse.T)
        vectors, shares = inverse.T @ vectors, np.clip(shares, 0, 1 - 1e-15)
        gains = 1 / (1 + shares * (grid[:, None] / centre - 1))
        features = self.features @ vectors
        along = self.moment @ vectors
        fitted = (gains * along) @ features.T
        squares = np.sum((self.problem.response - fitted) ** 2, axis=1)
        dofs = gains @ np.sum(features**2, axis=0) / self.problem.n_samples

        # Rescaling or mixing the terms is counted on every axis, but is one freedom.
        n_terms = len(state.factors[0])
        shared = n_terms**2 if len(state.factors) == 2 else n_terms
        others = np.maximum(np.delete(state.dofs, axis) - shared, 0).sum()
        criterion = gcv(self.problem, squares, dofs + others)
        unlikely = self._log_gml(grid, gains, along, squares, others)
        criterion = np.sqrt(criterion * criterion.min()) * np.exp(
            np.minimum(unlikely - unlikely.min(), 100) / 2
        )
        # Of choices that tie to rounding, take the smoothest.
        best = np.flatnonzero(criterion <= criterion.min() * (1 + 1e-9))[-1]
        if grid[best] != state.penalties[axis]:
            state.objectives.clear()
        state.penalties[axis], state.dofs[axis] = grid[best], dofs[best]
        state.paths[axis] = grid, criterion

    def _log_gml(
        self,
        grid: FloatArray,
        gains: FloatArray,
        along: FloatArray,
        squares: FloatArray,
        used: float,
    ) -> FloatArray:
        """Return the log of the likelihood criterion along a path, up to a constant."""
        problem, (constant, rough) = self.problem, self._blocks
        total = problem.response @ problem.response
        minima = np.maximum(total - problem.n_samples * gains @ along**2, squares)
        inverse = lapack.dtrtri(_cholesky(rough), lower=1)[0]
        floors = np.maximum(np.linalg.eigvalsh(inverse @ constant @ inverse.T), 1e-300)
        precisions = floors[:, None] + grid[:, None, None] * self._roughness
        log_det = -np.log(gains).sum(axis=1) - np.log(precisions).sum(axis=(1, 2))
        return np.log(minima + 1e-12 * total) + log_det / max(problem.dof - used, 1)


def _normalised(factor: FloatArray, n_axes: int) -> FloatArray:
    """Return rows of unit norm from which the next step can reach the same fit."""
    if n_axes == 2 and len(factor) > 1:
        return np.linalg.qr(factor.T)[0].T
    norms = np.linalg.norm(factor, axis=1, keepdims=True)
    return factor / np.where(norms > 0, norms, 1)


def _block_diagonals(blocks: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Return ``kron(blocks, diag(diagonal))``, faster than ``numpy.kron`` does."""
    size = len(blocks) * len(diagonal)
    return (blocks[:, None, :, None] * np.diag(diagonal)[:, None]).reshape(size, size)


def _cholesky(matrix: FloatArray) -> FloatArray:
    diagonal = matrix.diagonal()
    floor = diagonal + np.clip(diagonal.mean(), 1e-300, 1)
    for jitter in _JITTER * 100.0 ** np.arange(7):
        lower, failed = lapack.dpotrf(matrix + np.diag(jitter * floor), lower=1)
        if not failed:
            return lower
    raise np.linalg.LinAlgError("A step of block descent is not positive definite.")


# Stands in for zero, as the prior's share of the precision where nothing is penalised.
_LEAST_SHARE = 1e-10


class Linearised:
    """The objective to second order in all factors at once, less its cross term.

    Args:
        problem: The data.
        roughness: Each axis's penalty.
        factors: The terms.
        penalties: One row if the terms are penalised as a sum, else one per term.
    """

    def __init__(
        self,
        problem: LeastSquares,
        roughness: Sequence[FloatArray],
        factors: Factors,
        penalties: FloatArray,
    ) -> None:
        self._problem, self._factors = problem, factors
        sizes = [len(d) for d in roughness]
        self._features = Terms(factors, list(map(np.eye, sizes))).features(
            problem.design
        )
        terms = np.arange(len(factors[0]))
        term_of = np.concatenate([np.repeat(terms, size) for size in sizes])
        plain = _weighted_gram(factors, list(map(np.ones, sizes)))
        self._prior = np.zeros_like(plain)
        for term, row in enumerate(penalties):
            weights = [1 + p * d for p, d in zip(row, roughness, strict=True)]
            mine = (term_of == term) | (len(penalties) == 1)
            penalty = _weighted_gram(factors, weights) - plain
            self._prior += problem.n_samples * penalty * np.outer(mine, mine)
        precision = self._features.T @ self._features + self._prior
        self._scale = np.sqrt(
            np.where(precision.diagonal() > 0, precision.diagonal(), 1)
        )
        self._precision = precision / self._scale / self._scale[:, None]

    def posterior(self) -> tuple[FloatArray, Covariance, float]:
        """Return a map from standard normal weights, their posterior, and the dof."""
        # Directions that only trade scale between factors change nothing; they go.
        values, vectors = positive_part(self._precision, 1e-11)
        root = vectors / np.sqrt(values) / self._scale[:, None]
        shares, rotation = np.linalg.eigh(root.T @ self._prior @ root)
        left = np.sqrt(np.clip(shares, _LEAST_SHARE, 1))
        dof = float(np.sum((self._features @ root) ** 2))
        return root @ rotation / left, Covariance(np.diag(left)), dof

    def step(self, damping: float) -> Factors:
        """Return the factors after one Levenberg-Marquardt step."""
        weights = np.concatenate([factor.ravel() for factor in self._factors])
        share = weights / len(self._factors)
        residual = self._problem.response - self._features @ share
        gradient = (residual @ self._features - self._prior @ share) / self._scale
        damped = self._precision + damping * np.eye(len(weights))
        weights = weights + np.linalg.solve(damped, gradient) / self._scale
        ends = np.cumsum([factor.size for factor in self._factors])[:-1]
        return [
            part.reshape(len(self._factors[0]), -1) for part in np.split(weights, ends)
        ]


def _weighted_gram(factors: Factors, weights: Sequence[FloatArray]) -> FloatArray:
    """Return ``J.T @ diag(outer(weights)) @ J``, for ``J`` the coefficient's slope."""
    n_terms, axes = len(factors[0]), range(len(factors))
    weighted = [factor * w for factor, w in zip(factors, weights, strict=True)]

    def block(a: int, b: int) -> FloatArray:
        rest = [c for c in axes if c not in (a, b)]
        common = (
            outer_rows([weighted[c] for c in rest], n_terms)
            @ outer_rows([factors[c] for c in rest], n_terms).T
        )
        if a == b:
            return np.kron(common, np.diag(weights[a]))
        cross = np.einsum("rq,qj,rk->rjqk", common, weighted[a], weighted[b])
        return cross.reshape(factors[a].size, factors[b].size)

    return np.block([[block(a, b) for b in axes] for a in axes])

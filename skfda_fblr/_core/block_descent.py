"""The paper's estimator for a sum of terms: block descent, and Gauss-Newton steps.

The coefficient B is a sum of R outer products. Axis a holds their factors as the rows
of F_a, of shape ``(R, k_a)``, and has the roughness d_a and the penalty λ_a. The
objective (Yang, Shao, Shen and Zhu, 2025) is

    ``|y - <X, B>|² / n + Σ B² [Π_a (1 + λ_a d_a) - 1]``,

where the sum is over the entries of B. In any one F_a it is a ridge regression.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from .fit import Path
from .jacobians import Terms
from .least_squares import LeastSquares
from .penalty_tuning import Roughness, gcv, last_minimum, penalty_grid
from .ridge import Covariance, orthonormaliser
from .tensor import Factors, FloatArray, balance, compose, contract, flat

_PENALTIES_PER_DECADE = 5
# The choices of penalty can cycle, so they are frozen after this many sweeps.
_TUNED_SWEEPS = 30
# Keeps a step solvable where the data leave a free direction undetermined.
_JITTER = 1e-13
# Gauss-Newton steps start after this many sweeps at the same penalties.
_SLOW_SWEEPS = 5
_LEAST_DAMPING = 1e-10
# Stands in for zero, as the prior's share of the precision where nothing is penalised.
_LEAST_SHARE = 1e-10


@dataclass
class Descent:
    """The state of a descent.

    Attributes:
        factors: Each axis's F_a.
        penalties: Each axis's λ_a.
        dofs: Each axis's degrees of freedom, as GCV last counted them.
        n_iter: The number of sweeps through the axes.
        converged: Whether the last sweep met the tolerance.
        objectives: The objective after each step since the penalties last changed.
        paths: For each tuned axis, its grid of penalties and the criterion along it.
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
    roughness: Roughness,
    start: Factors,
    penalties: FloatArray | None,
    tol: float,
    max_iter: int,
) -> Descent:
    """Minimise the objective one axis at a time.

    That alone crawls along narrow valleys. So after a few sweeps, each one starts with
    a Levenberg-Marquardt step in all the factors, which is kept if it lowers the
    objective.

    Args:
        problem: The data.
        roughness: Each axis's d_a.
        start: The first factors.
        penalties: Each axis's λ_a. With ``None``, each step chooses its own axis's,
            which is the paper's iterated GCV.
        tol: The descent ends once a sweep changes no penalty, and moves B by at most
            this share of its norm.
        max_iter: The most sweeps.
    """
    n_axes, n_terms, is_tuned = len(start), len(start[0]), penalties is None
    grids = [penalty_grid(d, _PENALTIES_PER_DECADE) for d in roughness]
    if penalties is None:
        penalties = np.array([grid[len(grid) // 3] for grid in grids])
    state = Descent(list(start), penalties.copy(), np.full(n_axes, 2.0 * n_terms))
    coef, damping = compose(start), _LEAST_DAMPING
    least_gain = (tol / 10) ** 2 * np.sum(problem.response**2) / problem.n_samples
    while not state.converged and state.n_iter < max_iter:
        state.n_iter += 1
        last_penalties = state.penalties.copy()
        if len(state.objectives) >= _SLOW_SWEEPS * n_axes:
            balanced = balance(state.factors)
            local = Linearised(problem, roughness, balanced, state.penalties[None])
            trial = replace(state, factors=local.step(damping), objectives=[])
            _Step(problem, roughness, trial, 0).solve()
            if is_lower := trial.objectives[0] < state.objectives[-1]:
                state.factors = trial.factors
                state.objectives += trial.objectives
            damping = np.clip(damping * (0.1 if is_lower else 10), _LEAST_DAMPING, 1)
        for axis, grid in enumerate(grids):
            step = _Step(problem, roughness, state, axis)
            if is_tuned and state.n_iter <= _TUNED_SWEEPS:
                step.tune(grid)
            step.solve()
        coef, last_coef = compose(state.factors), coef
        settled = np.linalg.norm(coef - last_coef) <= tol * np.linalg.norm(coef)
        # Where the data leave the coefficient free, only the objective settles.
        recent = state.objectives[-n_axes - 1 :]
        settled |= len(recent) > n_axes and recent[0] - recent[-1] <= least_gain
        state.converged = bool(settled and (last_penalties == state.penalties).all())
    return state


class _Step:
    """The ridge regression for one axis's factors f, flattened term by term.

    For each other axis, let ``G = F F'`` and ``H = λ F diag(d) F'``, of shape
    ``(R, R)``. Over those axes, let U be the entrywise product of the G, and T that of
    the G + H. Then the objective is

        ``|y - Φ f|² / n + f' [(T - U) ⊗ I + λ T ⊗ diag(d)] f``.

    The other axes' factors are first normalised, in ``state`` itself.

    Attributes:
        features: Φ, the design with the other axes integrated out: ``(rows, R k)``.
        gram: ``Φ' Φ / n``.
        moment: ``Φ' y / n``.
        constant: The first matrix of the penalty.
        rough: The second, without λ.
    """

    def __init__(
        self, problem: LeastSquares, roughness: Roughness, state: Descent, axis: int
    ) -> None:
        self.problem, self.state, self.axis = problem, state, axis
        factors = state.factors
        n_terms, size = factors[axis].shape
        # U and T - U, the latter with no subtraction that could lose its digits.
        plain, excess = np.ones((n_terms, n_terms)), np.zeros((n_terms, n_terms))
        for other in range(len(factors)):
            if other != axis:
                factor = factors[other] = _normalised(factors[other], len(factors))
                gram = factor @ factor.T
                rough = state.penalties[other] * (factor * roughness[other]) @ factor.T
                plain, excess = plain * gram, excess * (gram + rough) + plain * rough
        self._excess, self._total = excess, plain + excess
        self._roughness = roughness[axis]
        self.features = flat(contract(problem.design, factors, axis))
        self.gram = self.features.T @ self.features / problem.n_samples
        self.moment = problem.response @ self.features / problem.n_samples
        self.constant = _kron_diagonal(excess, np.ones(size))
        self.rough = _kron_diagonal(self._total, self._roughness)

    def solve(self) -> None:
        """Put the minimiser into the state, and record the objective there."""
        state, problem = self.state, self.problem
        penalty = self.constant + state.penalties[self.axis] * self.rough
        weights = lapack.dpotrs(_cholesky(self.gram + penalty), self.moment, lower=1)[0]
        state.factors[self.axis] = weights.reshape(len(state.factors[0]), -1)
        residual = problem.response - self.features @ weights
        loss = residual @ residual / problem.n_samples
        state.objectives.append(float(loss + weights @ penalty @ weights))

    def tune(self, grid: FloatArray) -> None:
        """Choose λ from a grid, and put it into the state.

        The criterion is the geometric mean of GCV and of Wahba's (1985) generalised
        maximum likelihood (GML). Alone, the first is erratic and the second overfits
        weak signals. Both count the other axes' degrees of freedom too. With the
        penalty matrix P(λ), and m degrees of freedom left,

            ``GML = minimum of the objective · [det(gram + P) / det P]^(1 / m)``.

        One eigendecomposition serves the whole grid. At a central penalty λ₀, it finds
        V with ``V' (gram + P) V = I`` and ``λ₀ V' rough V = diag(s)``. At any other,
        the inverse of ``gram + P`` is ``V diag(g) V'``, for
        ``1 / g = 1 + s (λ / λ₀ - 1)``.
        """
        problem, state, axis = self.problem, self.state, self.axis
        centre = grid[len(grid) // 2]
        inverse = _inverse_root(self.gram + self.constant + centre * self.rough)
        shares, vectors = np.linalg.eigh(inverse @ (centre * self.rough) @ inverse.T)
        vectors, shares = inverse.T @ vectors, np.clip(shares, 0, 1 - 1e-15)
        gains = 1 / (1 + shares * (grid[:, None] / centre - 1))
        features, moment = self.features @ vectors, self.moment @ vectors
        fitted = (gains * moment) @ features.T
        squares = np.sum((problem.response - fitted) ** 2, axis=1)
        dofs = gains @ np.sum(features**2, axis=0) / problem.n_samples

        # Rescaling or mixing the terms is counted on every axis, but is one freedom.
        n_terms = len(state.factors[0])
        shared_dof = n_terms**2 if len(state.factors) == 2 else n_terms
        other_dof = np.maximum(np.delete(state.dofs, axis) - shared_dof, 0).sum()

        # Up to a constant, det P is the product of e + λ d over the roughness d, and
        # over the eigenvalues e of T - U relative to T.
        inverse = _inverse_root(self._total)
        relative = np.linalg.eigvalsh(inverse @ self._excess @ inverse.T).clip(1e-300)
        precisions = relative[:, None] + grid[:, None, None] * self._roughness
        log_det = -np.log(gains).sum(axis=1) - np.log(precisions).sum(axis=(1, 2))
        total = problem.response @ problem.response
        minima = np.maximum(total - problem.n_samples * gains @ moment**2, squares)
        log_gml = np.log(minima + 1e-12 * total)
        log_gml += log_det / max(problem.dof - other_dof, 1)

        # GML is scaled to the same minimum as GCV.
        by_gcv = gcv(problem, squares, dofs + other_dof)
        by_gml = by_gcv.min() * np.exp(np.minimum(log_gml - log_gml.min(), 100))
        criterion = np.sqrt(by_gcv * by_gml)
        best = last_minimum(criterion)
        if grid[best] != state.penalties[axis]:
            state.objectives.clear()
        state.penalties[axis], state.dofs[axis] = grid[best], dofs[best]
        state.paths[axis] = grid, criterion


def _normalised(factor: FloatArray, n_axes: int) -> FloatArray:
    """Return rows of unit norm from which the next step can reach the same fit.

    With two axes the terms can be mixed freely, so the rows are made orthogonal too.
    """
    if n_axes == 2 and len(factor) > 1:
        return np.linalg.qr(factor.T)[0].T
    norms = np.linalg.norm(factor, axis=1, keepdims=True)
    return factor / np.where(norms > 0, norms, 1)


def _kron_diagonal(blocks: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Return ``blocks ⊗ diag(diagonal)``, faster than ``numpy.kron`` does."""
    size = len(blocks) * len(diagonal)
    return (blocks[:, None, :, None] * np.diag(diagonal)[:, None]).reshape(size, size)


def _cholesky(matrix: FloatArray) -> FloatArray:
    """Return the lower Cholesky factor, with as little jitter as makes it exist."""
    diagonal = matrix.diagonal()
    scales = diagonal + np.clip(diagonal.mean(), 1e-300, 1)
    for jitter in _JITTER * 100.0 ** np.arange(7):
        lower, failed = lapack.dpotrf(matrix + np.diag(jitter * scales), lower=1)
        if not failed:
            return lower
    raise np.linalg.LinAlgError("A step of block descent is not positive definite.")


def _inverse_root(matrix: FloatArray) -> FloatArray:
    """Return the inverse of the lower Cholesky factor."""
    return lapack.dtrtri(_cholesky(matrix), lower=1)[0]


class Linearised:
    """The objective as a quadratic in all the factors θ, with B linearised in them.

    θ lists the entries of each F_a in turn. With the Jacobian ``J = dB / dθ``, the
    features are ``Φ = X J``. The prior precision is ``P = n J' diag(w) J``, where w
    holds the penalty on each entry of B, and the posterior precision is ``Φ' Φ + P``.

    Args:
        problem: The data.
        roughness: Each axis's d_a.
        factors: The point at which B is linearised.
        penalties: The λ_a, as one row if the terms are penalised as a sum. Otherwise
            there is a row for each term, and P has no entries between terms.
    """

    def __init__(
        self,
        problem: LeastSquares,
        roughness: Roughness,
        factors: Factors,
        penalties: FloatArray,
    ) -> None:
        self._problem, self._factors = problem, factors
        sizes, terms = [len(d) for d in roughness], np.arange(len(factors[0]))
        jacobian = Terms(factors, list(map(np.eye, sizes)))
        self._features = jacobian.features(problem.design)
        term_of = np.concatenate([np.repeat(terms, size) for size in sizes])
        plain = _weighted_gram(factors, list(map(np.ones, sizes)))
        self._prior = np.zeros_like(plain)
        for term, row in enumerate(penalties):
            weights = [1 + p * d for p, d in zip(row, roughness, strict=True)]
            applies = (term_of == term) | (len(penalties) == 1)
            penalty = _weighted_gram(factors, weights) - plain
            self._prior += problem.n_samples * penalty * np.outer(applies, applies)
        # The precision is kept with a unit diagonal.
        precision = self._features.T @ self._features + self._prior
        diagonal = precision.diagonal()
        self._scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self._precision = precision / self._scale / self._scale[:, None]

    def posterior(self) -> tuple[FloatArray, Covariance, float]:
        """Return the posterior of ``θ = M u``, where u has a standard normal prior.

        Returns:
            M; the posterior covariance of u, which is diagonal; and the degrees of
            freedom, ``tr[Φ (Φ' Φ + P)⁺ Φ']``.
        """
        # Directions that only trade scale between factors change nothing; they go.
        root = orthonormaliser(self._precision, 1e-11) / self._scale[:, None]
        prior_shares, rotation = np.linalg.eigh(root.T @ self._prior @ root)
        stds = np.sqrt(np.clip(prior_shares, _LEAST_SHARE, 1))
        dof = float(np.sum((self._features @ root) ** 2))
        return root @ rotation / stds, Covariance(np.diag(stds)), dof

    def step(self, damping: float) -> Factors:
        """Return the factors after one Levenberg-Marquardt step.

        B is linear in each of its A axes, so ``B = J θ / A``. The step therefore solves
        ``(Φ' Φ + P) δ = Φ' (y - Φ θ / A) - P θ / A``, with the diagonal of that matrix
        multiplied by ``1 + damping``.
        """
        n_terms = len(self._factors[0])
        theta = np.concatenate([factor.ravel() for factor in self._factors])
        current = theta / len(self._factors)
        residual = self._problem.response - self._features @ current
        gradient = (residual @ self._features - self._prior @ current) / self._scale
        damped = self._precision + damping * np.eye(len(theta))
        theta = theta + np.linalg.solve(damped, gradient) / self._scale
        ends = np.cumsum([factor.size for factor in self._factors])[:-1]
        return [part.reshape(n_terms, -1) for part in np.split(theta, ends)]


def _weighted_gram(factors: Factors, weights: Sequence[FloatArray]) -> FloatArray:
    """Return ``J' diag(w_1 ⊗ w_2 ⊗ ...) J``, given a vector w_a for each axis.

    J itself is never formed. Let C be the entrywise product of ``F_c diag(w_c) F_c'``
    over the axes c other than a and b. The block for a = b is ``C ⊗ diag(w_a)``. Any
    other has the entry ``C[r, q] (w_a F_a)[q, j] (w_b F_b)[r, k]`` in row (r, j) and
    column (q, k).
    """
    axes = range(len(factors))
    weighted = [factor * w for factor, w in zip(factors, weights, strict=True)]
    grams = np.array([weighted[c] @ factors[c].T for c in axes])

    def block(a: int, b: int) -> FloatArray:
        common = np.delete(grams, [a, b], axis=0).prod(axis=0)
        if a == b:
            return _kron_diagonal(common, weights[a])
        cross = np.einsum("rq,qj,rk->rjqk", common, weighted[a], weighted[b])
        return cross.reshape(factors[a].size, factors[b].size)

    return np.block([[block(a, b) for b in axes] for a in axes])

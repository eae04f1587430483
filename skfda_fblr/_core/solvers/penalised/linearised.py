"""Penalised terms, linearised: their posterior, and a Gauss-Newton step."""

from collections.abc import Sequence

import numpy as np

from ...design.expansions import Terms
from ...linalg.linear import Covariance, positive_part
from ...linalg.tensor import Factors, outer_rows
from ...types import FloatArray
from ..problem import LeastSquares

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

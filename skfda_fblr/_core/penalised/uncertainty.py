"""The posterior of penalised terms, reading the penalty as a Gaussian prior."""

from collections.abc import Sequence

import numpy as np

from ..linear import Covariance, positive_part
from ..posterior import jacobian
from ..problem import LeastSquares
from ..tensor import Factors, outer_rows
from ..types import FloatArray


def terms_covariance(
    problem: LeastSquares,
    roughness: Sequence[FloatArray],
    factors: Factors,
    penalties: FloatArray,
) -> tuple[Covariance, float]:
    """Return the covariance of all factors jointly, and their degrees of freedom.

    Args:
        problem: The data.
        roughness: Each axis's penalty.
        factors: The fitted terms.
        penalties: One row if the terms were penalised as a sum, else one per term.
    """
    features = jacobian(problem.design, factors, [np.eye(len(d)) for d in roughness])
    n_terms = len(factors[0])
    term_of = np.concatenate([np.repeat(np.arange(n_terms), len(d)) for d in roughness])
    ones = [np.ones(len(d)) for d in roughness]
    plain = _weighted_gram(factors, ones)
    prior = np.zeros_like(plain)
    for term, row in enumerate(penalties):
        weights = [1 + p * d for p, d in zip(row, roughness, strict=True)]
        mine = (term_of == term) | (len(penalties) == 1)
        prior += (_weighted_gram(factors, weights) - plain) * np.outer(mine, mine)

    precision = features.T @ features + problem.n_samples * prior
    scale = np.sqrt(np.where(precision.diagonal() > 0, precision.diagonal(), 1))
    # Directions that only trade scale between factors change nothing; they go.
    values, vectors = positive_part(precision / scale / scale[:, None], 1e-11)
    root = (vectors / np.sqrt(values)).T / scale
    return Covariance(root), float(np.sum((features @ root.T) ** 2))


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

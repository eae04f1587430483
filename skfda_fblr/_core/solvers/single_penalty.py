"""Linear fits with one penalty, or with none and a choice of columns."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..linalg.linear import Ridge, ridge_path
from ..types import FloatArray, IntArray
from .penalised.gcv import gcv
from .problem import LeastSquares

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
        evidence = list(map(reduced.log_evidence, minima + 1e-300, log_dets))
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

"""Open a model of format 2.

That format kept no training samples, only whitened scores, so its p-values are still
those of a test that takes the noise as normal and even.
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .._core.ridge import positive_part
from .._core.tensor import FloatArray
from . import format3

_DEPTHS = 1, 4, 16, 64, 256
_DRAWS = 10_000


def _coefficient(**fields: Any) -> Any:
    """Add the weight of the nonlinear candidates, which format 3 stores."""
    weight = sum(w for name, w, *_ in fields["candidates"] if name.endswith("curved"))
    return format3.KINDS["coefficient"](nonlinear_weight=weight, **fields)


def _p_value(features: FloatArray, residuals: FloatArray, dof: float) -> float:
    """Return the chance that residuals of a uniform direction follow this closely."""
    features = features.astype(float)
    variances, vectors = positive_part(features @ features.T, 1e-12)
    variances, vectors = variances[: round(dof)], vectors[:, : round(dof)]
    total, count = np.vdot(residuals, residuals), len(residuals)
    if not total or not len(variances):
        return 1.0
    deepest = max(min(len(variances), dof / 2), 1)
    cuts = [variances[depth - 1] for depth in _DEPTHS if depth <= deepest]
    weights = variances / (variances + np.array(cuts)[:, None])
    observed = weights @ np.sum((residuals @ vectors) ** 2, axis=0) / total

    rng, spare = np.random.default_rng(0), count * max(dof - len(variances), 1e-9)
    squares = rng.chisquare(count, (_DRAWS, len(variances)))
    totals = squares.sum(axis=1) + rng.chisquare(spare, _DRAWS)
    table = np.vstack([observed, squares @ weights.T / totals[:, None]])
    best = table.argsort(axis=0).argsort(axis=0).max(axis=1)
    beyond = np.count_nonzero(best >= best[0])
    if beyond > 2 * len(cuts):
        return beyond / len(best)
    # Too rare to simulate, so Bonferroni's bound takes over.
    counts = np.append(np.full(len(variances), count), spare)
    tails = [
        _positive_tail(np.append(row, 0) - ratio, counts)
        for row, ratio in zip(weights, observed, strict=True)
    ]
    return min(beyond / len(best), len(tails) * min(tails))


def _positive_tail(weights: FloatArray, dofs: FloatArray) -> float:
    """Return the chance that a weighted sum of chi-squares is positive, if it is small.

    This is the saddlepoint approximation, in the form of Kuonen (1999).
    """
    if weights.max() <= 0:
        return 0.0
    if weights @ dofs >= -1e-6 * np.abs(weights).max():
        return 1.0
    end = (1 - 1e-14) / (2 * weights.max())
    point = brentq(lambda x: dofs @ (weights / (1 - 2 * x * weights)), 0, end)
    root = np.sqrt(dofs @ np.log1p(-2 * point * weights))
    slope = point * np.sqrt(2 * dofs @ (weights / (1 - 2 * point * weights)) ** 2)
    return float(ndtr(-root - np.log(slope / root) / root))


# What builds each stored kind, for ``format3.migrate``.
KINDS = format3.KINDS | {"coefficient": _coefficient, "score test": _p_value}

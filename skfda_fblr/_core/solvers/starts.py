"""Starting values for a term."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from ..design.axis import Axis
from ..linalg.linear import Ridge, positive_part, ridge_path
from ..linalg.tensor import Factors, flat, leading_terms, transform
from ..types import FloatArray
from .problem import LeastSquares

# Each axis is tried with a half-power point at these coordinates.
_BANDWIDTHS = (1, 3, 7, 15)
COORDINATES_USED = 20


def next_term(
    white: LeastSquares, residual: FloatArray, roughness: Sequence[FloatArray]
) -> Factors:
    """Find the term that stands out most from the noise, at an arbitrary scale.

    Under a separable covariance, the full fit is the design's product with the
    residuals, shrunk separately along each axis. Its leading term is taken at
    several bandwidths, and the one that most exceeds what noise would give wins.
    That finds a signal where X varies little, which a ridge fit shrinks hardest.

    Args:
        white: In coordinates that are about uncorrelated, the smoothest first.
        residual: What is left to explain.
        roughness: Each axis's penalty in those coordinates.
    """
    axes = range(len(roughness))
    head = white.design[(slice(None), *[slice(COORDINATES_USED)] * len(axes))]
    # A known covariance may be wrong, so each coordinate's variance is measured.
    squares = np.sum(head**2, axis=0) + 1e-300
    variances = [
        flat(np.moveaxis(squares, a, 0)).mean(1) / squares.mean() for a in axes
    ]
    variances = [np.maximum(v, 1e-12) for v in variances]
    scale = np.sqrt(squares.mean() * reduce(np.multiply.outer, variances))
    gradient = np.tensordot(residual / (np.linalg.norm(residual) or 1.0), head, 1)
    gradient *= np.sqrt(white.n_samples) / scale

    filters = [
        _filters(d[: len(v)] / v) for d, v in zip(roughness, variances, strict=True)
    ]
    options = list(product(*filters))
    filtered = np.array([gradient * reduce(np.multiply.outer, o) for o in options])
    chance = [sum(np.linalg.norm(each) for each in option) for option in options]
    best = int(np.argmax(_top_values(filtered) - np.array(chance)))
    term = leading_terms(filtered[best], 1)
    return [
        np.pad(
            term[a] * options[best][a] / np.sqrt(variances[a]),
            ((0, 0), (0, len(roughness[a]) - len(variances[a]))),
        )
        for a in axes
    ]


def given_start(
    init: FloatArray | str, problem: LeastSquares, axes: Sequence[Axis]
) -> FloatArray | None:
    """Return the coefficient to start from; ``"ridge"`` is tuned by GCV."""
    if not isinstance(init, str):
        return init
    if init != "ridge":
        return None
    grams = [axis.ridge_gram for axis in axes]
    roots = [v / np.sqrt(e) for e, v in map(positive_part, grams)]
    design = transform(problem.design, roots)
    features = flat(design)
    penalties = np.vdot(features, features) * np.logspace(-8, 1, 37)
    *_, squares, dof = ridge_path(features, problem.response, penalties)
    best = penalties[np.argmin(squares / np.maximum(problem.dof - dof, 1e-3) ** 2)]
    weights = Ridge(features / np.sqrt(best), problem.response).mean / np.sqrt(best)
    return transform(weights.reshape(design.shape[1:]), [root.T for root in roots])


def _filters(roughness: FloatArray) -> list[FloatArray]:
    ordered = np.sort(roughness)
    positive = ordered[ordered > 0]
    if not len(positive):
        return [np.ones(len(roughness))]
    cuts = {
        max(ordered[j], positive[0]) if j < len(roughness) else 10 * positive[-1]
        for j in _BANDWIDTHS
    }
    return [(1 + roughness / cut) ** -0.5 for cut in sorted(cuts)]


def _top_values(arrays: FloatArray) -> FloatArray:
    """Return the size of each array's leading term, found one axis at a time."""
    for size in arrays.shape[1:-1]:
        unfolded = arrays.reshape(len(arrays), size, -1)
        top = np.linalg.eigh(unfolded @ unfolded.transpose(0, 2, 1))[1][..., -1]
        arrays = (top[:, None] @ unfolded)[:, 0]
    return np.linalg.norm(arrays, axis=1)

"""Starting values for a term."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from .coordinates import Coordinates
from .linear import Ridge, positive_part, ridge_path
from .problem import LeastSquares
from .tensor import Factors, flat, from_coordinates, leading_terms, transform
from .types import FloatArray

# Each axis is tried with a half-power point at these coordinates.
_BANDWIDTHS = (1, 3, 7, 15)
_COORDINATES_USED = 20


def strongest_term(gradient: FloatArray, roughness: Sequence[FloatArray]) -> Factors:
    """Find the term that stands out most from the noise in a gradient.

    Under a separable covariance, the full fit is the gradient shrunk separately
    along each axis. Its leading term is taken at several bandwidths, and the one
    that most exceeds what noise would give wins. A signal in weak modes of X is
    found this way, and is lost by a ridge fit, which shrinks those modes hardest.

    Args:
        gradient: The design's product with residuals of unit norm, in coordinates
            of unit variance. Without signal, its entries are about standard normal.
        roughness: Each axis's penalty in those coordinates, ascending.
    """
    head = gradient[(slice(_COORDINATES_USED),) * gradient.ndim]
    options = list(product(*(_filters(d[:_COORDINATES_USED]) for d in roughness)))
    filtered = np.array([head * reduce(np.multiply.outer, o) for o in options])
    strength = _top_values(filtered)
    chance = [sum(np.linalg.norm(each) for each in option) for option in options]
    best = int(np.argmax(strength - chance))
    term = leading_terms(filtered[best], 1)
    return [
        np.pad(factor * each, ((0, 0), (0, len(d) - len(each))))
        for factor, each, d in zip(term, options[best], roughness, strict=True)
    ]


def next_term(
    problem: LeastSquares, residual: FloatArray, coordinates: Sequence[Coordinates]
) -> Factors:
    """Return the strongest term left in some residuals, at an arbitrary scale."""
    matrices = [axis.matrix for axis in coordinates]
    direction = residual / (np.linalg.norm(residual) or 1.0)
    gradient = transform(np.tensordot(direction, problem.design, 1), matrices)
    term = strongest_term(gradient, [axis.roughness for axis in coordinates])
    return from_coordinates(term, matrices)


def ridge_start(problem: LeastSquares, grams: Sequence[FloatArray]) -> FloatArray:
    """Return the ridge fit to the flattened samples, tuned by GCV."""
    roots = [v / np.sqrt(e) for e, v in map(positive_part, grams)]
    design = transform(problem.design, roots)
    features = flat(design)
    penalties = np.vdot(features, features) * np.logspace(-8, 1, 37)
    *_, squares, dof = ridge_path(features, problem.response, penalties)
    best = penalties[np.argmin(squares / np.maximum(problem.dof - dof, 1e-3) ** 2)]
    weights = Ridge(features / np.sqrt(best), problem.response).mean / np.sqrt(best)
    return transform(weights.reshape(design.shape[1:]), [root.T for root in roots])


def _filters(roughness: FloatArray) -> list[FloatArray]:
    positive = roughness[roughness > 0]
    if not len(positive):
        return [np.ones(len(roughness))]
    cuts = {
        max(roughness[j], positive[0]) if j < len(roughness) else 10 * positive[-1]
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

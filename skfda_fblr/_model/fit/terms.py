"""Write a fitted coefficient as terms, in one agreed form."""

from collections.abc import Sequence

import numpy as np

from ..._core import tensor
from ..._core.axis import Axis
from ..._core.least_squares import LeastSquares
from ..._core.ridge import positive_part
from ..._core.tensor import Factors, FloatArray

# Trailing terms go if they move predictions by under this share of the estimate's
# own sampling variance.
_NEGLIGIBLE = 0.02
# Well separated classes have a sampling variance that dwarfs their logits, so there the
# terms must also move the logits by under this share of their variance.
_OF_LOGITS = 1e-3
# X is centred along an axis if its level varies under this share of its slope.
_CENTRED = 0.1
# A level stays if it explains this many noise variances: chi-squared at about 1%.
_SIGNIFICANT = 6.6
# An integral below this share of the integral of the absolute value counts as zero.
_ZERO_INTEGRAL = 1e-3


def split(coef: FloatArray, axes: Sequence[Axis]) -> Factors:
    """Return terms that are orthogonal in L2 and add up to ``coef``, largest first."""
    if len(axes) == 1:
        return [coef[None]]
    pairs = [positive_part(axis.gram) for axis in axes]
    roots = [vectors * np.sqrt(values) for values, vectors in pairs]
    terms = tensor.orthogonal_terms(tensor.transform(coef, roots))
    sizes = np.linalg.norm(terms[0], axis=1) ** len(axes)
    keep = max(int(np.sum(sizes > 1e-13 * sizes[0])), 1)
    terms = [factor[:keep] for factor in terms]
    if len(axes) > 2:
        return tensor.from_coordinates(terms, [v / np.sqrt(e) for e, v in pairs])
    # Built from coef itself, the factors keep its shape between the grid points.
    first, second = tensor.from_coordinates(terms, roots)
    sizes = np.where(sizes > 0, sizes, 1)[:keep, None]
    return [second @ coef.T / sizes, first @ coef / sizes]


def centring(
    coef: FloatArray,
    axes: Sequence[Axis],
    index: int,
    problem: LeastSquares,
    noise: float,
) -> FloatArray | None:
    """Return the map that removes one axis's level, if the data cannot tell it.

    Where X is all but centred along an axis, a factor's level hardly changes a
    prediction, and would wander. The map acts from the right.
    """
    axis = axes[index]
    shares = axis.weights / axis.weights.sum()
    line = np.cumsum(shares) - shares / 2 - 0.5
    line /= np.sqrt(shares @ line**2)
    constant, slope = np.array([np.ones(len(line)), line]) @ axis.fitting
    fibres = np.moveaxis(problem.design, index + 1, -1)
    of_level, of_slope = (np.linalg.norm(fibres @ f) for f in (constant, slope))
    has_constant = np.abs(axis.values @ constant - 1).max() <= 1e-6
    if not has_constant or of_level >= _CENTRED * of_slope:
        return None
    level = np.outer(shares @ axis.values, constant)
    matrices = [level if a == index else None for a in range(len(axes))]
    removed = tensor.transform(coef, matrices)
    if np.sum(tensor.inner(problem.design, removed) ** 2) > _SIGNIFICANT * noise:
        return None
    return np.eye(len(level)) - level


def trim(
    terms: Factors, problem: LeastSquares, sampling_variance: float, *, is_logit: bool
) -> Factors:
    """Drop the trailing terms that together make no difference."""
    by_term = tensor.by_term(problem.design, terms)
    tails = np.sum(np.cumsum(by_term[:, ::-1], axis=1)[:, ::-1] ** 2, axis=0)
    limit = _NEGLIGIBLE * sampling_variance
    if is_logit:
        limit = min(limit, _OF_LOGITS * tails[0])
    matter = np.flatnonzero(tails > limit)
    return [factor[: matter.max(initial=0) + 1] for factor in terms]


def normalise(terms: Factors, axes: Sequence[Axis], unit: float) -> Factors:
    """Put terms in the data's units, by size, with equal norms and settled signs."""
    squares, signs = [], []
    for factor, axis in zip(terms, axes, strict=True):
        values = factor @ axis.values.T
        squares.append(values**2 @ axis.weights * axis.length)
        signs.append(_signs(values, axis.weights))
    norms = np.sqrt(squares)
    common = np.prod(norms ** (1 / len(axes)), axis=0) * unit ** (1 / len(axes))
    signs[-1] = np.prod(signs, axis=0) * signs[-1]
    ratios = signs * (common / np.where(norms > 0, norms, 1))
    order = np.argsort(-common, kind="stable")
    return [(t * ratio[:, None])[order] for t, ratio in zip(terms, ratios, strict=True)]


def with_unit_gamma(terms: Factors, value_axis: Axis) -> Factors:
    """Give each term's γ, its factor in X's value, a root mean square of one."""
    sizes = np.sqrt(terms[-1] ** 2 @ value_axis.weights)[:, None]
    rest = [factor * sizes ** (1 / (len(terms) - 1)) for factor in terms[:-1]]
    return [*rest, terms[-1] / np.where(sizes > 0, sizes, 1)]


def _signs(values: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the sign of each row's integral, or else of its first large value."""
    integrals, sizes = values @ weights, np.abs(values)
    first = np.argmax(sizes >= sizes.max(axis=1, keepdims=True) / 2, axis=1)
    is_clear = np.abs(integrals) > _ZERO_INTEGRAL * (sizes @ weights)
    deciding = np.where(is_clear, integrals, values[np.arange(len(values)), first])
    return np.where(deciding < 0, -1.0, 1.0)

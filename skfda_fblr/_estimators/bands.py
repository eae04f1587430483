"""Pointwise confidence bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from skfda import FDataGrid

from .._core.axis import Axis
from .._core.tensor import transform
from .._core.types import FloatArray
from .equation import Coefficient, Equation
from .layout import Predictor

Band = tuple[FDataGrid, FDataGrid]


@dataclass(frozen=True)
class ConfidenceBands:
    """Pointwise bands on the training grid, each a ``(lower, upper)`` pair of FData.

    Attributes:
        factors: One band per axis, with one sample per term.
        coef: The band of the whole coefficient.
        level: The confidence level.
    """

    factors: tuple[Band, ...]
    coef: Band
    level: float

    @property
    def alpha(self) -> Band:
        """The band of the first axis's factors."""
        return self.factors[0]

    @property
    def beta(self) -> Band:
        """The band of the second axis's factors."""
        return self.factors[1]


def confidence_bands(
    predictor: Predictor, equation: Equation, block: int, level: float
) -> ConfidenceBands:
    """Return bands that are symmetric about the estimate."""
    domain, axes, result = (
        predictor.domain,
        predictor.axes,
        equation.coefficients[block],
    )

    def half_width(functionals: Sequence[FloatArray]) -> FloatArray:
        return predictor.unit * equation.half_width(block, functionals, level)

    def band(centre: FloatArray, half_width: FloatArray, which: slice) -> Any:
        return tuple(
            FDataGrid(
                centre + side * half_width,
                domain.grids[which],
                domain_range=domain.ranges[which],
                argument_names=domain.names[which],
            )
            for side in (-1, 1)
        )

    values = [axis.values for axis in axes]
    factors = [
        band(
            factor @ values[a].T,
            _factor_widths(result, axes, a, half_width),
            slice(a, a + 1),
        )
        for a, factor in enumerate(result.terms)
    ]
    coef = (
        equation.scale
        * predictor.unit
        * transform(result.coef[None], [v.T for v in values])
    )
    whole = band(coef, half_width(values), slice(None))
    return ConfidenceBands(tuple(factors), whole, level)


def _factor_widths(
    result: Coefficient,
    axes: Sequence[Axis],
    axis: int,
    half_width: Callable[[Sequence[FloatArray]], FloatArray],
) -> FloatArray:
    """Return the half-widths for one axis's factors, to first order.

    An error in the coefficient is integrated against the term's other factors. Its
    part along the term itself is shared among all the factors, whose norms are equal.
    Its part along a larger, orthogonal term is an error of that term.
    """
    duals = []
    for factor, each in zip(result.terms, axes, strict=True):
        dual = factor @ each.gram
        squares = np.sum(dual * factor, axis=1, keepdims=True)
        duals.append(dual / np.where(squares > 0, squares, 1))
    values, centring, widths = axes[axis].values, result.centrings[axis], []
    if centring is not None:
        values = values @ centring.T
    factors = result.terms[axis]
    overlaps = duals[axis] @ factors.T
    are_orthogonal = np.allclose(overlaps * overlaps.T, np.diag(overlaps.diagonal()))
    for term in range(len(factors)):
        shares = are_orthogonal * (np.arange(len(factors)) < term).astype(float)
        shares[term] = 1 - 1 / len(axes)
        rows = [dual[term, None] for dual in duals]
        rows[axis] = values - (values @ factors.T * shares) @ duals[axis]
        widths.append(half_width(rows).ravel())
    return np.array(widths)

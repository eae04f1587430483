"""Pointwise confidence bands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from skfda import FDataGrid

from .._core.tensor import Factors, transform
from .._core.types import FloatArray
from .predictor import Predictor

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
    predictor: Predictor, terms: Factors, level: float
) -> ConfidenceBands:
    """Return the estimate plus and minus a multiple of its posterior deviation."""
    layout, quantile = predictor.layout, predictor.quantile(level)
    domain, axes = layout.domain, layout.axes

    def band(centre: FloatArray, std: FloatArray, which: slice) -> Any:
        return tuple(
            FDataGrid(
                centre + side * quantile * std,
                domain.grids[which],
                domain_range=domain.ranges[which],
                argument_names=domain.names[which],
            )
            for side in (-1, 1)
        )

    coef = transform(predictor.coef[None], [axis.values.T for axis in axes])
    std = predictor.coef_std([axis.values for axis in axes])
    factors = [
        band(
            terms[a] @ axis.values.T, _factor_std(predictor, terms, a), slice(a, a + 1)
        )
        for a, axis in enumerate(axes)
    ]
    whole = band(coef * predictor.unit, std, slice(None))
    return ConfidenceBands(tuple(factors), whole, level)


def _factor_std(predictor: Predictor, terms: Factors, axis: int) -> FloatArray:
    """Return the deviation of one axis's factors, to first order.

    An error in the coefficient is integrated against the term's other factors. Its
    part along the term itself is shared among all the factors, whose norms are equal.
    """
    axes = predictor.layout.axes
    duals = []
    for factor, each in zip(terms, axes, strict=True):
        dual = factor @ each.gram
        squares = np.sum(dual * factor, axis=1, keepdims=True)
        duals.append(dual / np.where(squares > 0, squares, 1))
    values, stds = axes[axis].values, []
    for term, factor in enumerate(terms[axis]):
        rows = [dual[term, None] for dual in duals]
        rows[axis] = values - (1 - 1 / len(axes)) * np.outer(
            values @ factor, rows[axis]
        )
        stds.append(predictor.coef_std(rows).ravel())
    return np.array(stds)

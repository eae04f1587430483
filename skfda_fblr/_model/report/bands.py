"""Confidence bands for a coefficient and its factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr
from skfda import FDataGrid

from ..._core.axis import Axis
from ..._core.significance import FEWEST_DOF
from ..._core.tensor import flat, transform
from ..._core.types import FloatArray
from ..fitted.predictor import Predictor
from ..fitted.results import Equation

_DRAWS, _NUMBERS_PER_BATCH = 1000, 2**21
# A term is determined if its factors' standard errors are under this share of them,
# as they are or smoothed to this width.
_DETERMINED, _COARSE = 0.5, 0.1

Band = tuple[FDataGrid, FDataGrid]


@dataclass(frozen=True)
class ConfidenceBands:
    """Bands on the training grid, each a ``(lower, upper)`` pair of FData.

    Attributes:
        factors: One band per axis, with one sample per term; none if y is a curve.
        coef: The band of the whole coefficient.
        level: The confidence level.
        simultaneous: Whether each band holds its whole function at that level.
        width: The share of each axis that they were smoothed over. The estimate that
            was smoothed alike lies midway between ``lower`` and ``upper``.
    """

    factors: tuple[Band, ...]
    coef: Band
    level: float
    simultaneous: bool = False
    width: float = 0

    @property
    def alpha(self) -> Band:
        """The band of the first axis's factors."""
        return self._factor(0)

    @property
    def beta(self) -> Band:
        """The band of the second axis's factors."""
        return self._factor(1)

    @property
    def gamma(self) -> Band:
        """The band of a nonlinear model's curves in X's value."""
        return self._factor(-1)

    def _factor(self, index: int) -> Band:
        if not self.factors:
            raise AttributeError(
                "Where y is a curve, only coef has a band. To see one component's "
                "factors with theirs, use plot_coefficients(model, response=0)."
            )
        return self.factors[index]


def confidence_bands(
    predictor: Predictor,
    equation: Equation,
    block: int,
    level: float,
    simultaneous: bool,
    width: float,
) -> ConfidenceBands:
    """Return bands that are symmetric about the estimate."""
    coefficient, unit = equation.coefficients[block], equation.scale * predictor.unit
    views = views_of(predictor, width)
    draws = error_draws(equation, block) if simultaneous else None

    def half_width(
        functionals: Sequence[FloatArray], axes: Sequence[int]
    ) -> FloatArray:
        half = grid_half_width(
            predictor, equation, block, functionals, level, () if width else axes
        )
        if draws is not None:
            half = half * multiplier(draws, functionals, half, predictor, level)
        return unit * half

    factors = []
    for index, (terms, view) in enumerate(zip(coefficient.terms, views, strict=True)):
        each = _factor_functionals(predictor, equation, block, index, view)
        halves = np.array([half_width(rows, [index]).ravel() for rows in each])
        low, high = (
            predictor.on_axis(index, terms @ view.T + side * halves) for side in (-1, 1)
        )
        factors.append((low, high))
    centre = unit * transform(coefficient.coef[None], [view.T for view in views])
    half = half_width(views, range(len(views)))
    whole = predictor.on_grid(centre - half), predictor.on_grid(centre + half)
    return ConfidenceBands(tuple(factors), whole, level, simultaneous, width)


def grid_half_width(
    predictor: Predictor,
    equation: Equation,
    block: int,
    functionals: Sequence[FloatArray],
    level: float,
    unsmoothed: Sequence[int],
) -> FloatArray:
    """Return a pointwise band's half width, in the design's units."""
    half = _half_width(equation, block, functionals, level)
    for index in unsmoothed:
        half = _filled_between_sites(half, predictor.axes[index], predictor, index)
    return half


def terms_of(predictor: Predictor, equation: Equation, block: int) -> pd.DataFrame:
    """Return each term's share of the predictions, and how well it is determined."""
    coefficient = equation.coefficients[block]
    error = np.minimum(*(_errors(predictor, equation, block, w) for w in (0, _COARSE)))
    shares = np.nan if coefficient.shares is None else coefficient.shares
    return pd.DataFrame(
        {"share": shares, "error": error, "is_determined": error < _DETERMINED},
        index=pd.RangeIndex(1, len(error) + 1, name="term"),
    )


def _errors(
    predictor: Predictor, equation: Equation, block: int, width: float
) -> FloatArray:
    """Return each term's largest ratio of a smoothed factor's error to its size."""
    errors, unit = [], equation.scale * predictor.unit
    for index, view in enumerate(views_of(predictor, width)):
        each = _factor_functionals(predictor, equation, block, index, view)
        halves = np.array(
            [
                _half_width(equation, block, rows, 2 * ndtr(1) - 1).ravel()
                for rows in each
            ]
        )
        factors = equation.coefficients[block].terms[index] @ view.T
        squares, sizes = (
            np.array([unit * halves, factors]) ** 2 @ predictor.axes[index].weights
        )
        errors.append(
            np.sqrt(
                np.divide(
                    squares, sizes, out=np.full(len(sizes), np.inf), where=sizes > 0
                )
            )
        )
    return np.max(errors, axis=0)


def views_of(predictor: Predictor, width: float) -> list[FloatArray]:
    """Return each axis's map to smoothed values. Channels are not smoothed together."""
    views, domain = [axis.values for axis in predictor.axes], predictor.domain
    for index, grid in enumerate(domain.grids if width else ()):
        if not predictor.axes[index].is_channels:
            views[index] = _window(predictor.axes[index], grid, width) @ views[index]
    return views


def _half_width(
    equation: Equation, block: int, functionals: Sequence[FloatArray], level: float
) -> FloatArray:
    own = equation.coefficients[block]
    centre = transform(own.coef, [f.T for f in functionals])
    moments = [member.on_grid(block, functionals) for member in equation.members]
    return equation.half_width(moments, centre, level, own.dof)


def _window(axis: Axis, grid: FloatArray, width: float) -> FloatArray:
    """Return the matrix that averages values on the grid under a Gaussian window."""
    distances = np.abs(grid[:, None] - grid) / axis.length
    if axis.period is not None:
        distances = np.minimum(distances, axis.period - distances)
    window = np.exp(-((distances / width) ** 2) / 2) * axis.weights
    return window / window.sum(axis=1, keepdims=True)


def _filled_between_sites(
    half: FloatArray, axis: Axis, predictor: Predictor, index: int
) -> FloatArray:
    """Keep a band from pinching between the sites of a spline, into saw teeth.

    Between two sites a spline averages their errors, so under a rough prior its
    variance dips. The truth is no better known there.
    """
    if not predictor.is_thinned(index):
        return half
    at_sites = np.unique(np.abs(axis.values).argmax(axis=0))
    grid = predictor.domain.grids[index]
    between = np.array(
        [np.interp(grid, grid[at_sites], unit) for unit in np.eye(len(at_sites))]
    )
    matrices = [between if a == index else None for a in range(half.ndim)]
    return np.maximum(half, transform(half.take(at_sites, axis=index), matrices))


def error_draws(equation: Equation, block: int) -> FloatArray:
    """Return random errors of the coefficient."""
    rng = np.random.default_rng(0)
    own, learnt = equation.coefficients[block], np.inf
    if own.criterion is not None:
        # The penalty was tuned on about as many numbers as the fit has parameters.
        learnt = max(sum(w * dof for _, w, _, dof in own.candidates), FEWEST_DOF)
    counts = [round(each.weight * _DRAWS) for each in equation.members]
    pairs = zip(equation.members, counts, strict=True)
    errors = np.vstack([m.draws(block, n, rng, learnt) for m, n in pairs]) - own.coef
    if np.isfinite(dof := min(equation.dof, own.dof)):
        factors = np.sqrt(dof / rng.chisquare(dof, len(errors)))
        errors = (errors.T * factors).T
    return errors


def multiplier(
    draws: FloatArray,
    functionals: Sequence[FloatArray],
    half: FloatArray,
    predictor: Predictor,
    level: float,
) -> float:
    """Return the factor on a pointwise band that holds a share of the draws whole."""
    limits = np.where(half > 0, half, np.inf)
    if half.shape[: len(predictor.domain.shape)] == predictor.domain.shape:
        limits[predictor.domain.outside] = np.inf
    batches = np.array_split(
        draws, min(len(draws) * half.size // _NUMBERS_PER_BATCH + 1, len(draws))
    )
    maps = [matrix.T for matrix in functionals]
    largest = [
        flat(np.abs(transform(batch, maps)) / limits).max(axis=1) for batch in batches
    ]
    return max(float(np.quantile(np.concatenate(largest), level)), 1.0)


def _factor_functionals(
    predictor: Predictor, equation: Equation, block: int, index: int, view: FloatArray
) -> list[list[FloatArray]]:
    """Return, for each term, what takes an error in the coefficient to one factor's.

    To first order, the error is integrated against the term's other factors. Its part
    along the term itself is shared among the factors whose norms are equal. Its part
    along a larger, orthogonal term is an error of that term.
    """
    coefficient, duals = equation.coefficients[block], []
    for factor, axis in zip(coefficient.terms, predictor.axes, strict=True):
        dual = factor @ axis.gram
        squares = np.sum(dual * factor, axis=1, keepdims=True)
        duals.append(dual / np.where(squares > 0, squares, 1))
    factors, centring = coefficient.terms[index], coefficient.centrings[index]
    view = view if centring is None else view @ centring.T
    overlaps = duals[index] @ factors.T
    are_orthogonal = np.allclose(overlaps * overlaps.T, np.diag(overlaps.diagonal()))
    n_own, found = len(predictor.domain.shape), []
    for term in range(len(factors)):
        shares = are_orthogonal * (np.arange(len(factors)) < term).astype(float)
        # A curve in X's value has a fixed size, but its band shows the whole term's.
        shares[term] = 1 - 1 / n_own if index < n_own else 0
        rows = [dual[term, None] for dual in duals]
        rows[index] = view - (view @ factors.T * shares) @ duals[index]
        found.append(rows)
    return found

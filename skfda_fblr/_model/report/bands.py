"""Confidence bands for a coefficient and its factors.

Every quantity here is a linear function of the coefficient, written as one matrix per
axis, of shape ``(n_points, n_coordinates)``. Such a list is called ``maps``. The value
at a point of the grid is the coefficient contracted with one row of each matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr
from skfda import FDataGrid

from ..._core.axis import Axis
from ..._core.tensor import FloatArray, flat, transform
from ..fitted.predictor import Predictor
from ..fitted.response_basis import ResponseCurves
from ..fitted.results import Coefficient, Result

_DRAWS, _NUMBERS_PER_BATCH = 1000, 2**21

Band = tuple[FDataGrid, FDataGrid]
Maps = list[FloatArray]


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


class SmoothedCoefficient:
    """One predictor's coefficient in one response, with its posterior on the grid.

    Attributes:
        unit: What turns a coefficient of the design into one of X and y.
        maps: From each axis's coordinates to its values, smoothed over ``width`` of the
            axis. Channels are not smoothed together.
    """

    def __init__(
        self, predictor: Predictor, result: Result, block: int, width: float
    ) -> None:
        self.predictor, self.result, self.block = predictor, result, block
        self.coefficient, self.width = result.coefficients[block], width
        self.unit = result.scale * predictor.unit
        self.maps = [axis.values for axis in predictor.axes]
        for index, grid in enumerate(predictor.domain.grids if width else ()):
            if not (axis := predictor.axes[index]).is_channels:
                shares = grid / np.ptp(predictor.domain.ranges[index])
                self.maps[index] = _window(axis, shares, width) @ axis.values

    def bands(self, level: float, simultaneous: bool) -> ConfidenceBands:
        """Return bands that are symmetric about the estimate."""
        predictor, factors = self.predictor, []

        def half_width(maps: Maps, axes: Sequence[int]) -> FloatArray:
            half = self.half_width(maps, level, axes)
            if simultaneous:
                half = half * _sup_t(self.draws, maps, half, predictor, level)
            return self.unit * half

        for index, terms in enumerate(self.coefficient.terms):
            centre = terms @ self.maps[index].T
            halves = [half_width(maps, [index]) for maps in self._maps_to(index)]
            half = np.reshape(halves, centre.shape)
            low, high = (predictor.on_axis(index, centre + x) for x in (-half, half))
            factors.append((low, high))
        centre = self.unit * self.estimate(self.maps)[None]
        half = half_width(self.maps, range(len(self.maps)))
        whole = predictor.on_grid(centre - half), predictor.on_grid(centre + half)
        return ConfidenceBands(tuple(factors), whole, level, simultaneous, self.width)

    @cached_property
    def draws(self) -> FloatArray:
        """Random errors of the coefficient, from a fixed seed."""
        rng, dof = np.random.default_rng(0), min(self.result.dof, self.coefficient.dof)
        return error_draws(self.result, self.block, _DRAWS, rng, dof)

    def estimate(self, maps: Maps) -> FloatArray:
        """Return the posterior mean, in the design's units, with an axis per map."""
        return transform(self.coefficient.coef, [matrix.T for matrix in maps])

    def half_width(
        self, maps: Maps, level: float, axes: Sequence[int] = ()
    ) -> FloatArray:
        """Return the half width of a pointwise band about ``estimate(maps)``.

        Where X says little, the prior's variance sets the width. If that was tuned, it
        rests on about as many numbers as the fit has degrees of freedom, so Student's t
        gets no more. Models stored before format 4 keep the bands that they had.

        Between two of its sites a spline averages their errors, so under a rough prior
        its variance dips, though the truth is no better known there. Along ``axes``,
        unless they are smoothed, the width is therefore at least the linear interpolant
        of the widths at the sites.
        """
        result, dof = self.result, self.coefficient.dof
        if self.coefficient.criterion and self.coefficient.prior_dof:
            dof = min(dof, _tuning_dof(self.coefficient))
        moments = [member.on_grid(self.block, maps) for member in result.members]
        half = result.half_width(moments, self.estimate(maps), level, dof)
        for index in filter(self.predictor.is_thinned, () if self.width else axes):
            sites = np.unique(np.abs(self.maps[index]).argmax(axis=0))
            grid = self.predictor.domain.grids[index]
            interpolate = partial(np.interp, grid, grid[sites])
            between = np.apply_along_axis(interpolate, index, half.take(sites, index))
            half = np.maximum(half, between)
        return half

    def relative_errors(self) -> FloatArray:
        r"""Return each term's largest :math:`\|se(f)\| / \|f\|` over its factors.

        The norms are integrals over the factor's axis. A zero term gives infinity.
        """
        ratios, level = [], 2 * ndtr(1) - 1
        for index, terms in enumerate(self.coefficient.terms):
            errors = [self.half_width(m, level).ravel() for m in self._maps_to(index)]
            weights = self.predictor.axes[index].weights
            squares = (self.unit * np.array(errors)) ** 2 @ weights
            sizes = (terms @ self.maps[index].T) ** 2 @ weights
            infinite = np.full(len(sizes), np.inf)
            ratios.append(np.divide(squares, sizes, out=infinite, where=sizes > 0))
        return np.sqrt(np.max(ratios, axis=0))

    def _maps_to(self, index: int) -> list[Maps]:
        """Return, for each term, what takes the coefficient's error to one factor's.

        To first order, the error is integrated against the term's other factors, each
        over its squared norm. Its part along the term itself is shared among the
        factors whose norms are equal. Its part along a larger, orthogonal term is an
        error of that term.
        """
        terms, duals = self.coefficient.terms, []
        for factor, axis in zip(terms, self.predictor.axes, strict=True):
            dual = factor @ axis.gram
            squares = np.sum(dual * factor, axis=1, keepdims=True)
            duals.append(dual / np.where(squares > 0, squares, 1))
        factors, centring = terms[index], self.coefficient.centrings[index]
        values = self.maps[index] if centring is None else self.maps[index] @ centring.T
        overlaps = duals[index] @ factors.T
        are_orthogonal = np.allclose(overlaps * overlaps.T, np.diag(np.diag(overlaps)))
        n_axes, by_term = len(self.predictor.domain.shape), []
        for term in range(len(factors)):
            shares = are_orthogonal * (np.arange(len(factors)) < term).astype(float)
            # γ has a fixed size, but its band shows the whole term's.
            shares[term] = 1 - 1 / n_axes if index < n_axes else 0
            maps = [dual[term, None] for dual in duals]
            maps[index] = values - (values @ factors.T * shares) @ duals[index]
            by_term.append(maps)
        return by_term


def curve_response_band(
    parts: Sequence[SmoothedCoefficient],
    curves: ResponseCurves,
    level: float,
    simultaneous: bool,
) -> ConfidenceBands:
    r"""Return the band of :math:`\sum_k B_k(s, t) \phi_k(u)`, where y is a curve in u.

    Args:
        parts: The coefficient :math:`B_k` for the scores on each component of y.
        curves: The components :math:`\phi_k`, and how their errors combine.
        level: The confidence level.
        simultaneous: Whether the band holds at all :math:`(s, t, u)` at once.
    """
    predictor, maps, components = parts[0].predictor, parts[0].maps, curves.values
    units = np.array([part.unit for part in parts])
    halves = [part.half_width(maps, level, range(len(maps))) for part in parts]
    errors = np.stack(halves, axis=-1) * units
    half = curves.error_of_estimate(errors)
    if simultaneous:
        # Each component draws the same numbers, so they are shuffled apart.
        rng = np.random.default_rng(0)
        count = min(len(part.draws) for part in parts)
        joint = np.stack([rng.permutation(p.draws)[:count] for p in parts], -1) * units
        independent = np.sqrt(errors**2 @ components**2)
        half *= _sup_t(joint, [*maps, components.T], independent, predictor, level)
    centre = np.stack([part.estimate(maps) for part in parts], -1) * units @ components

    def as_fdata(values: FloatArray) -> FDataGrid:
        slices = predictor.on_grid(np.moveaxis(values, -1, 0))
        return FDataGrid(
            np.moveaxis(slices.data_matrix, 0, -2)[None],
            [*slices.grid_points, curves.grid],
            domain_range=(*slices.domain_range, *curves.like.domain_range),
            argument_names=(*slices.argument_names, *curves.like.argument_names),
        )

    band = as_fdata(centre - half), as_fdata(centre + half)
    return ConfidenceBands((), band, level, simultaneous, parts[0].width)


def midway(band: Sequence[FDataGrid]) -> FDataGrid:
    """Return the estimate that a band is centred on."""
    low, high = band
    return low.copy(data_matrix=(low.data_matrix + high.data_matrix) / 2)


def _window(axis: Axis, grid: FloatArray, width: float) -> FloatArray:
    r"""Return the matrix that averages values on the grid under a Gaussian window.

    Row :math:`i` is proportional to :math:`w_j \exp(-d_{ij}^2 / 2 h^2)`, for quadrature
    weights :math:`w`. The grid, its distances :math:`d` and the width :math:`h` are in
    shares of the axis. On a cyclic axis, distances go the shorter way round.
    """
    distances = np.abs(grid[:, None] - grid)
    if axis.period is not None:
        distances = np.minimum(distances, axis.period - distances)
    window = np.exp(-((distances / width) ** 2) / 2) * axis.weights
    return window / window.sum(axis=1, keepdims=True)


def coef_draws(result: Result, block: int, count: int, rng: Any) -> FloatArray:
    """Return draws of a coefficient, in y's units, whose mean is its estimate.

    Each is the estimate plus or minus, at random, its distance from a draw of the wider
    model. So they scatter as much as the ``std_error`` of an effect says.
    """
    wider, coefficient = result.wider or result, result.coefficients[block]
    estimate = result.scale * coefficient.coef
    enough, dof = count + len(wider.members), min(result.dof, coefficient.dof)
    errors = rng.permutation(error_draws(wider, block, enough, rng, dof))[:count]
    distances = wider.scale * (wider.coefficients[block].coef + errors) - estimate
    return estimate + (distances.T * rng.choice([-1, 1], count)).T


def error_draws(
    result: Result, block: int, count: int, rng: Any, dof: float
) -> FloatArray:
    r"""Return about ``count`` posterior draws of a coefficient less its estimate.

    Each fit in the average gives draws in proportion to its weight. Where the noise was
    estimated on :math:`\nu` = ``dof`` degrees of freedom, a draw is multiplied by
    :math:`\sqrt{\nu / \chi^2_\nu}`, which makes it Student's t.

    Returns:
        An array of shape ``(n_draws, *coef.shape)``.
    """
    coefficient, prior_dof = result.coefficients[block], np.inf
    if coefficient.criterion is not None:
        prior_dof = coefficient.prior_dof or _tuning_dof(coefficient)
    draws = [
        m.draws(block, round(m.weight * count), rng, prior_dof) for m in result.members
    ]
    errors = np.vstack(draws) - coefficient.coef
    if np.isfinite(dof):
        errors = (errors.T * np.sqrt(dof / rng.chisquare(dof, len(errors)))).T
    return errors


def effective_dof(coefficient: Coefficient) -> float:
    """Return the weighted mean of the candidate fits' degrees of freedom."""
    return sum(weight * dof for _, weight, _, dof in coefficient.candidates)


def _tuning_dof(coefficient: Coefficient) -> float:
    """Return about how many numbers the prior's variance rests on; at least four."""
    return max(effective_dof(coefficient), 4)


def _sup_t(
    draws: FloatArray, maps: Maps, half: FloatArray, predictor: Predictor, level: float
) -> float:
    r"""Return the factor that makes a pointwise band simultaneous; at least one.

    It is the ``level`` quantile, over the drawn errors :math:`e`, of
    :math:`\max_x |e(x)| / h(x)`, with :math:`h` the half width and x in the domain.
    """
    limits = np.where(half > 0, half, np.inf)
    if half.shape[: len(predictor.domain.shape)] == predictor.domain.shape:
        limits[predictor.domain.outside] = np.inf
    n_batches = min(len(draws) * half.size // _NUMBERS_PER_BATCH + 1, len(draws))
    largest = [
        flat(np.abs(transform(batch, [m.T for m in maps])) / limits).max(axis=1)
        for batch in np.array_split(draws, n_batches)
    ]
    return max(float(np.quantile(np.concatenate(largest), level)), 1.0)

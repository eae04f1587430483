"""Fit a curve in X's value beside the linear model, and write both as one model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from ..._core.axis import Axis, share_budget
from ..._core.families import Gaussian
from ..._core.fit import Block, Candidate, Fit
from ..._core.grids import cardinal_splines, thin
from ..._core.jacobians import Jacobian
from ..._core.least_squares import Estimate, Samples, least_squares
from ..._core.posterior import Posterior
from ..._core.tensor import from_coordinates, transform
from ..._core.types import BoolArray, FloatArray
from ..._core.value_basis import QUANTILES, Curve, inner_knots, standardisation
from ..prepare.axes import AxisPlan
from ..prepare.projection import Projection
from ..prepare.training import TrainingSet

# How much of X sets the knots, and how much of the joint design tidies the terms.
_CELLS_INSPECTED, _CELLS_KEPT, _FEWEST_KEPT = 2**21, 2**21, 32
# The functions on X's own axes: few samples can afford more.
_BUDGET, _FEWEST_FUNCTIONS, _MOST_FUNCTIONS = 2**16, 192, 576
# With very many samples, memory matters more than detail.
_MANY_SAMPLES, _LEAN_FUNCTIONS = 2**13, 144


@dataclass(frozen=True)
class Expanded:
    """A predictor with its value as a last axis.

    Attributes:
        curved: The block that curves are fitted on, which has coarser axes.
        joint: Holds the linear fits too. Its design has only the samples at ``rows``.
        from_curved: For each axis, what takes curved coordinates to joint ones.
        from_linear: The same for the linear fits; the last has one column.
    """

    curved: Block
    joint: Projection
    rows: np.ndarray
    from_curved: list[FloatArray]
    from_linear: list[FloatArray]

    def maps(self, is_nonlinear: bool) -> list[FloatArray]:
        """Return what takes a fit's coordinates to joint ones."""
        return self.from_curved if is_nonlinear else self.from_linear


def expand(linear: Projection, data: TrainingSet) -> Expanded:
    """Place the knots, and project each one's share of X."""
    reader, fine, mask = (
        linear.plan.reader,
        linear.block.axes,
        linear.predictor.domain.mask,
    )
    shares = data.given_weights[data.kept] / data.given_weights.sum()
    curve, inner = _place_knots(linear, len(data))
    # Curves are flat beyond the inner knots; straight lines go on to the outer ones.
    spread = np.array(
        [np.interp(curve.knots, inner, unit) for unit in np.eye(len(inner))]
    ).T

    sizes = share_budget([axis.values.shape[1] for axis in fine], _budget(len(data)))
    if curve.channel is not None:
        sizes[curve.channel] = fine[curve.channel].values.shape[1]
    axes, maps = zip(*map(_coarser, fine, sizes), strict=True)
    work = partial(_curved_design, curve, [a.projection for a in axes], mask, spread)
    design = reader.collect(work, cells=2 * prod(sizes) * len(curve.knots))
    design -= np.tensordot(shares, design, 1)
    design /= (scale := float(max(design.max(), -design.min())) or 1.0)
    options = replace(linear.block.options, init="auto")
    values = _value_axis(np.full(len(inner), 1 / len(inner)))
    curved = Block(design, [*axes, values], options, is_nonlinear=True)

    project = partial(curve.project, [axis.projection for axis in fine], mask)
    origin = reader.combine(shares[None], project)[0]
    constant = [np.ones(len(axis.weights)) @ axis.fitting for axis in fine]
    masses = np.maximum(
        transform(np.moveaxis(origin, -1, 0), [c[:, None] for c in constant]).ravel(),
        1e-9,
    )
    value_axis = _value_axis(masses / masses.sum())
    predictor = replace(
        linear.predictor,
        axes=[*fine, value_axis],
        origin=origin,
        scale=scale,
        curve=curve,
    )
    count = min(max(_CELLS_KEPT // origin.size, _FEWEST_KEPT), len(data))
    rows = np.linspace(0, len(data) - 1, count).round().astype(int)
    plan = replace(
        linear.plan, axes=[*linear.plan.axes, AxisPlan(curve.knots, (0, 1), None, None)]
    )
    block = Block(predictor.design(reader.subset(rows)), predictor.axes, options)

    # A constant added to a curve changes no prediction, so each is given mean zero.
    centring = np.eye(len(masses)) - value_axis.weights
    from_linear = [np.eye(axis.values.shape[1]) for axis in fine]
    if curve.channel is not None:
        from_linear[curve.channel] *= np.ravel(curve.spreads)
    line = centring @ curve.knots[:, None] * (scale / linear.predictor.scale)
    joint = Projection(plan, linear.sizes, predictor, block)
    return Expanded(
        curved, joint, rows, [*maps, centring @ spread], [*from_linear, line]
    )


def lifted_posterior(candidate: Candidate, expanded: Sequence[Expanded]) -> Posterior:
    """Return a candidate's posterior in the joint coordinates."""
    own = candidate.posterior()
    maps = [each.maps(candidate.is_nonlinear) for each in expanded]
    return replace(
        own,
        coefs=list(map(_lifted, own.coefs, maps)),
        jacobians=[
            _lifted_expansion(*pair, candidate.is_nonlinear)
            for pair in zip(own.jacobians, maps, strict=True)
        ],
    )


def lifted_fits(
    fits: Sequence[Fit], expanded: Expanded, columns: FloatArray, precisions: FloatArray
) -> tuple[Fit, ...]:
    """Return fits in the joint coordinates.

    Their problem only has the joint design's spread, by which terms are tidied.
    """
    design, rows = expanded.joint.block.design, expanded.rows
    weights, zeros = precisions[rows] * len(precisions) / len(rows), np.zeros(len(rows))
    samples = Samples(design, zeros, columns[rows], weights, zeros)
    problem = least_squares(samples, Estimate(Gaussian(), zeros))

    def lifted(fit: Fit) -> Fit:
        factors, maps = fit.factors, expanded.maps(fit.is_nonlinear)
        if factors is not None:
            ones = [] if fit.is_nonlinear else [np.ones((len(factors[0]), 1))]
            factors = from_coordinates([*factors, *ones], maps)
        coef = _lifted(fit.coef, maps)
        return replace(fit, problem=problem, coef=coef, factors=factors)

    return tuple(map(lifted, fits))


def curved_size(linear_size: int, n_samples: int) -> int:
    """Return about how many functions the curved fits of a predictor have."""
    return round(min(linear_size, _budget(n_samples))) * len(QUANTILES)


def _budget(n_samples: int) -> float:
    if n_samples > _MANY_SAMPLES:
        return _LEAN_FUNCTIONS
    return float(np.clip(_BUDGET / n_samples, _FEWEST_FUNCTIONS, _MOST_FUNCTIONS))


def _place_knots(linear: Projection, n_samples: int) -> tuple[Curve, FloatArray]:
    """Return the curve, and those of its knots that are quantiles."""
    reader, domain = linear.plan.reader, linear.predictor.domain
    step = n_samples * prod(domain.shape) // _CELLS_INSPECTED + 1
    some = np.where(domain.outside, np.nan, reader.take(slice(None, None, step)))
    whole = [
        index
        for index, axis in enumerate(linear.block.axes)
        if axis.is_channels
        and linear.plan.axes[index].is_adaptive
        and axis.values.shape[0] == axis.values.shape[1]
    ]
    curve = standardisation(some, whole[0] if whole and some.ndim > 2 else None)
    ends = reader.collect(partial(_extremes, curve, ~domain.outside))
    lows, highs = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    low, high = lows.min(), highs.max()
    standard = ((some - curve.centres) / curve.spreads)[:, ~domain.outside]
    if low == high:
        # A constant X still needs a stretch to write its flat curve on.
        highs, high = highs + 1, high + 1
    inner = inner_knots(standard) if np.ptp(standard) else np.array([low, high])
    knots = np.r_[[low] * int(low < inner[0]), inner, [high] * int(high > inner[-1])]
    return replace(curve, knots=knots, lows=lows, highs=highs), inner


def _extremes(curve: Curve, inside: BoolArray, values: FloatArray) -> FloatArray:
    """Return each sample's least and greatest standardised value, by channel."""
    # Outside the domain, a value from the middle of the range stands in.
    standard = (values - curve.centres) / curve.spreads
    if not inside.all():
        standard = np.where(
            inside, standard, standard[:, inside].mean() * (curve.channel is None)
        )
    over = tuple(axis + 1 for axis in range(inside.ndim) if axis != curve.channel)
    ends = np.stack([standard.min(axis=over), standard.max(axis=over)], axis=1)
    return ends.reshape(len(values), 2, *curve.centres.shape)


def _curved_design(
    curve: Curve,
    matrices: Sequence[FloatArray],
    mask: BoolArray | None,
    spread: FloatArray,
    values: FloatArray,
) -> FloatArray:
    return transform(curve.project(matrices, mask, values), [spread])


def _coarser(axis: Axis, size: int) -> tuple[Axis, FloatArray]:
    """Return an axis of fewer functions, and their coordinates on the given one."""
    if axis.sites is None or size >= len(axis.sites):
        return replace(axis, spreads=None), np.eye(axis.values.shape[1])
    sites = thin(axis.sites, size)
    matrix = cardinal_splines(sites)(axis.sites)
    coarse = replace(
        axis,
        to_basis=axis.to_basis @ matrix,
        values=axis.values @ matrix,
        sites=sites,
        spreads=None,
    )
    return coarse, matrix


def _value_axis(weights: FloatArray) -> Axis:
    """Return an axis of knots, which are taken as evenly spaced, whatever X's skew."""
    identity = np.eye(len(weights))
    return Axis(
        weights, 1.0, None, identity, identity, sites=np.linspace(0, 1, len(weights))
    )


def _lifted(array: FloatArray, matrices: Sequence[FloatArray]) -> FloatArray:
    array = array if array.ndim == len(matrices) else array[..., None]
    return transform(array, [matrix.T for matrix in matrices])


def _lifted_expansion(
    jacobian: Jacobian | None, matrices: Sequence[FloatArray], is_nonlinear: bool
) -> Jacobian | None:
    if jacobian is not None and not is_nonlinear:
        jacobian = jacobian.with_axis()
    return jacobian and jacobian.mapped(matrices)

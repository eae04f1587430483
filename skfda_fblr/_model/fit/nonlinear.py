"""A nonlinear effect as a basis: X's value becomes one more axis of the design.

Each value of X is shared between its two nearest knots, so ``∬ α(s) β(t) γ(X(s, t))``
is a trilinear model in those shares. The knots are close, and γ is a cubic spline at
them. Nonlinear fits are made on coarser axes than linear ones. Both kinds are then
written on *joint* bases, in which a linear fit has a straight line for γ, so that they
can be averaged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..._core.axis import Axis, share_budget
from ..._core.families import Gaussian
from ..._core.fit import Block, Fit
from ..._core.grids import cardinal_splines, thin
from ..._core.least_squares import Estimate, LeastSquares, Samples, least_squares
from ..._core.tensor import BoolArray, FloatArray, transform
from ..._core.value_basis import MOST_SITES, ValueBasis, place_knots, standardisation
from ..fitted.predictor import Predictor
from ..prepare.axes import AxisPlan
from ..prepare.projection import Projection
from ..prepare.training import TrainingSet

# How much of X sets the knots, and how much of the joint design tidies the terms.
_CELLS_INSPECTED, _CELLS_KEPT, _FEWEST_KEPT = 2**21, 2**21, 32
# The functions on X's own axes: few samples can afford more.
_BUDGET, _FEWEST_FUNCTIONS, _MOST_FUNCTIONS = 2**16, 192, 576
# With very many samples, memory matters more than detail.
_MANY_SAMPLES, _LEAN_FUNCTIONS = 2**13, 144

Maps = tuple[list[FloatArray], list[FloatArray]]


@dataclass(frozen=True)
class Expanded:
    """A predictor with its value as a last axis.

    Attributes:
        block: What nonlinear fits are made on.
        joint: Holds the linear fits too. Its design has only the samples at ``rows``.
        maps: For each axis, what takes the linear fits' coordinates to joint ones; the
            last has one column. And the same for ``block``'s coordinates.
    """

    block: Block
    joint: Projection
    rows: np.ndarray
    maps: Maps

    def joint_problem(
        self, columns: FloatArray, precisions: FloatArray
    ) -> LeastSquares:
        """Return a problem with no response, by whose design terms are tidied."""
        rows, zeros = self.rows, np.zeros(len(self.rows))
        weights = precisions[rows] * len(precisions) / len(rows)
        samples = Samples(self.joint.block.design, zeros, columns[rows], weights, zeros)
        return least_squares(samples, Estimate(Gaussian(), zeros))


def on_joint_bases(maps: Sequence[Maps], fits: Sequence[Fit]) -> list[Fit]:
    """Return each predictor's fit on its joint bases. Later fits stay as they are."""
    mapped = [
        fit.mapped(nonlinear if fit.coef.ndim == len(nonlinear) else linear)
        for (linear, nonlinear), fit in zip(maps, fits, strict=False)
    ]
    return [*mapped, *fits[len(mapped) :]]


def expand(linear: Projection, data: TrainingSet) -> Expanded:
    """Place the knots, and project each one's share of X."""
    reader, fine = linear.plan.reader, linear.block.axes
    mask = linear.predictor.domain.mask
    shares = data.given_weights[data.kept] / data.given_weights.sum()
    basis, splines = _value_basis(linear, len(data))

    sizes = share_budget([axis.values.shape[1] for axis in fine], _budget(len(data)))
    if basis.channel is not None:
        sizes[basis.channel] = fine[basis.channel].values.shape[1]
    axes, maps = zip(*map(_coarser, fine, sizes), strict=True)
    project = partial(basis.project, [axis.projection for axis in axes], mask)
    cells = 2 * prod(sizes) * len(basis.knots)
    design = reader.collect(partial(_onto_splines, project, splines), cells=cells)
    design -= np.tensordot(shares, design, 1)
    design /= (scale := float(max(design.max(), -design.min())) or 1.0)
    options = replace(linear.block.options, init=None)
    of_sites = _value_axis(np.ones(splines.shape[1]))
    block = Block(design, [*axes, of_sites], options, is_nonlinear=True)

    project = partial(basis.project, [axis.projection for axis in fine], mask)
    origin = reader.combine(shares[None], project)[0]
    constants = [axis.fitting.sum(axis=0)[:, None] for axis in fine]
    masses = np.maximum(transform(origin, [*constants, None]).ravel(), 1e-9)
    joint_axes = [*fine, value_axis := _value_axis(masses)]
    name, domain = linear.predictor.name, linear.predictor.domain
    predictor = Predictor(name, domain, joint_axes, origin, scale, basis)
    count = min(max(_CELLS_KEPT // origin.size, _FEWEST_KEPT), len(data))
    rows = np.linspace(0, len(data) - 1, count).round().astype(int)
    plans = [*linear.plan.axes, AxisPlan(basis.knots, (0, 1), None, None)]
    some = Block(predictor.design(reader.subset(rows)), joint_axes, options)
    joint = Projection(replace(linear.plan, axes=plans), linear.sizes, predictor, some)

    # A constant added to γ changes no prediction, so each is given mean zero.
    centring = np.eye(len(masses)) - value_axis.weights
    same = [np.eye(axis.values.shape[1]) for axis in fine]
    if basis.channel is not None:
        same[basis.channel] *= np.ravel(basis.spreads)
    line = centring @ basis.knots[:, None] * (scale / linear.predictor.scale)
    return Expanded(block, joint, rows, ([*same, line], [*maps, centring @ splines]))


def nonlinear_size(linear_size: int, n_samples: int) -> int:
    """Return about how many functions the nonlinear fits of a predictor have."""
    return round(min(linear_size, _budget(n_samples))) * MOST_SITES


def _budget(n_samples: int) -> float:
    """Return how many functions a nonlinear fit may have on X's own axes."""
    if n_samples > _MANY_SAMPLES:
        return _LEAN_FUNCTIONS
    return float(np.clip(_BUDGET / n_samples, _FEWEST_FUNCTIONS, _MOST_FUNCTIONS))


def _value_basis(linear: Projection, n_samples: int) -> tuple[ValueBasis, FloatArray]:
    """Return the basis in X's value, and γ's splines at its knots."""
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
    basis = standardisation(some, whole[0] if whole and some.ndim > 2 else None)
    ends = reader.collect(partial(_extremes, basis, ~domain.outside))
    lows, highs = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    low, high = lows.min(), highs.max()
    standard = ((some - basis.centres) / basis.spreads)[:, ~domain.outside]
    if low == high:
        # A constant X still needs a stretch to write its flat curve on.
        highs, high = highs + 1, high + 1
    knots, splines = place_knots(standard, low, high)
    return replace(basis, knots=knots, lows=lows, highs=highs), splines


def _extremes(basis: ValueBasis, inside: BoolArray, values: FloatArray) -> FloatArray:
    """Return each sample's least and greatest standardised value, by channel."""
    standard = (values - basis.centres) / basis.spreads
    if not inside.all():
        # Outside the domain, a value from the middle of the range stands in.
        middle = standard[:, inside].mean() * (basis.channel is None)
        standard = np.where(inside, standard, middle)
    over = tuple(axis + 1 for axis in range(inside.ndim) if axis != basis.channel)
    ends = np.stack([standard.min(axis=over), standard.max(axis=over)], axis=1)
    return ends.reshape(len(values), 2, *basis.centres.shape)


def _onto_splines(project: Any, splines: FloatArray, values: FloatArray) -> Any:
    """Project samples on the knots, and then on γ's splines."""
    return transform(project(values), [splines])


def _coarser(axis: Axis, size: int) -> tuple[Axis, FloatArray]:
    """Return an axis of fewer functions, and their coordinates on the given one."""
    if axis.sites is None or size >= len(axis.sites):
        return replace(axis, spreads=None), np.eye(axis.values.shape[1])
    sites = thin(axis.sites, size)
    matrix = cardinal_splines(sites)(axis.sites)
    to_basis, values = axis.to_basis @ matrix, axis.values @ matrix
    coarse = replace(axis, to_basis=to_basis, values=values, sites=sites, spreads=None)
    return coarse, matrix


def _value_axis(masses: FloatArray) -> Axis:
    """Return an axis of knots or sites, which are taken as evenly spaced."""
    identity, sites = np.eye(len(masses)), np.linspace(0, 1, len(masses))
    return Axis(masses / masses.sum(), 1.0, None, identity, identity, sites=sites)

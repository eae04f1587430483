"""Conditioning each surface, as a whole, on everything that was observed of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.design.observations import Observations, run_starts, sort_and_average
from ..._core.types import BoolArray, FloatArray
from .kernel import SAME_POINT
from .knots import interpolate_points, interpolate_table, nearest
from .model import Process
from .solvers import RANK, Factor, LowRank, Solver, solver_for

# A sample with more distinct points than this, off the grid, has them rounded.
_MAX_OFF_GRID = 256
# A row lends to the others at most this many standard deviations, or this many times
# what its sample's typical row shows.
_MAX_LOAN = 5.0


class Sample(NamedTuple):
    """One sample's deviations from the mean, as a matrix on its own points."""

    position: int
    s: FloatArray
    t: FloatArray
    seen: BoolArray
    values: FloatArray  # zero where not seen


class Conditioner:
    """Conditions samples on a process that is tabulated for an output grid."""

    def __init__(
        self, model: Process, s: FloatArray, t: FloatArray, rank: int = RANK
    ) -> None:
        self._rank = rank
        self._last: Solver | None = None
        self.model, reference = model, reference_points(model, t)
        ones, noise = np.ones(len(reference)), model.noise_by_row()
        self.columns = Factor(model.kernel.__call__, reference, t, ones, ones)
        variances = model.rows.diagonal() * self.columns.table.diagonal().mean()
        self.rows = Factor(
            model.between, model.knots[0], s, noise, np.sqrt(variances + noise)
        )

    def given(self, sample: Sample) -> Solver:
        """Return the distribution given a sample's cells, which the next may share."""
        rows, columns = self.rows.at(sample.s), self.columns.at(sample.t)
        last = self._last
        if (
            last is None
            or (last.rows, last.columns) != (rows, columns)
            or not np.array_equal(last.seen, sample.seen)
        ):
            last = self._last = solver_for(rows, columns, sample.seen, self._rank)
        return last

    def lent(self, sample: Sample) -> FloatArray:
        """Return the values, with rows far beyond their usual size scaled down."""
        usual = np.interp(sample.s, self.rows.reference, self.rows.spread)
        sizes = (
            np.sqrt(np.sum(sample.values**2, axis=1) / sample.seen.sum(axis=1)) / usual
        )
        if sizes.max() <= _MAX_LOAN:
            return sample.values
        limit = _MAX_LOAN * max(np.quantile(sizes, 0.5, method="lower"), 1)
        return sample.values * (limit / sizes.clip(limit))[:, None]

    def complete(self, sample: Sample, solver: Solver) -> FloatArray:
        """Return the conditional mean. What a row does not lend stays in that row."""
        lent = self.lent(sample)
        mean = solver.to_output(solver.solve(lent[None])[0])
        model = self.model
        if model.free is not None:
            surface = on_knots(model, sample._replace(values=lent))
            if surface is not None:
                other = model.free.complete(surface)
                output = self.rows.output, self.columns.output
                change = interpolate_table(model.knots, other, *output) - mean
                # The free covariance does not tell noise from signal.
                change[_on_output(self, sample)[0]] = 0
                mean += model.free_weight * change
        for row in np.flatnonzero((lent != sample.values).any(axis=1)):
            s, seen = sample.s[[row]], sample.seen[row]
            alone = solver_for(
                self.rows.at(s), self.columns.at(sample.t[seen]), seen[None, seen]
            )
            rest = (sample.values - lent)[None, None, row, seen]
            own = nearest(self.rows.output, s)
            mean[own] += alone.to_output(alone.solve(rest)[0])[own]
        return mean


def reference_points(model: Process, t: FloatArray) -> FloatArray:
    """Return the knots and output points of the sparse axis, each once."""
    points = np.union1d(model.knots[1], t)
    return points[np.diff(points, prepend=-np.inf) >= SAME_POINT]


def samples_of(
    model: Process, observations: Observations, reference: FloatArray
) -> Iterator[Sample]:
    """Yield the samples that have observations, in the model's units."""
    starts = run_starts(observations.sample)
    for start, stop in zip(starts, [*starts[1:], None], strict=False):
        sample, s, t, values = (column[start:stop] for column in observations)
        t = model.unit(t)
        values = (values - model.centre) / model.scale
        rows, i = _distinct(s)
        columns, j = np.unique(t, return_inverse=True)
        values -= interpolate_points(model.knots, model.mean, rows, columns, i, j)
        closest = reference[nearest(reference, columns)]
        if not np.array_equal(closest, columns):
            off = np.abs(closest - columns) >= SAME_POINT
            moved = np.where(off, columns, closest)
            if np.count_nonzero(off) > _MAX_OFF_GRID:
                moved[off] = np.round(moved[off] * _MAX_OFF_GRID) / _MAX_OFF_GRID
            _, s, t, values = sort_and_average(
                Observations(sample, s, moved[j], values)
            )
            i, (columns, j) = _distinct(s)[1], np.unique(t, return_inverse=True)
        seen = np.zeros((len(rows), len(columns)), dtype=bool)
        matrix = np.zeros(seen.shape)
        seen[i, j], matrix[i, j] = True, values
        yield Sample(int(sample[0]), rows, columns, seen, matrix)


def on_knots(model: Process, sample: Sample) -> FloatArray | None:
    """Return a sample on the knots, with NaN elsewhere; ``None`` if it is off them."""
    (s, t), i = model.knots, nearest(model.knots[0], sample.s)
    j = nearest(t, sample.t)
    if (
        np.abs(s[i] - sample.s).max() > SAME_POINT * np.ptp(s)
        or np.abs(t[j] - sample.t).max() >= SAME_POINT
    ):
        return None
    surface = np.full(model.mean.shape, np.nan)
    surface[i[:, None], j] = np.where(sample.seen, sample.values, np.nan)
    return surface


def _distinct(ascending: FloatArray) -> tuple[FloatArray, np.ndarray]:
    changed = np.append(True, ascending[1:] != ascending[:-1])
    return ascending[changed], np.cumsum(changed) - 1


def impute(
    model: Process,
    observations: Observations,
    n_samples: int,
    grids: tuple[FloatArray, FloatArray],
    with_std: bool,
) -> tuple[FloatArray, FloatArray | None]:
    """Return each sample's deviation from the mean on a grid, and its uncertainty."""
    prior = Conditioner(model, grids[0], model.unit(grids[1]))
    total = np.outer(prior.rows.prior.diagonal(), prior.columns.prior.diagonal())
    total += _white(model, grids[0])
    means = np.zeros((n_samples, *total.shape))
    variances = np.tile(total, (n_samples if with_std else 0, 1, 1))
    for sample in samples_of(model, observations, prior.columns.reference):
        solver, position = prior.given(sample), sample.position
        means[position] = prior.complete(sample, solver)
        if with_std:
            variances[position] -= solver.explained()
        if not model.noise:
            cells, values = _on_output(prior, sample)
            means[position][cells] = values
            if with_std:
                variances[position][cells] = 0
    means *= model.scale
    return means, model.scale * np.sqrt(variances.clip(0)) if with_std else None


def sum_covariance(
    model: Process,
    observations: Observations,
    n_samples: int,
    grids: tuple[FloatArray, FloatArray],
    weights: FloatArray,
) -> FloatArray:
    """Return each sample's covariance of the errors in k weighted sums of its cells.

    An imputed sum is linear in the observations. Its error is found from those linear
    weights under the full model, so it holds where the solver approximates too.

    Args:
        model: The fitted model.
        observations: What was observed.
        n_samples: The number of samples, those without observations included.
        grids: The output grids.
        weights: The weight of each cell in each sum, of shape ``(k, S, T)``.
    """
    prior = Conditioner(model, grids[0], model.unit(grids[1]))
    white = _white(model, grids[0])

    def unconditional(weights: FloatArray) -> FloatArray:
        smooth = prior.rows.prior @ weights @ prior.columns.prior
        return _inner(weights, smooth + white * weights)

    result = np.tile(unconditional(weights), (n_samples, 1, 1))
    for sample in samples_of(model, observations, prior.columns.reference):
        solver, open_weights = prior.given(sample), weights
        rows, columns, error = solver.rows, solver.columns, result[sample.position]
        if not model.noise:
            open_weights = weights.copy()
            open_weights[(slice(None), *_on_output(prior, sample)[0])] = 0
            error[:] = unconditional(open_weights)
        cross = Solver.from_output(solver, open_weights)
        if isinstance(solver, LowRank):
            used = solver.solve(solver.from_output(open_weights))
            spread = rows.own @ used @ columns.own + rows.noise[:, None] * used
            error += _inner(used, spread - 2 * cross)
        else:
            error -= _inner(solver.solve(cross), cross)
    # Rounding can leave a variance of nothing just below zero.
    result = (result + result.swapaxes(1, 2)) / 2
    sizes = np.sqrt(unconditional(weights).diagonal().clip(0))
    sizes = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(result / np.where(sizes > 0, sizes, 1))
    result = (vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2)
    return model.scale**2 * sizes * result


def _inner(a: FloatArray, b: FloatArray) -> FloatArray:
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def _white(model: Process, s: FloatArray) -> FloatArray:
    """Return the variance, by row, that is white and yet part of the surface."""
    return np.interp(s, model.knots[0], model.noise_by_row())[:, None] * (
        not model.noise
    )


def _on_output(prior: Conditioner, sample: Sample) -> tuple[tuple, FloatArray]:
    """Return the cells of the output that a sample observed, and its values there."""
    s, t = prior.rows.output, prior.columns.output
    i, j = nearest(sample.s, s), nearest(sample.t, t)
    same_row = np.abs(sample.s[i] - s) <= SAME_POINT * (s[-1] - s[0])
    same = same_row[:, None] & (np.abs(sample.t[j] - t) < SAME_POINT)
    cells = np.nonzero(same & sample.seen[i][:, j])
    return cells, sample.values[i[cells[0]], j[cells[1]]]

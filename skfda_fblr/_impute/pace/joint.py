"""Conditioning each surface, as a whole, on everything that was observed of it.

With the prior covariance C = A ⊗ K, the noise N and a sample's residuals x at the cells
O, the surface has the mean ``C(·, O) V⁻¹ x`` and the covariance
``C - C(·, O) V⁻¹ C(O, ·)``, where ``V = C(O, O) + N``.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.observations import Observations, run_starts
from ..._core.tensor import BoolArray, FloatArray, IntArray
from .process import SAME_POINT, Grids, Process, nearest
from .solvers import Factor, LowRank, Rectangle, Scattered, Solver, View

# The largest matrix that is factorised for one sample. At this size its cost per
# observation is about that of the approximation.
_MAX_EXACT = 400
# A sample with more distinct points than this, off the grid, has them rounded.
_MAX_OFF_GRID = 256
# A row informs the others with at most this many standard deviations, or this many
# times what its sample's median row shows.
_MAX_ROW_SIZE = 5.0


class Sample(NamedTuple):
    """One sample's residuals, as a matrix on the points that it has."""

    position: int
    s: FloatArray
    t: FloatArray
    seen: BoolArray
    values: FloatArray  # zero where not seen


class Conditioner:
    """Conditions samples on a process that is tabulated for an output grid.

    Args:
        model: The fitted process.
        grids: The output grids, in the data's units.
        rank: The number of modes that link the rows where no exact solver is cheap.

    Attributes:
        rows: The factor A.
        columns: The factor K.
        white: For each row of the output, the variance that is white and yet part of
            the surface, as a column. It is zero unless the model has no noise.
        variance: The prior variance of each cell of the output.
    """

    def __init__(self, model: Process, grids: Grids, rank: int = 128) -> None:
        self.model, self._rank = model, rank
        self._last: dict[tuple, Solver] = {}
        s, t, knots = grids[0], model.unit(grids[1]), model.knots[0]
        points = np.union1d(model.knots[1], t)
        points = points[np.diff(points, prepend=-np.inf) >= SAME_POINT]
        ones, noise = np.ones(len(points)), model.noise_by_row()
        self.columns = Factor(model.kernel.__call__, points, t, ones, ones)
        variances = model.rows.diagonal() * self.columns.table.diagonal().mean()
        self.rows = Factor(model.between, knots, s, noise, np.sqrt(variances + noise))
        self.white = np.interp(s, knots, noise)[:, None] * (not model.noise)
        smooth = np.outer(self.rows.prior.diagonal(), self.columns.prior.diagonal())
        self.variance = smooth + self.white

    def samples(self, observations: Observations) -> Iterator[Sample]:
        """Yield the samples that have observations, in the model's units.

        Points within rounding of a tabulated one move onto it, and values that then
        share a cell are averaged.
        """
        sample, s, t, values = self.model.residuals(observations)
        closest = self.columns.reference[nearest(self.columns.reference, t)]
        off_grid = np.abs(closest - t) >= SAME_POINT
        t = np.where(off_grid, t, closest)
        for part in np.split(np.arange(len(t)), run_starts(sample))[1:]:
            points, off = t[part], off_grid[part]
            if len(np.unique(points[off])) > _MAX_OFF_GRID:
                points[off] = np.round(points[off] * _MAX_OFF_GRID) / _MAX_OFF_GRID
            rows, i = np.unique(s[part], return_inverse=True)
            columns, j = np.unique(points, return_inverse=True)
            cells, size = i * len(columns) + j, len(rows) * len(columns)
            counts = np.bincount(cells, minlength=size).reshape(len(rows), -1)
            totals = np.bincount(cells, values[part], size).reshape(counts.shape)
            position = int(sample[part[0]])
            yield Sample(position, rows, columns, counts > 0, totals / counts.clip(1))

    def given(self, sample: Sample) -> Solver:
        """Return the solver for a sample's cells, which the next sample may share."""
        views = self.rows.at(sample.s), self.columns.at(sample.t)
        if (key := (*views, sample.seen.tobytes())) not in self._last:
            self._last = {key: self._solver(*views, sample.seen)}
        return self._last[key]

    def _solver(self, rows: View, columns: View, seen: BoolArray) -> Solver:
        """Return the quickest exact solver, or else the approximation."""
        count = int(np.count_nonzero(seen))
        holes = seen.size - count
        if count <= _MAX_EXACT and count**3 < 3 * holes**2 * seen.size:
            return Scattered(rows, columns, seen)
        if holes <= _MAX_EXACT:
            return Rectangle(rows, columns, seen)
        return LowRank(rows, columns, seen, self._leading_pairs)

    @cached_property
    def _leading_pairs(self) -> tuple[IntArray, IntArray]:
        """The pairs of modes, one of each factor, whose products vary most."""
        variances = np.outer(self.rows.spectrum[0], self.columns.spectrum[0])
        best = np.argsort(-variances, axis=None, kind="stable")[: self._rank]
        return np.divmod(best, variances.shape[1])

    def winsorised(self, sample: Sample) -> Sample:
        """Return a sample with the rows that are far larger than usual scaled down."""
        usual = np.interp(sample.s, self.rows.reference, self.rows.scale)
        mean_squares = np.sum(sample.values**2, axis=1) / sample.seen.sum(axis=1)
        sizes = np.sqrt(mean_squares) / usual
        if sizes.max() <= _MAX_ROW_SIZE:
            return sample
        limit = _MAX_ROW_SIZE * max(np.quantile(sizes, 0.5, method="lower"), 1)
        shrinkage = limit / sizes.clip(limit)
        return sample._replace(values=sample.values * shrinkage[:, None])

    def impute(
        self, observations: Observations, n_samples: int, with_variance: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return the conditional mean of the residuals, and its variance.

        Both have the shape ``(n_samples, S, T)`` and the model's units. The variance
        has no samples unless it is asked for.
        """
        means = np.zeros((n_samples, *self.variance.shape))
        variances = np.tile(self.variance, (n_samples * with_variance, 1, 1))
        for sample in self.samples(observations):
            solver = self.given(sample)
            means[sample.position] = self._conditional_mean(sample, solver)
            if with_variance:
                variances[sample.position] -= solver.explained()
            if not self.model.noise:
                cells, values = self.observed_cells(sample)
                means[sample.position][cells] = values
                if with_variance:
                    variances[sample.position][cells] = 0
        return means, variances

    def _conditional_mean(self, sample: Sample, solver: Solver) -> FloatArray:
        """Condition on the winsorised sample. Each row then gets its excess back."""
        bounded = self.winsorised(sample)
        mean = solver.to_output(solver.solve(bounded.values[None])[0])
        if self.model.free is not None:
            mean = self.model.free.blend(self, bounded, mean)
        excess = sample.values - bounded.values
        for row in np.flatnonzero(excess.any(axis=1)):
            s, seen = sample.s[[row]], sample.seen[row]
            views = self.rows.at(s), self.columns.at(sample.t[seen])
            alone = self._solver(*views, seen[None, seen])
            solved = alone.solve(excess[None, None, row, seen])[0]
            index = nearest(self.rows.output, s)
            mean[index] += alone.to_output(solved)[index]
        return mean

    def observed_cells(self, sample: Sample) -> tuple[tuple, FloatArray]:
        """Return the cells of the output that a sample observed, and their values."""
        s, t = self.rows.output, self.columns.output
        i, j = nearest(sample.s, s), nearest(sample.t, t)
        same_row = np.abs(sample.s[i] - s) <= SAME_POINT * (s[-1] - s[0])
        same = same_row[:, None] & (np.abs(sample.t[j] - t) < SAME_POINT)
        cells = np.nonzero(same & sample.seen[i][:, j])
        return cells, sample.values[i[cells[0]], j[cells[1]]]

    def times_covariance(
        self, observations: Observations, weights: FloatArray
    ) -> FloatArray:
        """Multiply each sample's weights, ``(n, S, T)``, by its conditional covariance.

        That gives ``C w - C(·, O) V⁻¹ C(O, ·) w``, in the model's units.
        """
        seen, is_open = np.zeros(weights.shape), np.ones(weights.shape, dtype=bool)
        for sample in self.samples(observations):
            solver, i = self.given(sample), sample.position
            if not self.model.noise:
                is_open[i][self.observed_cells(sample)[0]] = False
            opened = is_open[i] * weights[i]
            cross = sample.seen * (solver.rows.cross @ opened @ solver.columns.cross.T)
            seen[i] = solver.to_output(solver.solve(cross[None])[0])
        weights = is_open * weights
        smooth = self.rows.prior @ weights @ self.columns.prior
        return is_open * (smooth + self.white * weights - seen)

    def sum_covariance(
        self, observations: Observations, n_samples: int, weights: FloatArray
    ) -> FloatArray:
        """Return each sample's covariance of the errors in k weighted sums of cells.

        The sums ``W z`` are imputed as ``U x``, linear in the observations. Their
        errors have the covariance ``W C W' - 2 U C(O, ·) W' + U V U'``, symmetrised.
        That holds for any U, and so also where the solver approximates. For an exact
        solver it reduces to ``W C W' - U C(O, ·) W'``.

        Args:
            observations: What was observed.
            n_samples: The number of samples, those without observations included.
            weights: The weight W of each cell in each sum, of shape ``(k, S, T)``.

        Returns:
            Of shape ``(n_samples, k, k)``, in the model's units.
        """

        def unconditional(weights: FloatArray) -> FloatArray:
            smooth = self.rows.prior @ weights @ self.columns.prior
            return _inner(weights, smooth + self.white * weights)

        result = np.tile(unconditional(weights), (n_samples, 1, 1))
        for sample in self.samples(observations):
            solver, open_weights = self.given(sample), weights
            rows, columns, error = solver.rows, solver.columns, result[sample.position]
            if not self.model.noise:
                open_weights = weights.copy()
                open_weights[(slice(None), *self.observed_cells(sample)[0])] = 0
                error[:] = unconditional(open_weights)
            cross = rows.cross @ (open_weights @ columns.cross.T)
            if isinstance(solver, LowRank):
                used = solver.solve(solver.from_output(open_weights))
                signal = rows.within @ used @ columns.within
                error += _inner(used, signal + rows.noise[:, None] * used - 2 * cross)
            else:
                error -= _inner(solver.solve(cross), cross)
        # Rounding can leave a variance of nothing just below zero.
        result = (result + result.swapaxes(1, 2)) / 2
        sizes = np.sqrt(unconditional(weights).diagonal().clip(0))
        sizes = np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(result / np.where(sizes > 0, sizes, 1))
        return sizes * ((vectors * values.clip(0)[:, None]) @ vectors.swapaxes(1, 2))


def _inner(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the inner product of every matrix in one stack with every in another."""
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T

"""Learning the mean, both covariances and the noise from scattered observations."""

from typing import NamedTuple

import numpy as np

from ..._core.design.observations import Blocks, Observations, group, run_starts
from ..._core.types import BoolArray, FloatArray
from .kernel import RowKernel
from .knots import nearest, row_knots
from .likelihood import fit_stationary, mean_square, summarise, within_budget
from .mean import fit_mean, row_classes
from .model import Process, centred
from .refine import refine, sketch
from .rows import (
    completed_rows,
    quiet_rows,
    row_covariance,
    row_spectrum,
    tall_blocks,
)
from .scoring import improve
from .spread import divided, far_out, row_spreads, surprises, wild_cells

_N_KNOTS = 128
# The most that the number of solves for the mean, times their size cubed, may be.
_MEAN_BUDGET = 2e9
_MAX_ROUNDS = 6
_N_PROBES = 12
# The likelihood of whole surfaces uses at most about this many observations and
# samples, but never fewer samples than the last.
_MAX_OBSERVATIONS, _MAX_SAMPLES, _MIN_SAMPLES = 300_000, 1000, 48


class _Draft(NamedTuple):
    """A first fit of the rows as independent curves, each divided by its spread."""

    model: Process
    batches: list[Blocks]  # in the model's units
    levels: FloatArray
    spreads: FloatArray

    def residuals(self, batches: list[Blocks]) -> list[Blocks]:
        knots = self.model.knots
        return divided(centred(batches, knots, self.model.mean), knots[0], self.spreads)

    def surprises(self) -> list[Blocks]:
        return surprises(self.residuals(self.batches), self.model.kernel)

    def with_mean(self, kernel: RowKernel) -> "_Draft":
        # Each row's level comes out first, lest its rounding swamp a small spread.
        knots, levels = self.model.knots, self.levels[:, None]
        batches = [
            b._replace(values=b.values - levels[nearest(knots[0], b.s)])
            for b in self.batches
        ]
        shapes = fit_mean(divided(batches, knots[0], self.spreads), knots, kernel)
        mean = levels + self.spreads[:, None] * shapes
        return self._replace(model=self.model._replace(mean=mean))


def fit_model(
    observations: Observations, grid: FloatArray, noisy: bool, pooled: bool
) -> Process:
    """Fit the model.

    Args:
        observations: Of two samples or more, with two points in some row.
        grid: The points of the sparse axis at which values will be wanted.
        noisy: Whether the values may hold measurement error.
        pooled: Whether to treat all rows as alike, as the paper does.
    """
    starts = run_starts(observations.sample, observations.s)
    rows = row_knots(observations.sample[starts], observations.s[starts])
    observations = _in_own_order(observations, rows)
    observations = _without(observations, far_out(observations, rows))
    draft = _draft(observations, rows, grid, pooled)
    cells = wild_cells(draft.surprises(), draft.model.knots[0])
    wild = _marked(observations, draft.model, cells)
    if wild.any():
        observations = observations.select(~wild)
        draft = _draft(observations, rows, grid, pooled)
    if pooled:
        return _finish(draft, noisy, pooled)

    model = _finish(_evened(draft), True, pooled)
    model = improve(model, _affordable(observations), grid)
    return model._replace(noise=float(model.noise_by_row().mean()) * noisy)


def _without(observations: Observations, marks: BoolArray) -> Observations:
    return observations.select(~marks) if marks.any() else observations


def _in_own_order(observations: Observations, rows: FloatArray) -> Observations:
    """Renumber samples by their size, so that their order decides no held-out split."""
    sample, s, _, values = observations
    row = nearest(rows, s)
    counts = np.bincount(row).clip(1)
    gaps = np.abs(values - (np.bincount(row, values) / counts)[row])
    usual = np.bincount(row, gaps) / counts
    # In a constant row the gaps are rounding error.
    usual[usual <= 1e-13 * np.bincount(row, np.abs(values)) / counts] = np.inf
    sizes = np.bincount(sample, gaps / usual[row]) / np.bincount(sample).clip(1)
    numbers = np.argsort(np.argsort(sizes.round(9), kind="stable"))[sample]
    return observations._replace(sample=numbers).select(
        np.argsort(numbers, kind="stable")
    )


def _draft(
    observations: Observations, rows: FloatArray, grid: FloatArray, pooled: bool
) -> _Draft:
    """Alternate between the mean and a stationary kernel, from the rows' levels."""
    t, values = observations.t, observations.values
    origin = float(min(t.min(), grid[0]))
    span = float(max(t.max(), grid[-1]) - origin)
    centre = float(values.mean())
    scale = float(np.abs(values - centre).max()) or abs(centre) or 1.0
    batches = group(
        observations._replace(t=(t - origin) / span, values=(values - centre) / scale)
    )
    knots = _knots(batches, rows, (grid - origin) / span)
    levels, spreads = _levels(batches, knots), np.ones(len(knots[0]))
    chosen = within_budget(batches)
    residuals = centred(chosen, knots, levels)
    if not pooled:
        spreads = row_spreads(centred(batches, knots, levels), knots[0])
        residuals = divided(residuals, knots[0], spreads)
    scatters = summarise(residuals)
    kernel, identity = fit_stationary(scatters), np.eye(len(spreads))
    model = Process(
        origin, span, centre, scale, knots, levels, kernel, 0, identity, False
    )
    draft = _Draft(model, batches, levels[:, 0], spreads)
    for _ in range(_MAX_ROUNDS):
        draft, before = (
            draft.with_mean(sketch(kernel, residuals)),
            mean_square(scatters),
        )
        residuals = draft.residuals(chosen)
        scatters = summarise(residuals)
        if mean_square(scatters) > before / 2:
            break
        if not pooled:
            spreads = row_spreads(centred(batches, knots, draft.model.mean), knots[0])
            draft = draft._replace(spreads=spreads)
            residuals = draft.residuals(chosen)
            scatters = summarise(residuals)
        kernel = fit_stationary(scatters)
    return draft._replace(model=draft.model._replace(kernel=kernel))


def _levels(batches: list[Blocks], knots: tuple[FloatArray, FloatArray]) -> FloatArray:
    totals, counts = np.zeros((2, len(knots[0])))
    for blocks in batches:
        rows = nearest(knots[0], blocks.s).ravel()
        totals += np.bincount(rows, blocks.values.sum(axis=2).ravel(), len(totals))
        counts += np.bincount(rows, minlength=len(counts)) * blocks.t.shape[1]
    return np.repeat((totals / counts)[:, None], len(knots[1]), axis=1)


def _knots(
    batches: list[Blocks], rows: FloatArray, grid: FloatArray
) -> tuple[FloatArray, FloatArray]:
    s = np.concatenate([b.s.ravel() for b in batches])
    rows = rows[np.unique(nearest(rows, s))]
    seen = np.unique(np.concatenate([b.t.ravel() for b in batches]))
    if sum(b.t.size for b in batches) < 2 * len(seen) and len(seen) > _N_KNOTS:
        return rows, np.linspace(0, 1, _N_KNOTS)
    n_solves = row_classes(batches, rows).max() + 1
    most = max(int(np.cbrt(_MEAN_BUDGET / n_solves)), _N_KNOTS)
    choices = np.union1d(seen, grid), seen, np.linspace(0, 1, most)
    return rows, next(points for points in choices if len(points) <= most)


def _marked(observations: Observations, model: Process, cells: FloatArray) -> BoolArray:
    """Mark the observations at some cells, given as rows of sample, s and unit t."""
    marks = np.zeros(len(observations.t), dtype=bool)
    for sample, s, t in cells:
        own = slice(
            *np.searchsorted(observations.sample, [int(sample), int(sample) + 1])
        )
        marks[own] |= (observations.s[own] == s) & (
            model.unit(observations.t[own]) == t
        )
    return marks


def _evened(draft: _Draft) -> _Draft:
    """Scale rows by what they cannot predict of themselves, to even out their noise."""
    knots = draft.model.knots[0]
    errors = divided(draft.surprises(), knots, 1 / draft.spreads)
    return draft._replace(spreads=row_spreads(errors, knots))


def _finish(draft: _Draft, noisy: bool, pooled: bool) -> Process:
    """Free the kernel, tell the noise from it, and link the rows."""
    knots = draft.model.knots[0]
    residuals = draft.residuals(within_budget(draft.batches))
    # Along a row, noise is hard to tell from roughness. Across rows it is easier.
    tall, kept = tall_blocks(residuals, knots)
    floor = 0.0
    if tall:
        # Rows that were interpolated carry less of it.
        floor = fit_stationary(summarise(quiet_rows(tall)), guess=0.5).nugget / kept
    kernel = fit_stationary(summarise(residuals), floor=floor)
    if tall or pooled:
        kernel = refine(kernel, residuals, floor)
    else:
        kernel = sketch(kernel, residuals)

    # What the nugget holds beyond the noise is fine-scale signal. Where the rows do
    # not show the split, the likelihood of whole surfaces starts from mostly noise.
    unsplit = kernel.nugget if pooled else 0.9 * kernel.nugget
    noise = (min(floor, kernel.nugget) if tall else unsplit) * noisy
    signal = kernel._replace(nugget=kernel.nugget - noise)
    model = draft.model._replace(kernel=signal, noise=noise)
    model = _link_rows(model, draft.residuals(draft.batches))
    if pooled:
        return model
    rows = model.rows * np.outer(draft.spreads, draft.spreads)
    return model._replace(rows=rows, row_noise=noise * draft.spreads**2)


def _link_rows(model: Process, residuals: list[Blocks]) -> Process:
    """Add the covariance between rows to a model that treats them one by one."""
    knots = model.knots[0]
    tall, kept = tall_blocks(residuals, knots)
    if not tall:
        probes = np.linspace(0, 1, _N_PROBES)
        columns = completed_rows(residuals, model.kernel, model.noise, (knots, probes))
        return model._replace(rows=row_covariance(*row_spectrum(columns), 0.0))

    spectrum = row_spectrum([values for b in tall for values in b.values])
    rows = row_covariance(*spectrum, model.noise * kept**2)
    return model._replace(rows=rows, borrow=True)


def _affordable(observations: Observations) -> Observations:
    """Return the observations of all samples, or of a reproducible random part."""
    samples = observations.sample[run_starts(observations.sample)]
    most = _MAX_OBSERVATIONS * len(samples) // len(observations.t)
    most = int(np.clip(most, _MIN_SAMPLES, _MAX_SAMPLES))
    if len(samples) <= most:
        return observations
    chosen = np.random.default_rng(0).choice(samples, most, replace=False)
    return observations.select(np.isin(observations.sample, chosen))

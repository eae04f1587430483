"""The stages that learn the mean, both covariances and the noise from observations."""

from typing import NamedTuple

import numpy as np

from ..._core.observations import Observations, run_starts
from ..._core.tensor import BoolArray, FloatArray, IntArray
from .blocks import Blocks, arrange, group, solve_curves
from .mean import fit_mean, row_classes
from .process import Grids, Process, bilinear, nearest
from .row_kernel import fit_stationary, free_modes, within_budget
from .separable import fit_jointly, link_rows, tall_blocks, weakest_modes

# On a common grid, the average point is seen in at least this many samples.
_MIN_VISITS = 3
_N_KNOTS = 128
# The most that the number of solves for the mean, times their size cubed, may be.
_MEAN_BUDGET = 2e9
_MAX_ROUNDS = 6
# A row needs this many samples to show what is usual in it.
_MIN_SAMPLES = 5
# An outlier lies this many times as far out as is usual.
_CUTOFF = 8.0
# It is left out only if it would also inflate its row's variance by this share.
_INFLUENCE = 0.1


class _InitialFit(NamedTuple):
    """A fit of the mean and a stationary kernel, with the curves as independent.

    Attributes:
        model: Its kernel is that of the residuals divided by their rows' scales.
        layout: The observations' blocks.
        row: The index of each observation's row knot.
        residuals: The observations less the mean, in the model's units.
        errors: The standardised error of each residual when the rest of its curve
            predicts it, ``(K⁻¹ x)_i / sqrt(K⁻¹_ii)``.
    """

    model: Process
    layout: list[Blocks]
    row: IntArray
    residuals: Observations
    errors: Observations


def fit_process(
    observations: Observations, grid: FloatArray, noisy: bool, pooled: bool
) -> Process:
    """Fit the model.

    1. The mean and a stationary kernel are fitted in turn. Outliers, which would
       distort a row's scale, are left out.
    2. The kernel's modes are freed, the noise is told from it, and the rows are linked.
    3. Unless the rows are pooled, the likelihood of whole surfaces improves on that.

    Args:
        observations: Of two samples or more, with two points in some row.
        grid: The points of the sparse axis at which values will be wanted.
        noisy: Whether the values may hold measurement error.
        pooled: Whether to treat all rows as alike, as the paper does.
    """
    rows = _row_knots(observations)
    observations = _in_canonical_order(observations, nearest(rows, observations.s))
    outliers = _range_outliers(observations, nearest(rows, observations.s))
    observations = observations.select(~outliers)
    # A row that never varies would have an unbounded likelihood, and would distort the
    # kernel of all rows. It is fitted as flat, and gets its curve back at the end.
    constant = _constant_rows(observations, nearest(rows, observations.s))
    curves, values = observations.select(constant), observations.values
    level = 0.0 if constant.all() else np.mean(values, where=~constant)
    observations = observations._replace(values=np.where(constant, level, values))
    initial = _fit_initial(observations, rows, grid, pooled)
    if (outliers := _residual_outliers(initial.errors, initial.row) & ~constant).any():
        observations, constant = observations.select(~outliers), constant[~outliers]
        initial = _fit_initial(observations, rows, grid, pooled)
    model = _fit_covariances(initial, noisy or not pooled, pooled)
    if not pooled:
        model = fit_jointly(model, observations.select(~constant), grid)
        model = model._replace(noise=float(model.noise_by_row().mean()) * noisy)
    return _with_curves(model, curves)


def common_grid(sample: IntArray, x: FloatArray) -> FloatArray | None:
    """Return the distinct points if the samples share them, and ``None`` if not."""
    points, labels = np.unique(x, return_inverse=True)
    visitors = np.unique(sample * len(points) + labels) // len(points)
    shared = len(visitors) >= _MIN_VISITS * len(points)
    return points if shared or np.bincount(visitors).max() == len(points) else None


def _row_knots(observations: Observations) -> FloatArray:
    """Return the rows' common grid or, failing one, the centres of groups of rows."""
    sample, s, _, _ = observations.select(run_starts(*observations[:2]))
    if (shared := common_grid(sample, s)) is not None:
        return shared
    n_groups = round(len(s) / len(np.unique(sample)))
    return np.unique([part.mean() for part in np.array_split(np.sort(s), n_groups)])


def _knots(layout: list[Blocks], rows: FloatArray, grid: FloatArray) -> Grids:
    """Return the row knots that are in use, and the knots of the sparse axis.

    The latter are the observed points and the output grid, as far as the budget for the
    mean allows. Points on no grid get even knots.
    """
    s = np.concatenate([b.s.ravel() for b in layout])
    rows = rows[np.unique(nearest(rows, s))]
    seen = np.unique(np.concatenate([b.t.ravel() for b in layout]))
    if sum(b.t.size for b in layout) < 2 * len(seen) and len(seen) > _N_KNOTS:
        return rows, np.linspace(0, 1, _N_KNOTS)
    n_solves = row_classes(layout, rows).max() + 1
    most = max(int(np.cbrt(_MEAN_BUDGET / n_solves)), _N_KNOTS)
    choices = np.union1d(seen, grid), seen, np.linspace(0, 1, most)
    return rows, next(points for points in choices if len(points) <= most)


def _averages(labels: IntArray, values: FloatArray) -> FloatArray:
    """Return the mean of the values with each label, or zero where there are none."""
    return np.bincount(labels, values) / np.bincount(labels).clip(1)


def _in_canonical_order(observations: Observations, row: IntArray) -> Observations:
    """Renumber samples by their size, so that their order decides no held-out split.

    A sample's size is its mean absolute deviation from the rows' levels, in units of
    each row's mean absolute deviation.
    """
    sample, _, _, values = observations
    gaps = np.abs(values - _averages(row, values)[row])
    usual = _averages(row, gaps)
    # In a constant row the gaps are rounding error.
    usual[usual <= 1e-13 * _averages(row, np.abs(values))] = np.inf
    sizes = _averages(sample, gaps / usual[row])
    numbers = np.argsort(np.argsort(sizes.round(9), kind="stable"))[sample]
    order = np.argsort(numbers, kind="stable")
    return observations._replace(sample=numbers).select(order)


def _range_outliers(observations: Observations, row: IntArray) -> BoolArray:
    """Mark values far beyond the range that nine samples in ten keep to in that row.

    The range runs from the 10% quantile of the curves' minima to the 90% quantile of
    their maxima. An outlier lies more than ``_CUTOFF`` times its width outside it.

    Args:
        observations: What was observed.
        row: The index of each observation's row knot.
    """
    sample, s, _, values = observations
    starts = run_starts(sample, s)
    high, low = (ends.reduceat(values, starts) for ends in (np.maximum, np.minimum))
    curve_row = row[starts]
    counts = np.bincount(curve_row)
    # Sorted by row and then by value, each row's quantile is at a known position.
    last, tenth = np.cumsum(counts) - 1, np.ceil((counts - 1) / 10).astype(int)
    top = high[np.lexsort((high, curve_row))][last - tenth]
    bottom = low[np.lexsort((-low, curve_row))][last - tenth]
    reach = _CUTOFF * (top - bottom)
    # A row that is usually constant shows no range. Only a lone sample is an outlier.
    departs = (high > top[curve_row]) | (low < bottom[curve_row])
    reach[(reach == 0) & (np.bincount(curve_row, departs) > 1)] = np.inf
    reach[counts < _MIN_SAMPLES] = np.inf
    return (values > (top + reach)[row]) | (values < (bottom - reach)[row])


def _residual_outliers(errors: Observations, row: IntArray) -> BoolArray:
    """Mark the largest error of a curve, if it would distort the scale of its row.

    It must exceed ``_CUTOFF`` times the root mean square of that row's errors in the
    other samples, and its square must exceed ``_INFLUENCE`` times their sum of squares.

    Args:
        errors: Each value's standardised error when the rest of its curve predicts it.
        row: The index of each observation's row knot.
    """
    squares, starts = errors.values**2, run_starts(errors.sample, errors.s)
    lengths, curve_row = np.diff(starts, append=len(squares)), row[starts]
    others = np.bincount(row, squares)[curve_row] - np.add.reduceat(squares, starts)
    n_others = np.bincount(row)[curve_row] - lengths
    limit = others * np.maximum(_CUTOFF**2 / n_others.clip(1), _INFLUENCE)
    largest = np.maximum.reduceat(squares, starts)
    has_outlier = (largest > limit) & (n_others >= _MIN_SAMPLES * lengths)
    return np.repeat(has_outlier, lengths) & (squares == np.repeat(largest, lengths))


def _constant_rows(observations: Observations, row: IntArray) -> BoolArray:
    """Mark the observations in rows that are the same curve in every sample."""
    points, column = np.unique(observations.t, return_inverse=True)
    if (row.max() + 1) * len(points) > len(column):
        return np.zeros(len(column), dtype=bool)
    table = np.full((row.max() + 1, len(points)), np.nan)
    table[row, column] = observations.values
    repeats = np.bincount(row) - np.isfinite(table).sum(axis=1)
    changes = np.bincount(row, table[row, column] != observations.values)
    return ((changes == 0) & (repeats >= _MIN_SAMPLES))[row]


def _with_curves(model: Process, curves: Observations) -> Process:
    """Set the mean of some rows to the curve through their observations."""
    mean, row = model.mean.copy(), nearest(model.knots[0], curves.s)
    t, values = model.unit(curves.t), (curves.values - model.centre) / model.scale
    for index in np.unique(row):
        points, first = np.unique(t[row == index], return_index=True)
        mean[index] = np.interp(model.knots[1], points, values[row == index][first])
    return model._replace(mean=mean)


def _row_scales(residuals: Observations, knots: FloatArray) -> FloatArray:
    """Return the root mean square of each row.

    A row that is constant, or rarely seen, takes at least that of its neighbours.
    """
    row = nearest(knots, residuals.s)
    scales = np.sqrt(_averages(row, residuals.values**2))
    n_curves = np.bincount(row[run_starts(residuals.sample, residuals.s)])
    known = (n_curves >= min(_MIN_SAMPLES, n_curves.max())) & (scales > 1e-13)
    if not known.any():
        return np.ones(len(knots))
    neighbours = np.exp(np.interp(knots, knots[known], np.log(scales[known])))
    return np.maximum(scales, neighbours)


def _fit_initial(
    observations: Observations, rows: FloatArray, grid: FloatArray, pooled: bool
) -> _InitialFit:
    """Fit a kernel and the mean in turn, until a round no longer halves the variance.

    The first mean is each row's average.
    """
    sample, s, t, values = observations
    origin = float(min(t.min(), grid[0]))
    span = float(max(t.max(), grid[-1]) - origin)
    centre = float(values.mean())
    scale = float(np.abs(values - centre).max()) or abs(centre) or 1.0
    t, values = (t - origin) / span, (values - centre) / scale
    layout = group(Observations(sample, s, t, values))
    knots, subset = _knots(layout, rows, (grid - origin) / span), within_budget(layout)
    row = nearest(knots[0], s)
    levels, scales = _averages(row, values), np.ones(len(knots[0]))
    residuals = Observations(sample, s, t, values - np.interp(s, knots[0], levels))
    for _ in range(_MAX_ROUNDS):
        if not pooled:
            scales = _row_scales(residuals, knots[0])
        before = residuals.values / scales[row]
        kernel = fit_stationary(arrange(subset, before))
        weighting = free_modes(kernel, arrange(subset, before), n_steps=1)
        # Each row's level comes out first, lest its rounding swamp a small scale.
        centred = arrange(layout, (values - levels[row]) / scales[row])
        mean = levels[:, None] + scales[:, None] * fit_mean(centred, knots, weighting)
        residuals = residuals._replace(values=values - bilinear(knots, mean, s, t))
        if np.sum((residuals.values / scales[row]) ** 2) >= np.sum(before**2) / 2:
            break
    solved, diagonal = solve_curves(kernel, layout, residuals.values)
    errors = residuals._replace(values=solved / np.sqrt(diagonal))
    units, unlinked = (origin, span, centre, scale), np.eye(len(levels))
    model = Process(*units, knots, mean, kernel, noise=0, rows=unlinked, borrow=False)
    return _InitialFit(model, layout, row, residuals, errors)


def _fit_covariances(initial: _InitialFit, noisy: bool, pooled: bool) -> Process:
    """Free the kernel, tell the noise from it, and link the rows."""
    model, layout, row, residuals, errors = initial
    knots = model.knots[0]
    # Scaling the rows by what they cannot predict of themselves evens out their noise.
    scales = np.ones(len(knots)) if pooled else _row_scales(errors, knots)
    residuals = residuals._replace(values=residuals.values / scales[row])
    subset = arrange(within_budget(layout), residuals.values)
    # Along a row, noise is hard to tell from roughness. Across rows it is easier.
    tall, share = tall_blocks(subset, knots)
    # Rows that were interpolated carry less of it.
    floor = fit_stationary(weakest_modes(tall), guess=0.5).nugget / share if tall else 0
    kernel = fit_stationary(subset, floor=floor)
    kernel = free_modes(kernel, subset, None if tall or pooled else 1, floor)

    # What the nugget holds beyond the noise is fine-scale signal. Where the rows do
    # not show the split, the likelihood of whole surfaces starts from mostly noise.
    unsplit = kernel.nugget if pooled else 0.9 * kernel.nugget
    noise = (min(floor, kernel.nugget) if tall else unsplit) * noisy
    signal = kernel._replace(nugget=kernel.nugget - noise)
    model = link_rows(model._replace(kernel=signal, noise=noise), residuals, layout)
    rows = model.rows * np.outer(scales, scales)
    return model._replace(rows=rows, row_noise=None if pooled else noise * scales**2)

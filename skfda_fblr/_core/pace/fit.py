"""Learning the mean, both covariances and the noise from scattered observations."""

import numpy as np

from ..types import FloatArray
from .blocks import Blocks, Observations, group
from .impute import deviations
from .kernel import Kernel
from .knots import interpolate, nearest, row_knots
from .likelihood import summarise, within_budget
from .mean import fit_mean, row_classes
from .model import Model, centred
from .refine import refine, sketch
from .rows import quiet_rows, row_covariance, row_spectrum, tall_blocks, whiten
from .stationary import fit_stationary, mean_square

_N_KNOTS = 128
# The most that the number of solves for the mean, times their size cubed, may be.
_MEAN_BUDGET = 2e9
_MAX_ROUNDS = 6
_N_PROBES = 12


def fit_model(observations: Observations, grid: FloatArray, noisy: bool) -> Model:
    """Fit the model.

    Args:
        observations: Of two samples or more, with two points in some row.
        grid: The points of the sparse axis at which values will be wanted.
        noisy: Whether the values may hold measurement error.
    """
    t, values = observations.t, observations.values
    origin = float(min(t.min(), grid[0]))
    span = float(max(t.max(), grid[-1]) - origin)
    centre = float(values.mean())
    scale = float(np.abs(values - centre).max()) or abs(centre) or 1.0
    batches = group(
        observations._replace(t=(t - origin) / span, values=(values - centre) / scale)
    )
    knots = _knots(batches, (grid - origin) / span)
    mean, kernel, noise = _mean_and_kernel(batches, knots)
    # What the nugget holds beyond the noise is fine-scale signal.
    noise = min(noise, kernel.nugget) * noisy
    signal = kernel._replace(nugget=kernel.nugget - noise)
    identity = np.eye(len(knots[0]))
    row_by_row = Model(
        origin, span, centre, scale, knots, mean, signal, noise, identity, False
    )
    return _link_rows(row_by_row, centred(batches, knots, mean))


def _knots(batches: list[Blocks], grid: FloatArray) -> tuple[FloatArray, FloatArray]:
    sample = np.concatenate([np.repeat(b.sample, b.s.shape[1]) for b in batches])
    s = np.concatenate([b.s.ravel() for b in batches])
    rows = row_knots(sample, s)
    rows = rows[np.unique(nearest(rows, s))]
    seen = np.unique(np.concatenate([b.t.ravel() for b in batches]))
    if sum(b.t.size for b in batches) < 2 * len(seen) and len(seen) > _N_KNOTS:
        return rows, np.linspace(0, 1, _N_KNOTS)
    n_solves = row_classes(batches, rows).max() + 1
    most = max(int(np.cbrt(_MEAN_BUDGET / n_solves)), _N_KNOTS)
    choices = np.union1d(seen, grid), seen, np.linspace(0, 1, most)
    return rows, next(points for points in choices if len(points) <= most)


def _mean_and_kernel(
    batches: list[Blocks], knots: tuple[FloatArray, FloatArray]
) -> tuple[FloatArray, Kernel, float]:
    """Alternate between the mean and the covariance, from a level for each row.

    The last result is the noise that the rows reveal, or infinity if they cannot.
    """
    totals, counts = np.zeros((2, len(knots[0])))
    for blocks in batches:
        rows = nearest(knots[0], blocks.s).ravel()
        totals += np.bincount(rows, blocks.values.sum(axis=2).ravel(), len(totals))
        counts += np.bincount(rows, minlength=len(counts)) * blocks.t.shape[1]
    mean: FloatArray = np.repeat((totals / counts)[:, None], len(knots[1]), axis=1)

    chosen = within_budget(batches)
    residuals = centred(chosen, knots, mean)
    scatters = summarise(residuals)
    for _ in range(_MAX_ROUNDS):
        mean = fit_mean(batches, knots, sketch(fit_stationary(scatters), residuals))
        residuals, before = centred(chosen, knots, mean), mean_square(scatters)
        scatters = summarise(residuals)
        if mean_square(scatters) > before / 2:
            break

    # Along a row, noise is hard to tell from roughness. Across rows it is easier.
    tall, kept = tall_blocks(residuals, knots[0])
    noise = 0.0
    if tall:
        # Rows that were interpolated carry less of it.
        noise = fit_stationary(summarise(quiet_rows(tall)), guess=0.5).nugget / kept
    kernel = fit_stationary(scatters, floor=noise)
    kernel = refine(kernel, residuals, whiten(tall, kernel.nugget), noise)
    return fit_mean(batches, knots, kernel), kernel, noise if tall else np.inf


def _link_rows(model: Model, residuals: list[Blocks]) -> Model:
    """Add the covariance between rows to a model that treats them one by one."""
    knots = model.knots[0]
    tall, kept = tall_blocks(residuals, knots)
    if not tall:
        probes = np.linspace(0, 1, _N_PROBES)
        completed = deviations(model, residuals, probes, False)
        columns = [interpolate(row.s, row.mean, knots) for row in completed]
        return model._replace(rows=row_covariance(*row_spectrum(columns), 0.0))

    spectrum = row_spectrum([values for b in tall for values in b.values])
    rows = row_covariance(*spectrum, model.noise * kept**2)
    return model._replace(rows=rows, borrow=True)

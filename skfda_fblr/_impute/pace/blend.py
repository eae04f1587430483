"""Deciding how much weight the free covariance gets beside the separable one."""

import numpy as np

from ..._core.design.observations import Observations
from ..._core.types import BoolArray, FloatArray
from . import free
from .joint import Conditioner, Sample, on_knots, samples_of
from .model import Process

# The free covariance is tried with at least this many samples, and with at most this
# many cells for each of them.
_MIN_SAMPLES, _CELLS_PER_SAMPLE = 40, 24
_MAX_KERNEL_ENTRIES = 2**20
_MAX_RANK = 24
_HOLD_OUT_ONE_IN = 4
_HIDDEN = 0.25
_MAX_STEPS = 12
# The share of the held-out squared error that is worth another step.
_WORTH_STEP = 0.005


def blend(model: Process, observations: Observations, grid: FloatArray) -> Process:
    """Add a free covariance to the model, if it helps to predict hidden values.

    A quarter of the samples hide some of their values. The errors on those choose the
    weight of the blend and the number of EM steps.
    """
    n_samples = len(np.unique(observations.sample))
    n_rows, size = model.mean.shape
    if (
        n_samples < max(_MIN_SAMPLES, n_rows * size / _CELLS_PER_SAMPLE)
        or n_rows * size**2 > _MAX_KERNEL_ENTRIES
        or not np.isin(model.unit(grid), model.knots[1]).all()
    ):
        return model
    prior = Conditioner(model, *model.knots)
    samples = [
        sample._replace(values=prior.lent(sample))
        for sample in samples_of(model, observations, prior.columns.reference)
    ]
    placed = [on_knots(model, sample) for sample in samples]
    if any(surface is None for surface in placed):
        return model
    surfaces = np.array(placed)
    held = np.arange(n_samples) % _HOLD_OUT_ONE_IN == 0
    rng = np.random.default_rng(0)
    shown = [_hide(s, rng) if h else s for s, h in zip(samples, held, strict=True)]
    separable = np.array([prior.complete(s, prior.given(s)) for s in shown])
    test = np.array([on_knots(model, shown[i]) for i in np.flatnonzero(held)])
    hidden = np.isnan(test) & ~np.isnan(surfaces[held])

    def from_separable(values: FloatArray) -> FloatArray:
        return ((values - separable[held]) / prior.rows.spread[:, None])[hidden]

    errors = from_separable(surfaces[held])
    kernels = model.rows.diagonal()[:, None, None] * prior.columns.prior
    kernels += prior.rows.noise[:, None, None] * np.eye(size)
    rank = min(_MAX_RANK, n_samples // 8, n_rows * size // 4 + 1)
    trial = best = free.from_completed(separable[~held], kernels, rank)
    gain = weight = 0.0
    n_steps = 0
    while n_steps < _MAX_STEPS:
        trial = free.em_step(trial, surfaces[~held], kernels)
        change = from_separable(free.complete(trial, test))
        share = float(np.clip(errors @ change / (change @ change + 1e-300), 0, 1))
        gained = 1 - np.sum((errors - share * change) ** 2) / (errors @ errors + 1e-300)
        if gained < gain + _WORTH_STEP:
            break
        best, gain, weight, n_steps = trial, gained, share, n_steps + 1
    if not n_steps or not errors.any():
        return model
    best = _resume(best, surfaces, kernels, n_steps)
    return model._replace(free=best, free_weight=weight)


def _resume(
    fitted: free.FreeCovariance, surfaces: FloatArray, prior: FloatArray, n_steps: int
) -> free.FreeCovariance:
    """Take half as many steps again, now with the held-out samples too."""
    for _ in range(max(n_steps // 2, 1)):
        fitted = free.em_step(fitted, surfaces, prior)
    return fitted


def _hide(sample: Sample, rng: np.random.Generator) -> Sample:
    """Hide some values in the way that they go missing: whole columns, or cells."""
    shared = sample.seen.mean() > 0.9
    draws = rng.random((1 if shared else len(sample.s), len(sample.t)))
    seen: BoolArray = sample.seen & (draws >= _HIDDEN)
    if not seen.any():
        return sample
    rows, columns = seen.any(axis=1), seen.any(axis=0)
    kept = np.ix_(rows, columns)
    values = (sample.values * seen)[kept]
    return Sample(
        sample.position, sample.s[rows], sample.t[columns], seen[kept], values
    )

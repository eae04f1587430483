"""Improving both factors and each row's noise by the likelihood of whole surfaces.

The gradient in each is the difference between a statistic of the observations and its
expectation. The expectation is taken from surfaces simulated at the same cells, which
needs only the solves that imputation needs, and stays unbiased where they approximate.
"""

from typing import NamedTuple

import numpy as np

from ..._core.design.observations import Observations
from ..._core.types import FloatArray
from .joint import Conditioner, Sample, reference_points, samples_of
from .kernel import RowKernel, leading_modes
from .knots import nearest
from .model import Process

_HOLD_OUT_ONE_IN = 4
_MAX_STEPS = 30
# The gain in held-out deviance, per observation, that is worth another step.
_TOL = 0.015
# The steps need no close approximation, since the simulated surfaces share its error.
_RANK = 48
# Pseudo-observations per dimension, which hold a step back where the data say little.
_DAMPING = 1.0


class _Statistics(NamedTuple):
    """Each has the observed value first, and the expected one second."""

    rows: FloatArray
    columns: FloatArray
    noise: FloatArray
    deviance: float


def improve(model: Process, observations: Observations, grid: FloatArray) -> Process:
    """Take steps up the likelihood for as long as a quarter of the samples gain."""
    t = model.unit(grid)
    reference = reference_points(model, t)
    prior = Conditioner(model, model.knots[0], t, _RANK)
    samples = [
        sample._replace(values=prior.lent(sample))
        for sample in samples_of(model, observations, reference)
    ]
    held = samples[_HOLD_OUT_ONE_IN - 1 :: _HOLD_OUT_ONE_IN]
    del samples[_HOLD_OUT_ONE_IN - 1 :: _HOLD_OUT_ONE_IN]
    if not held:
        return model
    least_gain = _TOL * sum(np.count_nonzero(sample.seen) for sample in held)
    rng = np.random.default_rng(0)

    test = _statistics(prior, held, rng)
    for _ in range(_MAX_STEPS):
        trial = _step(model, _statistics(prior, samples, rng), reference)
        prior = Conditioner(trial, model.knots[0], t, _RANK)
        outcome = _statistics(prior, held, rng)
        gain = test.deviance - outcome.deviance
        if gain > 0:
            model, test = trial, outcome
        if not gain > least_gain:
            break
    return model


def _statistics(
    prior: Conditioner, samples: list[Sample], rng: np.random.Generator
) -> _Statistics:
    knots = prior.rows.reference
    across, along = (np.zeros((2, *f.table.shape)) for f in (prior.rows, prior.columns))
    noise, deviance = np.zeros((2, len(knots))), 0.0
    for sample in samples:
        solver = prior.given(sample)
        rows, columns = solver.rows, solver.columns
        # Only second moments matter, and random signs give them the least variance.
        signal, white = rng.choice([-1.0, 1.0], (2, *sample.seen.shape))
        simulated = rows.root @ signal @ columns.root.T
        simulated += np.sqrt(rows.noise)[:, None] * white
        solved = solver.solve(np.stack([sample.values, simulated]))
        deviance += solver.log_determinant + np.vdot(solved[0], sample.values)

        flipped = solved.swapaxes(1, 2)
        rows.add_to(across, solved @ columns.own @ flipped)
        if not prior.model.borrow:
            columns.add_to(along, flipped @ rows.own @ solved)
        row = nearest(knots, sample.s)
        for total, squares in zip(noise, np.sum(solved**2, axis=2), strict=True):
            total += np.bincount(row, squares, len(knots))
    return _Statistics(across, along, noise, deviance)


def _step(model: Process, statistics: _Statistics, reference: FloatArray) -> Process:
    sizes = np.sqrt(model.rows.diagonal())
    values, vectors = leading_modes(model.rows / np.outer(sizes, sizes))
    rows = _rescaled(sizes[:, None] * vectors * np.sqrt(values), statistics.rows)
    kernel = model.kernel
    # Rows at shared points gain nothing from each other but denoising. Their kernel is
    # best left as single rows chose it: this likelihood favours the weakest modes.
    if not model.borrow:
        kernel = _step_kernel(kernel, statistics.columns, reference)
    noise = model.noise_by_row()
    noise = noise * _ratio(*(statistics.noise * noise))
    return model._replace(rows=rows, kernel=kernel, row_noise=noise)


def _step_kernel(
    kernel: RowKernel, pair: FloatArray, reference: FloatArray
) -> RowKernel:
    # The step between rows already corrects the overall size.
    seen, expected = np.tensordot(pair, kernel(reference))
    pair = pair * np.array([expected / max(seen, 1e-300), 1])[:, None, None]
    modes = kernel.modes(reference)
    values, vectors = leading_modes(kernel.correction + np.eye(modes.shape[1]))
    scores = _rescaled(vectors * np.sqrt(values), modes.T @ pair @ modes)
    tail = kernel.stationary(reference, reference) - modes @ modes.T
    nugget = kernel.nugget * _ratio(*(kernel.nugget * np.einsum("kii->k", pair)))
    return kernel.freed(scores, float(_ratio(*np.tensordot(pair, tail))), float(nugget))


def _ratio(seen: FloatArray, expected: FloatArray) -> FloatArray:
    """Return the factor for one variance. With little information it is near one."""
    return ((seen + 2 * _DAMPING) / (expected + 2 * _DAMPING)).clip(0.05, 20)


def _rescaled(root: FloatArray, pair: FloatArray) -> FloatArray:
    """Return the covariance ``root @ root.T`` after a step: ``_ratio`` for matrices.

    The root is multiplied by the symmetric W with ``W @ expected @ W == seen``. On
    complete data that reaches the maximum at once.
    """
    size = root.shape[1]
    seen, expected = root.T @ pair @ root + _DAMPING * size * np.eye(size)
    lower = np.linalg.cholesky(expected)
    values, vectors = np.linalg.eigh(lower.T @ seen @ lower)
    half = np.linalg.solve(lower.T, vectors) * values.clip(0) ** 0.25
    root = root @ half @ half.T
    return root @ root.T

"""Improving both factors and each row's noise by the likelihood of whole surfaces.

The gradient in each is the difference between a statistic of the observations and its
expectation. The expectation is taken from surfaces simulated at the same cells, which
needs only the solves that imputation needs, and stays unbiased where they approximate.
"""

from operator import add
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
# Enough simulated cells per step to make their own sampling error small.
_SIMULATED_CELLS = 4e5
_MAX_DRAWS = 8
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

    def plus(self, other: "_Statistics") -> "_Statistics":
        return _Statistics._make(map(add, self, other))


def improve(model: Process, observations: Observations, grid: FloatArray) -> Process:
    """Take steps up the likelihood for as long as a quarter of the samples gain.

    The last step that gained is then taken again, with those samples included.
    """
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
    cells = sum(sample.seen.size for sample in samples + held)
    n_draws = int(np.clip(_SIMULATED_CELLS // cells, 1, _MAX_DRAWS))
    least_gain = _TOL * sum(np.count_nonzero(sample.seen) for sample in held)
    rng = np.random.default_rng(0)

    best = model
    test = _statistics(prior, held, n_draws, rng)
    for _ in range(_MAX_STEPS):
        train = _statistics(prior, samples, n_draws, rng)
        trial = _step(model, train, reference)
        prior = Conditioner(trial, model.knots[0], t, _RANK)
        outcome = _statistics(prior, held, n_draws, rng)
        gain = test.deviance - outcome.deviance
        if gain > 0:
            best = _step(model, train.plus(test), reference)
        if not gain > least_gain:
            break
        model, test = trial, outcome
    return best


def _statistics(
    prior: Conditioner, samples: list[Sample], n_draws: int, rng: np.random.Generator
) -> _Statistics:
    knots = prior.rows.reference
    across, along = (np.zeros((2, *f.table.shape)) for f in (prior.rows, prior.columns))
    noise, deviance = np.zeros((2, len(knots))), 0.0
    for sample in samples:
        solver = prior.given(sample)
        rows, columns = solver.rows, solver.columns
        values = np.empty((1 + n_draws, *sample.seen.shape))
        values[0] = sample.values
        values[1:] = rows.root @ _signs(rng, values[1:].shape) @ columns.root.T
        values[1:] += np.sqrt(rows.noise)[:, None] * _signs(rng, values[1:].shape)
        solved = solver.solve(values)
        deviance += solver.log_determinant + np.vdot(solved[0], sample.values)

        solved[1:] /= np.sqrt(n_draws)
        rows.add_to(across, _products(solved @ columns.own, solved))
        if not prior.model.borrow:
            flipped = solved.swapaxes(1, 2)
            columns.add_to(along, _products(flipped @ rows.own, flipped))
        squares, row = (
            np.einsum("kij,kij->ki", solved, solved),
            nearest(knots, sample.s),
        )
        noise[0] += np.bincount(row, squares[0], len(knots))
        noise[1] += np.bincount(row, squares[1:].sum(axis=0), len(knots))
    return _Statistics(across, along, noise, deviance)


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """Draw with unit variance; only second moments matter, and signs are quickest."""
    size = int(np.prod(shape))
    bits = np.unpackbits(np.frombuffer(rng.bytes(size // 8 + 1), np.uint8), count=size)
    return bits.reshape(shape) * 2.0 - 1


def _products(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return ``a @ b.T`` for the observed values, and its sum over the simulated."""
    pair = np.empty((2, a.shape[1], a.shape[1]))
    np.matmul(a[0], b[0].T, out=pair[0])
    np.matmul(np.hstack(list(a[1:])), np.hstack(list(b[1:])).T, out=pair[1])
    return pair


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

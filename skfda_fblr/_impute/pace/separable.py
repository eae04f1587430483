"""Estimating the covariance between rows, which lets a row borrow from the others.

A first estimate comes from moments. Both factors and each row's noise are then improved
by the likelihood of whole surfaces.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from ..._core.observations import Observations, run_starts
from ..._core.tensor import FloatArray
from .blocks import Blocks, arrange, solve_curves
from .joint import Conditioner, Sample
from .process import Process, RowKernel, interpolate, leading_modes, nearest
from .row_kernel import HELD_OUT

# A block with this share of all rows shows the covariance between rows directly.
_TALL = 0.8
# Otherwise, the curves are completed at this many points.
_N_POINTS = 12
# The likelihood of whole surfaces uses at most about this many observations and
# samples, but never fewer samples than the last.
_MAX_OBSERVATIONS, _MAX_SAMPLES, _MIN_SAMPLES = 300_000, 1000, 48
_MAX_STEPS = 30
# The gain in held-out deviance, per observation, that is worth another step.
_TOL = 0.015
# The steps need no close approximation, since the simulated surfaces share its error.
_RANK = 48
# Pseudo-observations per dimension, which hold a step back where the data say little.
_DAMPING = 1.0


def tall_blocks(batches: list[Blocks], knots: FloatArray) -> tuple[list[Blocks], float]:
    """Return the blocks that hold most rows, and the share of the row knots they hold.

    The other rows are interpolated. No block is returned unless half of the samples,
    and two or more, have one.
    """
    tall = [b for b in batches if b.s.shape[1] >= max(_TALL * len(knots), 2)]
    n_tall = sum(len(b.sample) for b in tall)
    n_samples = len(np.unique(np.concatenate([b.sample for b in batches])))
    share = sum(np.isin(b.s, knots).sum() for b in tall) / max(n_tall * len(knots), 1)
    if n_tall < max(n_samples / 2, 2) or share < _TALL:
        return [], 0.0
    for i, (sample, s, t, values) in enumerate(tall):
        if s.shape[1] != len(knots) or (s != knots).any():
            filled = [interpolate(*pair, knots) for pair in zip(s, values, strict=True)]
            tall[i] = Blocks(sample, np.tile(knots, (len(s), 1)), t, np.array(filled))
    return tall, float(share)


def weakest_modes(tall: list[Blocks]) -> list[Blocks]:
    """Replace the rows by the quarter of their principal components that vary least.

    Those are nearly pure noise. Each half of the samples uses the components of the
    other, which cannot have fitted its noise.
    """
    order = np.sort(np.concatenate([b.sample for b in tall]))
    halves = [[b.select(np.isin(b.sample, order[i::2])) for b in tall] for i in (0, 1)]
    size, weakest = max(tall[0].s.shape[1] // 4, 1), []
    for half, other in (halves, halves[::-1]):
        columns = np.hstack([values for b in other for values in b.values])
        modes = np.linalg.eigh(columns @ columns.T)[1][:, :size]
        for sample, s, t, values in half:
            weakest.append(Blocks(sample, s[:, :size], t, modes.T @ values))
    return weakest


def link_rows(model: Process, residuals: Observations, layout: list[Blocks]) -> Process:
    """Add the covariance between rows, with mean diagonal one, to a model without it.

    Where the rows share their points, it is that of the observed columns, less the
    noise. Otherwise each curve x is first completed by itself, as
    ``K(u, t) (K(t, t) + noise I)⁻¹ x`` at a few even points u.
    """
    knots, kernel, (sample, s, t, values) = model.knots[0], model.kernel, residuals
    tall, share = tall_blocks(arrange(layout, values), knots)
    if tall:
        columns = [block for b in tall for block in b.values]
    else:
        noisy = kernel._replace(nugget=kernel.nugget + model.noise)
        solved, starts = solve_curves(noisy, layout, values)[0], run_starts(sample, s)
        points, index = np.unique(t, return_inverse=True)
        weights = sparse.csr_matrix((solved, index, np.append(starts, len(t))))
        curves = weights @ kernel(points, np.linspace(0, 1, _N_POINTS))
        by_sample = np.split(np.arange(len(starts)), run_starts(sample[starts])[1:])
        columns = [interpolate(s[starts[i]], curves[i], knots) for i in by_sample]
    variances, modes = row_spectrum(columns)
    # A mode that looks like pure noise may hide a signal too weak to measure.
    noise = model.noise * share**2
    signal = np.maximum(variances - noise, 0.02 * noise + 1e-10 * variances[-1])
    signal = signal / signal.mean() if signal.any() else np.ones(len(signal))
    return model._replace(rows=(modes * signal) @ modes.T, borrow=bool(tall))


def row_spectrum(columns: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """Return the variances, ascending, and the modes of the covariance between rows.

    Sample eigenvalues are too spread out, and zero beyond the number of columns, which
    makes intervals too narrow. So each half of the samples measures the variance along
    the modes of the other half, and isotonic regression restores the order.

    Args:
        columns: For each of two or more samples, centred values as (rows, columns).
    """
    halves = [np.hstack(columns[start::2]) for start in (0, 1)]
    grams = [half @ half.T for half in halves]
    variances = np.zeros(len(grams[0]))
    for train, test in (grams, grams[::-1]):
        modes = np.linalg.eigh(train)[1]
        variances += np.sum(modes * (test @ modes), axis=0)
    variances = isotonic_regression(variances).x.clip(0)
    n_columns = sum(half.shape[1] for half in halves)
    return variances / n_columns, np.linalg.eigh(sum(grams))[1]


class _Statistics(NamedTuple):
    """Sums over samples, whose observed less expected value is the score of a factor.

    With a sample's values times their precision as a matrix U, they are ``U K U'`` for
    A, ``U' A U`` for K, and the rows' sums of ``U²`` for the noise. The first axis has
    the observed value, and then the expected one.
    """

    rows: FloatArray  # (2, S, S)
    columns: FloatArray  # (2, T, T)
    noise: FloatArray  # (2, S)
    deviance: float


def fit_jointly(model: Process, observations: Observations, t: FloatArray) -> Process:
    """Raise the likelihood of whole surfaces, for as long as held-out samples gain.

    Args:
        model: Where to start.
        observations: What was observed, in the data's units.
        t: The points of the sparse axis at which values will be wanted.
    """
    prior = Conditioner(model, (model.knots[0], t), _RANK)
    samples = [prior.winsorised(x) for x in prior.samples(_subsample(observations))]
    held = samples[HELD_OUT]
    del samples[HELD_OUT]
    if not held:
        return model
    least_gain = _TOL * sum(np.count_nonzero(sample.seen) for sample in held)
    rng = np.random.default_rng(0)
    least = _statistics(prior, held, rng).deviance
    for _ in range(_MAX_STEPS):
        trial = _step(prior, _statistics(prior, samples, rng))
        prior = Conditioner(trial, (model.knots[0], t), _RANK)
        gain = least - _statistics(prior, held, rng).deviance
        if gain > 0:
            model, least = trial, least - gain
        if not gain > least_gain:
            break
    return model


def _subsample(observations: Observations) -> Observations:
    """Return the observations of all samples, or of a reproducible random part."""
    samples = observations.sample[run_starts(observations.sample)]
    most = _MAX_OBSERVATIONS * len(samples) // max(len(observations.t), 1)
    most = min(int(np.clip(most, _MIN_SAMPLES, _MAX_SAMPLES)), len(samples))
    chosen = np.random.default_rng(0).choice(samples, most, replace=False)
    return observations.select(np.isin(observations.sample, chosen))


def _statistics(
    prior: Conditioner, samples: list[Sample], rng: np.random.Generator
) -> _Statistics:
    """Return the statistics of some samples, and their deviance.

    The expectation is taken from one surface simulated at each sample's cells. That
    needs only the solves of imputation, and stays unbiased where they approximate.
    """
    knots = prior.rows.reference
    across, along = (np.zeros((2, *f.table.shape)) for f in (prior.rows, prior.columns))
    noise, deviance = np.zeros((len(knots), 2)), 0.0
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
        rows.add_to(across, solved @ columns.within @ flipped)
        if not prior.model.borrow:
            columns.add_to(along, flipped @ rows.within @ solved)
        np.add.at(noise, nearest(knots, sample.s), np.sum(solved**2, axis=2).T)
    return _Statistics(across, along, noise.T, deviance)


def _step(prior: Conditioner, statistics: _Statistics) -> Process:
    """Rescale each factor and the noise by the ratio of observed to expected."""
    model, kernel, noise = prior.model, prior.model.kernel, prior.rows.noise
    sizes = np.sqrt(model.rows.diagonal())
    values, vectors = leading_modes(model.rows / np.outer(sizes, sizes))
    rows = _rescaled(sizes[:, None] * vectors * np.sqrt(values), statistics.rows)
    # Rows at shared points gain nothing from each other but denoising. Their kernel is
    # best left as single rows chose it: this likelihood favours the weakest modes.
    if not model.borrow:
        kernel = _step_kernel(kernel, statistics.columns, prior.columns.reference)
    noise = noise * _ratio(*(statistics.noise * noise))
    return model._replace(rows=rows, kernel=kernel, row_noise=noise)


def _step_kernel(kernel: RowKernel, pair: FloatArray, t: FloatArray) -> RowKernel:
    """Rescale the modes, the tail and the nugget, given K's statistics at t."""
    # The step between rows already corrects the overall size.
    observed, expected = np.tensordot(pair, kernel(t))
    pair = pair * np.array([expected / max(observed, 1e-300), 1])[:, None, None]
    modes = kernel.modes(t)
    values, vectors = leading_modes(kernel.correction + np.eye(modes.shape[1]))
    scores = _rescaled(vectors * np.sqrt(values), modes.T @ pair @ modes)
    tail = _ratio(*np.tensordot(pair, kernel.stationary(t, t) - modes @ modes.T))
    nugget = kernel.nugget * _ratio(*(kernel.nugget * np.einsum("kii->k", pair)))
    return kernel.updated(scores, float(tail), float(nugget))


def _ratio(observed: FloatArray, expected: FloatArray) -> FloatArray:
    """Return the factor for one variance. With little information it is near one."""
    return ((observed + 2 * _DAMPING) / (expected + 2 * _DAMPING)).clip(0.05, 20)


def _rescaled(root: FloatArray, pair: FloatArray) -> FloatArray:
    """Return the covariance ``root @ root.T`` after a step: ``_ratio`` for matrices.

    The root is multiplied by the symmetric W with ``W @ expected @ W == observed``. On
    complete data that reaches the maximum at once.
    """
    size = root.shape[1]
    observed, expected = root.T @ pair @ root + _DAMPING * size * np.eye(size)
    lower = np.linalg.cholesky(expected)
    values, vectors = np.linalg.eigh(lower.T @ observed @ lower)
    half = np.linalg.solve(lower.T, vectors) * values.clip(0) ** 0.25
    root = root @ half @ half.T
    return root @ root.T

"""Estimating the covariance along a row, from centred curves taken as independent.

A stationary kernel is fitted by maximum likelihood, and EM then frees the covariance of
its leading modes. The curves enter through one Gram matrix for each pattern of points.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._core.tensor import FloatArray
from .blocks import Blocks, label_rows, precision
from .process import NOISE_FLOOR, RowKernel, distances, leading_modes, matern

# Roughly the multiplications that one evaluation of the likelihood may take.
_BUDGET = 2e7
_LONG_ROW = 40
# Six parameters are settled well by this many patterns of points.
_MAX_PATTERNS = 300
_N_MODES, _N_ANCHORS = 48, 128
_MAX_STEPS, _PATIENCE = 200, 4
# The gain in held-out deviance, per curve, that is worth another step.
_TOL = 1e-3
# Every fourth sample is held out to decide when to stop.
HELD_OUT = slice(3, None, 4)


class Scatter(NamedTuple):
    """The sums of outer products of curves with the same number of points."""

    t: FloatArray  # (patterns, points)
    gram: FloatArray  # (patterns, points, points)
    n_rows: FloatArray  # (patterns,)

    def deviance(self, covariance: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Return minus twice the log likelihood, up to a constant, and its gradient.

        For n curves with Gram matrix G and covariance C, the deviance is
        ``n log|C| + tr(C⁻¹ G)``. Its gradient in C is ``expected - observed``, where
        ``expected = n C⁻¹`` and ``observed = C⁻¹ G C⁻¹`` are the last two results.
        """
        inverse, log_determinants = precision(covariance)
        value = self.n_rows @ log_determinants + np.vdot(inverse, self.gram)
        expected = self.n_rows[:, None, None] * inverse
        return float(value), expected, inverse @ self.gram @ inverse


def summarise(batches: list[Blocks]) -> list[Scatter]:
    """Reduce centred blocks to the sufficient statistics of their likelihood."""
    scatters = []
    for length in sorted({b.t.shape[1] for b in batches if len(b.t)}):
        alike = [b for b in batches if b.t.shape[1] == length]
        t = np.concatenate([b.t for b in alike])
        gram = np.concatenate([b.values.swapaxes(1, 2) @ b.values for b in alike])
        count = np.concatenate([np.full(len(b.t), b.s.shape[1]) for b in alike])
        first, labels = label_rows(t)
        if len(first) < len(t):
            merged = np.zeros((len(first), length, length))
            np.add.at(merged, labels, gram)
            t, gram, count = t[first], merged, np.bincount(labels, count)
        scatters.append(Scatter(t, gram, count.astype(float)))
    return scatters


def _n_values(scatters: list[Scatter]) -> float:
    return float(sum(part.n_rows.sum() * part.t.shape[1] for part in scatters))


def _mean_square(scatters: list[Scatter]) -> float:
    """Return the mean square of the values, kept clear of zero."""
    total = sum(np.einsum("gii->", part.gram) for part in scatters)
    return max(float(total) / _n_values(scatters), 1e-24)


def within_budget(batches: list[Blocks]) -> list[Blocks]:
    """Return the blocks, or a reproducible random part of them where they are many.

    Long rows give up points first; then blocks are drawn in proportion to their rows.
    """
    if sum(_costs(b).sum() for b in batches) <= _BUDGET:
        return batches
    rng = np.random.default_rng(0)
    batches = [_shorten(b, rng) for b in batches]
    keys = [rng.exponential(size=len(b.t)) / b.s.shape[1] for b in batches]
    flat = np.concatenate(keys)
    order = np.argsort(flat)
    spent = np.cumsum(np.concatenate([_costs(b) for b in batches])[order])
    last = flat[order][spent <= max(_BUDGET, spent[0])][-1]
    chosen = (b.select(key <= last) for b, key in zip(batches, keys, strict=True))
    return [b for b in chosen if len(b.t)]


def _costs(blocks: Blocks) -> FloatArray:
    """Charge each block its Gram matrix and its share of a factorisation."""
    length, labels = blocks.t.shape[1], label_rows(blocks.t)[1]
    return 4 * length**2 + length * (length + 16) ** 2 / np.bincount(labels)[labels]


def _shorten(blocks: Blocks, rng: np.random.Generator) -> Blocks:
    """Keep at most ``_LONG_ROW`` random points of each block."""
    if blocks.t.shape[1] <= _LONG_ROW:
        return blocks
    kept = np.sort(np.argsort(rng.random(blocks.t.shape))[:, :_LONG_ROW])
    values = np.take_along_axis(blocks.values, kept[:, None], 2)
    return blocks._replace(t=np.take_along_axis(blocks.t, kept, 1), values=values)


def fit_stationary(
    batches: list[Blocks], *, guess: float = 0.01, floor: float = 0.0
) -> RowKernel:
    """Fit the Matérn mixture and the nugget by maximum likelihood.

    Args:
        batches: The centred curves.
        guess: The nugget's share of the variance at the start.
        floor: The least nugget.
    """
    scatters = _thinned(summarise(batches))
    variance = _mean_square(scatters)
    least = float(np.clip(floor / variance, NOISE_FLOOR, 1))
    # The four weights and the nugget, as shares of the variance, then the length.
    start = [0.1, 0.3, 0.3, 0.2, max(guess, least), 0.15]
    bounds = [(1e-10, 1e3)] * 4 + [(least, 10), (1e-3, 10)]
    result = minimize(
        objective,
        np.log(start),
        args=([part._replace(gram=part.gram / variance) for part in scatters],),
        jac=True,
        method="L-BFGS-B",
        bounds=np.log(bounds),
        options={"ftol": 1e-5, "gtol": 1e-3, "maxiter": 100},
    )
    best = np.exp(result.x)
    return RowKernel(variance * best[:4], float(best[5]), float(variance * best[4]))


def _thinned(scatters: list[Scatter]) -> list[Scatter]:
    """Keep about ``_MAX_PATTERNS`` patterns, and all that stand for many curves."""
    step, thinned = -(-sum(len(part.t) for part in scatters) // _MAX_PATTERNS), []
    for part in scatters:
        keep = part.n_rows >= step * part.n_rows.mean()
        keep[::step] = True
        thinned.append(Scatter._make(column[keep] for column in part))
    return thinned


def objective(logs: FloatArray, scatters: list[Scatter]) -> tuple[float, FloatArray]:
    """Return the deviance per value, and its gradient in the log parameters.

    The parameters are the four weights, the nugget and the length. Each derivative of
    ``matern`` is a polynomial in x = distance / length times exp(-x). So the gradient
    needs only the moments ``m_k = sum(D xᵏ exp(-x))``, with D the gradient in the
    covariance matrices.
    """
    parameters = np.exp(logs)
    rough, middle, smooth, constant, nugget, length = parameters
    total, gradient = 0.0, np.zeros(6)
    for part in scatters:
        x = distances(part.t, part.t) / length
        covariance = matern(x, parameters[:4], 1) + nugget * np.eye(x.shape[1])
        value, expected, observed = part.deviance(covariance)
        slope = expected - observed
        term = slope * np.exp(-x)
        m0, m1, m2, m3 = term.sum(), *((term := term * x).sum() for _ in range(3))
        total += value
        gradient += [
            rough * m0,
            middle * (m0 + m1),
            smooth * (m0 + m1 + m2 / 3),
            constant * slope.sum(),
            nugget * np.einsum("gii->", slope),
            rough * m1 + middle * m2 + smooth * (m2 + m3) / 3,
        ]
    return total / _n_values(scatters), gradient / _n_values(scatters)


def free_modes(
    kernel: RowKernel, batches: list[Blocks], n_steps: int | None, floor: float = 0.0
) -> RowKernel:
    """Learn the covariance of a stationary kernel's leading modes by EM.

    EM moves first in the directions that the data settle best, so stopping it early
    shrinks the others towards the stationary kernel.

    Args:
        kernel: The stationary kernel.
        batches: The centred curves.
        n_steps: The number of steps, or ``None`` to let held-out samples choose it.
        floor: The least nugget.
    """
    anchors = np.unique(np.concatenate([b.t.ravel() for b in batches]))
    if len(anchors) > _N_ANCHORS:
        anchors = np.linspace(anchors[0], anchors[-1], _N_ANCHORS)
    values, vectors = leading_modes(kernel.stationary(anchors, anchors))
    loadings = (vectors / np.sqrt(values))[:, :_N_MODES]
    kernel = kernel._replace(anchors=anchors, loadings=loadings)
    if n_steps is None:
        n_steps = _choose_steps(kernel, batches, floor)
    return next(islice(_em_steps(kernel, batches, floor), n_steps, None))


def _choose_steps(kernel: RowKernel, batches: list[Blocks], floor: float) -> int:
    """Return the number of EM steps that gives held-out samples the least deviance."""
    held = np.unique(np.concatenate([b.sample for b in batches]))[HELD_OUT]
    if not len(held):
        return 0
    train = [b.select(~np.isin(b.sample, held)) for b in batches]
    test = summarise([b.select(np.isin(b.sample, held)) for b in batches])
    least_gain = _TOL * sum(part.n_rows.sum() for part in test)
    best, least = 0, np.inf
    for step, trial in enumerate(islice(_em_steps(kernel, train, floor), _MAX_STEPS)):
        deviance = sum(part.deviance(trial(part.t))[0] for part in test)
        if deviance < least - least_gain:
            best, least = step, deviance
        elif step - best >= _PATIENCE:
            break
    return best


def _em_steps(
    kernel: RowKernel, batches: list[Blocks], floor: float
) -> Iterator[RowKernel]:
    """Yield the stationary kernel, which has its anchors, and then each EM iterate.

    With n curves and the modes F at their points, the scores' covariance S becomes
    ``S + S sum(F' (observed - expected) F) S / n``. EM crawls on a variance near zero,
    so the tail and the nugget take a majorisation step instead: a variance with the
    matrix V is multiplied by ``sqrt(tr(observed V) / tr(expected V))``.
    """
    scatters = summarise(batches)
    modes = [kernel.modes(part.t) for part in scatters]
    stationary = RowKernel(kernel.weights, kernel.length, 0.0)
    pairs = zip(scatters, modes, strict=True)
    rests = [stationary(part.t) - f @ f.swapaxes(1, 2) for part, f in pairs]
    n_rows = sum(part.n_rows.sum() for part in scatters)
    floor = max(floor, NOISE_FLOOR * _mean_square(scatters))
    scores, tail, nugget = np.eye(kernel.loadings.shape[1]), 1.0, kernel.nugget
    while True:
        yield kernel.updated(scores, tail, nugget)
        gradient, traces = np.zeros_like(scores), np.zeros((2, 2))
        for part, design, rest in zip(scatters, modes, rests, strict=True):
            covariance = design @ scores @ design.swapaxes(1, 2) + tail * rest
            covariance += nugget * np.eye(rest.shape[1])
            _, expected, observed = part.deviance(covariance)
            weighted = (observed - expected) @ design
            gradient += np.tensordot(design, weighted, ((0, 1), (0, 1)))
            for total, side in zip(traces, (observed, expected), strict=True):
                total += np.vdot(side, rest), np.einsum("gii->", side)
        scores = scores + scores @ gradient @ scores / n_rows
        # On data of exactly low rank, rounding can push a variance below zero.
        variances, axes = np.linalg.eigh((scores + scores.T) / 2)
        scores = (axes * variances.clip(0)) @ axes.T
        # The tail is rounding error where the modes span all points, and stays put.
        usable = traces[1] * [tail, nugget] > 1e-4 * n_rows
        ratio = np.divide(traces[0], traces[1], out=np.ones(2), where=usable)
        tail, nugget = np.sqrt(ratio.clip(0.25, 4)) * [tail, nugget]
        tail, nugget = max(tail, 1e-6), max(nugget, floor)

"""The Gaussian likelihood of pooled rows, and the stationary kernel that maximises it.

The rows enter through one Gram matrix for each set of points.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._core.design.observations import Blocks, label_rows
from ..._core.types import FloatArray
from .kernel import RowKernel, distances, matern, precision

# Roughly the multiplications that one evaluation of the likelihood may take.
_BUDGET = 2e7
_LONG_ROW = 40
# The least nugget, as a share of the variance, that keeps the matrices invertible.
NUGGET_FLOOR = 1e-8
# Six parameters are settled well by this many patterns of points.
_MAX_PATTERNS = 300


class Scatter(NamedTuple):
    """The sums of outer products of rows with the same number of points."""

    t: FloatArray  # (patterns, points)
    gram: FloatArray  # (patterns, points, points)
    n_rows: FloatArray  # (patterns,)


def summarise(batches: list[Blocks]) -> list[Scatter]:
    """Reduce centred blocks to what the likelihood needs."""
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


def n_values(scatters: list[Scatter]) -> float:
    """Return the number of values behind some scatters."""
    return float(sum(part.n_rows.sum() * part.t.shape[1] for part in scatters))


def deviance(
    covariance: FloatArray, part: Scatter
) -> tuple[float, FloatArray, FloatArray]:
    """Return minus twice the log likelihood, up to a constant, and its gradient.

    The gradient in each covariance matrix is ``expected - seen``, the last two results.
    """
    inverse, log_determinants = precision(covariance)
    value = part.n_rows @ log_determinants + np.vdot(inverse, part.gram)
    expected = part.n_rows[:, None, None] * inverse
    return float(value), expected, inverse @ part.gram @ inverse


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
    if blocks.t.shape[1] <= _LONG_ROW:
        return blocks
    kept = np.sort(np.argsort(rng.random(blocks.t.shape))[:, :_LONG_ROW])
    return blocks._replace(
        t=np.take_along_axis(blocks.t, kept, 1),
        values=np.take_along_axis(blocks.values, kept[:, None], 2),
    )


def mean_square(scatters: list[Scatter]) -> float:
    """Return the mean square of the values, kept clear of zero."""
    total = sum(np.einsum("gii->", part.gram) for part in scatters)
    return max(float(total) / n_values(scatters), 1e-24)


def fit_stationary(
    scatters: list[Scatter], *, guess: float = 0.01, floor: float = 0.0
) -> RowKernel:
    """Fit the Matérn mixture and the nugget.

    Args:
        scatters: The centred rows.
        guess: The nugget's share of the variance at the start.
        floor: The least nugget.
    """
    step = -(-sum(len(part.t) for part in scatters) // _MAX_PATTERNS)
    scatters = [_thinned(part, step) for part in scatters]
    variance = mean_square(scatters)
    least = float(np.clip(floor / variance, NUGGET_FLOOR, 1))
    # The four weights and the nugget, as shares of the variance, then the length.
    start = [0.1, 0.3, 0.3, 0.2, max(guess, least), 0.15]
    bounds = [(1e-10, 1e3)] * 4 + [(least, 10), (1e-3, 10)]
    scaled = [part._replace(gram=part.gram / variance) for part in scatters]
    gaps = [distances(part.t, part.t) for part in scatters]
    result = minimize(
        objective,
        np.log(start),
        args=(scaled, gaps),
        jac=True,
        method="L-BFGS-B",
        bounds=np.log(bounds),
        options={"ftol": 1e-5, "gtol": 1e-3, "maxiter": 100},
    )
    found = np.exp(result.x)
    return RowKernel(variance * found[:4], float(found[5]), float(variance * found[4]))


def _thinned(part: Scatter, step: int) -> Scatter:
    """Keep one pattern in ``step``, and every one that stands for many rows."""
    if step == 1:
        return part
    keep = part.n_rows >= step * part.n_rows.mean()
    keep[::step] = True
    return Scatter._make(column[keep] for column in part)


def objective(
    logs: FloatArray, scatters: list[Scatter], gaps: list[FloatArray]
) -> tuple[float, FloatArray]:
    """Return the deviance per value, and its gradient in the log parameters."""
    parameters = np.exp(logs)
    rough, middle, smooth, _, nugget, length = parameters
    total, gradient = 0.0, np.zeros(6)
    for part, gap in zip(scatters, gaps, strict=True):
        covariance = matern(gap, parameters[:4], length) + nugget * np.eye(gap.shape[1])
        value, expected, seen = deviance(covariance, part)
        slope, x = expected - seen, gap / length
        term = slope * np.exp(-x)
        m0, m1, m2, m3 = term.sum(), *((term := term * x).sum() for _ in range(3))
        total += value
        gradient += [
            rough * m0,
            middle * (m0 + m1),
            smooth * (m0 + m1 + m2 / 3),
            parameters[3] * slope.sum(),
            nugget * np.einsum("gii->", slope),
            rough * m1 + middle * m2 + smooth * (m2 + m3) / 3,
        ]
    return total / n_values(scatters), gradient / n_values(scatters)

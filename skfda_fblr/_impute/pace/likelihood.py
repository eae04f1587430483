"""The Gaussian likelihood of pooled rows, from one Gram matrix per set of points."""

from typing import NamedTuple

import numpy as np

from ..._core.design.observations import Blocks, label_rows
from ..._core.types import FloatArray
from .batched import precision

# Roughly the multiplications that one evaluation of the likelihood may take.
_BUDGET = 2e7
_LONG_ROW = 40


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

"""The paper's imputation: rows are completed apart, unless they share their points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from ..._core.design.observations import Blocks, Observations, group, run_starts
from ..._core.types import FloatArray
from .model import Process, centred


class Rows(NamedTuple):
    """The completed, centred rows of one sample that had observations."""

    sample: int
    s: FloatArray
    mean: FloatArray
    variance: FloatArray  # with no columns where it is not wanted
    n_blocks: int


def impute(
    model: Process,
    observations: Observations,
    n_samples: int,
    grids: tuple[FloatArray, FloatArray],
    with_std: bool,
) -> tuple[FloatArray, FloatArray | None]:
    """Return each sample's deviation from the mean on a grid, and its uncertainty."""
    s, t = grids[0], model.unit(grids[1])
    scaled = observations._replace(
        t=model.unit(observations.t),
        values=(observations.values - model.centre) / model.scale,
    )
    residuals = centred(group(scaled), model.knots, model.mean)
    along, across = np.diag(model.kernel(t)), np.diag(model.between(s, s))
    means = np.zeros((n_samples, len(s), len(t)))
    variances = np.tile(np.outer(across, along), (n_samples if with_std else 0, 1, 1))
    # Filling rows in needs the variances of those around them.
    gaps = any(b.s.shape[1] != len(s) or (b.s != s).any() for b in residuals)
    for rows in deviations(model, residuals, t, with_std or gaps):
        index = np.searchsorted(rows.s, s).clip(max=len(rows.s) - 1)
        mean, variance, unseen = (
            rows.mean[index],
            rows.variance[index],
            rows.s[index] != s,
        )
        if unseen.any():
            mean[unseen], variance[unseen] = _fill_rows(model, rows, s[unseen], along)
        means[rows.sample] = model.scale * mean
        if with_std:
            variances[rows.sample] = variance
    return means, model.scale * np.sqrt(variances.clip(0)) if with_std else None


def deviations(
    model: Process, residuals: list[Blocks], t: FloatArray, with_variance: bool
) -> Iterator[Rows]:
    """Complete every observed row at the points ``t``, and yield them by sample."""
    total = sum(b.s.size for b in residuals)
    sample, block = np.empty((2, total), dtype=int)
    s, start = np.empty(total), 0
    mean, variance = (
        np.empty((total, len(t))),
        np.empty((total, len(t) * with_variance)),
    )
    for batch in residuals:
        height, length = batch.values.shape[1:]
        width = height + length + len(t) + len(model.kernel.anchors)
        for blocks in batch.chunks((height + length) * width):
            place = slice(start, start + blocks.s.size)
            sample[place], s[place] = np.repeat(blocks.sample, height), blocks.s.ravel()
            block[place] = np.repeat(np.arange(start, place.stop, height), height)
            mean[place], variance[place] = _condition(model, blocks, t, with_variance)
            start = place.stop
    order = np.lexsort((s, sample))
    for index in np.split(order, run_starts(sample[order]))[1:]:
        n_blocks = len(np.unique(block[index]))
        yield Rows(sample[index[0]], s[index], mean[index], variance[index], n_blocks)


def _condition(
    model: Process, blocks: Blocks, t: FloatArray, with_variance: bool
) -> tuple[FloatArray, FloatArray]:
    """Condition each block on its own values.

    A block's covariance is a Kronecker product plus noise, so the eigenvectors of the
    two factors diagonalise it.
    """
    points, s = _once(blocks.t), _once(blocks.s)
    along, right = np.linalg.eigh(model.kernel(points))
    along = np.maximum(along, 1e-14 * along[:, -1:])
    cross = right.swapaxes(1, 2) @ model.kernel(points, t)
    values, left = blocks.values @ right, None
    if model.borrow and model.noise:
        across, left = np.linalg.eigh(model.between(s, s))
        values = left.swapaxes(1, 2) @ values
    else:
        across = model.between(s[..., None], s[..., None])[..., 0, 0]
    across = across.clip(1e-12)[..., None]
    gain = across / (across * along[:, None] + model.noise)
    scores = gain * values
    mean = (scores if left is None else left @ scores) @ cross
    variance = mean[..., :0]
    if with_variance:
        variance = across * (np.diag(model.kernel(t)) - gain @ cross**2)
        variance = variance if left is None else left**2 @ variance
        variance = np.broadcast_to(variance.clip(0), mean.shape)
    n_rows = blocks.s.size
    return mean.reshape(n_rows, len(t)), variance.reshape(n_rows, variance.shape[2])


def _once(stack: FloatArray) -> FloatArray:
    """Keep one copy of identical rows, so that their factorisation is shared."""
    return stack[:1] if (stack == stack[0]).all() else stack


def _fill_rows(
    model: Process, rows: Rows, s: FloatArray, along: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Regress rows without observations on the completed rows of their sample."""
    known, cross = model.between(rows.s, rows.s), model.between(rows.s, s)
    relative = rows.variance / np.diag(known)[:, None]
    # Rows of different blocks err independently, which the regression must not amplify.
    errors = rows.variance.mean(axis=1) / along.mean() * (rows.n_blocks > 1)
    known = known + np.diag(errors + 1e-9)
    weights = solve(known, cross, assume_a="pos").T
    explained = np.sum(weights * cross.T, axis=1, keepdims=True)
    shares = np.abs(weights) + 1e-12
    inherited = shares @ relative / shares.sum(axis=1, keepdims=True)
    unexplained = np.diag(model.between(s, s))[:, None] - explained
    return weights @ rows.mean, unexplained * along + explained * inherited

"""A covariance that is not separable: whole-surface factors, and a kernel per row.

It has many more parameters than the separable one, and serves as a second opinion
where there are samples enough. Surfaces here are ``(n, S, T)`` arrays on the knots,
centred, with NaN where unobserved.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.types import FloatArray, IntArray
from .batched import precision

# The most numbers that a temporary array should hold.
_CHUNK = 2**20
# At the start, the factors take this share of the leading components' variance, and
# the kernels this share of the prior, for the variation that completing smoothed away.
_FACTOR_SHARE, _PRIOR_SHARE = 0.7, 0.1
# The prior counts as this many samples for each point of a row.
_PRIOR_WEIGHT = 0.25


class FreeCovariance(NamedTuple):
    """A surface is ``loadings @ z``, z standard normal, plus independent rows."""

    loadings: FloatArray  # (S, T, factors)
    kernels: FloatArray  # (S, T, T), with the noise


class _Posterior(NamedTuple):
    """Each row's observed cells are packed first; the padding has zero precision."""

    cells: IntArray  # (n, S, L)
    inverse: FloatArray  # the precision of each row's own part
    pulled: FloatArray  # that, times the loadings
    scores: FloatArray
    covariance: FloatArray  # of the scores
    solved: FloatArray  # (n, S, T): the values times the precision of them all


def _posteriors(free: FreeCovariance, surfaces: FloatArray) -> Iterator[_Posterior]:
    n_rows, _, rank = free.loadings.shape
    length = max(np.isfinite(surfaces).sum(axis=2).max(), 1)
    step = max(1, _CHUNK // (n_rows * length * (length + rank)))
    row = np.arange(n_rows)[:, None]
    for start in range(0, len(surfaces), step):
        chunk = surfaces[start : start + step]
        cells = np.argsort(np.isnan(chunk), axis=2, kind="stable")[..., :length]
        values = np.take_along_axis(chunk, cells, 2)
        real = np.isfinite(values)
        pairs = real[..., None] & real[..., None, :]
        blocks = free.kernels[row[..., None], cells[..., None], cells[..., None, :]]
        blocks = np.where(pairs, blocks, np.eye(length)).reshape(-1, length, length)
        inverse = precision(blocks)[0].reshape(pairs.shape) * pairs
        loadings = free.loadings[row, cells]
        pulled, values = inverse @ loadings, np.nan_to_num(values)[..., None]
        flat = pulled.reshape(len(chunk), -1, rank).swapaxes(1, 2)
        covariance = np.linalg.inv(
            flat @ loadings.reshape(len(chunk), -1, rank) + np.eye(rank)
        )
        scores = covariance @ (flat @ values.reshape(len(chunk), -1, 1))
        solved = np.zeros(chunk.shape)
        packed = inverse @ values - pulled @ scores[:, None]
        np.put_along_axis(solved, cells, packed[..., 0], 2)
        yield _Posterior(cells, inverse, pulled, scores[..., 0], covariance, solved)


def _own_part(free: FreeCovariance, solved: FloatArray) -> FloatArray:
    return (solved.swapaxes(0, 1) @ free.kernels).swapaxes(0, 1)


def complete(free: FreeCovariance, surfaces: FloatArray) -> FloatArray:
    """Return the conditional means."""
    return np.concatenate(
        [
            np.tensordot(p.scores, free.loadings, (1, 2)) + _own_part(free, p.solved)
            for p in _posteriors(free, surfaces)
        ]
    )


def from_completed(
    completed: FloatArray, prior: FloatArray, rank: int
) -> FreeCovariance:
    """Return a start for EM, from surfaces that another model completed.

    Args:
        completed: The surfaces.
        prior: That model's covariance of each row, of shape ``(S, T, T)``.
        rank: The number of factors.
    """
    flat = completed.reshape(len(completed), -1) / np.sqrt(len(completed))
    rows = flat.reshape(completed.shape).swapaxes(0, 1)
    units = np.sqrt(np.einsum("sii->s", prior)).repeat(completed.shape[2])
    vectors = np.linalg.eigh((flat / units) @ (flat / units).T)[1][:, -rank:]
    loadings = np.sqrt(_FACTOR_SHARE) * (flat.T @ vectors).reshape(
        *completed.shape[1:], -1
    )
    kernels = rows.swapaxes(1, 2) @ rows - loadings @ loadings.swapaxes(1, 2)
    return FreeCovariance(loadings, kernels + _PRIOR_SHARE * prior)


def em_step(
    free: FreeCovariance, surfaces: FloatArray, prior: FloatArray
) -> FreeCovariance:
    """Take one EM step, with each row's kernel shrunk towards ``prior``."""
    n_rows, size, rank = free.loadings.shape
    first = np.arange(n_rows)[:, None] * size
    moments, links = np.zeros((rank, rank)), np.zeros((n_rows * size, rank))
    slope = np.zeros(free.kernels.shape)
    for p in _posteriors(free, surfaces):
        moments += p.covariance.sum(axis=0) + p.scores.T @ p.scores
        weighted = p.pulled.reshape(len(p.cells), -1, rank) @ p.covariance
        index = first + p.cells
        links += p.solved.reshape(len(index), -1).T @ p.scores
        links -= _summing(index, len(links)) @ weighted.reshape(-1, rank)
        expected = p.inverse - weighted.reshape(p.pulled.shape) @ p.pulled.swapaxes(
            2, 3
        )
        index = index[..., None] * size + p.cells[..., None, :]
        slope -= np.bincount(index.ravel(), expected.ravel(), slope.size).reshape(
            slope.shape
        )
        slope += p.solved.transpose(1, 2, 0) @ p.solved.swapaxes(0, 1)
    # Regress the rows' own parts on the scores, and move what that explains.
    links = free.kernels @ links.reshape(free.loadings.shape)
    shift = links @ np.linalg.inv(moments)
    n, weight = len(surfaces), _PRIOR_WEIGHT * size
    kernels = n * free.kernels + free.kernels @ slope @ free.kernels
    kernels = (kernels - shift @ links.swapaxes(1, 2) + weight * prior) / (n + weight)
    return FreeCovariance(free.loadings + shift, (kernels + kernels.swapaxes(1, 2)) / 2)


def _summing(index: IntArray, size: int) -> sparse.csc_matrix:
    """Return the matrix that adds up the entries with the same index."""
    starts = np.arange(index.size + 1)
    return sparse.csc_matrix(
        (np.ones(index.size), index.ravel(), starts), (size, index.size)
    )

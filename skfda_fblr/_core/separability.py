"""The projection statistic of Aston, Pigoli and Tavakoli (2017), and its bootstraps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .linear import positive_part
from .tensor import axis_gram, transform
from .types import FloatArray


def leading_modes(values: FloatArray, sizes: Sequence[int]) -> FloatArray:
    """Centre samples and keep their scores on each axis's leading eigenvectors."""
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max() or 1.0
    vectors = [
        positive_part(axis_gram(centred, axis), 1e-12)[1][:, :size]
        for axis, size in enumerate(sizes)
    ]
    return transform(centred, vectors)


class Projections:
    """How far the variances of the leading scores are from a product.

    Args:
        batches: Sets of samples, of shape ``(sets, samples, rows, columns)``.
        counts: How many marginal eigenvectors to take on each axis.

    Attributes:
        gaps: For each pair of those, the variance of the score on their product,
            less what a separable covariance would give it.
    """

    def __init__(self, batches: FloatArray, counts: Sequence[int]) -> None:
        n_sets, n, *shape = batches.shape
        centred = batches - batches.mean(axis=1, keepdims=True)
        totals = np.einsum("bijk,bijk->b", centred, centred) + 1e-300
        centred /= np.sqrt(totals)[:, None, None, None]
        tops, leading, self._whiteners = [], [], []
        for axis, count in enumerate(counts):
            fibres = np.moveaxis(centred, axis + 2, -1).reshape(n_sets, -1, shape[axis])
            shares, vectors = np.linalg.eigh(fibres.transpose(0, 2, 1) @ fibres)
            tops.append(np.maximum(shares[:, : -count - 1 : -1], 1e-14))
            leading.append(vectors[:, None, :, : -count - 1 : -1])
            self._whiteners.append(_whitener(tops[-1], np.sum(shares**2, axis=1)))
        scores = leading[0].swapaxes(2, 3) @ centred @ leading[1]
        products = tops[0][:, :, None] * tops[1][:, None, :]
        self.gaps = np.sqrt(n) * (np.sum(scores**2, axis=1) - products)

    def statistic(self, centre: FloatArray | float = 0.0) -> FloatArray:
        """Return the squared distance of the gaps from a centre, studentised."""
        left, right = self._whiteners
        whitened = left.swapaxes(1, 2) @ (self.gaps - centre) @ right
        return np.sum(whitened**2, axis=(1, 2))


def separable_resamples(scores: FloatArray, n_sets: int, rng: Any) -> FloatArray:
    """Draw sets of samples whose covariance is the separable fit to the scores'.

    Each sample gets a random direction and the Mahalanobis length of a real one.
    That is the Gaussian bootstrap on Gaussian data, and keeps its level when some
    samples are far larger than others.
    """
    squares = np.mean(scores**2, axis=0)
    spread = np.sqrt(np.outer(squares.sum(axis=1), squares.sum(axis=0)))
    lengths = np.linalg.norm(scores / spread, axis=(1, 2))
    draws = rng.standard_normal((n_sets, *scores.shape))
    draws *= (lengths / np.linalg.norm(draws, axis=(2, 3)))[..., None, None]
    return draws * spread


def _whitener(top: FloatArray, sum_of_squares: FloatArray) -> FloatArray:
    """Return an inverse root of one axis's factor of the gaps' Gaussian covariance."""
    inner = sum_of_squares[:, None, None] - top[:, :, None] - top[:, None, :]
    values, vectors = np.linalg.eigh(np.sqrt(2) * (inner + np.eye(top.shape[1])))
    return vectors / np.sqrt(np.maximum(values, 1e-14))[:, None, :] / top[:, :, None]

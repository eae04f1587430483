"""The two statistics of Aston, Pigoli and Tavakoli (2017), and a bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .ridge import positive_part
from .tensor import axis_gram, flat, transform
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


class Departure:
    """How far sample covariances, scaled to unit trace, are from a product.

    Args:
        batches: Sets of samples, of shape ``(sets, samples, rows, columns)``.
        counts: How many marginal eigenvectors to take on each axis.
    """

    def __init__(self, batches: FloatArray, counts: Sequence[int]) -> None:
        n_sets, n, *shape = batches.shape
        centred = batches - batches.mean(axis=1, keepdims=True)
        totals = np.einsum("bijk,bijk->b", centred, centred) + 1e-300
        centred /= np.sqrt(totals)[:, None, None, None]
        rows = centred.reshape(n_sets, n, -1)
        covariance = (rows.transpose(0, 2, 1) @ rows).reshape(n_sets, *shape, *shape)
        marginals = (
            np.einsum("bijkj->bik", covariance),
            np.einsum("bijil->bjl", covariance),
        )
        self._errors = covariance - np.einsum("bik,bjl->bijkl", *marginals)

        spectra, tops, leading, self._whiteners = [], [], [], []
        for marginal, count in zip(marginals, counts, strict=True):
            shares, vectors = np.linalg.eigh(marginal)
            spectra.append(shares)
            tops.append(np.maximum(shares[:, : -count - 1 : -1], 1e-14))
            leading.append(vectors[:, None, :, : -count - 1 : -1])
            self._whiteners.append(_whitener(tops[-1], np.sum(shares**2, axis=1)))
        scores = leading[0].swapaxes(2, 3) @ centred @ leading[1]
        products = tops[0][:, :, None] * tops[1][:, None, :]
        self._gaps = np.sqrt(n) * (np.sum(scores**2, axis=1) - products)
        self._chance = np.sqrt(_chance_distance(*spectra) / n)[:, None]

    def statistics(self, centre: "Departure | None" = None) -> FloatArray:
        """Return a row for each set, measured from another's departure if given.

        The first column is the studentised projection statistic: the variance on
        each product of leading eigenvectors, against the product of eigenvalues.
        The second is the squared Hilbert-Schmidt distance from the product, over
        what chance would give.
        """
        gaps, errors = self._gaps, self._errors
        if centre is not None:
            gaps, errors = gaps - centre._gaps, errors - centre._errors
        left, right = self._whiteners
        parts = left.swapaxes(1, 2) @ gaps @ right, flat(errors) / self._chance
        return np.column_stack([np.sum(flat(part) ** 2, axis=1) for part in parts])


def separable_resamples(
    scores: FloatArray, n_sets: int, sizes: Sequence[int], rng: Any
) -> FloatArray:
    """Draw sets of samples whose covariance is the separable fit to the scores'.

    Each sample gets a random direction and the Mahalanobis length of a real one.
    That is the Gaussian bootstrap on Gaussian data, and keeps its level when some
    samples are far larger than others. Each set keeps its own leading modes, as the
    data did: choosing them hides part of a departure.
    """
    squares = np.mean(scores**2, axis=0)
    spread = np.sqrt(np.outer(squares.sum(axis=1), squares.sum(axis=0)))
    lengths = np.linalg.norm(scores / spread, axis=(1, 2))
    draws = rng.standard_normal((n_sets, *scores.shape))
    draws *= (lengths / np.linalg.norm(draws, axis=(2, 3)))[..., None, None]
    return _own_modes(draws * spread, sizes)


def _own_modes(batches: FloatArray, sizes: Sequence[int]) -> FloatArray:
    """Do what ``leading_modes`` does, for many sets at once."""
    centred, vectors = batches - batches.mean(axis=1, keepdims=True), []
    for axis, size in enumerate(sizes):
        rows = np.moveaxis(centred, axis + 2, 1)
        rows = rows.reshape(*rows.shape[:2], -1)
        vectors.append(
            np.linalg.eigh(rows @ rows.swapaxes(1, 2))[1][:, None, :, -size:]
        )
    return vectors[0].swapaxes(2, 3) @ centred @ vectors[1]


def _chance_distance(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return n times the mean squared distance of separable Gaussian samples.

    It holds for large n, and follows from Isserlis's theorem. Each row of the
    arguments holds one axis's eigenvalues, which add up to one.
    """
    diagonal, whole = [], []
    for shares in first, second:
        squares, cubes = np.sum(shares**2, axis=1), np.sum(shares**3, axis=1)
        diagonal.append(squares - 2 * cubes + squares**2)
        whole.append(1 - squares + diagonal[-1])
    return np.maximum(np.prod(whole, axis=0) + np.prod(diagonal, axis=0), 1e-28)


def _whitener(top: FloatArray, sum_of_squares: FloatArray) -> FloatArray:
    """Return an inverse root of one axis's factor of the gaps' Gaussian covariance."""
    inner = sum_of_squares[:, None, None] - top[:, :, None] - top[:, None, :]
    values, vectors = np.linalg.eigh(np.sqrt(2) * (inner + np.eye(top.shape[1])))
    return vectors / np.sqrt(np.maximum(values, 1e-14))[:, None, :] / top[:, :, None]

"""The two statistics of Aston, Pigoli and Tavakoli (2017), and a parametric bootstrap.

The covariance C of surfaces is scaled to a trace of one. Its partial traces C₁ and C₂
are the marginal covariances of the two axes, and C is separable if it is ``C₁ ⊗ C₂``.
The eigenvectors of a marginal covariance are that axis's *modes*.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .ridge import positive_part
from .tensor import axis_gram, flat, transform
from .types import FloatArray


def leading_modes(values: FloatArray, sizes: Sequence[int]) -> FloatArray:
    """Return centred surfaces' scores on each axis's leading modes, up to a factor.

    ``values`` has the shape ``(n, rows, columns)``. The result has ``(n, *sizes)``, or
    less if an axis has fewer modes with any variance.
    """
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max() or 1.0
    modes = [positive_part(axis_gram(centred, axis), 1e-12)[1] for axis in (0, 1)]
    return transform(centred, [modes[0][:, : sizes[0]], modes[1][:, : sizes[1]]])


class Departure:
    """How far the sample covariances of several sets of surfaces are from separable.

    There are two measures. One is ``D = C - C₁ ⊗ C₂``. The other is its projection on
    the leading modes u_r and v_s, which have the eigenvalues λ_r and γ_s:

        ``T[r, s] = √n (variance of u_r' X v_s - λ_r γ_s)``.

    Args:
        sets: The surfaces, of shape ``(sets, n, rows, columns)``.
        counts: How many modes T takes on each axis.
    """

    def __init__(self, sets: FloatArray, counts: Sequence[int]) -> None:
        n_sets, n, *shape = sets.shape
        centred = sets - sets.mean(axis=1, keepdims=True)
        traces = np.einsum("bijk,bijk->b", centred, centred) + 1e-300
        centred /= np.sqrt(traces)[:, None, None, None]
        rows = centred.reshape(n_sets, n, -1)
        covariance = (rows.swapaxes(1, 2) @ rows).reshape(n_sets, *shape, *shape)
        first = np.einsum("bijkj->bik", covariance)
        second = np.einsum("bijil->bjl", covariance)
        self._difference = covariance - np.einsum("bik,bjl->bijkl", first, second)

        left, right = _Marginal(first, counts[0]), _Marginal(second, counts[1])
        scores = left.modes.swapaxes(2, 3) @ centred @ right.modes
        products = left.variances[:, :, None] * right.variances[:, None, :]
        self._projection = np.sqrt(n) * (np.sum(scores**2, axis=1) - products)
        self._whiteners = left.whitener, right.whitener
        expected = left.whole * right.whole + left.diagonal * right.diagonal
        self._expected_square = np.maximum(expected, 1e-28) / n

    def statistics(self, centre: "Departure | None" = None) -> FloatArray:
        """Return both statistics, of shape ``(sets, 2)``.

        The first is the sum of squares of the studentised T. The second is the squared
        Hilbert-Schmidt norm of D, over its mean for separable Gaussian surfaces. The
        empirical bootstrap gives the data's own departure as the ``centre``, which is
        subtracted from T and from D.
        """
        projection, difference = self._projection, self._difference
        if centre is not None:
            projection = projection - centre._projection
            difference = difference - centre._difference
        left, right = self._whiteners
        studentised = left.swapaxes(1, 2) @ projection @ right
        distance = np.sum(flat(difference) ** 2, axis=1) / self._expected_square
        return np.column_stack([np.sum(flat(studentised) ** 2, axis=1), distance])


class _Marginal:
    """One axis's marginal covariance in each set, and its part in the null moments.

    For many separable Gaussian surfaces, Isserlis's theorem gives both moments below.
    Here λ are the axis's eigenvalues, which add up to one, and ``p_k = Σ λ^k``.

    - The covariance of T is a product of one factor for each axis, whose entries are
      ``√2 λ_r λ_s ([r = s] + p_2 - λ_r - λ_s)``.
    - ``n E|D|²`` is the product of the two axes' ``whole``, plus that of their
      ``diagonal``.

    Attributes:
        modes: The leading eigenvectors, of shape ``(sets, 1, size, count)``.
        variances: Their eigenvalues, of shape ``(sets, count)``.
        whitener: A matrix W for each set, with ``W' factor W = I``.
        diagonal: ``p_2 - 2 p_3 + p_2²``, of shape ``(sets,)``.
        whole: ``1 - p_2 + diagonal``.
    """

    def __init__(self, covariance: FloatArray, count: int) -> None:
        values, vectors = np.linalg.eigh(covariance)
        self.modes = vectors[:, None, :, : -count - 1 : -1]
        self.variances = np.maximum(values[:, : -count - 1 : -1], 1e-14)
        p2, p3 = np.sum(values**2, axis=1), np.sum(values**3, axis=1)
        self.diagonal = p2 - 2 * p3 + p2**2
        self.whole = 1 - p2 + self.diagonal
        column = self.variances[:, :, None]
        inner = p2[:, None, None] - column - column.swapaxes(1, 2) + np.eye(count)
        values, vectors = np.linalg.eigh(np.sqrt(2) * inner)
        self.whitener = vectors / np.sqrt(np.maximum(values, 1e-14))[:, None] / column


def separable_resamples(
    scores: FloatArray, n_sets: int, sizes: Sequence[int], rng: Any
) -> FloatArray:
    """Draw sets of surfaces whose covariance is the separable fit to the scores'.

    Each surface gets a random direction, and the Mahalanobis length of a real one. That
    is the Gaussian bootstrap on Gaussian data, and keeps its level when some surfaces
    are far larger than others. Each set is then cut to its own leading modes, as the
    data were: to choose them hides part of a departure.

    Args:
        scores: The result of ``leading_modes``, of shape ``(n, rows, columns)``.
        n_sets: How many sets to draw.
        sizes: How many modes each set keeps on each axis.
        rng: The random generator.

    Returns:
        An array of shape ``(n_sets, n, *sizes)``.
    """
    variances = np.mean(scores**2, axis=0)
    stds = np.sqrt(np.outer(variances.sum(axis=1), variances.sum(axis=0)))
    lengths = np.linalg.norm(scores / stds, axis=(1, 2))
    draws = rng.standard_normal((n_sets, *scores.shape))
    draws *= stds * (lengths / np.linalg.norm(draws, axis=(2, 3)))[..., None, None]
    draws -= draws.mean(axis=1, keepdims=True)
    modes = []
    for axis, size in enumerate(sizes):
        rows = np.moveaxis(draws, axis + 2, 1).reshape(n_sets, stds.shape[axis], -1)
        modes.append(np.linalg.eigh(rows @ rows.swapaxes(1, 2))[1][:, None, :, -size:])
    return modes[0].swapaxes(2, 3) @ draws @ modes[1]

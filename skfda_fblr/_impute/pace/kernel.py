"""The covariance along a row: a stationary kernel whose leading modes are free."""

from typing import NamedTuple

import numpy as np

from ..._core.design.observations import label_rows
from ..._core.types import FloatArray
from .batched import precision

# Points of the unit interval closer than this are one; float32 rounds by as much.
SAME_POINT = 1e-7


def matern(distance: FloatArray, weights: FloatArray, length: float) -> FloatArray:
    """Return a mixture of Matérn kernels of order 1/2, 3/2 and 5/2, and a constant."""
    x = distance / length
    rough, middle, smooth, constant = weights
    polynomial = rough + middle + smooth + x * (middle + smooth + x * (smooth / 3))
    return polynomial * np.exp(-x) + constant


def distances(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the distance between every ``a[..., i]`` and ``b[..., j]``."""
    return np.abs(a[..., :, None] - b[..., None, :])


def leading_modes(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenpairs of a covariance that exceed rounding, largest first."""
    values, vectors = np.linalg.eigh(matrix)
    keep = np.flatnonzero(values >= 1e-13 * values[-1])[::-1]
    return values[keep], vectors[:, keep]


class RowKernel(NamedTuple):
    """``matern(t, u) + modes(t) @ correction @ modes(u) + nugget * (t == u)``."""

    weights: FloatArray
    length: float
    nugget: float
    anchors: FloatArray = np.empty(0)
    loadings: FloatArray = np.empty((0, 0))
    correction: FloatArray = np.empty((0, 0))

    def stationary(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Return the Matérn part between two stacks of points."""
        return matern(distances(a, b), self.weights, self.length)

    def modes(self, t: FloatArray) -> FloatArray:
        """Return the Matérn part's leading modes at any points, by Nyström's rule."""
        points, labels = np.unique(t, return_inverse=True)
        modes = self.stationary(points, self.anchors) @ self.loadings
        return modes[labels.reshape(t.shape)]

    def inverse(self, t: FloatArray) -> FloatArray:
        """Return the inverse of the covariance within each row of points."""
        first, labels = label_rows(t)
        return precision(self(t[first]))[0][labels]

    def freed(self, scores: FloatArray, tail: float, nugget: float) -> "RowKernel":
        """Give the modes' scores a covariance, and the rest a weight and a nugget."""
        return self._replace(
            weights=tail * self.weights,
            nugget=nugget,
            loadings=self.loadings / np.sqrt(tail),
            correction=scores / tail - np.eye(len(scores)),
        )

    def __call__(self, a: FloatArray, b: FloatArray | None = None) -> FloatArray:
        """Return the covariance within a stack of points, or between two stacks.

        The points of ``a`` have a nugget each, however close, or the matrix would be
        singular. A point of ``b`` shares that of the one it coincides with best.
        """
        if b is None and a.ndim == 2:
            # On a grid, one table serves the whole stack.
            points, index = np.unique(a, return_inverse=True)
            if 2 * len(points) ** 2 < a.size * a.shape[1]:
                index = index.reshape(a.shape)
                return self(points)[index[:, :, None], index[:, None]]
        gaps = distances(a, a if b is None else b)
        total = matern(gaps, self.weights, self.length)
        if b is None:
            total += self.nugget * np.eye(a.shape[-1])
        else:
            closest = np.arange(a.shape[-1])[:, None] == gaps.argmin(-2)[..., None, :]
            total += self.nugget * (closest & (gaps < SAME_POINT))
        if len(self.anchors):
            left = self.modes(a)
            right = left if b is None else self.modes(b)
            total += left @ self.correction @ right.swapaxes(-1, -2)
        return total

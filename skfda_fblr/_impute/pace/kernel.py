"""The covariance along a row: a stationary kernel whose leading modes are free."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..._core.design.observations import label_rows
from ..._core.grids import trapezoid_weights
from ..._core.types import FloatArray

# Points of the unit interval closer than this are one; float32 rounds by as much.
SAME_POINT = 1e-7


def inverse_root(covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse Cholesky factor and the log determinant of each matrix."""
    lower = np.linalg.cholesky(covariance)
    diagonal = np.einsum("gii->gi", lower)
    count, size = diagonal.shape
    if count < 2 * size:
        inverse = np.linalg.inv(lower)
    else:
        # Forward substitution, across the stack: LAPACK's set-up would dominate.
        inverse, unit = np.zeros_like(lower), lower / -diagonal[..., None]
        np.einsum("gii->gi", inverse)[:] = 1 / diagonal
        for i in range(1, size):
            inverse[:, i : i + 1, :i] = unit[:, i : i + 1, :i] @ inverse[:, :i, :i]
    return inverse, 2 * np.log(diagonal).sum(axis=1)


def precision(covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse and the log determinant of each matrix."""
    root, log_determinant = inverse_root(covariance)
    return np.ascontiguousarray(root.swapaxes(1, 2)) @ root, log_determinant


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


def principal_components(
    covariance: FloatArray, grid: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the variances and, in rows, the components, orthonormal on the grid.

    Each component is positive where it is largest in size.
    """
    root = np.sqrt(trapezoid_weights(grid))
    variances, vectors = leading_modes(root[:, None] * covariance * root)
    components = vectors.T / root
    peaks = np.take_along_axis(components, np.abs(components).argmax(1)[:, None], 1)
    return variances, components * np.sign(peaks)


def project(rows: FloatArray, components: FloatArray, grid: FloatArray) -> FloatArray:
    """Project rows on orthonormal components."""
    return rows @ (components * trapezoid_weights(grid)).T @ components


def count_components(wanted: Any, shares: FloatArray) -> int:
    """Return how many components ``n_components`` asks for, given their shares."""
    if wanted is None:
        return len(shares)
    if isinstance(wanted, Integral) and 1 <= int(wanted) <= len(shares):
        return int(wanted)
    if isinstance(wanted, Real) and 0 < float(wanted) < 1:
        return int(np.searchsorted(np.cumsum(shares)[:-1], float(wanted))) + 1
    raise ValueError(
        f"n_components must be None, an integer from 1 to {len(shares)} or a share of "
        f"the variance between 0 and 1; got {wanted!r}."
    )

"""The fitted Gaussian process, and the interpolation of the tables that hold it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from ..._core.observations import Observations
from ..._core.tensor import FloatArray, IntArray

# The points of both axes: those of s, then those of t.
Grids = tuple[FloatArray, FloatArray]

# Points of the unit interval closer than this are one; float32 rounds by as much.
SAME_POINT = 1e-7
# The least noise, as a share of a row's variance, that keeps the matrices invertible.
NOISE_FLOOR = 1e-8


def nearest(knots: FloatArray, x: FloatArray) -> IntArray:
    """Return the index of the closest of some ascending knots to each x."""
    return np.searchsorted((knots[:-1] + knots[1:]) / 2, x)


def bracket(knots: FloatArray, x: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the knots either side of each x, and the linear weight of the upper."""
    position = np.interp(x, knots, np.arange(len(knots)))
    lower = position.astype(int)
    return lower, np.minimum(lower + 1, len(knots) - 1), position - lower


def interpolate(knots: FloatArray, table: FloatArray, x: FloatArray) -> FloatArray:
    """Interpolate the rows of a table linearly, holding the end rows beyond it."""
    lower, upper, weight = bracket(knots, x)
    return table[lower] + weight[..., None] * (table[upper] - table[lower])


def bilinear(knots: Grids, table: FloatArray, *points: FloatArray) -> FloatArray:
    """Interpolate a table at points ``s, t`` that broadcast, holding its edges."""
    pairs = zip(points, knots, strict=True)
    index = [np.interp(x, axis, np.arange(len(axis))) for x, axis in pairs]
    return map_coordinates(table, np.broadcast_arrays(*index), order=1, mode="nearest")


def distances(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the distance between every ``a[..., i]`` and ``b[..., j]``."""
    return np.abs(a[..., :, None] - b[..., None, :])


def matern(distance: FloatArray, weights: FloatArray, length: float) -> FloatArray:
    """Return a mixture of Matérn kernels of order 1/2, 3/2 and 5/2, and a constant.

    With x = distance / length and the four weights w, that is
    ``(w0 + w1 (1 + x) + w2 (1 + x + x²/3)) exp(-x) + w3``.
    """
    x = distance / length
    rough, middle, smooth, constant = weights
    polynomial = rough + middle + smooth + x * (middle + smooth + x * (smooth / 3))
    return polynomial * np.exp(-x) + constant


def leading_modes(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenpairs of a covariance that exceed rounding, largest first."""
    values, vectors = np.linalg.eigh(matrix)
    keep = np.flatnonzero(values >= 1e-13 * values[-1])[::-1]
    return values[keep], vectors[:, keep]


class RowKernel(NamedTuple):
    """The covariance K along a row: a stationary kernel whose leading modes are free.

    ``K(t, u) = matern(t, u) + modes(t) @ correction @ modes(u) + nugget * (t == u)``.
    The modes are the Matérn part's eigenfunctions, each times the root of its
    eigenvalue, so their scores have the covariance ``I + correction``.

    Attributes:
        weights: Those of ``matern``.
        length: That of ``matern``.
        nugget: The variance of the white part.
        anchors: The points at which the Matérn part was decomposed.
        loadings: Its eigenvectors over the roots of its eigenvalues, of shape
            ``(anchors, modes)``.
        correction: Of shape ``(modes, modes)``.
    """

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
        """Return the modes at points by Nyström's rule, as ``(*t.shape, modes)``."""
        points, labels = np.unique(t, return_inverse=True)
        modes = self.stationary(points, self.anchors) @ self.loadings
        return modes[labels.reshape(t.shape)]

    def updated(self, scores: FloatArray, tail: float, nugget: float) -> "RowKernel":
        """Return the kernel ``modes @ scores @ modes + tail * rest + nugget * I``.

        Here ``rest`` is what the modes leave of the Matérn part.
        """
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


class Process(NamedTuple):
    """A Gaussian process with separable covariance, plus white noise.

    It describes ``(value - centre) / scale`` at ``(s, (t - origin) / span)``, which are
    *the model's units*. Stored format 1 holds its fields and its kernel's by position,
    so a new field in either goes last, with a default.

    Attributes:
        knots: The S points of s and the T points of t at which tables are held.
        mean: The mean on the knots, of shape ``(S, T)``.
        kernel: The covariance K along a row, without the noise.
        noise: The variance of the noise, averaged over the rows. It is zero if the
            white part belongs to the surface, as with ``assume_noisy=False``.
        rows: The covariance A between the row knots, of shape ``(S, S)``.
        borrow: Whether the rows shared their points, so that ``rows`` was measured
            finely enough to tell noise from signal.
        row_noise: The variance of each row's white part, of shape ``(S,)``, or ``None``
            where the rows are pooled.
        free: A second covariance, which only imputers of the stored formats 2 and 3
            may hold; see ``_legacy/imputer.py``.
        free_weight: The weight of the conditional mean under that covariance.
    """

    origin: float
    span: float
    centre: float
    scale: float
    knots: Grids
    mean: FloatArray
    kernel: RowKernel
    noise: float
    rows: FloatArray
    borrow: bool
    row_noise: FloatArray | None = None
    free: Any = None
    free_weight: float = 0.0

    def unit(self, t: FloatArray) -> FloatArray:
        """Map points of the sparse axis to the unit interval."""
        return (t - self.origin) / self.span

    def residuals(self, observations: Observations) -> Observations:
        """Return the observations less the mean, in the model's units."""
        sample, s, t, values = observations
        t = self.unit(t)
        mean = bilinear(self.knots, self.mean, s, t)
        return Observations(sample, s, t, (values - self.centre) / self.scale - mean)

    def mean_on(self, s: FloatArray, t: FloatArray) -> FloatArray:
        """Return the mean on a grid, in the data's units."""
        mean = bilinear(self.knots, self.mean, s[:, None], self.unit(t))
        return self.centre + self.scale * mean

    def covariance_on(self, t: FloatArray) -> FloatArray:
        """Return the covariance along an average row, in the data's units."""
        matrix = self.kernel(self.unit(t)) * self.rows.diagonal().mean()
        if self.row_noise is not None and not self.noise:
            matrix += self.noise_by_row().mean() * np.eye(len(t))
        return np.square(self.scale) * (matrix + matrix.T) / 2

    def noise_on(self, s: FloatArray) -> FloatArray:
        """Return the variance of the noise in some rows, in the data's units."""
        if self.row_noise is None or not self.noise:
            return self.scale**2 * np.full(len(s), self.noise)
        return self.scale**2 * np.interp(s, self.knots[0], self.noise_by_row())

    def noise_by_row(self) -> FloatArray:
        """Return the variance of each row knot's white part, kept clear of zero."""
        signal = self.rows.diagonal() * self.kernel(self.knots[1][:, None]).mean()
        noise = self.noise if self.row_noise is None else self.row_noise
        return np.maximum(noise, NOISE_FLOOR * signal)

    def between(self, a: FloatArray, b: FloatArray | None = None) -> FloatArray:
        """Return the covariance between rows at ``a[..., i]`` and ``b[..., j]``."""
        b, knots = a if b is None else b, self.knots[0]
        return bilinear((knots, knots), self.rows, a[..., :, None], b[..., None, :])

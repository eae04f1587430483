"""The two factors of the covariance, as seen from the points of one sample."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._core.types import FloatArray, IntArray
from .kernel import leading_modes
from .knots import interpolate


class Factor:
    """The covariance along one axis, tabulated on reference points.

    Args:
        covariance: Maps one set of points, or two, to their covariance matrix.
        reference: The points that most samples use.
        output: The points at which values are wanted.
        noise: The variance of the noise at each reference point.
        spread: The size of the values there, which sets the units of the modes.
    """

    def __init__(
        self,
        covariance: Callable[..., FloatArray],
        reference: FloatArray,
        output: FloatArray,
        noise: FloatArray,
        spread: FloatArray,
    ) -> None:
        self.covariance, self.reference, self.output = covariance, reference, output
        self.noise, self.spread = noise, spread
        self.table, self.cross = covariance(reference), covariance(reference, output)
        self.prior = covariance(output)
        self._last: View | None = None

    @cached_property
    def spectrum(self) -> tuple[FloatArray, FloatArray]:
        """The variances of the modes, and the weights that give their unit scores."""
        values, vectors = leading_modes(self.table / np.outer(self.spread, self.spread))
        return values, vectors / np.sqrt(values) / self.spread[:, None]

    @cached_property
    def modes(self) -> FloatArray:
        """The modes at the reference points, scaled by their standard deviations."""
        return self.table @ self.spectrum[1]

    @cached_property
    def output_modes(self) -> FloatArray:
        """The modes at the output points."""
        return self.cross.T @ self.spectrum[1]

    def at(self, points: FloatArray) -> "View":
        """Return the view from some points; consecutive samples often share it."""
        if self._last is None or not np.array_equal(points, self._last.points):
            self._last = View(self, points)
        return self._last


class View:
    """A factor at ascending points. ``own`` is the covariance among them."""

    def __init__(self, factor: Factor, points: FloatArray) -> None:
        self.factor, self.points = factor, points
        index = np.searchsorted(factor.reference[:-1], points)
        self._index: IntArray | None = None
        if np.array_equal(factor.reference[index], points):
            self._index, self.noise = index, factor.noise[index]
            self.own = factor.table.take(index, 0).take(index, 1)
        else:
            self.noise = np.interp(points, factor.reference, factor.noise)
            self.own = factor.covariance(points)

    @cached_property
    def cross(self) -> FloatArray:
        """The covariance between the points and the output."""
        if self._index is None:
            return self.factor.covariance(self.points, self.factor.output)
        return self.factor.cross[self._index]

    @cached_property
    def modes(self) -> FloatArray:
        """The factor's modes at the points."""
        factor = self.factor
        if self._index is not None:
            return factor.modes[self._index]
        return factor.covariance(factor.reference, self.points).T @ factor.spectrum[1]

    @cached_property
    def spectrum(self) -> tuple[FloatArray, FloatArray]:
        """Variances and vectors that diagonalise ``own`` and whiten the noise."""
        root = np.sqrt(self.noise)
        values, vectors = np.linalg.eigh(self.own / np.outer(root, root))
        return values.clip(0), vectors / root[:, None]

    @cached_property
    def root(self) -> FloatArray:
        """A Cholesky factor of ``own``, for simulation."""
        return np.linalg.cholesky(self.own + 1e-11 * np.diag(np.diag(self.own)))

    def add_to(self, totals: FloatArray, matrices: FloatArray) -> None:
        """Add a stack of matrices at the points to one at the reference points."""
        reference = self.factor.reference
        if self._index is None:
            hats = interpolate(reference, np.eye(len(reference)), self.points)
            totals += hats.T @ matrices @ hats
        elif len(self._index) == len(reference):
            totals += matrices
        else:
            cells = (self._index[:, None] * len(reference) + self._index).ravel()
            for total, matrix in zip(totals, matrices, strict=True):
                np.add.at(total.reshape(-1), cells, matrix.ravel())

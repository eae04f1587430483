"""Three ways to condition one sample on its observations.

The covariance is the Kronecker product of two factors, plus noise. A sample's values
stand in a matrix, of the rows and columns that it has, with zeros where unobserved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack

from ..._core.tensor import BoolArray, FloatArray, IntArray
from .blocks import inverse_root
from .process import interpolate, leading_modes


@dataclass
class Factor:
    """The covariance along one axis, tabulated on reference points.

    Attributes:
        covariance: Maps one set of points, or two, to their covariance matrix.
        reference: The points that most samples use.
        output: The points at which values are wanted.
        noise: The variance of the noise at each reference point.
        scale: The size of the values there, which sets the units of the modes.
        table: The covariance among the reference points.
        cross: That between the reference points and the output.
        prior: That among the output points.
    """

    covariance: Callable[..., FloatArray]
    reference: FloatArray
    output: FloatArray
    noise: FloatArray
    scale: FloatArray

    def __post_init__(self) -> None:
        self.table, self.prior = map(self.covariance, (self.reference, self.output))
        self.cross = self.covariance(self.reference, self.output)
        self._last: View | None = None

    @cached_property
    def spectrum(self) -> tuple[FloatArray, FloatArray]:
        """The variances of the modes, and the weights that give their unit scores."""
        values, vectors = leading_modes(self.table / np.outer(self.scale, self.scale))
        return values, vectors / np.sqrt(values) / self.scale[:, None]

    def at(self, points: FloatArray) -> "View":
        """Return the view from some points; consecutive samples often share it."""
        if self._last is None or not np.array_equal(points, self._last.points):
            self._last = View(self, points)
        return self._last


class View:
    """A factor at a sample's ascending points, read from its tables where it can be.

    Attributes:
        within: The covariance among the points.
        noise: The variance of the noise at each of them.
    """

    def __init__(self, factor: Factor, points: FloatArray) -> None:
        self.factor, self.points = factor, points
        index = np.searchsorted(factor.reference[:-1], points)
        self._index = index if np.array_equal(factor.reference[index], points) else None
        self.noise = np.interp(points, factor.reference, factor.noise)
        if self._index is None:
            self.within = factor.covariance(points)
        else:
            self.within = factor.table.take(index, 0).take(index, 1)

    @cached_property
    def cross(self) -> FloatArray:
        """The covariance between the points and the output."""
        if self._index is None:
            return self.factor.covariance(self.points, self.factor.output)
        return self.factor.cross[self._index]

    @cached_property
    def modes(self) -> FloatArray:
        """The factor's modes at the points, scaled by their standard deviations."""
        factor, weights = self.factor, self.factor.spectrum[1]
        if self._index is None:
            return factor.covariance(factor.reference, self.points).T @ weights
        return factor.table[self._index] @ weights

    @cached_property
    def spectrum(self) -> tuple[FloatArray, FloatArray]:
        """Variances and vectors that diagonalise ``within`` and whiten the noise."""
        root = np.sqrt(self.noise)
        values, vectors = np.linalg.eigh(self.within / np.outer(root, root))
        return values.clip(0), vectors / root[:, None]

    @cached_property
    def root(self) -> FloatArray:
        """A Cholesky factor of ``within``, for simulation."""
        return np.linalg.cholesky(self.within + 1e-11 * np.diag(np.diag(self.within)))

    def add_to(self, totals: FloatArray, matrices: FloatArray) -> None:
        """Add a stack of matrices at the points to one at the reference points."""
        reference = self.factor.reference
        if self._index is None:
            hats = interpolate(reference, np.eye(len(reference)), self.points)
            totals += hats.T @ matrices @ hats
        elif len(self._index) == len(reference):
            totals += matrices
        else:
            totals[:, self._index[:, None], self._index] += matrices


class Solver(ABC):
    """The distribution of a surface given the cells ``seen``.

    The observations have the covariance ``V = (A ⊗ K)(seen, seen) + noise``. Each
    subclass applies its inverse in another way.

    Attributes:
        log_determinant: That of the observations' covariance.
    """

    log_determinant: float

    def __init__(self, rows: View, columns: View, seen: BoolArray) -> None:
        self.rows, self.columns, self.seen = rows, columns, seen

    @abstractmethod
    def solve(self, values: FloatArray) -> FloatArray:
        """Multiply each of a stack of matrices, ``(k, rows, columns)``, by ``V⁻¹``."""

    @abstractmethod
    def explained(self) -> FloatArray:
        """Return how much the observations lower the variance on the output grid.

        That is the diagonal of ``C V⁻¹ C'``, of shape ``(S, T)``, where C is the
        covariance between the output and the observations.
        """

    def to_output(self, solved: FloatArray) -> FloatArray:
        """Multiply by the covariance between the output and the observations."""
        return self.rows.cross.T @ solved @ self.columns.cross


class _Cholesky:
    """One positive definite matrix, factorised in place."""

    def __init__(self, matrix: FloatArray) -> None:
        self._lower = cholesky(matrix.T, True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, vectors: FloatArray) -> FloatArray:
        """Multiply rows by the inverse."""
        return lapack.dpotrs(self._lower, vectors.T, lower=True)[0].T

    def whiten(self, vectors: FloatArray) -> FloatArray:
        """Multiply rows by the inverse of the factor."""
        return lapack.dtrtrs(self._lower, vectors.T, lower=True)[0].T


class Scattered(Solver):
    """Few observations: factorise their covariance."""

    def __init__(self, rows: View, columns: View, seen: BoolArray) -> None:
        super().__init__(rows, columns, seen)
        self._i, self._j = i, j = np.nonzero(self.seen)
        matrix = self.columns.within.take(j, 1).take(j, 0)
        matrix *= self.rows.within.take(i, 1).take(i, 0)
        np.einsum("ii->i", matrix)[:] += self.rows.noise[i]
        self._factor = _Cholesky(matrix)
        self.log_determinant = self._factor.log_determinant

    def solve(self, values: FloatArray) -> FloatArray:
        solved = np.zeros_like(values)
        solved[:, self._i, self._j] = self._factor.solve(values[:, self._i, self._j])
        return solved

    def explained(self) -> FloatArray:
        across, along = self.rows.cross[self._i].T, self.columns.cross[self._j].T
        squares = (self._factor.whiten(row * along) ** 2 for row in across)
        return np.array([square.sum(axis=1) for square in squares])


class Rectangle(Solver):
    """Rows that share their points, apart from a few holes.

    With the eigenvalues a and k and the eigenvectors L and R of the factors, in units
    of the noise, the full rectangle has the precision
    ``P = (L ⊗ R) diag(1 / (a ⊗ k + 1)) (L ⊗ R)'``. The holes H are then taken out of
    it by the Schur complement, ``P - P(·, H) P(H, H)⁻¹ P(H, ·)``.
    """

    def __init__(self, rows: View, columns: View, seen: BoolArray) -> None:
        super().__init__(rows, columns, seen)
        across, self._left = self.rows.spectrum
        along, self._right = self.columns.spectrum
        self._root = 1 / np.sqrt(np.outer(across, along) + 1)
        self.log_determinant = np.log(rows.noise[:, None] / self._root**2).sum()
        self._holes: FloatArray | None = None
        if not self.seen.all():
            i, j = np.nonzero(~self.seen)
            holes = self._left[i, :, None] * self._right[j, None] * self._root
            self._holes = holes.reshape(len(i), -1)
            gram = self._holes @ self._holes.T
            np.einsum("ii->i", gram)[:] *= 1 + 1e-13
            self._factor = _Cholesky(gram)
            self.log_determinant += self._factor.log_determinant

    def solve(self, values: FloatArray) -> FloatArray:
        scores = self._root * (self._left.T @ (values * self.seen) @ self._right)
        if self._holes is not None:
            flat = scores.reshape(len(scores), -1)
            # The second pass removes what rounding left of the holes.
            for _ in range(2):
                flat -= self._factor.solve(flat @ self._holes.T) @ self._holes
        return self._left @ (self._root * scores) @ self._right.T * self.seen

    def explained(self) -> FloatArray:
        across = self.rows.cross.T @ self._left
        along = self._right.T @ self.columns.cross
        total = across**2 @ self._root**2 @ along**2
        if self._holes is not None:
            holes = self._factor.whiten(self._holes.T).T.reshape(-1, *self._root.shape)
            total -= sum((across @ (self._root * hole) @ along) ** 2 for hole in holes)
        return total


class LowRank(Solver):
    """Many scattered observations: rows are linked through the leading modes only.

    V is replaced by ``F F' + D``. The columns of F are products of a mode of each
    factor, and D has one block for each row, which keeps the covariance within that
    row exact. This is the partially independent conditional of Snelson and Ghahramani
    (2007). Woodbury's identity solves it through the matrix ``I + F' D⁻¹ F``.

    Args:
        rows: The factor A at the sample's rows.
        columns: The factor K at its columns.
        seen: The observed cells.
        pairs: For each column of F, the index of its mode in A and in K.
    """

    def __init__(
        self, rows: View, columns: View, seen: BoolArray, pairs: tuple[IntArray, ...]
    ) -> None:
        super().__init__(rows, columns, seen)
        self._pairs = i, j = pairs
        self._across, self._along = rows.modes.take(i, 1), columns.modes.take(j, 1)
        along = columns.modes[:, : j.max() + 1]
        sizes = self._across**2 @ (j[:, None] == np.arange(along.shape[1]))
        self._groups, self.log_determinant = [], 0.0
        gram, lengths = np.eye(len(i)), seen.sum(axis=1)
        # Rows with the same number of observations are factorised as one stack.
        for length in np.unique(lengths):
            members = np.flatnonzero(lengths == length)
            cells = np.nonzero(seen[members])[1].reshape(-1, length)
            modes = along[cells]
            blocks = columns.within[cells[:, :, None], cells[:, None]]
            blocks *= rows.within.diagonal()[members, None, None]
            blocks -= (modes * sizes[members, None]) @ modes.swapaxes(1, 2)
            np.einsum("gii->gi", blocks)[:] += rows.noise[members, None]
            roots, log_determinants = inverse_root(blocks)
            whitened = (roots @ modes).take(j, 2) * self._across[members, None]
            whitened = whitened.reshape(-1, len(i))
            gram += whitened.T @ whitened
            self.log_determinant += log_determinants.sum()
            self._groups.append((members, cells, roots, whitened))
        self._factor = _Cholesky(gram)
        self.log_determinant += self._factor.log_determinant

    def solve(self, values: FloatArray) -> FloatArray:
        stack, count = values.transpose(1, 2, 0), len(values)
        parts = [
            (roots @ stack[members[:, None], cells]).reshape(-1, count)
            for members, cells, roots, _ in self._groups
        ]
        target = sum(x.T @ g[-1] for x, g in zip(parts, self._groups, strict=True))
        scores = self._factor.solve(np.asarray(target))
        solved = np.zeros_like(stack)
        for part, group in zip(parts, self._groups, strict=True):
            members, cells, roots, whitened = group
            rest = (part - whitened @ scores.T).reshape(*cells.shape, count)
            solved[members[:, None], cells] = roots.swapaxes(1, 2) @ rest
        return solved.transpose(2, 0, 1)

    @cached_property
    def _output(self) -> tuple[FloatArray, FloatArray, IntArray, FloatArray]:
        """Both factors' modes on the output, and each output row's source and share.

        Beyond the modes, a row that was not observed follows the one most like it.
        """
        rows, output = self.rows, self.rows.factor.output
        pairs = zip((rows.factor, self.columns.factor), self._pairs, strict=True)
        across, along = (f.cross.T @ f.spectrum[1][:, index] for f, index in pairs)
        source = np.searchsorted(rows.points[:-1], output)
        share, unseen = np.ones(len(output)), rows.points[source] != output
        if unseen.any():
            sizes = np.sum(self._along**2, axis=0) / np.trace(self.columns.within)
            cross = rows.cross.T[unseen] - (across[unseen] * sizes) @ self._across.T
            rest = rows.within.diagonal() * (1 + 1e-6) - self._across**2 @ sizes
            source[unseen] = best = np.argmax(cross**2 / rest, axis=1)
            share[unseen] = cross[np.arange(len(best)), best] / rest[best]
        return across, along, source, share

    def to_output(self, solved: FloatArray) -> FloatArray:
        """Multiply by the approximate covariance between output and observations.

        It is that of the modes, plus, for each row of the output, its share of what the
        modes leave of its source row.
        """
        across, along, source, share = self._output
        scores = solved @ self._along * self._across
        whole = self.rows.within.diagonal()[:, None] * solved @ self.columns.cross
        shared = across * scores.sum(axis=-2, keepdims=True)
        shared -= share[:, None] * (scores * self._across)[..., source, :]
        return shared @ along.T + share[:, None] * whole[..., source, :]

    def from_output(self, weights: FloatArray) -> FloatArray:
        """Apply the transpose of ``to_output``."""
        across, along, source, share = self._output
        gathered = (source == np.arange(len(self.seen))[:, None]) * share @ weights
        scores = np.sum(weights @ along * across, axis=-2, keepdims=True)
        shared = (scores - gathered @ along * self._across) * self._across
        whole = self.rows.within.diagonal()[:, None] * gathered @ self.columns.cross.T
        return shared @ self._along.T + whole

    def explained(self) -> FloatArray:
        across, along, source, share = self._output
        total = across**2 @ along.T**2
        for members, cells, roots, whitened in self._groups:
            whitened = whitened.reshape(*cells.shape, -1)
            for row in np.flatnonzero(np.isin(source, members)):
                i, k = source[row], np.searchsorted(members, source[row])
                cross = self.rows.within[i, i] * roots[k] @ self.columns.cross[cells[k]]
                cross = share[row] * (cross - whitened[k] * self._across[i] @ along.T)
                left = self._factor.whiten(across[row] * along - cross.T @ whitened[k])
                total[row] += np.sum(cross**2, axis=0) - np.sum(left**2, axis=1)
        return total

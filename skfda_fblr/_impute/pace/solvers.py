"""Three ways to condition one sample on its observations.

The covariance is the Kronecker product of two factors, plus noise. A sample's values
stand in a matrix, of its own rows by its own columns, with zeros where unobserved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack

from ..._core.types import BoolArray, FloatArray, IntArray
from .kernel import inverse_root, leading_modes
from .knots import interpolate

# The largest matrix that is factorised for one sample. At this size its cost per
# observation is about that of the approximation.
_MAX_EXACT = 400
RANK = 128
# The most numbers that a temporary array should hold.
_CHUNK = 2**21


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


class Solver(ABC):
    """The distribution of a surface given the cells ``seen``.

    Attributes:
        log_determinant: That of the observations' covariance.
    """

    log_determinant: float

    def __init__(self, rows: View, columns: View, seen: BoolArray) -> None:
        self.rows, self.columns, self.seen = rows, columns, seen

    @abstractmethod
    def solve(self, values: FloatArray) -> FloatArray:
        """Multiply each of a stack of matrices by the observations' precision."""

    @abstractmethod
    def explained(self) -> FloatArray:
        """Return how much the observations lower the variance on the output grid."""

    def to_output(self, solved: FloatArray) -> FloatArray:
        """Multiply by the covariance between the output and the observations."""
        return self.rows.cross.T @ solved @ self.columns.cross

    def from_output(self, weights: FloatArray) -> FloatArray:
        """Apply the transpose of ``to_output``."""
        return self.rows.cross @ (weights @ self.columns.cross.T)


def solver_for(rows: View, columns: View, seen: BoolArray, rank: int = RANK) -> Solver:
    """Return the quickest exact solver, or else an approximation of this rank."""
    count = int(np.count_nonzero(seen))
    holes = seen.size - count
    if count <= _MAX_EXACT and count**3 < 3 * holes**2 * seen.size:
        return Scattered(rows, columns, seen)
    if holes <= _MAX_EXACT:
        return Rectangle(rows, columns, seen)
    return LowRank(rows, columns, seen, _leading_pairs(rows, columns, rank))


class _Cholesky:
    """One positive definite matrix, factorised in place."""

    def __init__(self, matrix: FloatArray) -> None:
        self._lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("A covariance is not positive definite.")
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, vectors: FloatArray) -> FloatArray:
        """Multiply rows by the inverse."""
        return lapack.dpotrs(self._lower, vectors.T, lower=True)[0].T

    def whiten(self, vectors: FloatArray) -> FloatArray:
        """Multiply rows by the inverse of the factor."""
        return lapack.dtrtrs(self._lower, vectors.T, lower=True)[0].T


def _row_chunks(n_rows: int, size: int) -> list[slice]:
    step = max(1, _CHUNK // size)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


class Scattered(Solver):
    """Few observations: factorise their covariance."""

    def __init__(self, rows: View, columns: View, seen: BoolArray) -> None:
        super().__init__(rows, columns, seen)
        self._i, self._j = i, j = np.nonzero(self.seen)
        matrix = self.columns.own.take(j, 1).take(j, 0)
        matrix *= self.rows.own.take(i, 1).take(i, 0)
        np.einsum("ii->i", matrix)[:] += self.rows.noise[i]
        self._factor = _Cholesky(matrix)
        self.log_determinant = self._factor.log_determinant

    def solve(self, values: FloatArray) -> FloatArray:
        solved = np.zeros_like(values)
        solved[:, self._i, self._j] = self._factor.solve(values[:, self._i, self._j])
        return solved

    def explained(self) -> FloatArray:
        across, along = self.rows.cross[self._i].T, self.columns.cross[self._j].T
        parts = []
        for chunk in _row_chunks(len(across), along.size):
            cross = (across[chunk, None] * along).reshape(-1, len(self._i))
            parts.append(np.sum(self._factor.whiten(cross) ** 2, axis=1))
        return np.concatenate(parts).reshape(len(across), len(along))


class Rectangle(Solver):
    """Rows that share their points, apart from a few holes.

    The factors' eigenvectors diagonalise the covariance of the full rectangle. The
    holes are then taken out of its precision, by the Schur complement.
    """

    def __init__(self, rows: View, columns: View, seen: BoolArray) -> None:
        super().__init__(rows, columns, seen)
        across, self._left = self.rows.spectrum
        along, self._right = self.columns.spectrum
        self._gain = 1 / (np.outer(across, along) + 1)
        self.log_determinant = float(
            len(along) * np.log(self.rows.noise).sum() - np.log(self._gain).sum()
        )
        self._holes: FloatArray | None = None
        if not self.seen.all():
            i, j = np.nonzero(~self.seen)
            holes = self._left[i, :, None] * self._right[j, None] * np.sqrt(self._gain)
            self._holes = holes.reshape(len(i), -1)
            gram = self._holes @ self._holes.T
            np.einsum("ii->i", gram)[:] *= 1 + 1e-13
            self._factor = _Cholesky(gram)
            self.log_determinant += self._factor.log_determinant

    def solve(self, values: FloatArray) -> FloatArray:
        root = np.sqrt(self._gain)
        scores = root * (self._left.T @ (values * self.seen) @ self._right)
        if self._holes is not None:
            flat = scores.reshape(len(scores), -1)
            # The second pass removes what rounding left of the holes.
            for _ in range(2):
                flat -= self._factor.solve(flat @ self._holes.T) @ self._holes
        return self._left @ (root * scores) @ self._right.T * self.seen

    def explained(self) -> FloatArray:
        across = self.rows.cross.T @ self._left
        along = self._right.T @ self.columns.cross
        total = across**2 @ self._gain @ along**2
        if self._holes is not None:
            root = np.sqrt(self._gain)
            for hole in self._factor.whiten(self._holes.T).T:
                total -= (across @ (root * hole.reshape(root.shape)) @ along) ** 2
        return total


class LowRank(Solver):
    """Many scattered observations: rows are linked through the leading modes only.

    Within a row the covariance stays exact. This is the partially independent
    conditional of Snelson and Ghahramani (2007), solved by Woodbury's identity.
    """

    def __init__(
        self,
        rows: View,
        columns: View,
        seen: BoolArray,
        pairs: tuple[IntArray, IntArray],
    ) -> None:
        super().__init__(rows, columns, seen)
        self._pairs = i, j = pairs
        self._across, self._along = rows.modes.take(i, 1), columns.modes.take(j, 1)
        along = np.ascontiguousarray(columns.modes[:, : j.max() + 1])
        sizes = self._across**2 @ (j[:, None] == np.arange(along.shape[1]))
        self._groups, self.log_determinant = [], 0.0
        gram = np.eye(len(i))
        for members, cells, real in _padded_rows(seen):
            modes = along.take(cells, 0)
            blocks = columns.own.take(cells[:, :, None] * len(along) + cells[:, None])
            blocks *= rows.own.diagonal()[members, None, None]
            blocks -= (modes * sizes[members, None]) @ modes.swapaxes(1, 2)
            blocks *= real[:, :, None] & real[:, None]
            noise = np.where(real, rows.noise[members, None], 1)
            np.einsum("gii->gi", blocks)[:] += noise
            roots, log_determinants = inverse_root(blocks)
            roots *= real[:, None]
            whitened = (roots @ modes).take(j, 2)
            whitened *= self._across[members, None]
            whitened = whitened.reshape(-1, len(i))
            gram += whitened.T @ whitened
            self.log_determinant += log_determinants.sum()
            self._groups.append((members, cells, real, roots, whitened))
        self._factor = _Cholesky(gram)
        self.log_determinant += self._factor.log_determinant

    def solve(self, values: FloatArray) -> FloatArray:
        stack, count = values.transpose(1, 2, 0), len(values)
        parts = [
            (roots @ stack[members[:, None], cells]).reshape(-1, count)
            for members, cells, _, roots, _ in self._groups
        ]
        pull = sum(x.T @ g[-1] for x, g in zip(parts, self._groups, strict=True))
        scores = self._factor.solve(np.asarray(pull))
        solved = np.zeros_like(values)
        for part, group in zip(parts, self._groups, strict=True):
            members, cells, real, roots, whitened = group
            rest = (part - whitened @ scores.T).reshape(*cells.shape, count)
            row = members[np.nonzero(real)[0]]
            solved[:, row, cells[real]] = (roots.swapaxes(1, 2) @ rest)[real].T
        return solved

    @cached_property
    def _output(self) -> tuple[FloatArray, FloatArray, IntArray, FloatArray]:
        """Both factors' modes on the output, and each output row's source and share.

        Beyond the modes, a row that was not observed follows the one most like it.
        """
        rows, (i, j) = self.rows, self._pairs
        across = rows.factor.output_modes[:, i]
        output = rows.factor.output
        source = np.searchsorted(rows.points[:-1], output)
        share, unseen = np.ones(len(output)), rows.points[source] != output
        if unseen.any():
            sizes = np.sum(self._along**2, axis=0) / np.trace(self.columns.own)
            cross = rows.cross.T[unseen] - (across[unseen] * sizes) @ self._across.T
            own = rows.own.diagonal() * (1 + 1e-6) - self._across**2 @ sizes
            source[unseen] = best = np.argmax(cross**2 / own, axis=1)
            share[unseen] = cross[np.arange(len(best)), best] / own[best]
        return across, self.columns.factor.output_modes[:, j], source, share

    def to_output(self, solved: FloatArray) -> FloatArray:
        across, along, source, share = self._output
        scores = solved @ self._along * self._across
        whole = self.rows.own.diagonal()[:, None] * solved @ self.columns.cross
        shared = across * scores.sum(axis=-2, keepdims=True)
        shared -= share[:, None] * (scores * self._across)[..., source, :]
        return shared @ along.T + share[:, None] * whole[..., source, :]

    def from_output(self, weights: FloatArray) -> FloatArray:
        across, along, source, share = self._output
        gathered = (source == np.arange(len(self.seen))[:, None]) * share @ weights
        scores = np.sum(weights @ along * across, axis=-2, keepdims=True)
        shared = (scores - gathered @ along * self._across) * self._across
        whole = self.rows.own.diagonal()[:, None] * gathered @ self.columns.cross.T
        return shared @ self._along.T + whole

    def explained(self) -> FloatArray:
        across, along, source, share = self._output
        total = across**2 @ along.T**2
        for members, cells, _, roots, whitened in self._groups:
            whitened = whitened.reshape(*cells.shape, -1)
            for row in np.flatnonzero(np.isin(source, members)):
                own, k = source[row], np.searchsorted(members, source[row])
                cross = (
                    self.rows.own[own, own] * roots[k] @ self.columns.cross[cells[k]]
                )
                cross = share[row] * (cross - whitened[k] * self._across[own] @ along.T)
                left = self._factor.whiten(across[row] * along - cross.T @ whitened[k])
                total[row] += np.sum(cross**2, axis=0) - np.sum(left**2, axis=1)
        return total


def _padded_rows(seen: BoolArray) -> Iterator[tuple[IntArray, IntArray, BoolArray]]:
    """Yield rows of similar length, their columns padded to one, and which are real."""
    lengths = seen.sum(axis=1)
    labels = np.log2(lengths.max() / lengths).astype(int)
    for label in np.flatnonzero(np.bincount(labels)):
        members = np.flatnonzero(labels == label)
        real = np.arange(lengths[members].max()) < lengths[members, None]
        cells = np.zeros(real.shape, dtype=int)
        cells[real] = np.flatnonzero(seen[members]) % seen.shape[1]
        yield members, cells, real


@cache
def _candidates(n_across: int, n_along: int, rank: int) -> tuple[IntArray, ...]:
    """Return the pairs of modes that fewer than ``rank`` others precede in both."""
    counts = np.minimum(rank // np.arange(1, n_across + 1), n_along)
    return np.nonzero(np.arange(counts[0]) < counts[:, None])


def _leading_pairs(rows: View, columns: View, rank: int) -> tuple[IntArray, IntArray]:
    """Return the pairs of modes, one of each factor, whose products vary most."""
    across, along = rows.factor.spectrum[0], columns.factor.spectrum[0]
    i, j = _candidates(len(across), len(along), rank)
    best = np.argsort(-across[i] * along[j], kind="stable")[:rank]
    return i[best], j[best]

"""Random effects of groups, times and places, and their mixed-model equations.

A random effect takes one value at each of its *levels*: a group, a time or a place. The
values b have a variance of one, and the correlation ``exp(-distance / range)``. Each is
written as a regression on a few earlier ones, plus an independent *innovation*. So the
innovations are ``e = R b``, for a sparse matrix R, and the precision of b is ``R' R``.
That is exact for groups and times. For places it is Vecchia's (1988) approximation.

Samples are multiplied by the roots of their weights, so that their independent noise
has a variance of one. There are n samples, and q levels. In code a range is ``length``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .tensor import FloatArray, IntArray

# Twelve neighbours give the exponential kernel's likelihood to well within one unit.
_NEIGHBOURS = 12
# Keeps levels that all but coincide from a singular covariance.
_JITTER = 1e-9
# Levels this many ranges apart are independent, to rounding.
_FURTHEST = 40.0
_NUMBERS_PER_BATCH = 2**21
# A factor that fills this share of its square is quicker to find as a dense one.
_DENSE = 0.125
# The step of a finite difference in a log variance or log range.
DIFFERENCE = 1e-4

# The distances to k neighbours, (m, k), and those among the neighbours, (m, k, k).
Distances = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class RandomEffect(ABC):
    """The levels of one random effect, and the samples that have each.

    Attributes:
        labels: A row for each level, sorted, of shape ``(q, 1 + d)``: the number of a
            group, then d coordinates. Levels of different groups are independent.
        levels: The index of each sample's level, of shape ``(n,)``.
    """

    labels: FloatArray
    levels: IntArray

    @classmethod
    def at(cls, labels: FloatArray) -> "RandomEffect":
        """Return the random effect of samples with these labels, ``(n, 1 + d)``."""
        # This is numpy.unique along the first axis, but several times faster.
        order = np.lexsort(labels.T[::-1])
        is_new = np.r_[True, np.diff(labels[order], axis=0).any(axis=1)]
        levels = np.empty(len(labels), int)
        levels[order] = np.cumsum(is_new) - 1
        return cls(labels[order[is_new]], levels)

    def on_rows(self, rows: IntArray) -> "RandomEffect":
        """Return the random effect of some of the samples, with only their levels."""
        return self.at(self.labels[self.levels[rows]])

    @property
    def has_range(self) -> bool:
        """Whether this is a process, whose levels have coordinates."""
        return self.labels.shape[1] > 1

    @property
    def is_common(self) -> bool:
        """Whether one process runs through all the samples."""
        return self.has_range and not np.ptp(self.labels[:, 0])

    @cached_property
    def ranges(self) -> tuple[float, float]:
        """The shortest and longest ranges that the levels could tell apart.

        They are half the median distance to the nearest earlier level, and twice the
        diagonal of the box that holds all the levels.
        """
        distances = self._earlier_distances[0][:, 0]
        if np.isinf(distances).all():
            # No level has a neighbour, so any range will do.
            return 0.5, 2.0
        extent = float(np.linalg.norm(np.ptp(self.labels[:, 1:], axis=0)))
        return float(np.median(distances[distances < np.inf])) / 2, 2 * extent

    def correlations(self) -> Callable[[float], list[FloatArray]]:
        """Return a function from the range to dense matrices, of shape ``(n, n)``.

        The first is the samples' correlation C. For a process the second is its
        derivative by the log range, ``C distance / range``. The last result is cached.
        """
        groups, points = np.split(self.labels[self.levels], [1], axis=1)
        same_group = 1.0 * (groups == groups.T)
        if not self.has_range:
            return lambda _: [same_group]
        distances = cdist(points, points)

        @lru_cache(1)
        def at(length: float) -> list[FloatArray]:
            # Far smaller correlations would underflow, which is slow.
            scaled = np.minimum(distances / length, _FURTHEST)
            return [correlation := same_group * np.exp(-scaled), correlation * scaled]

        return at

    def precision_root(self, length: float) -> tuple[FloatArray, IntArray]:
        """Return the entries in each row of R, and their columns: ``(q, 1 + k)`` each.

        Row i gives ``(b_i - Σ_j a_ij b_j) / √v_i``, for the slopes a and the variance v
        of the regression of level i on its k earlier neighbours.
        """
        slopes, variances = _regress(self._earlier_distances, length)
        diagonal = np.arange(len(slopes))[:, None]
        columns = np.hstack([diagonal, np.where(slopes != 0, self._earlier, diagonal)])
        entries = np.column_stack([np.ones(len(slopes)), -slopes])
        return entries / np.sqrt(variances)[:, None], columns

    def interpolation(self, new: FloatArray, length: float) -> tuple[Any, FloatArray]:
        """Regress the values at m new labels on those at the levels.

        Returns:
            The sparse slopes, of shape ``(m, q)``, and the variance that they leave, of
            shape ``(m,)``. A new group has the number -1; all its variance is left.
        """
        neighbours = self._nearest(new)
        slopes, variances = _regress(self._distances(new, neighbours), length)
        return _sparse_rows(slopes, neighbours.clip(0), len(self.labels)), variances

    @abstractmethod
    def _nearest(self, labels: FloatArray) -> IntArray:
        """Return the levels that predict each new label, ``(m, k)``; -1 is for none."""

    @property
    def _earlier(self) -> IntArray:
        """Each level's nearest earlier levels, of shape ``(q, k)``; -1 is for none."""
        return np.arange(-1, len(self.labels) - 1)[:, None]

    @cached_property
    def _earlier_distances(self) -> Distances:
        return self._distances(self.labels, self._earlier)

    def _distances(self, labels: FloatArray, neighbours: IntArray) -> Distances:
        """Measure to each label's neighbours; other groups are infinitely far."""
        points = self.labels[neighbours]
        is_real = (neighbours >= 0) & (points[..., 0] == labels[:, :1])
        is_same = np.eye(neighbours.shape[1], dtype=bool)
        are_real = is_real[:, None] & is_real[..., None] | is_same
        to = np.linalg.norm(points - labels[:, None], axis=2)
        among = np.linalg.norm(points[:, None] - points[:, :, None], axis=3)
        return np.where(is_real, to, np.inf), np.where(are_real, among, np.inf)


def _regress(distances: Distances, length: float) -> tuple[FloatArray, FloatArray]:
    """Return the slopes ``C⁻¹ c`` of simple kriging, and its variance ``1 - c' C⁻¹ c``.

    c holds the correlations with the neighbours, and C those among them. The results
    have the shapes ``(m, k)`` and ``(m,)``.
    """
    to, among = distances
    slopes = correlations = np.exp(-to / length)
    if to.shape[1] > 1:
        matrices = np.exp(-among / length) + _JITTER * np.eye(to.shape[1])
        slopes = np.linalg.solve(matrices, correlations[..., None])[..., 0]
    return slopes, np.maximum(1 - np.sum(slopes * correlations, axis=1), _JITTER)


def _sparse_rows(entries: FloatArray, columns: IntArray, width: int) -> Any:
    """Return the sparse matrix whose row i has ``entries[i]`` in ``columns[i]``."""
    starts = np.arange(0, entries.size + 1, entries.shape[1])
    arrays = entries.ravel(), columns.ravel(), starts
    return sparse.csr_array(arrays, (len(entries), width))


class Intercepts(RandomEffect):
    """An independent random intercept for each group."""

    def _nearest(self, labels: FloatArray) -> IntArray:
        levels = np.searchsorted(self.labels[:, 0], labels[:, :1])
        return np.minimum(levels, len(self.labels) - 1)


class Series(RandomEffect):
    """An Ornstein-Uhlenbeck process in time, for each group: an AR(1) with gaps.

    It is Markov, so a new time depends only on the levels just before and after it.
    """

    def _nearest(self, labels: FloatArray) -> IntArray:
        # Complex numbers sort by their real part, and then by the other.
        after = np.searchsorted(self.labels @ [1, 1j], labels @ [1, 1j])
        return np.c_[after - 1, np.where(after < len(self.labels), after, -1)]


class Field(RandomEffect):
    """A Gaussian process over places, for each group."""

    @cached_property
    def _levels_of_group(self) -> dict[float, IntArray]:
        groups, firsts = np.unique(self.labels[:, 0], return_index=True)
        levels = np.split(np.arange(len(self.labels)), firsts[1:])
        return dict(zip(groups.tolist(), levels, strict=True))

    @cached_property
    def _earlier(self) -> IntArray:
        neighbours = np.empty((len(self.labels), _NEIGHBOURS), int)
        for levels in self._levels_of_group.values():
            in_group = _maximin_neighbours(self.labels[levels, 1:])
            neighbours[levels] = np.where(in_group < 0, -1, levels[in_group])
        return neighbours

    def _nearest(self, labels: FloatArray) -> IntArray:
        most = min(2 * _NEIGHBOURS, max(map(len, self._levels_of_group.values())))
        neighbours = np.full((len(labels), most), -1)
        for group, levels in self._levels_of_group.items():
            rows, count = labels[:, 0] == group, min(most, len(levels))
            tree = KDTree(self.labels[levels, 1:])
            in_group = tree.query(labels[rows, 1:], range(1, count + 1))[1]
            neighbours[rows, :count] = levels[in_group]
        return neighbours


def _maximin_neighbours(points: FloatArray) -> IntArray:
    """Return each point's nearest earlier points, the nearest first, padded with -1.

    Each point in the order is the furthest from all before it, which makes Vecchia's
    approximation far closer than an order by coordinates does (Guinness, 2018).
    ``points`` has the shape ``(q, d)``.
    """
    neighbours = np.full((len(points), _NEIGHBOURS), -1)
    order, point = np.empty(len(points), int), 0
    to_ordered = np.full(len(points), np.inf)
    for count in range(len(points)):
        squares = np.einsum("ij,ij->i", offsets := points - points[point], offsets)
        earlier = order[:count]
        if count > _NEIGHBOURS:
            nearest = np.argpartition(squares[earlier], _NEIGHBOURS)[:_NEIGHBOURS]
            earlier = earlier[nearest]
        neighbours[point, : len(earlier)] = earlier[np.argsort(squares[earlier])]
        to_ordered = np.minimum(to_ordered, squares)
        order[count], to_ordered[point] = point, -1
        point = int(to_ordered.argmax())
    return neighbours


class _Precision:
    """The prior precision ``R' R`` of several random effects, at given ranges.

    Attributes:
        root: R, with a diagonal block for each random effect.
        log_det: Its log determinant. In some order of the levels, R is triangular.
    """

    def __init__(self, effects: Sequence[RandomEffect], lengths: list[float]) -> None:
        self.lengths, self.log_det = lengths, 0.0
        # scipy.sparse.block_diag would add a fifth to the time of a small fit.
        entries, columns, widths, size = [], [], [], 0
        for effect, length in zip(effects, lengths, strict=True):
            block, block_columns = effect.precision_root(length)
            entries.append(block.ravel())
            columns.append(block_columns.ravel() + size)
            widths.append(np.full(len(block), block.shape[1]))
            size += len(block)
            self.log_det += np.log(block[:, 0]).sum()
        starts = np.concatenate([[0], *widths]).cumsum()
        arrays = np.concatenate(entries), np.concatenate(columns), starts
        self.root = sparse.csr_array(arrays, (size, size))

    @cached_property
    def matrix(self) -> Any:
        """``R' R``, in coordinate format."""
        return (self.root.T @ self.root).tocoo()


class Incidence:
    """The design Z of several random effects, and what their variances do not change.

    For each random effect, a sample's row of Z holds the root of its weight in the
    column of its level.

    Attributes:
        sizes: The number of levels of each random effect. They add up to q.
        matrix: Z, sparse, of shape ``(n, q)``.
        sums: Its transpose.
        totals: The weight at each level, which is the diagonal of ``Z' Z``.
        is_diagonal: Whether the equations are, as for one grouping.
        is_tridiagonal: Whether the equations are, as for one series.
    """

    def __init__(self, effects: Sequence[RandomEffect], weights: FloatArray) -> None:
        self.random_effects = effects
        self.sizes = [len(effect.labels) for effect in effects]
        *starts, n_levels = np.cumsum([0, *self.sizes])
        columns = np.column_stack([effect.levels for effect in effects]) + starts
        entries = np.column_stack([weights] * len(effects))
        self.totals = np.bincount(columns.ravel(), entries.ravel(), n_levels)
        self.matrix = _sparse_rows(np.sqrt(entries), columns, n_levels)
        self.sums = self.matrix.T
        only = effects[0] if len(effects) == 1 else None
        self.is_diagonal = isinstance(only, Intercepts)
        self.is_tridiagonal = isinstance(only, Series) and n_levels > 1
        self._prior: _Precision | None = None

    @cached_property
    def gram(self) -> Any:
        """``Z' Z``, the weight that each pair of levels has in common."""
        return (self.sums @ self.matrix).tocoo()

    @cached_property
    def ranks(self) -> IntArray:
        """Each level's index in an order that keeps the equations' factor sparse."""
        effects = self.random_effects
        if not any(effect.has_range for effect in effects):
            # Groups that meet the fewest others come first.
            return np.argsort(np.argsort(np.bincount(self.gram.row), kind="stable"))
        # Minimum degree, at the longest ranges, where the fewest entries are zero.
        longest = [effect.ranges[1] if effect.has_range else 1 for effect in effects]
        matrix = self.gram + _Precision(effects, longest).matrix
        return _factorised(matrix, "MMD_AT_PLUS_A").perm_c

    @cached_property
    def diagonal_levels(self) -> IntArray:
        """The largest grouping's levels, if the others' factor is dense; or else none.

        That is so of crossed groupings, unless few of their levels ever meet.
        """
        none, largest = np.empty(0, int), np.argmax(self.sizes)
        if any(effect.has_range for effect in self.random_effects):
            return none
        levels = sum(self.sizes[:largest]) + np.arange(self.sizes[largest])
        rest = self.gram.tocsr()[np.setdiff1d(np.arange(sum(self.sizes)), levels)]
        # The factor fills at most the band, in an order that keeps that narrow.
        links = rest @ rest.T
        ranks = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
        starts = np.minimum.reduceat(ranks[links.indices], links.indptr[:-1])
        return levels if np.sum(ranks - starts) > _DENSE * len(ranks) ** 2 else none

    def prior(self, lengths: list[float]) -> _Precision:
        """Return the precision at these ranges. Searches often repeat the last."""
        if self._prior is None or self._prior.lengths != lengths:
            self._prior = _Precision(self.random_effects, lengths)
        return self._prior


class MixedEquations:
    """Henderson's (1975) mixed-model equations for the random effects, factorised.

    The residuals are ``r = Z S b + ε``, where the diagonal S holds each level's
    standard deviation over the noise's. So they have the covariance
    ``V = I + Z S (R' R)⁻¹ S Z'``. Given r, the posterior precision of b is
    ``A = R' R + S Z' Z S``, and its mean is ``A⁻¹ S Z' r``.

    Every method takes one vector, or several as columns.

    Args:
        incidence: The random effects, and the samples' weights.
        variances: A row for each random effect: its variance over the noise's, and its
            range.

    Attributes:
        scales: The diagonal of S, of shape ``(q,)``.
        log_det: Half the log determinant of V, ``log det A / 2 - log det R``.
    """

    def __init__(self, incidence: Incidence, variances: FloatArray) -> None:
        self.incidence, self.variances = incidence, variances
        self.scales = np.sqrt(variances[:, 0]).repeat(incidence.sizes)
        self._solve: Callable[[FloatArray], FloatArray]
        if incidence.is_diagonal:
            self._pivots = pivots = 1 + self.scales**2 * incidence.totals
            self._solve = lambda rows: (rows.T / pivots).T
            self.log_det = float(np.log(pivots).sum()) / 2
            return
        prior = incidence.prior(variances[:, 1].tolist())
        self._root = prior.root
        if incidence.is_tridiagonal:
            diagonal, below = self._root.diagonal(), self._root.diagonal(-1)
            main = diagonal**2 + np.append(below, 0) ** 2
            main += self.scales**2 * incidence.totals
            pivots, lower, _ = lapack.dpttrf(main, diagonal[1:] * below)
            self._solve = lambda b: lapack.dpttrs(pivots, lower, b)[0] if b.size else b
        else:
            gram = incidence.gram
            scaled = gram.data * self.scales[gram.row] * self.scales[gram.col]
            entries = np.r_[prior.matrix.data, scaled]
            places = np.hstack([prior.matrix.coords, gram.coords])
            if len(first := incidence.diagonal_levels):
                matrix = sparse.csr_array((entries, places))
                pivots, self._solve = _by_schur_complement(matrix, first)
            else:
                ranks = incidence.ranks
                factor = _factorised((entries, ranks[places]), "NATURAL")
                pivots, order = factor.U.diagonal(), np.argsort(ranks)
                self._solve = lambda rows: factor.solve(rows[order])[ranks]
        self.log_det = float(np.log(np.abs(pivots)).sum() / 2 - prior.log_det)

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom that the random effects use, ``tr(I - V⁻¹)``.

        That is the derivative of ``log det V`` by the log of a factor on all variances.
        """
        raised = self.variances * [np.exp(DIFFERENCE), 1]
        rise = MixedEquations(self.incidence, raised).log_det - self.log_det
        return 2 * rise / DIFFERENCE

    def __call__(self, residuals: FloatArray) -> FloatArray:
        """Whiten n rows r, to n + q rows whose sum of squares is ``r' V⁻¹ r``.

        They are ``r - Z S b``, and below that ``R b``, at the posterior mean of b.
        """
        standard = self._solve(self._scaled(self.incidence.sums @ residuals))
        noise = residuals - self.incidence.matrix @ self._scaled(standard)
        innovations = standard if self.incidence.is_diagonal else self._root @ standard
        return np.concatenate([noise, innovations])

    def transposed(self, white: FloatArray) -> FloatArray:
        """Apply the transpose of the whitening, which takes n + q rows to n."""
        noise, innovations = np.split(white, [len(white) - len(self.scales)])
        if not self.incidence.is_diagonal:
            innovations = self._root.T @ innovations
        right_side = self._scaled(self.incidence.sums @ noise) - innovations
        return noise - self.incidence.matrix @ self._scaled(self._solve(right_side))

    def posterior_mean(self, sums: FloatArray) -> FloatArray:
        """Return that of the effects ``S b``, which is ``S A⁻¹ S`` times ``Z' r``."""
        return self._scaled(self._solve(self._scaled(sums)))

    def posterior_variance(self, rows: Any) -> FloatArray:
        """Return ``x' S A⁻¹ S x`` for each row x of a sparse ``(m, q)`` matrix."""
        if self.incidence.is_diagonal:
            return rows**2 @ (self.scales**2 / self._pivots)
        size, variances = _NUMBERS_PER_BATCH // len(self.scales) + 1, []
        for start in range(0, rows.shape[0], size):
            batch = rows[start : start + size].toarray().T
            variances.append(np.einsum("ij,ij->j", batch, self.posterior_mean(batch)))
        return np.concatenate(variances)

    def colour(self, innovations: FloatArray) -> FloatArray:
        """Return ``Z S R⁻¹ e``, what q innovations e add to the n samples."""
        if not self.incidence.is_diagonal:
            innovations = self._root_lu.solve(innovations)
        return self.incidence.matrix @ self._scaled(innovations)

    def influence(self, rows: FloatArray) -> FloatArray:
        """Apply the transpose of ``colour``."""
        sums = self._scaled(self.incidence.sums @ rows)
        return sums if self.incidence.is_diagonal else self._root_lu.solve(sums, "T")

    @cached_property
    def _root_lu(self) -> Any:
        return _factorised(self._root, "COLAMD")

    def _scaled(self, rows: FloatArray) -> FloatArray:
        """Multiply by S."""
        return (rows.T * self.scales).T


def _by_schur_complement(matrix: Any, first: IntArray) -> tuple[FloatArray, Any]:
    """Return the pivots of ``[[D, B], [B', E]]``, and a function that solves with it.

    D is diagonal, and holds the rows ``first``. ``E - B' D⁻¹ B`` is taken as dense.
    """
    rest = np.setdiff1d(np.arange(matrix.shape[0]), first)
    diagonal, cross = matrix.diagonal()[first], matrix[first][:, rest]
    slopes = sparse.diags_array(1 / diagonal) @ cross
    schur = (matrix[rest][:, rest] - cross.T @ slopes).toarray()
    root = lapack.dpotrf(schur.T, clean=0, overwrite_a=1)[0]

    def solve(rows: FloatArray) -> FloatArray:
        result, right = np.empty(rows.shape), rows[rest] - slopes.T @ rows[first]
        result[rest] = lapack.dpotrs(root, right)[0] if right.size else 0
        result[first] = (rows[first].T / diagonal).T - slopes @ result[rest]
        return result

    return np.r_[diagonal, root.diagonal() ** 2], solve


def _factorised(matrix: Any, ordering: str) -> Any:
    """Return the sparse LU factors, with the diagonal entries as the pivots."""
    matrix = sparse.csc_matrix(matrix)
    return splu(matrix, ordering, 0.0, options={"SymmetricMode": True})

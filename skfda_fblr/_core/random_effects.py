"""What samples may share: a group's intercept, or a process in time or space.

A component has one random effect at each of its *sites*, with a variance of one and a
correlation of ``exp(-distance / range)``. Each effect is written as a regression on a
few earlier ones, plus an independent innovation, which keeps every matrix sparse. That
is exact for groups and times. For places it is Vecchia's (1988) approximation.

Henderson's mixed-model equations for all the components at once.

Rows are weighted here, so that the independent noise has a variance of one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .types import FloatArray, IntArray

# Twelve neighbours give the exponential kernel's likelihood to well within one unit.
_NEIGHBOURS = 12
# Keeps sites that all but coincide from a singular covariance.
_JITTER = 1e-9
# Sites this many ranges apart are independent, to rounding.
_FURTHEST = 40.0

Self = TypeVar("Self", bound="RandomEffect")


@dataclass(frozen=True)
class RandomEffect(ABC):
    """Random effects, at sites that are each a label followed by any coordinates.

    Attributes:
        labels: A row for each site, sorted. Sites of different labels are independent.
        levels: The site of each sample.
    """

    labels: FloatArray
    levels: IntArray

    @classmethod
    def at(cls: type[Self], where: FloatArray) -> Self:
        """Return the component of samples that have these keys."""
        order = np.lexsort(where.T[::-1])
        is_new = np.r_[True, np.diff(where[order], axis=0).any(axis=1)]
        levels = np.empty(len(where), int)
        levels[order] = np.cumsum(is_new) - 1
        return cls(where[order[is_new]], levels)

    def on_rows(self: Self, rows: IntArray) -> Self:
        """Return the component of some of the samples."""
        return self.at(self.labels[self.levels[rows]])

    @property
    def has_range(self) -> bool:
        """Whether the sites have coordinates."""
        return self.labels.shape[1] > 1

    @property
    def is_common(self) -> bool:
        """Whether one process runs through all the samples."""
        return self.has_range and not np.ptp(self.labels[:, 0])

    @cached_property
    def ranges(self) -> tuple[float, float]:
        """The shortest and longest ranges that the sites could tell apart."""
        distances = self._to_earlier[0][:, 0]
        if np.isinf(distances).all():
            # No site has a neighbour, so any range will do.
            return 0.5, 2.0
        extent = float(np.linalg.norm(np.ptp(self.labels[:, 1:], axis=0)))
        return float(np.median(distances[distances < np.inf])) / 2, 2 * extent

    def correlations(self) -> Callable[[float], list[FloatArray]]:
        """Return a function of the range, which keeps its last result.

        It gives the samples' dense correlation matrix; and, if there is a range, that
        matrix's derivative by the range's log.
        """
        groups, points = np.split(self.labels[self.levels], [1], axis=1)
        together = 1.0 * (groups == groups.T)
        if not self.has_range:
            return lambda _: [together]
        distances = cdist(points, points)

        @lru_cache(1)
        def at(length: float) -> list[FloatArray]:
            # Far smaller numbers would underflow, which is slow.
            steps = np.minimum(distances / length, _FURTHEST)
            return [matrix := together * np.exp(-steps), matrix * steps]

        return at

    def precision_root(self, length: float) -> tuple[FloatArray, IntArray]:
        """Return the entries and columns of what takes effects to innovations."""
        slopes, left = _krige(*self._to_earlier, length)
        own = np.arange(len(left))[:, None]
        entries = (
            np.column_stack([np.ones(len(left)), -slopes]) / np.sqrt(left)[:, None]
        )
        return entries, np.hstack([own, np.where(slopes != 0, self._earlier, own)])

    def interpolation(self, where: FloatArray, length: float) -> tuple[Any, FloatArray]:
        """Return new samples' sparse slopes on the sites, and the variance left.

        A label of -1 is new.
        """
        near = self._nearest(where)
        slopes, left = _krige(*self._distances(where, near), length)
        rows, places = np.nonzero(slopes)
        entries = slopes[rows, places], (rows, near[rows, places])
        return scipy.sparse.csr_array(entries, (len(near), len(self.labels))), left

    @property
    def _earlier(self) -> IntArray:
        """Each site's nearest neighbours among the earlier ones, or -1 for none."""
        return np.arange(-1, len(self.labels) - 1)[:, None]

    @abstractmethod
    def _nearest(self, where: FloatArray) -> IntArray:
        """Return the sites from which each new sample is predicted."""

    @cached_property
    def _to_earlier(self) -> tuple[FloatArray, FloatArray]:
        return self._distances(self.labels, self._earlier)

    def _distances(
        self, where: FloatArray, near: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the distances to some neighbours, and those among the neighbours."""
        found = self.labels[near]
        is_real = (near >= 0) & (found[..., 0] == where[:, :1])
        to = np.linalg.norm(found - where[:, None], axis=2)
        among = np.linalg.norm(found[:, None] - found[:, :, None], axis=3)
        are_real = is_real[:, None] & is_real[..., None] | np.eye(
            near.shape[1], dtype=bool
        )
        return np.where(is_real, to, np.inf), np.where(are_real, among, np.inf)


def _krige(
    to: FloatArray, among: FloatArray, length: float
) -> tuple[FloatArray, FloatArray]:
    """Return the slopes on neighbours at these distances, and the variance left."""
    slopes = correlations = np.exp(-to / length)
    if to.shape[1] > 1:
        matrices = np.exp(-among / length) + _JITTER * np.eye(to.shape[1])
        slopes = np.linalg.solve(matrices, correlations[..., None])[..., 0]
    return slopes, np.maximum(1 - np.sum(slopes * correlations, axis=1), _JITTER)


class Intercepts(RandomEffect):
    """An independent effect for each group."""

    def _nearest(self, where: FloatArray) -> IntArray:
        found = np.searchsorted(self.labels[:, 0], where[:, :1])
        return np.minimum(found, len(self.labels) - 1)


class Series(RandomEffect):
    """An Ornstein-Uhlenbeck process in time: an autoregression that allows gaps."""

    def _nearest(self, where: FloatArray) -> IntArray:
        # Complex numbers sort by their real part, and then by the other.
        after = np.searchsorted(self.labels @ [1, 1j], where @ [1, 1j])
        return np.column_stack(
            [after - 1, np.where(after < len(self.labels), after, -1)]
        )


class Field(RandomEffect):
    """A process over places; one for each label."""

    @cached_property
    def _earlier(self) -> IntArray:
        return np.vstack(
            [
                np.append(levels, -1)[_earlier_places(self.labels[levels, 1:])]
                for levels in self._by_label.values()
            ]
        )

    @cached_property
    def _by_label(self) -> dict[float, IntArray]:
        labels, firsts = np.unique(self.labels[:, 0], return_index=True)
        levels = np.split(np.arange(len(self.labels)), firsts[1:])
        return dict(zip(labels.tolist(), levels, strict=True))

    def _nearest(self, where: FloatArray) -> IntArray:
        most = max(map(len, self._by_label.values()))
        near = np.full((len(where), min(2 * _NEIGHBOURS, most)), -1)
        for label, levels in self._by_label.items():
            rows, count = where[:, 0] == label, min(near.shape[1], len(levels))
            tree = KDTree(self.labels[levels, 1:])
            places = tree.query(where[rows, 1:], range(1, count + 1))[1]
            near[rows, :count] = levels[places]
        return near


def _earlier_places(points: FloatArray) -> IntArray:
    """Order places, each the furthest from those before it, and list its nearest."""
    near, order = np.full((len(points), _NEIGHBOURS), -1), np.empty(len(points), int)
    gaps, place = np.full(len(points), np.inf), 0
    for count in range(len(points)):
        squares = np.einsum("ij,ij->i", offsets := points - points[place], offsets)
        before = order[:count]
        if count > _NEIGHBOURS:
            before = before[np.argpartition(squares[before], _NEIGHBOURS)]
        before = before[:_NEIGHBOURS]
        near[place, : len(before)] = before[np.argsort(squares[before])]
        order[count], gaps = place, np.minimum(gaps, squares)
        gaps[place] = -1
        place = int(gaps.argmax())
    return near


_NUMBERS_PER_BATCH = 2**21
_DIFFERENCE = 1e-4


class Precision:
    """The sparse precision matrix of effects of variance one, at some ranges.

    Attributes:
        log_det: That of its root.
    """

    def __init__(
        self, random_effects: Sequence[RandomEffect], lengths: FloatArray
    ) -> None:
        pairs, self.lengths = (
            zip(random_effects, lengths, strict=True),
            lengths.tolist(),
        )
        self._entries, self._columns = zip(
            *(each.precision_root(length) for each, length in pairs), strict=True
        )
        self.log_det = sum(np.log(each[:, 0]).sum() for each in self._entries)

    @cached_property
    def root(self) -> Any:
        """Takes the effects to their innovations."""
        sizes, widths = np.transpose([each.shape for each in self._entries])
        starts = np.cumsum([0, *sizes])
        pairs = zip(self._columns, starts, strict=False)
        arrays = (
            np.concatenate([each.ravel() for each in self._entries]),
            np.concatenate([each.ravel() + start for each, start in pairs]),
            np.r_[0, np.cumsum(widths.repeat(sizes))],
        )
        return scipy.sparse.csr_array(arrays, (starts[-1], starts[-1]))

    @cached_property
    def matrix(self) -> Any:
        """The matrix itself."""
        return (self.root.T @ self.root).tocoo()

    def bands(self) -> tuple[FloatArray, FloatArray]:
        """Return the diagonal and the entries beside it, which are all of a series."""
        own, earlier = self._entries[0].T
        return own**2 + np.append(earlier[1:], 0) ** 2, (own * earlier)[1:]


class Incidence:
    """Which sites each sample is at, with the root of its weight as the entry."""

    def __init__(
        self, random_effects: Sequence[RandomEffect], weights: FloatArray
    ) -> None:
        self.random_effects = random_effects
        self.sizes = [len(each.labels) for each in random_effects]
        starts, count = np.cumsum([0, *self.sizes]), len(random_effects)
        levels = np.column_stack([each.levels for each in random_effects]) + starts[:-1]
        self.totals = np.bincount(levels.ravel(), weights.repeat(count), starts[-1])
        rows = np.arange(0, levels.size + 1, count)
        entries = np.sqrt(weights).repeat(count), levels.ravel(), rows
        self.matrix = scipy.sparse.csr_array(entries, (len(weights), starts[-1]))
        self.sums = self.matrix.T
        self.is_diagonal = count == 1 and not random_effects[0].has_range
        self.is_tridiagonal = (
            count == 1 and isinstance(random_effects[0], Series) and starts[-1] > 1
        )
        self._last: Precision | None = None

    @cached_property
    def gram(self) -> Any:
        """The weight that each pair of sites has in common."""
        return (self.sums @ self.matrix).tocoo()

    @cached_property
    def ranks(self) -> IntArray:
        """Each site's place in an order that keeps the equations' factor sparse."""
        if not any(each.has_range for each in self.random_effects):
            # Groups that meet the fewest others come first.
            return np.argsort(np.argsort(np.bincount(self.gram.row), kind="stable"))
        longest = [
            each.ranges[1] if each.has_range else 1 for each in self.random_effects
        ]
        matrix = self.gram + Precision(self.random_effects, np.array(longest)).matrix
        return _factorised(scipy.sparse.csc_matrix(matrix), "MMD_AT_PLUS_A").perm_c

    def prior(self, lengths: FloatArray) -> Precision:
        """Return that of effects of variance one. Searches often repeat the ranges."""
        if self._last is None or self._last.lengths != lengths.tolist():
            self._last = Precision(self.random_effects, lengths)
        return self._last


class MixedEquations:
    """The effects at given variances, and what residuals tell of them.

    Called on rows, it whitens them: it returns what the effects leave of them, and
    below that the effects' innovations.

    Args:
        incidence: The components, and the samples' weights.
        variances: For each component, its variance over the noise's, and its range.

    Attributes:
        log_det: Half the log determinant that the effects add to the covariance.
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
        self._prior = incidence.prior(variances[:, 1])
        if incidence.is_tridiagonal:
            diagonal, beside = self._prior.bands()
            diagonal += self.scales**2 * incidence.totals
            pivots, beside, _ = lapack.dpttrf(diagonal, beside)
            self._solve = lambda rows: (
                lapack.dpttrs(pivots, beside, rows)[0] if rows.size else rows
            )
        else:
            prior, gram = self._prior.matrix, incidence.gram
            shared = gram.data * self.scales[gram.row] * self.scales[gram.col]
            ranks, order = incidence.ranks, np.argsort(incidence.ranks)
            places = (
                ranks[np.r_[prior.row, gram.row]],
                ranks[np.r_[prior.col, gram.col]],
            )
            entries = np.r_[prior.data, shared], places
            factor = _factorised(scipy.sparse.csc_matrix(entries, gram.shape))
            self._solve = lambda rows: factor.solve(rows[order])[ranks]
            pivots = factor.U.diagonal()
        self.log_det = float(np.log(np.abs(pivots)).sum() / 2 - self._prior.log_det)

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom that the effects use, as the slope of ``log_det``."""
        wider = MixedEquations(
            self.incidence, self.variances * [np.exp(_DIFFERENCE), 1]
        )
        return 2 * (wider.log_det - self.log_det) / _DIFFERENCE

    def __call__(self, rows: FloatArray) -> FloatArray:
        standard = self._solve(self._scaled(self.incidence.sums @ rows))
        left = rows - self.incidence.matrix @ self._scaled(standard)
        if not self.incidence.is_diagonal:
            standard = self._prior.root @ standard
        return np.concatenate([left, standard])

    def transposed(self, white: FloatArray) -> FloatArray:
        """Apply the transpose of the whitening."""
        left, innovations = np.split(white, [len(white) - len(self.scales)])
        if not self.incidence.is_diagonal:
            innovations = self._prior.root.T @ innovations
        pull = self._scaled(self.incidence.sums @ left) - innovations
        return left - self.incidence.matrix @ self._scaled(self._solve(pull))

    def posterior_mean(self, sums: FloatArray) -> FloatArray:
        """Return the effects, given ``incidence.sums @ residuals``."""
        return self._scaled(self._solve(self._scaled(sums)))

    def posterior_variance(self, rows: Any) -> FloatArray:
        """Return the variance of sparse rows' products with the effects."""
        if self.incidence.is_diagonal:
            return rows**2 @ (self.scales**2 / self._pivots)
        size, variances = _NUMBERS_PER_BATCH // len(self.scales) + 1, []
        for start in range(0, rows.shape[0], size):
            batch = rows[start : start + size].toarray().T
            variances.append(np.einsum("ij,ij->j", batch, self.posterior_mean(batch)))
        return np.concatenate(variances)

    def colour(self, innovations: FloatArray) -> FloatArray:
        """Return what some innovations add to the samples."""
        return self.incidence.matrix @ self._scaled(self._filtered(innovations, "N"))

    def influence(self, rows: FloatArray) -> FloatArray:
        """Apply the transpose of ``colour``."""
        return self._filtered(self._scaled(self.incidence.sums @ rows), "T")

    def _filtered(self, rows: FloatArray, trans: str) -> FloatArray:
        return rows if self.incidence.is_diagonal else self._filter.solve(rows, trans)

    @cached_property
    def _filter(self) -> Any:
        return _factorised(scipy.sparse.csc_matrix(self._prior.root), "COLAMD")

    def _scaled(self, rows: FloatArray) -> FloatArray:
        return (rows.T * self.scales).T


def _factorised(matrix: Any, order: str = "NATURAL") -> Any:
    """Factorise with the diagonal as pivots."""
    return splu(matrix, order, 0.0, options={"SymmetricMode": True})

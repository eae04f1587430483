"""Henderson's mixed-model equations for all the components at once.

Rows are weighted here, so that the independent noise has a variance of one.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ..types import FloatArray, IntArray
from .components import Component, Series

_NUMBERS_PER_BATCH = 2**21
_DIFFERENCE = 1e-4


class Precision:
    """The sparse precision matrix of effects of variance one, at some ranges.

    Attributes:
        log_det: That of its root.
    """

    def __init__(self, components: Sequence[Component], lengths: FloatArray) -> None:
        pairs, self.lengths = zip(components, lengths, strict=True), lengths.tolist()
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

    def __init__(self, components: Sequence[Component], weights: FloatArray) -> None:
        self.components = components
        self.sizes = [len(each.keys) for each in components]
        starts, count = np.cumsum([0, *self.sizes]), len(components)
        sites = np.column_stack([each.sites for each in components]) + starts[:-1]
        self.totals = np.bincount(sites.ravel(), weights.repeat(count), starts[-1])
        rows = np.arange(0, sites.size + 1, count)
        entries = np.sqrt(weights).repeat(count), sites.ravel(), rows
        self.matrix = scipy.sparse.csr_array(entries, (len(weights), starts[-1]))
        self.sums = self.matrix.T
        self.is_diagonal = count == 1 and not components[0].has_range
        self.is_tridiagonal = (
            count == 1 and isinstance(components[0], Series) and starts[-1] > 1
        )
        self._last: Precision | None = None

    @cached_property
    def gram(self) -> Any:
        """The weight that each pair of sites has in common."""
        return (self.sums @ self.matrix).tocoo()

    @cached_property
    def ranks(self) -> IntArray:
        """Each site's place in an order that keeps the equations' factor sparse."""
        if not any(each.has_range for each in self.components):
            # Groups that meet the fewest others come first.
            return np.argsort(np.argsort(np.bincount(self.gram.row), kind="stable"))
        longest = [each.ranges[1] if each.has_range else 1 for each in self.components]
        matrix = self.gram + Precision(self.components, np.array(longest)).matrix
        return _factorised(scipy.sparse.csc_matrix(matrix), "MMD_AT_PLUS_A").perm_c

    def prior(self, lengths: FloatArray) -> Precision:
        """Return that of effects of variance one. Searches often repeat the ranges."""
        if self._last is None or self._last.lengths != lengths.tolist():
            self._last = Precision(self.components, lengths)
        return self._last


class RandomEffects:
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
        wider = RandomEffects(self.incidence, self.variances * [np.exp(_DIFFERENCE), 1])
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

"""Henderson's mixed-model equations for all the components at once.

Rows are weighted here, so that the independent noise has a variance of one.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..types import FloatArray
from .components import Component

_NUMBERS_PER_BATCH = 2**21
_DIFFERENCE = 1e-4


class Precision(NamedTuple):
    """A sparse precision matrix, its root, and that root's log determinant."""

    root: Any
    matrix: Any
    log_det: float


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
        self._last: tuple[list[float], Precision] | None = None

    @cached_property
    def gram(self) -> Any:
        """The weight that each pair of sites has in common."""
        return (self.sums @ self.matrix).tocoo()

    def prior(self, lengths: FloatArray) -> Precision:
        """Return that of effects of variance one. Searches often repeat the ranges."""
        if self._last is None or self._last[0] != lengths.tolist():
            pairs = zip(self.components, lengths, strict=True)
            entries, columns = zip(
                *(c.precision_root(x) for c, x in pairs), strict=True
            )
            starts = np.cumsum([0, *self.sizes])
            widths = np.repeat([each.shape[1] for each in entries], self.sizes)
            arrays = (
                np.concatenate([each.ravel() for each in entries]),
                np.concatenate(
                    [c.ravel() + s for c, s in zip(columns, starts, strict=False)]
                ),
                np.r_[0, np.cumsum(widths)],
            )
            root = scipy.sparse.csr_array(arrays, (starts[-1], starts[-1]))
            log_det = sum(np.log(each[:, 0]).sum() for each in entries)
            self._last = (
                lengths.tolist(),
                Precision(root, (root.T @ root).tocoo(), log_det),
            )
        return self._last[1]


class RandomEffects:
    """The effects at given variances, and what residuals tell of them.

    Called on rows, it whitens them: it returns what the effects leave of them, and
    below that the effects' innovations.

    Args:
        incidence: The components, and the samples' weights.
        variances: For each component, its variance over the noise's, and its range.

    Attributes:
        root: Takes effects of variance one to their innovations, unless they are those.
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
        self.root, prior, log_det = incidence.prior(variances[:, 1])
        gram = incidence.gram
        entries = np.r_[
            prior.data, gram.data * self.scales[gram.row] * self.scales[gram.col]
        ]
        places = np.r_[prior.row, gram.row], np.r_[prior.col, gram.col]
        factor = _factorised(scipy.sparse.csc_matrix((entries, places), gram.shape))
        self._solve = factor.solve
        self.log_det = float(np.log(np.abs(factor.U.diagonal())).sum() / 2 - log_det)

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom that the effects use, as the slope of ``log_det``."""
        wider = RandomEffects(self.incidence, self.variances * [np.exp(_DIFFERENCE), 1])
        return 2 * (wider.log_det - self.log_det) / _DIFFERENCE

    def __call__(self, rows: FloatArray) -> FloatArray:
        standard = self._solve(self._scaled(self.incidence.sums @ rows))
        left = rows - self.incidence.matrix @ self._scaled(standard)
        if not self.incidence.is_diagonal:
            standard = self.root @ standard
        return np.concatenate([left, standard])

    def transposed(self, white: FloatArray) -> FloatArray:
        """Apply the transpose of the whitening."""
        left, innovations = np.split(white, [len(white) - len(self.scales)])
        if not self.incidence.is_diagonal:
            innovations = self.root.T @ innovations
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
        return _factorised(scipy.sparse.csc_matrix(self.root))

    def _scaled(self, rows: FloatArray) -> FloatArray:
        return (rows.T * self.scales).T


def _factorised(matrix: Any) -> Any:
    """Factorise with the diagonal as pivots, in an order that keeps it sparse."""
    return splu(matrix, "COLAMD", 0.0, options={"SymmetricMode": True})

"""Henderson's mixed-model equations for all the components at once.

Rows are weighted here, so that the independent noise has a variance of one.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..types import FloatArray
from .components import Component

_NUMBERS_PER_BATCH = 2**21
_DIFFERENCE = 1e-4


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

    @cached_property
    def gram(self) -> Any:
        """The weight that each pair of sites has in common."""
        return self.sums @ self.matrix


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
        scales = scipy.sparse.diags_array(self.scales)
        factor = _factorised(self.root.T @ self.root + scales @ incidence.gram @ scales)
        self._solve = factor.solve
        logs = np.log(np.abs(factor.U.diagonal())) / 2 - np.log(self.root.diagonal())
        self.log_det = float(logs.sum())

    @cached_property
    def root(self) -> Any:
        """Takes effects of variance one to their innovations."""
        pairs = zip(self.incidence.components, self.variances[:, 1], strict=True)
        roots = [each.precision_root(length) for each, length in pairs]
        return scipy.sparse.csr_array(scipy.sparse.block_diag(roots))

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
        return self.incidence.matrix @ self._scaled(self._filter.solve(innovations))

    def influence(self, rows: FloatArray) -> FloatArray:
        """Apply the transpose of ``colour``."""
        return self._filter.solve(self._scaled(self.incidence.sums @ rows), "T")

    @cached_property
    def _filter(self) -> Any:
        return _factorised(self.root)

    def _scaled(self, rows: FloatArray) -> FloatArray:
        return (rows.T * self.scales).T


def _factorised(matrix: Any) -> Any:
    """Factorise with the diagonal as pivots, in an order that keeps it sparse."""
    matrix = scipy.sparse.csc_matrix(matrix)
    return splu(matrix, "COLAMD", 0.0, options={"SymmetricMode": True})

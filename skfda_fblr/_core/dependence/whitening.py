"""Integrate random effects out of a least-squares problem.

Random intercepts, and the blocks that are not being solved for, make the residuals
correlated. Whitening the rows removes that, so no solver needs to know of them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..types import FloatArray, IntArray

# Up to this many groups, a sparse matrix costs more to set up than it saves.
_MOST_DENSE = 16


@dataclass(frozen=True)
class Shrinkage:
    """Multiplies the rows' part along each orthonormal column by a factor."""

    basis: Any
    factors: FloatArray

    def __call__(self, rows: FloatArray) -> FloatArray:
        along = self.basis.T @ rows
        change = self.basis @ (along.T * (self.factors - 1)).T
        change += rows
        return change


@dataclass(frozen=True)
class Whitening:
    """Weights the rows by ``root**2``, then shrinks them for each random effect."""

    root: FloatArray
    steps: list[Shrinkage]

    def __call__(self, rows: FloatArray) -> FloatArray:
        rows = (rows.T * self.root).T
        for step in self.steps:
            rows = step(rows)
        return rows

    def solve(self, residual: FloatArray) -> FloatArray:
        """Multiply residuals by the inverse of their covariance."""
        white = self(residual)
        for step in reversed(self.steps):
            white = step(white)
        return white * self.root

    @property
    def log_det(self) -> float:
        """Half the log determinant that the random effects add to the covariance."""
        return -sum(float(np.log(step.factors).sum()) for step in self.steps)

    @property
    def dof(self) -> float:
        """About how many degrees of freedom the random effects use."""
        return sum(float(np.sum(1 - step.factors**2)) for step in self.steps)


def whitening(
    weights: FloatArray,
    groups: IntArray | None,
    group_ratio: float,
    others: FloatArray | None,
) -> Whitening:
    """Whiten ``1 / weights + group_ratio * same + others @ others.T``."""
    found = Whitening(np.sqrt(weights), [])
    if groups is not None:
        groups = np.unique(groups, return_inverse=True)[1]
        totals = np.bincount(groups, weights)
        entries = np.sqrt(weights / totals[groups]), (np.arange(len(groups)), groups)
        if len(totals) > _MOST_DENSE:
            basis = scipy.sparse.csr_array(entries)
        else:
            basis = np.zeros((len(groups), len(totals)))
            basis[entries[1]] = entries[0]
        found.steps.append(Shrinkage(basis, (1 + group_ratio * totals) ** -0.5))
    if others is not None:
        basis, sizes, _ = np.linalg.svd(found(others), full_matrices=False)
        found.steps.append(Shrinkage(basis, (1 + sizes**2) ** -0.5))
    return found

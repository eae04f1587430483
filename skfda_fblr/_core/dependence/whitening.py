"""Integrate random effects out of a least-squares problem.

The components, and the blocks that are not being solved for, make the residuals
correlated. Whitening the rows removes that, so no solver needs to know of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..types import FloatArray
from .components import Component
from .effects import Incidence, RandomEffects


@dataclass(frozen=True)
class Shrinkage:
    """Multiplies the rows' part along each orthonormal column by a factor."""

    basis: FloatArray
    factors: FloatArray

    def __call__(self, rows: FloatArray) -> FloatArray:
        along = self.basis.T @ rows
        change = self.basis @ (along.T * (self.factors - 1)).T
        change += rows
        return change

    transposed = __call__

    @property
    def log_det(self) -> float:
        """Half the log determinant of the covariance that this whitens."""
        return -float(np.log(self.factors).sum())

    @property
    def dof(self) -> float:
        """The degrees of freedom that the columns use."""
        return float(np.sum(1 - self.factors**2))


@dataclass(frozen=True)
class Whitening:
    """Weights the rows by ``root**2``, then whitens the random effects in steps."""

    root: FloatArray
    steps: list[RandomEffects | Shrinkage]

    def __call__(self, rows: FloatArray) -> FloatArray:
        rows = (rows.T * self.root).T
        for step in self.steps:
            rows = step(rows)
        return rows

    def transposed(self, white: FloatArray) -> FloatArray:
        """Apply the transpose."""
        for step in reversed(self.steps):
            white = step.transposed(white)
        return (white.T * self.root).T

    def solve(self, residual: FloatArray) -> FloatArray:
        """Multiply residuals by the inverse of their covariance."""
        return self.transposed(self(residual))

    @property
    def log_det(self) -> float:
        """Half the log determinant that the random effects add to the covariance."""
        return sum(step.log_det for step in self.steps)

    @property
    def dof(self) -> float:
        """About how many degrees of freedom the random effects use."""
        return sum(step.dof for step in self.steps)


def whitening(
    weights: FloatArray,
    components: Sequence[Component],
    variances: FloatArray,
    others: FloatArray | None = None,
) -> Whitening:
    """Whiten ``1 / weights``, plus the components, plus ``others @ others.T``."""
    found = Whitening(np.sqrt(weights), [])
    if len(used := np.flatnonzero(variances[:, 0])):
        incidence = Incidence([components[index] for index in used.tolist()], weights)
        found.steps.append(RandomEffects(incidence, variances[used]))
    if others is not None:
        basis, sizes, _ = np.linalg.svd(found(others), full_matrices=False)
        found.steps.append(Shrinkage(basis, (1 + sizes**2) ** -0.5))
    return found

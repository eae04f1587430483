"""Linear maps from a fit's weights to its coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..linalg.linear import Covariance
from ..linalg.tensor import (
    Factors,
    contract,
    flat,
    from_coordinates,
    outer_rows,
    transform,
)
from ..types import FloatArray

_NUMBERS_PER_BATCH = 2**20


@dataclass(frozen=True)
class Product:
    """The array ``scale * weights``, with each axis multiplied by its root."""

    roots: Sequence[FloatArray]
    scale: FloatArray | float

    @property
    def size(self) -> int:
        """The number of weights."""
        return prod(root.shape[1] for root in self.roots)

    def features(self, design: FloatArray) -> FloatArray:
        """Return the slope of each row's prediction in the weights."""
        return flat(transform(design, self.roots) * self.scale)

    def mapped(self, matrices: Sequence[FloatArray]) -> "Product":
        """Multiply each axis of the coefficient by a matrix."""
        return replace(self, roots=list(map(np.matmul, matrices, self.roots)))

    def expand(self, weights: FloatArray) -> FloatArray:
        """Return the coefficient of each row of weights."""
        arrays = weights.reshape(-1, *(root.shape[1] for root in self.roots))
        return transform(arrays * self.scale, [root.T for root in self.roots])

    def variance(self, covariance: Covariance) -> FloatArray:
        """Return the variance of each entry of the coefficient."""
        variance = _sum_of_squares(self, covariance.root)
        if covariance.explained is None:
            return variance
        scale = np.broadcast_to(self.scale, [root.shape[1] for root in self.roots])
        prior = transform(scale**2, [root.T**2 for root in self.roots])
        left = prior - _sum_of_squares(self, covariance.explained)
        return variance + np.maximum(left, 1e-15 * prior)


@dataclass(frozen=True)
class Terms:
    """A sum of terms, to first order in all its factors at once.

    Attributes:
        roots: For each axis, what takes a term's own weights to its factor; one matrix
            for all terms, or one each.
        mixing: Takes the weights to the terms' own, if their priors are linked.
    """

    factors: Factors
    roots: Sequence[FloatArray]
    mixing: FloatArray | None = None

    @property
    def size(self) -> int:
        """The number of weights."""
        if self.mixing is not None:
            return self.mixing.shape[1]
        return len(self.factors[0]) * sum(root.shape[-1] for root in self.roots)

    def features(self, design: FloatArray) -> FloatArray:
        """Return the slope of each row's prediction in the weights."""
        slopes = np.hstack(
            [
                axis_jacobian(design, self.factors, axis, root)
                for axis, root in enumerate(self.roots)
            ]
        )
        return slopes if self.mixing is None else slopes @ self.mixing

    def mapped(self, matrices: Sequence[FloatArray]) -> "Terms":
        """Multiply each axis of the coefficient by a matrix."""
        roots = list(map(np.matmul, matrices, self.roots))
        return Terms(from_coordinates(self.factors, matrices), roots, self.mixing)

    def expand(self, weights: FloatArray) -> FloatArray:
        """Return the change in the coefficient for each row of weights."""
        weights = weights if self.mixing is None else weights @ self.mixing.T
        n_terms, shape = len(self.factors[0]), [f.shape[1] for f in self.factors]
        total, end = np.zeros((len(weights), *shape)), 0
        for axis, root in enumerate(self.roots):
            own = weights[:, end : (end := end + n_terms * root.shape[-1])]
            own = own.reshape(len(weights), n_terms, root.shape[-1]).transpose(1, 2, 0)
            rest = outer_rows(self.factors[:axis] + self.factors[axis + 1 :], n_terms)
            part = (root @ own).transpose(2, 1, 0) @ rest
            part = part.reshape(*part.shape[:2], *shape[:axis], *shape[axis + 1 :])
            total += np.moveaxis(part, 1, axis + 1)
        return total

    def variance(self, covariance: Covariance) -> FloatArray:
        """Return the variance of each entry of the coefficient."""
        return _sum_of_squares(self, covariance.spread(np.eye(self.size)).T)


Expansion = Product | Terms


def _sum_of_squares(expansion: Expansion, rows: FloatArray) -> FloatArray:
    total = np.zeros([root.shape[-2] for root in expansion.roots])
    size = _NUMBERS_PER_BATCH // max(total.size, expansion.size) + 1
    for start in range(0, len(rows), size):
        total += np.sum(expansion.expand(rows[start : start + size]) ** 2, axis=0)
    return total


def axis_jacobian(
    design: FloatArray, factors: Factors, axis: int, roots: FloatArray
) -> FloatArray:
    """Differentiate predictions by ``w``, where a term's factor is ``root @ w``."""
    by_term = contract(design, factors, axis).transpose(1, 0, 2) @ roots
    return flat(by_term.transpose(1, 0, 2))

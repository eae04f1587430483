"""Linear maps from a fit's weights to its coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import numpy as np

from .ridge import Covariance
from .tensor import Factors, contract, flat, from_coordinates, outer_rows, transform
from .types import FloatArray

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

    def scaled(self, factor: float) -> "Product":
        """Multiply the coefficient by a number."""
        return replace(self, scale=self.scale * factor)

    def with_axis(self) -> "Product":
        """Give the coefficient a last axis of one entry."""
        scale = np.asarray(self.scale)[..., None]
        return Product([*self.roots, np.ones((1, 1))], scale)

    def prior_variance(self) -> FloatArray:
        """Return that of each entry of the coefficient, for standard normal weights."""
        scale = np.broadcast_to(self.scale, [root.shape[1] for root in self.roots])
        return transform(scale**2, [root.T**2 for root in self.roots])


@dataclass(frozen=True)
class Sum:
    """The sum of some products, each with weights of its own."""

    parts: Sequence[Product]

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(part.size for part in self.parts)

    def features(self, design: FloatArray) -> FloatArray:
        """Return the slope of each row's prediction in the weights."""
        return np.hstack([part.features(design) for part in self.parts])

    def mapped(self, matrices: Sequence[FloatArray]) -> "Sum":
        """Multiply each axis of the coefficient by a matrix."""
        return Sum([part.mapped(matrices) for part in self.parts])

    def expand(self, weights: FloatArray) -> FloatArray:
        """Return the coefficient of each row of weights."""
        ends = np.cumsum([part.size for part in self.parts])[:-1]
        return reduce(
            np.add, map(Product.expand, self.parts, np.split(weights, ends, -1))
        )

    def scaled(self, factor: float) -> "Sum":
        """Multiply the coefficient by a number."""
        return Sum([part.scaled(factor) for part in self.parts])

    def with_axis(self) -> "Sum":
        """Give the coefficient a last axis of one entry."""
        return Sum([part.with_axis() for part in self.parts])

    def prior_variance(self) -> FloatArray:
        """Return that of each entry of the coefficient, for standard normal weights."""
        return reduce(np.add, (part.prior_variance() for part in self.parts))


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

    def with_axis(self) -> "Terms":
        """Give the coefficient a last axis of one entry."""
        factors = [*self.factors, np.ones((len(self.factors[0]), 1))]
        return Terms(factors, [*self.roots, np.empty((1, 0))], self.mixing)


Jacobian = Product | Sum | Terms


def entry_variances(jacobian: Jacobian, covariance: Covariance) -> FloatArray:
    """Return the variance of each entry of the coefficient, given the weights'."""
    if isinstance(jacobian, Terms):
        return _sum_of_squares(jacobian, covariance.spread(np.eye(jacobian.size)).T)
    variance = _sum_of_squares(jacobian, covariance.root)
    if covariance.explained is None:
        return variance
    prior = jacobian.prior_variance()
    left = prior - _sum_of_squares(jacobian, covariance.explained)
    return variance + np.maximum(left, 1e-15 * prior)


def _sum_of_squares(jacobian: Jacobian, rows: FloatArray) -> FloatArray:
    total = jacobian.expand(np.zeros((1, jacobian.size)))[0]
    size = _NUMBERS_PER_BATCH // max(total.size, jacobian.size) + 1
    for start in range(0, len(rows), size):
        total += np.sum(jacobian.expand(rows[start : start + size]) ** 2, axis=0)
    return total


def axis_jacobian(
    design: FloatArray, factors: Factors, axis: int, roots: FloatArray
) -> FloatArray:
    """Differentiate predictions by ``w``, where a term's factor is ``root @ w``."""
    by_term = contract(design, factors, axis).transpose(1, 0, 2) @ roots
    return flat(by_term.transpose(1, 0, 2))

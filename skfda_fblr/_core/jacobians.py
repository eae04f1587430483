"""Linear maps J from a fit's standard normal weights w to its coefficient.

A full-rank fit has the coefficient ``J w``, and so the prior covariance ``J J'``. A sum
of terms is not linear in its weights, and J is its Jacobian at the estimate. No J is
ever formed. Each has a number of weights, ``size``, and these operations:

- ``features(design)`` is ``design @ J``, of shape ``(n, size)``.
- ``expand(weights)`` is ``J w`` for each row w, of shape ``(rows, k_1, ..., k_d)``.
- ``mapped(matrices)`` multiplies each axis of the coefficient by a matrix of shape
  ``(new, k_a)``. One matrix more than there are axes, of shape ``(new, 1)``, adds an
  axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from . import tensor
from .ridge import Covariance
from .tensor import Factors, FloatArray, flat, from_coordinates, outer_rows, transform

_NUMBERS_PER_BATCH = 2**20


@dataclass(frozen=True)
class Product:
    """``J = (R_1 ⊗ ... ⊗ R_d) diag(scale)``.

    Attributes:
        roots: Each R_a, of shape ``(k_a, r_a)``.
        scale: A number, or an array of shape ``(r_1, ..., r_d)``.
    """

    roots: Sequence[FloatArray]
    scale: FloatArray | float

    @property
    def size(self) -> int:
        """The number of weights."""
        return prod(root.shape[1] for root in self.roots)

    def features(self, design: FloatArray) -> FloatArray:
        """Return ``design @ J``."""
        return flat(transform(design, self.roots) * self.scale)

    def expand(self, weights: FloatArray) -> FloatArray:
        """Return the coefficient of each row of weights."""
        arrays = weights.reshape(-1, *(root.shape[1] for root in self.roots))
        return transform(arrays * self.scale, [root.T for root in self.roots])

    def mapped(self, matrices: Sequence[FloatArray]) -> "Product":
        """Multiply each axis of the coefficient by a matrix."""
        roots = list(map(np.matmul, matrices, self.roots))
        if len(matrices) > len(roots):
            return Product([*roots, matrices[-1]], np.asarray(self.scale)[..., None])
        return Product(roots, self.scale)

    def scaled(self, factor: float) -> "Product":
        """Multiply the coefficient by a number."""
        return Product(self.roots, self.scale * factor)

    def prior_variance(self) -> FloatArray:
        """Return the diagonal of ``J J'``, in the shape of the coefficient."""
        scale = np.broadcast_to(self.scale, [root.shape[1] for root in self.roots])
        return transform(scale**2, [root.T**2 for root in self.roots])


@dataclass(frozen=True)
class Sum:
    """``J = [J_1, J_2, ...]``: a sum of products, each with weights of its own."""

    parts: Sequence[Product]

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(part.size for part in self.parts)

    def features(self, design: FloatArray) -> FloatArray:
        """Return ``design @ J``."""
        return np.hstack([part.features(design) for part in self.parts])

    def expand(self, weights: FloatArray) -> FloatArray:
        """Return the coefficient of each row of weights."""
        ends = np.cumsum([part.size for part in self.parts])[:-1]
        coefs = map(Product.expand, self.parts, np.split(weights, ends, -1))
        return reduce(np.add, coefs)

    def mapped(self, matrices: Sequence[FloatArray]) -> "Sum":
        """Multiply each axis of the coefficient by a matrix."""
        return Sum([part.mapped(matrices) for part in self.parts])

    def scaled(self, factor: float) -> "Sum":
        """Multiply the coefficient by a number."""
        return Sum([part.scaled(factor) for part in self.parts])

    def prior_variance(self) -> FloatArray:
        """Return the diagonal of ``J J'``, in the shape of the coefficient."""
        return reduce(np.add, (part.prior_variance() for part in self.parts))


@dataclass(frozen=True)
class Terms:
    """A sum of terms, to first order in all its factors at once.

    For a surface, ``J w = Σ_r (R_1 u_r) ⊗ β_r + α_r ⊗ (R_2 v_r)``. The weights are in
    order of axis, then of term.

    Attributes:
        factors: The α_r and β_r about which the sum is linearised.
        roots: Each axis's R: of shape ``(k_a, r_a)``, or ``(n_terms, k_a, r_a)`` if
            each term has its own.
        mixing: Takes w to the u_r and v_r, if the terms' priors are linked.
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
        """Return ``design @ J``."""
        axes = range(len(self.roots))
        slopes = np.hstack([self.axis_features(design, axis) for axis in axes])
        return slopes if self.mixing is None else slopes @ self.mixing

    def axis_features(self, design: FloatArray, axis: int) -> FloatArray:
        """Return the columns of one axis's weights, before any mixing."""
        by_term = tensor.contract(design, self.factors, axis).transpose(1, 0, 2)
        return flat((by_term @ self.roots[axis]).transpose(1, 0, 2))

    def expand(self, weights: FloatArray) -> FloatArray:
        """Return the change in the coefficient for each row of weights."""
        weights = weights if self.mixing is None else weights @ self.mixing.T
        n_terms, shape = len(self.factors[0]), [f.shape[1] for f in self.factors]
        total, end = np.zeros((len(weights), *shape)), 0
        for axis, root in enumerate(self.roots):
            columns = weights[:, end : (end := end + n_terms * root.shape[-1])]
            by_term = columns.reshape(len(weights), n_terms, root.shape[-1])
            rest = outer_rows(self.factors[:axis] + self.factors[axis + 1 :], n_terms)
            part = (root @ by_term.transpose(1, 2, 0)).transpose(2, 1, 0) @ rest
            part = part.reshape(*part.shape[:2], *shape[:axis], *shape[axis + 1 :])
            total += np.moveaxis(part, 1, axis + 1)
        return total

    def mapped(self, matrices: Sequence[FloatArray]) -> "Terms":
        """Multiply each axis of the coefficient by a matrix."""
        # An added axis has a fixed factor, and so no weights.
        roots = list(map(np.matmul, matrices, [*self.roots, np.empty((1, 0))]))
        return Terms(from_coordinates(self.factors, matrices), roots, self.mixing)

    def scaled(self, factor: float) -> "Terms":
        """Multiply the change in the coefficient by a number."""
        return Terms(self.factors, [factor * root for root in self.roots], self.mixing)


Jacobian = Product | Sum | Terms


@dataclass(frozen=True)
class SideBySide:
    """The Jacobian of several blocks, whose designs are flattened and joined."""

    designs: Sequence[FloatArray]
    parts: Sequence[Jacobian | None]

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(part.size for part in self.parts if part)

    def features(self, design: FloatArray) -> FloatArray:
        """Return ``design @ J``."""
        return features_of(self.parts, tensor.split_like(design, self.designs))

    def expand(self, weights: FloatArray) -> FloatArray:
        """Return the joined coefficients of each row of weights."""
        ends = np.cumsum([part.size if part else 0 for part in self.parts])[:-1]
        triples = self.parts, self.designs, np.split(np.atleast_2d(weights), ends, 1)
        coefs = [
            flat(part.expand(rows)) if part else np.zeros((len(rows), design[0].size))
            for part, design, rows in zip(*triples, strict=True)
        ]
        return np.hstack(coefs)


def features_of(
    jacobians: Sequence[Jacobian | None], designs: Sequence[FloatArray]
) -> FloatArray:
    """Put every block's features side by side. A block with no Jacobian has none."""
    pairs = zip(jacobians, designs, strict=True)
    return np.hstack([J.features(X) if J else np.empty((len(X), 0)) for J, X in pairs])


def entry_variances(jacobian: Jacobian, covariance: Covariance) -> FloatArray:
    """Return the diagonal of ``J covariance J'``, in the shape of the coefficient."""
    if isinstance(jacobian, Terms):
        return _sum_of_squares(jacobian, covariance.spread(np.eye(jacobian.size)).T)
    variance = _sum_of_squares(jacobian, covariance.root)
    if covariance.explained is None:
        return variance
    prior = jacobian.prior_variance()
    left = prior - _sum_of_squares(jacobian, covariance.explained)
    return variance + np.maximum(left, 1e-15 * prior)


def _sum_of_squares(jacobian: Jacobian, rows: FloatArray) -> FloatArray:
    """Return the sum of ``(J w)²`` over some rows w, a batch at a time."""
    total = jacobian.expand(np.zeros((1, jacobian.size)))[0]
    size = _NUMBERS_PER_BATCH // max(total.size, jacobian.size) + 1
    for start in range(0, len(rows), size):
        total += np.sum(jacobian.expand(rows[start : start + size]) ** 2, axis=0)
    return total

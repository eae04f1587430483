"""Linear maps from a fit's weights to its coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .linear import Covariance
from .tensor import Factors, contract, flat, from_coordinates, transform
from .types import FloatArray

_NUMBERS_PER_BATCH = 2**20


@dataclass(frozen=True)
class Product:
    """The array ``scale * weights``, with each axis multiplied by its root."""

    roots: Sequence[FloatArray]
    scale: FloatArray | float

    def features(self, design: FloatArray) -> FloatArray:
        """Return the slope of each row's prediction in the weights."""
        return flat(transform(design, self.roots) * self.scale)

    def variance(
        self, covariance: Covariance, functionals: Sequence[FloatArray]
    ) -> FloatArray:
        """Return the variance under every outer product of one row from each matrix."""
        maps = [(f @ root).T for f, root in zip(functionals, self.roots, strict=True)]
        scale = np.broadcast_to(self.scale, [len(matrix) for matrix in maps])

        def squares(rows: FloatArray) -> FloatArray:
            total = np.zeros([matrix.shape[1] for matrix in maps])
            size = max(_NUMBERS_PER_BATCH // max(total.size, scale.size), 1)
            for start in range(0, len(rows), size):
                batch = rows[start : start + size].reshape(-1, *scale.shape)
                total += np.sum(transform(batch * scale, maps) ** 2, axis=0)
            return total

        variance = squares(covariance.root)
        if covariance.explained is None:
            return variance
        prior = transform(scale**2, [matrix**2 for matrix in maps])
        left = prior - squares(covariance.explained)
        return variance + np.maximum(left, 1e-15 * prior)


@dataclass(frozen=True)
class Terms:
    """A sum of terms, to first order in all its factors at once."""

    factors: Factors
    roots: Sequence[FloatArray]

    def features(self, design: FloatArray) -> FloatArray:
        """Return the slope of each row's prediction in the weights."""
        return np.hstack(
            [
                axis_jacobian(design, self.factors, axis, root)
                for axis, root in enumerate(self.roots)
            ]
        )

    def variance(
        self, covariance: Covariance, functionals: Sequence[FloatArray]
    ) -> FloatArray:
        """Return the variance under every outer product of one row from each matrix."""
        shape = [len(matrix) for matrix in functionals]
        values = from_coordinates(self.factors, functionals)
        slopes = [f @ root for f, root in zip(functionals, self.roots, strict=True)]
        size, variances = _NUMBERS_PER_BATCH // covariance.root.shape[1] + 1, []
        for start in range(0, prod(shape), size):
            cells = np.unravel_index(
                range(start, min(start + size, prod(shape))), shape
            )
            at = [v[:, index] for v, index in zip(values, cells, strict=True)]
            blocks = [
                slope[..., index, :] * np.prod(np.delete(at, axis, 0), 0)[..., None]
                for axis, (slope, index) in enumerate(zip(slopes, cells, strict=True))
            ]
            rows = np.hstack([flat(block.transpose(1, 0, 2)) for block in blocks])
            variances.append(covariance.of(rows))
        return np.concatenate(variances).reshape(shape)


Expansion = Product | Terms


def axis_jacobian(
    design: FloatArray, factors: Factors, axis: int, roots: FloatArray
) -> FloatArray:
    """Differentiate predictions by ``w``, where a term's factor is ``root @ w``."""
    by_term = contract(design, factors, axis).transpose(1, 0, 2) @ roots
    return flat(by_term.transpose(1, 0, 2))

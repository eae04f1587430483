"""Coordinates in which an axis's two norms are both diagonal."""

from dataclasses import dataclass

import numpy as np

from ..linalg.linear import positive_part
from ..types import FloatArray


@dataclass(frozen=True)
class Penalty:
    """A quadratic penalty: ``root @ u + free @ v`` costs ``|u|^2``."""

    root: FloatArray
    free: FloatArray

    @classmethod
    def from_matrix(cls, matrix: FloatArray) -> "Penalty":
        """Factorise a positive semi-definite penalty matrix."""
        # Scaling the diagonal to one keeps a steep diagonal penalty exact.
        diagonal = matrix.diagonal()
        scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        if np.count_nonzero(matrix) == np.count_nonzero(diagonal > 0):
            order = np.argsort(diagonal > 0, kind="stable")
            values, vectors = 1.0 * (diagonal > 0)[order], np.eye(len(matrix))[:, order]
        else:
            values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
        vectors = vectors / scale[:, None]
        free = values <= 2e-14 * values[-1]
        return cls(vectors[:, ~free] / np.sqrt(values[~free]), vectors[:, free])

    @classmethod
    def from_root(cls, root: FloatArray) -> "Penalty":
        """Return the penalty of a prior with covariance ``root @ root.T``."""
        return cls(root, root[:, :0])

    def orthogonalised(self, gram: FloatArray) -> "Penalty":
        """Make the free functions orthonormal, and the rest orthogonal to them."""
        values, vectors = positive_part(self.free.T @ gram @ self.free)
        free = self.free @ vectors / np.sqrt(values)
        return Penalty(self.root - free @ (free.T @ gram @ self.root), free)


@dataclass(frozen=True)
class Coordinates:
    """Functions ``matrix @ f`` have variance norm ``f @ f`` and penalty ``d @ f**2``.

    Attributes:
        matrix: One function per column, the smoothest first.
        roughness: The ``d`` above; zero where the penalty leaves a function free.
        inverse: Takes a function to the coordinates that predict as it does.
    """

    matrix: FloatArray
    roughness: FloatArray
    inverse: FloatArray


def diagonalise(
    penalty: Penalty, covariance: FloatArray, gram: FloatArray
) -> Coordinates:
    """Diagonalise a penalty and a covariance together.

    Functions of zero variance are dropped: they change no prediction, so the
    penalty would set them to zero. Where it leaves one free, the rest are made
    orthogonal to it under ``gram``.
    """
    values, vectors = positive_part(covariance, 1e-14)
    measure = (vectors * np.sqrt(values)).T

    penalty = penalty.orthogonalised(gram)
    left, sizes, right = np.linalg.svd(measure @ penalty.free, full_matrices=False)
    seen = sizes**2 > 1e-11 * np.trace(covariance) / np.trace(gram)
    left, free = left[:, seen], penalty.free @ right[seen].T / sizes[seen]

    measured = measure @ penalty.root
    overlap = left.T @ measured
    _, sizes, right = np.linalg.svd(measured - left @ overlap, full_matrices=False)
    seen = sizes > 1e-12 * np.linalg.norm(measured)
    rough = (penalty.root - free @ overlap) @ right[seen].T / sizes[seen]
    matrix = np.hstack([free, rough])
    roughness = np.concatenate([np.zeros(free.shape[1]), sizes[seen] ** -2.0])
    return Coordinates(matrix, roughness, (measure @ matrix).T @ measure)

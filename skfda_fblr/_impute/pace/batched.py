"""Linear algebra on many small covariance matrices at once."""

import numpy as np

from ..._core.types import FloatArray


def inverse_root(covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse Cholesky factor and the log determinant of each matrix."""
    lower = np.linalg.cholesky(covariance)
    diagonal = np.einsum("gii->gi", lower)
    count, size = diagonal.shape
    if count < 2 * size:
        inverse = np.linalg.inv(lower)
    else:
        # Forward substitution, across the stack: LAPACK's set-up would dominate.
        inverse, unit = np.zeros_like(lower), lower / -diagonal[..., None]
        np.einsum("gii->gi", inverse)[:] = 1 / diagonal
        for i in range(1, size):
            inverse[:, i : i + 1, :i] = unit[:, i : i + 1, :i] @ inverse[:, :i, :i]
    return inverse, 2 * np.log(diagonal).sum(axis=1)


def precision(covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse and the log determinant of each matrix."""
    root, log_determinant = inverse_root(covariance)
    return np.ascontiguousarray(root.swapaxes(1, 2)) @ root, log_determinant

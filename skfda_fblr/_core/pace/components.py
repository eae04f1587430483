"""Principal components of the covariance along a row."""

import numpy as np

from ..quadrature import trapezoid_weights
from ..types import FloatArray
from .kernel import leading_modes


def principal_components(
    covariance: FloatArray, grid: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the variances and, in rows, the components, orthonormal on the grid.

    Each component is positive where it is largest in size.
    """
    root = np.sqrt(trapezoid_weights(grid))
    variances, vectors = leading_modes(root[:, None] * covariance * root)
    components = vectors.T / root
    peaks = np.take_along_axis(components, np.abs(components).argmax(1)[:, None], 1)
    return variances, components * np.sign(peaks)


def project(rows: FloatArray, components: FloatArray, grid: FloatArray) -> FloatArray:
    """Project rows on orthonormal components."""
    return rows @ (components * trapezoid_weights(grid)).T @ components

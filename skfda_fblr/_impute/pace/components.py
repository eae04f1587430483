"""Principal components of the covariance along a row."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from ..._core.linalg.grids import trapezoid_weights
from ..._core.types import FloatArray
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


def count_components(wanted: Any, shares: FloatArray) -> int:
    """Return how many components ``n_components`` asks for, given their shares."""
    if wanted is None:
        return len(shares)
    if isinstance(wanted, Integral) and 1 <= int(wanted) <= len(shares):
        return int(wanted)
    if isinstance(wanted, Real) and 0 < float(wanted) < 1:
        return int(np.searchsorted(np.cumsum(shares)[:-1], float(wanted))) + 1
    raise ValueError(
        f"n_components must be None, an integer from 1 to {len(shares)} or a share of "
        f"the variance between 0 and 1; got {wanted!r}."
    )

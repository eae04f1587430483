"""The Matérn correlation function."""

import numpy as np
from scipy.special import gammaln, kve

from ..types import FloatArray

# Added to a kernel's diagonal, so that a smooth one has a Cholesky root.
JITTER = 1e-10


def chords(distances: FloatArray, period: float | None) -> FloatArray:
    """Return the distances across a circle of this circumference, if there is one."""
    if period is None:
        return distances
    return np.abs(np.sin(np.pi * distances / period)) * period / np.pi


def matern(
    distance: FloatArray, length: FloatArray | float, nu: FloatArray | float
) -> FloatArray:
    """Return the correlation at each distance; the arguments broadcast."""
    x = np.sqrt(2 * nu) * distance / length
    with np.errstate(all="ignore"):
        log_factor = (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(x) - x
        values = np.exp(log_factor) * kve(nu, x)
    # The Bessel function overflows only where the correlation is one.
    return np.where(np.isfinite(values), values, x < 1)

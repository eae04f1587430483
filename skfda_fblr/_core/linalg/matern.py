"""The Matérn correlation function."""

import numpy as np
from scipy.special import gammaln, kve

from ..types import FloatArray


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

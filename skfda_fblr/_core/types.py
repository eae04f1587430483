"""Array aliases used in annotations, and the one error that the core catches."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs give plain float arithmetic several dtypes that do not mix.
FloatArray = NDArray[Any]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


class TooFewSamples(ValueError):
    """The samples cannot determine a fit. A fold that raises this is passed over."""

"""Array aliases used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs give plain float arithmetic several dtypes that do not mix.
FloatArray = NDArray[Any]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

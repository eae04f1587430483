"""The methods that the paper compares with, as estimators that tune themselves."""

import sys

from . import _regression
from ._curves import SurfaceAverager, SurfaceVectorizer
from ._regression import (
    GMRFRegression,
    MarginalFPCRegression,
    ProductFPCRegression,
    RKHSLinearRegression,
    TensorKernelRegression,
)

__all__ = [
    "GMRFRegression",
    "MarginalFPCRegression",
    "ProductFPCRegression",
    "RKHSLinearRegression",
    "SurfaceAverager",
    "SurfaceVectorizer",
    "TensorKernelRegression",
]

# Stored models name the regressors by these modules.
for _name in "_fpc", "_gmrf", "_kernel":
    sys.modules[f"{__name__}.{_name}"] = _regression

"""The methods that the paper compares with, as estimators that tune themselves."""

from ._curves import SurfaceAverager, SurfaceVectorizer
from ._fpc import MarginalFPCRegression, ProductFPCRegression
from ._gmrf import GMRFRegression
from ._kernel import RKHSLinearRegression, TensorKernelRegression

__all__ = [
    "GMRFRegression",
    "MarginalFPCRegression",
    "ProductFPCRegression",
    "RKHSLinearRegression",
    "SurfaceAverager",
    "SurfaceVectorizer",
    "TensorKernelRegression",
]

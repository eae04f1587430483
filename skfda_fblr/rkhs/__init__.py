"""Reproducing kernels, their bases, and their norms as scikit-fda penalties."""

import sys

from . import _kernels
from ._bases import CosineBasis, EigenfunctionBasis, PeriodicBasis, SplineBasis
from ._kernels import (
    CallableKernel,
    CosineKernel,
    GaussianKernel,
    Kernel,
    MaternKernel,
    PeriodicKernel,
    RKHSRegularization,
    SobolevKernel,
)

__all__ = [
    "CallableKernel",
    "CosineBasis",
    "CosineKernel",
    "EigenfunctionBasis",
    "GaussianKernel",
    "Kernel",
    "MaternKernel",
    "PeriodicBasis",
    "PeriodicKernel",
    "RKHSRegularization",
    "SobolevKernel",
    "SplineBasis",
]

# Stored models name the kernels by these modules.
for _name in "_numerical_kernels", "_regularization", "_spline_kernels":
    sys.modules[f"{__name__}.{_name}"] = _kernels

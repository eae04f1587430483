"""Reproducing kernels, their bases, and their norms as scikit-fda penalties."""

from ._bases import CosineBasis, EigenfunctionBasis, PeriodicBasis, SplineBasis
from ._kernel import Kernel
from ._numerical_kernels import CallableKernel, GaussianKernel, MaternKernel
from ._regularization import RKHSRegularization
from ._spline_kernels import CosineKernel, PeriodicKernel, SobolevKernel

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

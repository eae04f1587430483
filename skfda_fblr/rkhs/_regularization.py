"""An RKHS norm as a scikit-fda regularization."""

from numbers import Real
from typing import Any

import numpy as np
from skfda import FDataBasis
from sklearn.base import BaseEstimator

from .._core.types import FloatArray
from .._input.grids import read_grids
from ._bases import interpolating_basis
from ._kernel import Kernel
from ._numerical_kernels import CallableKernel
from ._spline_kernels import PeriodicKernel, SobolevKernel


class RKHSRegularization(BaseEstimator):
    r"""Penalise the squared norm of a reproducing kernel Hilbert space.

    It serves this package's estimators, and scikit-fda's ``LinearRegression``,
    ``BasisSmoother`` and ``FPCA``. The axis is mapped to [0, 1] first.

    For functions of the kernel's space the penalty is their norm. A basis may hold
    others, and then the fit can leave the space:

    - The cosine, periodic and Sobolev kernels apply their norm's formula as it
      stands. Boundary conditions are not enforced, so B-splines do not become
      periodic, and the cosine kernel leaves straight lines free.
    - Other kernels charge the norm of the smallest function of the space that
      matches on a fine grid. That is finite, but huge far from the space.

    Args:
        kernel: A :class:`Kernel`, a scikit-fda covariance, or any callable of two
            arrays. By default ``SobolevKernel()``.
        regularization_parameter: Multiplies the penalty.

    Examples:
        >>> from skfda.representation.basis import FourierBasis
        >>> from skfda_fblr.rkhs import PeriodicKernel
        >>> penalty = RKHSRegularization(PeriodicKernel())
        >>> penalty.penalty_matrix(FourierBasis(n_basis=3)).diagonal().round().tolist()
        [1.0, 1559.0, 1559.0]
    """

    def __init__(
        self, kernel: Any = None, *, regularization_parameter: float = 1.0
    ) -> None:
        self.kernel = kernel
        self.regularization_parameter = regularization_parameter

    def as_kernel(self) -> Kernel:
        """Return ``kernel`` as a :class:`Kernel`."""
        if self.kernel is None:
            return SobolevKernel()
        if isinstance(self.kernel, Kernel):
            return self.kernel
        if not callable(self.kernel) or isinstance(self.kernel, type):
            raise ValueError(
                "kernel must be an instance such as SobolevKernel(), a scikit-fda "
                f"covariance, or a function of two arrays; got {self.kernel!r}."
            )
        return CallableKernel(self.kernel)

    def penalty_matrix(self, basis: Any) -> FloatArray:
        """Return the matrix ``P`` for which coefficients ``c`` cost ``c @ P @ c``.

        Args:
            basis: A ``Basis``, or ``FDataBasis`` for its samples. Anything with
                ``grid_points`` stands for values there, joined by a spline.
        """
        weight: Any = self.regularization_parameter
        if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            raise ValueError(
                f"regularization_parameter must be a number >= 0, got {weight!r}."
            )
        kernel, coefs = self.as_kernel(), None
        if basis.dim_domain != 1 or basis.dim_codomain != 1:
            raise ValueError(
                "RKHSRegularization penalises scalar functions of one argument. For "
                "surfaces, give FunctionalBilinearRegression one for each axis."
            )
        if isinstance(basis, FDataBasis):
            basis, coefs = basis.basis, basis.coefficients
        elif hasattr(basis, "grid_points"):
            values = getattr(basis, "data_matrix", None)
            basis, coefs = _from_grid(basis.grid_points, kernel)
            coefs = coefs if values is None else values[..., 0] @ coefs
        matrix = kernel.norm_matrix(basis)
        if coefs is not None:
            matrix = coefs @ matrix @ coefs.T
        return float(weight) * (matrix + matrix.T) / 2


def _from_grid(grid_points: Any, kernel: Kernel) -> tuple[Any, FloatArray]:
    """Return a basis, and on it the interpolant of a one at each grid point."""
    (grid,) = read_grids(grid_points, [len(grid_points[0])])
    if isinstance(kernel, PeriodicKernel):
        basis = kernel.basis(grid, len(grid))
        return basis, np.linalg.pinv(basis(grid)[..., 0], rcond=1e-8)
    degree = 5 if isinstance(kernel, SobolevKernel) and kernel.order > 2 else 3
    ends = grid.min(), grid.max()
    basis, to_basis = interpolating_basis(np.sort(grid), ends, degree)
    return basis, to_basis.T[np.argsort(np.argsort(grid))]

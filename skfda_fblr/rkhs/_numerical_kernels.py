"""Kernels whose eigenfunctions and norms are found numerically."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.grids import thin, trapezoid_weights
from .._core.priors import matern
from .._core.types import FloatArray
from ._bases import EigenfunctionBasis, from_unit, to_unit
from ._kernel import Kernel, grid_and_range

_MOST_SITES = 600
# Keeps the norm finite for functions outside the space.
_NUGGET = 1e-11


def call_on_grid(
    function: Callable[..., Any], s: FloatArray, t: FloatArray
) -> FloatArray:
    """Return a two-argument function's matrix, whichever way it takes arrays.

    scikit-fda's covariances take two columns; others broadcast, or take numbers.
    """
    s, t = s.reshape(-1, 1), t.reshape(-1, 1)
    cause = None
    for attempt, second in (
        (function, t),
        (function, t.T),
        (np.vectorize(function, otypes=[float]), t.T),
    ):
        try:
            matrix = np.asarray(attempt(s, second), dtype=float)
        except (TypeError, ValueError, IndexError) as error:
            cause = error
            continue
        if matrix.shape == (len(s), len(t)):
            return matrix
    raise ValueError(
        f"{function!r} does not give a matrix for two arrays of points. It must "
        "accept arrays of shape (n, 1) and (m, 1), and return shape (n, m)."
    ) from cause


def check_positive_semidefinite(matrix: FloatArray, what: str) -> None:
    """Refuse a matrix that cannot be a covariance."""
    size = np.abs(matrix).max()
    if not np.isfinite(size) or size == 0:
        problem = "is zero, or contains NaN or infinity"
    elif np.abs(matrix - matrix.T).max() > 1e-6 * size:
        problem = "is not symmetric"
    elif np.linalg.eigvalsh(matrix)[0] < -1e-6 * np.abs(matrix.diagonal()).sum():
        problem = "has negative eigenvalues"
    else:
        return
    raise ValueError(
        f"{what} {problem} on the grid. Give a finite, symmetric, positive "
        "semi-definite one."
    )


class _NumericalKernel(Kernel):
    def basis(
        self, grid_points: ArrayLike, n_basis: int = 32, domain_range: Any = None
    ) -> EigenfunctionBasis:
        """Return an :class:`EigenfunctionBasis`."""
        grid, ends = grid_and_range(grid_points, domain_range)
        sites = thin(to_unit(grid, ends), max(_MOST_SITES, n_basis))
        check_positive_semidefinite(self(sites, sites), "The kernel")
        return EigenfunctionBasis(self, ends, sites, trapezoid_weights(sites), n_basis)

    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the inner products of the least-norm interpolants on a fine grid."""
        if isinstance(basis, EigenfunctionBasis) and np.array_equal(
            self(basis.sites, basis.sites), basis.kernel(basis.sites, basis.sites)
        ):
            return np.diag(1 / basis.eigenvalues)
        sites = np.linspace(0, 1, max(201, 2 * basis.n_basis + 1))
        matrix = self(sites, sites)
        check_positive_semidefinite(matrix, "The kernel")
        values, vectors = np.linalg.eigh(matrix)
        along = basis(from_unit(sites, basis.domain_range))[..., 0] @ vectors
        return (along / (np.maximum(values, 0) + _NUGGET * values[-1])) @ along.T


class GaussianKernel(_NumericalKernel):
    r"""The kernel :math:`\exp(-(s - t)^2 / 2 \ell^2)`.

    Args:
        length_scale: The width :math:`\ell`, as a share of the axis's length.

    Examples:
        >>> GaussianKernel(length_scale=0.5)([0.0], [0.0, 0.5]).round(3)
        array([[1.   , 0.607]])
    """

    def __init__(self, length_scale: float = 0.2) -> None:
        self.length_scale = length_scale

    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        return np.exp(-(((s - t) / self._positive("length_scale")) ** 2) / 2)


class MaternKernel(_NumericalKernel):
    """The Matérn kernel, from which ``regularization=None`` chooses.

    Args:
        length_scale: As a share of the axis's length. Below one grid step,
            neighbouring points are unrelated.
        nu: The smoothness, at most 50: 0.5 is Brownian-like, 1.5 spline-like, and
            large values approach the Gaussian kernel.

    Examples:
        >>> MaternKernel(length_scale=1, nu=0.5)([0.0], [0.0, 1.0]).round(3)
        array([[1.   , 0.368]])
    """

    def __init__(self, length_scale: float = 0.2, nu: float = 1.5) -> None:
        self.length_scale = length_scale
        self.nu = nu

    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        if self._positive("nu") > 50:
            raise ValueError("nu must be at most 50; beyond it use GaussianKernel.")
        return matern(np.abs(s - t), self._positive("length_scale"), self.nu)


class CallableKernel(_NumericalKernel):
    """Any positive semi-definite function, such as a scikit-fda covariance.

    :class:`RKHSRegularization` wraps a plain callable in this by itself.

    Args:
        function: Takes two arrays of points of [0, 1].

    Examples:
        >>> CallableKernel(np.minimum)([0.2, 0.7], [0.5, 1.0])
        array([[0.2, 0.2],
               [0.5, 0.7]])
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        return call_on_grid(self.function, s, t)

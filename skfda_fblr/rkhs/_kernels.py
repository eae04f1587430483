"""Reproducing kernels, and their norms as scikit-fda regularizations.

A kernel gives three things: its matrix at two sets of points, a basis that suits it,
and the matrix of RKHS inner products of any basis. The cosine, periodic and Sobolev
kernels have a norm in closed form. For the others it is computed on a fine grid.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import factorial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from skfda import FDataBasis
from skfda.representation.basis import BSplineBasis
from sklearn.base import BaseEstimator

from .._core.grids import gauss_rule, thin, trapezoid_weights
from .._core.priors import matern
from .._core.tensor import FloatArray
from .._input.domain import read_grids
from . import _bases
from ._bases import CosineBasis, EigenfunctionBasis, PeriodicBasis, SplineBasis

# Waves beyond this many per grid point are aliases, with a negligible eigenvalue.
_WAVES_PER_POINT = 4
# Eigenfunctions are computed at this many points, at most.
_MAX_SITES = 600
# Keeps the norm finite for functions outside the space.
_NUGGET = 1e-11


class Kernel(BaseEstimator, ABC):
    """A reproducing kernel on an axis mapped to [0, 1].

    Kernels have ``get_params`` and ``set_params``, so a search can tune them.
    """

    def __call__(self, s: ArrayLike, t: ArrayLike) -> FloatArray:
        """Return the kernel's matrix for two arrays of points of [0, 1]."""
        first, second = (np.asarray(x, dtype=float).ravel() for x in (s, t))
        return self._matrix(first[:, None], second[None, :])

    @abstractmethod
    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        """Evaluate at a column and a row of points."""

    def basis(
        self, grid_points: ArrayLike, n_basis: int = 32, domain_range: Any = None
    ) -> Any:
        """Return the basis that suits the kernel, for data on a grid.

        That is a :class:`CosineBasis` or a :class:`PeriodicBasis` for the kernels of
        those names, a :class:`SplineBasis` for :class:`SobolevKernel`, and otherwise an
        :class:`EigenfunctionBasis`.

        Args:
            grid_points: Where the data are observed.
            n_basis: About how many functions to take; fewer if the grid is small.
            domain_range: By default the ends of the grid.
        """
        grid = np.unique(np.asarray(grid_points, dtype=float))
        low, high = grid[[0, -1]] if domain_range is None else np.ravel(domain_range)
        return self._basis(grid, (float(low), float(high)), n_basis)

    def _basis(self, grid: FloatArray, ends: Any, n_basis: int) -> Any:
        """Return the basis for an ascending grid. A subclass may override ``basis``."""
        raise NotImplementedError(f"{type(self).__name__} must define basis.")

    @abstractmethod
    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the RKHS inner products of the functions of a basis."""

    def period_of(self, grid_points: ArrayLike) -> float | None:
        """Return the period of an axis with this grid, or ``None`` if it has none."""
        return None

    def _positive(self, name: str) -> float:
        """Return the parameter of this name, which must be a positive number."""
        value: Any = getattr(self, name)
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise ValueError(
                f"{name} of {type(self).__name__} must be a positive number, "
                f"got {value!r}."
            )
        return float(value)


def _bernoulli4(x: FloatArray) -> FloatArray:
    """Return the fourth Bernoulli polynomial, :math:`x^2 (1 - x)^2 - 1 / 30`."""
    return (x * (1 - x)) ** 2 - 1 / 30


def _derivative_gram(basis: Any, order: int, end: float = 1.0) -> FloatArray:
    r"""Return :math:`\int_0^e b_i^{(m)} b_j^{(m)}`, of shape ``(n_basis, n_basis)``.

    Here :math:`m` is ``order`` and :math:`e` is ``end``, on the axis mapped to [0, 1].
    A basis that cannot be differentiated is first approximated by splines.
    """
    nodes, weights = _bases.unit_rule(basis, end)
    if isinstance(basis, BSplineBasis):
        if basis.order <= order and len(basis.knots) > 2:
            raise ValueError(
                f"B-splines of order {basis.order} have no square-integrable "
                f"derivative of order {order}. Use a basis of order {order + 1} or "
                "more, or a SobolevKernel of lower order."
            )
        values = _bases.unit_splines(basis)(nodes, order).T
    else:
        try:
            derived = basis.derivative(order=order)
        except NotImplementedError:
            splines, coefs = _bases.spline_approximation(basis)
            return coefs @ _derivative_gram(splines, order, end) @ coefs.T
        values = derived(_bases.from_unit(nodes, basis.domain_range))[..., 0]
        values = values * np.ptp(basis.domain_range) ** order
    return (values * weights) @ values.T


class CosineKernel(Kernel):
    r"""The kernel of the paper's simulations.

    .. math:: K(s, t) = -B_4(|s - t| / 2) / 3 - B_4((s + t) / 2) / 3,

    with :math:`B_4` the fourth Bernoulli polynomial. Its norm is :math:`\int f''^2`.
    Its functions integrate to zero and are flat at both ends, so it cannot express
    an effect of the overall level of X: for real data prefer another kernel.

    Examples:
        >>> CosineKernel()([0.0], [0.0, 1.0]).round(4)
        array([[ 0.0222, -0.0194]])
    """

    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        return -(_bernoulli4(np.abs(s - t) / 2) + _bernoulli4((s + t) / 2)) / 3

    def _basis(self, grid: FloatArray, ends: Any, n_basis: int) -> CosineBasis:
        return CosineBasis(ends, min(n_basis, _WAVES_PER_POINT * len(grid)))

    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the integrals of products of second derivatives."""
        if isinstance(basis, CosineBasis):
            return np.diag((np.pi * np.arange(1, basis.n_basis + 1)) ** 4)
        return _derivative_gram(basis, 2)


class PeriodicKernel(Kernel):
    r"""A kernel for cyclic axes, as in the paper's weather analysis.

    .. math:: K(s, t) = 1 - B_4(|s - t|) / 24,

    with :math:`B_4` the fourth Bernoulli polynomial and one period mapped to [0, 1].
    Its norm is :math:`(\int f)^2 + \int f''^2`.

    Args:
        period: In the units of the axis. By default the grid's length plus one step,
            so hours 1 to 24 span 24. Give it if the grid repeats its first point at
            the end, as 0 to 24 does.

    Examples:
        >>> PeriodicKernel().period_of(range(1, 25))
        24.0
    """

    def __init__(self, period: float | None = None) -> None:
        self.period = period

    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        return 1 - _bernoulli4(np.abs(s - t) % 1) / 24

    def period_of(self, grid_points: ArrayLike) -> float:
        """Return the period given, or else the grid's length plus its mean step."""
        grid = np.unique(np.asarray(grid_points, dtype=float))
        span = float(np.ptp(grid))
        if self.period is None:
            return span * len(grid) / (len(grid) - 1)
        if self._positive("period") < span * (1 - 1e-9):
            raise ValueError(
                f"The period, {self.period:g}, is shorter than the grid, which spans "
                f"{span:g}. Give it in the units of the axis, or leave it out."
            )
        return float(self.period)

    def _basis(self, grid: FloatArray, ends: Any, n_basis: int) -> PeriodicBasis:
        size = min(n_basis, _WAVES_PER_POINT * len(grid))
        return PeriodicBasis(ends, size, self.period_of(grid))

    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the inner products over one period, or the domain if it has none."""
        length = float(np.ptp(basis.domain_range))
        native = getattr(basis, "period", None)  # The basis's period, if it has one.
        period = (native or length) if self.period is None else self._positive("period")
        if native and np.isclose(native, period, rtol=1e-9, atol=0):
            # Both periodic bases hold a constant, then a sine and cosine per cycle.
            cycles = (np.arange(basis.n_basis) + 1) // 2
            height = 1.0 if isinstance(basis, PeriodicBasis) else 1 / period
            return height * np.diag(np.where(cycles, (2 * np.pi * cycles) ** 4, 1.0))
        end = min(period / length, 1.0)
        nodes, weights = _bases.unit_rule(basis, end)
        points = _bases.from_unit(nodes, basis.domain_range)
        means = basis(points)[..., 0] @ weights / end
        curvature = _derivative_gram(basis, 2, end) * (period / length) ** 3
        return np.outer(means, means) + curvature


class SobolevKernel(Kernel):
    r"""The smoothing-spline penalty :math:`\int (f^{(m)})^2`.

    Polynomials of degree below :math:`m` are free. Called as a function, it gives
    the kernel of the functions whose first :math:`m` Taylor terms at 0 vanish.

    Its basis is B-splines of order :math:`2 m`, with knots spread as the grid is. With
    a knot at every grid point they hold the exact minimiser.

    Args:
        order: The order :math:`m` of the derivative, from 1 to 4.

    Examples:
        >>> SobolevKernel(order=1)([0.2, 0.7], [0.5])
        array([[0.2],
               [0.5]])
    """

    def __init__(self, order: int = 2) -> None:
        self.order = order

    def _order(self) -> int:
        if not isinstance(self.order, Integral) or self.order not in (1, 2, 3, 4):
            raise ValueError(
                f"order of SobolevKernel must be 1, 2, 3 or 4, got {self.order!r}."
            )
        return int(self.order)

    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        r"""Return :math:`\int ((s - u) (t - u))^{m - 1} du / (m - 1)!^2`.

        The integral runs from 0 to :math:`\min(s, t)`. Its integrand is a polynomial,
        so Gauss's rule with :math:`m` nodes is exact.
        """
        order, upper = self._order(), np.minimum(s, t)
        nodes, weights = gauss_rule(np.array([0.0, 1.0]), order)
        u = upper[..., None] * nodes
        integrand = ((s[..., None] - u) * (t[..., None] - u)) ** (order - 1)
        return upper * (integrand @ weights) / factorial(order - 1) ** 2

    def _basis(self, grid: FloatArray, ends: Any, n_basis: int) -> SplineBasis:
        order = 2 * self._order()
        size = len(grid) if n_basis >= len(grid) else max(n_basis - order + 2, 2)
        knots = thin(grid, size)[1:-1].tolist()
        return SplineBasis(order=order, knots=[ends[0], *knots, ends[1]])

    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the integrals of products of derivatives."""
        return _derivative_gram(basis, self._order())


def call_on_grid(
    function: Callable[..., Any], s: FloatArray, t: FloatArray
) -> FloatArray:
    """Return a two-argument function's matrix, whichever way it takes arrays.

    scikit-fda's covariances take two columns; others broadcast, or take numbers.
    """
    s, t = s.reshape(-1, 1), t.reshape(-1, 1)
    cause, elementwise = None, np.vectorize(function, otypes=[float])
    for attempt, second in (function, t), (function, t.T), (elementwise, t.T):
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
    """Raise ``ValueError`` for a matrix that cannot be a covariance."""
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
    """A kernel whose eigenfunctions and norm have no closed form."""

    def _basis(self, grid: FloatArray, ends: Any, n_basis: int) -> EigenfunctionBasis:
        sites = thin(_bases.to_unit(grid, ends), max(_MAX_SITES, n_basis))
        check_positive_semidefinite(self(sites, sites), "The kernel")
        return EigenfunctionBasis(self, ends, sites, trapezoid_weights(sites), n_basis)

    def norm_matrix(self, basis: Any) -> FloatArray:
        r"""Return the inner products of the least-norm interpolants on a fine grid.

        With :math:`K` the kernel's matrix there, and :math:`B` the basis's values as a
        row per function, they are :math:`B (K + \epsilon I)^{-1} B^T`. For the kernel's
        eigenfunctions that is the diagonal of the reciprocal eigenvalues.
        """
        if isinstance(basis, EigenfunctionBasis) and np.array_equal(
            self(basis.sites, basis.sites), basis.kernel(basis.sites, basis.sites)
        ):
            return np.diag(1 / basis.eigenvalues)
        sites = np.linspace(0, 1, max(201, 2 * basis.n_basis + 1))
        matrix = self(sites, sites)
        check_positive_semidefinite(matrix, "The kernel")
        values, vectors = np.linalg.eigh(matrix)
        along = basis(_bases.from_unit(sites, basis.domain_range))[..., 0] @ vectors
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
    basis, to_basis = _bases.interpolating_basis(np.sort(grid), ends, degree)
    return basis, to_basis.T[np.argsort(np.argsort(grid))]

"""Kernels whose norm is the integral of a squared derivative."""

from math import factorial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from skfda.representation.basis import BSplineBasis

from .._core.grids import gauss_rule, thin
from .._core.types import FloatArray
from ._bases import (
    CosineBasis,
    PeriodicBasis,
    SplineBasis,
    from_unit,
    spline_stand_in,
    unit_rule,
    unit_splines,
)
from ._kernel import Kernel, grid_and_range

# Waves beyond this many per grid point are aliases, with a negligible eigenvalue.
_WAVES_PER_POINT = 4


def _bernoulli4(x: FloatArray) -> FloatArray:
    return (x * (1 - x)) ** 2 - 1 / 30


def _derivative_gram(basis: Any, order: int, end: float = 1.0) -> FloatArray:
    """Integrate products of derivatives over [0, end] of the axis mapped to [0, 1]."""
    nodes, weights = unit_rule(basis, end)
    if isinstance(basis, BSplineBasis):
        if basis.order <= order and len(basis.knots) > 2:
            raise ValueError(
                f"B-splines of order {basis.order} have no square-integrable "
                f"derivative of order {order}. Use a basis of order {order + 1} or "
                "more, or a SobolevKernel of lower order."
            )
        values = unit_splines(basis)(nodes, order).T
    else:
        try:
            derived = basis.derivative(order=order)
        except NotImplementedError:
            splines, coefs = spline_stand_in(basis)
            return coefs @ _derivative_gram(splines, order, end) @ coefs.T
        values = derived(from_unit(nodes, basis.domain_range))[..., 0]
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

    def basis(
        self, grid_points: ArrayLike, n_basis: int = 32, domain_range: Any = None
    ) -> CosineBasis:
        """Return a :class:`CosineBasis`."""
        grid, ends = grid_and_range(grid_points, domain_range)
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
        grid, (low, high) = grid_and_range(grid_points, None)
        if self.period is None:
            return (high - low) * len(grid) / (len(grid) - 1)
        if self._positive("period") < (high - low) * (1 - 1e-9):
            raise ValueError(
                f"The period, {self.period:g}, is shorter than the grid, which spans "
                f"{high - low:g}. Give it in the units of the axis, or leave it out."
            )
        return float(self.period)

    def basis(
        self, grid_points: ArrayLike, n_basis: int = 32, domain_range: Any = None
    ) -> PeriodicBasis:
        """Return a :class:`PeriodicBasis`."""
        grid, ends = grid_and_range(grid_points, domain_range)
        size = min(n_basis, _WAVES_PER_POINT * len(grid))
        return PeriodicBasis(ends, size, self.period_of(grid))

    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the inner products over one period, or the domain if it has none."""
        length = float(np.ptp(basis.domain_range))
        own = getattr(basis, "period", None)
        period = (own or length) if self.period is None else self._positive("period")
        if own is not None and np.isclose(own, period, rtol=1e-9, atol=0):
            # Both periodic bases hold a constant, then a sine and cosine per cycle.
            cycles = (np.arange(basis.n_basis) + 1) // 2
            height = 1.0 if isinstance(basis, PeriodicBasis) else 1 / period
            return height * np.diag(np.where(cycles, (2 * np.pi * cycles) ** 4, 1.0))
        end = min(period / length, 1.0)
        nodes, weights = unit_rule(basis, end)
        means = basis(from_unit(nodes, basis.domain_range))[..., 0] @ weights / end
        curvature = _derivative_gram(basis, 2, end) * (period / length) ** 3
        return np.outer(means, means) + curvature


class SobolevKernel(Kernel):
    r"""The smoothing-spline penalty :math:`\int (f^{(m)})^2`.

    Polynomials of degree below :math:`m` are free. Called as a function, it gives
    the kernel of the functions whose first :math:`m` Taylor terms at 0 vanish.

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
        order, upper = self._order(), np.minimum(s, t)
        nodes, weights = gauss_rule(np.array([0.0, 1.0]), order)
        u = upper[..., None] * nodes
        integrand = ((s[..., None] - u) * (t[..., None] - u)) ** (order - 1)
        return upper * (integrand @ weights) / factorial(order - 1) ** 2

    def basis(
        self, grid_points: ArrayLike, n_basis: int = 32, domain_range: Any = None
    ) -> SplineBasis:
        """Return B-splines of twice the order, with knots spread as the grid is.

        With a knot at every grid point they hold the exact minimiser.
        """
        grid, (low, high) = grid_and_range(grid_points, domain_range)
        order = 2 * self._order()
        size = len(grid) if n_basis >= len(grid) else max(n_basis - order + 2, 2)
        knots = thin(grid, size)[1:-1].tolist()
        return SplineBasis(order=order, knots=[low, *knots, high])

    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the integrals of products of derivatives."""
        return _derivative_gram(basis, self._order())

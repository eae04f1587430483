"""The bases in which the kernels' norms are simple."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from skfda.representation.basis import Basis, BSplineBasis, TensorBasis

from .._core.grids import cardinal_splines, gauss_rule
from .._core.tensor import FloatArray, transform

# Functions that cannot be differentiated are interpolated at this many points.
_FINE = 513


def to_unit(points: Any, domain_range: Any) -> FloatArray:
    """Map points of an interval to [0, 1]."""
    low, high = np.ravel(domain_range)
    return (np.asarray(points, dtype=float) - low) / (high - low)


def from_unit(points: FloatArray, domain_range: Any) -> FloatArray:
    """Map points of [0, 1] to an interval, with its ends exact."""
    low, high = np.ravel(domain_range)
    return np.where(points >= 1, high, low + points * (high - low))


def unit_splines(basis: Any) -> BSpline:
    """Return the functions of a B-spline basis, on [0, 1]."""
    knots = np.pad(to_unit(basis.knots, basis.domain_range), basis.order - 1, "edge")
    return BSpline(knots, np.eye(basis.n_basis), basis.order - 1)


def unit_rule(basis: Any, end: float = 1.0) -> tuple[FloatArray, FloatArray]:
    """Return nodes and weights on [0, end] that integrate products of a basis."""
    if isinstance(basis, BSplineBasis):
        knots = np.minimum(to_unit(basis.knots, basis.domain_range), end)
        return gauss_rule(np.unique(knots), basis.order)
    return gauss_rule(np.linspace(0, end, max(basis.n_basis, 32) + 1), 10)


def _quadrature_gram(basis: Any) -> FloatArray:
    r"""Return :math:`\int b_i b_j` over the domain, of shape ``(n_basis, n_basis)``."""
    nodes, weights = unit_rule(basis)
    values = basis(from_unit(nodes, basis.domain_range))[..., 0]
    return (values * weights) @ values.T * np.ptp(basis.domain_range)


class SplineBasis(BSplineBasis):
    """scikit-fda's ``BSplineBasis``, with a Gram matrix that is quick at any size.

    Examples:
        >>> round(float(SplineBasis((0, 2), n_basis=300).gram_matrix().sum()), 9)
        2.0
    """

    _gram_matrix = _quadrature_gram

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, BSplineBasis) and (
            (self.order, self.knots) == (other.order, other.knots)
        )

    __hash__ = BSplineBasis.__hash__


def interpolating_basis(
    sites: FloatArray, domain_range: Any, degree: int = 3
) -> tuple[SplineBasis, FloatArray]:
    """Return the splines that interpolate values at some sites.

    Returns:
        A basis with one function per site, and the matrix of shape ``(n_sites,
        n_sites)`` that takes a column of values at the sites to its coefficients.
    """
    unit = to_unit(sites, domain_range)
    splines = cardinal_splines(unit, degree)
    order = splines.k + 1
    knots = from_unit(np.r_[0, splines.t[order:-order], 1], domain_range)
    basis = SplineBasis(order=order, knots=knots.tolist())
    return basis, np.linalg.inv(unit_splines(basis)(unit))


class _Waves(Basis):
    """Cosines of given frequencies and phases, on the axis mapped to [0, 1]."""

    _gram_matrix = _quadrature_gram

    def _waves(self) -> tuple[FloatArray, FloatArray]:
        """Return each function's angular frequency and phase."""
        raise NotImplementedError

    def _evaluate(self, eval_points: FloatArray) -> FloatArray:
        frequencies, phases = self._waves()
        unit = to_unit(eval_points[..., 0], self.domain_range)
        heights = np.where(frequencies > 0, np.sqrt(2), 1)[:, None]
        return heights * np.cos(np.outer(frequencies, unit) - phases[:, None])


class CosineBasis(_Waves):
    r"""The eigenfunctions of :class:`CosineKernel`: :math:`\sqrt{2} \cos k \pi t`.

    Here :math:`k = 1, 2, \dots` and :math:`t` is the argument mapped to [0, 1].

    Args:
        domain_range: The interval; by default [0, 1].
        n_basis: The number of functions.

    Examples:
        >>> CosineBasis(n_basis=2)([0.0, 1.0])[..., 0].round(3)
        array([[ 1.414, -1.414],
               [ 1.414,  1.414]])
    """

    def __init__(self, domain_range: Any = None, n_basis: int = 20) -> None:
        super().__init__(domain_range=domain_range, n_basis=n_basis)

    def _waves(self) -> tuple[FloatArray, FloatArray]:
        return np.pi * np.arange(1.0, self.n_basis + 1), np.zeros(self.n_basis)

    def _derivative_basis_and_coefs(
        self, coefs: FloatArray, order: int = 1
    ) -> tuple[Any, FloatArray]:
        # These cosines are half of the waves whose period is twice the interval.
        period = 2 * float(np.ptp(self.domain_range))
        waves = PeriodicBasis(self.domain_range, 2 * self.n_basis + 1, period)
        padded = np.zeros((len(coefs), waves.n_basis))
        padded[:, 2::2] = coefs
        return waves.derivative_basis_and_coefs(padded, order)


class PeriodicBasis(_Waves):
    r"""The eigenfunctions of :class:`PeriodicKernel`.

    They are 1, then :math:`\sqrt{2} \sin 2 \pi k t` and :math:`\sqrt{2} \cos 2 \pi k t`
    in turn, with :math:`t` counted in periods from the start of the domain.

    Args:
        domain_range: The interval; by default [0, 1].
        n_basis: The number of functions; an even number is raised by one.
        period: By default the length of the interval.

    Examples:
        >>> hours = PeriodicBasis((1, 24), n_basis=5, period=24)
        >>> bool(np.allclose(hours(1), hours(25)))
        True
    """

    def __init__(
        self, domain_range: Any = None, n_basis: int = 21, period: float | None = None
    ) -> None:
        super().__init__(domain_range=domain_range, n_basis=n_basis | 1)
        self._period = period

    @property
    def period(self) -> float:
        """The period, in the units of the argument."""
        return self._period or float(np.ptp(self.domain_range))

    def _waves(self) -> tuple[FloatArray, FloatArray]:
        index = np.arange(self.n_basis)
        cycles = (index + 1) // 2 * np.ptp(self.domain_range) / self.period
        return 2 * np.pi * cycles, np.pi / 2 * (index % 2)

    def _derivative_basis_and_coefs(
        self, coefs: FloatArray, order: int = 1
    ) -> tuple[Any, FloatArray]:
        speeds = self._waves()[0][1::2] / np.ptp(self.domain_range)
        pairs = (coefs[:, 2::2] - 1j * coefs[:, 1::2]) * (1j * speeds) ** order
        derived = coefs * float(order == 0)
        derived[:, 1::2], derived[:, 2::2] = -pairs.imag, pairs.real
        return self.copy(), derived

    def __eq__(self, other: Any) -> bool:
        return bool(super().__eq__(other)) and self.period == other.period

    __hash__ = Basis.__hash__


class EigenfunctionBasis(Basis):
    """A kernel's leading eigenfunctions, computed on a grid and extended by Nyström.

    ``Kernel.basis`` makes one for kernels with no closed form.

    Args:
        kernel: Gives the kernel's matrix for two arrays of points of [0, 1].
        domain_range: The interval.
        sites: Points of [0, 1].
        weights: Their quadrature weights.
        n_basis: The most functions to keep; those lost in rounding are dropped.

    Attributes:
        eigenvalues: One for each function, the largest first.
    """

    _gram_matrix = _quadrature_gram

    def __init__(
        self,
        kernel: Callable[[FloatArray, FloatArray], FloatArray],
        domain_range: Any,
        sites: FloatArray,
        weights: FloatArray,
        n_basis: int,
    ) -> None:
        root = np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(root * kernel(sites, sites) * root.T)
        keep = np.flatnonzero(values > 1e-11 * values[-1])[::-1][:n_basis]
        self.kernel, self.sites = copy.deepcopy(kernel), sites
        self.eigenvalues = values[keep]
        self._extension = (root * vectors[:, keep] / values[keep]).T
        super().__init__(domain_range=domain_range, n_basis=len(keep))

    def _evaluate(self, eval_points: FloatArray) -> FloatArray:
        r"""Return :math:`\phi_k(t) = \sum_i w_i K(s_i, t) \phi_k(s_i) / \lambda_k`."""
        unit = to_unit(eval_points[..., 0], self.domain_range)
        distinct, index = np.unique(unit, return_inverse=True)
        return (self._extension @ self.kernel(self.sites, distinct))[:, index]

    def _derivative_basis_and_coefs(
        self, coefs: FloatArray, order: int = 1
    ) -> tuple[Any, FloatArray]:
        basis, values = spline_approximation(self)
        return basis.derivative_basis_and_coefs(coefs @ values, order)

    def __eq__(self, other: Any) -> bool:
        return bool(super().__eq__(other)) and np.array_equal(
            self._extension, other._extension
        )

    __hash__ = Basis.__hash__


def spline_approximation(basis: Any) -> tuple[SplineBasis, FloatArray]:
    """Interpolate the functions of a basis by quintic splines on a fine grid.

    Returns:
        The splines, and the coefficients on them, of shape ``(n_basis, n_splines)``.
    """
    unit = np.linspace(0, 1, _FINE)
    values = basis(from_unit(unit, basis.domain_range))[..., 0]
    fitted = make_interp_spline(unit, values.T, 5)
    knots = from_unit(fitted.t[5:-5], basis.domain_range)
    return SplineBasis(order=6, knots=knots.tolist()), fitted.c.T


def values_on_grid(function: Any, grids: Sequence[FloatArray]) -> FloatArray:
    """Evaluate FData on a product of grids, as ``function(grids, grid=True)`` does.

    A tensor basis is evaluated axis by axis, where scikit-fda would evaluate every
    product of functions at every point.

    Returns:
        An array of shape ``(n_samples, *map(len, grids), dim_codomain)``.
    """
    if not isinstance(getattr(function, "basis", None), TensorBasis):
        return function(grids, grid=True)
    pairs = zip(function.basis.basis_list, grids, strict=False)
    values = [basis(grid)[..., 0] for basis, grid in pairs]
    coefs = function.coefficients.reshape(len(function), *map(len, values), -1)
    return transform(coefs, [*values, None])

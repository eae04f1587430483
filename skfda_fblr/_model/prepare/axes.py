"""Give each axis its kind, quadrature, basis and penalty."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from skfda.representation.basis import Basis

from ..._core.axis import Axis, Kind, Penalty, kind_of, share_budget
from ..._core.grids import cardinal_splines, thin, trapezoid_weights
from ..._core.types import FloatArray
from ..._input.labelled import is_text
from ..._input.reader import Reader
from ..._input.surfaces import Domain
from ...rkhs import Kernel, MaternKernel, RKHSRegularization, SobolevKernel
from ...rkhs._bases import from_unit, interpolating_basis, to_unit
from ...rkhs._numerical_kernels import call_on_grid, check_positive_semidefinite
from ..parameters import bad, per_axis

# Most functions on one axis: of a given kernel, of a chosen one, and after growing.
_MOST_GIVEN, _MOST_CHOSEN, _MOST_GROWN = 128, 256, 640
# How much of X is looked at to tell an axis's kind.
_CELLS_INSPECTED, _FEWEST_INSPECTED = 2**18, 8
_CHANNEL_NAMES = ("channel", "sensor", "electrode", "variable", "exposure")


@dataclass(frozen=True)
class AxisPlan:
    """What the user asked of one axis; ``None`` leaves a part to be chosen."""

    grid: FloatArray
    ends: tuple[float, float]
    regularization: Any
    basis: Any
    kind: Kind = field(default_factory=Kind)
    deviations: FloatArray | None = None

    @property
    def is_adaptive(self) -> bool:
        """Whether both the kernel and the basis are chosen from the data."""
        return self.regularization is None and self.basis is None

    @property
    def kernel(self) -> Kernel | None:
        """The kernel that was given, if any."""
        if isinstance(self.regularization, RKHSRegularization):
            return self.regularization.as_kernel()
        return None

    def n_coordinates(self, size: int) -> int:
        """Return about how many entries the design has along ``build(size)``."""
        if self.basis is None:
            return size
        if self.regularization is not None:
            return int(self.basis.n_basis)
        # A Matérn prior reaches a given basis through more sites than it has functions.
        return max(3 * int(self.basis.n_basis) // 2, 8)

    def build(self, size: int) -> Axis:
        """Return the axis, with about ``size`` functions."""
        kernel = self.kernel
        period = kernel.period_of(self.grid) if kernel else None
        length = self.ends[1] - self.ends[0]
        weights = trapezoid_weights(self.grid, period) / length

        penalty, sites, basis = None, None, self.basis
        if self.regularization is not None:
            if basis is None:
                basis = (kernel or SobolevKernel()).basis(self.grid, size, self.ends)
            to_basis: FloatArray = np.eye(basis.n_basis)
            penalty = Penalty.from_matrix(self.regularization.penalty_matrix(basis))
        elif basis is None:
            points = thin(self.grid, size)
            basis, to_basis = interpolating_basis(points, self.ends)
            sites = to_unit(points, self.ends)
        else:
            sites = np.linspace(0, 1, self.n_coordinates(size))
            fine = np.linspace(0, 1, 8 * len(sites))
            functions = basis(from_unit(fine, self.ends))[..., 0].T
            to_basis = np.linalg.pinv(functions, 1e-8) @ cardinal_splines(sites)(fine)
        values = basis(self.grid)[..., 0].T
        values = values if sites is None else values @ to_basis
        return Axis(
            weights,
            length,
            basis,
            to_basis,
            values,
            penalty,
            sites,
            period=self.kind.period and self.kind.period / length,
            is_channels=self.kind.is_channels,
            deviations=self.deviations,
        )

    def fitted_regularization(self, shape: FloatArray) -> Any:
        """Return the regularization given, or the one with a chosen Matérn shape."""
        if self.regularization is not None:
            return self.regularization
        return RKHSRegularization(MaternKernel(*np.exp(shape[:2]).tolist()))


def plan_axes(
    domain: Domain, regularization: Any, coef_basis: Any, *, choose: bool
) -> list[AxisPlan]:
    """Check the per-axis parameters; without ``choose``, the default is Sobolev."""
    n_axes, plans = len(domain.shape), []
    for grid, ends, penalty, basis in zip(
        domain.grids,
        domain.ranges,
        per_axis("regularization", regularization, n_axes),
        per_axis("coef_basis", coef_basis, n_axes),
        strict=True,
    ):
        if isinstance(penalty, Kernel) or (penalty is None and not choose):
            penalty = RKHSRegularization(penalty)
        if penalty is not None and (
            isinstance(penalty, type) or not hasattr(penalty, "penalty_matrix")
        ):
            expected = "None, RKHSRegularization(kernel) or a scikit-fda regularization"
            raise bad("regularization", expected, penalty)
        plans.append(AxisPlan(grid, ends, penalty, _checked_basis(basis, grid, ends)))
    return plans


def with_kinds(plans: Sequence[AxisPlan], reader: Reader) -> list[AxisPlan]:
    """Decide whether each axis is a line, a circle or a set of channels.

    What the user said comes first: a periodic kernel, labels, any other kernel or
    basis. Where nothing was said, X shows it.
    """
    domain, some, decided = reader.domain, None, []
    for index, plan in enumerate(plans):
        if plan.kernel and (period := plan.kernel.period_of(plan.grid)):
            kind = Kind(period=period)
        elif is_labelled_as_channels(domain, index):
            kind = Kind(is_channels=True)
        elif not plan.is_adaptive:
            kind = Kind()
        else:
            if some is None:
                count = max(_CELLS_INSPECTED // prod(domain.shape), _FEWEST_INSPECTED)
                some = reader.take(slice(count))
            kind = kind_of(some, index, plan.grid)
        decided.append(replace(plan, kind=kind))
    return decided


def with_deviations(
    plans: Sequence[AxisPlan], reader: Reader, weights: FloatArray
) -> list[AxisPlan]:
    """Measure each channel: the root of its cells' mean variance between samples."""
    if len(plans) == 1 or not any(plan.kind.is_channels for plan in plans):
        return list(plans)
    unit = np.abs(reader.first).max() or 1.0
    work = partial(_powers, reader.first, unit)
    ((means, squares),) = reader.combine(weights[None] / weights.sum(), work)
    variances, inside = np.maximum(squares - means**2, 0), ~reader.domain.outside
    measured = list(plans)
    for index, plan in enumerate(plans):
        if plan.kind.is_channels:
            others = tuple(axis for axis in range(len(plans)) if axis != index)
            mean = variances.sum(others) / np.maximum(inside.sum(others), 1)
            measured[index] = replace(plan, deviations=unit * np.sqrt(mean))
    return measured


def _powers(origin: FloatArray, unit: float, values: FloatArray) -> FloatArray:
    departures = (values - origin) / unit
    return np.stack([departures, departures**2], axis=1)


def is_labelled_as_channels(domain: Domain, index: int) -> bool:
    """Say whether an axis has text for its points, or a name such as "sensor"."""
    name = str(domain.names[index]).lower().removesuffix("s")
    has_text = bool(domain.coordinates) and is_text(domain.coordinates[index])
    return has_text or name in _CHANNEL_NAMES


def first_sizes(plans: Sequence[AxisPlan], n_samples: int) -> list[int]:
    """Size the bases so that a fit stays quick; few samples can afford more."""
    if not any(plan.is_adaptive for plan in plans):
        budget = 32**2 if len(plans) <= 2 else 16**3
        limits = [min(len(plan.grid), _MOST_GIVEN) for plan in plans]
        sizes = share_budget(limits, budget)
        # A kernel's own basis may need more functions than a short grid has points.
        return [
            max(size, 32) if size == len(plan.grid) and len(plans) <= 2 else size
            for size, plan in zip(sizes, plans, strict=True)
        ]
    least = 24**2 if len(plans) <= 2 else 14**3
    limits = [_limit(plan, _MOST_CHOSEN) for plan in plans]
    return share_budget(limits, np.clip(2**17 / n_samples, least, 4096))


def grown_sizes(
    plans: Sequence[AxisPlan],
    sizes: Sequence[int],
    grow: Sequence[bool],
    n_samples: int,
    *,
    as_terms: bool,
) -> list[int]:
    """Enlarge some axes as far as time and memory allow.

    A sum of terms costs only a pass over the design, so it goes straight to the finest.
    """
    budget = 16384 if n_samples <= 1024 else np.clip(2**26 / n_samples, 1024, 4096)
    if as_terms:
        budget = max(budget, 2**26 / n_samples)
    limits = [
        min(_MOST_GROWN if as_terms else 3 * size, _limit(plan, _MOST_GROWN))
        for plan, size, flag in zip(plans, sizes, grow, strict=True)
        if flag
    ]
    held = np.prod([size for size, flag in zip(sizes, grow, strict=True) if not flag])
    new = iter(share_budget(limits, budget / held))
    return [
        max(s, next(new)) if flag else s for s, flag in zip(sizes, grow, strict=True)
    ]


def read_covariances(covariance: Any, domain: Domain) -> list[FloatArray] | None:
    """Return known covariance factors as matrices on the ascending grids."""
    if covariance is None:
        return None
    matrices = []
    given = per_axis("covariance", covariance, len(domain.shape))
    for axis, (factor, grid) in enumerate(zip(given, domain.given_grids, strict=True)):
        if callable(factor):
            factor = call_on_grid(factor, grid, grid)
        matrix = np.asarray(factor)
        if matrix.shape != (len(grid),) * 2 or matrix.dtype.kind not in "iuf":
            raise ValueError(
                f"The 'covariance' of axis {axis} must be a callable or a matrix of "
                f"shape {(len(grid),) * 2}; got one of shape {matrix.shape}. Give a "
                "factor for every axis, or None to estimate them all."
            )
        check_positive_semidefinite(matrix, f"The 'covariance' of axis {axis}")
        order = np.argsort(grid)
        matrices.append(matrix.astype(float)[np.ix_(order, order)])
    return matrices


def _limit(plan: AxisPlan, most: int) -> int:
    if plan.basis is not None:
        return int(plan.basis.n_basis)
    return min(len(plan.grid), most if plan.is_adaptive else _MOST_GIVEN)


def _checked_basis(basis: Any, grid: FloatArray, ends: tuple[float, float]) -> Any:
    if basis is None:
        return None
    if not isinstance(basis, Basis) or (basis.dim_domain, basis.dim_codomain) != (1, 1):
        raise bad("coef_basis", "None or a Basis of one argument, for each axis", basis)
    if not basis.is_domain_range_fixed():
        return basis.rescale(ends)
    (low, high), slack = basis.domain_range[0], 1e-6 * (ends[1] - ends[0])
    if low > grid[0] + slack or high < grid[-1] - slack:
        raise ValueError(
            f"The 'coef_basis' has the domain {(low, high)}, which does not cover the "
            f"data's, {ends}. Give it that domain_range."
        )
    return basis.copy()

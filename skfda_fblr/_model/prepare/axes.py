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
from ..._core.tensor import FloatArray
from ..._input.domain import Domain, is_text
from ..._input.reader import Reader
from ..._input.sampling import words_of
from ..._input.surfaces import Surfaces
from ...rkhs import Kernel, RKHSRegularization, SobolevKernel
from ...rkhs._bases import from_unit, interpolating_basis, to_unit
from ...rkhs._kernels import call_on_grid, check_positive_semidefinite
from ..parameters import bad, is_one_of, per_axis

# Most functions on one axis: of a given kernel, of a chosen one, and after growing.
_MOST_GIVEN, _MOST_CHOSEN, _MOST_GROWN = 128, 256, 640
# How much of X is looked at to tell an axis's kind.
_CELLS_INSPECTED, _FEWEST_INSPECTED = 2**18, 8
_CHANNEL_NAMES = ("channel", "sensor", "electrode", "variable", "exposure")


@dataclass
class AxisPlan:
    """What the user asked of one axis; ``None`` leaves a part to be chosen.

    Attributes:
        is_summed: Whether the model sums over the points, and does not integrate.
        is_adaptive: Whether both the kernel and the basis are chosen from the data.
        kernel: The kernel that was given, if any.
        most_functions: How large the basis may become.
        n_coordinates: The design's size along this axis, if a given basis settles it.
    """

    grid: FloatArray
    ends: tuple[float, float]
    regularization: Any
    basis: Any
    kind: Kind = field(default_factory=Kind)
    deviations: FloatArray | None = None
    is_summed: bool = False

    def __post_init__(self) -> None:
        self.is_adaptive = self.regularization is None and self.basis is None
        is_rkhs = isinstance(self.regularization, RKHSRegularization)
        self.kernel = self.regularization.as_kernel() if is_rkhs else None
        self.n_coordinates = None if self.basis is None else int(self.basis.n_basis)
        most = _MOST_GROWN if self.is_adaptive else _MOST_GIVEN
        self.most_functions = self.n_coordinates or min(len(self.grid), most)
        if self.n_coordinates and self.regularization is None:
            # A Matérn prior reaches a basis through more sites than it has functions.
            self.n_coordinates = max(3 * self.n_coordinates // 2, 8)

    def build(self, size: int) -> Axis:
        """Return the axis, with about ``size`` functions."""
        kernel = self.kernel
        period = kernel.period_of(self.grid) if kernel else None
        span = self.ends[1] - self.ends[0]
        weights, length = trapezoid_weights(self.grid, period) / span, span
        if self.is_summed:
            length = len(self.grid)
            weights = np.full(length, 1 / length)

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
            sites = np.linspace(0, 1, self.n_coordinates or size)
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
            period=self.kind.period and self.kind.period / span,
            is_channels=self.kind.is_channels,
            deviations=self.deviations,
        )


def plan_axes(
    domain: Domain, regularization: Any, coef_basis: Any, *, choose: bool
) -> list[AxisPlan]:
    """Check the per-axis parameters; without ``choose``, the default is Sobolev."""
    n_axes, plans = len(domain.shape), []
    penalties = per_axis("regularization", regularization, n_axes)
    bases = per_axis("coef_basis", coef_basis, n_axes)
    asked = zip(domain.grids, domain.ranges, penalties, bases, strict=True)
    for grid, ends, penalty, basis in asked:
        if isinstance(penalty, Kernel) or (penalty is None and not choose):
            penalty = RKHSRegularization(penalty)
        is_penalty = hasattr(penalty, "penalty_matrix")
        if isinstance(penalty, type) or not (penalty is None or is_penalty):
            expected = "None, RKHSRegularization(kernel) or a scikit-fda regularization"
            raise bad("regularization", expected, penalty)
        if basis is not None:
            basis = _checked_basis(basis, grid, ends)
        plans.append(AxisPlan(grid, ends, penalty, basis))
    return plans


def with_integration(
    plans: Sequence[AxisPlan], integration: Any, surfaces: Surfaces
) -> list[AxisPlan]:
    """Say which axes are summed over. An X on a basis has no points of its own."""
    rules, decided = per_axis("integration", integration, len(plans)), []
    for plan, rule, name in zip(plans, rules, surfaces.domain.names, strict=True):
        if not is_one_of(rule, "auto", "trapezoid", "sum"):
            expected = "'auto', 'trapezoid' or 'sum', for each axis"
            raise bad("integration", expected, integration)
        if rule == "sum" and surfaces.bases:
            raise ValueError(
                "integration='sum' needs the points to sum over, and X is on a basis. "
                "Pass X.to_grid(points)."
            )
        is_lag = not surfaces.bases and bool(words_of(name) & {"lag", "lags"})
        is_summed = is_lag if rule == "auto" else rule == "sum"
        decided.append(replace(plan, is_summed=is_summed))
    return decided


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
    limits = [min(plan.most_functions, _MOST_CHOSEN) for plan in plans]
    return share_budget(limits, np.clip(2**17 / n_samples, least, 4096))


def grown_sizes(
    plans: Sequence[AxisPlan],
    sizes: Sequence[int],
    grow: Sequence[bool],
    n_samples: int,
    as_terms: bool,
) -> list[int]:
    """Enlarge some axes as far as time and memory allow.

    A sum of terms costs only a pass over the design, so it goes straight to the finest.
    """
    budget = 16384 if n_samples <= 1024 else np.clip(2**26 / n_samples, 1024, 4096)
    if as_terms:
        budget = max(budget, 2**26 / n_samples)
    grown, which = np.array(sizes), np.array(grow)
    limits = np.array([plan.most_functions for plan in plans])
    limits = limits if as_terms else np.minimum(limits, 3 * grown)
    grown[which] = share_budget(limits[which].tolist(), budget / grown[~which].prod())
    return np.maximum(grown, sizes).tolist()


def read_covariances(covariance: Any, domain: Domain) -> list[FloatArray]:
    """Return known covariance factors as matrices on the ascending grids."""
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


def _checked_basis(basis: Any, grid: FloatArray, ends: tuple[float, float]) -> Any:
    """Return a copy of a given basis, on the data's domain if it has none."""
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

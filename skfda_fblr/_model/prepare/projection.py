"""One functional predictor: what was asked of it, and its design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from skfda.representation import FData
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from ..._core.axis import Axis
from ..._core.covariance import site_spreads
from ..._core.fit import Block, Folds, Options
from ..._core.tensor import FloatArray, transform
from ..._input.domain import Domain
from ..._input.reader import Reader
from ..._input.table import naming_column
from ..._runtime.parallel import Progress, one_thread
from ..fitted.predictor import Predictor, project
from ..parameters import for_column, read_rank, read_tuning
from .axes import (
    AxisPlan,
    first_sizes,
    plan_axes,
    read_covariances,
    with_deviations,
    with_integration,
    with_kinds,
)
from .training import TrainingSet


@dataclass(frozen=True)
class PredictorPlan:
    """What the user asked of one predictor.

    Attributes:
        first_sizes: How many functions each axis starts with.
        covariances: The known covariance factors on the ascending grids, if any.
        start: A coefficient on the grid to start from, if any.
    """

    name: Any
    reader: Reader
    axes: Sequence[AxisPlan]
    options: Options
    first_sizes: Sequence[int]
    covariances: list[FloatArray] | None
    start: FloatArray | None

    def n_coordinates(self, sizes: Sequence[int]) -> int:
        """Return about how many entries the design has, on axes of these sizes."""
        pairs = zip(self.axes, sizes, strict=True)
        return prod(axis.n_coordinates or size for axis, size in pairs)


@dataclass(frozen=True)
class Projection:
    """A predictor projected on axes of about ``sizes`` functions.

    Attributes:
        growable: The axes that could have more.
    """

    plan: PredictorPlan
    sizes: Sequence[int]
    predictor: Predictor
    block: Block
    growable: Sequence[int] = ()


def plan_predictor(
    name: Any, data: TrainingSet, y: FloatArray, folds: Folds, progress: Progress
) -> PredictorPlan:
    """Check the parameters that depend on a predictor, and start reading it."""
    spec, domain = data.spec, data.surfaces[name].domain
    asked = for_column(spec, name, list(data.surfaces))
    tuning = read_tuning(asked["smoothing_parameter"], len(domain.shape))
    choose, init, known = isinstance(tuning, str), asked["init"], asked["covariance"]
    penalties, bases = asked["regularization"], asked["coef_basis"]
    axes = plan_axes(domain, penalties, bases, choose=choose)
    axes = with_integration(axes, asked["integration"], data.surfaces[name])
    covariances = None if known is None else read_covariances(known, domain)
    options = Options(
        read_rank(asked["n_components"], domain.shape),
        tuning,
        bool(spec.deflation),
        init if isinstance(init, str) and init == "ridge" else None,
        spec.tol,
        spec.max_iter,
        folds,
        partial(progress.map, n_jobs=spec.n_jobs),
        progress.advance,
    )
    reader, start = data.open(name, progress.advance), None
    if len(axes) == 1:
        # A curve is one term, so it has no rank to limit and no terms to start.
        rank = "full" if options.uses_paper_penalty else "auto"
        options = replace(options, rank=rank, deflation=False)
    elif not isinstance(init, str):
        start = _read_start(init, data, name, reader.domain, y)
    axes = with_kinds(axes, reader)
    if len(axes) > 1 and any(axis.kind.is_channels for axis in axes):
        axes = with_deviations(axes, reader, data.given_weights[data.kept])
    sizes = first_sizes(axes, len(data))
    return PredictorPlan(name, reader, axes, options, sizes, covariances, start)


def build(
    plan: PredictorPlan,
    sizes: Sequence[int] | None,
    data: TrainingSet,
    progress: Progress,
) -> Projection:
    """Build the axes, by default of their first sizes, and project the samples."""
    sizes = sizes or plan.first_sizes
    progress.stage("Projecting", len(data))
    with one_thread():
        axes = list(map(AxisPlan.build, plan.axes, sizes))
    weights = data.given_weights[data.kept]
    centring = weights if data.covariates.has_intercept else None
    with naming_column(plan.name, len(data.surfaces)):
        predictor, design = project(plan.name, plan.reader, axes, centring)
    progress.stage("Fitting")
    if not plan.options.uses_paper_penalty:
        spreads = site_spreads(design, axes, weights / weights.sum())
        for axis, asked, spread in zip(axes, plan.axes, spreads, strict=True):
            axis.spreads = spread if asked.is_adaptive else None
    if plan.covariances is not None:
        share = predictor.scale ** (2 / len(axes))
        axes = list(map(partial(_with_covariance, share), axes, plan.covariances))
    options = plan.options
    if plan.start is not None:
        start = transform(plan.start, [axis.fitting for axis in axes])
        options = replace(options, init=start / (np.abs(start).max() or 1.0))
    pairs = enumerate(zip(plan.axes, sizes, strict=True))
    growable = [a for a, (p, size) in pairs if p.is_adaptive and size < len(p.grid)]
    block = Block(design, axes, options)
    return Projection(plan, sizes, replace(predictor, axes=axes), block, growable)


def _with_covariance(share: float, axis: Axis, known: FloatArray) -> Axis:
    """Give an axis a covariance factor that is known on its grid."""
    factor = axis.projection.T @ known @ axis.projection / share
    # The data may vary where a singular factor says that they do not.
    factor += 1e-13 * np.trace(factor) / np.trace(axis.gram) * axis.gram
    return replace(axis, covariance=factor, covariance_scale=share * axis.length**2)


def _read_start(
    init: Any, data: TrainingSet, name: Any, domain: Domain, y: FloatArray
) -> FloatArray | None:
    """Return the starting surface on the grid, or ``None`` if there is none."""
    surface = init
    if not isinstance(init, FData):
        surface = getattr(_fitted(init, data, name, y), "coef_", None)
    if not _is_one_surface(surface, domain):
        raise ValueError(
            "The 'init' parameter must be, or have as its coef_, one surface as FData "
            "on the domain of X."
        )
    values = surface(domain.grids, grid=True).reshape(domain.shape)
    values = np.where(domain.outside, 0, values)
    if not np.isfinite(values).all() or (surface is init and not values.any()):
        raise ValueError(
            "The 'init' surface is zero, or contains NaN or infinity. Give a finite, "
            "non-zero one, or init='auto'."
        )
    # An estimator that found no signal leaves the choice to the usual start.
    return values if values.any() else None


def _fitted(estimator: Any, data: TrainingSet, name: Any, y: FloatArray) -> Any:
    """Return an estimator that is fitted already, or fit a clone to one predictor."""
    if hasattr(estimator, "coef_"):
        return estimator
    estimator, X = clone(estimator), data.functional[name]
    if not isinstance(X, FData) and "grid_points" in estimator.get_params():
        estimator.set_params(grid_points=data.surfaces[name].domain.given_grids)
    if has_fit_parameter(estimator, "sample_weight"):
        return estimator.fit(X, y, sample_weight=data.given_weights)
    return estimator.fit(X, y)


def _is_one_surface(surface: Any, domain: Domain) -> bool:
    """Say whether this is one scalar function that covers the inner grid points."""
    if not isinstance(surface, FData) or surface.dim_domain != len(domain.shape):
        return False
    pairs = zip(surface.domain_range, domain.grids, strict=True)
    covers = all(low <= grid[1] and high >= grid[-2] for (low, high), grid in pairs)
    return covers and (len(surface), surface.dim_codomain) == (1, 1)

"""One functional predictor: what was asked of it, and its design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from skfda.representation import FData
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from ..._core.axis import Axis
from ..._core.covariance import site_spreads
from ..._core.fit import Block, Folds, Options
from ..._core.tensor import transform
from ..._core.types import FloatArray
from ..._input.reader import Reader
from ..._input.surfaces import Domain
from ..._runtime.parallel import Progress, blas_threads
from ..fitted.layout import naming_column
from ..fitted.predictor import Predictor, project
from ..parameters import Spec, for_column, read_rank, read_tuning
from .axes import (
    AxisPlan,
    first_sizes,
    plan_axes,
    read_covariances,
    with_deviations,
    with_kinds,
)
from .training import TrainingSet


@dataclass(frozen=True)
class PredictorPlan:
    """What the user asked of one predictor.

    Attributes:
        covariances: The known covariance factors on the ascending grids, if any.
        start: A coefficient on the grid to start from, if any.
    """

    name: Any
    reader: Reader
    axes: Sequence[AxisPlan]
    options: Options
    covariances: list[FloatArray] | None
    start: FloatArray | None


@dataclass(frozen=True)
class Projection:
    """A predictor projected on axes of about ``sizes`` functions."""

    plan: PredictorPlan
    sizes: Sequence[int]
    predictor: Predictor
    block: Block


def plan_predictor(
    spec: Spec,
    name: Any,
    data: TrainingSet,
    y: FloatArray,
    folds: Folds,
    progress: Progress,
) -> PredictorPlan:
    """Check the parameters that depend on a predictor, and start reading it."""
    asked, domain = (
        for_column(spec, name, list(data.surfaces)),
        data.surfaces[name].domain,
    )
    tuning = read_tuning(asked["smoothing_parameter"], len(domain.shape))
    choose, init = isinstance(tuning, str), asked["init"]
    axes = plan_axes(
        domain, asked["regularization"], asked["coef_basis"], choose=choose
    )
    covariances = read_covariances(asked["covariance"], domain)
    options = Options(
        read_rank(asked["n_components"], domain.shape),
        tuning,
        bool(spec.deflation),
        init if isinstance(init, str) else "auto",
        spec.tol,
        spec.max_iter,
        folds,
        partial(progress.map, n_jobs=spec.n_jobs),
        progress.advance,
    )
    if len(axes) == 1:
        # A curve is one term, so it has no rank to limit.
        is_averaged = options.tunes_by("auto") and options.rank != "full"
        options = replace(
            options, rank="auto" if is_averaged else "full", deflation=False
        )
    reader = data.open(name, progress.advance)
    start = read_start(init, data, name, reader.domain, y)
    with naming_column(name, len(data.surfaces)):
        axes = with_kinds(axes, reader)
        axes = with_deviations(axes, reader, data.given_weights[data.kept])
    return PredictorPlan(name, reader, axes, options, covariances, start)


def build(
    plan: PredictorPlan,
    sizes: Sequence[int] | None,
    data: TrainingSet,
    progress: Progress,
) -> Projection:
    """Build the axes, by default of their first sizes, and project the samples."""
    sizes = sizes or first_sizes(plan.axes, len(data))
    progress.stage("Projecting", len(data))
    with blas_threads(max(sizes), max(sizes)):
        axes = list(map(AxisPlan.build, plan.axes, sizes))
    weights, centred = data.given_weights[data.kept], data.covariates.has_intercept
    with naming_column(plan.name, len(data.surfaces)):
        predictor, design = project(
            plan.name, plan.reader, axes, weights if centred else None
        )
    progress.stage("Fitting")
    if not plan.options.uses_paper_penalty:
        spreads = site_spreads(design, axes, weights / weights.sum())
        axes = [
            replace(axis, spreads=spread) if asked.is_adaptive else axis
            for axis, asked, spread in zip(axes, plan.axes, spreads, strict=True)
        ]
    if plan.covariances is not None:
        share = predictor.scale ** (2 / len(axes))
        axes = list(map(partial(_with_covariance, share), axes, plan.covariances))
    options = plan.options
    if plan.start is not None:
        start = transform(plan.start, [axis.fitting for axis in axes])
        options = replace(options, init=start / (np.abs(start).max() or 1.0))
    return Projection(
        plan, sizes, replace(predictor, axes=axes), Block(design, axes, options)
    )


def _with_covariance(share: float, axis: Axis, known: FloatArray) -> Axis:
    factor = axis.projection.T @ known @ axis.projection / share
    # The data may vary where a singular factor says that they do not.
    factor += 1e-13 * np.trace(factor) / np.trace(axis.gram) * axis.gram
    return replace(axis, covariance=factor, covariance_scale=share * axis.length**2)


def read_start(
    init: Any, data: TrainingSet, name: Any, domain: Domain, y: FloatArray
) -> FloatArray | None:
    """Return the starting surface on the grid, or ``None`` if there is none."""
    # A curve has no terms to start.
    if isinstance(init, str) or len(domain.shape) == 1:
        return None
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
    if hasattr(estimator, "coef_"):
        return estimator
    estimator = clone(estimator)
    if (
        not isinstance(data.functional[name], FData)
        and "grid_points" in estimator.get_params()
    ):
        estimator.set_params(grid_points=data.surfaces[name].domain.given_grids)
    if has_fit_parameter(estimator, "sample_weight"):
        return estimator.fit(data.functional[name], y, sample_weight=data.given_weights)
    return estimator.fit(data.functional[name], y)


def _is_one_surface(surface: Any, domain: Domain) -> bool:
    return (
        isinstance(surface, FData)
        and (len(surface), surface.dim_codomain) == (1, 1)
        and surface.dim_domain == len(domain.shape)
        and all(
            low <= grid[1] and high >= grid[-2]
            for (low, high), grid in zip(
                surface.domain_range, domain.grids, strict=True
            )
        )
    )

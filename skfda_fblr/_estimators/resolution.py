"""Project the predictors, on bases as fine as the data ask for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.backfitting import fit_pilots
from .._core.evidence.average import by_rank
from .._core.expansions import Product
from .._core.families import Gaussian
from .._core.fit import Fit
from .._core.problem import LeastSquares
from .._core.resolution import flipped_scores, is_too_coarse
from .._core.reweighting import null_problem
from .._core.starts import given_start
from .axes import first_sizes, grown_sizes
from .layout import naming_column
from .projection import PredictorPlan, Projection, build
from .runtime import Progress, blas_threads
from .training import Response, TrainingSet

# The rise in log evidence for which a larger basis is kept.
_WORTH_GROWING = 1.0
_CLASSES_TESTED = 2


@dataclass(frozen=True)
class Start:
    """One response's problem with no predictor, and its pilot fits if it needed any."""

    null: LeastSquares
    pilots: list[Fit] | None


def resolve(
    plans: Sequence[PredictorPlan],
    data: TrainingSet,
    responses: Sequence[Response],
    rng: Any,
    progress: Progress,
) -> tuple[list[Projection], list[Start]]:
    """Grow each basis while the residuals ask for it and the evidence rises."""

    def project(plan: PredictorPlan, sizes: Sequence[int]) -> Projection:
        progress.stage("Projecting", len(data))
        with naming_column(plan.name, len(plans)):
            return build(plan, sizes, data.covariates.has_intercept)

    def start(projections: list[Projection], is_grown: bool = False) -> list[Start]:
        progress.stage("Fitting")
        blocks, found = [each.block for each in projections], []
        with blas_threads(len(data), max(block.design[0].size for block in blocks)):
            for response in responses:
                samples = data.samples(blocks[0].design, response, plans)
                null = null_problem(samples, response.family)
                needed = any(map(_could_grow, projections)) or is_grown
                found.append(Start(null, fit_pilots(null, blocks) if needed else None))
        return found

    projections = [project(plan, first_sizes(plan.axes, len(data))) for plan in plans]
    if responses[0].values.ndim == 2:
        # The largest classes stand for all, each as a regression on zeros and ones.
        rows = responses[0].values
        largest = rows[np.argsort(-rows.sum(axis=1), kind="stable")[:_CLASSES_TESTED]]
        needed = any(map(_could_grow, projections))
        responses = [data.response(y, Gaussian()) for y in largest if needed]
    starts = start(projections)
    for index, plan in enumerate(plans):
        while True:
            sizes, grow = (
                projections[index].sizes,
                _too_coarse(projections, starts, index, rng),
            )
            if (larger := grown_sizes(plan.axes, sizes, grow, len(data))) == sizes:
                break
            trial = [
                *projections[:index],
                project(plan, larger),
                *projections[index + 1 :],
            ]
            trial_starts = start(trial, is_grown=True)
            gain = _evidence(trial, trial_starts, index) - _evidence(
                projections, starts, index
            )
            if gain < _WORTH_GROWING:
                break
            projections, starts = trial, trial_starts
    return projections, starts


def _could_grow(projection: Projection) -> list[int]:
    pairs = enumerate(zip(projection.plan.axes, projection.sizes, strict=True))
    return [
        i for i, (axis, size) in pairs if axis.is_adaptive and size < len(axis.grid)
    ]


def _evidence(projections: list[Projection], starts: list[Start], index: int) -> float:
    axes, options, total = (
        projections[index].block.axes,
        projections[index].block.options,
        0.0,
    )
    for start in starts:
        pilots = start.pilots
        assert pilots is not None
        score = (pilot := pilots[index]).score
        if pilot.expansion and len(axes) > 1:
            problem = start.null if len(pilots) == 1 else pilot.problem
            init = given_start(options.init, problem, axes)
            score = max(score, next(by_rank(problem, axes, options, pilot, init)).score)
        total += score
    return total


def _too_coarse(
    projections: list[Projection], starts: list[Start], index: int, rng: Any
) -> list[bool]:
    """Ask, for each axis that could grow, whether some response needs it to."""
    projection = projections[index]
    axes, could = projection.block.axes, _could_grow(projection)
    grow = [False] * len(axes)
    for start in starts if could else ():
        assert start.pilots is not None
        if isinstance(expansion := start.pilots[index].expansion, Product):
            sums = projection.plan.reader.combine(
                flipped_scores(start.pilots[index], rng)
            )
            matrices = [axis.projection for axis in axes]
            for axis in could:
                grow[axis] |= is_too_coarse(
                    sums, axis, matrices, expansion.roots, axes[axis].weights
                )
    return grow

"""One call of ``fit``, stage by stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from .._core.evidence import average
from .._core.expansions import Product
from .._core.fit import Fit, fit_nothing
from .._core.options import Folds
from .._core.penalised import paper
from .._core.problem import LeastSquares
from .._core.resolution import flipped_scores, is_too_coarse
from .._core.reweighting import null_problem
from .._core.starts import given_start
from .averaging import equation_of
from .axes import first_sizes, grown_sizes
from .blocks import Block, BlockPlan, build_block, plan_block
from .equation import Equation
from .layout import Layout
from .parameters import bad, is_one_of, read_rng
from .runtime import Progress, blas_threads
from .training import Response, TrainingSet

# The rise in log evidence for which a larger basis is kept.
_WORTH_GROWING = 1.0

Pilots = list[tuple[LeastSquares, Fit | None]]


def fit_model(
    model: Any, data: TrainingSet, responses: Sequence[Response], labels: Any = None
) -> tuple[Layout, list[Equation], list[Fit]]:
    """Return the layout, each response's equation, and the fits that have weight."""
    with Progress(bool(model.verbose)) as progress:
        y = np.zeros(len(data.given_weights))
        y[data.kept] = responses[0].values
        folds = _folds(model, data, y, labels)
        plan = plan_block(model, data, y, folds, progress)
        # With no seed the fit is still the same every time.
        rng = read_rng(model.random_state or 0)
        block, pilots = _resolve(plan, data, responses, rng, progress)
        with blas_threads(len(data), block.design[0].size):
            found = [_candidates(block, *each) for each in pilots]
            equations = [
                equation_of(block, null, fits, response)
                for (null, _), fits, response in zip(
                    pilots, found, responses, strict=True
                )
            ]
    used = [fit for fits in found for fit in fits if fit.weight]
    return Layout([block.predictor], data.covariates), equations, used


def _candidates(block: Block, problem: LeastSquares, pilot: Fit | None) -> list[Fit]:
    if problem.is_trivial:
        return [fit_nothing(problem)]
    method = paper if block.options.uses_paper_penalty else average
    return method.fit_candidates(problem, block.predictor.axes, block.options, pilot)


def _resolve(
    plan: BlockPlan,
    data: TrainingSet,
    responses: Sequence[Response],
    rng: Any,
    progress: Progress,
) -> tuple[Block, Pilots]:
    """Grow the bases while the residuals ask for it and the evidence rises."""

    def at(sizes: Sequence[int]) -> tuple[Block, Pilots]:
        progress.stage("Projecting", len(data))
        block = build_block(plan, sizes, data.covariates.has_intercept)
        progress.stage("Fitting")
        as_counts, pilots = not isinstance(plan.options.tuning, str), Pilots()
        with blas_threads(len(data), block.design[0].size):
            for response in responses:
                samples = data.samples(block.design, response, as_counts=as_counts)
                problem, pilot = null_problem(samples, response.family), None
                if any(a.is_adaptive for a in plan.axes) and not problem.is_trivial:
                    pilot = average.fit_pilot(
                        problem, block.predictor.axes, plan.options
                    )
                pilots.append((problem, pilot))
        return block, pilots

    now = at(first_sizes(plan.axes, len(data)))
    while True:
        sizes = now[0].sizes
        larger = grown_sizes(plan.axes, sizes, _too_coarse(*now, rng), len(data))
        if larger == sizes or _evidence(*(grown := at(larger))) < (
            _evidence(*now) + _WORTH_GROWING
        ):
            return now
        now = grown


def _evidence(block: Block, pilots: Pilots) -> float:
    axes, options, total = block.predictor.axes, block.options, 0.0
    for problem, pilot in pilots:
        if pilot:
            init = given_start(options.init, problem, axes)
            one_term = next(average.by_rank(problem, axes, options, pilot, init))
            total += max(pilot.score, one_term.score)
    return total


def _too_coarse(block: Block, pilots: Pilots, rng: Any) -> list[bool]:
    """Ask, for each axis that could grow, whether some response needs it to."""
    axes, grow = block.predictor.axes, [False] * len(block.sizes)
    could = [
        index
        for index, (plan, size) in enumerate(
            zip(block.plan.axes, block.sizes, strict=True)
        )
        if plan.is_adaptive and size < len(plan.grid)
    ]
    for _, pilot in pilots:
        if not could or pilot is None:
            continue
        assert isinstance(pilot.expansion, Product)
        sums = block.plan.reader.combine(flipped_scores(pilot, rng))
        projections = [axis.projection for axis in axes]
        for index in could:
            grow[index] |= is_too_coarse(
                sums, index, projections, pilot.expansion.roots, axes[index].weights
            )
    return grow


def _folds(model: Any, data: TrainingSet, y: Any, labels: Any) -> Folds:
    """Return the folds of ``cv``, as rows of the samples that have weight."""
    if not is_one_of(model.smoothing_parameter, "cv"):
        return ()
    target = y if labels is None else labels
    splitter = check_cv(model.cv, target, classifier=labels is not None)
    rows, has_weight = np.cumsum(data.given_weights > 0) - 1, data.given_weights > 0
    folds = [
        (rows[train][has_weight[train]], rows[test][has_weight[test]])
        for train, test in splitter.split(np.zeros(len(y)), target)
        if has_weight[test].any()
    ]
    if not folds or any(len(train) <= data.columns.shape[1] for train, _ in folds):
        raise bad("cv", "folds that each leave samples to train and test on", model.cv)
    return folds

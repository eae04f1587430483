"""One call of ``fit``, stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.design.options import Folds
from ..._core.solvers.backfitting import Block, solve
from ..._core.solvers.fit import Fit
from ..._core.solvers.reweighting import null_problem
from ..._core.types import FloatArray
from ..._runtime.progress import Progress
from ..._runtime.threads import one_thread, threads_for
from ..fitted.equation import Equation, stacked_coefs
from ..fitted.imputation import unobserved_variance
from ..fitted.layout import Layout, naming_column
from ..parameters import check_nonlinear, check_options, read_rng, warn_of_unused
from ..prepare.dependence import sets_of, with_dependence
from ..prepare.folds import folds_of
from ..prepare.projection import PredictorPlan, Projection, build, plan_predictor
from ..prepare.training import Response, TrainingSet
from .averaging import equation_of
from .calibration import calibrated, precisions_with_gaps
from .inspection import inspected
from .memory import check_memory
from .nonlinear import combined, expand
from .outcome import Outcome, outcome_of, outcomes_of_classes
from .resolution import Solved, resolve

# Gaps that leave the samples' precisions closer than this factor need no second fit.
_UNEQUAL = 1.25


@dataclass(frozen=True)
class Fitted:
    """What ``fit`` found.

    Attributes:
        equations: One for each response.
        variances: Each one's estimates for the noise and the groups, by name.
        fits: The core's fits that have weight.
        replicates: The positions in X of each set of repeated samples.
    """

    layout: Layout
    equations: list[Equation]
    variances: list[dict[str, float]]
    fits: list[Fit]
    replicates: list[list[int]]


def fit_model(
    model: Any, data: TrainingSet, responses: Sequence[Response], labels: Any = None
) -> Fitted:
    """Fit a model from start to end.

    Args:
        model: The estimator, whose parameters are read.
        data: The samples.
        responses: What to predict.
        labels: A classifier's classes, numbered, which the folds keep in balance.
    """
    check_options(model)
    with Progress(bool(model.verbose)) as progress:
        with one_thread():
            plans, folds = _plan(model, data, responses, labels, progress)
            first = [build(plan, None, data, progress) for plan in plans]
            data = with_dependence(data, first, responses)

        linear, final, outcomes = _search(
            model, first, data, responses, folds, progress
        )
        equations = [equation_of(final, each) for each in outcomes]
        gaps = _gaps(final, equations, data)
        precisions = precisions_with_gaps(outcomes, equations, gaps)
        if precisions.max() > _UNEQUAL * precisions.min():
            data = replace(data, precisions=precisions)
            linear, final, outcomes = _search(
                model, first, data, responses, folds, progress
            )
            equations = [equation_of(final, each) for each in outcomes]
            gaps = _gaps(final, equations, data)

        with threads_for([each.block for each in linear]):
            equations = [
                calibrated(equation, outcome, data, gap)
                for equation, outcome, gap in zip(
                    equations, outcomes, gaps, strict=True
                )
            ]
            equations, populations = inspected(equations, final, linear, data)
    layout = Layout(
        [each.predictor for each in final],
        data.covariates,
        data.has_offset,
        data.column_names,
        populations,
        [
            data.sparse[name].imputer if name in data.sparse else None
            for name in data.surfaces
        ],
    )
    fits = [fit for outcome in outcomes for fit in outcome.fits]
    return Fitted(
        layout, equations, [o.variances for o in outcomes], fits, sets_of(data)
    )


def _plan(
    model: Any,
    data: TrainingSet,
    responses: Sequence[Response],
    labels: Any,
    progress: Progress,
) -> tuple[list[PredictorPlan], Folds]:
    """Check the parameters against the data; return the folds that the default uses."""
    y = np.zeros(len(data.given_weights))
    y[data.kept] = np.atleast_2d(responses[0].values)[0]
    folds, plans = folds_of(model, data, y, labels), []
    for name in data.surfaces:
        with naming_column(name, len(data.surfaces)):
            plans.append(plan_predictor(model, name, data, y, folds, progress))
    methods = [plan.options for plan in plans]
    check_nonlinear(model, methods)
    check_memory(plans, data, responses, bool(model.nonlinear))
    warn_of_unused(model, methods)
    return plans, () if all(each.uses_paper_penalty for each in methods) else folds


def _search(
    model: Any,
    first: list[Projection],
    data: TrainingSet,
    responses: Sequence[Response],
    folds: Folds,
    progress: Progress,
) -> tuple[list[Projection], list[Projection], list[Outcome]]:
    """Return the linear projections, those of the outcomes, and the outcomes."""
    # With no seed the fit is still the same every time.
    rng = read_rng(model.random_state or 0)
    linear, solved = resolve(first, data, responses, rng, progress)
    outcomes = _outcomes(
        [each.block for each in linear], data, responses, folds, solved
    )
    if not model.nonlinear:
        return linear, linear, outcomes
    progress.stage("Expanding")
    expanded = [expand(each, data) for each in linear]
    progress.stage("Fitting curves")
    curved = _outcomes([each.curved for each in expanded], data, responses, folds, [])
    outcomes = combined(outcomes, curved, expanded, data, responses[0].values.ndim == 2)
    return linear, [each.joint for each in expanded], outcomes


def _outcomes(
    blocks: list[Block],
    data: TrainingSet,
    responses: Sequence[Response],
    folds: Folds,
    solved: Sequence[Solved],
) -> list[Outcome]:
    """Solve for each response, unless that has been done, and validate."""
    stack = data.dependence.is_tuned and (data.groups is not None or bool(folds))
    with threads_for(blocks):
        if (first := responses[0]).values.ndim == 2:
            samples = data.samples(blocks[0].design, first)
            return outcomes_of_classes(first, samples, blocks, data.dependence, folds)
        if not solved:
            nulls = (
                null_problem(data.samples(blocks[0].design, r), r.family)
                for r in responses
            )
            solved = [Solved(null, [], solve(null, blocks, None)) for null in nulls]
        return [
            outcome_of(
                response,
                each.null,
                blocks,
                each.solution,
                data.dependence,
                folds,
                stack,
            )
            for response, each in zip(responses, solved, strict=True)
        ]


def _gaps(
    projections: Sequence[Projection], equations: Sequence[Equation], data: TrainingSet
) -> FloatArray:
    """Return the variance that imputation leaves in each equation, for each sample."""
    predictors = [each.predictor for each in projections]
    gaps = unobserved_variance(predictors, data.sparse, stacked_coefs(equations))
    return np.broadcast_to(gaps, (len(equations), len(data)))

"""One call of ``fit``, stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.backfitting import solve
from ..._core.families import Multinomial
from ..._core.fit import Block, Candidate, Fit, Folds
from ..._core.multinomial import fit_classes
from ..._core.reweighting import null_problem
from ..._core.types import FloatArray
from ..._core.weighing import weigh, with_pooled
from ..._runtime.parallel import Progress, one_thread, threads_for
from ..fitted.imputation import unobserved_variance
from ..fitted.layout import Layout, naming_column
from ..fitted.results import Equation, stacked_coefs
from ..parameters import Spec, read_rng, warn_of_unused
from ..prepare.dependence import check_places, folds_of, sets_of, with_dependence
from ..prepare.projection import PredictorPlan, Projection, build, plan_predictor
from ..prepare.times import Times, check_folds
from ..prepare.training import Response, TrainingSet
from .averaging import ModelAverage, equation_of
from .basis_growth import resolve
from .calibration import calibrated, precisions_with_gaps
from .curve_response import later_candidates, with_curve_tests
from .inference import with_baseline, with_covariance, with_tests
from .inspection import inspected
from .memory import check_memory
from .nonlinear import expand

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
    variances: list[dict[str, Any]]
    fits: list[Fit]
    replicates: list[list[int]]


def fit_model(
    data: TrainingSet, responses: Sequence[Response], labels: Any = None
) -> Fitted:
    """Fit a model from start to end.

    Args:
        data: The samples, with the estimator's parameters.
        responses: What to predict.
        labels: A classifier's classes, numbered, which the folds keep in balance.
    """
    spec = data.spec
    check_places(data)
    with Progress(bool(spec.verbose)) as progress:
        with one_thread():
            plans, folds = _plan(spec, data, responses, labels, progress)
            first = [build(plan, None, data, progress) for plan in plans]
            data = with_dependence(data, first, responses)
        if folds:
            data = replace(data, dependence=replace(data.dependence, folds=folds))

        linear, final, model_averages = _search(spec, first, data, responses, progress)
        equations = [equation_of(final, each) for each in model_averages]
        gaps = _gaps(final, equations, data)
        precisions = precisions_with_gaps(model_averages, equations, gaps)
        if precisions.max() > _UNEQUAL * precisions.min():
            data = replace(data, precisions=precisions)
            linear, final, model_averages = _search(
                spec, first, data, responses, progress
            )
            equations = [equation_of(final, each) for each in model_averages]
            gaps = _gaps(final, equations, data)

        with threads_for([each.block for each in linear]):
            for index, (model_average, gap) in enumerate(
                zip(model_averages, gaps, strict=True)
            ):
                equation = equations[index]
                if isinstance(model_average.response, Times):
                    equation = with_baseline(equation, model_average, data)
                equation = calibrated(equation, model_average, data, gap)
                equation = with_covariance(
                    equation, model_average, final, data.dependence.folds
                )
                if index < len(responses) and not responses[0].is_score:
                    equation = with_tests(
                        equation, model_average, responses[index], data
                    )
                equations[index] = equation
            if responses[0].is_score:
                equations[0] = with_curve_tests(
                    equations[0], model_averages[0], responses, data
                )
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
        data.sampling,
        data.named,
    )
    fits = [
        fit for each in model_averages for member in each.members for fit in member.fits
    ]
    variances = [_variances(each, data) for each in model_averages]
    return Fitted(layout, equations, variances, fits, sets_of(data))


def _plan(
    spec: Spec,
    data: TrainingSet,
    responses: Sequence[Response],
    labels: Any,
    progress: Progress,
) -> tuple[list[PredictorPlan], Folds]:
    """Check the parameters against the data; return the folds that the default uses."""
    y = np.zeros(len(data.given_weights))
    y[data.kept] = np.atleast_2d(responses[0].values)[0]
    folds, plans = folds_of(spec, data, y, labels), []
    for name in data.surfaces:
        with naming_column(name, len(data.surfaces)):
            plans.append(plan_predictor(spec, name, data, y, folds, progress))
    methods = [plan.options for plan in plans]
    if isinstance(responses[0], Times):
        check_folds(spec, methods)
    check_memory(plans, data, responses, bool(spec.nonlinear))
    warn_of_unused(spec, methods)
    return plans, () if all(each.uses_paper_penalty for each in methods) else folds


def _search(
    spec: Spec,
    first: list[Projection],
    data: TrainingSet,
    responses: Sequence[Response],
    progress: Progress,
) -> tuple[list[Projection], list[Projection], list[ModelAverage]]:
    """Return the linear projections, those of the outcomes, and the outcomes."""
    # With no seed the fit is still the same every time.
    rng = read_rng(spec.random_state or 0)
    scores = responses if responses[0].is_score else []
    responses = scores[:1] or responses
    linear, solved = resolve(first, data, responses, rng, progress)
    blocks, expanded = [each.block for each in linear], []
    found = [
        _candidates(blocks, data, each, solved[index])
        for index, each in enumerate(responses)
    ]
    if spec.nonlinear:
        progress.stage("Expanding")
        expanded = [expand(each, data) for each in linear]
        progress.stage("Fitting curves")
        for response, lists in zip(responses, found, strict=True):
            curved = _candidates([each.curved for each in expanded], data, response)
            for own, more in zip(lists, curved, strict=True):
                own += more
    if scores:
        progress.stage("Fitting the other components")
        later = later_candidates(
            found[0][0], scores, data, lambda on, y: _candidates(on, data, y)[0]
        )
        found += [[each] for each in later]
        responses = scores[: len(found)]
    model_averages = []
    with threads_for(blocks):
        for response, lists in zip(responses, found, strict=True):
            weighed = weigh(lists, data.dependence.units, data.dependence.folds)
            for part, own in zip(response.parts(), weighed, strict=True):
                model_averages.append(ModelAverage(part, own, expanded))
    for block in [*blocks, *(each.curved for each in expanded)]:
        block.forget_kernels()
    return linear, [each.joint for each in expanded] or linear, model_averages


def _candidates(
    blocks: list[Block],
    data: TrainingSet,
    response: Response,
    solved: list[Candidate] | None = None,
) -> list[list[Candidate]]:
    """Return a list of candidates for the response, or one for each of its classes."""
    samples, dependence = data.samples(blocks[0].design, response), data.dependence
    with threads_for(blocks):
        solved = solved or solve(null_problem(samples, response.family), blocks, None)
        if isinstance(response.family, Multinomial):
            classes = fit_classes(
                samples, solved[0], dependence.units, dependence.folds
            )
            return [[each] for each in classes]
        if dependence.is_tuned and samples.random_effects:
            solved = with_pooled(solved)
        return [solved]


def _variances(model_average: ModelAverage, data: TrainingSet) -> dict[str, Any]:
    """Return the estimates to report: with components, those that describe them."""
    own, scale = model_average.covariance_model, model_average.response.scale
    family = own.family if own.samples.random_effects else model_average.family
    found: dict[str, Any] = family.reported(scale)
    if family.has_units:
        standard = replace(family, dispersion=1.0).distribution(np.zeros(())).var()
        found["noise_variance"] = found["dispersion"] * float(standard)
    unit = scale**2 * own.noise * own.estimate.family.effects_in_link
    found["group_variance"] = data.sampling.by_grouping(
        unit * own.estimate.variances[:, 0]
    )
    return found


def _gaps(
    projections: Sequence[Projection], equations: Sequence[Equation], data: TrainingSet
) -> FloatArray:
    """Return the variance that imputation leaves in each equation, for each sample."""
    predictors = [each.predictor for each in projections]
    gaps = unobserved_variance(predictors, data.sparse, stacked_coefs(equations))
    return np.broadcast_to(gaps, (len(equations), len(data)))

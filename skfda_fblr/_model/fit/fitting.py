"""One call of ``fit``, stage by stage."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from itertools import zip_longest
from operator import add
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._core.fit import Block, Candidate
from ..._core.sandwich import ResidualCovariance
from ..._core.tensor import FloatArray
from ..._core.weighing import weigh
from ..._input.table import naming_column
from ..._runtime.caller import warn
from ..._runtime.deferred import deferred
from ..._runtime.parallel import Progress, one_thread, threads_for
from ..fitted.imputation import unobserved_variance
from ..fitted.results import Result, stacked_coefs
from ..fitted.schema import Schema
from ..parameters import warn_of_unused
from ..prepare.dependence import check_places, folds_of, with_dependence
from ..prepare.projection import Projection, build, plan_predictor
from ..prepare.times import Times, check_folds
from ..prepare.training import Response, TrainingSet
from .averaging import ModelAverage, add_uncertainty, with_baseline
from .basis_growth import grow_bases
from .calibration import calibrate, precisions_with_gaps
from .curve_response import later_candidates, leading_components
from .inference import add_inference
from .inspection import inspect
from .memory import check_memory
from .nonlinear import expand
from .search import candidates_of, refitted

# Gaps that leave the samples' precisions closer than this factor need no second fit.
_UNEQUAL = 1.25


def fit_model(
    data: TrainingSet, responses: Sequence[Response], labels: Any = None
) -> tuple[Schema, list[Result], dict[str, Any]]:
    """Fit a model from start to end.

    Args:
        data: The samples, with the estimator's parameters.
        responses: What to predict.
        labels: A classifier's classes, numbered, which the folds keep in balance.

    Returns:
        What reads new samples; the results of each response or class; and the
        estimator's plain attributes, such as ``intercept_``.
    """
    with closing(Progress(bool(data.spec.verbose))) as progress:
        with one_thread():
            data, first = _prepare(data, responses, labels, progress)
        linear, averages = _search(first, data, responses, progress)
        gaps = np.zeros((len(averages), len(data)))
        if data.sparse:
            gaps = _gaps(averages, data)
            precisions = precisions_with_gaps(averages, gaps)
            if precisions.max() > _UNEQUAL * precisions.min():
                data = replace(data, precisions=precisions)
                linear, averages = _search(first, data, responses, progress)
                gaps = _gaps(averages, data)

    with threads_for([projection.block for projection in linear]):
        for average, gap in zip(averages, gaps, strict=True):
            if isinstance(average.response, Times):
                average.result = with_baseline(average, data)
            calibrate(average, data, gap)
        # Several classes are one response, as are a curve's components, and the first
        # holds their test.
        tested = [leading_components(responses)] if responses[0].is_score else responses
        for average, response in zip_longest(averages, tested):
            residuals = ResidualCovariance(average.covariance_model)
            add_uncertainty(average, residuals, data.dependence.folds)
            add_inference(average, residuals, response, data)
        if data.dependence.is_tuned:
            _add_refitted(averages, responses, data)
        populations = inspect(averages, linear, data)
    imputed = list(map(data.sparse.get, data.surfaces))
    schema = Schema(
        [projection.predictor for projection in averages[0].projections],
        data.covariates,
        data.has_offset,
        data.column_names,
        populations,
        [sparse and sparse.imputer for sparse in imputed],
        data.sampling,
        data.named,
        data.smooths,
        [sparse and sparse.regression for sparse in imputed],
    )
    results = [average.result for average in averages]
    return schema, results, _attributes(averages, schema, data)


def _prepare(
    data: TrainingSet, responses: Sequence[Response], labels: Any, progress: Progress
) -> tuple[TrainingSet, list[Projection]]:
    """Check the parameters against the data, project X, and find what samples share."""
    spec, y, plans = data.spec, np.zeros(len(data.given_weights)), []
    y[data.kept] = np.atleast_2d(responses[0].values)[0]
    if data.positions is not None:
        check_places(data.positions)
    folds = folds_of(data, y, labels)
    for name in data.surfaces:
        with naming_column(name, len(data.surfaces)):
            plans.append(plan_predictor(name, data, y, folds, progress))
    methods = [plan.options for plan in plans]
    if isinstance(responses[0], Times):
        check_folds(spec, methods)
    check_memory(plans, data, responses)
    warn_of_unused(spec, methods)

    projections = [build(plan, None, data, progress) for plan in plans]
    # The paper's method uses the user's folds only to tune its penalties.
    folds = () if all(method.uses_paper_penalty for method in methods) else folds
    return with_dependence(data, projections, responses, folds), projections


def _search(
    linear: list[Projection],
    data: TrainingSet,
    responses: Sequence[Response],
    progress: Progress,
) -> tuple[list[Projection], list[ModelAverage]]:
    """Fit and weigh the candidates.

    Returns:
        The projections of the linear fits; and an average for each response or class.
    """
    # A curve's first component settles the bases for them all.
    scores = responses if responses[0].is_score else []
    responses = scores[:1] or responses
    solved: list[list[Candidate]] = [[] for _ in responses]
    if any(projection.growable for projection in linear):
        linear, solved = grow_bases(linear, data, responses, progress)
    blocks, expanded = data.blocks(linear), []
    tables = list(map(partial(_candidates, blocks, data), responses, solved))
    if data.spec.nonlinear:
        progress.stage("Expanding")
        expanded = [expand(projection, data) for projection in linear]
        progress.stage("Fitting curves")
        for response, table in zip(responses, tables, strict=True):
            more = _candidates(data.blocks(expanded), data, response)
            table[:] = map(add, table, more)
    if scores[1:]:
        progress.stage("Fitting the other components")
        tables += later_candidates(tables[0][0], scores, data, _candidates)
        responses = scores[: len(tables)]

    averages, dependence = [], data.dependence
    with threads_for(blocks):
        for response, table in zip(responses, tables, strict=True):
            weigh(table, dependence.clusters, dependence.folds)
            for part, candidates in zip(response.parts(), table, strict=True):
                averages.append(ModelAverage(part, candidates, linear, expanded))
    for block in [*blocks, *(part.block for part in expanded)]:
        block.forget_kernels()
    return linear, averages


def _candidates(
    blocks: Sequence[Block],
    data: TrainingSet,
    response: Response,
    solved: Sequence[Candidate] = (),
) -> list[list[Candidate]]:
    samples = data.samples(blocks[0].design, response)
    return candidates_of(blocks, samples, response.family, data.dependence, solved)


def _add_refitted(
    averages: Sequence[ModelAverage], responses: Sequence[Response], data: TrainingSet
) -> None:
    """Give each result the predictions of refitted folds, for when they are read."""
    remaining, is_grouped = iter(averages), data.groups is not None
    for response in responses[: len(averages)]:
        parts = [next(remaining) for _ in response.parts()]
        models = {c.is_nonlinear: c.blocks for c in parts[0].candidates}
        samples = data.samples(parts[0].samples.design, response)
        arguments = samples, response.family, data.dependence, is_grouped
        rows = cache(partial(refitted, list(models.values()), *arguments))
        units = response.scale, response.shift + response.known
        for index, average in enumerate(parts):
            assert average.result.validation is not None
            work = partial(_in_units, rows, index, *units)
            average.result.validation.refitted = deferred(work)


def _in_units(rows: Any, index: int, scale: float, shift: Any) -> FloatArray:
    return shift + scale * rows()[index]


def _gaps(averages: Sequence[ModelAverage], data: TrainingSet) -> FloatArray:
    """Return the variance that imputation leaves in each response, for each sample."""
    predictors = [projection.predictor for projection in averages[0].projections]
    coefs = stacked_coefs([average.result for average in averages])
    return unobserved_variance(predictors, data.sparse, coefs)


def _attributes(
    averages: Sequence[ModelAverage], schema: Schema, data: TrainingSet
) -> dict[str, Any]:
    """Return the estimator's plain attributes, and warn if a fit did not converge.

    Where there are random effects, the variances are those of the covariance model.
    """
    rows = []
    for average in averages:
        model, scale = average.covariance_model, average.response.scale
        family = model.family if model.samples.random_effects else average.family
        row: dict[str, Any] = family.reported(scale)
        if family.has_identity_link:
            standard = replace(family, dispersion=1.0).distribution(np.zeros(())).var()
            row["noise_variance"] = row["dispersion"] * float(standard)
        row["group_variance"] = 0.0
        if data.groupings or model.samples.random_effects:
            unit = scale**2 * model.noise * model.estimate.family.effects_in_link
            variances = unit * model.estimate.variances[:, 0]
            row["group_variance"] = data.sampling.by_grouping(variances)
        rows.append(row | {"intercept": average.result.intercept(schema)})
    attributes = {
        f"{name}_": np.array([row[name] for row in rows]) if rows[1:] else value
        for name, value in rows[0].items()
    }
    fits = [fit for a in averages for member in a.members for fit in member.fits]
    if not all(fit.converged for fit in fits):
        warn(
            f"The fit did not converge in max_iter={data.spec.max_iter} iterations. "
            "Raise max_iter or tol, or use fewer components or larger penalties.",
            ConvergenceWarning,
        )
    labels, sets = data.dependence.replicates, defaultdict(list)
    for row_number in np.flatnonzero(np.bincount(labels)[labels] > 1):
        sets[labels[row_number]].append(int(data.kept[row_number]))
    n_iter = max(fit.n_iter for fit in fits)
    return attributes | {"n_iter_": n_iter, "replicates_": list(sets.values())}

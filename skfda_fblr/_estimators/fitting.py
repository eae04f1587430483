"""One call of ``fit``, stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.fit import Fit
from .._core.multinomial import fit_classes
from .._core.stacking import validate
from .averaging import equation_of, reported_variances
from .calibration import calibrated
from .dependence import sets_of, with_dependence
from .equation import Equation
from .folds import folds_of
from .layout import Layout, naming_column
from .parameters import check_options, read_rng, warn_of_unused
from .projection import build, plan_predictor
from .resolution import resolve
from .runtime import Progress, blas_threads
from .training import Response, TrainingSet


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
    """Plan each predictor, project it, solve for each response, and average.

    Args:
        model: The estimator, whose parameters are read.
        data: The samples.
        responses: What to predict.
        labels: A classifier's classes, numbered, which the folds keep in balance.
    """
    check_options(model)
    with Progress(bool(model.verbose)) as progress:
        y = np.zeros(len(data.given_weights))
        y[data.kept] = np.atleast_2d(responses[0].values)[0]
        folds, plans = folds_of(model, data, y, labels), []
        for name in data.surfaces:
            with naming_column(name, len(data.surfaces)):
                plans.append(plan_predictor(model, name, data, y, folds, progress))
        warn_of_unused(model, [plan.options for plan in plans])

        is_tuned = any(isinstance(plan.options.tuning, str) for plan in plans)
        projections = [build(plan, None, data, progress) for plan in plans]
        designs = [each.block.design for each in projections]
        data = with_dependence(data, designs, responses, is_tuned)

        # With no seed the fit is still the same every time.
        rng = read_rng(model.random_state or 0)
        projections, solved = resolve(projections, data, responses, rng, progress)
        blocks = [each.block for each in projections]

        with blas_threads(len(data), max(block.design[0].size for block in blocks)):
            units = data.dependence.units
            folds = (
                folds if not all(b.options.uses_paper_penalty for b in blocks) else ()
            )
            if (first := responses[0]).values.ndim == 2:
                samples = data.samples(blocks[0].design, first, plans)
                validated = fit_classes(samples, blocks, units, folds)
                responses = [replace(first, values=each) for each in first.values]
                nulls = [each.solution.models[0].fits[0].problem for each in validated]
                solutions = [each.solution for each in validated]
            else:
                stack = is_tuned and (data.groups is not None or bool(folds))
                nulls, solutions = (
                    [s.null for s in solved],
                    [s.solution for s in solved],
                )
                validated = [
                    validate(null, blocks, solution, units, folds, stack=stack)
                    for null, solution in zip(nulls, solutions, strict=True)
                ]

            equations, variances = [], []
            widen = is_tuned or data.groups is not None
            for null, solution, final, response in zip(
                nulls, solutions, validated, responses, strict=True
            ):
                equation = equation_of(projections, null, final.solution, response)
                equations.append(
                    calibrated(equation, data, response, final.held_out, widen)
                )
                variances.append(reported_variances(solution.models, response.scale))
    predictors = [each.predictor for each in projections]
    return Fitted(
        Layout(predictors, data.covariates, data.has_offset, data.column_names),
        equations,
        variances,
        [fit for each in validated for m in each.solution.models for fit in m.fits],
        sets_of(data),
    )

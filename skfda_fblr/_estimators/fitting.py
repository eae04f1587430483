"""One call of ``fit``, stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.backfitting import Solution, solve
from .._core.multinomial import fit_classes
from .._core.problem import LeastSquares
from .averaging import equation_of, reported_variances
from .equation import Equation
from .folds import folds_of
from .layout import Layout, naming_column
from .parameters import check_options, read_rng, warn_of_unused
from .projection import plan_predictor
from .resolution import resolve
from .runtime import Progress, blas_threads
from .training import Response, TrainingSet


@dataclass(frozen=True)
class Fitted:
    """What ``fit`` found: an equation and the core's solution for each response."""

    layout: Layout
    equations: list[Equation]
    solutions: list[Solution]
    variances: list[dict[str, float]]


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

        # With no seed the fit is still the same every time.
        rng = read_rng(model.random_state or 0)
        projections, starts = resolve(plans, data, responses, rng, progress)
        blocks = [each.block for each in projections]

        with blas_threads(len(data), max(block.design[0].size for block in blocks)):
            nulls: list[LeastSquares]
            if responses[0].values.ndim == 2:
                samples = data.samples(blocks[0].design, responses[0], plans)
                solutions, _ = fit_classes(samples, blocks, folds)
                nulls = [each.models[0].fits[0].problem for each in solutions]
                responses = [responses[0]] * len(solutions)
            else:
                nulls = [start.null for start in starts]
                solutions = [solve(s.null, blocks, s.pilots) for s in starts]
            equations = [
                equation_of(projections, *each)
                for each in zip(nulls, solutions, responses, strict=True)
            ]
    predictors = [each.predictor for each in projections]
    layout = Layout(predictors, data.covariates, data.has_offset, data.column_names)
    return Fitted(
        layout,
        equations,
        solutions,
        [
            reported_variances(s.models, r.scale)
            for s, r in zip(solutions, responses, strict=True)
        ],
    )

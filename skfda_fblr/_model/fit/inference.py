"""Complete an equation: standard errors, tests, kriging, and a Cox model's baseline."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.backfitting import given_others
from ..._core.cox import RiskSets, proportionality
from ..._core.fit import Folds
from ..._core.kriging import kriging_of
from ..._core.sandwich import ResidualCovariance
from ..._core.significance import FEWEST_DOF, flip_test
from ..._core.tensor import inner
from ..._core.types import FloatArray
from ..._runtime.deferred import deferred
from ..fitted.hazard import Baseline, Hazard
from ..fitted.results import Equation
from ..prepare.projection import Projection
from ..prepare.training import Response, TrainingSet
from .averaging import ModelAverage

# How many training samples stand for the changes in X whose effect a band bounds.
_TYPICAL_CHANGES = 32


def with_covariance(
    equation: Equation,
    model_average: ModelAverage,
    projections: Sequence[Projection],
    folds: Folds,
) -> Equation:
    """Let the equation's uncertainty rest on the residuals' real covariance.

    Predictions for new groups need none of this, so it is deferred.
    """
    covariance_model, members = model_average.covariance_model, model_average.members
    residuals = ResidualCovariance(covariance_model)
    pairs = list(zip(equation.members, members, strict=True))
    robust = equation.updated(
        members=deferred(
            lambda: [replace(p, sandwich=residuals.sandwich(c)) for p, c in pairs]
        )
    )
    if not covariance_model.samples.random_effects or not covariance_model.noise:
        return robust
    posterior = model_average.posterior(covariance_model)

    def typical_dof(block: int, design: FloatArray) -> float:
        changes = robust.changes(block, design[:: len(design) // _TYPICAL_CHANGES + 1])
        return float(np.median(robust.dof_of(*changes)))

    return robust.updated(
        coefficients=[
            coefficient.updated(
                dof=deferred(
                    partial(typical_dof, block, projections[block].block.design)
                )
            )
            for block, coefficient in enumerate(equation.coefficients)
        ],
        kriging=deferred(partial(kriging_of, residuals, posterior, members, folds)),
    )


def with_tests(
    equation: Equation,
    model_average: ModelAverage,
    response: Response,
    data: TrainingSet,
) -> Equation:
    """Add each predictor's test. With several classes, the response holds them all."""
    shapes = [each for each in model_average.candidates if not each.is_pooled]
    shapes = [
        each for each in shapes if each.is_nonlinear == bool(model_average.expanded)
    ]
    best, copies = max(shapes, key=lambda each: each.score), data.dependence.copies
    samples = data.samples(best.blocks[0].design, response)
    family, is_testable = model_average.response.family, has_test(response, data)

    def test(block: int) -> float:
        if not is_testable:
            return np.nan
        beside = given_others(samples, best.blocks, best.fits, block)
        return flip_test(beside, best.blocks[block].axes, family, copies)

    coefficients = [
        coefficient.updated(p_value=deferred(partial(test, block)))
        for block, coefficient in enumerate(equation.coefficients)
    ]
    return equation.updated(coefficients=coefficients)


def has_test(response: Response, data: TrainingSet) -> bool:
    """Say whether enough independent samples are left beside the covariates."""
    informative = np.unique(data.dependence.copies[~response.is_separated])
    return len(informative) - data.columns.shape[1] >= FEWEST_DOF


def with_baseline(
    equation: Equation, model_average: ModelAverage, data: TrainingSet
) -> Hazard:
    """Estimate the baseline beside the average fit, with its frailties and offset."""
    y, members = model_average.samples.response.copy(), model_average.members
    y["event"] = model_average.response.observed >= 0
    fits = [each.fits[-1] for each in members]
    predictor = np.dot(
        [each.weight for each in members], [f.problem.fitted(f.coef) for f in fits]
    )
    sets = RiskSets(y, predictor)
    times, steps, spared = np.flip([sets.times, *sets.hazards()], axis=1)
    baseline = Baseline(times, steps, spared, float(y["time"].max()))
    names, parts = zip(*_parts(model_average, data), strict=True)
    p_values = proportionality(y, predictor, list(parts)).tolist()
    return Hazard(
        **vars(equation),
        baseline=baseline,
        proportionality=tuple(zip(names, p_values, strict=True)),
    )


def _parts(
    model_average: ModelAverage, data: TrainingSet
) -> Sequence[tuple[object, FloatArray]]:
    """Return what each predictor adds to the fit, and each covariate's columns."""
    parts = []
    for block, name in enumerate(data.surfaces):
        added = sum(
            each.weight * inner(each.blocks[block].design, each.fits[block].coef)
            for each in model_average.members
        )
        parts.append((name, np.reshape(added, (-1, 1))))
    for name, span in data.covariates.spans():
        parts.append((name, data.columns[:, span]))
    return parts

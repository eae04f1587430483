"""What an equation needs for tests, standard errors and known groups or positions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.design.options import Folds
from ..._core.inference.kriging import kriging_of
from ..._core.inference.sandwich import Residuals
from ..._core.inference.serial import serial_correlation
from ..._core.inference.significance import FEWEST_DOF, flip_test
from ..._core.solvers.backfitting import given_others
from ..._core.types import FloatArray
from ..._runtime.deferred import deferred
from ..fitted.equation import Equation
from ..prepare.projection import Projection
from ..prepare.times import Times
from ..prepare.training import Response, TrainingSet
from .averaging import Outcome

# How many training samples stand for the changes in X whose effect a band bounds.
_TYPICAL_CHANGES = 32


def with_covariance(
    equation: Equation,
    outcome: Outcome,
    projections: Sequence[Projection],
    folds: Folds,
) -> Equation:
    """Let the equation's uncertainty rest on the residuals' real covariance.

    Predictions for new groups need none of this, so it is deferred.
    """
    describer, members = outcome.describer, outcome.members
    residuals = Residuals(describer)
    pairs = list(zip(equation.members, members, strict=True))
    robust = equation.updated(
        members=deferred(
            lambda: [replace(p, sandwich=residuals.sandwich(c)) for p, c in pairs]
        )
    )
    if not describer.samples.components or not describer.noise:
        return robust
    posterior = outcome.posterior(describer)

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
    equation: Equation, outcome: Outcome, response: Response, data: TrainingSet
) -> Equation:
    """Add each predictor's test. With several classes, the response holds them all."""
    shapes = [each for each in outcome.candidates if not each.is_pooled]
    shapes = [each for each in shapes if each.is_curved == bool(outcome.expanded)]
    best, copies = max(shapes, key=lambda each: each.score), data.dependence.copies
    samples = data.samples(best.blocks[0].design, response)
    family, is_testable = outcome.response.family, has_test(response, data)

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


def unexplained_order(outcome: Outcome, data: TrainingSet) -> float:
    """Return the correlation of neighbouring rows' residuals, if it is clear."""
    fit = outcome.describer.fits[-1]
    # The ranks of censored residuals follow the order of entry, even if all is well.
    is_censored = isinstance(outcome.response, Times)
    if data.positions is not None or not fit.noise or is_censored:
        return 0.0
    rows = np.sort(np.unique(data.dependence.copies, return_index=True)[1])
    residuals = fit.problem.scores(fit.coef) / fit.problem.whitening.root
    groups = np.zeros(len(data), int) if data.groups is None else data.groups
    y = outcome.response.observed
    dof = data.columns.shape[1] + fit.dof + fit.problem.whitening.dof
    return serial_correlation(residuals[rows], y[rows], groups[rows], dof)

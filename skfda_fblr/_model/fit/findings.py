"""What an equation needs for tests, standard errors and known groups or positions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.inference.kriging import kriging_of
from ..._core.inference.sandwich import Residuals
from ..._core.inference.serial import serial_correlation
from ..._core.inference.significance import FEWEST_DOF, FlipTest, KnownTest, flip_test
from ..._core.solvers.backfitting import given_others
from ..fitted.equation import Equation
from ..prepare.projection import Projection
from ..prepare.times import Times
from ..prepare.training import Response, TrainingSet
from .outcome import Outcome

# How many training samples stand for the changes in X whose effect a band bounds.
_TYPICAL_CHANGES = 32


def with_covariance(
    equation: Equation,
    outcome: Outcome,
    projections: Sequence[Projection],
    data: TrainingSet,
) -> Equation:
    """Let the equation's uncertainty rest on the residuals' real covariance."""
    residuals = Residuals(describer := outcome.describer)
    members = [
        replace(posterior, sandwich=residuals.sandwich(member))
        for posterior, member in zip(equation.members, outcome.members, strict=True)
    ]
    equation = replace(equation, members=members)
    if not describer.samples.components or not describer.noise:
        return equation
    kriging = kriging_of(
        residuals, outcome.posterior(describer), outcome.members, data.folds
    )
    coefficients = []
    for block, (own, projection) in enumerate(
        zip(equation.coefficients, projections, strict=True)
    ):
        design = projection.block.design
        changes = equation.changes(
            block, design[:: len(design) // _TYPICAL_CHANGES + 1]
        )
        coefficients.append(
            replace(own, dof=float(np.median(equation.dof_of(*changes))))
        )
    return replace(equation, coefficients=coefficients, kriging=kriging)


def with_tests(
    equation: Equation, outcome: Outcome, response: Response, data: TrainingSet
) -> Equation:
    """Add each predictor's test. With several classes, the response holds them all."""
    shapes = [each for each in outcome.candidates if not each.is_pooled]
    shapes = [each for each in shapes if each.is_curved == bool(outcome.expanded)]
    best, copies = max(shapes, key=lambda each: each.score), data.dependence.copies
    samples = data.samples(best.blocks[0].design, response)
    coefficients = []
    for index, (own, block) in enumerate(
        zip(equation.coefficients, best.blocks, strict=True)
    ):
        test: FlipTest | KnownTest = KnownTest(np.nan)
        if has_test(response, data):
            beside = given_others(samples, best.blocks, best.fits, index)
            test = flip_test(beside, block.axes, outcome.response.family, copies)
        coefficients.append(replace(own, test=test))
    return replace(equation, coefficients=coefficients)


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

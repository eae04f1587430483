"""Complete a model average: standard errors, tests, kriging, and a Cox baseline."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.backfitting import given_others
from ..._core.cox import RiskSets, proportionality
from ..._core.fit import Candidate, Fit, Folds
from ..._core.kriging import kriging_of
from ..._core.mixture import Posterior
from ..._core.sandwich import ResidualCovariance
from ..._core.significance import FEWEST_DOF, flip_test
from ..._core.tensor import inner
from ..._core.types import FloatArray
from ..._runtime.deferred import deferred
from ..fitted.hazard import Baseline, CoxResult
from ..prepare.training import Response, TrainingSet
from .averaging import ModelAverage

# How many training samples stand for the changes in X whose effect a band bounds.
_TYPICAL_CHANGES = 32


def add_uncertainty(average: ModelAverage, folds: Folds) -> None:
    """Give the results posteriors that rest on the residuals' real covariance.

    Predictions for new groups need none of this, so it is deferred. The work must not
    refer to the average, which holds the user's X.
    """
    result, model = average.result, average.covariance_model
    residuals, members = ResidualCovariance(model), average.members
    fits = list(map(average.fits_of, members))

    def robust(member: Candidate, fits: Sequence[Fit]) -> Posterior:
        return replace(member.posterior(fits), sandwich=residuals.sandwich(member))

    result.members = deferred(lambda: list(map(robust, members, fits)))
    if not model.samples.random_effects or not model.noise:
        return
    posterior = model.posterior(average.fits_of(model))
    krige = partial(kriging_of, residuals, posterior, members, folds)
    result.kriging = deferred(krige)
    # A copy that refers to none of the work below, so that no cycle keeps that alive.
    bare = result.updated(coefficients=[c.updated() for c in result.coefficients])

    def typical_dof(block: int, design: FloatArray) -> float:
        changes = bare.changes(block, design[:: len(design) // _TYPICAL_CHANGES + 1])
        return float(np.median(bare.dof_of(*changes)))

    for block, projection in enumerate(average.projections):
        work = partial(typical_dof, block, projection.block.design)
        result.coefficients[block].dof = deferred(work)


def add_tests(
    average: ModelAverage, model: Candidate, response: Response, data: TrainingSet
) -> None:
    """Add each predictor's test of no effect, beside a model's other predictors.

    With several classes, the response holds them all. The p-values stay NaN if too few
    independent samples are left beside the covariates.
    """
    copies, family = data.dependence.copies, average.response.family
    samples = data.samples(model.blocks[0].design, response)

    def test(block: int) -> float:
        beside = given_others(samples, model.blocks, model.fits, block)
        return flip_test(beside, model.blocks[block].axes, family, copies)

    if has_test(response, data):
        for block, coefficient in enumerate(average.result.coefficients):
            coefficient.p_value = deferred(partial(test, block))


def has_test(response: Response, data: TrainingSet) -> bool:
    """Say whether enough independent samples are left beside the covariates."""
    informative = np.unique(data.dependence.copies[~response.is_separated])
    return len(informative) - data.columns.shape[1] >= FEWEST_DOF


def with_baseline(average: ModelAverage, data: TrainingSet) -> CoxResult:
    """Return a Cox model's results, with the baseline and the tests of proportionality.

    The baseline is estimated beside the average fit, with its frailties and offset.
    Each predictor is tested by what it adds to that fit, and each covariate by its
    columns.
    """
    y, members = average.samples.response.copy(), average.members
    weights = average.weights
    y["event"] = average.response.observed >= 0
    fits = [member.fits[-1] for member in members]
    predictor = weights @ [fit.problem.fitted(fit.coef) for fit in fits]
    sets = RiskSets(y, predictor)
    times, steps, spared = np.flip([sets.times, *sets.hazards()], axis=1)
    baseline = Baseline(times, steps, spared, float(y["time"].max()))
    parts = {}
    for block, name in enumerate(data.surfaces):
        added = [inner(m.blocks[block].design, m.fits[block].coef) for m in members]
        parts[name] = (weights @ added)[:, None]
    parts |= {name: data.columns[:, span] for name, span in data.covariates.spans()}
    p_values = proportionality(y, predictor, list(parts.values())).tolist()
    tests = tuple(zip(parts, p_values, strict=True))
    return CoxResult(**vars(average.result), baseline=baseline, proportionality=tests)

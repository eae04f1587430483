"""Complete a model average: its posterior, kriging, and a Cox baseline."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.cox import RiskSets, proportionality
from ..._core.fit import Candidate, Fit, Folds
from ..._core.kriging import kriging_of
from ..._core.mixture import Posterior
from ..._core.sandwich import ResidualCovariance
from ..._core.tensor import inner
from ..._core.types import FloatArray
from ..._runtime.deferred import deferred
from ..fitted.hazard import Baseline, CoxResult
from ..prepare.training import TrainingSet
from .averaging import ModelAverage

# How many training samples stand for the changes in X whose effect a band bounds.
_TYPICAL_CHANGES = 32


def add_uncertainty(
    average: ModelAverage, residuals: ResidualCovariance, folds: Folds
) -> None:
    """Give the results posteriors that rest on the residuals' real covariance.

    Predictions for new groups need none of this, so it is deferred. The work must not
    refer to the average, which holds the user's X.
    """
    result, model = average.result, average.covariance_model
    members = average.members
    fits = [average.on_bases(member.fits) for member in members]

    def robust(member: Candidate, fits: Sequence[Fit]) -> Posterior:
        return replace(member.posterior(fits), sandwich=residuals.sandwich(member))

    result.members = deferred(lambda: list(map(robust, members, fits)))
    if not model.samples.random_effects or not model.noise:
        return
    posterior = model.posterior(average.on_bases(model.fits))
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

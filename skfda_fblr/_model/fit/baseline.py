"""Complete a Cox model's equation, with its baseline and its check."""

from collections.abc import Sequence

import numpy as np

from ..._core.cox import RiskSets, proportionality
from ..._core.linalg.tensor import inner
from ..._core.types import FloatArray
from ..fitted.equation import Equation
from ..fitted.hazard import Baseline, Hazard
from ..prepare.training import TrainingSet
from .averaging import Outcome


def with_baseline(equation: Equation, outcome: Outcome, data: TrainingSet) -> Hazard:
    """Estimate the baseline beside the average fit, with its frailties and offset."""
    y, members = outcome.samples.response.copy(), outcome.members
    y["event"] = outcome.response.observed >= 0
    fits = [each.fits[-1] for each in members]
    predictor = np.dot(
        [each.weight for each in members], [f.problem.fitted(f.coef) for f in fits]
    )
    sets = RiskSets(y, predictor)
    times, steps, spared = np.flip([sets.times, *sets.hazards()], axis=1)
    baseline = Baseline(times, steps, spared, float(y["time"].max()))
    names, parts = zip(*_parts(outcome, data), strict=True)
    p_values = proportionality(y, predictor, list(parts)).tolist()
    return Hazard(
        **vars(equation),
        baseline=baseline,
        proportionality=tuple(zip(names, p_values, strict=True)),
    )


def _parts(outcome: Outcome, data: TrainingSet) -> Sequence[tuple[object, FloatArray]]:
    """Return what each predictor adds to the fit, and each covariate's columns."""
    parts = []
    for block, name in enumerate(data.surfaces):
        added = sum(
            each.weight * inner(each.blocks[block].design, each.fits[block].coef)
            for each in outcome.members
        )
        parts.append((name, np.reshape(added, (-1, 1))))
    for name, span in data.covariates.spans():
        parts.append((name, data.columns[:, span]))
    return parts

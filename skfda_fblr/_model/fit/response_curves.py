"""The search and the test for a curve, whose responses are its components' scores."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._core.selection.sharing import component_errors, fit_strongest
from ..._core.solvers.candidate import Block, Candidate
from ..._core.types import FloatArray
from ..._runtime.threads import threads_for
from ..fitted.equation import Equation
from ..prepare.training import Response, TrainingSet
from .averaging import Outcome
from .findings import with_tests

# Components are left out while all that they could predict is under this share of the
# squared error.
_NEGLIGIBLE = 0.01
# The test counts its components alike, so more would dilute it.
_MOST_TESTED = 8


def later_candidates(
    first: Sequence[Candidate],
    responses: Sequence[Response],
    data: TrainingSet,
    search: Callable[[list[Block], Response], list[Candidate]],
) -> list[list[Candidate]]:
    """Return the candidates of each component after the first that is worth fitting.

    Args:
        first: The first component's candidates.
        responses: All the components.
        data: The samples.
        search: Returns one component's candidates on some blocks.
    """
    if len(responses) == 1:
        return []
    scores = _stacked(responses)
    kinds = [[c for c in first if c.is_curved == bent] for bent in (False, True)]
    kinds = [each for each in kinds if each]
    with threads_for(first[0].blocks):
        errors = np.min([component_errors(each, scores) for each in kinds], axis=0)
        count = _worth_fitting(scores, errors, first[0].samples.weights, data)
        return [
            [c for kind in kinds for c in search(list(kind[0].blocks), response)]
            for response in responses[1:count]
        ]


def with_curve_tests(
    equation: Equation,
    first: Outcome,
    responses: Sequence[Response],
    data: TrainingSet,
) -> Equation:
    """Add one test of each predictor, whose flips the leading components share.

    Those are tested whether or not they were worth fitting, which X had a say in. The
    other predictors get a prior that is wide enough for any mixture of them.
    """
    stacked = replace(responses[0], values=_stacked(responses[:_MOST_TESTED]))
    is_curved = bool(first.expanded)
    own = [c for c in first.candidates if not c.is_pooled and c.is_curved == is_curved]
    best = max(own, key=lambda each: each.score)
    if len(best.blocks) > 1:
        samples = replace(best.samples, response=stacked.values)
        fits = [fit_strongest(samples, each, best.estimate) for each in best.blocks]
        best = replace(best, fits=fits)
    return with_tests(equation, replace(first, candidates=[best]), stacked, data)


def _stacked(responses: Sequence[Response]) -> FloatArray:
    """Return a row of scores for each component, all in the first one's unit."""
    unit = responses[0].scale
    return np.array([each.values * (each.scale / unit) for each in responses])


def _worth_fitting(
    scores: FloatArray, errors: FloatArray, weights: FloatArray, data: TrainingSet
) -> int:
    weights = weights / weights.sum()
    centres = scores @ weights * data.covariates.has_intercept
    variances = (scores - centres[:, None]) ** 2 @ weights
    errors = np.minimum(errors, variances)
    from_here_on = np.cumsum((variances - errors)[::-1])[::-1]
    return max(int(np.sum(from_here_on > _NEGLIGIBLE * errors.sum())), 1)

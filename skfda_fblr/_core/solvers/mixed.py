"""Reduce a fit to a small mixed model, and estimate its components there."""

from dataclasses import replace

import numpy as np

from ..dependence.mixed import MixedModel
from ..linalg.linear import leading_directions
from ..linalg.tensor import inner
from ..types import FloatArray
from .fit import Fit
from .posterior import features_of

# The directions that are kept: twice the degrees of freedom, within these limits.
_SPARE_DIRECTIONS, _MOST_DIRECTIONS = 16, 256
# On a log or logit scale, larger variances only let groups run off to infinity.
_LARGEST_UNITLESS = 25.0
# A smaller rise in log likelihood does not move the estimate, so that it settles.
_SMALL_GAIN = 0.01
# A given penalty leaves a direction free if the data outweigh it this many times.
_FREE = 1e3
_LAST = "last mixed model"


def mixed_model(fit: Fit) -> tuple[MixedModel, FloatArray]:
    """Keep the few directions of the features that the data tell much of.

    What the other directions explain is taken off the response.

    Returns:
        The model; and the directions, as orthonormal columns in the space of the fit's
        weights and those of the other blocks that it was fitted beside. A nuisance's
        features have zeros.
    """
    coef, found = fit.problem.memo.get(_LAST, (None, None))
    return found if coef is fit.coef else _reduced(fit)


def _reduced(fit: Fit) -> tuple[MixedModel, FloatArray]:
    problem, samples = fit.problem, fit.problem.samples
    features = features_of([fit.expansion], [samples.design])
    scores, dof, steps = problem.scores(fit.coef), fit.dof, problem.whitening.steps
    response = problem.working() - samples.offset - inner(samples.design, fit.coef)
    if samples.others is not None:
        response -= samples.others @ (scores @ samples.others)
        features = np.hstack([features, samples.others])
        dof += steps[-1].dof
    if samples.others is not None or problem.nuisance is not None:
        steps = steps[:-1]
    whiten = replace(problem.whitening, steps=steps)
    white, columns = whiten(features), np.linalg.qr(whiten(samples.unpenalised))[0]
    white -= columns @ (columns.T @ white)
    count = min(round(2 * dof) + _SPARE_DIRECTIONS, _MOST_DIRECTIONS)
    directions = leading_directions(white, count)
    features, family = features @ directions, problem.estimate.family
    n_free = 0
    if not fit.hyperparameters.size:
        sizes = np.linalg.svd(white @ directions, compute_uv=False)
        n_free = int(np.sum(sizes > _FREE))
    response += features @ (scores @ features)
    if (nuisance := problem.nuisance) is not None:
        features = np.hstack([features, nuisance.features])
        directions = np.pad(directions, [(0, 0), (0, len(nuisance.features.T))])
        response += nuisance.shift
    model = MixedModel(
        samples.components,
        whiten.root**2,
        features,
        samples.unpenalised,
        response,
        fit.noise,
        problem.known_noise,
        np.inf if family.has_units else _LARGEST_UNITLESS / family.dispersion,
        n_free,
    )
    return model, directions


def next_variances(fit: Fit) -> tuple[FloatArray, float]:
    """Return better variances for the components, and their gain in log likelihood."""
    now = fit.problem.estimate.variances
    if not fit.problem.samples.components or not fit.noise:
        return now, 0.0
    # A nuisance's prior is known, and must not be tuned along with the features'.
    tunes = bool(fit.hyperparameters.size) and fit.problem.nuisance is None
    found = mixed_model(fit)
    # If the variances stay, the standard errors will need the same model.
    fit.problem.memo[_LAST] = fit.coef, found
    variances, gain = found[0].likelihood.maximise(now, tunes_prior=tunes)
    return (variances, gain) if gain > _SMALL_GAIN else (now, 0.0)

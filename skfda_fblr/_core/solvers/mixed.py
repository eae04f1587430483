"""Reduce a fit to a small mixed model, and estimate its components there."""

from dataclasses import replace

import numpy as np

from ..dependence.mixed import MixedModel
from ..dependence.reml import Kernels, RestrictedLikelihood
from ..linalg.linear import leading_directions
from ..linalg.tensor import inner
from ..types import FloatArray
from .fit import Fit
from .posterior import features_of
from .problem import LeastSquares

# The directions that are kept: twice the degrees of freedom, within these limits.
_SPARE_DIRECTIONS, _MOST_DIRECTIONS = 16, 256
# On a log or logit scale, larger variances only let groups run off to infinity.
_LARGEST_UNITLESS = 25.0
# A smaller rise in log likelihood does not move the estimate, so that it settles.
_SMALL_GAIN = 0.01
# A given penalty leaves a direction free if the data outweigh it this many times.
_FREE = 1e3
_TOLERANCE, _MOST_STEPS = 1e-4, 40


def beside_design(problem: LeastSquares) -> MixedModel:
    """Return all of a problem but its design; any nuisance's features come last."""
    samples, family = problem.samples, problem.estimate.family
    response, features = (
        problem.working - samples.offset,
        [samples.unpenalised[:, :0]],
    )
    if samples.others is not None:
        features.append(samples.others)
    if problem.nuisance is not None:
        features.append(problem.nuisance.features)
        response += problem.nuisance.shift
    return MixedModel(
        samples.components,
        problem.whitening.root**2,
        np.hstack(features),
        samples.unpenalised,
        response,
        max(problem.n_samples - samples.unpenalised.shape[1], 1),
        family.dispersion,
        problem.known_noise,
        np.inf if family.has_units else _LARGEST_UNITLESS / family.dispersion,
    )


def mixed_model(fit: Fit) -> tuple[MixedModel, FloatArray]:
    """Keep the few directions of the features that the data tell much of.

    What the other directions explain is taken off the response.

    Returns:
        The model; and the directions, as orthonormal columns in the space of the fit's
        weights and those of the other blocks that it was fitted beside. A nuisance's
        features have zeros.
    """
    problem, samples = fit.problem, fit.problem.samples
    features = features_of([fit.expansion], [samples.design])
    scores, dof, steps = problem.scores(fit.coef), fit.dof, problem.whitening.steps
    model = beside_design(problem)
    response = model.response - inner(samples.design, fit.coef)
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
    features, n_free = features @ directions, 0
    if not fit.hyperparameters.size:
        sizes = np.linalg.svd(white @ directions, compute_uv=False)
        n_free = int(np.sum(sizes > _FREE))
    response += features @ (scores @ features)
    if (nuisance := problem.nuisance) is not None:
        features = np.hstack([features, nuisance.features])
        directions = np.pad(directions, [(0, 0), (0, len(nuisance.features.T))])
    model = replace(model, dof=max(model.dof - n_free, 1), noise=fit.noise)
    return replace(model, features=features, response=response), directions


def next_variances(fit: Fit) -> tuple[FloatArray, float]:
    """Return better variances for the components, and their gain in log likelihood."""
    now = fit.problem.estimate.variances
    if not fit.problem.samples.components or not fit.noise:
        return now, 0.0
    # A nuisance's prior is known, and must not be tuned along with the features'.
    tunes = bool(fit.hyperparameters.size) and fit.problem.nuisance is None
    variances, gain = best_variances(mixed_model(fit)[0], now, tunes_prior=tunes)
    return (variances, gain) if gain > _SMALL_GAIN else (now, 0.0)


def best_variances(
    model: MixedModel, start: FloatArray, *, tunes_prior: bool = False
) -> tuple[FloatArray, float]:
    """Return the components' REML estimates, and how far the likelihood rose to them.

    The features' prior is in units of the noise, so where it is tuned it must be free
    to move when the effects take over part of that noise. What it would gain by itself
    is not counted.
    """
    predictors = []
    if tunes_prior and model.features.any():
        predictors = [Kernels(model.features, lambda rows: (rows @ rows.T)[None])]
        model = replace(model, features=model.features[:, :0])
    likelihood = RestrictedLikelihood(model, predictors)
    logs = -np.log(likelihood.scales)
    best = likelihood.maximise(logs, start, _MOST_STEPS, _TOLERANCE)
    tuned, found = np.split(best.values, [len(logs)])
    before = model.to_logs(start if len(start) else model.from_logs(found) * [0, 1])
    heights = [
        likelihood(np.r_[values]).log_likelihood
        for values in [(tuned, found), (logs, before), (tuned, before)][: 2 + len(logs)]
    ]
    return model.from_logs(found), heights[0] - max(heights[1:])

"""The one loop that fits every family: iteratively reweighted least squares.

Each round solves a least-squares problem, and then moves the linear predictor, the
family's parameters and the random effects' variances. The variances are the REML
estimates in the working linear model, as in penalised quasi-likelihood.
"""

from dataclasses import astuple, replace

import numpy as np

from .families import Family, Multinomial
from .fit import Fit, Solver, fit_nothing
from .jacobians import features_of
from .least_squares import Estimate, LeastSquares, Samples, least_squares
from .mixed_model import MixedModel
from .newton import OPTIMISM
from .reml import Kernels, RestrictedLikelihood
from .ridge import leading_directions
from .tensor import FloatArray, inner

# Rises in log likelihood that end the loop: for exact optima; and for the last fit of a
# search and for those before it, whose hyperparameters are only found roughly.
EXACT, SETTLED, ROUGH = 1e-9, 1e-4, 0.1
# Reweighting and tuning can chase each other; then the steps are shortened.
_UNDAMPED_STEPS = 5
# Estimates of the variances can cycle, so they are frozen after this many steps.
_ESTIMATING_STEPS = 30
_MOST_HALVINGS = 30
_NULL_ITERATIONS = 100
# A tolerance is stated for a fit of up to this many degrees of freedom.
_FEW_DOF = 5.0
# The directions that are kept: twice the degrees of freedom, within these limits.
_SPARE_DIRECTIONS, _MOST_DIRECTIONS = 16, 256
# On a log or logit scale, larger variances only let groups run off to infinity.
_LARGEST_UNITLESS = 25.0
# A smaller rise in log likelihood does not move the estimate, so that it settles.
_SMALL_GAIN = 0.01
# A given penalty leaves a direction free if the data outweigh it this many times.
_FREE = 1e3
_TOLERANCE, _MOST_STEPS = 1e-4, 40


def negligible(tolerance: float, dof: float) -> float:
    """Widen a tolerance on the log likelihood for a fit with many degrees of freedom.

    Estimating each one costs half a unit on new samples, and stopping early need
    only cost a small share of that.
    """
    return tolerance * max(dof / _FEW_DOF, 1.0)


def null_estimate(
    samples: Samples, family: Family, tolerance: float = EXACT
) -> Estimate:
    """Fit the fixed effects and random effects, with no design."""
    if family.is_least_squares and not samples.random_effects:
        # Its working response is the same at any estimate.
        return Estimate(family, samples.offset)
    predictor = family.constant(samples.response, samples.offset, samples.weights)
    family = _estimated(family, samples, predictor, 0.0)
    bare = replace(samples, design=samples.design[:, :0])
    fit = fit_nothing(least_squares(bare, Estimate(family, predictor)))
    return reweight(fit, fit_nothing, _NULL_ITERATIONS, tolerance).problem.estimate


def null_problem(samples: Samples, family: Family) -> LeastSquares:
    """Return the problem that searches start from.

    It has no random effects: with no predictor they would take the whole signal, and a
    search that started there could leave it to them. The first step of several classes
    never gets any, since its scale is not that of their logits.
    """
    if isinstance(family, Multinomial):
        samples = replace(samples, random_effects=())
    estimate = null_estimate(replace(samples, random_effects=()), family)
    return least_squares(samples, estimate)


def fit_null(problem: LeastSquares) -> Fit:
    """Fit a problem's samples with no design."""
    samples = problem.samples
    if problem.is_noise_known or samples.random_effects:
        estimate = null_estimate(samples, problem.estimate.family, SETTLED)
        problem = least_squares(samples, estimate)
    return fit_nothing(problem)


def reweight(
    fit: Fit,
    solver: Solver,
    max_iter: int,
    tolerance: float = ROUGH,
    threshold: float = -np.inf,
    *,
    holds_variances: bool = False,
) -> Fit:
    """Go on from a solver's first fit, with new approximations of the likelihood.

    Args:
        fit: The first fit.
        solver: Fits each new problem.
        max_iter: The most rounds.
        tolerance: The loop ends once a round promises less log likelihood than this.
        threshold: A fit whose score stays well under this is given up.
        holds_variances: Leave the random effects' variances as they are.
    """
    samples = fit.problem.samples
    holds_variances |= not samples.random_effects
    if holds_variances and not fit.problem.is_noise_known:
        return fit
    damping, last = 1.0, np.zeros(samples.response.shape)
    for iteration in range(1, max_iter + 1):
        problem, old = fit.problem, fit.problem.estimate
        step = problem.fitted(fit.coef) - old.predictor
        has_turned = np.vdot(step, problem.whitening.root**2 * last) < 0
        if iteration > _UNDAMPED_STEPS and has_turned:
            damping /= 2
        last, gain = shortened(fit, damping * step)
        family, predictor, variances = old.family, old.predictor + last, old.variances
        if iteration <= _ESTIMATING_STEPS:
            variances, rise = (variances, 0) if holds_variances else next_variances(fit)
            family = _estimated(family, samples, predictor, _shrunk_dof(fit))
            gain += rise + _distance(old.family, family, problem.dof)
            # Variances that stood still will not move for the small steps that remain.
            holds_variances |= not rise and gain < ROUGH
        is_settled = gain < negligible(tolerance, fit.dof)
        if is_settled or fit.score + OPTIMISM * gain < threshold:
            return replace(fit, n_iter=iteration)
        estimate = Estimate(family, predictor, variances)
        fit = solver(least_squares(samples, estimate), fit)
    return replace(fit, n_iter=max_iter, converged=False)


def shortened(fit: Fit, step: FloatArray) -> tuple[FloatArray, float]:
    """Halve a step in the linear predictor until it does not overshoot.

    Returns:
        The step d, and the rise in log likelihood that it promises,
        ``d' W d / (2 σ²)``.
    """
    samples, estimate = fit.problem.samples, fit.problem.estimate
    family, weights = estimate.family, samples.precisions(estimate.family)
    if family.is_least_squares:
        return step, 0.0

    def deviance(trial: FloatArray) -> float:
        return float(weights @ family.deviance(samples.response, trial))

    # A penalty may raise the deviance, but not above that of no predictor at all.
    null = samples.offset
    if samples.unpenalised.size:
        null = family.constant(samples.response, null, weights)
    most = max(deviance(null), deviance(estimate.predictor)) + 2 * family.dispersion
    for _ in range(_MOST_HALVINGS):
        if deviance(estimate.predictor + step) <= most:
            break
        step = step / 2
    return step, float(np.sum((fit.problem.whitening.root * step) ** 2)) / fit.noise / 2


def _estimated(family: Family, samples: Samples, at: FloatArray, dof: float) -> Family:
    """Return the family with its parameters estimated at a linear predictor."""
    family = family if samples.trials is None else family.out_of(samples.trials)
    return family.estimated(samples.response, at, samples.weights, dof)


def _shrunk_dof(fit: Fit) -> float:
    """Count the dof that are integrated out; with no penalty, likelihood is plain."""
    if fit.problem.estimate.family.is_least_squares:
        return 0.0
    random = sum(step.dof for step in fit.problem.whitening.steps)
    return fit.dof * bool(fit.penalties.any()) + random


def _distance(family: Family, other: Family, dof: float) -> float:
    """Return about how far apart in log likelihood two estimates are.

    Only the weights and the dispersion reach a solver, and the degrees of freedom of
    a t or the excess of a count, being known far less well, mostly follow them.
    """
    logs = np.log(np.add(astuple(family), 1e-300) / np.add(astuple(other), 1e-300))
    return float(dof * logs[0] ** 2 + logs[1:] @ logs[1:]) / 4


def beside_design(problem: LeastSquares) -> MixedModel:
    """Return all of a problem but its design, as a mixed model of the samples.

    Its features are those of the other blocks, and then those of any nuisance.
    """
    samples, family = problem.samples, problem.estimate.family
    response, features = problem.working - samples.offset, [samples.unpenalised[:, :0]]
    if samples.other_terms is not None:
        features.append(samples.other_terms)
    if problem.nuisance is not None:
        features.append(problem.nuisance.features)
        response += problem.nuisance.shift
    return MixedModel(
        samples.random_effects,
        problem.whitening.root**2,
        np.hstack(features),
        samples.unpenalised,
        response,
        max(problem.n_samples - samples.unpenalised.shape[1], 1),
        family.dispersion,
        problem.is_noise_known,
        np.inf if family.has_identity_link else _LARGEST_UNITLESS / family.dispersion,
    )


def mixed_model(fit: Fit) -> tuple[MixedModel, FloatArray]:
    """Reduce a fit to a small mixed model, on which its variances are estimated.

    It keeps the few directions of the features that the data tell much of. What the
    other directions explain is taken off the response.

    Returns:
        The model; and the directions, as orthonormal columns in the space of the fit's
        weights and those of the other blocks that it was fitted beside. A nuisance's
        features have zeros.
    """
    problem, samples = fit.problem, fit.problem.samples
    features = features_of([fit.jacobian], [samples.design])
    scores, dof, whitening = problem.scores(fit.coef), fit.dof, problem.whitening
    model = beside_design(problem)
    response = model.response - inner(samples.design, fit.coef)
    if samples.other_terms is not None:
        response -= samples.other_terms @ (scores @ samples.other_terms)
        features = np.hstack([features, samples.other_terms])
        dof += whitening.steps[-1].dof
    # The last step whitens the other terms, which are among the features here.
    is_alone = samples.other_terms is None and problem.nuisance is None
    n_steps = None if is_alone else -1
    white = whitening(features, n_steps)
    columns = np.linalg.qr(whitening(samples.unpenalised, n_steps))[0]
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
    """Return better variances for the random effects, and the gain in likelihood."""
    now = fit.problem.estimate.variances
    if not fit.noise:
        return now, 0.0
    # A nuisance's prior is known, and must not be tuned along with the features'.
    tunes = bool(fit.hyperparameters.size) and fit.problem.nuisance is None
    variances, gain = best_variances(mixed_model(fit)[0], now, tunes_prior=tunes)
    return (variances, gain) if gain > _SMALL_GAIN else (now, 0.0)


def best_variances(
    model: MixedModel, start: FloatArray, *, tunes_prior: bool = False
) -> tuple[FloatArray, float]:
    """Return the random effects' REML variances, and how far the likelihood rose.

    The features' prior is in units of the noise, so where it is tuned it must be free
    to move when the effects take over part of that noise. What it would gain by itself
    is not counted.
    """
    predictors = []
    if tunes_prior and model.features.any():
        predictors = [Kernels.of_features(model.features)]
        model = replace(model, features=model.features[:, :0])
    likelihood = RestrictedLikelihood(model, predictors)
    logs = -np.log(likelihood.scales)
    best = likelihood.maximise(logs, start, _MOST_STEPS, _TOLERANCE)
    tuned, best_logs = np.split(best.values, [len(logs)])
    variances = model.from_logs(best_logs)
    before = model.to_logs(start if len(start) else variances * [0, 1])
    points = [(tuned, best_logs), (logs, before), (tuned, before)][: 2 + len(logs)]
    heights = [likelihood(np.r_[point]).log_likelihood for point in points]
    return variances, heights[0] - max(heights[1:])

"""The one loop that fits every family: iteratively reweighted least squares."""

from dataclasses import astuple, replace

import numpy as np

from ..families import Family, Multinomial
from ..linalg.newton import OPTIMISM
from ..types import FloatArray
from .fit import Fit, Solver, fit_nothing
from .mixed import next_variances
from .problem import Estimate, LeastSquares, Samples, least_squares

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
    predictor = _constant_predictor(samples, family)
    family = family.estimated(samples.response, predictor, samples.weights, 0.0)
    estimate = Estimate(family, predictor)
    if family.is_least_squares and not samples.components:
        return estimate
    bare = least_squares(replace(samples, design=samples.design[:, :0]), estimate)
    fit = reweight(fit_nothing(bare), fit_nothing, _NULL_ITERATIONS, tolerance)
    return fit.problem.estimate


def null_problem(samples: Samples, family: Family) -> LeastSquares:
    """Return the problem that searches start from.

    It has no random effects: with no predictor they would take the whole signal, and a
    search that started there could leave it to them. The first step of several classes
    never gets any, since its scale is not that of their logits.
    """
    if isinstance(family, Multinomial):
        samples = replace(samples, components=())
    estimate = null_estimate(replace(samples, components=()), family)
    return least_squares(samples, estimate)


def fit_null(problem: LeastSquares) -> Fit:
    """Fit a problem's samples with no design."""
    samples = problem.samples
    if problem.known_noise or samples.components:
        estimate = null_estimate(samples, problem.estimate.family, SETTLED)
        problem = least_squares(samples, estimate)
    return fit_nothing(problem)


def reweight(
    fit: Fit,
    solver: Solver,
    max_iter: int,
    tolerance: float = ROUGH,
    hopeless: float = -np.inf,
    *,
    holds_variances: bool = False,
) -> Fit:
    """Go on from a solver's first fit, with new approximations of the likelihood.

    Each also has new estimates of the family's parameters and, unless they are held, of
    the components' variances. A fit that stays under a ``hopeless`` score is given up.
    """
    samples = fit.problem.samples
    if not fit.problem.known_noise and (holds_variances or not samples.components):
        return fit
    damping, last = 1.0, np.zeros(samples.response.shape)
    for iteration in range(1, max_iter + 1):
        problem, old = fit.problem, fit.problem.estimate
        step = problem.fitted(fit.coef) - old.predictor
        has_turned = np.vdot(step, problem.whitening.root**2 * last) < 0
        if iteration > _UNDAMPED_STEPS and has_turned:
            damping /= 2
        last, gain = shortened(fit, damping * step)
        new = replace(old, predictor=old.predictor + last)
        if iteration <= _ESTIMATING_STEPS:
            variances, rise = (
                (old.variances, 0.0) if holds_variances else next_variances(fit)
            )
            family = old.family.estimated(
                samples.response, new.predictor, samples.weights, _shrunk_dof(fit)
            )
            new = Estimate(family, new.predictor, variances)
            gain += rise + _distance(old.family, family, problem.dof)
            # Variances that stood still will not move for the small steps that remain.
            holds_variances |= not rise and gain < ROUGH
        if (
            gain < negligible(tolerance, fit.dof)
            or fit.score + OPTIMISM * gain < hopeless
        ):
            return replace(fit, n_iter=iteration)
        fit = solver(least_squares(samples, new), fit)
    return replace(fit, n_iter=max_iter, converged=False)


def shortened(fit: Fit, step: FloatArray) -> tuple[FloatArray, float]:
    """Halve a step that overshoots; return it, and the gain that it promises."""
    samples, estimate = fit.problem.samples, fit.problem.estimate
    family = estimate.family
    if family.is_least_squares:
        return step, 0.0

    def deviance(trial: FloatArray) -> float:
        return float(samples.weights @ family.deviance(samples.response, trial))

    # A penalty may raise the deviance, but not above that of no predictor at all.
    nulls = samples.offset, _constant_predictor(samples, family)
    null = deviance(nulls[bool(samples.unpenalised.size)])
    most = max(null, deviance(estimate.predictor)) + 2 * family.dispersion
    for _ in range(_MOST_HALVINGS):
        if deviance(estimate.predictor + step) <= most:
            break
        step = step / 2
    return step, float(np.sum((fit.problem.whitening.root * step) ** 2)) / fit.noise / 2


def _shrunk_dof(fit: Fit) -> float:
    """Count the dof that are integrated out; with no penalty, likelihood is plain."""
    if fit.problem.estimate.family.is_least_squares:
        return 0.0
    return fit.dof * bool(fit.penalties.any()) + fit.problem.whitening.dof


def _distance(family: Family, other: Family, dof: float) -> float:
    """Return about how far apart in log likelihood two estimates are.

    Only the weights and the dispersion reach a solver, and the degrees of freedom of
    a t or the excess of a count, being known far less well, mostly follow them.
    """
    logs = np.log(np.divide(astuple(family), astuple(other)))
    return float(dof * logs[0] ** 2 + logs[1:] @ logs[1:]) / 4


def _constant_predictor(samples: Samples, family: Family) -> FloatArray:
    return family.constant(samples.response, samples.offset, samples.weights)

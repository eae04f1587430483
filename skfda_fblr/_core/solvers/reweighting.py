"""The one loop that fits every family: iteratively reweighted least squares."""

from dataclasses import astuple, replace

import numpy as np

from ..families import Family
from ..types import FloatArray
from .fit import Fit, Solver, fit_nothing
from .groups import next_group_ratio
from .problem import Estimate, LeastSquares, Samples, least_squares

# Rises in log likelihood that end the loop: for exact optima, and for searches by
# evidence, whose hyperparameters are themselves only found roughly.
EXACT, ROUGH = 1e-9, 0.1
# A search may rise this many times further than its next step promises.
OPTIMISM = 4.0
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


def null_estimate(samples: Samples, family: Family) -> Estimate:
    """Fit the fixed effects and random effects, with no design."""
    predictor = _constant_predictor(samples, family)
    family = family.estimated(samples.response, predictor, samples.weights, 0.0)
    estimate = Estimate(family, predictor)
    if family.is_least_squares and samples.groups is None:
        return estimate
    bare = least_squares(replace(samples, design=samples.design[:, :0]), estimate)
    return reweight(bare, fit_nothing, _NULL_ITERATIONS, EXACT).problem.estimate


def null_problem(samples: Samples, family: Family) -> LeastSquares:
    """Return the problem that searches start from."""
    estimate = null_estimate(samples, family)
    # Groups may only seem to differ much, for lack of a predictor. A search that
    # started there could leave them the whole signal.
    return least_squares(
        samples, replace(estimate, group_ratio=min(estimate.group_ratio, 1.0))
    )


def fit_null(problem: LeastSquares) -> Fit:
    """Fit a problem's samples with no design."""
    samples = problem.samples
    if problem.known_noise or samples.groups is not None:
        problem = least_squares(
            samples, null_estimate(samples, problem.estimate.family)
        )
    return fit_nothing(problem)


def reweight(
    problem: LeastSquares,
    solver: Solver,
    max_iter: int,
    tolerance: float = ROUGH,
    earlier: Fit | None = None,
    hopeless: float = -np.inf,
) -> Fit:
    """Alternate between a solver and a new approximation of the likelihood.

    Each approximation also has new estimates of the family's parameters and of the
    variance between groups. A fit that stays under a ``hopeless`` score is given up.
    """
    fit, samples = solver(problem, earlier), problem.samples
    if not problem.known_noise and samples.groups is None:
        return fit
    damping, last = 1.0, np.zeros(len(samples.response))
    for iteration in range(1, max_iter + 1):
        family, predictor = fit.problem.estimate.family, fit.problem.estimate.predictor
        step = fit.problem.fitted(fit.coef) - predictor
        if (
            iteration > _UNDAMPED_STEPS
            and step @ (fit.problem.whitening.root**2 * last) < 0
        ):
            damping /= 2
        last, gain = shortened(fit, damping * step)
        estimate = replace(fit.problem.estimate, predictor=predictor + last)
        if iteration <= _ESTIMATING_STEPS:
            ratio, group_gain = next_group_ratio(fit)
            new = family.estimated(
                samples.response, estimate.predictor, samples.weights, _shrunk_dof(fit)
            )
            estimate = Estimate(new, estimate.predictor, ratio)
            gain += group_gain + _distance(family, new, problem.dof)
        if (
            gain < negligible(tolerance, fit.dof)
            or fit.score + OPTIMISM * gain < hopeless
        ):
            return replace(fit, n_iter=iteration)
        fit = solver(least_squares(samples, estimate), fit)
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
    return fit.dof * bool(fit.penalties.any()) + fit.problem.whitening.dof


def _distance(family: Family, other: Family, dof: float) -> float:
    """Return about how far apart in log likelihood two estimates are.

    Only the weights and the dispersion reach a solver, and the degrees of freedom of
    a t or the excess of a count, being known far less well, mostly follow them.
    """
    logs = np.log(np.divide(astuple(family), astuple(other)))
    return float(dof * logs[0] ** 2 + logs[1:] @ logs[1:]) / 4


def _constant_predictor(samples: Samples, family: Family) -> FloatArray:
    """Return the offset plus a level that matches the mean response."""
    means = [
        np.average(each, weights=samples.weights)
        for each in (samples.response, family.mean(samples.offset))
    ]
    wanted, found = family.link(np.array(means))
    return samples.offset + wanted - found

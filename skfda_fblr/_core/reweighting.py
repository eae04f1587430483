"""The one loop that fits every family: iteratively reweighted least squares."""

from dataclasses import replace

import numpy as np

from .families import Family
from .fit import Fit, Solver, fit_nothing
from .problem import Estimate, LeastSquares, Samples, least_squares
from .types import FloatArray

# Rises in log likelihood that end the loop: for exact optima, and for searches by
# evidence, whose hyperparameters are themselves only found roughly.
EXACT, ROUGH = 1e-9, 1e-3
# Reweighting and tuning can chase each other; then the steps are shortened.
_UNDAMPED_STEPS = 5
_MOST_HALVINGS = 30
_NULL_ITERATIONS = 100


def null_problem(samples: Samples, family: Family) -> LeastSquares:
    """Return the problem at the fit of the fixed effects alone."""
    estimate = Estimate(family, _constant_predictor(samples, family))
    if not family.is_least_squares:
        bare = least_squares(replace(samples, design=samples.design[:, :0]), estimate)
        estimate = reweight(bare, fit_nothing, _NULL_ITERATIONS, EXACT).problem.estimate
    return least_squares(samples, estimate)


def reweight(
    problem: LeastSquares, solver: Solver, max_iter: int, tolerance: float = ROUGH
) -> Fit:
    """Alternate between a solver and a new approximation of the likelihood."""
    fit, samples = solver(problem, None), problem.samples
    if not problem.known_noise:
        return fit
    damping, last = 1.0, np.zeros(len(samples.response))
    for iteration in range(1, max_iter + 1):
        family, predictor = fit.problem.estimate.family, fit.problem.estimate.predictor
        weights = samples.weights * family.working(samples.response, predictor)[1]
        step = fit.problem.predict(fit.coef, samples) - predictor
        if iteration > _UNDAMPED_STEPS and step @ (weights * last) < 0:
            damping /= 2
        step = last = _shortened(samples, family, predictor, damping * step)
        if weights @ step**2 / fit.noise / 2 < tolerance:
            return replace(fit, n_iter=iteration)
        fit = solver(least_squares(samples, Estimate(family, predictor + step)), fit)
    return replace(fit, n_iter=max_iter, converged=False)


def _constant_predictor(samples: Samples, family: Family) -> FloatArray:
    """Return the offset plus a level that matches the mean response."""
    means = [
        np.average(each, weights=samples.weights)
        for each in (samples.response, family.mean(samples.offset))
    ]
    wanted, found = family.link(np.array(means))
    return samples.offset + wanted - found


def _shortened(
    samples: Samples, family: Family, predictor: FloatArray, step: FloatArray
) -> FloatArray:
    """Halve a step that overshoots, to worse than a model with no predictor."""

    def deviance(trial: FloatArray) -> float:
        return float(samples.weights @ family.deviance(samples.response, trial))

    nulls = samples.offset, _constant_predictor(samples, family)
    null = deviance(nulls[bool(samples.unpenalised.size)])
    most = max(null, deviance(predictor)) + 2 * family.dispersion
    for _ in range(_MOST_HALVINGS):
        if deviance(predictor + step) <= most:
            break
        step = step / 2
    return step

"""The full-rank fit, under the additive prior of every predictor at once.

REML gives the variances of all the kernels and random effects. At those, the fit is one
ridge regression.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .fit import Block, Fit, fit_linear, likelihood_paths
from .jacobians import SideBySide
from .least_squares import LeastSquares, least_squares
from .newton import laplace
from .priors import LENGTH, SMOOTHNESS, AdditivePrior, prior_of
from .reml import Kernels, RestrictedLikelihood
from .reweighting import beside_design, reweight
from .ridge import Ridge
from .tensor import split_like
from .types import FloatArray

# The search starts where the signal has this many times the noise's variance.
_FIRST_RATIO = 5.0
# The last step promises less log likelihood than this, and leaves far less.
_TOLERANCE = 0.25


def fit_additive(
    problem: LeastSquares, blocks: Sequence[Block], earlier: Sequence[Fit | None]
) -> list[Fit]:
    """Estimate the variances of every block and random effect; return each block's fit.

    Args:
        problem: Of one block, or of several whose designs are flattened and joined.
            Each of several gets the joint fit, with its own prior.
        blocks: Those blocks.
        earlier: For each, a fit whose variances start the search, if there is one.
    """
    logs = []
    for block, fit in zip(blocks, earlier, strict=True):
        count = len(block.prior.kernels)
        if fit is not None and fit.hyperparameters.shape == (1, count):
            logs.append(fit.hyperparameters[0])
        else:
            logs.append(np.full(count, np.log(_FIRST_RATIO / count)))
    max_iter = max(block.options.max_iter for block in blocks)
    solver = partial(_tuned, blocks, np.concatenate(logs), max_iter)
    joint = reweight(solver(problem, None), solver, max_iter, holds_variances=True)

    jacobian: Any = joint.jacobian
    parts = jacobian.parts if len(blocks) > 1 else [jacobian]
    ends = np.cumsum(list(map(len, logs)))[:-1]
    by_block = np.split(np.vstack([joint.hyperparameters, joint.penalties]), ends, 1)
    return [
        _described(replace(joint, jacobian=part), block, *tuning)
        for block, part, tuning in zip(blocks, parts, by_block, strict=True)
    ]


def _tuned(
    blocks: Sequence[Block],
    start: FloatArray,
    max_iter: int,
    problem: LeastSquares,
    earlier: Fit | None,
) -> Fit:
    """Maximise the restricted likelihood of one working response, and fit it.

    The score integrates the kernels' variances out by Laplace's method. The fit's
    ``penalties`` are those of the kernels, each as if it were alone.
    """
    samples, estimate = problem.samples, problem.estimate
    model, rows = beside_design(problem), samples.design
    if not model.random_effects and len(problem.design) < len(rows):
        # The problem has already reduced the samples, and taken out all else.
        rows, none = problem.design, np.empty((len(problem.design), 0))
        model = replace(model, features=none, columns=none, response=problem.response)
        model = replace(model, weights=np.ones(len(rows)))
    designs, priors = [b.design for b in blocks], [b.prior for b in blocks]
    tables = split_like(rows, designs) if len(blocks) > 1 else [rows]
    kernels = list(map(Kernels, tables, [prior.between for prior in priors]))
    likelihood = RestrictedLikelihood(model, kernels)
    logs = start if earlier is None else earlier.hyperparameters[0]
    best = likelihood.maximise(logs, estimate.variances, max_iter, _TOLERANCE)
    logs, of_effects = np.split(best.values, [count := len(logs)])
    if model.random_effects:
        estimate = replace(estimate, variances=model.from_logs(of_effects))
        problem = least_squares(samples, estimate)

    variances = np.exp(logs) * likelihood.scales
    by_block = np.split(variances, np.cumsum(likelihood.counts)[:-1])
    parts, shares = zip(*map(AdditivePrior.at, priors, by_block), strict=True)
    jacobian: Any = parts[0] if len(parts) == 1 else SideBySide(designs, parts)
    ridge = Ridge(jacobian.features(problem.design), problem.response)
    fit = fit_linear(problem, jacobian, ridge)

    occam, errors = laplace(best.information[:count, :count], np.full(count, np.inf))
    if len(blocks) == 1 and fit.noise and not problem.is_stacked:
        shifts = errors @ (shares[0] * ridge.mean) / np.sqrt(fit.noise)
        fit.covariance = ridge.covariance(shifts)
    # Fits of terms have no prior on the random effects, so the score leaves that out.
    fit.score += likelihood.log_prior(logs)[0] + occam
    fit.n_iter, fit.converged = best.n_iter, best.converged
    fit.hyperparameters = logs[None]
    fit.penalties = 1 / (problem.n_samples * variances[None] + 1e-300)
    fit.paths = partial(likelihood_paths, problem, ridge)
    return fit


def _described(fit: Fit, block: Block, logs: FloatArray, penalties: FloatArray) -> Fit:
    """Name the single product of Matérn kernels that is nearest to a block's prior.

    Each axis takes the kernel that carries more of the signal, and so does the scaling.
    A white kernel is named as one too short for neighbours to be much alike.
    """
    shares, kernels = np.exp(logs) / np.exp(logs).sum(), block.prior.kernels
    are_white = shares @ [kernel.is_white for kernel in kernels] > 0.5
    parameters = []
    for axis, is_white in zip(block.axes, are_white, strict=True):
        if axis.sites is None:
            parameters.append(prior_of(axis).initial)
        else:
            length = 0.5 / len(axis.sites) if is_white else LENGTH
            parameters.append(np.log([length, SMOOTHNESS]))
    # Only the product of the axes' penalties is determined; it is split evenly.
    penalty = penalties[shares.argmax()] ** (1 / len(block.axes))
    return replace(
        fit,
        hyperparameters=logs[None],
        kernel_parameters=parameters,
        power=float(shares @ [kernel.is_standardised for kernel in kernels] > 0.5),
        penalties=np.full((1, len(block.axes)), penalty),
        paths=lambda: [(penalty * x, y) for x, y in fit.paths()] * len(block.axes),
    )

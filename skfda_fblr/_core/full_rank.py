"""The fit of unlimited rank, under the additive prior of every predictor at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .axis import Axis
from .fit import Block, Fit, fit_linear, likelihood_paths
from .jacobians import Sum
from .least_squares import LeastSquares, least_squares
from .newton import laplace
from .posterior import features_of
from .priors import LENGTH, SMOOTHNESS, prior_of
from .reml import Kernels, RestrictedLikelihood
from .reweighting import beside_design, reweight
from .ridge import Ridge
from .tensor import flat
from .types import FloatArray

# The search starts where the signal has this many times the noise's variance.
_FIRST_RATIO = 5.0
# The last step promises less log likelihood than this, and leaves far less.
_TOLERANCE = 0.25


@dataclass(frozen=True)
class _SideBySide:
    """The expansion of several blocks, whose designs are flattened and joined."""

    blocks: Sequence[Block]
    parts: Sequence[Sum]

    def features(self, design: FloatArray) -> FloatArray:
        return features_of(self.parts, _by_block(design, self.blocks))

    def expand(self, weights: FloatArray) -> FloatArray:
        ends = np.cumsum([part.size for part in self.parts])[:-1]
        coefs = map(Sum.expand, self.parts, np.split(weights, ends, -1))
        return np.hstack(list(map(flat, coefs)))


def fit_additive(
    problem: LeastSquares, blocks: Sequence[Block], earlier: Sequence[Fit | None]
) -> list[Fit]:
    """Estimate every block's variances and the components', and return each one's fit.

    Args:
        problem: Of one block, or of several whose designs are flattened and joined.
            Each of several gets the joint fit, with its own prior.
        blocks: Those blocks.
        earlier: For each, a fit whose variances start the search, if there is one.
    """
    logs = []
    for block, fit in zip(blocks, earlier, strict=True):
        count = len(block.prior.kernels)
        is_alike = fit is not None and fit.hyperparameters.shape == (1, count)
        first = np.full(count, np.log(_FIRST_RATIO / count))
        logs.append(fit.hyperparameters[0] if fit and is_alike else first)
    max_iter = max(block.options.max_iter for block in blocks)
    solver = partial(_tuned, blocks=blocks, start=np.concatenate(logs))
    fit = reweight(solver(problem, None), solver, max_iter, holds_variances=True)

    jacobian: Any = fit.jacobian
    ends = np.cumsum(list(map(len, logs)))[:-1]
    return [
        _described(replace(fit, jacobian=part), block, own, penalties)
        for block, part, own, penalties in zip(
            blocks,
            jacobian.parts if len(blocks) > 1 else [jacobian],
            np.split(fit.hyperparameters[0], ends),
            np.split(fit.penalties[0], ends),
            strict=True,
        )
    ]


def _tuned(
    problem: LeastSquares,
    earlier: Fit | None,
    *,
    blocks: Sequence[Block],
    start: FloatArray,
) -> Fit:
    """Maximise the restricted likelihood of one working response.

    The fit's ``penalties`` are those of the kernels, each as if it were alone.
    """
    samples, estimate = problem.samples, problem.estimate
    model, designs = beside_design(problem), _by_block(samples.design, blocks)
    if not model.random_effects and len(problem.design) < len(samples.design):
        # The problem has already reduced the samples, and taken out all else.
        designs = _by_block(problem.design, blocks)
        none = np.empty((len(problem.design), 0))
        model = replace(model, features=none, columns=none, response=problem.response)
        model = replace(model, weights=np.ones(len(none)))
    predictors = [
        Kernels(d, b.prior.between) for d, b in zip(designs, blocks, strict=True)
    ]
    likelihood = RestrictedLikelihood(model, predictors)
    logs = start if earlier is None else earlier.hyperparameters[0]
    max_iter = max(block.options.max_iter for block in blocks)
    best = likelihood.maximise(logs, estimate.variances, max_iter, _TOLERANCE)
    logs, others = np.split(best.values, [len(logs)])
    if model.random_effects:
        estimate = replace(estimate, variances=model.from_logs(others))
        problem = least_squares(samples, estimate)

    variances = np.exp(logs) * likelihood.scales
    by_block = np.split(variances, np.cumsum(likelihood.counts)[:-1])
    parts = [b.prior.jacobian(own) for b, own in zip(blocks, by_block, strict=True)]
    jacobian: Any = parts[0] if len(parts) == 1 else _SideBySide(blocks, parts)
    ridge = Ridge(jacobian.features(problem.design), problem.response)
    fit = fit_linear(problem, jacobian, ridge)

    own = slice(len(logs))
    occam, errors = laplace(best.information[own, own], np.full(len(logs), np.inf))
    if len(blocks) == 1 and fit.noise and not problem.is_stacked:
        # The variances' uncertainty, to first order (Kass and Steffey, 1989).
        spectra = flat(blocks[0].prior.spectra(variances))
        moved = spectra / (spectra.sum(axis=0) + 1e-300) * ridge.mean
        fit.covariance = fit.covariance.shifted(errors @ moved / np.sqrt(fit.noise))
    # Fits of terms have no prior on the components, so the score leaves that out.
    prior = likelihood.log_prior(logs)[0]
    return replace(
        fit,
        score=fit.score + prior + occam,
        n_iter=best.n_iter,
        converged=best.converged,
        hyperparameters=logs[None],
        penalties=1 / (problem.n_samples * variances[None] + 1e-300),
        paths=partial(likelihood_paths, problem, ridge),
    )


def _described(fit: Fit, block: Block, logs: FloatArray, penalties: FloatArray) -> Fit:
    """Name the single product that is nearest to a block's prior.

    Each axis takes the kernel that carries more of the signal, and so does the scaling.
    """
    shares, kernels = np.exp(logs) / np.exp(logs).sum(), block.prior.kernels
    are_white = shares @ [each.is_white for each in kernels] > 0.5
    # Only the product of the axes' penalties is determined; it is split evenly.
    each = penalties[shares.argmax()] ** (1 / len(block.axes))
    return replace(
        fit,
        hyperparameters=logs[None],
        kernel_parameters=list(map(_shape, block.axes, are_white)),
        power=float(shares @ [each.is_standardised for each in kernels] > 0.5),
        penalties=np.full((1, len(block.axes)), each),
        paths=lambda: [(each * x, y) for x, y in fit.paths()] * len(block.axes),
    )


def _shape(axis: Axis, is_white: bool) -> FloatArray:
    """Return a Matérn shape; white is too short for neighbours to be much alike."""
    if axis.sites is None:
        return prior_of(axis).initial
    return np.log([0.5 / len(axis.sites) if is_white else LENGTH, SMOOTHNESS])


def _by_block(design: FloatArray, blocks: Sequence[Block]) -> list[FloatArray]:
    """Undo the joining of the blocks' designs."""
    if len(blocks) == 1:
        return [design]
    ends = np.cumsum([block.design[0].size for block in blocks])[:-1]
    pairs = zip(np.split(flat(design), ends, axis=1), blocks, strict=True)
    return [part.reshape(len(part), *block.design.shape[1:]) for part, block in pairs]

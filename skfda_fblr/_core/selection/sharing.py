"""Candidates for the components of a curve, which share their kernels.

The kernels are tuned on the leading components together. Under them each component
estimates its prior's scale, its noise and its random effects, and then adjusts them
once. It tries no ridge and no sums of terms.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..design.expansions import Product
from ..linalg.linear import positive_part
from ..linalg.tensor import flat
from ..solvers.backfitting import given_others, settle
from ..solvers.candidate import Block, Candidate, linearised
from ..solvers.evidence.average import with_paper_penalties
from ..solvers.evidence.full import fit_full
from ..solvers.evidence.priors import Hyperprior, Prior, prior_of
from ..solvers.fit import Fit, Solver, fit_nothing
from ..solvers.problem import Estimate, LeastSquares, Samples, least_squares
from ..solvers.reweighting import fit_null, null_problem, reweight
from ..types import FloatArray

# Later components hold too little of the variance to move the kernels.
_TUNING_COMPONENTS = 4
_SCALES = np.logspace(-6, 10, 33)


class _Held(Prior):
    """A prior whose shape is settled."""

    def __init__(self, root: FloatArray) -> None:
        self._root, self.hyperprior = root, Hyperprior.of()
        self.probe = self.hyperprior.centre

    def at(self, shape: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._root, np.empty((0, 0, 0))


class SharedTuning:
    """The kernels that all the components start from.

    Args:
        first: The candidates of the first component, from a search of its own.
        scores: A row for each component, in y's units, so that the large count most.
    """

    def __init__(self, first: Sequence[Candidate], scores: FloatArray) -> None:
        best = max((c for c in first if not c.is_pooled), key=lambda c: c.score)
        self._blocks, self._estimate = best.blocks, best.estimate
        self._samples = replace(best.samples, response=scores)
        leading = replace(best.samples, response=scores[:_TUNING_COMPONENTS])
        self._kernels = list(best.fits)
        for index, block in enumerate(best.blocks):
            own = given_others(leading, best.blocks, self._kernels, index)
            problem = least_squares(own, best.estimate)
            pilots = [
                fit
                for each in first
                for fit in each.tried(index)
                if fit.name == "full" and fit.hyperparameters.size
            ]
            self._kernels[index] = _tuned(problem, block, pilots[0] if pilots else None)

    def errors(self) -> FloatArray:
        """Return about the mean squared error with which each component is predicted.

        It is that of predicting each sample from those before it, which the evidence
        gives at the best scale. One eigendecomposition serves every component.
        """
        samples = linearised(self._samples, self._blocks, self._kernels)
        problem = least_squares(samples, self._estimate)
        values, vectors = positive_part(problem.design @ problem.design.T)
        along = (problem.response @ vectors) ** 2
        outside = np.maximum(np.sum(problem.response**2, axis=1) - along.sum(axis=1), 0)
        left = 1 / (1 + np.outer(_SCALES, values / values.max(initial=1e-300)))
        dof = problem.dof / len(along)
        # Akaike's rule charges one for the scale.
        log_dets = problem.whitening.log_det - np.log(left).sum(axis=1) / 2 + 1
        costs = np.exp(np.minimum(2 * log_dets / dof, 100))
        return np.min(costs[:, None] * (outside + left @ along.T), axis=0) / dof

    def candidates(self, samples: Samples) -> list[Candidate]:
        """Return one component's smooth fit, no fit, and a pooled one."""
        null = null_problem(samples, self._estimate.family)
        smooth = self._scaled(null, self._kernels, adapts=True)
        found = [smooth]
        if not self._blocks[0].is_curved:
            found.append(self._nothing(null))
        if smooth[-1].problem.has_effects:
            pooled = null_problem(replace(samples, components=()), null.estimate.family)
            found.append(self._scaled(pooled, smooth))
        return [Candidate(samples, self._blocks, fits) for fits in found]

    def _nothing(self, null: LeastSquares) -> list[Fit]:
        first = fit_null(null)
        others = [replace(null.samples, design=b.design) for b in self._blocks[1:]]
        problems = [least_squares(each, first.problem.estimate) for each in others]
        return [first, *map(fit_nothing, problems)]

    def _scaled(
        self,
        problem: LeastSquares,
        priors: Sequence[Fit],
        *,
        adapts: bool = False,
    ) -> list[Fit]:
        """Fit each block at its best scale, beside the others."""
        blocks, fits = self._blocks, list(priors)
        samples = replace(problem.samples, others=None)
        for index, (block, prior) in enumerate(zip(blocks, priors, strict=True)):
            if len(blocks) > 1:
                own = given_others(samples, blocks, fits, index)
                problem = least_squares(own, problem.estimate)
            fits[index] = _rescaled(problem, block, prior, adapts)
            problem = fits[index].problem
        return fits if len(blocks) == 1 else settle(samples, blocks, fits)


def fit_strongest(samples: Samples, block: Block, estimate: Estimate) -> Fit:
    """Fit the mixture of stacked responses that a block predicts best.

    That is their first canonical variate. Its prior is wide enough for any mixture.
    """
    samples = replace(samples, design=block.design)
    problem = least_squares(samples, estimate)
    if problem.is_trivial:
        return _tuned(problem, block, None)
    values, vectors = positive_part(problem.response @ problem.response.T, 1e-9)
    whitening = (vectors / np.sqrt(values)).T
    white = replace(problem, response=whitening @ problem.response)
    together = _tuned(white, block, None)
    explained = flat(together.coef) @ flat(white.design).T @ white.response.T
    mixture = np.linalg.eigh(explained)[1][:, -1] @ whitening
    variate = replace(samples, response=mixture @ samples.response)
    return _tuned(least_squares(variate, estimate), block, together)


def _tuned(problem: LeastSquares, block: Block, start: Fit | None) -> Fit:
    if problem.is_trivial:
        first = np.atleast_2d(problem.response)[0]
        return fit_nothing(replace(problem, response=first))
    priors = list(map(prior_of, block.axes))
    return fit_full(problem, start, priors=priors, max_iter=block.options.max_iter)


def _rescaled(problem: LeastSquares, block: Block, prior: Fit, adapts: bool) -> Fit:
    """Fit under another fit's prior, at the best scale.

    A fit that adapts also estimates the random effects, and then adjusts the kernels.
    """
    if problem.is_trivial or not isinstance(prior.expansion, Product):
        return fit_nothing(problem)
    max_iter, (scale, *shapes) = block.options.max_iter, prior.hyperparameters[0]
    solver: Solver = partial(
        fit_full,
        priors=list(map(_Held, prior.expansion.roots)),
        max_iter=max_iter,
        first_scale=scale,
    )
    fit = reweight(solver(problem, None), solver, max_iter, holds_variances=not adapts)
    values = np.r_[fit.hyperparameters[0], shapes][None]
    fit = replace(fit, hyperparameters=values, shapes=prior.shapes)
    fit = _tuned(fit.problem, block, fit) if adapts else fit
    return with_paper_penalties(fit, fit.problem, block.axes)

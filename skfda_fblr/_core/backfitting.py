"""A model as a list of penalised blocks, solved one block at a time.

While one block is solved the others are integrated out, not just subtracted. So each
step has the exact joint solution for its block, however correlated the blocks are,
and scores compare the whole model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from . import paper
from . import rank_search as ranks
from .covariance import covariance_factors
from .fit import Block, Candidate, Fit, fit_nothing, linearised, refit
from .full_rank import fit_additive
from .least_squares import Estimate, LeastSquares, Samples, least_squares
from .reweighting import EXACT, SETTLED, fit_null, reweight
from .ridge import triangular_root
from .tensor import flat, inner

_MOST_SEARCHES, _MOST_REFITS = 3, 50
# Sweeps end once the fitted values move by this many noise variances in all: while
# they are tuned, and at the final tuning.
_TUNED, _SETTLED = 1.0, 1e-4


def fit_full_ranks(
    null: LeastSquares, blocks: Sequence[Block], earlier: Sequence[Fit | None] = ()
) -> list[Fit]:
    """Fit every block with no limit on its rank, all under one REML optimiser.

    Beside a block that is too fine for that, and goes on as terms, each is fitted in
    turn.
    """

    def step(block: int, problem: LeastSquares, last: Fit | None) -> Fit:
        if problem.is_trivial:
            return fit_nothing(problem)
        return ranks.fit_full_rank(problem, blocks[block], last)

    def given(block: int, problem: LeastSquares, joint: Fit | None) -> Fit:
        return fit_nothing(problem) if problem.is_trivial else refit(problem, joint)

    start, samples = earlier or [None] * len(blocks), null.samples
    if len(blocks) == 1:
        return [step(0, null, start[0])]
    if null.is_trivial or any(fit and fit.factors for fit in start):
        return sweeps(
            samples, null.estimate, blocks, start, step, _MOST_SEARCHES, _TUNED
        )
    design = np.hstack([flat(block.design) for block in blocks])
    problem = least_squares(replace(samples, design=design), null.estimate)
    fits = fit_additive(problem, blocks, start)
    return sweeps(samples, fits[0].problem.estimate, blocks, fits, given)


def solve(
    null: LeastSquares, blocks: Sequence[Block], full_fits: Sequence[Fit] | None
) -> list[Candidate]:
    """Return the candidates, given the first block's problem with no predictor.

    Each fit of a single block is one. Several blocks have the fit of unlimited rank,
    and that in which each keeps its best, given the others.
    """
    samples = null.samples
    if len(blocks) == 1:
        fits = search(null, blocks[0], full_fits[0] if full_fits else None)
        return [Candidate(samples, blocks, [fit]) for fit in fits]
    full = list(full_fits or fit_full_ranks(null, blocks))
    tried: list[list[Fit]] = [[] for _ in blocks]

    def choose(block: int, problem: LeastSquares, _: Fit | None) -> Fit:
        (full_fit,) = fit_full_ranks(problem, [blocks[block]], [full[block]])
        tried[block] = search(problem, blocks[block], full_fit)
        # Terms that nearly tie are kept, since the whole model is still to be weighed.
        lead = ranks.MINOR * blocks[block].options.is_averaged
        return max(tried[block], key=lambda f: f.score - lead * (f.factors is None))

    fits = sweeps(samples, full[-1].problem.estimate, blocks, full, choose)
    fits = settle(samples, blocks, fits)
    passed_over = [
        [fit for fit in own if fit.name != best.name]
        for best, own in zip(fits, tried, strict=True)
    ]
    found = Candidate(samples, blocks, fits, passed_over)
    if any(block.options.uses_paper_penalty for block in blocks):
        return [_with_residual_noise(found)]
    if found.has_terms and all(block.options.is_averaged for block in blocks):
        return [Candidate(samples, blocks, full), found]
    return [found]


def settle(samples: Samples, blocks: Sequence[Block], fits: Sequence[Fit]) -> list[Fit]:
    """Fit the blocks jointly, each with the tuning of its given fit."""

    def again(block: int, problem: LeastSquares, last: Fit | None) -> Fit:
        options = blocks[block].options
        tolerance = SETTLED if isinstance(options.tuning, str) else EXACT
        return reweight(refit(problem, last), refit, options.max_iter, tolerance)

    estimate = fits[-1].problem.estimate
    return sweeps(samples, estimate, blocks, fits, again, _MOST_REFITS, _SETTLED)


def search(problem: LeastSquares, block: Block, full_fit: Fit | None) -> list[Fit]:
    """Return one block's fits, by the method that its options name."""
    if problem.is_trivial:
        return [fit_null(problem)]
    method = paper if block.options.uses_paper_penalty else ranks
    fits = method.fit_candidates(problem, block, full_fit)
    covariances = covariance_factors(problem, block.axes)[0]
    return [replace(fit, covariances=covariances) for fit in fits]


def given_others(
    samples: Samples, blocks: Sequence[Block], fits: Sequence[Fit | None], block: int
) -> Samples:
    """Return the samples for one block, with the others as random effects."""
    rest = [
        (b, f)
        for i, (b, f) in enumerate(zip(blocks, fits, strict=True))
        if f and i != block
    ]
    samples = replace(samples, design=blocks[block].design)
    if not any(fit.jacobian for _, fit in rest):
        return samples
    linear = linearised(samples, *zip(*rest, strict=True))
    other_terms = linear.design
    if other_terms.shape[1] > len(other_terms):
        other_terms = triangular_root(other_terms.T).T
    return replace(samples, offset=linear.offset, other_terms=other_terms)


def _with_residual_noise(candidate: Candidate) -> Candidate:
    """Estimate the noise from the joint fit's residuals and degrees of freedom.

    The evidence's estimate needs true priors. It would not count the parameters that
    the paper's penalty leaves free.
    """
    joint, fits = candidate.joint, candidate.fits
    problem = joint.problem
    if joint.dof > problem.dof - 0.5 and not any(f.penalties.any() for f in fits):
        raise ValueError(
            "Too few samples: with no penalty, the predictors together fit all "
            f"{problem.n_samples:g} exactly. Use positive penalties, a smaller "
            "coef_basis or the default smoothing_parameter, or add samples."
        )
    noise = problem.noise(float(np.sum(problem.residual(joint.coef) ** 2)), joint.dof)
    return replace(candidate, fits=[replace(fit, noise=noise) for fit in fits])


def sweeps(
    samples: Samples,
    estimate: Estimate,
    blocks: Sequence[Block],
    start: Sequence[Fit | None],
    step: Callable[[int, LeastSquares, Fit | None], Fit],
    most: int = 1,
    tolerance: float = 0.0,
) -> list[Fit]:
    """Take a step in each block in turn, until the fitted values stop moving."""
    fits, before = list(start), np.zeros(1)
    for _ in range(most):
        for block in range(len(blocks)):
            own = given_others(samples, blocks, fits, block)
            fits[block] = fit = step(block, least_squares(own, estimate), fits[block])
            estimate = fit.problem.estimate
        done = [each for each in fits if each]
        parts = np.array(
            [inner(b.design, f.coef) for b, f in zip(blocks, done, strict=True)]
        )
        parts -= parts.mean(axis=-1, keepdims=True)
        if (
            np.sum(((parts - before) * fit.problem.whitening.root) ** 2)
            <= tolerance * fit.noise
        ):
            break
        before = parts
    return done

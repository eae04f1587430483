"""A model as a list of penalised blocks, solved one block at a time.

While one block is solved the others are integrated out, not just subtracted. So each
step has the exact joint solution for its block, however correlated the blocks are,
and scores compare the whole model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .covariance import covariance_factors
from .fit import Block, Candidate, Fit, fit_nothing, linearised, refit
from .least_squares import Estimate, LeastSquares, Samples, TooFewSamples, least_squares
from .low_rank import ridge_start
from .paper import fit_by_paper
from .rank_search import MINOR, fit_additive, fit_by_reml, fit_full_rank
from .reweighting import EXACT, SETTLED, fit_null, reweight
from .ridge import triangular_root
from .tensor import FloatArray, flat, inner

# A method takes a problem, its block, the full-rank fit if that is known, and a
# coefficient to start the terms from. It returns the fits that could get weight.
Method = Callable[[LeastSquares, Block, Fit | None, FloatArray | None], list[Fit]]

_MOST_SEARCHES, _MOST_REFITS = 3, 50
# Sweeps end once the fitted values move by this many noise variances in all: while
# they are tuned, and at the final tuning.
_TUNED, _SETTLED = 1.0, 1e-4


def solve(
    null: LeastSquares, blocks: Sequence[Block], full_fits: Sequence[Fit] = ()
) -> list[Candidate]:
    """Return the candidates of one response.

    Each fit of a single block is one. Several blocks have the full-rank fit, and that
    in which each keeps its best, given the others.

    Args:
        null: The first block's problem, at the estimate with no predictor.
        blocks: Those of the model.
        full_fits: Their full-rank fits, if those are known.
    """
    samples = null.samples
    if len(blocks) == 1:
        fits = search(null, blocks[0], full_fits[0] if full_fits else None)
        return [Candidate(samples, blocks, [fit]) for fit in fits]
    full = list(full_fits or fit_full_ranks(null, blocks))
    passed_over: list[list[Fit]] = [[] for _ in blocks]

    def choose(index: int, problem: LeastSquares, _: Fit | None) -> Fit:
        block = blocks[index]
        tried = search(problem, block, fit_full_rank(problem, block, full[index]))
        # Terms that nearly tie are kept, since the whole model is still to be weighed.
        lead = MINOR * block.options.is_averaged
        best = max(tried, key=lambda fit: fit.score - lead * (fit.factors is None))
        passed_over[index] = [fit for fit in tried if fit is not best]
        return best

    def settle(index: int, problem: LeastSquares, last: Fit | None) -> Fit:
        options = blocks[index].options
        tolerance = SETTLED if options.criterion else EXACT
        return reweight(refit(problem, last), refit, options.max_iter, tolerance)

    fits = sweeps(samples, full[-1].problem.estimate, blocks, full, choose)
    estimate = fits[-1].problem.estimate
    fits = sweeps(samples, estimate, blocks, fits, settle, _MOST_REFITS, _SETTLED)
    chosen = Candidate(samples, blocks, fits, passed_over)
    if any(block.options.uses_paper_penalty for block in blocks):
        return [_with_residual_noise(chosen)]
    if chosen.has_terms and all(block.options.is_averaged for block in blocks):
        return [Candidate(samples, blocks, full), chosen]
    return [chosen]


def search(problem: LeastSquares, block: Block, full: Fit | None) -> list[Fit]:
    """Return one block's fits, by the method that its options name."""
    if problem.is_trivial:
        return [fit_null(problem)]
    method: Method = fit_by_paper if block.options.uses_paper_penalty else fit_by_reml
    init = block.options.init
    if isinstance(init, str):
        init = None if problem.is_stacked else ridge_start(problem, block.axes)
    covariances = covariance_factors(problem, block.axes)[0]
    fits = method(problem, block, full, init)
    return [replace(fit, covariances=covariances) for fit in fits]


def fit_full_ranks(
    null: LeastSquares, blocks: Sequence[Block], earlier: Sequence[Fit | None] = ()
) -> list[Fit]:
    """Fit every block with no limit on its rank, all under one REML optimiser.

    Beside a block that is too fine for that, and goes on as terms, each is fitted in
    turn.
    """

    def step(index: int, problem: LeastSquares, last: Fit | None) -> Fit:
        return fit_full_rank(problem, blocks[index], last)

    def given(index: int, problem: LeastSquares, joint: Fit | None) -> Fit:
        return fit_nothing(problem) if problem.is_trivial else refit(problem, joint)

    samples, estimate = null.samples, null.estimate
    start = earlier or [None] * len(blocks)
    if len(blocks) == 1:
        return [step(0, null, start[0])]
    if null.is_trivial or any(fit and fit.factors for fit in start):
        return sweeps(samples, estimate, blocks, start, step, _MOST_SEARCHES, _TUNED)
    joined = replace(samples, design=np.hstack([flat(b.design) for b in blocks]))
    fits = fit_additive(least_squares(joined, estimate), blocks, start)
    return sweeps(samples, fits[0].problem.estimate, blocks, fits, given)


def given_others(
    samples: Samples, blocks: Sequence[Block], fits: Sequence[Fit | None], index: int
) -> Samples:
    """Return the samples for one block, with the others as random effects."""
    samples = replace(samples, design=blocks[index].design)
    rest = [(blocks[i], fit) for i, fit in enumerate(fits) if fit and i != index]
    if not any(fit.jacobian for _, fit in rest):
        return samples
    linear = linearised(samples, *zip(*rest, strict=True))
    features = linear.design
    if features.shape[1] > len(features):
        features = triangular_root(features.T).T
    return replace(samples, offset=linear.offset, other_terms=features)


def _with_residual_noise(candidate: Candidate) -> Candidate:
    """Estimate the noise from the joint fit's residuals and degrees of freedom.

    The REML estimate needs true priors. It would not count the parameters that the
    paper's penalty leaves free.
    """
    joint, fits = candidate.joint, candidate.fits
    problem = joint.problem
    if joint.dof > problem.dof - 0.5 and not any(f.penalties.any() for f in fits):
        raise TooFewSamples(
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
    """Take a step in each block in turn, until the fitted values stop moving.

    Args:
        samples: Those of any of the blocks.
        estimate: Where the likelihood is first approximated.
        blocks: Those of the model.
        start: Each one's fit so far, if it has one.
        step: Takes a block's index, its problem given the others, and its last fit.
        most: The most sweeps.
        tolerance: They end once the weighted squares of the changes in each block's
            fitted values add up to under this many noise variances.
    """
    fits, before = list(start), np.zeros(1)
    for _ in range(most):
        parts = []
        for index, block in enumerate(blocks):
            alone = given_others(samples, blocks, fits, index)
            fits[index] = fit = step(index, least_squares(alone, estimate), fits[index])
            estimate = fit.problem.estimate
            parts.append(inner(block.design, fit.coef))
        centred = parts - np.mean(parts, axis=-1, keepdims=True)
        moves, before = (centred - before) * fit.problem.whitening.root, centred
        if np.sum(moves**2) <= tolerance * fit.noise:
            break
    return [fit for fit in fits if fit]

"""The default method's search for one block: the full fit, then more and more terms.

Fit one term at a time, each to what the earlier ones left.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from math import prod

import numpy as np

from .axis import Axis, Penalty, diagonalise
from .covariance import covariance_factors
from .fit import Block, Fit, Options, Solver, fit_nothing, refit
from .full_rank import fit_additive
from .least_squares import LeastSquares, least_squares
from .low_rank import (
    COORDINATES_USED,
    Start,
    continue_terms,
    fit_terms,
    given_start,
    join_terms,
    next_term,
    scaled_start,
)
from .priors import Prior, WhitenedPrior, prior_of
from .reweighting import reweight
from .tensor import Factors, from_coordinates, inner, leading_terms, stack, transform
from .types import FloatArray

_LARGEST_RANK = 6
# A candidate this far behind in log evidence has no weight to speak of.
_FAR_BEHIND = 7.0
# One this far behind has about a twentieth.
MINOR = 3.0
# The search for terms goes on only while they promise to lead the full fit by this.
_LEAD = 2.0
_ECONOMY = 2.5


def fit_full_rank(
    problem: LeastSquares, block: Block, earlier: Fit | None = None
) -> Fit:
    """Fit with no limit on the rank. Every other fit takes its kernels from this.

    On bases too fine for that, an earlier sum of terms goes on as the pilot.
    """
    block.options.tick()
    if earlier is None or earlier.factors is None:
        return fit_additive(problem, [block], [earlier])[0]
    priors = [prior_of(axis, earlier.power) for axis in block.axes]
    max_iter = block.options.max_iter
    solver: Solver = partial(continue_terms, priors=priors, max_iter=max_iter)
    return reweight(solver(problem, earlier), solver, max_iter)


def fit_candidates(
    problem: LeastSquares, block: Block, full_fit: Fit | None
) -> list[Fit]:
    """Return every fit worth averaging, or the one of the rank that was asked for."""
    axes, options = block.axes, block.options
    full_fit = full_fit or fit_full_rank(problem, block)
    if problem.is_stacked:
        return [with_paper_penalties(full_fit, problem, axes)]
    init = given_start(options.init, problem, axes)

    def one_term(rest: LeastSquares, term: int) -> Fit:
        full = fit_full_rank(rest, block) if term else full_fit
        return next(by_rank(rest, axes, options, full, None if term else init))[0]

    if options.deflation:
        fits = [
            deflate(full_fit.problem, options.rank, one_term, _null_score, join_terms)
        ]
    elif isinstance(options.rank, int):
        ranks = by_rank(problem, axes, options, full_fit, init)
        *_, last = [full_fit], *islice(ranks, options.rank - rank_of(full_fit))
        fits = [max(last, key=lambda fit: fit.score)]
    else:
        fits = _every_candidate(problem, axes, options, full_fit, init)
    # The fits have shared the pilot's variances. The best of them gets its own.
    best = max(fits, key=lambda fit: fit.score)
    if problem.samples.random_effects and best.factors is not None:
        own = reweight(best, refit, options.max_iter)
        fits = [own if fit is best else fit for fit in fits]
    return [with_paper_penalties(fit, problem, axes) for fit in fits]


def _null_score(problem: LeastSquares) -> float:
    return fit_nothing(problem).score


def _every_candidate(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    full_fit: Fit,
    init: FloatArray | None,
) -> list[Fit]:
    fits = [full_fit]

    def threshold() -> float:
        return max(full_fit.score + _LEAD, *(fit.score - _FAR_BEHIND for fit in fits))

    if len(axes) == 1:
        return fits
    last = full_fit.score if rank_of(full_fit) else -np.inf
    ranks = by_rank(problem, axes, options, full_fit, init, threshold)
    for same_rank in islice(ranks, _LARGEST_RANK - rank_of(full_fit)):
        score = same_rank[0].score
        gain, last = score - last, score
        fits += [fit for fit in same_rank if fit.score > -np.inf]
        # Each term gains less than the last, so the next is at best as far again.
        if not gain > 0 or score + gain < max(fit.score for fit in fits) - MINOR:
            break
        # Terms that fit worse than the pilot could only beat it by being far fewer.
        if (
            score < threshold()
            and _ECONOMY * same_rank[0].dof > full_fit.dof
            and not rank_of(full_fit)
        ):
            break
    return fits


def with_paper_penalties(fit: Fit, problem: LeastSquares, axes: Sequence[Axis]) -> Fit:
    """Restate a fit's prior precision as the nearest penalties of the paper."""
    if not fit.kernel_parameters:
        return fit
    covariances, scales = covariance_factors(problem, axes)
    units = scales / [prior_of(axis).unit for axis in axes]
    units = np.tile(units, (len(fit.penalties), 1))
    if fit.factors is not None:
        pairs = zip(fit.factors, covariances, strict=True)
        variances = np.array([np.sum((f @ c) * f, axis=1) for f, c in pairs])
        variances = np.maximum(variances.T[: len(units)], 1e-60)
        units = units * variances / variances.prod(axis=1, keepdims=True)
    return replace(
        fit,
        penalties=fit.penalties * units,
        paths=lambda: [
            (values * unit, criterion)
            for (values, criterion), unit in zip(fit.paths(), units[0], strict=True)
        ],
    )


def by_rank(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    full_fit: Fit,
    init: FloatArray | None,
    threshold: Callable[[], float] = lambda: -np.inf,
) -> Iterator[list[Fit]]:
    """Yield the fits of each rank above the pilot's, until a term vanishes.

    The first of each list has the axes' own kernels. It is the better of two starts:
    the leading terms of ``init`` or of the pilot, and the terms before with one more.
    Rank one is also fitted under the whitened prior. A search that stays under the
    score that ``threshold`` gives at the time is cut short.
    """
    priors, kernel_parameters = (
        [prior_of(axis, full_fit.power) for axis in axes],
        full_fit.kernel_parameters,
    )
    estimated = [replace(axis, covariance=None) for axis in axes]
    coordinates = [
        diagonalise(
            Penalty.from_root(prior.at(prior.initial)[0]), covariance, axis.gram
        )
        for prior, covariance, axis in zip(
            priors, covariance_factors(problem, estimated)[0], axes, strict=True
        )
    ]
    matrices = [each.matrix[:, :COORDINATES_USED] for each in coordinates]
    roughness = [each.roughness[:COORDINATES_USED] for each in coordinates]

    def from_full_fit(near: LeastSquares, n_terms: int) -> Fit:
        terms = (
            terms_of_full_fit(full_fit, axes, n_terms)
            if init is None
            else leading_terms(init, n_terms)
        )
        start = scaled_start(
            near, near.response, terms, priors, kernel_parameters, full_fit.noise
        )
        return _from_start(near, start, priors, options, threshold())

    def with_one_more(
        near: LeastSquares, fewer: Fit | None, own: Sequence[Prior], *rivals: Fit
    ) -> Fit:
        residual = near.residual(fewer.coef) if fewer else near.response
        white = replace(near, design=transform(near.design, matrices))
        term = from_coordinates(next_term(white, residual, roughness), matrices)
        start = scaled_start(near, residual, term, own, [each.initial for each in own])
        if fewer and fewer.factors:
            values = np.vstack([fewer.hyperparameters, start.hyperparameters])
            start = Start(stack(fewer.factors, start.factors), values)
        to_beat = max([threshold(), *(rival.score for rival in rivals)])
        return _from_start(near, start, own, options, to_beat)

    fewer = full_fit if rank_of(full_fit) else None
    sizes = sorted(len(each.roughness) for each in coordinates)
    for n_terms in range(rank_of(full_fit) + 1, prod(sizes[:-1]) + 1):
        near, fits, extra = (fewer or full_fit).problem, [], []
        if not rank_of(full_fit) and (
            init is not None or not fewer or fewer.score < full_fit.score
        ):
            fits.append(from_full_fit(near, n_terms))
        if fewer and (not fits or fewer.score > threshold()):
            fits.append(with_one_more(near, fewer, priors, *fits))
        elif not fewer and init is None:
            whitened = with_one_more(near, None, list(map(WhitenedPrior, coordinates)))
            extra.append(
                replace(whitened, name="rank 1, whitened", kernel_parameters=[])
            )
            if whitened.score > max(fits[0].score, threshold()) and whitened.factors:
                probes, near = [prior.initial for prior in priors], whitened.problem
                start = scaled_start(
                    near, near.response, whitened.factors, priors, probes
                )
                fits.append(_from_start(near, start, priors, options, threshold()))
        options.tick()
        fewer = replace(max(fits, key=lambda fit: fit.score), power=full_fit.power)
        if n_terms > 1 and fewer.score == -np.inf:
            return
        yield [fewer, *extra]


def rank_of(fit: Fit) -> int:
    """Return the number of terms, or zero if the fit is not a sum of terms."""
    return 0 if fit.factors is None else len(fit.factors[0])


def terms_of_full_fit(full_fit: Fit, axes: Sequence[Axis], n_terms: int) -> Factors:
    """Return the pilot's leading terms, as its leading kernels would give them.

    Under a kernel K, a posterior mean is ``K X' r``, where r holds the residuals.
    """
    pairs = zip(axes, full_fit.kernel_parameters, strict=True)
    roots = [prior_of(axis, full_fit.power).at(shape)[0] for axis, shape in pairs]
    pull = np.tensordot(
        full_fit.problem.residual(full_fit.coef), full_fit.problem.design, 1
    )
    return from_coordinates(leading_terms(transform(pull, roots), n_terms), roots)


def _from_start(
    problem: LeastSquares,
    start: Start,
    priors: Sequence[Prior],
    options: Options,
    threshold: float,
) -> Fit:
    again = partial(
        continue_terms, priors=priors, max_iter=options.max_iter, threshold=threshold
    )

    fit = fit_terms(problem, start, priors, options.max_iter, threshold=threshold)
    return reweight(
        fit, again, options.max_iter, threshold=threshold, holds_variances=True
    )


# The most terms that the paper's tuning, or deflation, tries by itself.
MOST_TERMS_TRIED = 4


def deflate(
    problem: LeastSquares,
    rank: int | str,
    fit_term: Callable[[LeastSquares, int], Fit],
    null_score: Callable[[LeastSquares], float],
    join: Callable[[LeastSquares, Sequence[Fit]], Fit],
) -> Fit:
    """Return the sum of the terms.

    Args:
        problem: What the first term is fitted to.
        rank: The number of terms, or ``"auto"`` to go on while they beat no term.
        fit_term: Fits one term, and is told how many came before.
        null_score: The score of no term at all.
        join: Adds up the terms.
    """
    samples, fits = problem.samples, list[Fit]()
    for _ in range(rank if isinstance(rank, int) else MOST_TERMS_TRIED):
        fit = fit_term(problem, len(fits))
        if fits and rank == "auto" and not fit.score > null_score(problem):
            break
        fits.append(fit)
        offset = problem.samples.offset + inner(samples.design, fit.coef)
        problem = least_squares(replace(samples, offset=offset), fit.problem.estimate)
    return replace(
        join(least_squares(samples, problem.estimate), fits),
        n_iter=max(fit.n_iter for fit in fits),
        converged=all(fit.converged for fit in fits),
        paths=fits[0].paths,
        objectives=fits[0].objectives,
        solver=lambda other, _: deflate(
            other,
            len(fits),
            lambda rest, term: refit(rest, fits[term]),
            null_score,
            join,
        ),
    )

"""Fit one term at a time, each to what the earlier ones left."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..linalg.tensor import inner
from .fit import Fit, refit
from .problem import LeastSquares, least_squares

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

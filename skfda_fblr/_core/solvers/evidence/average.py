"""The default method's search for one block: fits of growing rank, by evidence."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ...design.axis import Axis
from ...design.options import Options
from ...types import FloatArray
from ..candidate import Block
from ..covariance import covariance_factors
from ..deflation import deflate
from ..fit import Fit, Solver, fit_nothing, refit
from ..problem import LeastSquares
from ..reweighting import reweight
from ..starts import given_start
from .additive import fit_additive
from .priors import prior_of
from .ranks import by_rank, rank_of
from .terms import continue_terms, join_terms

_LARGEST_RANK = 6
# A candidate this far behind in log evidence has no weight to speak of.
_HOPELESS = 7.0
# One this far behind has about a twentieth.
MINOR = 3.0
_ECONOMY = 2.5


def fit_pilot(problem: LeastSquares, block: Block, earlier: Fit | None = None) -> Fit:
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


def fit_candidates(problem: LeastSquares, block: Block, pilot: Fit | None) -> list[Fit]:
    """Return every fit worth averaging, or the one of the rank that was asked for."""
    axes, options = block.axes, block.options
    pilot = pilot or fit_pilot(problem, block)
    if problem.is_stacked:
        return [with_paper_penalties(pilot, problem, axes)]
    init = given_start(options.init, problem, axes)

    def one_term(rest: LeastSquares, term: int) -> Fit:
        full = fit_pilot(rest, block) if term else pilot
        return next(by_rank(rest, axes, options, full, None if term else init))[0]

    if options.deflation:
        fits = [deflate(pilot.problem, options.rank, one_term, _null_score, join_terms)]
    elif isinstance(options.rank, int):
        ranks = by_rank(problem, axes, options, pilot, init)
        *_, last = [pilot], *islice(ranks, options.rank - rank_of(pilot))
        fits = [max(last, key=lambda fit: fit.score)]
    else:
        fits = _every_candidate(problem, axes, options, pilot, init)
    # The fits have shared the pilot's variances. The best of them gets its own.
    best = max(fits, key=lambda fit: fit.score)
    if problem.samples.components and best.factors is not None:
        own = reweight(best, refit, options.max_iter)
        fits = [own if fit is best else fit for fit in fits]
    return [with_paper_penalties(fit, problem, axes) for fit in fits]


def _null_score(problem: LeastSquares) -> float:
    return fit_nothing(problem).score


def _every_candidate(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    pilot: Fit,
    init: FloatArray | None,
) -> list[Fit]:
    fits = [pilot]

    def hopeless() -> float:
        return max(pilot.score, *(fit.score - _HOPELESS for fit in fits))

    if len(axes) == 1:
        return fits
    last = pilot.score if rank_of(pilot) else -np.inf
    ranks = by_rank(problem, axes, options, pilot, init, hopeless)
    for same_rank in islice(ranks, _LARGEST_RANK - rank_of(pilot)):
        score = same_rank[0].score
        gain, last = score - last, score
        fits += [fit for fit in same_rank if fit.score > -np.inf]
        # Each term gains less than the last, so the next is at best as far again.
        if not gain > 0 or score + gain < max(fit.score for fit in fits) - MINOR:
            break
        # Terms that fit worse than the pilot could only beat it by being far fewer.
        if (
            score < hopeless()
            and _ECONOMY * same_rank[0].dof > pilot.dof
            and not rank_of(pilot)
        ):
            break
    return fits


def with_paper_penalties(fit: Fit, problem: LeastSquares, axes: Sequence[Axis]) -> Fit:
    """Restate a fit's prior precision as the nearest penalties of the paper."""
    if not fit.shapes:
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

"""The default method: fit candidates of growing rank, and weigh them by evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.special import softmax

from ..axis import Axis
from ..covariance import covariance_factors
from ..deflation import deflate
from ..fit import Fit, fit_nothing, leading
from ..options import Options
from ..problem import LeastSquares
from ..reweighting import reweight
from ..starts import given_start
from .full import fit_full
from .priors import Prior, ScaledPrior, prior_of, white_prior
from .ranks import by_rank, rank_of, with_powers
from .terms import continue_terms, join_terms

_LARGEST_RANK = 6
# A candidate this far behind in log evidence has no weight to speak of.
_HOPELESS = 10.0
_SMALLEST_WEIGHT = 1e-3
# Ridge fits, and the power of X's spread that each divides X by. The last two are tried
# if the log spread along some axis has a larger standard deviation than this.
RIDGES = {"ridge": 0.0, "Pareto ridge": 0.5, "standardised ridge": 1.0}
_UNEVEN = 0.2


def fit_pilot(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    earlier: Fit | None = None,
) -> Fit:
    """Fit with no limit on the rank. Every other fit takes its kernels from this.

    On bases too fine for that, an earlier sum of terms goes on as the pilot.
    """
    if earlier is not None and earlier.factors is not None:
        priors = list(map(prior_of, axes, earlier.shapes))
        solver = partial(continue_terms, priors=priors, max_iter=options.max_iter)
        fit = reweight(problem, solver, options.max_iter, earlier=earlier)
        return with_powers(fit, earlier)
    priors = list(map(prior_of, axes))
    solver = partial(fit_full, priors=priors, max_iter=options.max_iter)
    options.tick()
    return reweight(problem, solver, options.max_iter, earlier=earlier)


def fit_candidates(
    problem: LeastSquares, axes: Sequence[Axis], options: Options, pilot: Fit | None
) -> list[Fit]:
    """Return every fit worth averaging, or the one of the rank that was asked for."""
    pilot = pilot or fit_pilot(problem, axes, options)
    init = given_start(options.init, problem, axes)

    def one_term(rest: LeastSquares, term: int) -> Fit:
        full = fit_pilot(rest, axes, options) if term else pilot
        return next(by_rank(rest, axes, options, full, None if term else init))[0]

    ranks = by_rank(problem, axes, options, pilot, init) if len(axes) > 1 else iter(())
    if options.deflation:
        null = lambda rest: fit_nothing(rest).score  # noqa: E731
        fits = [deflate(problem, options.rank, one_term, null, join_terms)]
    elif isinstance(options.rank, int):
        *_, last = [pilot], *islice(ranks, options.rank - rank_of(pilot))
        fits = [max(last, key=lambda fit: fit.score)]
    else:
        fits = _every_candidate(problem, axes, options, pilot, ranks)
        weights = softmax([fit.score for fit in fits])
        weights[weights < _SMALLEST_WEIGHT] = 0
        weights /= weights.sum()
        fits = [replace(f, weight=w) for f, w in zip(fits, weights, strict=True)]
    best = leading(fits)
    return [with_paper_penalties(f, problem, axes) if f is best else f for f in fits]


def fit_ridge(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    name: str,
    earlier: Fit | None = None,
) -> Fit:
    """Fit independent cells, on X divided by the named power of its spread."""
    priors: list[Prior] = []
    for axis in axes:
        prior = white_prior(axis.ridge_gram)
        priors.append(
            ScaledPrior(prior, axis.spreads, RIDGES[name])
            if axis.spreads is not None
            else prior
        )
    solver = partial(fit_full, priors=priors, max_iter=options.max_iter)
    fit = reweight(problem, solver, options.max_iter, earlier=earlier)
    return replace(fit, name=name, shapes=[])


def _every_candidate(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    pilot: Fit,
    ranks: Iterator[list[Fit]],
) -> list[Fit]:
    fits = [pilot, reweight(problem, fit_nothing, options.max_iter)]
    if pilot.factors is None and all(axis.penalty is None for axis in axes):
        spreads = [axis.spreads for axis in axes if axis.spreads is not None]
        is_uneven = any(np.log(each).std() > _UNEVEN for each in spreads)
        for name, power in RIDGES.items():
            if not power or is_uneven:
                fits.append(fit_ridge(pilot.problem, axes, options, name))
    last = pilot.score if rank_of(pilot) else -np.inf
    for same_rank in islice(ranks, _LARGEST_RANK - rank_of(pilot)):
        score = same_rank[0].score
        gain, last = score - last, score
        fits += [fit for fit in same_rank if fit.score > -np.inf]
        if not gain > 0 or score + gain < max(fit.score for fit in fits) - _HOPELESS:
            break
    return fits


def with_paper_penalties(fit: Fit, problem: LeastSquares, axes: Sequence[Axis]) -> Fit:
    """Restate a fit's prior precision as the nearest penalties of the paper."""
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

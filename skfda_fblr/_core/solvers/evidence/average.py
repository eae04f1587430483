"""The default method's search for one block: fits of growing rank, by evidence."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ...design.axis import Axis
from ...design.options import Options
from ...types import FloatArray
from ..covariance import covariance_factors
from ..deflation import deflate
from ..fit import Fit, Solver, fit_nothing, refit
from ..problem import LeastSquares
from ..reweighting import fit_null, reweight
from ..starts import given_start
from .full import fit_full
from .priors import Prior, ScaledPrior, prior_of, white_prior
from .ranks import by_rank, rank_of, with_powers
from .terms import continue_terms, join_terms

_LARGEST_RANK = 6
# A candidate this far behind in log evidence has no weight to speak of.
_HOPELESS = 7.0
# One this far behind has about a twentieth.
_MINOR = 3.0
_ECONOMY = 2.5
# Ridge fits, and the power of X's spread that each divides X by. The last two are tried
# if that spread is uneven.
RIDGES = {"ridge": 0.0, "Pareto ridge": 0.5, "standardised ridge": 1.0}


def fit_pilot(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    earlier: Fit | None = None,
    hopeless: float = -np.inf,
) -> Fit:
    """Fit with no limit on the rank. Every other fit takes its kernels from this.

    On bases too fine for that, an earlier sum of terms goes on as the pilot.
    """
    limits: dict[str, Any] = {"max_iter": options.max_iter, "hopeless": hopeless}
    options.tick()
    if earlier is not None and earlier.factors is not None:
        priors = list(map(prior_of, axes, earlier.shapes))
        solver: Solver = partial(continue_terms, priors=priors, **limits)
        fit = reweight(solver(problem, earlier), solver, **limits)
        return with_powers(fit, earlier)
    full: Solver = partial(fit_full, priors=list(map(prior_of, axes)), **limits)
    fit = reweight(first := full(problem, earlier), full, **limits)
    if problem.samples.components and not (problem.has_effects or problem.known_noise):
        alone = replace(
            problem,
            samples=replace(problem.samples, components=()),
            estimate=replace(problem.estimate, variances=np.empty((0, 2))),
        )
        fit = replace(fit, pooled=replace(first, problem=alone))
    return fit


def fit_ridge(
    near: Fit,
    axes: Sequence[Axis],
    options: Options,
    name: str,
    hopeless: float = -np.inf,
) -> Fit:
    """Fit independent cells, on X divided by the named power of its spread.

    The search starts with as much signal, and the same likelihood, as a fit nearby.
    """
    priors: list[Prior] = []
    for axis in axes:
        prior = white_prior(axis.ridge_gram)
        priors.append(
            prior
            if axis.spreads is None
            else ScaledPrior(prior, axis.spreads, RIDGES[name])
        )
    limits: dict[str, Any] = {"max_iter": options.max_iter, "hopeless": hopeless}
    scale = max(near.hyperparameters[0, 0], 0.0)
    solver: Solver = partial(fit_full, priors=priors, first_scale=scale, **limits)
    fit = reweight(solver(near.problem, None), solver, **limits, holds_variances=True)
    return replace(fit, name=name, shapes=[], is_ridge=True)


def fit_candidates(
    problem: LeastSquares, axes: Sequence[Axis], options: Options, pilot: Fit | None
) -> list[Fit]:
    """Return every fit worth averaging, or the one of the rank that was asked for."""
    pilot = pilot or fit_pilot(problem, axes, options)
    if problem.is_stacked:
        return [with_paper_penalties(pilot, problem, axes)]
    init = given_start(options.init, problem, axes)

    def one_term(rest: LeastSquares, term: int) -> Fit:
        full = fit_pilot(rest, axes, options) if term else pilot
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
    if problem.samples.components and (best.factors is not None or best.is_ridge):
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
    fits = [pilot, fit_null(problem, pilot.score - _HOPELESS)]

    def hopeless() -> float:
        return max(fit.score for fit in fits) - _HOPELESS

    if pilot.factors is None and all(axis.penalty is None for axis in axes):
        is_uneven = any(axis.spreads is not None for axis in axes)
        for name in list(RIDGES)[: None if is_uneven else 1]:
            fits.append(fit_ridge(pilot, axes, options, name, hopeless()))
    if len(axes) == 1:
        return fits
    last = pilot.score if rank_of(pilot) else -np.inf
    ranks = by_rank(problem, axes, options, pilot, init, hopeless)
    for same_rank in islice(ranks, _LARGEST_RANK - rank_of(pilot)):
        score = same_rank[0].score
        gain, last = score - last, score
        fits += [fit for fit in same_rank if fit.score > -np.inf]
        # Each term gains less than the last, so the next is at best as far again.
        if not gain > 0 or score + gain < max(fit.score for fit in fits) - _MINOR:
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

"""The default method: fit candidates of growing rank, and weigh them by evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from math import prod

import numpy as np
from scipy.special import softmax

from ..axis import Axis
from ..coordinates import Penalty, diagonalise
from ..covariance import covariance_factors
from ..deflation import deflate
from ..expansions import Product
from ..fit import Fit, fit_nothing, leading
from ..options import Options
from ..problem import LeastSquares
from ..reweighting import reweight
from ..starts import COORDINATES_USED, given_start, next_term
from ..tensor import Factors, from_coordinates, leading_terms, stack, transform
from ..types import FloatArray
from .full import fit_full
from .priors import Prior, ScaledPrior, prior_of, white_prior
from .terms import Start, continue_terms, fit_terms, join_terms, scaled_start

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
        return _with_powers(fit, earlier)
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
        return next(by_rank(rest, axes, options, full, None if term else init))

    ranks = by_rank(problem, axes, options, pilot, init) if len(axes) > 1 else iter(())
    if options.deflation:
        null = lambda rest: fit_nothing(rest).score  # noqa: E731
        fits = [deflate(problem, options.rank, one_term, null, join_terms)]
    elif isinstance(options.rank, int):
        fits = [pilot, *islice(ranks, options.rank - _rank(pilot))][-1:]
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
    ranks: Iterator[Fit],
) -> list[Fit]:
    fits = [pilot, reweight(problem, fit_nothing, options.max_iter)]
    if pilot.factors is None and all(axis.penalty is None for axis in axes):
        spreads = [axis.spreads for axis in axes if axis.spreads is not None]
        is_uneven = any(np.log(each).std() > _UNEVEN for each in spreads)
        for name, power in RIDGES.items():
            if not power or is_uneven:
                fits.append(fit_ridge(pilot.problem, axes, options, name))
    last = pilot.score if _rank(pilot) else -np.inf
    for fit in islice(ranks, _LARGEST_RANK - _rank(pilot)):
        gain, last = fit.score - last, fit.score
        if fit.score > -np.inf:
            fits.append(fit)
        if not gain > 0 or fit.score + gain < max(f.score for f in fits) - _HOPELESS:
            break
    return fits


def by_rank(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    pilot: Fit,
    init: FloatArray | None,
) -> Iterator[Fit]:
    """Yield the fits of rank one, two and so on, until a term vanishes.

    Each is the better of two starts: the leading terms of ``init`` or of the pilot,
    and the terms before with one more.
    """
    priors = list(map(prior_of, axes, pilot.shapes))
    probes = [prior.probe for prior in priors]
    shapes = [
        shape[: len(probe)] for shape, probe in zip(pilot.shapes, probes, strict=True)
    ]
    estimated = [replace(axis, covariance=None) for axis in axes]
    coordinates = [
        diagonalise(Penalty.from_root(prior.at(prior.probe)[0]), covariance, axis.gram)
        for prior, covariance, axis in zip(
            priors, covariance_factors(problem, estimated)[0], axes, strict=True
        )
    ]
    matrices = [each.matrix[:, :COORDINATES_USED] for each in coordinates]
    roughness = [each.roughness[:COORDINATES_USED] for each in coordinates]
    sizes = sorted(len(each.roughness) for each in coordinates)

    def from_start(first: LeastSquares, start: Start) -> Fit:
        def solver(now: LeastSquares, earlier: Fit | None) -> Fit:
            if earlier is None:
                return fit_terms(now, start, priors, options.max_iter)
            return continue_terms(
                now, earlier, priors=priors, max_iter=options.max_iter
            )

        return reweight(first, solver, options.max_iter)

    def from_pilot(near: LeastSquares, n_terms: int) -> Fit:
        terms = (
            pilot_terms(pilot, n_terms)
            if init is None
            else leading_terms(init, n_terms)
        )
        start = scaled_start(near, near.response, terms, priors, shapes, pilot.noise)
        return from_start(near, start)

    def with_one_more(fewer: Fit | None) -> Fit:
        near = (
            (fewer or pilot).problem
            if fewer or problem.samples.groups is not None
            else problem
        )
        residual = near.residual(fewer.coef) if fewer else near.response
        white = replace(near, design=transform(near.design, matrices))
        term = from_coordinates(next_term(white, residual, roughness), matrices)
        start = scaled_start(near, residual, term, priors, probes)
        if fewer and fewer.factors:
            values = np.vstack([fewer.hyperparameters, start.hyperparameters])
            start = Start(stack(fewer.factors, start.factors), values)
        return from_start(near, start)

    fewer = pilot if _rank(pilot) else None
    for n_terms in range(_rank(pilot) + 1, prod(sizes[:-1]) + 1):
        fits = []
        if not _rank(pilot) and (
            init is not None or not fewer or fewer.score < pilot.score
        ):
            fits.append(from_pilot((fewer or pilot).problem, n_terms))
        if init is None or fewer is not None:
            fits.append(with_one_more(fewer))
        options.tick()
        fewer = _with_powers(max(fits, key=lambda fit: fit.score), pilot)
        if n_terms > 1 and fewer.score == -np.inf:
            return
        yield fewer


def _rank(fit: Fit) -> int:
    return 0 if fit.factors is None else len(fit.factors[0])


def _with_powers(fit: Fit, pilot: Fit) -> Fit:
    """Complete the shapes of a sum of terms with the powers that it was held at."""
    pairs = zip(fit.shapes, pilot.shapes, strict=True)
    return replace(fit, shapes=[np.r_[own, whole[len(own) :]] for own, whole in pairs])


def pilot_terms(pilot: Fit, n_terms: int) -> Factors:
    """Return the pilot's leading terms, as its own prior measures them."""
    assert isinstance(pilot.expansion, Product)
    roots = pilot.expansion.roots
    weights = transform(pilot.coef, [np.linalg.pinv(root).T for root in roots])
    return from_coordinates(leading_terms(weights, n_terms), roots)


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

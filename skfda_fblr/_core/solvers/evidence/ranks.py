"""Fit sums of one, two and more terms, each from the starts that may find it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from ...design.axis import Axis
from ...design.coordinates import Penalty, diagonalise
from ...design.options import Options
from ...linalg.tensor import Factors, from_coordinates, leading_terms, stack, transform
from ...types import FloatArray
from ..covariance import covariance_factors
from ..fit import Fit
from ..problem import LeastSquares
from ..reweighting import reweight
from ..starts import COORDINATES_USED, next_term
from .priors import Prior, WhitenedPrior, prior_of
from .terms import Start, continue_terms, fit_terms, scaled_start


def by_rank(
    problem: LeastSquares,
    axes: Sequence[Axis],
    options: Options,
    pilot: Fit,
    init: FloatArray | None,
    hopeless: Callable[[], float] = lambda: -np.inf,
) -> Iterator[list[Fit]]:
    """Yield the fits of each rank above the pilot's, until a term vanishes.

    The first of each list has the axes' own kernels. It is the better of two starts:
    the leading terms of ``init`` or of the pilot, and the terms before with one more.
    Rank one is also fitted under the whitened prior. A search that stays under the
    score that ``hopeless`` gives at the time is cut short.
    """
    priors, shapes = [prior_of(axis, pilot.power) for axis in axes], pilot.shapes
    estimated = [replace(axis, covariance=None) for axis in axes]
    coordinates = [
        diagonalise(Penalty.from_root(prior.at(prior.probe)[0]), covariance, axis.gram)
        for prior, covariance, axis in zip(
            priors, covariance_factors(problem, estimated)[0], axes, strict=True
        )
    ]
    matrices = [each.matrix[:, :COORDINATES_USED] for each in coordinates]
    roughness = [each.roughness[:COORDINATES_USED] for each in coordinates]

    def from_pilot(near: LeastSquares, n_terms: int) -> Fit:
        terms = (
            pilot_terms(pilot, axes, n_terms)
            if init is None
            else leading_terms(init, n_terms)
        )
        start = scaled_start(near, near.response, terms, priors, shapes, pilot.noise)
        return _from_start(near, start, priors, options, hopeless())

    def with_one_more(
        near: LeastSquares, fewer: Fit | None, own: Sequence[Prior], *rivals: Fit
    ) -> Fit:
        residual = near.residual(fewer.coef) if fewer else near.response
        white = replace(near, design=transform(near.design, matrices))
        term = from_coordinates(next_term(white, residual, roughness), matrices)
        start = scaled_start(near, residual, term, own, [each.probe for each in own])
        if fewer and fewer.factors:
            values = np.vstack([fewer.hyperparameters, start.hyperparameters])
            start = Start(stack(fewer.factors, start.factors), values)
        to_beat = max([hopeless(), *(rival.score for rival in rivals)])
        return _from_start(near, start, own, options, to_beat)

    fewer = pilot if rank_of(pilot) else None
    sizes = sorted(len(each.roughness) for each in coordinates)
    for n_terms in range(rank_of(pilot) + 1, prod(sizes[:-1]) + 1):
        near, fits, extra = (fewer or pilot).problem, [], []
        if not rank_of(pilot) and (
            init is not None or not fewer or fewer.score < pilot.score
        ):
            fits.append(from_pilot(near, n_terms))
        if fewer and (not fits or fewer.score > hopeless()):
            fits.append(with_one_more(near, fewer, priors, *fits))
        elif not fewer and init is None:
            whitened = with_one_more(near, None, list(map(WhitenedPrior, coordinates)))
            extra.append(replace(whitened, name="rank 1, whitened", shapes=[]))
            if whitened.score > max(fits[0].score, hopeless()) and whitened.factors:
                probes, near = [prior.probe for prior in priors], whitened.problem
                start = scaled_start(
                    near, near.response, whitened.factors, priors, probes
                )
                fits.append(_from_start(near, start, priors, options, hopeless()))
        options.tick()
        fewer = replace(max(fits, key=lambda fit: fit.score), power=pilot.power)
        if n_terms > 1 and fewer.score == -np.inf:
            return
        yield [fewer, *extra]


def rank_of(fit: Fit) -> int:
    """Return the number of terms, or zero if the fit is not a sum of terms."""
    return 0 if fit.factors is None else len(fit.factors[0])


def pilot_terms(pilot: Fit, axes: Sequence[Axis], n_terms: int) -> Factors:
    """Return the pilot's leading terms, as its leading kernels would give them.

    Under a kernel K, a posterior mean is ``K X' r``, where r holds the residuals.
    """
    pairs = zip(axes, pilot.shapes, strict=True)
    roots = [prior_of(axis, pilot.power).at(shape)[0] for axis, shape in pairs]
    pull = np.tensordot(pilot.problem.residual(pilot.coef), pilot.problem.design, 1)
    return from_coordinates(leading_terms(transform(pull, roots), n_terms), roots)


def _from_start(
    problem: LeastSquares,
    start: Start,
    priors: Sequence[Prior],
    options: Options,
    hopeless: float,
) -> Fit:
    again = partial(
        continue_terms, priors=priors, max_iter=options.max_iter, hopeless=hopeless
    )

    fit = fit_terms(problem, start, priors, options.max_iter, hopeless=hopeless)
    return reweight(
        fit, again, options.max_iter, hopeless=hopeless, holds_variances=True
    )

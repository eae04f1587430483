"""The paper's method: one fit under the three-term penalty."""

from dataclasses import replace

import numpy as np

from ...design.axis import Penalty, diagonalise
from ...families import Binomial
from ..candidate import Block
from ..covariance import covariance_factors
from ..deflation import MOST_TERMS_TRIED, deflate
from ..evidence.priors import prior_of
from ..evidence.ranks import by_rank, fit_pilot
from ..fit import Fit
from ..problem import LeastSquares
from ..reweighting import EXACT, ROUGH, reweight
from ..starts import given_start
from .gcv import gcv
from .solver import Penalised

_RETUNINGS = 2


def fit_candidates(problem: LeastSquares, block: Block, pilot: Fit | None) -> list[Fit]:
    """Fit the rank that was asked for, or the one with the best criterion."""
    axes, options = block.axes, block.options
    shapes = [np.empty(0)] * len(axes)
    if any(axis.penalty is None for axis in axes):
        pilot = pilot or fit_pilot(problem, block)
        if len(axes) > 1 and not pilot.problem.is_stacked and pilot.factors is None:
            # One term tunes its kernels' shapes, which the additive prior holds fixed.
            pilot = next(by_rank(pilot.problem, axes, options, pilot, None))[0]
        shapes = pilot.shapes
    coordinates = []
    for axis, shape, covariance, scale in zip(
        axes, shapes, *covariance_factors(problem, axes), strict=True
    ):
        penalty = axis.penalty or Penalty.from_root(prior_of(axis).at(shape)[0])
        penalty = replace(penalty, root=penalty.root * np.sqrt(scale))
        coordinates.append(diagonalise(penalty, covariance, axis.gram))
    rank, init = options.rank, given_start(options.init, problem, axes)
    n_terms = None if rank == "full" else 1
    if isinstance(rank, int) and not options.deflation:
        n_terms = rank
    solver = Penalised(coordinates, options.tuning, n_terms, options, init)

    if problem.is_stacked:
        return [replace(_fit(problem, replace(solver, n_terms=None)), shapes=shapes)]
    if (free := solver.free_parameters()) >= problem.dof:
        raise ValueError(
            f"Too few samples: {free} parameters have no penalty, so more than "
            f"{free + problem.n_samples - problem.dof:g} samples are needed, and there "
            f"are {problem.n_samples:g}. Use positive penalties, fewer components, a "
            "smaller coef_basis or the default smoothing_parameter, or add samples."
        )
    if options.deflation:
        fit = deflate(
            problem,
            rank,
            lambda rest, term: _fit(rest, replace(solver, init=None if term else init)),
            lambda rest: -float(gcv(rest, rest.response @ rest.response, 0)),
            solver.join,
        )
    elif rank == "auto" and (isinstance(options.tuning, str) or options.tuning.any()):
        fit = _best_rank(problem, solver)
    else:
        fit = _fit(problem, solver)
    return [replace(fit, shapes=shapes)]


def _fit(problem: LeastSquares, solver: Penalised) -> Fit:
    return _finished(_tuned(problem, solver), solver)


def _tuned(problem: LeastSquares, solver: Penalised) -> Fit:
    """Choose the penalties; a fit that has to be reweighted is left rough."""
    solver.options.tick()
    if not _is_reweighted(problem):
        return solver(problem, None)
    rough, max_iter = solver.rough, solver.options.max_iter
    fit = reweight(rough(problem, None), rough, max_iter)
    # Penalties are tuned on a first step, which may be far from the end, unless it
    # comes from the other blocks' fits. Classes keep them: near separation, the
    # criteria no longer measure the error.
    if (
        isinstance(solver.tuning, str)
        and problem.samples.others is None
        and not isinstance(problem.estimate.family, Binomial)
    ):
        for _ in range(_RETUNINGS):
            if fit.problem is not problem:
                problem = fit.problem
                fit = reweight(rough(problem, None), rough, max_iter)
    return fit


def _finished(fit: Fit, solver: Penalised) -> Fit:
    if not _is_reweighted(fit.problem):
        return fit
    fit = solver(fit.problem, fit)
    # Several blocks are settled together later.
    tolerance = EXACT if fit.problem.samples.others is None else ROUGH
    return reweight(fit, solver, solver.options.max_iter, tolerance)


def _is_reweighted(problem: LeastSquares) -> bool:
    return problem.known_noise or bool(problem.samples.components)


def _best_rank(problem: LeastSquares, solver: Penalised) -> Fit:
    best = _tuned(problem, solver)
    for n_terms in range(2, MOST_TERMS_TRIED + 1):
        larger = replace(solver, n_terms=n_terms)
        if larger.free_parameters() >= problem.dof:
            break
        if (more := _tuned(problem, larger)).score <= best.score * (1 - 1e-6):
            break
        best, solver = more, larger
    full = replace(solver, n_terms=None)
    if full.free_parameters() >= problem.dof:
        return _finished(best, solver)
    pairs = (best, solver), (_tuned(problem, full), full)
    return _finished(*max(pairs, key=lambda pair: pair[0].score))

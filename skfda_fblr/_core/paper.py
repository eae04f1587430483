"""Choose the starts and the penalties of a penalised fit, and assemble it.

The paper's method: one fit under the three-term penalty.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from .axis import Coordinates, Penalty, diagonalise
from .block_descent import Descent, Linearised, descend
from .covariance import covariance_factors
from .families import Binomial
from .fit import Block, Fit, Options, Path
from .jacobians import Product, Terms
from .least_squares import LeastSquares, subset
from .low_rank import given_start, next_term
from .penalty_tuning import FullPoint, gcv, reml_penalties, search_grid
from .priors import prior_of
from .rank_search import MOST_TERMS_TRIED, by_rank, deflate, fit_full_rank
from .reweighting import EXACT, ROUGH, reweight
from .tensor import (
    Factors,
    balance,
    compose,
    from_coordinates,
    leading_terms,
    stack,
    transform,
)
from .types import FloatArray

# Fits that only rank penalties, or only give a start, need little precision.
_ROUGH_TOL = 1e-3
_ROUGH_ITERATIONS = 50


@dataclass(frozen=True)
class Penalised:
    """A solver for the three-term penalty.

    Attributes:
        tuning: Fixed penalties, or ``"igcv"`` or ``"cv"``; the full fit also takes
            ``"auto"``, for marginal likelihood.
        n_terms: ``None`` for no limit.
        init: A coefficient whose leading terms start the descent.
        terms: Those terms, if they are known.
    """

    coordinates: Sequence[Coordinates]
    tuning: FloatArray | str
    n_terms: int | None
    options: Options
    init: FloatArray | None = None
    terms: Factors | None = None

    def __call__(self, problem: LeastSquares, earlier: Fit | None = None) -> Fit:
        """Fit a problem; after an earlier fit, keep its penalties and start there."""
        if earlier is not None:
            again = replace(self, tuning=earlier.penalties[0], init=earlier.coef)
            fit = replace(again, terms=earlier.factors)(problem)
            # A cross-validated score belongs to the tuning; GCV is the new fit's own.
            score = earlier.score if self.options.tunes_by("cv") else fit.score
            return replace(fit, paths=earlier.paths, score=score)
        if isinstance(self.tuning, str) and self.tuning == "cv":
            penalties, paths = self._cross_validate(problem)
            fit = replace(self, tuning=penalties)(problem)
            return replace(fit, paths=lambda: paths, score=-paths[0][1].min())
        white = self._whitened(problem)
        if self.n_terms is None:
            return self._full(problem, white)
        state = self._best_descent(white)
        fit = self._assemble(problem, white, state.factors, state.penalties[None])
        return replace(
            fit,
            n_iter=state.n_iter,
            converged=state.converged,
            paths=lambda: list(state.paths.values()),
            objectives=state.objectives,
            solver=self,
        )

    def join(self, problem: LeastSquares, fits: Sequence[Fit]) -> Fit:
        """Return the sum of single terms that were fitted one after another."""
        factors = [
            np.vstack([fit.factors[axis] for fit in fits if fit.factors]) @ inverse.T
            for axis, inverse in enumerate(self._inverses)
        ]
        penalties = np.vstack([fit.penalties for fit in fits])
        return self._assemble(problem, self._whitened(problem), factors, penalties)

    @property
    def rough(self) -> "Penalised":
        """The solver for fits that only rank others, or only give a start."""
        options = replace(self.options, tol=_ROUGH_TOL, max_iter=_ROUGH_ITERATIONS)
        return replace(self, options=options)

    @property
    def most_terms(self) -> int:
        """The largest rank that a coefficient can need."""
        return prod(sorted(map(len, self._roughness))[:-1])

    def free_parameters(self) -> int:
        """Count the parameters that the penalties do not touch."""
        tuned = isinstance(self.tuning, str)
        penalties = np.ones(len(self.coordinates)) if tuned else self.tuning
        sizes = [
            int(np.sum(p * d == 0))
            for p, d in zip(penalties, self._roughness, strict=True)
        ]
        if self.n_terms is None:
            return prod(sizes)
        rank = min(self.n_terms, *sizes) if len(sizes) == 2 else self.n_terms
        shared = rank if len(sizes) == 2 else len(sizes) - 1
        return min(prod(sizes), rank * (sum(sizes) - shared))

    @property
    def _matrices(self) -> list[FloatArray]:
        return [axis.matrix for axis in self.coordinates]

    @property
    def _inverses(self) -> list[FloatArray]:
        return [axis.inverse for axis in self.coordinates]

    @property
    def _roughness(self) -> list[FloatArray]:
        return [axis.roughness for axis in self.coordinates]

    def _whitened(self, problem: LeastSquares) -> LeastSquares:
        return replace(problem, design=transform(problem.design, self._matrices))

    def _expanded(self, coef: FloatArray) -> FloatArray:
        return transform(coef, [matrix.T for matrix in self._matrices])

    def _descend(self, white: LeastSquares, start: Factors | None = None) -> Descent:
        """Descend from the given start, or else add the terms one at a time."""
        assert self.n_terms is not None
        n_terms = min(self.n_terms, self.most_terms)
        penalties = None if isinstance(self.tuning, str) else self.tuning
        run = partial(descend, white, self._roughness, penalties=penalties)
        factors = start or [np.empty((0, len(d))) for d in self._roughness]
        if not start and self.init is not None and self.init.any():
            init = transform(self.init, [inverse.T for inverse in self._inverses])
            factors = leading_terms(init, n_terms)
            # With more than two axes, the terms of a sum need not be orthogonal.
            if self.terms is not None and len(self.terms) > 2:
                factors = from_coordinates(self.terms, self._inverses)
        while len(factors[0]) < n_terms:
            if len(factors[0]):
                state = run(factors, tol=_ROUGH_TOL, max_iter=_ROUGH_ITERATIONS)
                factors = state.factors
            residual = white.residual(compose(factors))
            factors = stack(factors, next_term(white, residual, self._roughness))
        return run(factors, tol=self.options.tol, max_iter=self.options.max_iter)

    def _best_descent(self, white: LeastSquares) -> Descent:
        """With fixed penalties, also start from the full fit; keep the lower end."""
        state = self._descend(white)
        if self.init is not None or isinstance(self.tuning, str):
            return state
        full = self._expanded(FullPoint(white, self._roughness, self.tuning).coef)
        other = replace(self, init=full)._descend(white)
        return (
            other if other.objectives[-1] < state.objectives[-1] * (1 - 1e-6) else state
        )

    def _assemble(
        self,
        problem: LeastSquares,
        white: LeastSquares,
        factors: Factors,
        penalties: FloatArray,
    ) -> Fit:
        factors = balance(factors)
        mixing, covariance, dof = Linearised(
            white, self._roughness, factors, penalties
        ).posterior()
        residual = white.residual(compose(factors))
        squares = float(residual @ residual)
        factors = from_coordinates(factors, self._matrices)
        return Fit(
            f"rank {len(factors[0])}",
            problem,
            compose(factors),
            Terms(factors, self._matrices, mixing),
            covariance,
            white.noise(squares, dof),
            dof,
            -float(gcv(white, squares, dof)),
            factors=factors,
            penalties=penalties,
        )

    def _full(self, problem: LeastSquares, white: LeastSquares) -> Fit:
        def evaluate(penalties: FloatArray) -> tuple[FullPoint, float, float]:
            point = FullPoint(white, self._roughness, penalties)
            residual = white.residual(point.coef)
            return point, float(np.sum(residual**2)), point.ridge.degrees_of_freedom

        def criterion(penalties: FloatArray) -> float:
            return float(gcv(white, *evaluate(penalties)[1:]))

        n_iter, converged = 1, True
        paths: Callable[[], list[Path]] = list
        if not isinstance(self.tuning, str):
            penalties = self.tuning
        elif self.tuning == "igcv":
            penalties, lines = self._search_grid(criterion)
            paths = lines.copy
        else:
            penalties, paths, n_iter, converged = reml_penalties(
                white, self._roughness, self.options.max_iter
            )
        point, squares, dof = evaluate(penalties)
        return Fit(
            "full",
            problem,
            self._expanded(point.coef),
            Product(self._matrices, point.scale),
            point.ridge.covariance(),
            white.noise(squares, dof),
            dof,
            -float(gcv(white, squares, dof)),
            n_iter,
            converged,
            penalties=penalties[None],
            paths=paths,
        )

    def _cross_validate(self, problem: LeastSquares) -> tuple[FloatArray, list[Path]]:
        samples, family = problem.samples, problem.estimate.family
        splits = [
            (problem.on_rows(train), subset(samples, test), samples.weights[test])
            for train, test in self.options.folds
        ]
        splits = [(self._whitened(train), test, w) for train, test, w in splits]
        total = sum(weights.sum() for *_, weights in splits)

        # Each fold finds several terms once, and not again for every penalty.
        starts: list[Factors | None] = [None] * len(splits)
        if (self.n_terms or 1) > 1:
            starts = [self.rough._descend(white).factors for white, *_ in splits]

        def error(penalties: FloatArray) -> float:
            deviance = 0.0
            for (white, test, weights), start in zip(splits, starts, strict=True):
                if self.n_terms is None:
                    coef = FullPoint(white, self._roughness, penalties).coef
                else:
                    solver = replace(self.rough, tuning=penalties)
                    coef = compose(solver._descend(white, start).factors)
                predictor = white.predict(self._expanded(coef), test)
                deviance += weights @ family.deviance(test.response, predictor)
            return float(deviance / total)

        return self._search_grid(error)

    def _search_grid(
        self, criterion: Callable[[FloatArray], float]
    ) -> tuple[FloatArray, list[Path]]:
        return search_grid(
            lambda several: list(self.options.map(criterion, several)), self._roughness
        )


_RETUNINGS = 2


def fit_candidates(
    problem: LeastSquares, block: Block, full_fit: Fit | None
) -> list[Fit]:
    """Fit the rank that was asked for, or the one with the best criterion."""
    axes, options = block.axes, block.options
    kernel_parameters = [np.empty(0)] * len(axes)
    if any(axis.penalty is None for axis in axes):
        full_fit = full_fit or fit_full_rank(problem, block)
        if (
            len(axes) > 1
            and not full_fit.problem.is_stacked
            and full_fit.factors is None
        ):
            # One term tunes its kernels' shapes, which the additive prior holds fixed.
            full_fit = next(by_rank(full_fit.problem, axes, options, full_fit, None))[0]
        kernel_parameters = full_fit.kernel_parameters
    coordinates = []
    for axis, shape, covariance, scale in zip(
        axes, kernel_parameters, *covariance_factors(problem, axes), strict=True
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
        return [
            replace(
                _fit(problem, replace(solver, n_terms=None)),
                kernel_parameters=kernel_parameters,
            )
        ]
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
    return [replace(fit, kernel_parameters=kernel_parameters)]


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
        and problem.samples.other_terms is None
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
    tolerance = EXACT if fit.problem.samples.other_terms is None else ROUGH
    return reweight(fit, solver, solver.options.max_iter, tolerance)


def _is_reweighted(problem: LeastSquares) -> bool:
    return problem.is_noise_known or bool(problem.samples.random_effects)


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

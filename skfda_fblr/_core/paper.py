"""The paper's method, for one block: one fit under the three-term penalty.

For a surface, a term α ⊗ β has the penalty

    λ_α |α|²_K |β|²_0 + λ_β |α|²_0 |β|²_K + λ_α λ_β |α|²_K |β|²_K,

where |·|_K is an axis's RKHS norm and |·|²_0 the variance under its covariance factor
(Yang, Shao, Shen and Zhu, 2025). The solvers work in coordinates that diagonalise both
norms. There the penalty is elementwise: ``Σ coef² (Π_a (1 + λ_a d_a) - 1)``, where d_a
is an axis's roughness.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import repeat
from math import prod
from typing import Any

import numpy as np

from . import tensor
from .axis import Coordinates, Penalty, diagonalise
from .block_descent import Descent, Linearised, descend
from .covariance import covariance_factors
from .families import Binomial
from .fit import Block, Fit, Options, Path, fit_linear, fit_of_terms
from .jacobians import Product, Terms
from .least_squares import LeastSquares, TooFewSamples, least_squares, subset
from .low_rank import next_term
from .penalty_tuning import FullPoint, gcv, reml_penalties, search_grid
from .priors import prior_of
from .rank_search import MOST_TERMS_TRIED, by_rank, deflate, fit_full_rank
from .reweighting import EXACT, ROUGH, reweight
from .tensor import Factors, FloatArray

# Fits that only rank penalties, or only give a start, need little precision.
_ROUGH_TOL, _ROUGH_ITERATIONS = 1e-3, 50
_RETUNINGS = 2


def fit_by_paper(
    problem: LeastSquares, block: Block, full: Fit | None, init: FloatArray | None
) -> list[Fit]:
    """Fit the rank that was asked for, or the one with the best criterion.

    An axis with no kernel of the user's takes the one that REML chooses.
    """
    axes, options, rank = block.axes, block.options, block.options.rank
    parameters = [np.empty(0)] * len(axes)
    if any(axis.penalty is None for axis in axes):
        full = full or fit_full_rank(problem, block)
        if len(axes) > 1 and not full.problem.is_stacked and full.factors is None:
            # One term tunes its kernels' lengths, which the additive prior holds fixed.
            full = next(by_rank(full.problem, block, full, None))[0]
        parameters = full.kernel_parameters
    coordinates, (covariances, scales) = [], covariance_factors(problem, axes)
    for a, axis in enumerate(axes):
        penalty = axis.penalty or Penalty.from_root(prior_of(axis).at(parameters[a])[0])
        penalty = replace(penalty, root=penalty.root * np.sqrt(scales[a]))
        coordinates.append(diagonalise(penalty, covariances[a], axis.gram))
    n_terms = rank if isinstance(rank, int) and not options.deflation else 1
    is_full = rank == "full" or problem.is_stacked
    solver = _Solver(coordinates, options, None if is_full else n_terms, init)

    def one_term(rest: LeastSquares, term: int) -> Fit:
        single = replace(solver, init=None if term else init)
        return single.finish(single.tune(rest))

    def null_score(rest: LeastSquares) -> float:
        return -float(gcv(rest, rest.response @ rest.response, 0))

    if (free := solver.free_parameters()) >= problem.dof and not problem.is_stacked:
        raise TooFewSamples(
            f"Too few samples: {free} parameters have no penalty, so more than "
            f"{free + problem.n_samples - problem.dof:g} samples are needed, and there "
            f"are {problem.n_samples:g}. Use positive penalties, fewer components, a "
            "smaller coef_basis or the default smoothing_parameter, or add samples."
        )
    is_penalised = options.criterion or np.any(options.tuning)
    if options.deflation and not problem.is_stacked:
        fit = deflate(problem, rank, one_term, null_score, solver.join)
    elif rank == "auto" and not is_full and is_penalised:
        fit = _best_rank(problem, solver)
    else:
        fit = solver.finish(solver.tune(problem))
    return [replace(fit, kernel_parameters=parameters)]


def _best_rank(problem: LeastSquares, solver: "_Solver") -> Fit:
    """Add terms while the criterion improves, and compare the full-rank fit too."""
    best = solver.tune(problem)
    for n_terms in range(2, MOST_TERMS_TRIED + 1):
        larger = replace(solver, n_terms=n_terms)
        if larger.free_parameters() >= problem.dof:
            break
        if (more := larger.tune(problem)).score <= best.score * (1 - 1e-6):
            break
        best, solver = more, larger
    full = replace(solver, n_terms=None)
    is_possible = full.free_parameters() < problem.dof
    if is_possible and (more := full.tune(problem)).score > best.score:
        return full.finish(more)
    return solver.finish(best)


@dataclass
class _Solver:
    """Fits one rank under the three-term penalty.

    Attributes:
        coordinates: Each axis's, in which the penalty is elementwise.
        options: Their ``tuning`` may be ``"auto"``, for REML, only at full rank.
        n_terms: ``None`` for no limit.
        init: A coefficient whose leading terms start the descent.
        terms: Those terms, if they are known.
    """

    coordinates: Sequence[Coordinates]
    options: Options
    n_terms: int | None
    init: FloatArray | None = None
    terms: Factors | None = None

    def __post_init__(self) -> None:
        self._matrices = [axis.matrix for axis in self.coordinates]
        self._inverses = [axis.inverse for axis in self.coordinates]
        self._roughness = [axis.roughness for axis in self.coordinates]
        tuning = self.options.tuning
        self._penalties = None if isinstance(tuning, str) else tuning

    def __call__(self, problem: LeastSquares, earlier: Fit | None = None) -> Fit:
        """Fit a problem; after an earlier fit, keep its penalties and start there."""
        is_cv = self.options.criterion == "cv"
        if earlier is not None:
            again = self._with(tuning=earlier.penalties[0])
            fit = replace(again, init=earlier.coef, terms=earlier.factors)(problem)
            # A cross-validated score belongs to the tuning; GCV is the new fit's own.
            score = earlier.score if is_cv else fit.score
            return replace(fit, paths=earlier.paths, score=score)
        if is_cv:
            penalties, paths = self._cross_validate(problem)
            fit = self._with(tuning=penalties)(problem)
            score = -paths[0][1].min()
            return replace(fit, paths=paths.copy, score=score)
        white = self._whitened(problem)
        if self.n_terms is None:
            return self._full(problem, white)
        state = self._best_descent(white)
        fit = self._assemble(problem, white, state.factors, state.penalties[None])
        fit.n_iter, fit.converged, fit.solver = state.n_iter, state.converged, self
        fit.paths, fit.objectives = list(state.paths.values()).copy, state.objectives
        return fit

    def tune(self, problem: LeastSquares) -> Fit:
        """Choose the penalties. A fit that has to be reweighted is left rough.

        Penalties are tuned on a first step, which may be far from the end, and so they
        are tuned again. That is needless if the step comes from the other blocks' fits.
        Classes keep the first: near separation, the criteria do not measure the error.
        """
        self.options.tick()
        if not (problem.is_noise_known or problem.samples.random_effects):
            return self(problem)
        rough = self._with(tol=_ROUGH_TOL, max_iter=_ROUGH_ITERATIONS)
        is_alone = problem.samples.other_terms is None
        is_retuned = is_alone and not isinstance(problem.estimate.family, Binomial)
        for _ in range(1 + _RETUNINGS * bool(is_retuned and self.options.criterion)):
            fit = reweight(rough(problem), rough, self.options.max_iter)
            if fit.problem is problem:
                break
            problem = fit.problem
        return fit

    def finish(self, fit: Fit) -> Fit:
        """Bring a fit that ``tune`` left rough to its optimum, at its penalties."""
        problem = fit.problem
        if not (problem.is_noise_known or problem.samples.random_effects):
            return fit
        # Several blocks are settled together later.
        tolerance = EXACT if problem.samples.other_terms is None else ROUGH
        return reweight(self(problem, fit), self, self.options.max_iter, tolerance)

    def join(self, problem: LeastSquares, fits: Sequence[Fit]) -> Fit:
        """Return the sum of single terms that were fitted one after another."""
        terms = reduce(tensor.stack, [fit.factors for fit in fits if fit.factors])
        factors = tensor.from_coordinates(terms, self._inverses)
        penalties = np.vstack([fit.penalties for fit in fits])
        return self._assemble(problem, self._whitened(problem), factors, penalties)

    def free_parameters(self) -> int:
        """Count the parameters that the penalties do not touch."""
        penalties = repeat(1.0) if self._penalties is None else self._penalties
        pairs = zip(penalties, self._roughness, strict=False)
        sizes = [int(np.sum(penalty * d == 0)) for penalty, d in pairs]
        if self.n_terms is None:
            return prod(sizes)
        rank = min(self.n_terms, *sizes) if len(sizes) == 2 else self.n_terms
        shared = rank if len(sizes) == 2 else len(sizes) - 1
        return min(prod(sizes), rank * (sum(sizes) - shared))

    def _search_grid(self, criterion: Callable) -> tuple[FloatArray, list[Path]]:
        return search_grid(partial(self.options.map, criterion), self._roughness)

    def _with(self, **options: Any) -> "_Solver":
        return replace(self, options=replace(self.options, **options))

    def _whitened(self, problem: LeastSquares) -> LeastSquares:
        return replace(problem, design=tensor.transform(problem.design, self._matrices))

    def _expanded(self, coef: FloatArray) -> FloatArray:
        return tensor.transform(coef, [matrix.T for matrix in self._matrices])

    def _descend(self, white: LeastSquares, start: Factors | None = None) -> Descent:
        """Descend from the given start, or else add the terms one at a time."""
        assert self.n_terms is not None
        n_terms = min(self.n_terms, prod(sorted(map(len, self._roughness))[:-1]))
        run = partial(descend, white, self._roughness, penalties=self._penalties)
        factors = start or [np.empty((0, len(d))) for d in self._roughness]
        if not start and self.init is not None and self.init.any():
            init = tensor.transform(self.init, list(map(np.transpose, self._inverses)))
            factors = tensor.orthogonal_terms(init, n_terms)
            # With more than two axes, the terms of a sum need not be orthogonal.
            if self.terms is not None and len(self.terms) > 2:
                factors = tensor.from_coordinates(self.terms, self._inverses)
        while len(factors[0]) < n_terms:
            if len(factors[0]):
                state = run(factors, tol=_ROUGH_TOL, max_iter=_ROUGH_ITERATIONS)
                factors = state.factors
            residual = white.residual(tensor.compose(factors))
            factors = tensor.stack(factors, next_term(white, residual, self._roughness))
        return run(factors, tol=self.options.tol, max_iter=self.options.max_iter)

    def _best_descent(self, white: LeastSquares) -> Descent:
        """With fixed penalties, also start from the full fit; keep the lower end."""
        state = self._descend(white)
        if self.init is not None or self._penalties is None:
            return state
        full = self._expanded(FullPoint(white, self._roughness, self._penalties).coef)
        other = replace(self, init=full)._descend(white)
        is_lower = other.objectives[-1] < state.objectives[-1] * (1 - 1e-6)
        return other if is_lower else state

    def _assemble(
        self,
        problem: LeastSquares,
        white: LeastSquares,
        factors: Factors,
        penalties: FloatArray,
    ) -> Fit:
        """Return the fit of some terms, with the posterior of their linearisation."""
        factors = tensor.balance(factors)
        local = Linearised(white, self._roughness, factors, penalties)
        mixing, covariance, dof = local.posterior()
        squares = float(np.sum(white.residual(tensor.compose(factors)) ** 2))
        terms = Terms(
            tensor.from_coordinates(factors, self._matrices), self._matrices, mixing
        )
        fit = fit_of_terms(problem, terms, covariance, dof, white.noise(squares, dof))
        return replace(fit, score=-float(gcv(white, squares, dof)), penalties=penalties)

    def _full(self, problem: LeastSquares, white: LeastSquares) -> Fit:
        """Fit with no limit on the rank, which is one ridge regression."""

        def fit_at(penalties: FloatArray) -> tuple[FullPoint, float, float]:
            point = FullPoint(white, self._roughness, penalties)
            squares = float(np.sum(white.residual(point.coef) ** 2))
            dof = point.ridge.degrees_of_freedom
            return point, white.noise(squares, dof), float(gcv(white, squares, dof))

        penalties, n_iter, converged = self._penalties, 1, True
        paths: Callable[[], list[Path]] = list
        if self.options.criterion == "igcv":
            penalties, lines = self._search_grid(lambda values: fit_at(values)[2])
            paths = lines.copy
        elif penalties is None:
            tuned = reml_penalties(white, self._roughness, self.options.max_iter)
            penalties, paths, n_iter, converged = tuned
        point, noise, criterion = fit_at(penalties)
        fit = fit_linear(problem, Product(self._matrices, point.scale), point.ridge)
        fit.noise, fit.score, fit.penalties = noise, -criterion, penalties[None]
        return replace(fit, n_iter=n_iter, converged=converged, paths=paths)

    def _cross_validate(self, problem: LeastSquares) -> tuple[FloatArray, list[Path]]:
        """Choose the penalties by the mean deviance of the folds' test samples."""
        samples, estimate, splits = problem.samples, problem.estimate, []
        rough = self._with(tol=_ROUGH_TOL, max_iter=_ROUGH_ITERATIONS)
        for train, test in self.options.folds:
            fold = least_squares(subset(samples, train), estimate.on_rows(train))
            white = self._whitened(fold)
            # Each fold finds several terms once, and not again for every penalty.
            start = rough._descend(white).factors if (self.n_terms or 1) > 1 else None
            weights = samples.precisions(estimate.family)[test]
            splits.append((white, start, subset(samples, test), weights))

        def error(penalties: FloatArray) -> float:
            deviance, solver = 0.0, rough._with(tuning=penalties)
            for white, start, test, weights in splits:
                if self.n_terms is None:
                    coef = FullPoint(white, self._roughness, penalties).coef
                else:
                    coef = tensor.compose(solver._descend(white, start).factors)
                predictor = white.predict(self._expanded(coef), test)
                deviance += weights @ estimate.family.deviance(test.response, predictor)
            return float(deviance / sum(weights.sum() for *_, weights in splits))

        return self._search_grid(error)

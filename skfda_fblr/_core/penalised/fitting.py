"""Choose the starts and the penalties of a penalised fit, and assemble it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..coordinates import Coordinates
from ..likelihood import Gaussian
from ..posterior import Fit, FullSpread, Path, TermsSpread
from ..problem import LeastSquares
from ..starts import next_term
from ..tensor import (
    Factors,
    balance,
    compose,
    from_coordinates,
    leading_terms,
    stack,
    transform,
)
from ..types import FloatArray, IntArray
from .descent import Descent, descend
from .full import FullPoint, most_evident_penalties
from .gcv import gcv
from .grid_search import search_grid
from .linearised import Linearised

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
        likelihood: What cross-validation splits, and ``folds`` how.
        map: Applies a function to each item, perhaps in parallel.
    """

    coordinates: Sequence[Coordinates]
    tuning: FloatArray | str
    n_terms: int | None
    tol: float
    max_iter: int
    init: FloatArray | None = None
    likelihood: Gaussian | None = None
    folds: Sequence[tuple[IntArray, IntArray]] = ()
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map

    def __call__(self, problem: LeastSquares, earlier: Fit | None = None) -> Fit:
        """Fit a problem; after an earlier fit, keep its penalties and start there."""
        if earlier is not None:
            again = replace(self, tuning=earlier.penalties[0], init=earlier.coef)
            return replace(again(problem), paths=earlier.paths)
        if isinstance(self.tuning, str) and self.tuning == "cv":
            penalties, paths = self._cross_validate()
            fit = replace(self, tuning=penalties)(problem)
            return replace(fit, paths=lambda: paths, score=-paths[0][1].min())
        white = self._whitened(problem)
        if self.n_terms is None:
            return self._full(white)
        state = self._best_descent(white)
        fit = self._assemble(white, state.factors, state.penalties[None])
        return replace(
            fit,
            n_iter=state.n_iter,
            converged=state.converged,
            paths=lambda: list(state.paths.values()),
            objectives=state.objectives,
        )

    def join(self, problem: LeastSquares, fits: Sequence[Fit]) -> Fit:
        """Return the sum of single terms that were fitted one after another."""
        factors = [
            np.vstack([fit.factors[axis] for fit in fits if fit.factors]) @ inverse.T
            for axis, inverse in enumerate(self._inverses)
        ]
        penalties = np.vstack([fit.penalties for fit in fits])
        return self._assemble(self._whitened(problem), factors, penalties)

    @property
    def most_terms(self) -> int:
        """The largest rank that a coefficient can need."""
        return prod(sorted(map(len, self._roughness))[:-1])

    def free_parameters(self, penalties: FloatArray) -> int:
        """Count the parameters that these penalties do not touch."""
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

    def _descend(self, white: LeastSquares) -> Descent:
        """Descend from the given start, or else add the terms one at a time."""
        assert self.n_terms is not None
        n_terms = min(self.n_terms, self.most_terms)
        penalties = None if isinstance(self.tuning, str) else self.tuning
        run = partial(descend, white, self._roughness, penalties=penalties)
        factors: Factors = [np.empty((0, len(d))) for d in self._roughness]
        if self.init is not None and self.init.any():
            init = transform(self.init, [inverse.T for inverse in self._inverses])
            factors = leading_terms(init, n_terms)
        while len(factors[0]) < n_terms:
            if len(factors[0]):
                state = run(factors, tol=_ROUGH_TOL, max_iter=_ROUGH_ITERATIONS)
                factors = state.factors
            residual = white.residual(compose(factors))
            factors = stack(factors, next_term(white, residual, self._roughness))
        return run(factors, tol=self.tol, max_iter=self.max_iter)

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
        self, white: LeastSquares, factors: Factors, penalties: FloatArray
    ) -> Fit:
        factors = balance(factors)
        covariance, dof = Linearised(
            white, self._roughness, factors, penalties
        ).covariance()
        residual = white.residual(compose(factors))
        squares = float(residual @ residual)
        factors = from_coordinates(factors, self._matrices)
        return Fit(
            f"rank {len(factors[0])}",
            compose(factors),
            white.fixed,
            TermsSpread(factors, self._matrices, covariance),
            white.noise(squares, dof),
            dof,
            -float(gcv(white, squares, dof)),
            factors=factors,
            penalties=penalties,
        )

    def _full(self, white: LeastSquares) -> Fit:
        def evaluate(penalties: FloatArray) -> tuple[FullPoint, float, float]:
            point = FullPoint(white, self._roughness, penalties)
            residual = white.residual(point.coef)
            return point, float(residual @ residual), point.ridge.degrees_of_freedom

        def criterion(penalties: FloatArray) -> float:
            return float(gcv(white, *evaluate(penalties)[1:]))

        n_iter, converged = 1, True
        paths: Callable[[], list[Path]] = list
        if not isinstance(self.tuning, str):
            penalties = self.tuning
        elif self.tuning == "igcv":
            penalties, lines = search_grid(
                lambda several: list(self.map(criterion, several)), self._roughness
            )
            paths = lines.copy
        else:
            penalties, paths, n_iter, converged = most_evident_penalties(
                white, self._roughness, self.max_iter
            )
        point, squares, dof = evaluate(penalties)
        return Fit(
            "full",
            self._expanded(point.coef),
            white.fixed,
            FullSpread(self._matrices, point.scale, point.ridge.covariance()),
            white.noise(squares, dof),
            dof,
            -float(gcv(white, squares, dof)),
            n_iter,
            converged,
            penalties=penalties[None],
            paths=paths,
        )

    def _cross_validate(self) -> tuple[FloatArray, list[Path]]:
        likelihood = self.likelihood
        assert likelihood is not None
        splits = [
            (
                self._whitened(
                    type(likelihood)(likelihood.sample.subset(train)).problem
                ),
                likelihood.sample.subset(test),
            )
            for train, test in self.folds
        ]
        total = sum(test.weights.sum() for _, test in splits)
        rough = replace(self, tol=_ROUGH_TOL, max_iter=_ROUGH_ITERATIONS)

        def error(penalties: FloatArray) -> float:
            squares = 0.0
            for white, test in splits:
                if self.n_terms is None:
                    coef = FullPoint(white, self._roughness, penalties).coef
                else:
                    state = replace(rough, tuning=penalties)._descend(white)
                    coef = compose(state.factors)
                predictor = test.predict(self._expanded(coef), white.fixed)
                predicted = likelihood.expectation(predictor)
                squares += float(test.weights @ (test.response - predicted) ** 2)
            return float(squares / total)

        return search_grid(lambda each: list(self.map(error, each)), self._roughness)

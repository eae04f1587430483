"""Fit candidates of growing rank, and weigh them by their evidence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import softmax

from ..coordinates import Coordinates, Penalty, diagonalise
from ..covariance import separable_covariance
from ..likelihood import Gaussian
from ..posterior import Fit, FullSpread
from ..problem import LeastSquares
from ..starts import next_term
from ..tensor import Factors, from_coordinates, leading_terms, stack, transform
from ..types import FloatArray
from .full import fit_full, fit_nothing
from .priors import Prior, shape_slices, white_prior
from .terms import Start, fit_terms, scaled_start

_LARGEST_RANK = 6
# A candidate this far behind in log evidence has no weight to speak of.
_HOPELESS = 10.0
_SMALLEST_WEIGHT = 1e-3


@dataclass
class Search:
    """The candidates for one data set.

    Attributes:
        grams: The L2 Gram matrix of each axis's functions.
        init: A coefficient to start the terms from, in place of the usual starts.
        tick: Called after each fit.
    """

    likelihood: Gaussian
    priors: Sequence[Prior]
    grams: Sequence[FloatArray]
    max_iter: int
    init: FloatArray | None = None
    tick: Callable[[], object] = lambda: None

    @cached_property
    def full(self) -> Fit:
        """The fit with no limit on its rank."""
        return self._full(self.priors, "full")

    @cached_property
    def one_term(self) -> Fit:
        """The fit of rank one."""
        return self._with_terms(None, 1)

    def candidates(self, ridge_grams: Sequence[FloatArray] | None) -> list[Fit]:
        """Return every fit worth averaging, and a ridge fit if its norms are given."""
        fits = [self.full, self.likelihood.fit(fit_nothing, self.max_iter)]
        if ridge_grams is not None:
            fits.append(self._full(list(map(white_prior, ridge_grams)), "ridge"))
        last = -np.inf
        for fit in self._ranks(min(_LARGEST_RANK, self._most_terms)):
            gain, last = fit.score - last, fit.score
            if fit.score > -np.inf:
                fits.append(fit)
            best = max(other.score for other in fits)
            if not gain > 0 or fit.score + gain < best - _HOPELESS:
                break
        return fits

    def of_rank(self, n_terms: int) -> Fit:
        """Return the fit with this many terms, or fewer if the rest vanish."""
        *_, last = self._ranks(min(n_terms, self._most_terms))
        return last

    @property
    def _most_terms(self) -> int:
        sizes = sorted(len(axis.roughness) for axis in self._probe)
        return int(np.prod(sizes[:-1]))

    def _full(self, priors: Sequence[Prior], name: str) -> Fit:
        solver = partial(fit_full, priors=priors, max_iter=self.max_iter, name=name)
        fit = self.likelihood.fit(solver, self.max_iter)
        self.tick()
        return fit

    def _ranks(self, largest: int) -> Iterator[Fit]:
        yield (fit := self.one_term)
        for n_terms in range(2, largest + 1):
            fit = self._with_terms(fit, n_terms)
            if fit.score == -np.inf:
                return
            yield fit

    def _with_terms(self, fewer: Fit | None, n_terms: int) -> Fit:
        fits = [self._terms(*start) for start in self._starts(fewer, n_terms)]
        self.tick()
        return max(fits, key=lambda fit: fit.score)

    def _starts(
        self, fewer: Fit | None, n_terms: int
    ) -> Iterator[tuple[LeastSquares, Start]]:
        """Yield the leading terms of the full fit, and one term more than before."""
        full, priors = self.full, self.priors
        problem = self.likelihood.around(fewer or full)
        if self.init is not None or fewer is None or fewer.score < full.score:
            shapes = [full.hyperparameters[0, part] for part in shape_slices(priors)]
            factors = self._leading(n_terms)
            response, noise = problem.response, full.noise
            yield (
                problem,
                scaled_start(problem, response, factors, priors, shapes, noise),
            )
        if fewer is None:
            if self.init is not None:
                return
            problem = self.likelihood.problem
        residual = problem.response if fewer is None else problem.residual(fewer.coef)
        matrices = [axis.matrix for axis in self._probe]
        white = replace(problem, design=transform(problem.design, matrices))
        term = next_term(white, residual, [axis.roughness for axis in self._probe])
        term = from_coordinates(term, matrices)
        probes = [prior.probe for prior in priors]
        start = scaled_start(problem, residual, term, priors, probes)
        if fewer is not None and fewer.factors is not None:
            start = Start(
                stack(fewer.factors, start.factors),
                np.vstack([fewer.hyperparameters, start.hyperparameters]),
            )
        yield problem, start

    def _leading(self, n_terms: int) -> Factors:
        """Return the start's leading terms, as the full fit's prior measures them."""
        if self.init is not None:
            return leading_terms(self.init, n_terms)
        assert isinstance(self.full.spread, FullSpread)
        roots = self.full.spread.roots
        weights = transform(self.full.coef, [np.linalg.pinv(r).T for r in roots])
        return from_coordinates(leading_terms(weights, n_terms), roots)

    def _terms(self, first_problem: LeastSquares, start: Start) -> Fit:
        def solver(problem: LeastSquares, earlier: Fit | None) -> Fit:
            if earlier is None or earlier.factors is None:
                return fit_terms(first_problem, start, self.priors, self.max_iter)
            again = Start(earlier.factors, earlier.hyperparameters)
            return fit_terms(problem, again, self.priors, self.max_iter)

        return self.likelihood.fit(solver, self.max_iter)

    @cached_property
    def _probe(self) -> list[Coordinates]:
        factors, variance = separable_covariance(self.likelihood.problem, self.grams)
        share = variance ** (1 / len(factors))
        penalties = [Penalty.from_root(p.at(p.probe)[0]) for p in self.priors]
        covariances = [share * factor for factor in factors]
        return list(map(diagonalise, penalties, covariances, self.grams))


def weigh(fits: Sequence[Fit]) -> FloatArray:
    """Return each fit's posterior probability; negligible ones get zero."""
    weights = softmax([fit.score for fit in fits])
    weights[weights < _SMALLEST_WEIGHT] = 0
    return weights / weights.sum()

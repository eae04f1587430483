"""From the user's options to a weighted set of fits."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .coordinates import Coordinates, Penalty, diagonalise
from .covariance import separable_covariance
from .evidence.full import fit_nothing
from .evidence.priors import MaternPrior, PenaltyPrior, Prior, shape_slices
from .evidence.search import Search, weigh
from .evidence.terms import join_terms
from .likelihood import Gaussian
from .penalised.fitting import Penalised
from .penalised.gcv import gcv
from .posterior import Fit
from .starts import ridge_start
from .types import FloatArray, IntArray

# The most terms that the paper's tuning, or deflation, tries by itself.
_MOST_TERMS_TRIED = 4


@dataclass(frozen=True)
class Space:
    """The functions on one axis, which is mapped to [0, 1].

    Attributes:
        gram: Their L2 Gram matrix.
        penalty: Their penalty, or ``None`` to choose a Matérn kernel at ``sites``.
        ridge_gram: The norm of ridge regression on the values at the grid points.
        covariance: The known covariance factor of the design, if any.
        covariance_scale: What turns ``covariance`` back into the user's own factor.
    """

    gram: FloatArray
    ridge_gram: FloatArray
    penalty: Penalty | None = None
    sites: FloatArray | None = None
    covariance: FloatArray | None = None
    covariance_scale: float = 1.0

    def prior(self) -> Prior:
        """Return the family of priors on this axis."""
        if self.penalty is not None:
            return PenaltyPrior(self.penalty, self.gram)
        assert self.sites is not None
        return MaternPrior(self.sites)


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, checked and reduced to arrays.

    Attributes:
        map: Applies a function to each item, perhaps in parallel.
        tick: Called after each candidate fit.
    """

    rank: int | str
    tuning: FloatArray | str
    deflation: bool
    init: FloatArray | str
    tol: float
    max_iter: int
    folds: Sequence[tuple[IntArray, IntArray]] = ()
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    tick: Callable[[], object] = lambda: None

    def tunes_by(self, method: str) -> bool:
        """Say whether the penalties are chosen by the named method."""
        return isinstance(self.tuning, str) and self.tuning == method

    @property
    def uses_paper_penalty(self) -> bool:
        """Whether the fit has the three-term penalty, rather than Gaussian priors."""
        return not self.tunes_by("auto") or self.rank == "full"


@dataclass(frozen=True)
class Outcome:
    """The candidates and their weights.

    Attributes:
        chief: The fit that stands for them all: the heaviest that has a kernel.
        shapes: Its kernel's shape on each axis; empty where none was chosen.
    """

    fits: list[Fit]
    weights: FloatArray
    chief: Fit
    shapes: list[FloatArray]


class Strategy:
    """Fits one response as the options ask."""

    def __init__(
        self, likelihood: Gaussian, spaces: Sequence[Space], options: Options
    ) -> None:
        self.likelihood, self.spaces, self.options = likelihood, spaces, options
        self._grams = [space.gram for space in spaces]

    @property
    def is_trivial(self) -> bool:
        """Whether the fixed effects leave nothing to predict, or to predict from."""
        problem, sample = self.likelihood.problem, self.likelihood.sample
        root = np.sqrt(sample.counts)
        return bool(
            np.linalg.norm(problem.response)
            <= 1e-13 * np.linalg.norm(root * sample.response)
            or np.linalg.norm(problem.design) <= 1e-13 * np.sqrt(sample.n_samples)
        )

    @cached_property
    def search(self) -> Search:
        """The fits by evidence; the full one also chooses the kernels."""
        priors, options = [space.prior() for space in self.spaces], self.options
        return Search(
            self.likelihood,
            priors,
            self._grams,
            options.max_iter,
            self._init,
            options.tick,
        )

    @cached_property
    def covariances(self) -> tuple[list[FloatArray], FloatArray]:
        """The design's covariance factors, and their scale in the penalty."""
        known = [s.covariance for s in self.spaces if s.covariance is not None]
        if known:
            return known, np.array([space.covariance_scale for space in self.spaces])
        problem = self.likelihood.problem
        factors, variance = separable_covariance(problem, self._grams)
        share = variance ** (1 / len(factors)) or 1.0
        return [share * factor for factor in factors], np.full(len(factors), 1 / share)

    def run(self) -> Outcome:
        """Return the fits."""
        options = self.options
        if self.is_trivial:
            fit = self.likelihood.fit(fit_nothing, options.max_iter)
            if not isinstance(options.tuning, str):
                fit.penalties = options.tuning[None]
            return Outcome(
                [fit], np.ones(1), fit, [s.prior().probe for s in self.spaces]
            )
        if options.uses_paper_penalty:
            fit = self._deflated() if options.deflation else self._penalised()
            return Outcome([fit], np.ones(1), fit, self._shapes)
        if options.deflation:
            fits = [self._deflated()]
        elif isinstance(options.rank, int):
            fits = [self.search.of_rank(options.rank)]
        else:
            free_choice = all(space.penalty is None for space in self.spaces)
            ridge_grams = [space.ridge_gram for space in self.spaces]
            fits = self.search.candidates(ridge_grams if free_choice else None)
        with_kernel = [fit for fit in fits if fit.name not in ("none", "ridge")]
        chief = max(with_kernel, key=lambda fit: fit.score)
        shapes = [chief.hyperparameters[0, s] for s in shape_slices(self.search.priors)]
        weights = weigh(fits) if len(fits) > 1 else np.ones(1)
        return Outcome(fits, weights, self._with_paper_penalties(chief), shapes)

    @cached_property
    def _init(self) -> FloatArray | None:
        init = self.options.init
        if not isinstance(init, str):
            return init
        problem = self.likelihood.problem
        return (
            ridge_start(problem, [space.ridge_gram for space in self.spaces])
            if init == "ridge"
            else None
        )

    @cached_property
    def _shapes(self) -> list[FloatArray]:
        if all(space.penalty is not None for space in self.spaces):
            return [np.empty(0)] * len(self.spaces)
        values = self.search.full.hyperparameters[0]
        return [values[part] for part in shape_slices(self.search.priors)]

    @cached_property
    def _coordinates(self) -> list[Coordinates]:
        coordinates = []
        for space, shape, covariance, scale in zip(
            self.spaces, self._shapes, *self.covariances, strict=True
        ):
            penalty = space.penalty or Penalty.from_root(space.prior().at(shape)[0])
            penalty = replace(penalty, root=penalty.root * np.sqrt(scale))
            coordinates.append(diagonalise(penalty, covariance, space.gram))
        return coordinates

    def _solver(self, n_terms: int | None, likelihood: Gaussian) -> Penalised:
        options = self.options
        return Penalised(
            self._coordinates,
            options.tuning,
            n_terms,
            options.tol,
            options.max_iter,
            self._init,
            likelihood,
            options.folds,
            options.map,
        )

    def _is_determined(self, n_terms: int | None, *, required: bool) -> bool:
        """Check that there are more samples than parameters with no penalty."""
        tuning, dof = self.options.tuning, self.likelihood.problem.dof
        penalties = np.ones(len(self.spaces)) if isinstance(tuning, str) else tuning
        free = self._solver(n_terms, self.likelihood).free_parameters(penalties)
        if free >= dof and required:
            n_samples = self.likelihood.problem.n_samples
            raise ValueError(
                f"Too few samples: {free} parameters have no penalty, so more than "
                f"{free + n_samples - dof:g} samples are needed, and there are "
                f"{n_samples:g}. Use positive penalties, fewer components, a smaller "
                "coef_basis or the default smoothing_parameter, or add samples."
            )
        return free < dof

    def _penalised(self) -> Fit:
        """Fit the rank that was asked for, or the one with the best criterion."""

        def fit(n_terms: int | None) -> Fit:
            solver = self._solver(n_terms, self.likelihood)
            self.options.tick()
            return self.likelihood.fit(solver, self.options.max_iter)

        rank = self.options.rank
        first = rank if isinstance(rank, int) else 1 if rank == "auto" else None
        self._is_determined(first, required=True)
        best, tuning = fit(first), self.options.tuning
        if rank != "auto" or not (isinstance(tuning, str) or tuning.any()):
            return best
        for n_terms in range(2, _MOST_TERMS_TRIED + 1):
            if not self._is_determined(n_terms, required=False):
                break
            if (more := fit(n_terms)).score <= best.score * (1 - 1e-6):
                break
            best = more
        if self._is_determined(None, required=False):
            best = max(best, fit(None), key=lambda each: each.score)
        return best

    def _deflated(self) -> Fit:
        """Fit one term at a time, each to what the earlier ones left."""
        rank, by_evidence = self.options.rank, self.options.tunes_by("auto")
        if not by_evidence:
            self._is_determined(1, required=True)
        likelihood, fits = self.likelihood, list[Fit]()
        for _ in range(rank if isinstance(rank, int) else _MOST_TERMS_TRIED):
            problem, init = likelihood.problem, None if fits else self._init
            if by_evidence:
                fit = replace(self.search, likelihood=likelihood, init=init).of_rank(1)
                useful = fit.score > fit_nothing(problem).score
            else:
                fit = replace(self._solver(1, likelihood), init=init)(problem)
                squares = problem.response @ problem.response
                useful = -fit.score < float(gcv(problem, squares, 0))
            if fits and rank == "auto" and not useful:
                break
            fits.append(fit)
            sample = likelihood.sample
            residual = sample.response - sample.predict(fit.coef, fit.fixed)
            likelihood = Gaussian(replace(sample, response=residual))
        join = join_terms if by_evidence else self._solver(1, likelihood).join
        return replace(
            join(self.likelihood.problem, fits),
            n_iter=max(fit.n_iter for fit in fits),
            converged=all(fit.converged for fit in fits),
            paths=fits[0].paths,
            objectives=fits[0].objectives,
        )

    def _with_paper_penalties(self, fit: Fit) -> Fit:
        """Restate a fit's prior precision as the nearest penalties of the paper."""
        covariances, scales = self.covariances
        units = scales / [prior.unit for prior in self.search.priors]
        units = np.tile(units, (len(fit.penalties), 1))
        if fit.factors is not None:
            variances = np.array(
                [
                    np.sum((factor @ covariance) * factor, axis=1)
                    for factor, covariance in zip(fit.factors, covariances, strict=True)
                ]
            ).T[: len(units)]
            variances = np.maximum(variances, 1e-60)
            units = units * variances / variances.prod(axis=1, keepdims=True)
        return replace(
            fit,
            penalties=fit.penalties * units,
            paths=lambda: [
                (values * unit, criterion)
                for (values, criterion), unit in zip(fit.paths(), units[0], strict=True)
            ],
        )

"""What a method is asked to do for one predictor.

What a solver returns.

A candidate: one complete model of a response, with a fit for each block.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .axis import Axis
from .families import FAMILIES, Family
from .jacobians import Jacobian, Product, Sum, Terms
from .least_squares import Estimate, LeastSquares, Samples, least_squares
from .posterior import Posterior, features_of
from .priors import AdditivePrior
from .ridge import Covariance, Ridge, ridge_path
from .tensor import Factors, from_coordinates, inner, transform
from .types import FloatArray, IntArray

Folds = Sequence[tuple[IntArray, IntArray]]


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, checked and reduced to arrays.

    Attributes:
        tuning: Fixed penalties, or ``"auto"``, ``"igcv"`` or ``"cv"``.
        init: A coefficient to start the terms from, ``"ridge"``, or ``"auto"``.
        map: Applies a function to each item, perhaps in parallel.
        tick: Called after each candidate fit.
    """

    rank: int | str = "auto"
    tuning: FloatArray | str = "auto"
    deflation: bool = False
    init: FloatArray | str = "auto"
    tol: float = 1e-5
    max_iter: int = 1000
    folds: Folds = ()
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    tick: Callable[[], object] = lambda: None

    def tunes_by(self, method: str) -> bool:
        """Say whether the penalties are chosen by the named method."""
        return isinstance(self.tuning, str) and self.tuning == method

    @property
    def is_averaged(self) -> bool:
        """Whether candidates of several ranks are averaged."""
        return self.tunes_by("auto") and self.rank == "auto" and not self.deflation

    @property
    def uses_paper_penalty(self) -> bool:
        """Whether the fit has the three-term penalty, rather than Gaussian priors."""
        return not self.tunes_by("auto") or self.rank == "full"


# Penalty values, and the tuning criterion at each.
Path = tuple[FloatArray, FloatArray]
_PATH_FACTORS = np.logspace(-4, 4, 49)


@dataclass
class Fit:
    """One fitted coefficient.

    Attributes:
        problem: What it was fitted to.
        jacobian: Maps weights to the coefficient; ``None`` if that is fixed at zero.
        covariance: The weights' posterior covariance.
        dof: Its effective number of parameters.
        score: The higher the better, among fits tuned the same way.
        factors: Its terms, if it was fitted as terms.
        penalties: One per axis; one row per term if they differ between terms.
        hyperparameters: The additive prior's log variances, as a row; or a row for each
            term, of its log scale and then each axis's shape.
        kernel_parameters: Those of its leading kernel on each axis, if it has any.
        power: One if those kernels are for standardised X, and zero if not.
        paths: Computes the tuning criterion along each penalty.
        objectives: The objective after each step of block descent.
        criterion: What ``paths`` measure, where it is not the method's usual one.
        is_nonlinear: Whether it has a curve in X's value.
        covariances: The design's covariance factors, in which ``penalties`` are stated.
        solver: Fits again with the same tuning, where that is not one ridge regression.
    """

    name: str
    problem: LeastSquares
    coef: FloatArray
    jacobian: Jacobian | None
    covariance: Covariance
    noise: float
    dof: float
    score: float
    n_iter: int = 1
    converged: bool = True
    factors: Factors | None = None
    penalties: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    hyperparameters: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    kernel_parameters: list[FloatArray] = field(default_factory=list)
    power: float = 0.0
    paths: Callable[[], list[Path]] = list
    objectives: list[float] = field(default_factory=list)
    criterion: str | None = None
    is_nonlinear: bool = False
    covariances: Sequence[FloatArray] = ()
    solver: "Solver | None" = None

    @property
    def origin(self) -> FloatArray | None:
        """The coefficient where all the weights are zero, if that is not zero.

        Terms of d factors, each with its own prior, are linearised about ``coef``.
        Each factor's weights give ``coef`` once, so ``(d - 1) coef`` is taken off.
        """
        if isinstance(self.jacobian, Terms) and self.jacobian.mixing is None:
            return (1 - self.coef.ndim) * self.coef
        return None

    def renamed(self, name: str, is_nonlinear: bool) -> "Fit":
        """Return the fit as it is listed among all the candidates."""
        return replace(self, name=name, is_nonlinear=is_nonlinear)

    def stretched(self, factor: float) -> "Fit":
        """Multiply the prior's standard deviation, as a start to refit."""
        assert isinstance(self.jacobian, Product | Sum)
        return replace(self, jacobian=self.jacobian.scaled(factor))

    def mapped(self, matrices: Sequence[FloatArray]) -> "Fit":
        """Return the fit in other coordinates, as a start for a problem in those."""
        return replace(
            self,
            coef=transform(self.coef, [matrix.T for matrix in matrices]),
            jacobian=self.jacobian and self.jacobian.mapped(matrices),
            factors=self.factors and from_coordinates(self.factors, matrices),
        )


# Solves a problem, continuing from an earlier fit if one is given.
Solver = Callable[[LeastSquares, Fit | None], Fit]


def fit_nothing(problem: LeastSquares, earlier: Fit | None = None) -> Fit:
    """Fit the fixed effects alone."""
    squares = float(np.vdot(problem.response, problem.response))
    noise = problem.noise(squares)
    return Fit(
        "none",
        problem,
        np.zeros(problem.response.shape[:-1] + problem.design.shape[1:]),
        None,
        Covariance(np.empty((0, 0))),
        noise,
        0.0,
        problem.log_marginal(squares, 0.0) if noise else 0.0,
        penalties=np.full((1, problem.design.ndim - 1), np.inf),
    )


def refit(problem: LeastSquares, earlier: Fit | None) -> Fit:
    """Fit another problem with the tuning of an earlier fit, and keep its record."""
    assert earlier is not None
    if earlier.solver is not None:
        new = earlier.solver(problem, earlier)
    elif earlier.jacobian is None:
        new = fit_nothing(problem)
    else:
        new = fit_linear(problem, earlier.jacobian)
    moved = "problem", "coef", "jacobian", "covariance", "noise", "dof", "factors"
    return replace(earlier, **{name: getattr(new, name) for name in moved})


def likelihood_paths(problem: LeastSquares, ridge: Ridge) -> list[Path]:
    """Return one path: factors on the whole penalty, and minus the log likelihood."""
    minima, log_dets = ridge_path(ridge.features, ridge.response, _PATH_FACTORS)[:2]
    heights = list(map(problem.log_marginal, minima, log_dets))
    return [(_PATH_FACTORS, -np.array(heights))]


def fit_linear(
    problem: LeastSquares, jacobian: Jacobian, ridge: Ridge | None = None
) -> Fit:
    """Fit a coefficient that is linear in standard normal weights."""
    ridge = ridge or Ridge(jacobian.features(problem.design), problem.response)
    return Fit(
        "full",
        problem,
        jacobian.expand(ridge.mean)[0 if ridge.mean.ndim == 1 else slice(None)],
        jacobian,
        ridge.covariance(),
        problem.noise(ridge.minimum),
        ridge.degrees_of_freedom,
        problem.log_marginal(ridge.minimum, ridge.log_det),
    )


@dataclass(frozen=True)
class Block:
    """One penalised part of the linear predictor."""

    design: FloatArray
    axes: Sequence[Axis]
    options: Options
    is_nonlinear: bool = False

    @cached_property
    def prior(self) -> AdditivePrior:
        """The prior of its fits of unlimited rank."""
        return AdditivePrior(self.axes)

    def forget_kernels(self) -> None:
        """Free the prior, with the kernels between samples that it keeps."""
        vars(self).pop("prior", None)


class HeldOut(NamedTuple):
    """Linear predictors from fits that never saw the sample, and their variances.

    Attributes:
        predictor: NaN where no fold tests.
        by_fold: Where a process runs through the samples, a row for each fold, with
            its predictors of them all.
    """

    predictor: FloatArray
    variance: FloatArray
    by_fold: FloatArray


@dataclass(frozen=True)
class Candidate:
    """A fit for each block.

    Attributes:
        samples: With all their components, even if the fits ignore those.
        passed_over: For each block, the fits that were tried and lost.
        weight: Its share of the average.
    """

    samples: Samples
    blocks: Sequence[Block]
    fits: Sequence[Fit]
    passed_over: Sequence[Sequence[Fit]] = ()
    weight: float = 1.0
    held_out: HeldOut | None = None

    @property
    def estimate(self) -> Estimate:
        """Where the likelihood was last approximated."""
        return self.fits[-1].problem.estimate

    @property
    def score(self) -> float:
        """That of the whole model, whatever the order of its blocks."""
        return self.joint.score

    @property
    def noise(self) -> float:
        """The variance that the priors and the components are measured in."""
        return self.fits[-1].noise

    @property
    def shared_variance(self) -> float:
        """The variance that the components add to a sample unlike any other."""
        ratio = float(self.estimate.variances[:, 0].sum())
        return ratio * self.noise * self.estimate.family.effects_in_link

    @property
    def family(self) -> Family:
        """The family as a fitted model keeps it, with the noise as its dispersion."""
        found = self.estimate.family
        kind = FAMILIES.get(found.name, type(found))
        return kind(self.noise, *(getattr(found, f.name) for f in fields(kind)[1:]))

    @property
    def is_pooled(self) -> bool:
        """Whether the samples depend on one another, and the fits ignore that."""
        return len(self.fits[-1].problem.samples.random_effects) < len(
            self.samples.random_effects
        )

    @property
    def has_terms(self) -> bool:
        """Whether some block is fitted as a sum of terms."""
        return any(fit.factors is not None for fit in self.fits)

    @property
    def is_nonlinear(self) -> bool:
        """Whether it has a curve in X's value."""
        return self.blocks[0].is_nonlinear

    @property
    def linear_samples(self) -> Samples:
        """The samples as the fits took them, with the features of all their weights."""
        random_effects = self.fits[-1].problem.samples.random_effects
        samples = replace(self.samples, random_effects=random_effects)
        return linearised(samples, self.blocks, self.fits)

    @cached_property
    def joint(self) -> Fit:
        """One fit in the weights of all the blocks."""
        if len(self.fits) == 1:
            return self.fits[0]
        joint = fit_weights(least_squares(self.linear_samples, self.estimate))
        return replace(joint, noise=self.noise)

    def tried(self, block: int) -> list[Fit]:
        """Return one block's fit, and then those that it beat."""
        return [self.fits[block], *(self.passed_over and self.passed_over[block])]

    def full_fit(self, block: int) -> Fit:
        """Return one block's fit of unlimited rank, if any was tried."""
        return min(self.tried(block), key=lambda fit: fit.factors is not None)

    def fitted(self) -> FloatArray:
        """Return the samples' linear predictors, with no random effects or offset."""
        pairs = zip(self.blocks, self.fits, strict=True)
        parts = sum(inner(block.design, fit.coef) for block, fit in pairs)
        return parts + self.samples.unpenalised @ self._effects

    def posterior(self) -> Posterior:
        """Return the joint posterior of the blocks, if the model is right."""
        joint = self.joint
        return Posterior(
            self.weight,
            [fit.coef for fit in self.fits],
            self._effects,
            [fit.jacobian for fit in self.fits],
            joint.covariance,
            features_of([joint.jacobian], [joint.problem.fixed.on_design]),
            joint.problem.fixed.root,
            self.noise * self.estimate.family.inefficiency,
        )

    @property
    def _effects(self) -> FloatArray:
        return self.fits[-1].problem.fixed.coefficients(self.fits[-1].coef)


def linearised(
    samples: Samples, blocks: Sequence[Block], fits: Sequence[Fit]
) -> Samples:
    """Return samples whose design is the features of all the fits' weights."""
    designs = [block.design for block in blocks]
    pairs = zip(designs, fits, strict=True)
    offset = sum(inner(design, f.origin) for design, f in pairs if f.origin is not None)
    features = features_of([fit.jacobian for fit in fits], designs)
    return replace(samples, design=features, offset=samples.offset + offset)


def fit_weights(problem: LeastSquares) -> Fit:
    """Solve a problem of ``linearised`` samples."""
    if size := problem.design.shape[1]:
        return fit_linear(problem, Product([np.eye(size)], 1.0))
    return fit_nothing(problem)

"""What a method is given, a ``Block``, and what it returns, a ``Fit``.

A model has a block for each functional predictor. A ``Candidate`` is one complete model
of a response: a fit for each block.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from . import tensor
from .axis import Axis
from .families import FAMILIES
from .jacobians import Jacobian, Product, Terms, features_of
from .least_squares import LeastSquares, Samples, least_squares
from .mixture import Posterior
from .priors import AdditivePrior
from .ridge import Covariance, Ridge, ridge_path
from .tensor import Factors, FloatArray, IntArray

# The rows to train on and to test on, for each fold.
Folds = Sequence[tuple[IntArray, IntArray]]
# Penalty values, and the tuning criterion at each.
Path = tuple[FloatArray, FloatArray]
_PATH_FACTORS = np.logspace(-4, 4, 49)


@dataclass
class Options:
    """The estimator's parameters for one predictor, checked and reduced to arrays.

    Attributes:
        tuning: Fixed penalties, or ``"auto"``, ``"igcv"`` or ``"cv"``.
        init: A coefficient to start the terms from, ``"ridge"``, or ``None``.
        map: Applies a function to each item, perhaps in parallel.
        tick: Called after each candidate fit.
        criterion: The name in ``tuning``; ``None`` for fixed penalties.
        uses_paper_penalty: Whether the method is the paper's. If not, it is REML.
        is_averaged: Whether candidates of several ranks are averaged.
    """

    rank: int | str = "auto"
    tuning: FloatArray | str = "auto"
    deflation: bool = False
    init: FloatArray | str | None = None
    tol: float = 1e-5
    max_iter: int = 1000
    folds: Folds = ()
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    tick: Callable[[], object] = lambda: None

    def __post_init__(self) -> None:
        self.criterion = self.tuning if isinstance(self.tuning, str) else None
        self.uses_paper_penalty = self.criterion != "auto" or self.rank == "full"
        is_default = self.criterion == self.rank == "auto"
        self.is_averaged = is_default and not self.deflation


@dataclass
class Block:
    """One penalised part of the linear predictor.

    Attributes:
        design: Of shape ``(n, k_1, ..., k_d)``, with an axis for each k.
        is_nonlinear: Whether the last axis is X's value.
    """

    design: FloatArray
    axes: Sequence[Axis]
    options: Options
    is_nonlinear: bool = False

    @cached_property
    def prior(self) -> AdditivePrior:
        """The prior of its full-rank fits."""
        return AdditivePrior(self.axes)

    def forget_kernels(self) -> None:
        """Free the prior, with the kernels between samples that it keeps."""
        vars(self).pop("prior", None)


@dataclass
class Fit:
    """One block's fitted coefficient.

    Attributes:
        name: Such as ``"full"`` or ``"rank 2"``.
        problem: What it was fitted to.
        jacobian: Maps weights to the coefficient; ``None`` if that is fixed at zero.
        covariance: The weights' posterior covariance.
        noise: The noise variance.
        dof: Its effective number of parameters.
        score: The log marginal likelihood, or minus the paper's criterion.
        factors: Its terms, if it was fitted as terms.
        penalties: One per axis; one row per term if they differ between terms.
        hyperparameters: The additive prior's log variances, as a row; or a row for each
            term, of its log scale and then each axis's kernel hyperparameters.
        kernel_parameters: Those of its leading kernel on each axis, if it has any.
        power: One if those kernels are for standardised X, and zero if not.
        paths: Computes the tuning criterion along each penalty.
        objectives: The objective after each step of block descent.
        criterion: What ``paths`` measure, where it is not the method's usual one.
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
    covariances: Sequence[FloatArray] = ()
    solver: "Solver | None" = None

    def stretched(self, factor: float) -> "Fit":
        """Multiply the prior's standard deviation, as a start to refit."""
        return replace(self, jacobian=self.jacobian and self.jacobian.scaled(factor))

    def mapped(self, matrices: Sequence[FloatArray]) -> "Fit":
        """Return the fit on other bases, given matrices as a Jacobian takes them."""
        coef = self.coef if self.coef.ndim >= len(matrices) else self.coef[..., None]
        return replace(
            self,
            coef=tensor.transform(coef, [matrix.T for matrix in matrices]),
            jacobian=self.jacobian and self.jacobian.mapped(matrices),
            factors=self.factors and tensor.from_coordinates(self.factors, matrices),
        )


# Solves a problem, continuing from an earlier fit if one is given.
Solver = Callable[[LeastSquares, Fit | None], Fit]


def fit_nothing(problem: LeastSquares, earlier: Fit | None = None) -> Fit:
    """Fit the fixed effects alone."""
    squares = float(np.vdot(problem.response, problem.response))
    noise, covariance = problem.noise(squares), Covariance(np.empty((0, 0)))
    coef = np.zeros(problem.response.shape[:-1] + problem.design.shape[1:])
    score = problem.log_marginal(squares, 0.0) if noise else 0.0
    fit = Fit("none", problem, coef, None, covariance, noise, 0.0, score)
    return replace(fit, penalties=np.full((1, problem.design.ndim - 1), np.inf))


def fit_linear(problem: LeastSquares, jacobian: Any, ridge: Ridge | None = None) -> Fit:
    """Fit a coefficient that is linear in standard normal weights."""
    ridge = ridge or Ridge(jacobian.features(problem.design), problem.response)
    return Fit(
        "full",
        problem,
        jacobian.expand(ridge.mean)[slice(None) if problem.is_stacked else 0],
        jacobian,
        ridge.covariance(),
        problem.noise(ridge.minimum),
        ridge.degrees_of_freedom,
        problem.log_marginal(ridge.minimum, ridge.log_det),
    )


def fit_of_terms(
    problem: LeastSquares,
    terms: Terms,
    covariance: Covariance,
    dof: float,
    noise: float,
) -> Fit:
    """Return the fit that is a sum of terms. Its score is for the method to set."""
    name, coef = f"rank {len(terms.factors[0])}", tensor.compose(terms.factors)
    fit = Fit(name, problem, coef, terms, covariance, noise, dof, -np.inf)
    return replace(fit, factors=terms.factors)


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


def origin_of(fit: Fit) -> FloatArray:
    """Return a fit's coefficient where its weights are zero.

    Terms of d factors, each with its own prior, are linearised about their coefficient.
    Each factor's weights give that coefficient once, so the origin is ``1 - d`` times
    it. Any other fit is linear in its weights.
    """
    is_linearised = isinstance(fit.jacobian, Terms) and fit.jacobian.mixing is None
    return (1 - fit.coef.ndim) * is_linearised * fit.coef


def linearised(
    samples: Samples, blocks: Sequence[Block], fits: Sequence[Fit]
) -> Samples:
    """Return samples whose design is the features of all the fits' weights."""
    designs, offset = [block.design for block in blocks], samples.offset
    for design, fit in zip(designs, fits, strict=True):
        if isinstance(fit.jacobian, Terms):
            offset = offset + tensor.inner(design, origin_of(fit))
    features = features_of([fit.jacobian for fit in fits], designs)
    return replace(samples, design=features, offset=offset)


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


@dataclass(eq=False)
class Candidate:
    """A fit for each block.

    Attributes:
        samples: With all their random effects, even if the fits ignore those.
        passed_over: For each block, the fits that were tried and lost.
        weight: Its share of the model average.
        estimate: Where the likelihood was last approximated.
        noise: The variance that the priors and the random effects are measured in.
        family: As a fitted model keeps it, with the noise as its dispersion.
        shared_variance: What the random effects add to a sample unlike any other.
        effects: The coefficients of the intercept and covariates.
        is_pooled: Whether the samples have random effects, and the fits ignore them.
        has_terms: Whether some block is fitted as a sum of terms.
    """

    samples: Samples
    blocks: Sequence[Block]
    fits: Sequence[Fit]
    passed_over: Sequence[Sequence[Fit]] = ()
    weight: float = 1.0
    held_out: HeldOut | None = None

    def __post_init__(self) -> None:
        # The last fit has seen all the others.
        last = self.fits[-1]
        self.estimate, self.noise = last.problem.estimate, last.noise
        self.effects = last.problem.fixed.coefficients(last.coef)
        family, ratio = self.estimate.family, float(self.estimate.variances[:, 0].sum())
        kind = FAMILIES.get(family.name, type(family))
        parameters = [getattr(family, part.name) for part in fields(kind)[1:]]
        self.family = kind(self.noise, *parameters)
        self.shared_variance = ratio * self.noise * family.effects_in_link
        self._modelled = last.problem.samples.random_effects
        self.is_pooled = len(self._modelled) < len(self.samples.random_effects)
        self.has_terms = any(fit.factors is not None for fit in self.fits)
        self.is_nonlinear = self.blocks[0].is_nonlinear

    @property
    def linear_samples(self) -> Samples:
        """The samples as the fits took them, with the features of all their weights."""
        samples = replace(self.samples, random_effects=self._modelled)
        return linearised(samples, self.blocks, self.fits)

    @property
    def working(self) -> FloatArray:
        """Each sample's working response, less its offset."""
        return self.fits[-1].problem.working - self.samples.offset

    @cached_property
    def joint(self) -> Fit:
        """One fit in the weights of all the blocks. Its score is the whole model's."""
        if len(self.fits) == 1:
            return self.fits[0]
        problem = least_squares(self.linear_samples, self.estimate)
        identity = Product([np.eye(problem.design.shape[1])], 1.0)
        fit = fit_linear(problem, identity) if identity.size else fit_nothing(problem)
        return replace(fit, noise=self.noise)

    def tried(self, block: int) -> list[Fit]:
        """Return one block's fit, and then those that it beat."""
        return [self.fits[block], *(self.passed_over and self.passed_over[block])]

    def full_fits(self) -> list[Fit]:
        """Return each block's full-rank fit, where one was tried."""
        tried = map(self.tried, range(len(self.fits)))
        return [min(fits, key=lambda fit: fit.factors is not None) for fits in tried]

    def fitted(self) -> FloatArray:
        """Return the samples' linear predictors, with no random effects or offset."""
        pairs = zip(self.blocks, self.fits, strict=True)
        parts = sum(tensor.inner(block.design, fit.coef) for block, fit in pairs)
        return parts + self.samples.unpenalised @ self.effects

    def posterior(self, fits: Sequence[Fit] = ()) -> Posterior:
        """Return the joint posterior of the blocks, if the model is right.

        Args:
            fits: Its fits on other bases, to write the posterior on those.
        """
        joint, fits = self.joint, fits or self.fits
        return Posterior(
            self.weight,
            [fit.coef for fit in fits],
            self.effects,
            [fit.jacobian for fit in fits],
            joint.covariance,
            features_of([joint.jacobian], [joint.problem.fixed.on_design]),
            joint.problem.fixed.root,
            self.noise * self.estimate.family.inefficiency,
        )

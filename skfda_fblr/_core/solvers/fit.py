"""What a solver returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..design.expansions import Expansion, Product, Sum, Terms
from ..linalg.linear import Covariance, Ridge, ridge_path
from ..linalg.tensor import Factors, from_coordinates, transform
from ..types import FloatArray
from .problem import LeastSquares

# Penalty values, and the tuning criterion at each.
Path = tuple[FloatArray, FloatArray]
_PATH_FACTORS = np.logspace(-4, 4, 49)


@dataclass
class Fit:
    """One fitted coefficient.

    Attributes:
        problem: What it was fitted to.
        expansion: Maps weights to the coefficient; ``None`` if that is fixed at zero.
        covariance: The weights' posterior covariance.
        dof: Its effective number of parameters.
        score: The higher the better, among fits tuned the same way.
        factors: Its terms, if it was fitted as terms.
        penalties: One per axis; one row per term if they differ between terms.
        hyperparameters: The additive prior's log variances, as a row; or a row for each
            term, of its log scale and then each axis's shape.
        shapes: The shape of its leading kernel on each axis, if it has kernels.
        power: One if those kernels are for standardised X, and zero if not.
        paths: Computes the tuning criterion along each penalty.
        objectives: The objective after each step of block descent.
        criterion: What ``paths`` measure, where it is not the method's usual one.
        is_curved: Whether it has a curve in X's value.
        covariances: The design's covariance factors, in which ``penalties`` are stated.
        solver: Fits again with the same tuning, where that is not one ridge regression.
    """

    name: str
    problem: LeastSquares
    coef: FloatArray
    expansion: Expansion | None
    covariance: Covariance
    noise: float
    dof: float
    score: float
    n_iter: int = 1
    converged: bool = True
    factors: Factors | None = None
    penalties: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    hyperparameters: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    shapes: list[FloatArray] = field(default_factory=list)
    power: float = 0.0
    paths: Callable[[], list[Path]] = list
    objectives: list[float] = field(default_factory=list)
    criterion: str | None = None
    is_curved: bool = False
    covariances: Sequence[FloatArray] = ()
    solver: "Solver | None" = None

    @property
    def origin(self) -> FloatArray | None:
        """The coefficient where all the weights are zero, if that is not zero.

        Terms of d factors, each with its own prior, are linearised about ``coef``.
        Each factor's weights give ``coef`` once, so ``(d - 1) coef`` is taken off.
        """
        if isinstance(self.expansion, Terms) and self.expansion.mixing is None:
            return (1 - self.coef.ndim) * self.coef
        return None

    def renamed(self, name: str, is_curved: bool) -> "Fit":
        """Return the fit as it is listed among all the candidates."""
        return replace(self, name=name, is_curved=is_curved)

    def stretched(self, factor: float) -> "Fit":
        """Multiply the prior's standard deviation, as a start to refit."""
        assert isinstance(self.expansion, Product | Sum)
        return replace(self, expansion=self.expansion.scaled(factor))

    def mapped(self, matrices: Sequence[FloatArray]) -> "Fit":
        """Return the fit in other coordinates, as a start for a problem in those."""
        return replace(
            self,
            coef=transform(self.coef, [matrix.T for matrix in matrices]),
            expansion=self.expansion and self.expansion.mapped(matrices),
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
        problem.log_evidence(squares, 0.0) if noise else 0.0,
        penalties=np.full((1, problem.design.ndim - 1), np.inf),
    )


def refit(problem: LeastSquares, earlier: Fit | None) -> Fit:
    """Fit another problem with the tuning of an earlier fit, and keep its record."""
    assert earlier is not None
    if earlier.solver is not None:
        new = earlier.solver(problem, earlier)
    elif earlier.expansion is None:
        new = fit_nothing(problem)
    else:
        new = fit_linear(problem, earlier.expansion)
    moved = "problem", "coef", "expansion", "covariance", "noise", "dof", "factors"
    return replace(earlier, **{name: getattr(new, name) for name in moved})


def likelihood_paths(problem: LeastSquares, ridge: Ridge) -> list[Path]:
    """Return one path: factors on the whole penalty, and minus the log likelihood."""
    minima, log_dets = ridge_path(ridge.features, ridge.response, _PATH_FACTORS)[:2]
    heights = list(map(problem.log_evidence, minima, log_dets))
    return [(_PATH_FACTORS, -np.array(heights))]


def fit_linear(
    problem: LeastSquares, expansion: Expansion, ridge: Ridge | None = None
) -> Fit:
    """Fit a coefficient that is linear in standard normal weights."""
    ridge = ridge or Ridge(expansion.features(problem.design), problem.response)
    return Fit(
        "full",
        problem,
        expansion.expand(ridge.mean)[0 if ridge.mean.ndim == 1 else slice(None)],
        expansion,
        ridge.covariance(),
        problem.noise(ridge.minimum),
        ridge.degrees_of_freedom,
        problem.log_evidence(ridge.minimum, ridge.log_det),
    )

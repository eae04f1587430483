"""The fitted regression equation of one response, and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ..._core.families import Family, Gaussian
from ..._core.inference.predictive import Predictive
from ..._core.inference.significance import ScoreTest
from ..._core.linalg.tensor import Factors, inner
from ..._core.solvers.fit import Path
from ..._core.solvers.posterior import Posterior, mixture_half_width, mixture_variance
from ..._core.types import BoolArray, FloatArray, IntArray
from .layout import Layout, NewSamples
from .predictor import Predictor

# However much the gaps explain, this share of the noise is taken to be y's own.
LEAST_NOISE = 0.02
STORED_TOO_EARLY = "It was stored by a release that did not keep this. Fit it again."
_NUMBERS_PER_BATCH = 2**21


@dataclass(frozen=True)
class Coefficient:
    """One predictor's coefficient, and how it was chosen.

    Attributes:
        coef: The coefficient of the design.
        terms: The factors in coordinates, and in the data's units.
        centrings: For each axis, the map that removed an undetermined mean, if any.
        covariances: The covariance factors of X on its grids, if they were given.
        design_covariances: Those of the design.
        candidates: A name, weight, score and degrees of freedom for each fit tried.
        criterion: What ``paths`` measure.
        test: The test of no effect; of several classes, the first holds it.
        pattern: On X's grid, its slope on the linear predictor.
        shares: Each term's share of the variance that the predictor adds.
    """

    coef: FloatArray
    terms: Factors = field(default_factory=list)
    centrings: Sequence[FloatArray | None] = ()
    penalties: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    regularization: tuple[Any, ...] = ()
    covariances: Sequence[FloatArray] | None = None
    design_covariances: Sequence[FloatArray] = ()
    candidates: Sequence[tuple[str, float, float, float]] = ()
    criterion: str | None = None
    paths: Sequence[Path] = ()
    objectives: FloatArray = field(default_factory=lambda: np.empty(0))
    test: ScoreTest | None = None
    pattern: FloatArray | None = None
    shares: FloatArray | None = None


@dataclass(frozen=True)
class Review:
    """The training samples, and how they were predicted when they were left out.

    Attributes:
        y: Their responses.
        positions: Where they stood in X.
        weights: How much each counts.
        held_out: The link of each predicted mean; NaN if no fold tested the sample.
        scores: The held-out residuals, on the scale of a standard normal.
        is_wild: Whether each response is far beyond the others' errors.
        n_units: How many samples, groups or sets of replicates were left out in turn.
        n_groups: How many groups ``fit`` was given.
        fitted: The linear predictor of each, less any offset.
    """

    y: FloatArray
    weights: FloatArray
    positions: IntArray
    held_out: FloatArray
    scores: FloatArray
    is_wild: BoolArray
    n_units: int
    n_groups: int
    fitted: FloatArray


@dataclass(frozen=True)
class Equation:
    """The linear predictor ``shift + scale * (designs . coefs + columns . effects)``.

    Attributes:
        members: The fits whose average this is.
        dof: The residual degrees of freedom; infinite if the noise is known.
        group_variance: That of a new group's intercept, over ``scale**2``.
        inflation: What held-out samples showed that intervals must be widened by.
        gap_variance: What imputation left in the training samples' linear predictors,
            on average. The noise already holds it.
    """

    coefficients: Sequence[Coefficient]
    effects: FloatArray
    shift: float = 0.0
    scale: float = 1.0
    family: Family = field(default_factory=Gaussian)
    members: Sequence[Posterior] = ()
    dof: float = np.inf
    group_variance: float = 0.0
    inflation: float = 1.0
    review: Review | None = None
    gap_variance: float = 0.0

    def mean(self, designs: Sequence[FloatArray], columns: FloatArray) -> FloatArray:
        """Return the linear predictor."""
        parts = map(inner, designs, (each.coef for each in self.coefficients))
        return self.shift + self.scale * (sum(parts) + columns @ self.effects)

    def variance(
        self, designs: Sequence[FloatArray], columns: FloatArray
    ) -> FloatArray:
        """Return the posterior variance of the linear predictor."""
        variance = np.empty(len(columns))
        size = _NUMBERS_PER_BATCH // sum(c.coef.size for c in self.coefficients) + 1
        for start in range(0, len(columns), size):
            rows = slice(start, start + size)
            batch = [design[rows] for design in designs]
            variance[rows] = mixture_variance(self.members, batch, columns[rows])
        return self.scale**2 * variance

    def excess(self, gaps: FloatArray) -> FloatArray:
        """Return how much more variance some gaps leave than the noise holds."""
        noise = self.family.dispersion * self.scale**2 * self.family.has_units
        return np.maximum(gaps - self.gap_variance, -(1 - LEAST_NOISE) * noise)

    def predictive(
        self, mean: FloatArray, variance: FloatArray, gaps: FloatArray
    ) -> Predictive:
        """Return the law of responses from new groups, at these linear predictors."""
        family, excess = self.family, self.excess(gaps)
        if family.has_units:
            noise = family.dispersion * self.scale**2 + np.minimum(excess, 0)
            family = replace(family, dispersion=noise)  # type: ignore[arg-type]
        else:
            # The shift averaged the mean over groups, which the variance now does.
            mean = mean - self.shift
        variance = (
            variance + np.maximum(excess, 0) + self.scale**2 * self.group_variance
        )
        return Predictive(family, mean, variance, self.dof, self.inflation)

    def half_width(
        self,
        moments: Sequence[tuple[FloatArray, FloatArray]],
        centre: FloatArray,
        level: float,
    ) -> FloatArray:
        """Return limits about a centre, from each member's mean and variance."""
        weights = np.array([member.weight for member in self.members])
        means, variances = np.swapaxes(moments, 0, 1)
        return mixture_half_width(
            weights, means, variances, centre, level, self.quantile(level)
        )

    def quantile(self, level: float) -> float:
        """Return the half-width of a central interval, in standard deviations."""
        return float(stats.t.ppf((1 + level) / 2, self.dof))

    def intercept(self, layout: Layout) -> float:
        """Return the linear predictor where every function and covariate is zero."""
        zeros = [-each.origin[None] / each.scale for each in layout.predictors]
        columns = layout.covariates.columns(np.zeros((1, len(layout.covariates.names))))
        return float(self.mean(zeros, columns)[0])

    def covariate_effects(self, layout: Layout) -> tuple[FloatArray, FloatArray]:
        """Return the covariates' coefficients and their standard errors."""
        covariates = layout.covariates
        rows = np.eye(len(self.effects))[int(covariates.has_intercept) :]
        zeros = [np.zeros((len(rows), *c.coef.shape)) for c in self.coefficients]
        effects, std = (
            self.scale * rows @ self.effects,
            self.variance(zeros, rows) ** 0.5,
        )
        return effects / covariates.scale, std / covariates.scale


class Moments(NamedTuple):
    """Linear predictors, their posterior variances, and what gaps add, as rows."""

    means: FloatArray
    variances: FloatArray
    gaps: FloatArray


def stacked_coefs(equations: Sequence[Equation]) -> list[FloatArray]:
    """Return, for each predictor, every equation's coefficient of the design."""
    by_equation = [[e.scale * each.coef for each in e.coefficients] for e in equations]
    return list(map(np.array, zip(*by_equation, strict=True)))


def linear_predictors(
    layout: Layout, equations: Sequence[Equation], new: NewSamples
) -> FloatArray:
    """Return a column for each equation, from one pass over X."""
    fixed = [each.shift + each.scale * new.columns @ each.effects for each in equations]
    parts = map(
        Predictor.products, layout.predictors, new.readers, stacked_coefs(equations)
    )
    return sum(parts, np.transpose(fixed))

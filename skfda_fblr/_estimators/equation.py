"""The fitted regression equation of one response, and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from .._core.families import Family, Gaussian
from .._core.fit import Path
from .._core.posterior import Posterior, mixture_half_width, mixture_variance
from .._core.predictive import Predictive
from .._core.tensor import Factors, inner, transform
from .._core.types import FloatArray, IntArray
from .layout import Layout, NewSamples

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


@dataclass(frozen=True)
class Review:
    """How the training samples were predicted when they were left out.

    Attributes:
        y: Their responses.
        held_out: The link of each predicted mean; NaN if no fold tested the sample.
        wild: Where the samples with wild responses stood in X.
    """

    y: FloatArray
    held_out: FloatArray
    wild: IntArray


@dataclass(frozen=True)
class Equation:
    """The linear predictor ``shift + scale * (designs . coefs + columns . effects)``.

    Attributes:
        members: The fits whose average this is.
        dof: The residual degrees of freedom; infinite if the noise is known.
        group_variance: That of a new group's intercept, over ``scale**2``.
        inflation: What held-out samples showed that intervals must be widened by.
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

    def predictive(self, mean: FloatArray, variance: FloatArray) -> Predictive:
        """Return the law of responses from new groups, at these linear predictors."""
        family = self.family
        if family.has_units:
            family = replace(family, dispersion=family.dispersion * self.scale**2)
        else:
            # The shift averaged the mean over groups, which the variance now does.
            mean = mean - self.shift
        variance = variance + self.scale**2 * self.group_variance
        return Predictive(family, mean, variance, self.dof, self.inflation)

    def half_width(
        self, block: int, functionals: Sequence[FloatArray], level: float
    ) -> FloatArray:
        """Return limits about a coefficient, under a grid of separable functionals."""
        centre = transform(self.coefficients[block].coef, [f.T for f in functionals])
        return self.scale * mixture_half_width(
            self.members, block, functionals, centre, level, self.quantile(level)
        )

    def quantile(self, level: float) -> float:
        """Return the half-width of a central interval, in standard deviations."""
        return float(stats.t.ppf((1 + level) / 2, self.dof))

    def at_zero(self, layout: Layout, columns: FloatArray) -> FloatArray:
        """Return the linear predictor where every function is zero."""
        zeros = [-each.origin[None] / each.scale for each in layout.predictors]
        return self.mean(zeros, columns)

    def intercept(self, layout: Layout) -> float:
        """Return the linear predictor where the covariates are zero too."""
        columns = layout.covariates.columns(np.zeros((1, len(layout.covariates.names))))
        return float(self.at_zero(layout, columns)[0])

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


def linear_predictors(
    layout: Layout, equations: Sequence[Equation], new: NewSamples
) -> FloatArray:
    """Return a column for each equation, from one pass over X."""
    total = np.transpose([each.at_zero(layout, new.columns) for each in equations])
    for block, predictor in enumerate(layout.predictors):
        coefs = np.array([e.scale * e.coefficients[block].coef for e in equations])
        total = total + new.readers[block].integrate(predictor.cell_weights(coefs))
    return total

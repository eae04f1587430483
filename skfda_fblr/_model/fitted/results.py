"""The results of one response: all that predictions, reports and pickles read."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ..._core.families import Family, Gaussian
from ..._core.fit import Path
from ..._core.kriging import Kriging, Labels
from ..._core.mixture import Posterior, mixture_half_width, mixture_variance
from ..._core.predictive import Predictive
from ..._core.tensor import BoolArray, Factors, FloatArray, IntArray, inner
from ..._runtime.deferred import HasDeferred
from .predictor import Predictor
from .schema import NewSamples, Schema

# However much the gaps explain, this share of the noise is taken to be y's own.
LEAST_NOISE = 0.02
STORED_TOO_EARLY = "It was stored by a release that did not keep this. Fit it again."
SIGNIFICANT = 0.05
_NUMBERS_PER_BATCH = 2**21


@dataclass
class Coefficient(HasDeferred):
    """One predictor's coefficient, and how it was chosen.

    Attributes:
        coef: The coefficient of the design.
        terms: The factors in coordinates, and in the data's units.
        centrings: For each axis, the map that removed an undetermined mean, if any.
        covariances: The covariance factors of X on its grids, if they were given.
        design_covariances: Those of the design.
        candidates: A name, weight, score and degrees of freedom for each fit tried.
        criterion: What ``paths`` measure.
        p_value: That of the test of no effect; of several classes, the first holds it.
        pattern: On X's grid, its slope on the linear predictor.
        shares: Each term's share of the variance that the predictor adds.
        nonlinear_weight: The weight of the fits that are nonlinear in X's value.
        dof: A limit on the degrees of freedom of its bands.
        prior_dof: Those of the estimated prior variance. It is zero in a model stored
            before format 4, which took the fit's own, and at least four.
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
    p_value: float = np.nan
    pattern: FloatArray | None = None
    shares: FloatArray | None = None
    nonlinear_weight: float = 0.0
    dof: float = np.inf
    prior_dof: float = 0.0


@dataclass
class Validation(HasDeferred):
    """The training samples, and how they were predicted when they were left out.

    Attributes:
        y: Their responses.
        positions: Where they stood in X.
        weights: How much each counts.
        held_out: The link of each predicted mean; NaN if no fold tested the sample.
        scores: The held-out residuals, on the scale of a standard normal.
        is_outlier: Whether each response is an outlier, far beyond the others' errors.
        n_clusters: How many samples, groups or sets of replicates were left out in
            turn.
        n_groups: How many groups ``fit`` was given.
        fitted: The linear predictor of each, less any offset.
        serial_correlation: That of neighbouring rows' residuals, if it is clear and no
            positions were given.
        separating: The covariates that tell some outcomes for certain.
        refitted: As ``held_out``, but with the tuning done again in each fold. ``None``
            if nothing was tuned, or the model was stored before format 4.
        adjusted: ``fitted`` less its regression on the covariates, if the patterns are
            adjusted for any.
    """

    y: FloatArray
    weights: FloatArray
    positions: IntArray
    held_out: FloatArray
    scores: FloatArray
    is_outlier: BoolArray
    n_clusters: int
    n_groups: int
    fitted: FloatArray
    serial_correlation: float = 0.0
    separating: Sequence[Any] = ()
    refitted: FloatArray | None = None
    adjusted: FloatArray | None = None

    @property
    def reported(self) -> FloatArray:
        """The predictions that reports show: refitted ones, if there are any."""
        if self.refitted is None or np.isnan(self.refitted).all():
            return self.held_out
        return self.refitted


@dataclass(frozen=True)
class Contrasts:
    """Estimates of k linear functions of a model, with a t distribution for each.

    Attributes:
        mean: Of shape ``(k,)``.
        error: Their standard errors.
        dof: The degrees of freedom of those.
        correlation: Of shape ``(k, k)``.
    """

    mean: FloatArray
    error: FloatArray
    dof: FloatArray
    correlation: FloatArray

    def p_values(self) -> FloatArray:
        """Return the two-sided p-value that each is zero."""
        return 2 * stats.t.sf(np.abs(self._ratios()), self.dof)

    def joint_p_value(self, rows: slice) -> float:
        """Return that of Wald's F test that some are all zero."""
        ratios, correlation = self._ratios()[rows], self.correlation[rows, rows]
        wald = ratios @ np.linalg.lstsq(correlation, ratios, None)[0]
        dof = min(*self.dof[rows], 1e9)
        return float(stats.f.sf(wald / len(ratios), len(ratios), dof))

    def _ratios(self) -> FloatArray:
        return self.mean / np.maximum(self.error, 1e-300 + 1e-100 * np.abs(self.mean))


@dataclass
class Result(HasDeferred):
    """The linear predictor ``shift + scale * (designs . coefs + columns . effects)``.

    Attributes:
        members: The fits whose average this is.
        dof: The residual degrees of freedom; infinite if the noise is known.
        group_variance: What the random effects add to a sample of a new group and at a
            far position, over ``scale**2``.
        inflation: What held-out samples showed that intervals must be widened by.
        gap_variance: What imputation left in the training samples' linear predictors,
            on average. The noise already holds it.
        kriging: The training samples' random effects, if they have any.
        wider: The undersmoothed fit that gives effects their limits. ``None`` if the
            penalties were fixed, or the model was stored before format 4.
        wider_covariates: The covariates' coefficients in such a fit.
        confounded: For each conclusion that the wider model's adjustments change: what
            was tested, its p-value without them, and what the main one adjusts for.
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
    validation: Validation | None = None
    gap_variance: float = 0.0
    kriging: Kriging | None = None
    wider: "Result | None" = None
    wider_covariates: Contrasts | None = None
    confounded: Sequence[tuple[Any, float, str]] = ()

    def mean(self, designs: Sequence[FloatArray], columns: FloatArray) -> FloatArray:
        """Return the linear predictor."""
        parts = map(inner, designs, (c.coef for c in self.coefficients))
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

    def given(
        self,
        labels: Labels,
        designs: Sequence[FloatArray],
        columns: FloatArray,
        marginal: tuple[FloatArray, FloatArray],
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Condition a ``marginal`` mean and variance on groups and positions.

        Returns:
            The new mean and variance, and the known share of ``group_variance``.
        """
        if self.kriging is None or all(where is None for where in labels):
            return *marginal, np.zeros(len(columns))
        mean, variance = marginal
        standard = (mean - self.shift) / self.scale, variance / self.scale**2
        mean, variance, known = self.kriging.given(labels, designs, columns, standard)
        # The link is now averaged over only what is left of the random effects.
        slope, shift = self.family.marginal(self.group_variance)
        new_slope, new_shift = self.family.marginal((1 - known) * self.group_variance)
        mean = (self.shift - shift + self.scale * mean) * new_slope / slope + new_shift
        return mean, (self.scale * new_slope / slope) ** 2 * variance, known

    def attenuation(self, known: Any = 0.0) -> Any:
        """Return the factor on a logit that averages over unknown random effects.

        ``scale`` already holds it, and an offset needs it too.
        """
        return self.family.marginal((1 - known) * self.group_variance)[0]

    def changes(
        self, block: int, design: FloatArray
    ) -> tuple[list[FloatArray], FloatArray]:
        """Return the designs and columns of changes in one block alone."""
        designs = [np.zeros((len(design), *c.coef.shape)) for c in self.coefficients]
        designs[block] = design
        return designs, np.zeros((len(design), len(self.effects)))

    def dof_of(self, designs: Sequence[FloatArray], columns: FloatArray) -> FloatArray:
        """Return Satterthwaite's degrees of freedom for each row's variance.

        They are ``2 (variance / its standard error)²``, and at most the residual ones.
        """
        error = sum(m.weight * m.variance_error(designs, columns) for m in self.members)
        if not np.any(error):
            return np.full(len(columns), self.dof)
        variance = self.variance(designs, columns) / self.scale**2
        ratios = variance / np.maximum(error, 1e-6 * variance + 1e-300)
        return np.clip(2 * ratios**2, 1, self.dof)

    def excess(self, gaps: FloatArray) -> FloatArray:
        """Return how much more variance some gaps leave than the noise holds."""
        noise = self.family.dispersion * self.scale**2 * self.family.has_identity_link
        return np.maximum(gaps - self.gap_variance, -(1 - LEAST_NOISE) * noise)

    def predictive(
        self, mean: FloatArray, variance: FloatArray, gaps: FloatArray, known: Any = 0.0
    ) -> Predictive:
        """Return the law of responses, given a share of the random effects."""
        family, excess = self.family, self.excess(gaps)
        unknown = (1 - known) * self.group_variance
        if self.kriging is not None and np.any(known):
            pairs = zip(astuple(family), astuple(self.kriging.family), strict=True)
            family = type(family)(*(a + known * (b - a) for a, b in pairs))
        if family.has_identity_link:
            noise: Any = family.dispersion * self.scale**2
            noise = np.maximum(noise + np.minimum(excess, 0), LEAST_NOISE * noise)
            family = replace(family, dispersion=noise)
        # The link was averaged over groups, which the variance now does.
        slope, shift = family.marginal(unknown)
        added = np.maximum(excess, 0) + self.scale**2 * unknown
        variance = variance / slope**2
        variance += added / family.marginal(self.group_variance)[0] ** 2
        mean = (mean - shift) / slope
        return Predictive(family, mean, variance, self.dof, self.widening(known))

    def out_of(self, trials: FloatArray) -> "Result":
        """Return the results for samples of so many trials each."""
        kriging = self.kriging
        if kriging is not None:
            kriging = replace(kriging, family=kriging.family.out_of(trials))
        return self.updated(family=self.family.out_of(trials), kriging=kriging)

    def residuals(self, y: FloatArray, linear: FloatArray) -> FloatArray:
        """Return the responses less their means."""
        return y - self.family.mean(linear)

    def widening(self, known: Any) -> Any:
        """Return the inflation, which was measured on groups that were not known."""
        return self.inflation + known * (1 - self.inflation)

    def half_width(
        self,
        moments: Sequence[tuple[FloatArray, FloatArray]],
        centre: FloatArray,
        level: float,
        dof: Any,
    ) -> FloatArray:
        """Return limits about a centre, from each member's mean and variance."""
        weights = np.array([member.weight for member in self.members])
        means, variances = np.swapaxes(moments, 0, 1)
        quantile = self.quantile(level, dof)
        return mixture_half_width(weights, means, variances, centre, level, quantile)

    def quantile(self, level: float, dof: Any = np.inf) -> Any:
        """Return the half-width of a central interval, in standard deviations."""
        return stats.t.ppf((1 + level) / 2, np.minimum(dof, self.dof))

    def intercept(self, schema: Schema) -> float:
        """Return the linear predictor where X, covariates and smooths are zero."""
        zeros = [-p.origin[None] / p.scale for p in schema.predictors]
        columns = schema.covariates.columns(np.zeros((1, len(schema.covariates.names))))
        for smooth in schema.smooths:
            columns[:, schema.covariates.numbers()[smooth.name]] = 0
        return float(self.mean(zeros, columns)[0])

    def correlation(
        self, designs: Sequence[FloatArray], columns: FloatArray
    ) -> FloatArray:
        """Return the posterior correlation between rows of changes."""
        covariance: Any = sum(
            m.weight * m.covariance_between(designs, columns) for m in self.members
        )
        scales = np.sqrt(covariance.diagonal()) + 1e-150
        return covariance / scales / scales[:, None]

    def of_columns(self) -> Contrasts:
        """Return the coefficients of the intercept and the standardised covariates."""
        rows = np.eye(len(self.effects))
        zeros = [np.zeros((len(rows), *c.coef.shape)) for c in self.coefficients]
        errors, dof = self.variance(zeros, rows) ** 0.5, self.dof_of(zeros, rows)
        correlation = self.correlation(zeros, rows)
        return Contrasts(self.scale * self.effects, errors, dof, correlation)


class Moments(NamedTuple):
    """Linear predictors and their posterior variances, with a row for each response.

    Attributes:
        gaps: The variance that unobserved values add.
        known: The share of the random effects' variance that groups and positions
            explain.
    """

    means: FloatArray
    variances: FloatArray
    gaps: FloatArray
    known: FloatArray


def stacked_coefs(results: Sequence[Result]) -> list[FloatArray]:
    """Return, for each predictor, every response's coefficient of the design."""
    by_equation = [[e.scale * c.coef for c in e.coefficients] for e in results]
    return list(map(np.array, zip(*by_equation, strict=True)))


def linear_predictors(
    schema: Schema, results: Sequence[Result], new: NewSamples
) -> FloatArray:
    """Return a column for each response, from one pass over X."""
    fixed = [e.shift + e.scale * new.columns @ e.effects for e in results]
    coefs = stacked_coefs(results)
    parts = list(map(Predictor.products, schema.predictors, new.readers, coefs))
    parts += map(np.inner, new.splines, coefs[len(parts) :])
    return sum(parts, np.transpose(fixed))

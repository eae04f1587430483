"""Average the core's fits, and write the average as a fitted model keeps it."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from ..._core.covariance import covariance_factors
from ..._core.families import Binomial, Family
from ..._core.fit import Candidate, Fit
from ..._core.least_squares import Samples
from ..._core.posterior import Posterior
from ..._core.priors import prior_of
from ..._core.tensor import compose, inner, pad, transform
from ..._core.types import FloatArray
from ..._core.weighing import covariance_model_index
from ..._runtime.deferred import deferred
from ..._runtime.parallel import threads_for
from ..fitted.results import Coefficient, Equation
from ..prepare.axes import AxisPlan
from ..prepare.projection import Projection
from ..prepare.training import Response
from .nonlinear import Expanded, lifted_fits, lifted_posterior
from .terms import centring, normalise, split, trim, with_unit_curves

# Residual degrees of freedom are kept above this for a fit that nearly interpolates.
_FEWEST_DOF = 4.0
_CRITERIA = {
    "auto": "negative log evidence",
    "igcv": "iGCV criterion",
    "cv": "CV error",
}


@dataclass(frozen=True)
class ModelAverage:
    """A response and its candidates.

    Attributes:
        expanded: In a nonlinear model, each predictor with its value as a last axis.
    """

    response: Response
    candidates: Sequence[Candidate]
    expanded: Sequence[Expanded] = ()

    @property
    def samples(self) -> Samples:
        """What the candidates were fitted to."""
        return self.candidates[0].samples

    @cached_property
    def members(self) -> list[Candidate]:
        """The candidates that have weight."""
        return [each for each in self.candidates if each.weight]

    @cached_property
    def covariance_model(self) -> Candidate:
        """The candidate whose components describe the samples' dependence."""
        weights = [each.weight for each in self.candidates]
        return self.candidates[covariance_model_index(self.candidates, weights)]

    @property
    def precisions(self) -> FloatArray:
        """Each sample's working weight."""
        heaviest = max(self.members, key=lambda each: each.weight)
        return heaviest.fits[-1].problem.whitening.root ** 2

    @property
    def family(self) -> Family:
        """The family with the members' mean parameters."""
        rows = [astuple(each.family) for each in self.members]
        return type(self.members[0].family)(*self._mean(rows).tolist())

    @property
    def shared_variance(self) -> float:
        """What the members' components add, on average, to the variance of a sample."""
        return float(self._mean([each.shared_variance for each in self.members]))

    def held_out(self) -> tuple[FloatArray, FloatArray]:
        """Return the held-out predictors, less any offset, and their variances."""
        found = [each.held_out[:2] for each in self.members if each.held_out]
        predictor, variance = self._mean(found)
        # A class's samples have the other classes' logits as their offset.
        return predictor + self.samples.offset - self.response.offset, variance

    def posterior(self, candidate: Candidate) -> Posterior:
        """Return a candidate's posterior, in the coordinates of the fitted model."""
        if not self.expanded:
            return candidate.posterior()
        return lifted_posterior(candidate, self.expanded)

    def fits(self, block: int) -> list[tuple[float, Fit]]:
        """Return every fit that was tried for a block, with its weight."""
        found: dict[str, tuple[float, Fit]] = {}
        for each in self.candidates:
            notes = [", pooled" * each.is_pooled, ", curved" * each.is_nonlinear]
            for place, fit in enumerate(each.tried(block)):
                name, weight = "".join([fit.name, *notes]), each.weight * (place == 0)
                before, earlier = found.get(name, (0.0, fit))
                fit = fit if weight > before else earlier
                found[name] = before + weight, fit.renamed(name, each.is_nonlinear)
        weights, fits = zip(*found.values(), strict=True)
        if self.expanded:
            columns = self.samples.unpenalised
            fits = lifted_fits(fits, self.expanded[block], columns, self.precisions)
        return list(zip(weights, fits, strict=True))

    def _mean(self, rows: Sequence) -> FloatArray:
        return np.average(rows, 0, [each.weight for each in self.members])


def equation_of(
    projections: Sequence[Projection], model_average: ModelAverage
) -> Equation:
    """Return the equation of one response."""
    response, family = model_average.response, model_average.family
    members = list(map(model_average.posterior, model_average.members))
    # Predictions are for a new group, so the mean is averaged over its intercept.
    slope, shift = family.marginal(model_average.shared_variance)
    coefficients, effects = [], np.sum([m.weight * m.effects for m in members], axis=0)
    left = (
        model_average.samples.weights.sum() - model_average.samples.unpenalised.shape[1]
    )
    with threads_for([each.block for each in projections]):
        for index, projection in enumerate(projections):
            fits = model_average.fits(index)
            own = coefficient_of(projection, fits, family, response.scale * slope)
            coefficients.append(own)
            # The fixed effects take up the mean of whatever was trimmed.
            change = own.coef - sum(m.weight * m.coefs[index] for m in members)
            for weight, fit in fits:
                if weight:
                    effects -= weight * inner(fit.problem.fixed.on_design, change)
                    left -= weight * fit.dof
    return Equation(
        coefficients,
        effects,
        response.shift + shift,
        response.scale * slope,
        family,
        members,
        max(left, _FEWEST_DOF) if family.is_least_squares else np.inf,
        model_average.shared_variance,
    )


def coefficient_of(
    projection: Projection, fits: list[tuple[float, Fit]], family: Family, scale: float
) -> Coefficient:
    """Average one predictor's weighted fits, and write the average as terms."""
    options, axes = projection.block.options, projection.block.axes
    # The fit that stands for an average is the best that has kernels.
    _, best = max(
        fits,
        key=lambda each: (
            options.is_averaged and bool(each[1].kernel_parameters),
            each[0],
            each[1].score,
        ),
    )
    is_nonlinear = projection.predictor.curve is not None
    used, noise = np.sum([[w * fit.dof, w * fit.noise] for w, fit in fits], axis=0)
    average = np.sum([weight * fit.coef for weight, fit in fits], axis=0)

    # Under a given penalty of the paper's, the objective has settled the mean.
    centrings = [
        centring(average, axes, index, best.problem, noise)
        if (not options.uses_paper_penalty or plan.regularization is None)
        and index < len(axes) - is_nonlinear
        else None
        for index, plan in enumerate(projection.plan.axes)
    ]
    is_average = len(fits) > 1 and options.is_averaged
    own_terms = options.deflation or len(axes) > 2
    if not is_average and best.factors is not None and own_terms:
        terms = [
            transform(f, [c]) for f, c in zip(best.factors, centrings, strict=True)
        ]
    else:
        terms = split(transform(average, centrings), axes)
    if is_average:
        is_logit = isinstance(family, Binomial)
        terms = trim(terms, best.problem, used * noise, is_logit=is_logit)
    elif best.factors is not None:
        terms = [factor[: len(best.factors[0])] for factor in terms]
    if isinstance(options.rank, int):
        terms = pad(terms, options.rank)

    factors = normalise(terms, axes, scale * projection.predictor.unit)
    kernel_parameters = best.kernel_parameters + [
        prior_of(axis).initial for axis in axes[len(best.kernel_parameters) :]
    ]
    tuning = projection.plan.options.tuning
    unit = 1.0 if options.tunes_by("auto") else scale**2
    return Coefficient(
        compose(terms),
        with_unit_curves(factors, axes[-1]) if is_nonlinear else factors,
        centrings,
        best.penalties if isinstance(tuning, str) else tuning[None],
        deepcopy(
            tuple(
                map(
                    AxisPlan.fitted_regularization,
                    projection.plan.axes,
                    kernel_parameters,
                )
            )
        ),
        projection.plan.covariances,
        ()
        if is_nonlinear
        else best.covariances or covariance_factors(best.problem, axes)[0],
        [(fit.name, float(weight), fit.score, fit.dof) for weight, fit in fits],
        best.criterion or (_CRITERIA[tuning] if isinstance(tuning, str) else None),
        deferred(lambda: [(values, unit * curve) for values, curve in best.paths()]),
        scale**2 * np.array(best.objectives),
        curved_weight=sum(weight for weight, fit in fits if fit.is_nonlinear),
    )

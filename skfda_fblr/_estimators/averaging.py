"""Average the core's fits, and write the average as a fitted model keeps it."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import fields, replace

import numpy as np

from .._core.backfitting import Model, Solution, posterior_of
from .._core.covariance import covariance_factors
from .._core.evidence.priors import prior_of
from .._core.families import FAMILIES, Family
from .._core.fit import Fit, leading
from .._core.problem import LeastSquares
from .._core.tensor import compose, inner, pad, transform
from .axes import AxisPlan
from .equation import Coefficient, Equation
from .projection import Projection
from .terms import centring, normalise, split, trim
from .training import Response

# Residual degrees of freedom are kept above this for a fit that nearly interpolates.
_FEWEST_DOF = 4.0
_CRITERIA = {
    "auto": "negative log evidence",
    "igcv": "iGCV criterion",
    "cv": "CV error",
}


def equation_of(
    projections: Sequence[Projection],
    null: LeastSquares,
    solution: Solution,
    response: Response,
) -> Equation:
    """Return the equation of one response."""
    blocks = [each.block for each in projections]
    members = [posterior_of(null.samples, blocks, model) for model in solution.models]
    family, group_variance = variances_of(solution.models)
    # Predictions are for a new group, so the mean is averaged over its intercept.
    slope, shift = family.marginal(group_variance)
    coefficients, effects = [], sum(m.weight * m.effects for m in members)
    for index, (each, fits) in enumerate(
        zip(projections, solution.candidates, strict=True)
    ):
        coefficients.append(coefficient_of(each, fits, null, response.scale * slope))
        # The fixed effects take up the mean of whatever was trimmed.
        change = coefficients[-1].coef - sum(m.weight * m.coefs[index] for m in members)
        for model in solution.models:
            effects -= model.weight * inner(
                model.fits[index].problem.fixed.on_design, change
            )

    used = sum(fit.weight * fit.dof for fits in solution.candidates for fit in fits)
    return Equation(
        coefficients,
        np.asarray(effects),
        response.shift + shift,
        response.scale * slope,
        family,
        members,
        np.inf if null.known_noise else max(null.dof - used, _FEWEST_DOF),
        group_variance,
    )


def variances_of(models: Sequence[Model]) -> tuple[Family, float]:
    """Return the family with the models' mean parameters, and their group variance."""
    weights, kind = [m.weight for m in models], FAMILIES[models[0].estimate.family.name]
    rows = [
        [m.group_variance, m.fits[-1].noise]
        + [getattr(m.estimate.family, each.name) for each in fields(kind)[1:]]
        for m in models
    ]
    group_variance, *parameters = np.average(rows, axis=0, weights=weights).tolist()
    return kind(*parameters), group_variance


def reported_variances(models: Sequence[Model], scale: float) -> dict[str, float]:
    """Return the estimated parameters of the noise and groups, in the units of y."""
    family, group_variance = variances_of(models)
    found = family.reported(scale) | {"group_variance": scale**2 * group_variance}
    if family.has_units:
        standard = replace(family, dispersion=1.0).distribution(np.zeros(())).var()
        found["noise_variance"] = found["dispersion"] * float(standard)
    return found


def coefficient_of(
    projection: Projection, fits: list[Fit], null: LeastSquares, scale: float
) -> Coefficient:
    """Average one predictor's candidates, and write the average as terms."""
    options, axes, best = projection.block.options, projection.block.axes, leading(fits)
    if null.samples.design is not projection.block.design:
        null = best.problem
    used = sum(fit.weight * fit.dof for fit in fits)
    noise = sum(fit.weight * fit.noise for fit in fits)
    average = np.sum([fit.weight * fit.coef for fit in fits], axis=0)

    # Under a given penalty of the paper's, the objective has settled the mean.
    centrings = [
        centring(average, axes, index, best.problem, noise)
        if not options.uses_paper_penalty or plan.regularization is None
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
        terms = trim(terms, best.problem, used * noise)
    elif best.factors is not None:
        terms = [factor[: len(best.factors[0])] for factor in terms]
    if isinstance(options.rank, int):
        terms = pad(terms, options.rank)

    shapes = best.shapes or [prior_of(axis).probe for axis in axes]
    tuning = projection.plan.options.tuning
    unit = 1.0 if options.tunes_by("auto") else scale**2
    return Coefficient(
        compose(terms),
        normalise(terms, axes, scale * projection.predictor.unit),
        centrings,
        best.penalties if isinstance(tuning, str) else tuning[None],
        deepcopy(
            tuple(map(AxisPlan.fitted_regularization, projection.plan.axes, shapes))
        ),
        projection.plan.covariances,
        covariance_factors(null, axes)[0],
        [(fit.name, float(fit.weight), fit.score, fit.dof) for fit in fits],
        best.criterion or (_CRITERIA[tuning] if isinstance(tuning, str) else None),
        [(penalties, unit * criterion) for penalties, criterion in best.paths()],
        scale**2 * np.array(best.objectives),
    )

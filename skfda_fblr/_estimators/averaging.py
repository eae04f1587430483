"""Average the core's fits, and write the average as a fitted model keeps it."""

from copy import deepcopy

import numpy as np

from .._core.covariance import covariance_factors
from .._core.evidence.priors import prior_of
from .._core.fit import Fit, leading
from .._core.posterior import posterior_of
from .._core.problem import LeastSquares
from .._core.tensor import compose, pad, transform
from .axes import AxisPlan
from .blocks import Block
from .equation import Coefficient, Equation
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
    block: Block, null: LeastSquares, fits: list[Fit], response: Response
) -> Equation:
    """Return the equation of one response."""
    coefficient = coefficient_of(block, null, fits, response.scale)
    # The fixed effects take up the mean of whatever was trimmed.
    trimmed = coefficient.coef - sum(fit.weight * fit.coef for fit in fits)
    effects = sum(
        f.weight * f.problem.fixed.coefficients(f.coef + trimmed) for f in fits
    )
    problem, used = leading(fits).problem, sum(fit.weight * fit.dof for fit in fits)
    return Equation(
        [coefficient],
        np.asarray(effects),
        response.shift,
        response.scale,
        response.family,
        [posterior_of(fit) for fit in fits if fit.weight],
        np.inf if problem.known_noise else max(problem.dof - used, _FEWEST_DOF),
    )


def coefficient_of(
    block: Block, null: LeastSquares, fits: list[Fit], scale: float
) -> Coefficient:
    """Average one predictor's candidates, and write the average as terms."""
    options, axes, best = block.options, block.predictor.axes, leading(fits)
    used = sum(fit.weight * fit.dof for fit in fits)
    noise = sum(fit.weight * fit.noise for fit in fits)
    average = np.sum([fit.weight * fit.coef for fit in fits], axis=0)

    # Under a given penalty of the paper's, the objective has settled the mean.
    centrings = [
        centring(average, axes, index, best.problem, noise)
        if not options.uses_paper_penalty or plan.regularization is None
        else None
        for index, plan in enumerate(block.plan.axes)
    ]
    own_terms = options.deflation or len(axes) > 2
    if len(fits) == 1 and best.factors is not None and own_terms:
        terms = [
            transform(f, [c]) for f, c in zip(best.factors, centrings, strict=True)
        ]
    else:
        terms = split(transform(average, centrings), axes)
    if len(fits) > 1:
        terms = trim(terms, best.problem, used * noise)
    elif best.factors is not None:
        terms = [factor[: len(best.factors[0])] for factor in terms]
    if isinstance(options.rank, int):
        terms = pad(terms, options.rank)

    shapes = best.shapes or [prior_of(axis).probe for axis in axes]
    tuning = options.tuning
    unit = 1.0 if options.tunes_by("auto") else scale**2
    return Coefficient(
        compose(terms),
        normalise(terms, axes, scale * block.predictor.unit),
        centrings,
        best.penalties if isinstance(tuning, str) else tuning[None],
        deepcopy(tuple(map(AxisPlan.fitted_regularization, block.plan.axes, shapes))),
        block.plan.covariances,
        covariance_factors(null, axes)[0],
        [(fit.name, float(fit.weight), fit.score, fit.dof) for fit in fits],
        _CRITERIA[tuning] if isinstance(tuning, str) else None,
        [(penalties, unit * criterion) for penalties, criterion in best.paths()],
        scale**2 * np.array(best.objectives),
    )

"""Turn the core's outcome into what a fitted model keeps."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from skfda import FDataBasis

from .._core.posterior import Path, Posterior
from .._core.strategy import Outcome, Strategy
from .._core.tensor import Factors, compose, pad, transform
from .._core.types import FloatArray
from .axes import AxisPlan
from .predictor import Layout, Predictor
from .terms import centring, normalise, split, trim

# Residual degrees of freedom are kept above this for a fit that nearly interpolates.
_FEWEST_DOF = 4.0


@dataclass(frozen=True)
class Result:
    """Everything fitted for one response. Fitted models store these.

    Attributes:
        terms: The factors in coordinates, and in the data's units.
        levels: For each axis, the map that removed an undetermined level, if any.
        covariances: The covariance factors of the core's design.
        candidates: A name, weight, score and degrees of freedom for each fit tried.
    """

    predictor: Predictor
    terms: Factors
    levels: Sequence[FloatArray | None]
    penalties: FloatArray
    regularization: tuple[Any, ...]
    covariances: Sequence[FloatArray]
    candidates: Sequence[tuple[str, float, float, float]]
    paths: Sequence[Path]
    objectives: FloatArray
    n_iter: int
    converged: bool

    def factors(self) -> list[FDataBasis]:
        """Return each axis's factors, one sample per term."""
        layout = self.predictor.layout
        return [
            FDataBasis(axis.basis, factor @ axis.to_basis.T, argument_names=(name,))
            for factor, axis, name in zip(
                self.terms, layout.axes, layout.domain.names, strict=True
            )
        ]

    def smoothing_parameter(self) -> Any:
        """Return a penalty per axis, or one such tuple per term if they differ."""
        rows = [tuple(row) for row in self.penalties.tolist()]
        return rows[0] if len(set(rows)) == 1 else rows

    def covariance_on_grid(self) -> tuple[FloatArray, ...]:
        """Return the estimated covariance factors in the data's units."""
        layout = self.predictor.layout
        share = layout.scale ** (2 / len(layout.axes))
        expansions = [axis.fitting / axis.weights[:, None] for axis in layout.axes]
        return tuple(
            share * expansion @ factor @ expansion.T
            for expansion, factor in zip(expansions, self.covariances, strict=True)
        )


def summarise(
    strategy: Strategy,
    outcome: Outcome,
    layout: Layout,
    plans: Sequence[AxisPlan],
    shift: float,
    scale: float,
) -> Result:
    """Average the candidates, and write the average as terms."""
    options, chief = strategy.options, outcome.chief
    pairs = list(zip(outcome.weights.tolist(), outcome.fits, strict=True))
    members = [Posterior(w, f.coef, f.fixed, f.spread, f.noise) for w, f in pairs if w]
    used = sum(weight * fit.dof for weight, fit in pairs)
    noise = sum(member.weight * member.noise for member in members)
    average = np.sum([member.weight * member.coef for member in members], axis=0)
    problem = strategy.likelihood.around(chief)

    # Under a given penalty of the paper's, the objective has settled the level.
    levels = [
        centring(average, layout.axes, index, problem, noise)
        if not options.uses_paper_penalty or plan.regularization is None
        else None
        for index, plan in enumerate(plans)
    ]
    own_terms = options.deflation or len(layout.axes) > 2
    if len(pairs) == 1 and chief.factors is not None and own_terms:
        terms = [
            transform(f, [level])
            for f, level in zip(chief.factors, levels, strict=True)
        ]
    else:
        terms = split(transform(average, levels), layout.axes)
    if len(pairs) > 1:
        terms = trim(terms, problem, used * noise)
    elif chief.factors is not None:
        terms = [factor[: len(chief.factors[0])] for factor in terms]
    if isinstance(options.rank, int):
        terms = pad(terms, options.rank)

    coef = compose(terms)
    # The fixed effects take up the mean of whatever was trimmed.
    effects = np.sum(
        [m.weight * m.fixed.coefficients(m.coef + coef - average) for m in members],
        axis=0,
    )
    dof = np.inf if problem.known_noise else max(problem.dof - used, _FEWEST_DOF)
    predictor = Predictor(layout, coef, effects, shift, scale, members, dof)
    return Result(
        predictor,
        normalise(terms, layout.axes, predictor.unit),
        levels,
        chief.penalties,
        deepcopy(tuple(map(AxisPlan.fitted_regularization, plans, outcome.shapes))),
        strategy.covariances[0],
        [(fit.name, weight, fit.score, fit.dof) for weight, fit in pairs],
        chief.paths(),
        scale**2 * np.array(chief.objectives),
        max(fit.n_iter for weight, fit in pairs if weight),
        all(fit.converged for weight, fit in pairs if weight),
    )

"""Average the weighed candidates, and write the average as a fitted model keeps it.

That includes its posterior, its kriging, and a Cox model's baseline.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.axis import Axis
from ..._core.covariance import covariance_factors
from ..._core.cox import RiskSets, proportionality
from ..._core.families import Binomial
from ..._core.fit import Candidate, Fit, Folds
from ..._core.kriging import kriging_of
from ..._core.mixture import Posterior
from ..._core.priors import prior_of
from ..._core.sandwich import ResidualCovariance
from ..._core.tensor import FloatArray, compose, inner, pad, transform
from ..._core.weighing import covariance_model
from ..._runtime.deferred import deferred
from ...rkhs import MaternKernel, RKHSRegularization
from ..fitted.hazard import Baseline, CoxResult
from ..fitted.results import Coefficient, Result
from ..prepare.projection import Projection
from ..prepare.training import Response, TrainingSet
from .nonlinear import Expanded, on_joint_bases
from .terms import centring, normalise, split, trim, with_unit_gamma

# Residual degrees of freedom are kept above this for a fit that nearly interpolates.
_FEWEST_DOF = 4.0
# A fit this near the best in log marginal likelihood would have 1% of its weight.
_CONTENDING = 4.6
_CRITERIA = {
    None: None,
    "auto": "negative log marginal likelihood",
    "igcv": "iGCV criterion",
    "cv": "CV error",
}
# How many training samples stand for the changes in X whose effect a band bounds.
_TYPICAL_CHANGES = 32


class ModelAverage:
    """The weighed candidates of one response, and their average.

    Args:
        response: What they were fitted to.
        candidates: With their weights.
        linear: The projections of the linear fits.
        expanded: In a nonlinear model, each predictor with its value as a last axis.

    Attributes:
        projections: Those that the average is written in.
        on_bases: Takes a candidate's fits to their bases. It refers to no part of X.
        members: The candidates that have weight.
        covariance_model: The candidate that describes the samples' dependence.
        tested_model: The one that inference widens: of full rank if there is such a
            one, and with the random effects.
        precisions: Each sample's working weight.
        family: With the members' mean parameters.
        result: The average, which later stages of the fit complete.
    """

    def __init__(
        self,
        response: Response,
        candidates: Sequence[Candidate],
        linear: Sequence[Projection],
        expanded: Sequence[Expanded] = (),
    ) -> None:
        self.response, self.candidates, self.expanded = response, candidates, expanded
        self.on_bases = partial(on_joint_bases, [part.maps for part in expanded])
        self.projections = [part.joint for part in expanded] or linear
        self.samples = samples = candidates[0].samples
        self.members = members = [c for c in candidates if c.weight]
        self.weights = weights = np.array([member.weight for member in members])
        self.covariance_model = covariance_model(candidates)
        alike = [c for c in candidates if c.is_nonlinear == bool(expanded)]
        self.tested_model = max(
            alike, key=lambda c: (not c.is_pooled, not c.has_terms, c.joint.score)
        )
        heaviest = members[weights.argmax()]
        self.precisions = heaviest.fits[-1].problem.whitening.root ** 2
        parameters = np.average([astuple(m.family) for m in members], 0, weights)
        self.family = family = type(heaviest.family)(*parameters.tolist())

        # Predictions are for a new group, so the mean is averaged over its intercept.
        shared = float(weights @ [member.shared_variance for member in members])
        slope, shift = family.marginal(shared)
        coefficients, effects = [], weights @ [member.effects for member in members]
        dof = samples.weights.sum() - samples.unpenalised.shape[1]
        for block in range(len(heaviest.blocks)):
            fits = self._tried(block)
            coefficients.append(self._coefficient(block, fits, response.scale * slope))
            # The fixed effects take up the mean of whatever was trimmed.
            coefs = [self.on_bases(member.fits)[block].coef for member in members]
            change = coefficients[-1].coef - np.tensordot(weights, coefs, 1)
            for weight, fit in fits:
                effects -= weight * inner(fit.problem.fixed.on_design, change)
                dof -= weight * fit.dof
        self.result = Result(
            coefficients,
            effects,
            response.shift + shift,
            response.scale * slope,
            family,
            dof=max(dof, _FEWEST_DOF) if family.is_least_squares else np.inf,
            group_variance=shared,
        )

    def _tried(self, block: int) -> list[tuple[float, Fit]]:
        """Return every fit that was tried for a block, with its weight and name."""
        by_name: dict[str, tuple[float, Fit]] = {}
        for candidate in self.candidates:
            notes = ", no random effects" * candidate.is_pooled
            notes += ", curved" * candidate.is_nonlinear
            for place, fit in enumerate(candidate.tried(block)):
                name, weight = fit.name + notes, candidate.weight * (place == 0)
                before, earlier = by_name.get(name, (0.0, fit))
                heavier = fit if weight > before else earlier
                by_name[name] = before + weight, replace(heavier, name=name)
        if block >= len(self.expanded):
            return list(by_name.values())
        expanded = self.expanded[block]
        problem = expanded.joint_problem(self.samples.unpenalised, self.precisions)
        weights, fits = zip(*by_name.values(), strict=True)
        joint = on_joint_bases([expanded.maps] * len(fits), fits)
        joint = [replace(fit, problem=problem) for fit in joint]
        return list(zip(weights, joint, strict=True))

    def _coefficient(
        self, block: int, fits: list[tuple[float, Fit]], scale: float
    ) -> Coefficient:
        """Average one predictor's weighted fits, and write the average as terms."""
        average = np.sum([weight * fit.coef for weight, fit in fits], axis=0)
        tried = [(fit.name, float(weight), fit.score, fit.dof) for weight, fit in fits]
        if block >= len(self.projections):
            return Coefficient(average, candidates=tried)
        projection = self.projections[block]
        plan, axes = projection.plan, projection.block.axes
        options = plan.options
        # The fit that stands for an average is the best that has kernels.
        ranks = [
            (options.is_averaged and bool(fit.kernel_parameters), weight, fit.score)
            for weight, fit in fits
        ]
        best = fits[ranks.index(max(ranks))][1]
        is_alone = len(self.members[0].fits) == 1
        tried = _with_reasons(tried, options.is_averaged and is_alone)
        dof, noise = np.sum([[w * fit.dof, w * fit.noise] for w, fit in fits], axis=0)

        centrings: list[FloatArray | None] = [None] * len(axes)
        for index, asked in enumerate(plan.axes[: len(axes) - bool(self.expanded)]):
            # Under a given penalty of the paper's, the objective has settled the mean.
            if not options.uses_paper_penalty or asked.regularization is None:
                centrings[index] = centring(average, axes, index, best.problem, noise)
        is_average = len(fits) > 1 and options.is_averaged
        if best.factors and not is_average and (options.deflation or len(axes) > 2):
            pairs = zip(best.factors, centrings, strict=True)
            terms = [transform(factor, [matrix]) for factor, matrix in pairs]
        else:
            terms = split(transform(average, centrings), axes)
        if is_average:
            is_logit = isinstance(self.family, Binomial)
            terms = trim(terms, best.problem, dof * noise, is_logit=is_logit)
        elif best.factors is not None:
            terms = [factor[: len(best.factors[0])] for factor in terms]
        if isinstance(options.rank, int):
            terms = pad(terms, options.rank)

        factors = normalise(terms, axes, scale * projection.predictor.unit)
        covariances: Sequence[FloatArray] = ()
        if self.expanded:
            factors = with_unit_gamma(factors, axes[-1])
        else:
            covariances = best.covariances or covariance_factors(best.problem, axes)[0]
        given = deepcopy([axis.regularization for axis in plan.axes])
        tuning = options.tuning
        unit = 1.0 if options.criterion == "auto" else scale**2
        return Coefficient(
            compose(terms),
            factors,
            centrings,
            best.penalties if isinstance(tuning, str) else tuning[None],
            deferred(partial(_regularizations, given, axes, best.kernel_parameters)),
            plan.covariances,
            covariances,
            tried,
            best.criterion or _CRITERIA[options.criterion],
            deferred(lambda: [(x, unit * criterion) for x, criterion in best.paths()]),
            scale**2 * np.array(best.objectives),
            nonlinear_weight=sum(m.weight for m in self.members if m.is_nonlinear),
            # The prior's size, and each axis's range and smoothness, were tuned on
            # about as many numbers as the fit has parameters.
            prior_dof=max(float(dof) - 1 - 2 * len(axes), 1.0),
        )


def _with_reasons(rows: list[Any], is_vetoed: bool) -> list[Any]:
    """Add to the name of each fit whose score alone would have earned it weight."""
    least = max(score for _, weight, score, _ in rows if weight) - _CONTENDING
    reason = " (worse when held out)" if is_vetoed else " (not chosen)"
    return [
        (name + reason if not weight and score > least else name, weight, score, dof)
        for name, weight, score, dof in rows
    ]


def _regularizations(
    given: Sequence[Any], axes: Sequence[Axis], kernels: list[FloatArray]
) -> tuple[Any, ...]:
    """Return each axis's given regularization, or else that of its Matérn kernel."""
    kernels = kernels + [prior_of(axis).initial for axis in axes[len(kernels) :]]
    return tuple(
        penalty or RKHSRegularization(MaternKernel(*np.exp(logs[:2]).tolist()))
        for penalty, logs in zip(given, kernels, strict=True)
    )


def add_uncertainty(
    average: ModelAverage, residuals: ResidualCovariance, folds: Folds
) -> None:
    """Give the results posteriors that rest on the residuals' real covariance.

    Predictions for new groups need none of this, so it is deferred. The work must not
    refer to the average, which holds the user's X.
    """
    result, model = average.result, average.covariance_model
    members = average.members
    fits = [average.on_bases(member.fits) for member in members]

    def robust(member: Candidate, fits: Sequence[Fit]) -> Posterior:
        return replace(member.posterior(fits), sandwich=residuals.sandwich(member))

    result.members = deferred(lambda: list(map(robust, members, fits)))
    if not model.samples.random_effects or not model.noise:
        return
    posterior = model.posterior(average.on_bases(model.fits))
    krige = partial(kriging_of, residuals, posterior, members, folds)
    result.kriging = deferred(krige)
    # A copy that refers to none of the work below, so that no cycle keeps that alive.
    bare = result.updated(coefficients=[c.updated() for c in result.coefficients])

    def typical_dof(block: int, design: FloatArray) -> float:
        changes = bare.changes(block, design[:: len(design) // _TYPICAL_CHANGES + 1])
        return float(np.median(bare.dof_of(*changes)))

    for block, projection in enumerate(average.projections):
        work = partial(typical_dof, block, projection.block.design)
        result.coefficients[block].dof = deferred(work)


def with_baseline(average: ModelAverage, data: TrainingSet) -> CoxResult:
    """Return a Cox model's results, with the baseline and the tests of proportionality.

    The baseline is estimated beside the average fit, with its frailties and offset.
    Each predictor is tested by what it adds to that fit, and each covariate by its
    columns.
    """
    y, members = average.samples.response.copy(), average.members
    weights = average.weights
    y["event"] = average.response.observed >= 0
    fits = [member.fits[-1] for member in members]
    predictor = weights @ [fit.problem.fitted(fit.coef) for fit in fits]
    sets = RiskSets(y, predictor)
    times, steps, spared = np.flip([sets.times, *sets.hazards()], axis=1)
    baseline = Baseline(times, steps, spared, float(y["time"].max()))
    parts = {}
    for block, name in enumerate(data.surfaces):
        added = [inner(m.blocks[block].design, m.fits[block].coef) for m in members]
        parts[name] = (weights @ added)[:, None]
    parts |= {name: data.columns[:, span] for name, span in data.covariates.spans()}
    p_values = proportionality(y, predictor, list(parts.values())).tolist()
    tests = tuple(zip(parts, p_values, strict=True))
    return CoxResult(**vars(average.result), baseline=baseline, proportionality=tests)

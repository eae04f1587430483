"""The wider model, from which p-values and limits come.

A prior that is right for prediction shrinks a coefficient, and what it leaves of an
effect is credited to whatever is correlated with that effect. So inference uses a model
that differs from the predictive one in three ways:

- It has further *adjustments*, such as a spline in each covariate.
- No prior variance is smaller than REML would make it without the tested column.
- Every prior variance is then multiplied, which is called *undersmoothing*: by 20 for
  limits, and by the test itself for p-values.

Its *terms* are the predictive model's blocks, and then the adjustments. A term has a
design, and a Jacobian from standard normal weights to its coefficient. Its *scale*
multiplies that Jacobian. The working weights, the noise and the random effects'
variances stay those of the predictive model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .fit import Block, Candidate, Fit, Options, fit_linear, fit_nothing, origin_of
from .jacobians import Product, SideBySide
from .least_squares import Estimate, LeastSquares, Samples, least_squares
from .mixed_model import MixedModel
from .reml import Kernels, RestrictedLikelihood
from .ridge import leading_directions, orthonormaliser, positive_part
from .tensor import FloatArray, flat, inner, split_like

_UNDERSMOOTHING = 20.0
# The factors on the prior variance that are tried without each covariate.
_FACTORS = np.logspace(0, 4, 17)
# A term is tuned, and a test is adjusted for it, along this many of its directions.
_MOST_DIRECTIONS = 256
_MOST_STEPS, _TOLERANCE = 40, 0.05


@dataclass(frozen=True)
class WiderModel:
    """A predictive model, with the adjustments that inference adds to it.

    Attributes:
        model: The predictive candidate, with its random effects.
        adjustments: Columns of shape ``(n, k)``, whose coefficients have at least the
            noise's variance under the prior.
        samples: What the scales are tuned on. They may hold several responses.
        estimate: Where their likelihood is approximated.
    """

    model: Candidate
    adjustments: Sequence[FloatArray]
    samples: Samples
    estimate: Estimate
    _scales: dict[int, dict[int, float]] = field(default_factory=dict, init=False)

    @cached_property
    def terms(self) -> list[tuple[FloatArray, Fit]]:
        """Each term's design, and a fit that holds its Jacobian."""
        designs = [block.design for block in self.model.blocks]
        terms = list(zip(designs, self.model.fits, strict=True))
        nothing = fit_nothing(self.model.fits[-1].problem)
        for columns in self.adjustments:
            identity = Product([np.eye(size := columns.shape[1])], 1.0)
            fit = replace(nothing, coef=np.zeros(size), jacobian=identity)
            terms.append((columns, fit))
        return terms

    def null_samples(self, tested: int) -> Samples:
        """Return the samples with every term but one as their ``other_terms``."""
        samples, tables = self._without(tested)
        if not tables:
            return samples
        if tested not in self._scales:
            self._scales[tested] = self._tuned(samples, tables)
        scaled = [self._scales[tested][index] * tables[index] for index in tables]
        return replace(samples, other_terms=np.hstack(scaled))

    def fitted(
        self, tested: Sequence[int], covariates: slice = slice(0)
    ) -> tuple[Candidate, list[Fit]]:
        """Solve the wider model once.

        Args:
            tested: The terms without which the others' variances are tuned, in turn.
            covariates: The unpenalised columns without which they are, likewise.

        Returns:
            The solution as one block, and each term's coefficient and Jacobian.
        """
        for index in set(tested) - set(self._scales):
            self.null_samples(index)
        designs, fits = map(list, zip(*self.terms, strict=True))
        for index, fit in enumerate(fits):
            scales = [self._scales.get(other, {}).get(index, 1.0) for other in tested]
            fits[index] = fit.stretched(max(scales))
        origins = list(map(origin_of, fits))
        offset = self.samples.offset + sum(map(inner, designs, origins))
        tables = list(map(flat, designs))
        joined = np.hstack(tables) if tables[1:] else tables[0]
        samples = replace(self.samples, design=joined, offset=offset)
        problem, factor = least_squares(samples, self.estimate), _UNDERSMOOTHING
        jacobian = SideBySide(designs, [fit.jacobian for fit in fits])
        if jacobian.size and len(problem.fixed.root[covariates]):
            factor *= _factor_without_covariates(problem, jacobian, covariates)
        fits = [fit.stretched(factor**0.5) for fit in fits]
        jacobian = SideBySide(designs, [fit.jacobian for fit in fits])
        joint = fit_linear(problem, jacobian) if jacobian.size else fit_nothing(problem)
        joint.noise = self.model.noise
        triples = zip(fits, split_like(joint.coef[None], designs), origins, strict=True)
        fits = [replace(fit, coef=part[0] + origin) for fit, part, origin in triples]
        return Candidate(samples, [Block(joined, (), Options())], [joint]), fits

    def _without(self, tested: int) -> tuple[Samples, dict[int, FloatArray]]:
        """Return the samples with the other terms' offset, and their features."""
        offset, tables = self.samples.offset, {}
        for index, (design, fit) in enumerate(self.terms):
            if index != tested and fit.jacobian:
                features = fit.jacobian.features(design)
                if features.shape[1] > _MOST_DIRECTIONS:
                    features = features @ leading_directions(features, _MOST_DIRECTIONS)
                tables[index] = features
                offset = offset + inner(design, origin_of(fit))
        return replace(self.samples, offset=offset), tables

    def _tuned(
        self, samples: Samples, tables: dict[int, FloatArray]
    ) -> dict[int, float]:
        """Return each term's REML scale, or one if that is larger.

        Several responses are made orthonormal, so that the weakest has its say.
        """
        features = list(tables.values())
        samples = replace(samples, design=np.hstack(features))
        problem = least_squares(samples, self.estimate)
        if problem.is_trivial:
            return dict.fromkeys(tables, 1.0)
        response, none = problem.response, problem.design[:, :0]
        if problem.is_stacked:
            response = orthonormaliser(response @ response.T, 1e-9).T @ response
        dof, ones = problem.dof / problem.n_responses, np.ones(len(none))
        noise = self.estimate.family.dispersion, problem.is_noise_known
        model = MixedModel((), ones, none, none, response, dof, *noise)
        parts = map(Kernels.of_features, split_like(problem.design, features))
        likelihood = RestrictedLikelihood(model, list(parts))
        start = -np.log(likelihood.scales + 1e-300)
        best = likelihood.maximise(start, np.empty((0, 2)), _MOST_STEPS, _TOLERANCE)
        variances = np.maximum(np.exp(best.values) * likelihood.scales, 1)
        return dict(zip(tables, np.sqrt(variances), strict=True))


def _factor_without_covariates(
    problem: LeastSquares, jacobian: SideBySide, covariates: slice
) -> float:
    """Return the largest REML factor on the prior variance, with one covariate out.

    At a factor f, let a covariate have the estimate b and the variance m, in units of
    the noise. To leave it out adds ``b² / m`` to the penalised sum of squares, and
    ``log m`` to the log determinant. With the features F, and their regression G on the
    fixed effects, one eigendecomposition of ``F F'`` gives b and m at every f.
    """
    features, fixed = jacobian.features(problem.design), problem.fixed
    slopes = jacobian.features(fixed.on_design[covariates])
    values, vectors = positive_part(features @ features.T)
    along, cross = problem.response @ vectors, slopes @ features.T @ vectors
    factors = _FACTORS[:, None]
    gains = factors / (1 + factors * values)
    estimates = fixed.on_response[covariates] - (gains * along) @ cross.T
    unexplained = np.sum(slopes**2, axis=1) - gains @ cross.T**2
    variances = np.sum(fixed.root[:, covariates] ** 2, axis=0)
    variances = variances + factors * np.maximum(unexplained, 0) + 1e-300
    squares = np.vdot(problem.response, problem.response) - gains * values @ along**2
    squares = np.maximum(squares, 0)[:, None] + estimates**2 / variances
    losses = np.log1p(factors * values).sum(axis=1)[:, None] + np.log(variances)
    if problem.is_noise_known:
        losses += squares / problem.estimate.family.dispersion
    else:
        losses += (problem.dof + 1) * np.log(squares + 1e-300)
    return float(_FACTORS[losses.argmin(axis=0).max()])

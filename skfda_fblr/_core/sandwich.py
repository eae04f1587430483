"""Standard errors from the residuals' real covariance, not the one that a fit assumed.

A pooled fit ignores the components, a series need not follow its kernel, and the noise
may be uneven. What any of these adds is kept as a ``Sandwich`` on the fit's posterior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from .fit import Candidate
from .innovations import Filters
from .mixed_model import MixedModel, Regression
from .posterior import Sandwich
from .random_effects import RandomEffect
from .reweighting import mixed_model
from .ridge import positive_part
from .tensor import flat
from .types import FloatArray

_POSTERIOR_DRAWS = 8
# The noise is taken as uneven if Koenker's test says so at this level.
_UNEVEN = 0.01
# Traces are exact up to this many innovations; more take a quarter as many probes.
_EXACT_TRACES = 256
_DIFFERENCE = 1e-4

Covariance = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class ResidualCovariance:
    """The residuals' covariance, as the candidate that describes them finds it."""

    candidate: Candidate

    def sandwich(self, member: Candidate) -> Sandwich | None:
        """Return what a member's posterior lacks; ``None`` if it lacks nothing."""
        if not self.candidate.noise or not member.noise:
            return None
        if not self.candidate.samples.random_effects and self._unevenness is None:
            return None
        own, directions = (
            self.reduced if member is self.candidate else mixed_model(member.joint)
        )
        variances = member.estimate.variances
        fitted = own.regression(variances)
        # The innovations' filters act on rows that are weighted as the describer's are.
        rows = fitted.influence / self.candidate.joint.problem.whitening.root[:, None]
        scale = self.candidate.noise / member.noise
        moves = self._innovations[0].influence(rows)
        if self._unevenness is not None:
            moves[: len(rows)] *= np.sqrt(self._unevenness)[:, None]
        assumed = fitted.table.T @ fitted.influence
        values, vectors = np.linalg.eigh(scale * moves.T @ moves - assumed)
        excess = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-9]
        each = [scale * rows.T @ slope(rows) for slope in self._slopes]
        slopes = np.reshape(each, (-1, *assumed.shape))
        if len(slopes):
            slopes = np.tensordot(self._errors, slopes, 1)
        return Sandwich(loadings_of(fitted, directions), excess, slopes)

    @cached_property
    def reduced(self) -> tuple[MixedModel, FloatArray]:
        """The candidate as a small mixed model, and the directions that it keeps."""
        return mixed_model(self.candidate.joint)

    @cached_property
    def variances(self) -> FloatArray:
        """Each component's variance over the noise, and its range."""
        if len(found := self.candidate.estimate.variances):
            return found
        rows = [
            [0, each.ranges[0] if each.has_range else 1]
            for each in self._random_effects
        ]
        return np.array(rows, float)

    @property
    def _random_effects(self) -> Sequence[RandomEffect]:
        return self.candidate.samples.random_effects

    @cached_property
    def _innovations(self) -> tuple[Filters, FloatArray]:
        """The filters, and the mean square of each sample's innovation."""
        samples, estimate = self.candidate.samples, self.candidate.estimate
        if samples.random_effects:
            rng = np.random.default_rng(0)
            filters, drawn, _ = self.reduced[0].innovations(
                self.variances, _POSTERIOR_DRAWS, rng
            )
            return filters, np.mean(drawn[: filters.n_samples] ** 2, axis=1)
        # A fit may interpolate, and then only held-out residuals tell of the noise.
        problem, found = self.candidate.fits[-1].problem, self.candidate.held_out
        assert found is not None
        weights = problem.whitening.root**2
        errors = problem.working - samples.offset - found.predictor
        squares = errors**2 / (self.candidate.noise / weights + found.variance)
        filters = Filters.of((), weights, estimate.variances)
        return filters, np.where(np.isfinite(squares), squares, np.nanmean(squares))

    @cached_property
    def _unevenness(self) -> FloatArray | None:
        """Factors on the samples' noise variances, unless they are about equal."""
        candidate = self.candidate
        if not candidate.estimate.family.has_free_variance:
            return None
        sizes = [
            np.einsum("ij,ij->i", flat(each.design), flat(each.design))
            for each in candidate.blocks
        ]
        logs = [np.log(each + 1e-3 * each.mean() + 1e-300) for each in sizes]
        causes = [candidate.samples.unpenalised, *logs, candidate.fitted()]
        return variance_function(self._innovations[1], np.column_stack(causes))

    @cached_property
    def _slopes(self) -> list[Covariance]:
        """How the covariance moves with each parameter that was estimated."""
        if not self._random_effects:
            return []
        model = self.reduced[0]
        logs = model.to_logs(self.variances)
        now = self._covariance(self.variances)

        def slope(step: FloatArray) -> Covariance:
            moved = self._covariance(model.from_logs(logs + step))
            return lambda rows: (moved(rows) - now(rows)) / _DIFFERENCE

        slopes = [slope(step) for step in _DIFFERENCE * np.eye(len(logs))]
        return slopes if model.is_noise_known else [*slopes, now]

    def _covariance(self, variances: FloatArray) -> Covariance:
        filters = Filters.of(self._random_effects, self.reduced[0].weights, variances)
        return lambda rows: filters.colour(filters.influence(rows))

    @cached_property
    def _errors(self) -> FloatArray:
        """A root of the parameters' covariance, from their expected information."""
        model = self.reduced[0]
        filters = Filters.of(self._random_effects, model.weights, self.variances)
        size, root = (
            filters.size + model.features.shape[1],
            model.weights[:, None] ** 0.5,
        )
        if size <= _EXACT_TRACES:
            probes = np.eye(size)
        else:
            count = _EXACT_TRACES // 4
            probes = (
                np.random.default_rng(0).choice([-1, 1], (size, count)) / count**0.5
            )
        responses = filters.colour(probes[: filters.size]) / root
        responses += model.features @ probes[filters.size :]
        fitted = model.regression(self.variances)
        scores = fitted.scores(responses)
        moves = [slope(scores / root) / root for slope in self._slopes]
        solved = list(map(fitted.scores, moves))
        information = np.array([[np.vdot(a, b) / 2 for a in moves] for b in solved])
        units = np.sqrt(np.maximum(information.diagonal(), 1e-12))
        values, vectors = positive_part(information / units / units[:, None], 1e-6)
        return (vectors / np.sqrt(values)).T / units


def loadings_of(fitted: Regression, directions: FloatArray) -> FloatArray:
    """Return each whitened coordinate's covariance with all the weights."""
    weights, fixed = np.split(fitted.root, [directions.shape[1]])
    return np.vstack([directions @ weights, fixed]).T


def variance_function(squares: FloatArray, causes: FloatArray) -> FloatArray | None:
    """Fit a log-linear model of squares, if Koenker's (1981) test asks for one.

    Returns:
        The fitted values, with a mean of one; or ``None``.
    """
    causes = causes - causes.mean(axis=0)
    causes = causes / np.maximum(np.linalg.norm(causes, axis=0), 1e-9)
    values, vectors = positive_part(causes.T @ causes, 1e-9)
    basis, count = causes @ vectors / np.sqrt(values), len(squares)
    if not len(values) or not squares.std():
        return None
    statistic = np.sum((basis.T @ squares) ** 2) / squares.var()
    if stats.chi2.sf(statistic, len(values)) > _UNEVEN:
        return None
    basis, squares = basis * np.sqrt(count), squares / squares.mean()

    def loss(slopes: FloatArray) -> float:
        # The gamma likelihood with its intercept profiled out, and a unit normal prior.
        ratios = squares * np.exp(-basis @ slopes)
        return float(np.log(ratios.mean()) + slopes @ slopes / count)

    fitted = np.exp(basis @ minimize(loss, np.zeros(len(values))).x)
    return fitted / fitted.mean()

"""Sandwich standard errors: from the residuals' covariance, not the one a fit assumed.

A pooled fit ignores the random effects, a series need not follow its kernel, and the
noise may be heteroscedastic. What any of these adds to a fit's sampling variance is
kept as a ``Sandwich`` on its posterior.

V is the covariance of the n residuals, in units of the noise, after each is multiplied
by the root of its weight. Whatever multiplies them is divided by that root.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse, stats
from scipy.optimize import minimize

from .fit import Candidate
from .innovations import Filters
from .mixed_model import MixedModel, Regression
from .mixture import Sandwich
from .random_effects import DIFFERENCE
from .reweighting import mixed_model
from .ridge import orthonormaliser, triangular_root
from .tensor import FloatArray, IntArray, flat

_POSTERIOR_DRAWS = 8
# The level of Koenker's test for heteroscedastic noise.
_KOENKER_LEVEL = 0.01
# Traces are exact up to this many innovations. Beyond it, they are estimated from fewer
# vectors of random signs.
_EXACT_TRACES, _RANDOM_VECTORS = 256, 64


@dataclass(frozen=True)
class ResidualCovariance:
    """The estimate of V.

    Attributes:
        candidate: The covariance model, whose variances and residuals give it.
    """

    candidate: Candidate

    def sandwich(
        self, member: Candidate, groups: IntArray | None = None
    ) -> Sandwich | None:
        """Return what a member's posterior lacks; ``None`` if it lacks nothing.

        The member's k whitened coordinates have the design T and the estimate
        ``G' y``, where T and G have the shape ``(n, k)``. The member takes its sampling
        covariance for ``T' G``, but it is ``G' V G``. The excess is the positive part
        of their difference, so that no standard error gets smaller.

        The slopes are the derivatives of ``G' V G`` along independent errors in the
        parameters of V, from which Satterthwaite's degrees of freedom follow.

        Given each sample's group, there is also the cluster-robust covariance of Liang
        and Zeger (1986), ``Σ_g s_g s_g'`` times ``G / (G - 1)`` for G groups. The score
        s_g is the sum over a group of the rows of G times their residuals.
        """
        candidate = self.candidate
        if not candidate.noise or not member.noise:
            return None
        if not candidate.samples.random_effects and self._noise_factors is None:
            return None
        is_candidate = member is candidate
        model, directions = self.reduced if is_candidate else mixed_model(member.joint)
        regression = model.regression(member.estimate.variances)
        assumed = regression.table.T @ regression.influence
        # V is in the covariance model's weights, and in units of its noise.
        rows = regression.influence / candidate.joint.problem.whitening.root[:, None]
        scale = candidate.noise / member.noise
        on_innovations = self._innovations[0].influence(rows)
        if self._noise_factors is not None:
            on_innovations[: len(rows)] *= np.sqrt(self._noise_factors)[:, None]
        actual = scale * on_innovations.T @ on_innovations
        values, vectors = np.linalg.eigh(actual - assumed)
        excess = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-9]
        slopes = np.empty((0, *assumed.shape))
        if candidate.samples.random_effects:
            by_parameter = scale * rows.T @ self._derivatives(rows)
            slopes = np.tensordot(self._parameter_errors, by_parameter, 1)
        sandwich = Sandwich(loadings_of(regression, directions), excess, slopes)
        if groups is None:
            return sandwich
        residuals = (candidate.working - candidate.fitted()) / np.sqrt(member.noise)
        scores = sparse.csr_array((residuals, (groups, np.arange(len(groups)))))
        count = int(groups.max()) + 1
        root = triangular_root(scores @ regression.influence) / np.sqrt(1 - 1 / count)
        modelled = assumed + excess.T @ excess
        return replace(sandwich, clustered=root, modelled=modelled, n_groups=count)

    @cached_property
    def reduced(self) -> tuple[MixedModel, FloatArray]:
        """The candidate as a small mixed model, and the directions that this keeps."""
        return mixed_model(self.candidate.joint)

    @cached_property
    def variances(self) -> FloatArray:
        """A row for each random effect: its variance over the noise, and its range."""
        if len(self.candidate.estimate.variances):
            return self.candidate.estimate.variances
        effects = self.candidate.samples.random_effects
        shortest = [effect.ranges[0] if effect.has_range else 1 for effect in effects]
        return np.c_[np.zeros(len(effects)), shortest]

    @cached_property
    def _innovations(self) -> tuple[Filters, FloatArray]:
        """A filter C with ``V = C C'``, and each sample's squared innovation.

        If the random effects have some variance, that square is the mean over some
        posterior draws. If not, it is the squared held-out residual over its variance,
        and a series' autoregression is fitted to those residuals too. A fit's own lack
        whatever noise it took for signal, such as noise that alternates in time.
        """
        candidate, rng = self.candidate, np.random.default_rng(0)
        if candidate.shared_variance:
            model = self.reduced[0]
            filters, draws, _ = model.innovations(self.variances, _POSTERIOR_DRAWS, rng)
            return filters, np.mean(draws[: filters.n_samples] ** 2, axis=1)
        held_out, samples = candidate.held_out, candidate.samples
        assert held_out is not None
        weights = candidate.fits[-1].problem.whitening.root ** 2
        errors = candidate.working - held_out.predictor
        squares = errors**2 / (candidate.noise / weights + held_out.variance)
        filters = Filters.of(samples.random_effects, weights, self.variances)
        if filters.serial:
            residuals = np.nan_to_num(errors * np.sqrt(weights / candidate.noise))
            columns = samples.unpenalised
            serial, white = filters.serial.fitted_to(residuals[:, None], columns)
            sieve = serial.sieve / max(np.sqrt(np.mean(white**2)), 1)
            filters = replace(filters, serial=replace(serial, sieve=sieve))
        return filters, np.where(np.isfinite(squares), squares, np.nanmean(squares))

    @cached_property
    def _noise_factors(self) -> FloatArray | None:
        """Factors on the samples' noise variances; ``None`` if it is homoscedastic.

        They may depend on the covariates, on the log of the squared norm of each
        predictor, and on the fitted value.
        """
        candidate = self.candidate
        if not candidate.estimate.family.has_free_variance:
            return None
        designs = [flat(block.design) for block in candidate.blocks]
        norms = [np.einsum("ij,ij->i", design, design) for design in designs]
        logs = [np.log(norm + 1e-3 * norm.mean() + 1e-300) for norm in norms]
        regressors = [candidate.samples.unpenalised, *logs, candidate.fitted()]
        return _variance_function(self._innovations[1], np.column_stack(regressors))

    @cached_property
    def _kernel_filters(self) -> list[Filters]:
        """The filter at the estimated variances, then at a step in each parameter."""
        model = self.reduced[0]
        logs = model.to_logs(self.variances)
        stepped = map(model.from_logs, logs + DIFFERENCE * np.eye(len(logs)))
        at = partial(Filters.of, model.random_effects, model.weights)
        return [at(variances) for variances in (self.variances, *stepped)]

    def _derivatives(self, rows: FloatArray) -> FloatArray:
        """Return ``V_j rows``, of shape ``(parameters, n, k)``, by forward differences.

        V_j is the derivative of V by the j-th log variance or log range. If the noise
        variance was estimated, its log comes last, and has the derivative V.
        """
        products = np.array([c.colour(c.influence(rows)) for c in self._kernel_filters])
        slopes = (products[1:] - products[0]) / DIFFERENCE
        return slopes if self.reduced[0].is_noise_known else np.r_[slopes, products[:1]]

    @cached_property
    def _parameter_errors(self) -> FloatArray:
        """Rows E, where ``E' E`` is the covariance of the estimated parameters of V.

        That is the inverse of REML's expected information, ``tr(P V_j P V_k) / 2``,
        where P takes a response to its scores. The trace is the mean of
        ``y' P V_j P V_k P y`` over responses y that have the model's covariance.
        """
        model, filters = self.reduced[0], self._kernel_filters[0]
        size = filters.size + model.features.shape[1]
        if size <= _EXACT_TRACES:
            innovations = np.eye(size)
        else:
            signs = np.random.default_rng(0).choice([-1, 1], (size, _RANDOM_VECTORS))
            innovations = signs / _RANDOM_VECTORS**0.5
        root = model.weights[:, None] ** 0.5
        responses = filters.colour(innovations[: filters.size]) / root
        responses += model.features @ innovations[filters.size :]
        scores = model.regression(self.variances).scores
        moved = self._derivatives(scores(responses) / root) / root
        information = flat(np.array(list(map(scores, moved)))) @ flat(moved).T / 2
        scales = np.sqrt(np.maximum(information.diagonal(), 1e-12))
        return orthonormaliser(information / scales / scales[:, None], 1e-6).T / scales


def loadings_of(regression: Regression, directions: FloatArray) -> FloatArray:
    """Return the k whitened coordinates' covariance with all of a fit's coefficients.

    ``directions``, of shape ``(p, d)``, takes the regression's d features back to the
    fit's p. The result has the shape ``(k, p + fixed effects)``.
    """
    of_features, of_fixed = np.split(regression.root, [directions.shape[1]])
    return np.vstack([directions @ of_features, of_fixed]).T


def _variance_function(
    squares: FloatArray, regressors: FloatArray
) -> FloatArray | None:
    """Fit a log-linear model of the variance, if Koenker's (1981) test asks for one.

    The statistic is n R², from regressing the squares on the regressors, and is
    chi-squared. The model is ``E squares ∝ exp(B γ)``, where B holds the regressors'
    principal components at a variance of one. It has the likelihood of squared normal
    errors, and γ has a standard normal prior.

    Args:
        squares: The squared residuals, of shape ``(n,)``.
        regressors: Of shape ``(n, p)``; they may be constant or collinear.

    Returns:
        The fitted variances, scaled to a mean of one; or ``None``.
    """
    regressors = regressors - regressors.mean(axis=0)
    regressors = regressors / np.maximum(np.linalg.norm(regressors, axis=0), 1e-9)
    basis = regressors @ orthonormaliser(regressors.T @ regressors, 1e-9)
    n, rank = basis.shape
    if not rank or not squares.std():
        return None
    statistic = np.sum((basis.T @ squares) ** 2) / squares.var()
    if stats.chi2.sf(statistic, rank) > _KOENKER_LEVEL:
        return None
    basis, squares = basis * np.sqrt(n), squares / squares.mean()

    def loss(slopes: FloatArray) -> float:
        # -2 / n times the log posterior, with the intercept profiled out.
        ratios = squares * np.exp(-basis @ slopes)
        return float(np.log(ratios.mean()) + slopes @ slopes / n)

    fitted = np.exp(basis @ minimize(loss, np.zeros(rank)).x)
    return fitted / fitted.mean()

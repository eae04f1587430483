"""Restricted maximum likelihood (REML), for all the variances of a model at once.

Beside its fixed effects, y has the covariance σ² V, with

    V = W⁻¹ + Σ_c ρ_c Z_c R_c Z_c' + F F' + Σ_m θ_m K_m.

W holds the samples' weights. Each random effect c is a grouping or a process: Z_c marks
the samples' levels, and R_c is the levels' correlation, which may have a range. F holds
features whose prior is known, and the K_m are the predictors' kernels between samples.
The first two parts are the residuals' covariance. With few samples V is one dense
matrix. With many, the samples are first reduced to one row for each column.

P below is V⁻¹ with the fixed effects projected out, and V_j is the derivative of V by
the j-th log parameter.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .mixed_model import MixedModel
from .newton import Derivatives, Hyperprior, Optimum, maximise
from .random_effects import DIFFERENCE, Incidence, MixedEquations
from .tensor import FloatArray, flat, split_like

# From this many samples for each column, it pays to reduce them.
TALL = 1.5
# The exponent of each share in the prior, and that of the noise's share beside a
# process. The latter is the default of Chung and others (2013).
_SHARE_POWER, _NOISE_POWER = 0.1, 0.5
# Beyond these multiples of the noise, rounding would take over: for a random effect's
# variance, and for the trace of a kernel's part.
_LARGEST_RATIO, _LARGEST_TRACE = 1e7, 1e12
_SMALLEST_LOG, _FLAT = -25.0, 1e3
_FIRST_RANGES = 4


class Kernels(NamedTuple):
    """One predictor's part of V.

    Attributes:
        design: A row for each sample.
        between: Takes r mixtures of those rows to their kernels, as ``(m, r, r)``.
    """

    design: FloatArray
    between: Callable[[FloatArray], FloatArray]

    @classmethod
    def of_features(cls, features: FloatArray) -> "Kernels":
        """Return the one kernel ``F F'`` of features with independent weights."""
        return cls(features, lambda rows: (rows @ rows.T)[None])


class _Residuals(NamedTuple):
    """The residuals' covariance for r rows, and k responses on those rows.

    Attributes:
        covariance: Of shape ``(r, r)``.
        response: Of shape ``(r, k)``.
        remainder: What the rows leave of the responses, whitened.
        log_det: Half the log determinant of the covariance that was whitened there.
        effects: The random effects' factorised equations, which the slopes use again.
    """

    covariance: FloatArray
    response: FloatArray
    remainder: FloatArray
    log_det: float = 0.0
    effects: Any = None


# For one parameter of the random effects: V_j P y as rows and remainder, and tr(P V_j).
_Slope = tuple[FloatArray, FloatArray, float]


class _Dense:
    """Rows that are the samples themselves."""

    def __init__(self, model: MixedModel, tables: list[FloatArray]) -> None:
        self.tables, self.weights, self._model = tables, model.weights, model
        self._correlations = [effect.correlations() for effect in model.random_effects]

    def at(self, logs: FloatArray) -> _Residuals:
        """Return the residuals' covariance, at the random effects' log parameters."""
        covariance = np.diag(1 / self.weights)
        for index, correlation in enumerate(self._correlations):
            ratio, length = self._model.from_logs(logs)[index]
            covariance += ratio * correlation(length)[0]
        response = np.atleast_2d(self._model.response).T
        return _Residuals(covariance, response, response[:0])

    def slopes(
        self, logs: FloatArray, _: _Residuals, inverse: FloatArray, scores: FloatArray
    ) -> list[_Slope]:
        """Differentiate by those parameters, given P as ``inverse`` and ``P y``."""
        by_variance, by_range = [], []
        for index, (ratio, length) in enumerate(self._model.from_logs(logs)):
            matrix, *slopes = self._correlations[index](length)
            by_variance.append((np.exp(logs[index]), matrix))
            by_range += [(ratio, slope) for slope in slopes]
        return [
            (factor * (matrix @ scores), scores[:0], factor * np.vdot(inverse, matrix))
            for factor, matrix in by_variance + by_range
        ]


class _Reduced:
    """Rows that are the generalised least-squares coefficients on a basis U.

    U is orthonormal, and spans every table's weighted columns. If the residuals have
    the sparse covariance S, the rows have the covariance ``(U' S⁻¹ U)⁻¹``. What they
    leave of y is independent of them, and of every θ.
    """

    def __init__(self, model: MixedModel, tables: list[FloatArray]) -> None:
        self._model, root = model, np.sqrt(model.weights)[:, None]
        joined = np.vstack([flat(table).T for table in tables]).T
        joined *= root
        self._basis, rows = scipy.linalg.qr(joined, True, mode="economic")
        self.tables = split_like(rows, tables)
        self.weights = np.ones(len(rows))
        self._response = root * np.atleast_2d(model.response).T
        self._incidence = Incidence(model.random_effects, model.weights)
        self._sums = np.asfortranarray(self._incidence.sums @ self._basis)

    def at(self, logs: FloatArray) -> _Residuals:
        """Return the rows' covariance, at the random effects' log parameters."""
        effects = self._effects_at(logs)
        precision = np.eye(len(self.weights)) - self._explained(effects)
        lower = lapack.dpotrf(precision, lower=1)[0]
        covariance = _inverse(lower)
        response, remainder = self._reduce(effects, covariance, self._response)
        log_det = effects.log_det + np.log(lower.diagonal()).sum()
        return _Residuals(covariance, response, remainder, log_det, effects)

    def slopes(
        self, logs: FloatArray, now: _Residuals, inverse: FloatArray, scores: FloatArray
    ) -> list[_Slope]:
        """Differentiate by forward differences, which need no entry of S⁻¹."""
        effects, pull = now.effects, now.covariance @ scores
        left = self._response - self._basis @ (now.response - pull)
        scores = effects.transposed(effects(left))
        posterior = now.covariance - now.covariance @ inverse @ now.covariance

        def parts(at: MixedEquations) -> tuple[FloatArray, float]:
            trace = 2 * at.log_det - np.vdot(posterior, self._explained(at))
            return at.colour(at.influence(scores)), trace

        (product, trace), slopes = parts(effects), []
        for step in DIFFERENCE * np.eye(len(logs)):
            moved, higher = parts(self._effects_at(logs + step))
            change = (moved - product) / DIFFERENCE
            rows, remainder = self._reduce(effects, now.covariance, change)
            slopes.append((rows, remainder, (higher - trace) / DIFFERENCE))
        return slopes

    def _effects_at(self, logs: FloatArray) -> MixedEquations:
        return MixedEquations(self._incidence, self._model.from_logs(logs))

    def _explained(self, effects: MixedEquations) -> FloatArray:
        """Return ``I - U' S⁻¹ U``."""
        return self._sums.T @ effects.posterior_mean(self._sums)

    def _reduce(
        self, effects: MixedEquations, covariance: FloatArray, columns: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return columns' coefficients on U, and their whitened remainder."""
        rows = covariance @ (self._basis.T @ effects.transposed(effects(columns)))
        return rows, effects(columns - self._basis @ rows)


class RestrictedLikelihood:
    """A function of each log θ, followed by the random effects' ``to_logs``.

    Each kernel is scaled to a mean diagonal of one, so θ is a ratio of signal to noise.
    A weak prior keeps estimates off the boundary, where limits would have no width. If
    a predictor's θ add up to T, it is the product of its kernels' shares θ / T, of the
    signal's share T / (1 + T) and of the noise's, to the power 0.1. A process of short
    range looks like noise, and then noise it is: its prior is
    ``(1 + 2 ρ d / l) ** -0.5``, for a range l and a usual distance d between levels.

    Args:
        model: All but the predictors whose variances are estimated.
        predictors: Those predictors.

    Attributes:
        scales: What each kernel was multiplied by.
        counts: How many kernels each predictor has.
        bounds: Those of the search, as a flat hyperprior.
    """

    def __init__(self, model: MixedModel, predictors: Sequence[Kernels] = ()) -> None:
        self.model = model
        tables = [model.columns, model.features, *(part.design for part in predictors)]
        width = sum(flat(table).shape[1] for table in tables)
        is_tall = model.random_effects and len(model.weights) > TALL * width > 0
        self.rows = (_Reduced if is_tall else _Dense)(model, tables)
        self.columns, features, *designs = self.rows.tables
        self.known = features @ features.T if features.size else 0.0
        pairs = zip(predictors, designs, strict=True)
        self.kernels = [predictor.between(design) for predictor, design in pairs]
        self.counts = list(map(len, self.kernels))
        parts = [np.einsum("mii,i->m", k, self.rows.weights) for k in self.kernels]
        traces = np.concatenate([[], *parts])
        self.scales = model.dof / np.where(traces > 0, traces, np.inf)

        limits = [(_SMALLEST_LOG, np.log(_LARGEST_TRACE / model.dof))] * len(traces)
        if effects := model.random_effects:
            largest = min(model.largest, _LARGEST_RATIO / model.weights.mean())
            ranges = [e.ranges if e.has_range else (1.0, 1.0) for e in effects]
            ends = np.dstack([[(0.0, largest)] * len(effects), ranges]).swapaxes(0, 1)
            limits += zip(*map(model.to_logs, ends), strict=True)
        self.bounds = Hyperprior.of([(0.0, _FLAT, *limit) for limit in limits])

    def __call__(self, values: FloatArray) -> "_Point":
        """Return the model at some log variances and ranges."""
        return _Point(self, values)

    def maximise(
        self, logs: FloatArray, variances: FloatArray, max_iter: int, tolerance: float
    ) -> Optimum:
        """Search from each log θ, and from any variances of the random effects.

        Where all of those are zero, effects as large as the noise in a level's mean are
        tried too, at ranges from short to long.
        """
        model, count = self.model, len(self.model.random_effects)
        if not count:
            return maximise(self, [logs], self.bounds, max_iter, tolerance)
        starts = [model.to_logs(variances)] if len(variances) else []
        if not variances[:, 0].any():
            lower, upper = (bound[len(logs) :] for bound in self.bounds[2:])
            trials = np.linspace(lower, upper, _FIRST_RANGES + 2)[1:-1]
            trials[:, :count] = np.log(2 * model.level_noise)
            starts += list(trials[: None if len(lower) > count else 1])
        starts = [np.r_[logs, start] for start in starts]
        return maximise(self, starts, self.bounds, max_iter, tolerance)

    def log_prior(self, values: FloatArray) -> tuple[float, Derivatives]:
        """Return the log of the weak prior, and its derivatives.

        Given the kernels' logs alone, it is their part of the prior.
        """
        rows, n_kernels = np.eye(len(values)), len(self.scales)
        gradient = _SHARE_POWER * rows[:n_kernels].sum(axis=0)
        height, information = gradient @ values, np.zeros(rows.shape)
        # Each is (p, c, A, b), for a factor (c + Σ exp(A @ values + b)) ** -p.
        factors: list[tuple[float, int, FloatArray, FloatArray | float]] = []
        for end, count in zip(np.cumsum(self.counts), self.counts, strict=True):
            factors += [(_SHARE_POWER * (count - 1), 0, rows[end - count : end], 0.0)]
            factors += [(2 * _SHARE_POWER, 1, rows[end - count : end], 0.0)]
            height += _SHARE_POWER * count * np.log(count)
        if len(values) > n_kernels:
            has_range = self.model.has_range
            ratios, ranges = np.split(rows[n_kernels:], [len(has_range)])
            # A range's lower bound is d / 2.
            shifts = ranges @ self.bounds.lower + np.log(4 * self.model.weights.mean())
            factors.append((_NOISE_POWER, 1, ratios[has_range] - ranges, shifts))
        for power, constant, matrix, shift in factors:
            terms = np.exp(matrix @ values + shift)
            shares = terms / (constant + terms.sum())
            height -= power * np.log(constant + terms.sum())
            gradient = gradient - power * shares @ matrix
            curvature = np.diag(shares) - np.outer(shares, shares)
            information += power * matrix.T @ curvature @ matrix
        # Near the boundary the likelihood falls in proportion to a variance. At the
        # optimum its log then has this curvature, which the average information lacks.
        information += np.diag(np.maximum(gradient, 0) * rows[:n_kernels].sum(axis=0))
        return float(height), Derivatives(gradient, information)


class _Point:
    """The likelihood ``-(log|V| + log|C' V⁻¹ C| + y' P y / σ²) / 2``, with its prior.

    C holds the fixed effects' columns. An unknown σ² is profiled out.
    """

    def __init__(self, of: RestrictedLikelihood, values: FloatArray) -> None:
        self._of, model = of, of.model
        thetas, self._logs = np.split(values, [len(of.scales)])
        self._variances = np.exp(thetas) * of.scales
        self._residuals = residuals = of.rows.at(self._logs)
        covariance = residuals.covariance + of.known
        parts = np.split(self._variances, np.cumsum(of.counts))
        for variances, kernels in zip(parts, of.kernels, strict=False):
            covariance += np.tensordot(variances, kernels, 1)
        self._lower = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)[0]
        self._fixed, upper = np.linalg.qr(self._solved(of.columns))
        white = self._solved(residuals.response)
        self._white = white - self._fixed @ (self._fixed.T @ white)

        squares = np.sum(self._white**2) + np.sum(residuals.remainder**2) + 1e-300
        pivots = np.abs(np.r_[self._lower.diagonal(), upper.diagonal()])
        log_det = white.shape[1] * (np.log(pivots).sum() + residuals.log_det)
        if model.is_noise_known:
            self._dof, self._noise, loss = np.inf, model.noise, squares / model.noise
        else:
            self._dof = white.shape[1] * model.dof
            self._noise, loss = squares / self._dof, self._dof * np.log(squares)
        prior, self._prior_slopes = of.log_prior(values)
        self.log_likelihood = float(prior - log_det - loss / 2)

    def derivatives(self) -> Derivatives:
        """Return the gradient and the average information, with the prior's."""
        of, residuals = self._of, self._residuals
        scores, fixed = self._solved(self._white, 1), self._solved(self._fixed, 1)
        inverse = _inverse(self._lower)
        inverse -= fixed @ fixed.T
        slopes, none = [], 0 * residuals.remainder
        for v, kernel in zip(self._variances, chain(*of.kernels), strict=True):
            slopes.append((v * (kernel @ scores), none, v * np.vdot(inverse, kernel)))
        if self._logs.size:
            slopes += of.rows.slopes(self._logs, residuals, inverse, scores)
        moves, remainders, traces = map(np.array, zip(*slopes, strict=True))
        solved = np.moveaxis(np.tensordot(inverse, moves, (1, 1)), 0, 1)
        moves, solved, remainders = map(flat, (moves, solved, remainders))
        fits = moves @ scores.ravel() + remainders @ residuals.remainder.ravel()
        products = moves @ solved.T + remainders @ remainders.T
        fits, traces = fits / self._noise, scores.shape[1] * traces
        plain = Derivatives.of(fits, traces, products / self._noise, self._dof)
        return Derivatives(*map(np.add, plain, self._prior_slopes))

    def _solved(self, columns: FloatArray, transposed: int = 0) -> FloatArray:
        """Return ``L⁻¹ columns``, or ``L⁻ᵀ columns``, where ``V = L L'``."""
        if not columns.size:
            return columns
        return lapack.dtrtrs(self._lower, columns, lower=1, trans=transposed)[0]


def _inverse(lower: FloatArray) -> FloatArray:
    """Return the inverse of a matrix, from its lower root."""
    half = lapack.dpotri(lower, lower=1)[0]
    half.flat[:: len(half) + 1] /= 2
    return np.add(half, half.T, order="C")

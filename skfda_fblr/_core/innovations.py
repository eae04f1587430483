"""Residuals as a linear filter of independent innovations: ``r = C e``.

Tests flip the innovations' signs, and standard errors add up their effects. Neither
then needs the noise to be homoscedastic or normal, or a series to follow its fitted
kernel. Residuals are multiplied by the roots of their weights, and are in units of the
noise. They have the shape ``(n, k)``, for k sets of residuals.

``colour`` multiplies by C, ``influence`` by its transpose, and ``whiten`` by its
inverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded, lapack

from .random_effects import Incidence, MixedEquations, RandomEffect, Series
from .tensor import BoolArray, FloatArray, IntArray

# An autoregression has at least this many samples for each of its coefficients.
_SAMPLES_PER_LAG = 10


@dataclass(frozen=True)
class SerialFilter:
    """The filter of a process in time plus noise, ``C = D⁻¹ L A⁻¹``, at a cost of O(n).

    The three matrices are lower triangular, in order of time, and in LAPACK's banded
    form: row j of the array holds the j-th diagonal below the main one.

    Attributes:
        order: The samples' indices, series by series and in time.
        places: How many samples come before each, in its series.
        differences: D, which takes away what the process carries over from the last
            sample.
        cholesky: L, the Cholesky factor of those differences' covariance.
        sieve: A, an autoregression for the dependence that is left after that.
    """

    order: IntArray
    places: IntArray
    differences: FloatArray
    cholesky: FloatArray
    sieve: FloatArray

    @classmethod
    def of(
        cls, series: RandomEffect, weights: FloatArray, ratio: float, length: float
    ) -> "SerialFilter":
        """Return the filter of the fitted kernel, with A = I.

        With the correlation ``c_i = exp(-(t_i - t_(i-1)) / length)``, the difference
        ``r_i / √w_i - c_i r_(i-1) / √w_(i-1)`` has the variance
        ``ratio (1 - c_i²) + 1 / w_i + c_i² / w_(i-1)``. Its covariance with the one
        before is ``-c_i / w_(i-1)``, and with all earlier ones zero.
        """
        order = np.argsort(series.levels, kind="stable")
        groups, times = series.labels[series.levels[order]].T
        carried = np.exp(-np.abs(np.diff(times)) / length) * (np.diff(groups) == 0)
        root = np.sqrt(weights[order])
        differences = np.array([1 / root, np.r_[-carried, 0] / root])
        variances = ratio * np.r_[1, 1 - carried**2] + differences[0] ** 2
        variances[1:] += differences[1, :-1] ** 2
        cholesky = cholesky_banded([variances, differences.prod(axis=0)], lower=True)
        places = np.arange(len(order)) - np.searchsorted(groups, groups)
        return cls(order, places, differences, cholesky, np.ones((1, len(order))))

    def fitted_to(
        self, residuals: FloatArray, columns: FloatArray
    ) -> tuple["SerialFilter", FloatArray]:
        """Return the kernel with a sieve, or a sieve alone, and its innovations.

        The kernel allows for gaps. But on a cycle it takes a long range, which no sieve
        can undo, and which leaves the fixed effects far too uncertain. So the sieve
        alone is fitted to the residuals of least squares on their ``columns``, of shape
        ``(n, p)``. The lower AIC wins, where the sieve alone counts those p too. Either
        way the innovations keep the mean square that they have with the kernel.
        """
        identity, basis = np.ones((1, len(self.order))), np.linalg.qr(columns)[0]
        no_kernel = replace(self, differences=identity, cholesky=identity)
        best, innovations, aic = self._sieved(residuals)
        projected = residuals - basis @ (basis.T @ residuals)
        alone, its_innovations, its_aic = no_kernel._sieved(projected)
        if its_aic + 2 * columns.shape[1] >= aic:
            return best, innovations
        scale = np.sqrt(_mean_square(innovations) / _mean_square(its_innovations))
        return replace(alone, sieve=scale * alone.sieve), scale * its_innovations

    def _sieved(
        self, residuals: FloatArray
    ) -> tuple["SerialFilter", FloatArray, float]:
        """Fit A to what D and L leave of the residuals, by Burg's method.

        At each lag, the partial autocorrelation is ``κ = 2 f'b / (f'f + b'b)`` for the
        errors f and b of forward and backward prediction, and Levinson's recursion
        extends the coefficients. The order minimises ``Σ [m log(1 - κ²) + 2]``, where m
        samples have that lag. A series' first samples take the orders that they can.

        Returns:
            The filter, its innovations e, and its AIC, which is
            ``n log mean(e²) + 2 log det C + 2 (order + 1)``.
        """
        forward = backward = self.whiten(residuals)[self.order]
        n = len(forward)
        most = int(min(10 * np.log10(n), n / _SAMPLES_PER_LAG))
        coefficients, variance = np.eye(most + 1)[0], 1.0
        by_order, criteria = [coefficients.copy()], [0.0]
        for lag in range(1, min(most, self.places.max()) + 1):
            has_lag = (self.places >= lag)[:, None]
            f, b = forward * has_lag, np.roll(backward, 1, 0) * has_lag
            squares = np.vdot(f, f) + np.vdot(b, b)
            partial = 2 * np.vdot(f, b) / ((1 + 1e-9) * squares or 1.0)
            forward, backward = f - partial * b, b - partial * f
            coefficients[: lag + 1] -= partial * coefficients[lag::-1]
            variance *= 1 - partial**2
            by_order.append(coefficients / np.sqrt(variance))
            criteria.append(criteria[-1] + has_lag.sum() * np.log(1 - partial**2) + 2)
        n_lags = int(np.argmin(criteria))
        rows = np.array(by_order)[np.minimum(self.places, n_lags)]
        sieve = np.array([np.roll(rows[:, lag], -lag) for lag in range(n_lags + 1)])
        sieved = replace(self, sieve=sieve)
        innovations = sieved.whiten(residuals)
        log_det = np.log(self.cholesky[0] / self.differences[0] / sieve[0]).sum()
        aic = n * np.log(_mean_square(innovations)) + 2 * log_det + 2 * len(sieve)
        return sieved, innovations, aic

    def whiten(self, residuals: FloatArray) -> FloatArray:
        """Return the innovations ``A L⁻¹ D r``."""
        rows = _solve(self.cholesky, _banded(self.differences) @ residuals[self.order])
        return (_banded(self.sieve) @ rows)[np.argsort(self.order)]

    def colour(self, innovations: FloatArray) -> FloatArray:
        """Return the residuals ``D⁻¹ L A⁻¹ e``."""
        rows = _banded(self.cholesky) @ _solve(self.sieve, innovations[self.order])
        return _solve(self.differences, rows)[np.argsort(self.order)]

    def influence(self, rows: FloatArray) -> FloatArray:
        """Apply the transpose of ``colour``."""
        rows = _solve(self.differences, rows[self.order], "T")
        rows = _solve(self.sieve, _banded(self.cholesky).T @ rows, "T")
        return rows[np.argsort(self.order)]


@dataclass(frozen=True)
class Filters:
    """The filter of the noise and all the random effects.

    There is an innovation for each sample, and then one for each level of ``shared``.

    Attributes:
        n_samples: n.
        serial: The filter of the noise together with one series, if there is a series.
        shared: The other random effects, if there are any.
        is_shared: For each level of every random effect, whether it is among those.
    """

    n_samples: int
    serial: SerialFilter | None
    shared: MixedEquations | None
    is_shared: BoolArray

    @classmethod
    def of(
        cls, effects: Sequence[RandomEffect], weights: FloatArray, variances: FloatArray
    ) -> "Filters":
        """Return the filter at these variances, as ``MixedEquations`` takes them."""
        serial, shared, is_shared = None, None, np.ones(len(effects), bool)
        sizes = [len(effect.labels) for effect in effects]
        series = [i for i, effect in enumerate(effects) if isinstance(effect, Series)]
        if series:
            # The one with the most times, or else the most variance, takes the noise.
            index = max(series, key=lambda i: (sizes[i], variances[i, 0], i))
            serial = SerialFilter.of(effects[index], weights, *variances[index])
            is_shared[index] = False
        if rest := list(compress(effects, is_shared)):
            shared = MixedEquations(Incidence(rest, weights), variances[is_shared])
        return cls(len(weights), serial, shared, is_shared.repeat(sizes))

    @property
    def size(self) -> int:
        """The number of innovations."""
        return self.n_samples + int(self.is_shared.sum())

    def colour(self, innovations: FloatArray) -> FloatArray:
        """Return the residuals that innovations of shape ``(size, k)`` give."""
        of_samples, of_levels = np.split(innovations, [self.n_samples])
        noise = self.serial.colour(of_samples) if self.serial else of_samples
        return noise + self.shared.colour(of_levels) if self.shared else noise

    def influence(self, rows: FloatArray) -> FloatArray:
        """Apply the transpose of ``colour``."""
        noise = self.serial.influence(rows) if self.serial else rows
        return np.vstack([noise, self.shared.influence(rows)]) if self.shared else noise

    def fitted_to(
        self, residuals: FloatArray, of_levels: FloatArray, columns: FloatArray
    ) -> tuple["Filters", FloatArray]:
        """Fit the series' sieve; return the new filter, and all the innovations.

        Args:
            residuals: Of shape ``(n, k)``.
            of_levels: The innovations that they are taken to have at the shared levels.
            columns: The design of the fixed effects, of shape ``(n, p)``.
        """
        noise = residuals - self.shared.colour(of_levels) if self.shared else residuals
        if self.serial is None:
            return self, np.vstack([noise, of_levels])
        serial, of_samples = self.serial.fitted_to(noise, columns)
        return replace(self, serial=serial), np.vstack([of_samples, of_levels])


def _mean_square(innovations: FloatArray) -> float:
    """Return the mean square, kept above zero."""
    return np.mean(innovations**2) + 1e-300


def _banded(bands: FloatArray) -> sparse.dia_array:
    """Return the lower triangular matrix that has these bands."""
    size = bands.shape[1]
    return sparse.dia_array((bands, -np.arange(len(bands))), (size, size))


def _solve(bands: FloatArray, rows: FloatArray, trans: str = "N") -> FloatArray:
    """Multiply by the inverse of that matrix; or, with ``"T"``, of its transpose."""
    if len(bands) == 1:
        return rows / bands.T
    return lapack.dtbtrs(bands, rows, "L", trans)[0]

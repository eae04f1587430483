"""Residuals as filters applied to independent innovations.

Tests flip the innovations' signs, and standard errors add up their effects. Neither
then needs the noise to be even or normal, or a series to follow its fitted kernel.
Rows are weighted here, and in units of the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import scipy.sparse
from scipy.linalg import cholesky_banded, lapack

from .random_effects import Incidence, MixedEquations, RandomEffect, Series
from .types import FloatArray, IntArray

# An autoregression has at least this many samples for each of its coefficients.
_SAMPLES_PER_LAG = 10


@dataclass(frozen=True)
class SerialFilter:
    """Takes a series and its noise to innovations, in time linear in their number.

    The matrices are lower triangular, in LAPACK's banded form, and in order of time.

    Attributes:
        order: The samples, series by series and in time.
        places: How many samples come before each in its series.
        differences: Takes away what the process carries over from the last sample.
        cholesky: A root of those differences' covariance, which is tridiagonal.
        sieve: An autoregression for what dependence is left after that.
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
        """Return the filter of the fitted kernel, with no sieve."""
        order = np.argsort(series.levels, kind="stable")
        (labels, times), root = (
            series.labels[series.levels[order]].T,
            weights[order] ** 0.5,
        )
        carried = np.exp(-np.abs(np.diff(times)) / length) * (np.diff(labels) == 0)
        differences = np.array([1 / root, np.r_[-carried, 0] / root])
        diagonal = ratio * np.r_[1, 1 - carried**2] + differences[0] ** 2
        diagonal[1:] += differences[1, :-1] ** 2
        cholesky = cholesky_banded([diagonal, differences.prod(axis=0)], lower=True)
        places = np.arange(len(order)) - np.searchsorted(labels, labels)
        return cls(order, places, differences, cholesky, np.ones((1, len(order))))

    def fitted_to(
        self, residuals: FloatArray, columns: FloatArray
    ) -> tuple["SerialFilter", FloatArray]:
        """Return the kernel with a sieve, or a sieve alone, and its innovations.

        AIC decides. The kernel allows for gaps. But on a cycle it takes a long range,
        which no sieve can undo, and which leaves the fixed effects' ``columns`` far too
        uncertain. So the sieve alone takes the residuals of least squares.
        """
        ones, basis = np.ones((1, len(self.order))), np.linalg.qr(columns)[0]
        plain = replace(self, differences=ones, cholesky=ones)
        left = residuals - basis @ (basis.T @ residuals)
        filters = self._sieved(residuals), plain._sieved(left)
        innovations = filters[0].whiten(residuals), filters[1].whiten(left)
        squares = [np.mean(each**2) + 1e-300 for each in innovations]
        criteria = [
            ones.size * np.log(square) + 2 * each._log_det + 2 * len(each.sieve)
            for each, square in zip(filters, squares, strict=True)
        ]
        # Least squares has also fitted the columns.
        best = int(criteria[1] + 2 * columns.shape[1] < criteria[0])
        scale = np.sqrt(squares[0] / squares[best])
        found = replace(filters[best], sieve=scale * filters[best].sieve)
        return found, scale * innovations[best]

    @property
    def _log_det(self) -> float:
        """That of ``colour``."""
        return float(
            np.log(self.cholesky[0] / self.differences[0] / self.sieve[0]).sum()
        )

    def _sieved(self, residuals: FloatArray) -> "SerialFilter":
        """Add Burg's autoregression for columns of residuals, of the order of best AIC.

        The first samples of a series take the lower orders that they can.
        """
        forward = backward = self.whiten(residuals)[self.order]
        most = int(min(10 * np.log10(len(forward)), len(forward) / _SAMPLES_PER_LAG))
        filters, criteria, variance = [np.eye(most + 1)[0]], [0.0], 1.0
        for lag in range(1, min(most, self.places.max()) + 1):
            has_lag = (self.places >= lag)[:, None]
            forward, backward = forward * has_lag, np.roll(backward, 1, 0) * has_lag
            squares = np.vdot(forward, forward) + np.vdot(backward, backward)
            partial = 2 * np.vdot(forward, backward) / ((1 + 1e-9) * squares or 1.0)
            forward, backward = (
                forward - partial * backward,
                backward - partial * forward,
            )
            last = filters[-1] * np.sqrt(variance)
            last[: lag + 1] = last[: lag + 1] - partial * last[lag::-1]
            variance *= 1 - partial**2
            filters.append(last / np.sqrt(variance))
            criteria.append(criteria[-1] + has_lag.sum() * np.log(1 - partial**2) + 2)
        best = int(np.argmin(criteria))
        rows = np.array(filters)[np.minimum(self.places, best)]
        bands = [np.roll(rows[:, lag], -lag) for lag in range(best + 1)]
        return replace(self, sieve=np.array(bands))

    def whiten(self, rows: FloatArray) -> FloatArray:
        """Return the innovations of columns of residuals."""
        rows = _solved(self.cholesky, _matrix(self.differences) @ rows[self.order])
        return self._unsorted(_matrix(self.sieve) @ rows)

    def colour(self, innovations: FloatArray) -> FloatArray:
        """Undo ``whiten``."""
        rows = _matrix(self.cholesky) @ _solved(self.sieve, innovations[self.order])
        return self._unsorted(_solved(self.differences, rows))

    def influence(self, rows: FloatArray) -> FloatArray:
        """Apply the transpose of ``colour``."""
        rows = _matrix(self.cholesky).T @ _solved(
            self.differences, rows[self.order], "T"
        )
        return self._unsorted(_solved(self.sieve, rows, "T"))

    def _unsorted(self, rows: FloatArray) -> FloatArray:
        return rows[np.argsort(self.order)]


@dataclass(frozen=True)
class Filters:
    """Takes innovations to residuals: one for each sample, then one for each site.

    Attributes:
        serial: The series' filter, which stands for the noise too.
        shared: The effects of the other components.
        is_shared: Whether each site of the components is among those.
    """

    n_samples: int
    serial: SerialFilter | None
    shared: MixedEquations | None
    is_shared: FloatArray

    @classmethod
    def of(
        cls,
        random_effects: Sequence[RandomEffect],
        weights: FloatArray,
        variances: FloatArray,
    ) -> "Filters":
        """Return the filters of some components at their variances."""
        serial, shared, is_shared = None, None, np.ones(len(random_effects), bool)
        # The series with the most times, or else the most variance, takes the noise.
        series = [
            (len(each.labels), variances[index, 0], index)
            for index, each in enumerate(random_effects)
            if isinstance(each, Series)
        ]
        if series:
            is_shared[index := max(series)[2]] = False
            serial = SerialFilter.of(random_effects[index], weights, *variances[index])
        if rest := list(compress(random_effects, is_shared)):
            shared = MixedEquations(Incidence(rest, weights), variances[is_shared])
        sizes = [len(each.labels) for each in random_effects]
        return cls(len(weights), serial, shared, is_shared.repeat(sizes))

    @property
    def size(self) -> int:
        """The number of innovations."""
        return self.n_samples + int(self.is_shared.sum())

    def colour(self, innovations: FloatArray) -> FloatArray:
        """Return the residuals that columns of innovations give."""
        own, shared = np.split(innovations, [self.n_samples])
        own = self.serial.colour(own) if self.serial else own
        return own + self.shared.colour(shared) if self.shared else own

    def influence(self, rows: FloatArray) -> FloatArray:
        """Apply the transpose of ``colour``."""
        own = self.serial.influence(rows) if self.serial else rows
        return np.vstack([own, self.shared.influence(rows)]) if self.shared else own

    def fitted_to(
        self, residuals: FloatArray, shared: FloatArray, columns: FloatArray
    ) -> tuple["Filters", FloatArray]:
        """Return the filters with a sieve, and all the innovations.

        Args:
            residuals: Columns of them.
            shared: The innovations that each column is taken to have at the sites.
            columns: Those of the fixed effects.
        """
        own = residuals - self.shared.colour(shared) if self.shared else residuals
        if self.serial is None:
            return self, np.vstack([own, shared])
        serial, own = self.serial.fitted_to(own, columns)
        return replace(self, serial=serial), np.vstack([own, shared])


def _matrix(bands: FloatArray) -> scipy.sparse.dia_array:
    size = bands.shape[1]
    return scipy.sparse.dia_array((bands, -np.arange(len(bands))), (size, size))


def _solved(bands: FloatArray, rows: FloatArray, trans: str = "N") -> FloatArray:
    if len(bands) == 1:
        return rows / bands.T
    return lapack.dtbtrs(bands, rows, "L", trans)[0]

"""Responses that have nothing to do with X: series in time, and fields in space."""

import numpy as np
from numpy.random import Generator
from scipy.linalg import cholesky, toeplitz
from scipy.signal import lfilter
from sklearn.metrics.pairwise import haversine_distances

EARTH_RADIUS_KM = 6371
# The steps that a series is given to forget its start.
BURN_IN = 500


def filtered(n: int, rng: Generator, *coefficients: float) -> np.ndarray:
    """Return an autoregression with these coefficients, scaled to unit variance."""
    polynomial = [1, *np.negative(coefficients)]
    response = lfilter([1], polynomial, np.eye(1, BURN_IN)[0])
    series = lfilter([1], polynomial, rng.normal(size=BURN_IN + n))
    return series[BURN_IN:] / np.linalg.norm(response)


def correlated(n: int, rng: Generator) -> np.ndarray:
    """Return a series of autocorrelation 0.8."""
    return filtered(n, rng, 0.8)


def alternating(n: int, rng: Generator) -> np.ndarray:
    """Return a series of autocorrelation -0.8."""
    return filtered(n, rng, -0.8)


def slow(n: int, rng: Generator) -> np.ndarray:
    """Return a series of autocorrelation 0.97."""
    return filtered(n, rng, 0.97)


def cycling(n: int, rng: Generator) -> np.ndarray:
    """Return a series that swings about every 52 steps, with a drifting phase."""
    damping = 0.95
    return filtered(n, rng, 2 * damping * np.cos(2 * np.pi / 52), -(damping**2))


def long_memory(n: int, rng: Generator) -> np.ndarray:
    """Return fractional Gaussian noise, with a Hurst exponent of 0.9."""
    powers = abs(np.arange(-1, n + 1)) ** (2 * 0.9)
    covariance = toeplitz(np.diff(powers, 2) / 2)
    return cholesky(covariance, lower=True) @ rng.normal(size=n)


def step_change(n: int, rng: Generator) -> np.ndarray:
    """Return white noise whose mean jumps once, by 1.5 standard deviations."""
    return rng.normal(size=n) + 1.5 * (np.arange(n) > rng.uniform(0.2, 0.8) * n)


def field(degrees: np.ndarray, rng: Generator) -> np.ndarray:
    """Return an exponential field of range 800 km, plus a tenth of its variance."""
    distances = EARTH_RADIUS_KM * haversine_distances(np.radians(degrees))
    covariance = np.exp(-distances / 800) + 0.1 * np.eye(len(degrees))
    return cholesky(covariance, lower=True) @ rng.normal(size=len(degrees))

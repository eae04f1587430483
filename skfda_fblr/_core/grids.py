"""Functions on one grid: integration and interpolation, as linear maps."""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from .tensor import FloatArray


def trapezoid_weights(grid: FloatArray, period: float | None = None) -> FloatArray:
    """Return the trapezoid weights of an ascending grid.

    With a period, the gap from the last point round to the first counts too, so an
    even grid gets equal weights.
    """
    closing = 0.0 if period is None else max(period - (grid[-1] - grid[0]), 0.0)
    gaps = np.concatenate([[closing], np.diff(grid), [closing]])
    return (gaps[:-1] + gaps[1:]) / 2


def gauss_rule(breaks: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Return nodes and weights of a Gauss rule with ``order`` nodes per interval."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def cardinal_splines(sites: FloatArray, degree: int = 3) -> BSpline:
    """Return, for each site, the spline that is one there and zero at the others."""
    return make_interp_spline(sites, np.eye(len(sites)), min(degree, len(sites) - 1))


def thin(grid: FloatArray, size: int) -> FloatArray:
    """Return at most ``size`` points, spread along a grid as its own points are."""
    if size >= len(grid):
        return grid
    index = np.arange(len(grid))
    return np.interp(np.linspace(0, index[-1], size), index, grid)

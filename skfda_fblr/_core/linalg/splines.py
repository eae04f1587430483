"""Interpolation as a linear map."""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ..types import FloatArray


def cardinal_splines(sites: FloatArray, degree: int = 3) -> BSpline:
    """Return, for each site, the spline that is one there and zero at the others."""
    return make_interp_spline(sites, np.eye(len(sites)), min(degree, len(sites) - 1))


def thin(grid: FloatArray, size: int) -> FloatArray:
    """Return at most ``size`` points, spread along a grid as its own points are."""
    if size >= len(grid):
        return grid
    index = np.arange(len(grid))
    return np.interp(np.linspace(0, index[-1], size), index, grid)

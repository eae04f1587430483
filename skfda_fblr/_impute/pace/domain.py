"""Telling cells outside the domain from cells that merely went unobserved."""

import numpy as np
from scipy import ndimage

from ..._core.design.observations import Observations
from ..._core.types import BoolArray, FloatArray
from .knots import nearest

# The chance of finding a region outside the domain where gaps fall at random.
_FALSE_ALARM = 1e-3
# The number of connected regions around a cell grows by this factor with each cell.
_GROWTH = 4.1


def outside_cells(
    observations: Observations, s: FloatArray, t: FloatArray
) -> BoolArray:
    """Mark the cells of a grid that no sample observed, where chance would have.

    A sample has its chance at a cell if it observed that row and that column. So a
    row or column that nobody observed is never outside.
    """
    rows, i = np.unique(observations.s, return_inverse=True)
    columns, j = np.unique(observations.t, return_inverse=True)
    shape = len(rows), len(columns)
    none = np.zeros((len(s), len(t)), dtype=bool)
    if shape[0] * shape[1] > len(i):
        return none
    counts = np.bincount(i * shape[1] + j, minlength=np.prod(shape)).reshape(shape)
    if counts.all():
        return none
    has_row, has_column = (np.zeros((observations.sample[-1] + 1, n)) for n in shape)
    has_row[observations.sample, i] = has_column[observations.sample, j] = 1
    chances = has_row.T @ has_column
    by_column, by_row = (counts.sum(axis) / chances.sum(axis) for axis in (0, 1))
    rate = np.minimum.outer(by_row, by_column).clip(max=1 - _FALSE_ALARM)
    evidence = -chances * np.log1p(-rate) - np.log(_GROWTH)
    regions = ndimage.label(counts == 0)[0]
    totals = np.bincount(regions.ravel(), evidence.ravel())
    outside = (totals > np.log(counts.size / _FALSE_ALARM))[regions] & (counts == 0)
    return outside[np.ix_(nearest(rows, s), nearest(columns, t))]

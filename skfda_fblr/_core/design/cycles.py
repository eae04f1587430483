"""Tell from X whether an axis is cyclic, as hours and days of the year are."""

import numpy as np

from ..types import FloatArray

_FEWEST_POINTS = 12
# The ends must be clearly more alike than points a quarter of the axis apart, and
# neighbours far more so.
_ENDS, _NEIGHBOURS = 0.7, 0.35
# Ends with under this share of the usual variance are alike only in being blank.
_BLANK = 0.25


def period_of(values: FloatArray, axis: int, grid: FloatArray) -> float | None:
    """Return the period of one axis of some samples, or ``None`` if it shows none."""
    size, gaps = len(grid), np.diff(grid)
    if size < _FEWEST_POINTS or gaps.max() > 1.5 * gaps.min():
        return None
    slices = np.moveaxis(values, axis + 1, 0).reshape(size, len(values), -1)
    variances = slices.var(axis=1).sum(axis=1)
    slices = slices.reshape(size, -1) - slices.mean()
    squares = np.einsum("ij,ij->i", slices, slices)

    def unlike(lag: int) -> float:
        products = np.vdot(slices[lag:], slices[:-lag])
        return float(1 - 2 * products / (squares[lag:].sum() + squares[:-lag].sum()))

    if not variances[[0, -1]].min() > _BLANK * np.median(variances):
        return None
    neighbours, quarter, ends = unlike(1), unlike(size // 4), unlike(size - 1)
    if not (ends < _ENDS * quarter and neighbours < _NEIGHBOURS * quarter):
        return None
    # A grid such as 0 to 24 hours repeats its first point.
    return float(np.ptp(grid) + gaps.mean() * (ends > neighbours / 4))

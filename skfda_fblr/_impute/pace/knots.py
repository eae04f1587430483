"""Where tabulated functions are stored, and how they are read between knots."""

import numpy as np

from ..._core.types import FloatArray, IntArray

# On a common grid, the average point is seen in at least this many samples.
_MIN_VISITS = 3


def bracket(knots: FloatArray, x: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the knots either side of each x, and the linear weight of the upper."""
    position = np.interp(x, knots, np.arange(len(knots)))
    lower = position.astype(int)
    return lower, np.minimum(lower + 1, len(knots) - 1), position - lower


def nearest(knots: FloatArray, x: FloatArray) -> IntArray:
    """Return the index of the knot closest to each x."""
    return np.searchsorted((knots[:-1] + knots[1:]) / 2, x)


def interpolate(knots: FloatArray, table: FloatArray, x: FloatArray) -> FloatArray:
    """Interpolate the rows of a table linearly, holding the end rows beyond it."""
    lower, upper, weight = bracket(knots, x)
    return table[lower] + weight[..., None] * (table[upper] - table[lower])


def interpolate_table(
    knots: tuple[FloatArray, FloatArray],
    table: FloatArray,
    s: FloatArray,
    t: FloatArray,
) -> FloatArray:
    """Interpolate a table at every pair of ``s[..., i]`` and ``t[..., j]``."""
    top, bottom, down = bracket(knots[0], s[..., :, None])
    left, right, across = bracket(knots[1], t[..., None, :])

    def along(row: IntArray) -> FloatArray:
        start = table[row, left]
        return start + across * (table[row, right] - start) if across.any() else start

    start = along(top)
    return start + down * (along(bottom) - start) if down.any() else start


def interpolate_points(
    knots: tuple[FloatArray, FloatArray],
    table: FloatArray,
    s: FloatArray,
    t: FloatArray,
    i: IntArray,
    j: IntArray,
) -> FloatArray:
    """Interpolate a table at the points ``(s[i], t[j])``."""
    if len(s) * len(t) < 16 * len(i):
        return interpolate_table(knots, table, s, t)[i, j]
    return interpolate_table(knots, table, s[i, None], t[j, None]).ravel()


def common_grid(sample: IntArray, x: FloatArray) -> FloatArray | None:
    """Return the distinct points if the samples share them, and ``None`` if not."""
    points, labels = np.unique(x, return_inverse=True)
    visitors = np.unique(sample * len(points) + labels) // len(points)
    shared = len(visitors) >= _MIN_VISITS * len(points)
    return points if shared or np.bincount(visitors).max() == len(points) else None


def row_knots(sample: IntArray, s: FloatArray) -> FloatArray:
    """Return the rows' common grid or, failing one, the centres of groups of rows."""
    shared = common_grid(sample, s)
    if shared is not None:
        return shared
    n_groups = round(len(s) / len(np.unique(sample)))
    return np.unique([part.mean() for part in np.array_split(np.sort(s), n_groups)])

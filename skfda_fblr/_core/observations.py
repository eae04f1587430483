"""Scattered observations of surfaces, as flat arrays."""

from typing import NamedTuple

import numpy as np

from .tensor import FloatArray, IntArray


class Observations(NamedTuple):
    """Distinct points and their values, sorted by sample, then s, then t."""

    sample: IntArray
    s: FloatArray
    t: FloatArray
    values: FloatArray

    def select(self, index: np.ndarray) -> "Observations":
        """Return the observations at an index or mask."""
        return Observations(*(column[index] for column in self))


def run_starts(*columns: np.ndarray) -> IntArray:
    """Return where each run of equal entries starts, in columns of equal length."""
    changed = np.zeros(len(columns[0]), dtype=bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def sort_and_average(unsorted: Observations) -> Observations:
    """Sort observations, and replace repeated points by their average."""
    ordered = unsorted.select(np.lexsort(unsorted[::-1]))
    starts = run_starts(*ordered[:3])
    totals = np.add.reduceat(ordered.values, starts)
    counts = np.diff(starts, append=len(ordered.values))
    return ordered.select(starts)._replace(values=totals / counts)

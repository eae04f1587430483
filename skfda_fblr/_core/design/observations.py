"""Scattered observations, and their grouping into rectangular blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..types import FloatArray, IntArray

# The most numbers that a temporary array should hold.
_CHUNK = 2**21


class Observations(NamedTuple):
    """Distinct points and their values, sorted by sample, then s, then t."""

    sample: IntArray
    s: FloatArray
    t: FloatArray
    values: FloatArray

    def select(self, index: np.ndarray) -> "Observations":
        """Return the observations at an index or mask."""
        return Observations(*(column[index] for column in self))


class Blocks(NamedTuple):
    """Blocks of one shape. A block is the rows of a sample that share their points."""

    sample: IntArray  # (blocks,)
    s: FloatArray  # (blocks, rows)
    t: FloatArray  # (blocks, points)
    values: FloatArray  # (blocks, rows, points)

    def select(self, index: np.ndarray | slice) -> "Blocks":
        """Return the blocks at an index, mask or slice."""
        return Blocks._make(column[index] for column in self)

    def chunks(self, size: int) -> Iterator["Blocks"]:
        """Yield runs of blocks that fit in memory at ``size`` numbers per block."""
        step = max(1, _CHUNK // size)
        for start in range(0, len(self.sample), step):
            yield self.select(slice(start, start + step))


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


def label_rows(matrix: np.ndarray) -> tuple[IntArray, IntArray]:
    """Return the first index of each distinct row of a matrix, and each row's label."""
    matrix = np.ascontiguousarray(matrix)
    as_bytes = matrix.view(f"V{matrix.shape[1] * matrix.itemsize}").ravel()
    _, first, labels = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first, labels


def group(observations: Observations) -> list[Blocks]:
    """Gather observations into blocks, and the blocks by shape."""
    sample, s, t, values = observations
    row_starts = run_starts(sample, s)
    row_lengths = np.diff(row_starts, append=len(t))
    batches = []
    for length in np.unique(row_lengths):
        starts, along = row_starts[row_lengths == length], np.arange(length)
        pattern = label_rows(t[starts[:, None] + along])[1]
        order = np.lexsort((pattern, sample[starts]))
        starts, pattern = starts[order], pattern[order]
        firsts = run_starts(sample[starts], pattern)
        heights = np.diff(firsts, append=len(starts))
        for height in np.unique(heights):
            rows = starts[firsts[heights == height, None] + np.arange(height)]
            cells = rows[..., None] + along
            batches.append(
                Blocks(sample[rows[:, 0]], s[rows], t[cells[:, 0]], values[cells])
            )
    return batches

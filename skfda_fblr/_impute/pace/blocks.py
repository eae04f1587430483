"""Curves arranged in stacks of one shape, and linear algebra on such stacks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.observations import Observations, run_starts
from ..._core.tensor import FloatArray, IntArray
from .process import RowKernel

# The most numbers that a temporary array should hold.
_CHUNK = 2**21


class Blocks(NamedTuple):
    """Blocks of one shape. A block is the rows of a sample that share their points.

    A list of these, one for each shape, is called ``batches``. It is called a
    ``layout`` if ``values`` holds each cell's position among the flat observations.
    """

    sample: IntArray  # (blocks,)
    s: FloatArray  # (blocks, rows)
    t: FloatArray  # (blocks, points)
    values: np.ndarray  # (blocks, rows, points)

    def select(self, index: np.ndarray | slice) -> "Blocks":
        """Return the blocks at an index, mask or slice."""
        return Blocks._make(column[index] for column in self)


def group(observations: Observations) -> list[Blocks]:
    """Return the layout that gathers observations into blocks, and those by shape."""
    sample, s, t, _ = observations
    row_starts = run_starts(sample, s)
    row_lengths = np.diff(row_starts, append=len(t))
    layout = []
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
            layout.append(Blocks(sample[rows[:, 0]], s[rows], t[cells[:, 0]], cells))
    return layout


def arrange(layout: list[Blocks], values: FloatArray) -> list[Blocks]:
    """Return the batches that hold a value for each observation."""
    return [blocks._replace(values=values[blocks.values]) for blocks in layout]


def chunks(batches: list[Blocks], extra: int) -> Iterator[Blocks]:
    """Yield runs of blocks whose covariances fit in memory.

    Each row and each point of a block may need ``extra`` further numbers.
    """
    for blocks in batches:
        size = sum(blocks.values.shape[1:])
        step = max(1, _CHUNK // (size * (size + extra)))
        for start in range(0, len(blocks.sample), step):
            yield blocks.select(slice(start, start + step))


def label_rows(matrix: np.ndarray) -> tuple[IntArray, IntArray]:
    """Return the first index of each distinct row of a matrix, and each row's label."""
    matrix = np.ascontiguousarray(matrix)
    as_bytes = matrix.view(f"V{matrix.shape[1] * matrix.itemsize}").ravel()
    return np.unique(as_bytes, return_index=True, return_inverse=True)[1:]


def inverse_root(covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse Cholesky factor and the log determinant of each matrix."""
    lower = np.linalg.cholesky(covariance)
    diagonal = np.einsum("gii->gi", lower)
    count, size = diagonal.shape
    if count < 2 * size:
        inverse = np.linalg.inv(lower)
    else:
        # Forward substitution, across the stack: LAPACK's set-up would dominate.
        inverse, unit = np.zeros_like(lower), lower / -diagonal[..., None]
        np.einsum("gii->gi", inverse)[:] = 1 / diagonal
        for i in range(1, size):
            inverse[:, i : i + 1, :i] = unit[:, i : i + 1, :i] @ inverse[:, :i, :i]
    return inverse, 2 * np.log(diagonal).sum(axis=1)


def precision(covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the inverse and the log determinant of each matrix."""
    root, log_determinant = inverse_root(covariance)
    return np.ascontiguousarray(root.swapaxes(1, 2)) @ root, log_determinant


def row_precision(kernel: RowKernel, t: FloatArray) -> FloatArray:
    """Return ``K(t, t)⁻¹`` for each row of points, inverting each distinct one once."""
    first, labels = label_rows(t)
    return precision(kernel(t[first]))[0][labels]


def solve_curves(
    kernel: RowKernel, layout: list[Blocks], values: FloatArray
) -> FloatArray:
    """Return ``K⁻¹ x`` for each curve x, and the diagonal of ``K⁻¹``.

    Both are flat like ``values``, so the result has the shape ``(2, observations)``.
    """
    result = np.empty((2, len(values)))
    for blocks in chunks(layout, len(kernel.anchors)):
        inverse, cells = row_precision(kernel, blocks.t), blocks.values
        result[0, cells] = values[cells] @ inverse
        result[1, cells] = np.einsum("gii->gi", inverse)[:, None]
    return result

"""Work through an array of samples a few at a time, wherever it is kept."""

import mmap
from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import numpy as np

from .._core.types import FloatArray

# Small enough to stay in the processor's cache.
_CELLS_PER_CHUNK = 2**18
# Large enough to be worth a task on a Dask worker.
_CELLS_PER_TASK = 2**23
# Bounds the size of a task graph, and the results held at once.
_TASKS_AT_ONCE = 64

Work = Callable[[np.ndarray], FloatArray]


def is_dask(values: Any) -> bool:
    """Say whether this is a Dask array, without importing Dask."""
    return hasattr(values, "__dask_graph__") and hasattr(values, "to_delayed")


def first_sample(values: Any) -> np.ndarray:
    """Return a batch of the first sample alone."""
    return np.asarray(values[:1])


def map_chunks(
    work_for: Callable[[slice], Work],
    values: Any,
    cells: int,
    least: int = 1,
) -> Iterator[tuple[slice, FloatArray]]:
    """Yield the rows of each chunk, and ``work_for(rows)(chunk)``.

    Args:
        work_for: For a Dask array the work runs on the workers, so it must pickle.
        values: A NumPy, memory-mapped or Dask array.
        cells: How many numbers the work holds for each sample.
        least: The fewest samples worth a call.
    """
    cells = max(cells, prod(values.shape[1:]))
    if is_dask(values):
        yield from _map_tasks(work_for, values, max(_CELLS_PER_TASK // cells, 1))
        return
    size = max(_CELLS_PER_CHUNK // cells, min(least, _CELLS_PER_TASK // cells), 1)
    mapping = _shared_mapping(values)
    for start in range(0, len(values), size):
        rows = slice(start, min(start + size, len(values)))
        yield rows, work_for(rows)(values[rows])
        if mapping is not None:
            # Pages that were read would otherwise count as this process's memory.
            mapping.madvise(mmap.MADV_DONTNEED)


def _map_tasks(
    work_for: Callable[[slice], Work], values: Any, size: int
) -> Iterator[tuple[slice, FloatArray]]:
    import dask

    whole = values.chunksize[1:] == values.shape[1:]
    lengths = [
        min(size, length - start)
        for length in (values.chunks[0] if whole else values.shape[:1])
        for start in range(0, length, size)
    ]
    blocks = values.rechunk((tuple(lengths), *values.shape[1:])).to_delayed().ravel()
    ends = np.cumsum(lengths).tolist()
    rows = [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]
    for start in range(0, len(rows), _TASKS_AT_ONCE):
        batch = slice(start, start + _TASKS_AT_ONCE)
        tasks = [
            dask.delayed(work_for(each), pure=False)(block)
            for each, block in zip(rows[batch], blocks[batch], strict=True)
        ]
        yield from zip(rows[batch], dask.compute(*tasks), strict=True)


def _shared_mapping(values: Any) -> mmap.mmap | None:
    """Return the file mapping behind an array, if its pages can safely be dropped."""
    mode = None
    while isinstance(values, np.ndarray):
        mode, values = getattr(values, "mode", mode), values.base
    # A copy-on-write mapping ("c") may hold changes that exist nowhere else.
    droppable = mode in ("r", "r+", "w+") and hasattr(mmap, "MADV_DONTNEED")
    return values if droppable and isinstance(values, mmap.mmap) else None

"""Work through an array of samples a few at a time, wherever it is kept."""

import mmap
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._core.types import IntArray
from .containers import StoredArray, is_dask, read_rows, unmasked

# Small enough to stay in the processor's cache.
_CELLS_PER_CHUNK = 2**18
# Large enough to be worth a task on a Dask worker.
_CELLS_PER_TASK = 2**23
# Bounds the size of a task graph, and the results held at once.
_TASKS_AT_ONCE = 64

Work = Callable[[np.ndarray], Any]


def map_chunks(
    work_for: Callable[[slice], Work],
    values: Any,
    positions: IntArray,
    cells: int,
    least: int = 1,
) -> Iterator[tuple[slice, Any]]:
    """Yield each chunk's part of ``positions``, and ``work_for(part)(chunk)``.

    Args:
        work_for: For a Dask array the work runs on the workers, so it must pickle.
        values: A NumPy, memory-mapped, Dask or stored array.
        positions: The samples to read, ascending.
        cells: How many numbers the work holds for each sample.
        least: The fewest samples worth a call.
    """
    stored = prod(values.shape[1:])
    cells = max(cells, stored)
    if is_dask(values):
        chosen = values if len(positions) == len(values) else values[positions]
        yield from _map_tasks(work_for, chosen, max(_CELLS_PER_TASK // cells, 1))
        return
    size = max(_CELLS_PER_CHUNK // cells, min(least, _CELLS_PER_TASK // cells), 1)
    groups: IntArray = np.arange(len(positions)) // size
    if isinstance(values, StoredArray) and values.block > 1:
        # A stored block is unpacked whole, so read whole blocks where they fit.
        span = -(-size // values.block) * values.block
        groups = positions // min(span, max(_CELLS_PER_TASK // stored, 1))
    mapping, done = _shared_mapping(values), 0
    for group in np.split(positions, np.flatnonzero(np.diff(groups)) + 1):
        block = read_rows(values, group)
        for start in range(0, len(group), size):
            rows = slice(done, done + min(size, len(group) - start))
            yield rows, work_for(rows)(block[start : start + size])
            done = rows.stop
        del block
        if mapping is not None:
            # Pages that were read would otherwise count as this process's memory.
            # It is only a hint, and locked pages and some file systems refuse it.
            with suppress(OSError, ValueError):
                mapping.madvise(mmap.MADV_DONTNEED)


def _on_block(work: Work, block: Any) -> Any:
    return work(unmasked(block))


def _map_tasks(
    work_for: Callable[[slice], Work], values: Any, size: int
) -> Iterator[tuple[slice, Any]]:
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
            dask.delayed(partial(_on_block, work_for(each)), pure=False)(block)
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

"""Arrays of samples, in memory or not, and how to work through them a few at a time."""

import mmap
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from .._core.tensor import IntArray
from .cf import Decoder, decoder_of

# An array's attributes are checked against a chunk of samples, and no fewer than this.
_SAMPLES_TO_CHECK = 4
# Small enough to stay in the processor's cache.
_CELLS_PER_CHUNK = 2**18
# Large enough to be worth a task on a Dask worker.
_CELLS_PER_TASK = 2**23
# Bounds the size of a task graph, and the results held at once.
_TASKS_AT_ONCE = 64

Work = Callable[[np.ndarray], Any]


@dataclass(frozen=True)
class StoredArray:
    """An array that is read by slices, such as HDF5's, seen with its samples first.

    Attributes:
        source: Anything with a shape, a NumPy dtype and slices.
        axes: The axes of ``source``, the samples' first. Any left out has length 1.
        block: How many samples are stored together, and so are best read together.
        decoder: Unpacks the values, and puts NaN in those declared missing.
    """

    source: Any
    axes: tuple[int, ...]
    block: int = 1
    decoder: Decoder | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of samples, then the length of each axis."""
        return tuple(int(self.source.shape[axis]) for axis in self.axes)

    @property
    def ndim(self) -> int:
        """The number of axes, with that of the samples."""
        return len(self.axes)

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        return np.dtype(float) if self.decoder else self.source.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        part = unmasked(self.source[(slice(None),) * self.axes[0] + (rows,)])
        part = self.decoder(part) if self.decoder else part
        part = np.moveaxis(part, self.axes, range(self.ndim))
        return part.reshape(part.shape[: self.ndim])


def is_dask(values: Any) -> bool:
    """Say whether this is a Dask array, without importing Dask."""
    return hasattr(values, "__dask_graph__") and hasattr(values, "to_delayed")


def as_array(X: Any) -> Any:
    """Return X as a NumPy, Dask or stored array. Whatever is on disk stays there."""
    if is_dask(X):
        if np.isnan(X.shape).any():
            raise ValueError(
                "The Dask array has unknown chunk sizes; call compute_chunk_sizes()."
            )
        return X
    if scipy.sparse.issparse(X):
        raise TypeError("Sparse matrices are not supported; pass a dense array.")
    if _is_stored(X):
        chunks = getattr(X, "chunks", None)
        block = chunks[0] if isinstance(chunks, tuple) and type(chunks[0]) is int else 1
        return decoded(StoredArray(X, tuple(range(len(X.shape))), block), X)
    try:
        values = X if np.ma.isMaskedArray(X) else np.asarray(_filled(X))
        if values.dtype != object:
            return values
        values = np.ma.filled(values, np.nan)
        return np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "X must be FData, or an array of numbers whose samples all have one "
            "shape. Put ragged samples on a grid with PACEImputer."
        ) from error


def decoded(values: Any, source: Any) -> Any:
    """Apply the CF attributes of ``source`` to its values, which stay as lazy."""
    decoder = decoder_of(source, partial(_some_samples, values))
    if decoder is None:
        return values
    if isinstance(values, StoredArray):
        return replace(values, decoder=decoder)
    if is_dask(values):
        return values.map_blocks(lambda part: decoder(unmasked(part)), meta=np.empty(0))
    return decoder(unmasked(values))


def _some_samples(values: Any) -> np.ndarray:
    if not values.ndim:
        return unmasked(values)
    count, cells = values.shape[0], max(prod(values.shape[1:]), 1)
    wanted = max(_CELLS_PER_CHUNK // cells, _SAMPLES_TO_CHECK)
    rows = np.linspace(0, count - 1, min(count, wanted)).astype(int)
    return read_rows(values, rows)


def without_last_axis(values: Any) -> Any:
    """Drop a last axis of length 1."""
    if isinstance(values, StoredArray):
        return replace(values, axes=values.axes[:-1])
    return values[..., 0]


def unmasked(values: Any) -> np.ndarray:
    """Return a NumPy array, with NaN in the cells that were masked."""
    # Dask drops its mask when NumPy converts it.
    values = np.asanyarray(values.compute() if is_dask(values) else values)
    if np.ma.is_masked(values):
        values = np.where(np.ma.getmask(values), np.nan, np.ma.getdata(values))
    return np.asarray(values)


def read_rows(values: Any, rows: IntArray) -> np.ndarray:
    """Return the samples at strictly ascending positions, reading no others."""
    if not len(rows):
        return np.empty((0, *values.shape[1:]))
    if rows[-1] - rows[0] == len(rows) - 1:
        return unmasked(values[int(rows[0]) : int(rows[-1]) + 1])
    if not isinstance(values, StoredArray):
        return unmasked(values[rows])
    # One read serves each run of neighbours, and the samples stored together.
    apart = (np.diff(rows) > 1) & (np.diff(rows // values.block) > 0)
    runs = np.split(rows, np.flatnonzero(apart) + 1)
    return np.concatenate(
        [values[int(run[0]) : int(run[-1]) + 1][run - run[0]] for run in runs]
    )


def _is_stored(X: Any) -> bool:
    return (
        not isinstance(X, np.ndarray | pd.Series)
        and isinstance(getattr(X, "dtype", None), np.dtype)
        and len(getattr(X, "shape", None) or ()) > 1
        and hasattr(X, "__getitem__")
    )


def _filled(X: Any) -> Any:
    """Turn masks into NaN at any depth of a list, since NumPy would drop them."""
    if isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1:
        X = list(X)
    if not isinstance(X, list | tuple):
        return decoded(unmasked(X), X) if hasattr(X, "shape") else X
    # A row of plain numbers is left whole: visiting each would be slow.
    return X if set(map(type, X)) <= {float, int} else [_filled(part) for part in X]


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
    done = 0
    for group in np.split(positions, np.flatnonzero(np.diff(groups)) + 1):
        if done:
            _release_pages(values)
        block = read_rows(values, group)
        for start in range(0, len(group), size):
            rows = slice(done, done + min(size, len(group) - start))
            yield rows, work_for(rows)(block[start : start + size])
            done = rows.stop
        del block


def _map_tasks(
    work_for: Callable[[slice], Work], values: Any, size: int
) -> Iterator[tuple[slice, Any]]:
    """Run a Dask task for each run of at most ``size`` whole samples."""
    import dask

    # Where Dask's chunks hold whole samples, no task straddles two of them.
    is_whole = values.chunksize[1:] == values.shape[1:]
    edges = np.cumsum([0, *(values.chunks[0] if is_whole else values.shape[:1])])
    starts = [start for ends in pairwise(edges) for start in range(*ends, size)]
    rows = [slice(*ends) for ends in pairwise([*starts, values.shape[0]])]
    chunks = tuple(part.stop - part.start for part in rows), *values.shape[1:]
    blocks = values.rechunk(chunks).to_delayed().ravel()
    for start in range(0, len(rows), _TASKS_AT_ONCE):
        batch = slice(start, start + _TASKS_AT_ONCE)
        tasks = [
            dask.delayed(lambda work, x: work(unmasked(x)))(work_for(part), block)
            for part, block in zip(rows[batch], blocks[batch], strict=True)
        ]
        yield from zip(rows[batch], dask.compute(*tasks), strict=True)


def _release_pages(values: Any) -> None:
    """Drop what was read of a memory-mapped file, which would count as our memory."""
    mode = None
    while isinstance(values, np.ndarray):
        mode, values = getattr(values, "mode", mode), values.base
    # A copy-on-write mapping ("c") may hold changes that exist nowhere else.
    if mode in ("r", "r+", "w+") and isinstance(values, mmap.mmap):
        # It is only a hint. Windows lacks it; locked pages and some file systems fail.
        with suppress(AttributeError, OSError, ValueError):
            values.madvise(mmap.MADV_DONTNEED)

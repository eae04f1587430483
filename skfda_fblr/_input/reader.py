"""Bring samples onto a model's grid, a chunk at a time, and check their values.

No step holds all of X, which may be larger than memory. With a Dask array the work on a
chunk runs on the workers, so it must not refer to the ``Reader``.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from operator import iadd
from typing import Any

import numpy as np

from .._core.tensor import BoolArray, FloatArray, IntArray, flat, transform
from .containers import Work, map_chunks, read_rows
from .domain import Domain
from .fill_values import extremes, warn_of_fill_values
from .matching import grid_maps, match
from .surfaces import Surfaces


@dataclass(frozen=True)
class _Regrid:
    """Takes a raw chunk to float values on the target grid, zero outside the domain.

    Attributes:
        axes: Puts a sample's axes in the target's order.
        orders: Then picks and sorts the points of those axes that are not in place.
        maps: For each axis, a matrix that evaluates or interpolates it, or ``None``.
            The list is empty if no axis has one.
        mask: The target's cells that lie outside the domain.
        origin: A sample to subtract, so that a large offset costs no precision.
    """

    axes: Sequence[int]
    orders: dict[int, IntArray]
    maps: Sequence[FloatArray | None]
    mask: BoolArray | None
    origin: FloatArray | None = None

    def __call__(self, chunk: np.ndarray) -> FloatArray:
        chunk = chunk.transpose(0, *(axis + 1 for axis in self.axes))
        for axis, order in self.orders.items():
            chunk = chunk.take(order, axis + 1)
        if self.maps and self.mask is not None and (missing := np.isnan(chunk)).any():
            # Beside the edge of the domain, interpolate from the cells inside it.
            covered = transform(1.0 - missing, self.maps)
            chunk = transform(np.where(missing, 0, chunk).astype(float), self.maps)
            chunk = chunk / np.where(covered > 1e-9, covered, np.nan)
        elif self.maps:
            chunk = transform(chunk.astype(float), self.maps)
        if self.origin is not None:
            chunk = np.subtract(chunk, self.origin, dtype=float)
        if self.mask is not None:
            chunk = np.where(self.mask, 0.0, chunk)
        return np.asarray(chunk, dtype=float)

    def apply(
        self, work: Work, rows: IntArray, used: BoolArray | None, chunk: np.ndarray
    ) -> tuple[Any, FloatArray | None]:
        """Do linear work on the samples at some rows, and check their values.

        While the chunk is in the cache, also find the extremes of its ``used`` cells.
        """
        with np.errstate(all="ignore"):
            result = work(self(chunk))
            # A bad value spoils every sum that it enters, so the small result shows it.
            if not np.isfinite(result).all():
                raise _bad_values(chunk, self(chunk), rows)
        if used is not None and not used.all():
            chunk = flat(chunk).compress(used.ravel(), axis=1)
        return result, None if used is None else extremes(chunk)


class Reader:
    """Linear summaries of samples, on the ascending grids of a domain.

    The first pass over the samples also warns of fill values.

    Args:
        surfaces: The samples.
        domain: A fitted model's domain. By default it is that of the samples, less the
            cells that are NaN in all of them.
        progress: Called with the number of samples in each finished chunk.
        rows: The ascending positions of the samples to read; by default all.

    Attributes:
        first: The first sample, if no ``domain`` was given.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        domain: Domain | None = None,
        progress: Callable[[int], Any] = lambda done: None,
        rows: IntArray | None = None,
    ) -> None:
        self._values, self._progress = surfaces.values, progress
        self._rows = np.arange(surfaces.values.shape[0]) if rows is None else rows
        self.domain, source = domain or surfaces.domain, surfaces.domain
        axes: Sequence[int] = range(len(source.shape))
        points: list[IntArray] = [np.arange(size) for size in source.shape]
        mask, maps = self.domain.mask, []
        if domain is not None:
            axes, points, source = match(surfaces, domain)
        if domain is not None or surfaces.bases:
            maps = grid_maps(surfaces.bases, source, self.domain)
        ascending = map(np.argsort, source.given_grids)
        orders: list[IntArray] = list(map(np.take, points, ascending))
        moved = {
            target: order
            for target, (axis, order) in enumerate(zip(axes, orders, strict=True))
            if not np.array_equal(order, range(surfaces.domain.shape[axis]))
        }
        self._regrid = _Regrid(axes, moved, maps, mask)
        # The raw cells that are yet to be searched for fill values, if any. Those that
        # do not reach the result may hold anything, and coefficients are no readings.
        used = np.zeros(surfaces.domain.shape, bool)
        used.transpose(axes)[np.ix_(*orders)] = True if maps or mask is None else ~mask
        self._unscreened = None if surfaces.bases else used
        if domain is None:
            self._find_mask()

    def __len__(self) -> int:
        return len(self._rows)

    def subset(self, rows: Any) -> "Reader":
        """Return a reader of some of the samples, in ascending order."""
        some = copy(self)
        some._rows = self._rows[rows]
        return some

    def project(
        self, matrices: Sequence[FloatArray | None], *, from_first: bool = False
    ) -> FloatArray:
        """Multiply each axis by a matrix, optionally less the first sample.

        For surfaces that is ``A.T @ X[i] @ B``, of shape ``(n, A.shape[1],
        B.shape[1])``. ``None`` leaves an axis as it is.
        """
        return self._collect(partial(transform, matrices=matrices), from_first)

    def integrate(self, cell_weights: FloatArray) -> FloatArray:
        """Return ``sum(X[i] * cell_weights[k])`` over the grid, of shape ``(n, k)``."""
        return self._collect(lambda values: flat(values) @ flat(cell_weights).T)

    def squared_distances(self, centre: FloatArray, scales: FloatArray) -> FloatArray:
        """Return each sample's ``sum(((X - centre) * scales) ** 2)`` over the grid."""
        return self._collect(lambda x: flat(((x - centre) * scales) ** 2).sum(axis=1))

    def combine(self, weights: FloatArray, work: Work = np.asarray) -> FloatArray:
        """Return ``sum_i weights[k, i] * work(X[i])``, stacked over k."""
        parts = self._chunks(
            lambda part: partial(_weighted_sums, weights[:, part].copy(), work),
            self._regrid,
            least=4 * len(weights),
        )
        return reduce(iadd, (sums for _, sums in parts))

    def collect(self, work: Work, *, cells: int = 0) -> FloatArray:
        """Apply any function to the samples, a chunk at a time, and stack its rows.

        Args:
            work: Takes finite floats on the domain's grids, zero outside the domain,
                and returns finite numbers with a row per sample. It must pickle, and
                must not write to its argument, which may be the user's array.
            cells: How many numbers the work holds for each sample.
        """
        # Work that is not linear might hide a bad value, so it never sees one.
        return self._collect(
            lambda x: work(x) if np.isfinite(x).all() else x, cells=cells
        )

    def take(self, rows: Any) -> FloatArray:
        """Return a few samples on the domain's grids, in any order, reading no more."""
        rows, order = np.unique(self._rows[rows], return_inverse=True)
        raw = read_rows(self._values, rows)
        return self._regrid.apply(np.asarray, rows, None, raw)[0][order]

    def _collect(self, work: Work, from_first: bool = False, cells: int = 0) -> Any:
        regrid = replace(self._regrid, origin=self.first if from_first else None)
        for part, values in self._chunks(lambda part: work, regrid, cells=cells):
            if part.start == 0:
                result = np.empty((len(self._rows), *values.shape[1:]))
            result[part] = values
        return result

    def _chunks(
        self,
        work_for: Callable[[slice], Work],
        regrid: _Regrid,
        least: int = 1,
        cells: int = 0,
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Make one pass over the samples; the arguments are those of ``map_chunks``."""
        used, self._unscreened = self._unscreened, None
        rows, size, ends = self._rows, max(cells, prod(self.domain.shape)), []

        def checked(part: slice) -> Work:
            return partial(regrid.apply, work_for(part), rows[part], used)

        chunks = map_chunks(checked, self._values, rows, size, least)
        for part, (result, chunk_ends) in chunks:
            self._progress(part.stop - part.start)
            ends.append(chunk_ends)
            yield part, result
        if used is not None:
            warn_of_fill_values(np.concatenate(ends), self._values, rows, used)

    def _find_mask(self) -> None:
        """Take the cells that are NaN in every sample out of the domain."""
        raw = read_rows(self._values, self._rows[:1])
        with np.errstate(all="ignore"):
            first = self._regrid(raw)[0]
        mask = np.isnan(first)
        if mask.all() or np.isinf(first).any():
            raise _bad_values(raw, first[None], self._rows)
        if mask.any():
            if not self._collect(lambda x: np.isnan(x[:, mask]).all(axis=1)).all():
                raise _bad_values(raw, first[None], self._rows)
            self.domain = replace(self.domain, mask=mask)
            self._regrid = replace(self._regrid, mask=mask)
        self.first = np.where(mask, 0.0, first)


def _weighted_sums(weights: FloatArray, work: Work, values: FloatArray) -> FloatArray:
    return np.tensordot(weights, work(values), 1)


def _bad_values(raw: np.ndarray, values: FloatArray, rows: IntArray) -> ValueError:
    """Return the error for a chunk on which linear work gave NaN or infinity."""
    bad = np.flatnonzero(~np.isfinite(flat(values)).all(axis=1))
    if not len(bad):
        place = np.unravel_index(np.nanargmax(np.abs(raw)), raw.shape)
        return ValueError(
            f"X has values too large to add up, such as {raw[place]:g} in sample "
            f"{rows[place[0]]}, cell {tuple(map(int, place[1:]))}. Rescale X or, if "
            "that is a fill value, replace it with NaN."
        )
    if np.isinf(raw[bad[0]]).any():
        return ValueError(
            f"X contains infinity (first in sample {rows[bad[0]]}). Replace it with a "
            "finite value, or with NaN for PACEImputer to impute."
        )
    fix = (
        "Volumes are not imputed: fill the rest yourself, or drop those samples."
        if values.ndim > 3
        else "To fill the rest, give the model imputer=PACEImputer(); a baseline needs "
        "make_pipeline(PACEImputer(), model)."
    )
    return ValueError(
        f"X contains NaN (first in sample {rows[bad[0]]}). Only cells that are NaN or "
        "masked in every training sample, and not all of them, are taken to be outside "
        f"the domain. {fix} Cells count as NaN too where X's attributes, such as "
        "_FillValue or valid_range, declare them missing."
    )

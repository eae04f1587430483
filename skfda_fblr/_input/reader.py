"""Bring samples onto a model's grid, a chunk at a time, and check their values."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from operator import iadd
from typing import Any

import numpy as np

from .._core.grids import cardinal_splines
from .._core.tensor import flat, transform
from .._core.types import BoolArray, FloatArray, IntArray
from .containers import Work, map_chunks, read_rows
from .fill_values import extremes, warn_of_fill_values
from .matching import Match, match, same_grid
from .surfaces import Domain, Surfaces


@dataclass(frozen=True)
class _Regrid:
    """Takes a raw chunk to float values on the target grid, zero outside the domain.

    Attributes:
        axes: Puts a sample's axes in the target's order.
        orders: Picks and sorts each axis's points; ``None`` if they are in place.
        maps: Evaluates or interpolates each axis; ``None`` if it is the target's.
        origin: A sample to subtract, so that a large offset costs no precision.
    """

    axes: Sequence[int]
    orders: Sequence[IntArray | None]
    maps: Sequence[FloatArray | None]
    mask: BoolArray | None = None
    origin: FloatArray | None = None

    @property
    def interpolates(self) -> bool:
        """Whether the samples' points are not the target's."""
        return any(matrix is not None for matrix in self.maps)

    def arrange(self, chunk: np.ndarray) -> np.ndarray:
        """Put the axes and their points in order."""
        chunk = chunk.transpose(0, *(axis + 1 for axis in self.axes))
        for axis, order in enumerate(self.orders):
            if order is not None:
                chunk = chunk.take(order, axis=axis + 1)
        return chunk

    def used_cells(self, shape: Sequence[int]) -> BoolArray:
        """Return which cells of a raw sample reach the result."""
        cells = self.arrange(np.arange(prod(shape)).reshape(1, *shape))[0]
        if self.mask is not None and not self.interpolates:
            cells = cells[~self.mask]
        used = np.zeros(shape, bool)
        used.flat[cells.ravel()] = True
        return used

    def __call__(self, chunk: np.ndarray) -> FloatArray:
        chunk = self.arrange(chunk)
        if self.interpolates:
            chunk = self._mapped(chunk.astype(float))
        if self.origin is not None:
            chunk = np.subtract(chunk, self.origin, dtype=float)
        if self.mask is not None:
            chunk = np.where(self.mask, 0.0, chunk)
        return np.asarray(chunk, dtype=float)

    def _mapped(self, chunk: FloatArray) -> FloatArray:
        missing = np.isnan(chunk)
        if self.mask is None or not missing.any():
            return transform(chunk, self.maps)
        # Beside the edge of the domain, interpolate from the cells inside it.
        covered = transform(1.0 - missing, self.maps)
        values = transform(np.where(missing, 0, chunk), self.maps)
        return values / np.where(covered > 1e-9, covered, np.nan)

    def apply(self, work: Work, positions: IntArray, chunk: np.ndarray) -> Any:
        """Do linear work, and refuse a chunk that has bad values."""
        with np.errstate(all="ignore"):
            values = self(chunk)
            result = work(values)
        # A bad value spoils every sum that it enters, so the small result shows it.
        if not np.isfinite(result).all():
            _refuse(chunk, values, positions)
        return result


class Reader:
    """Linear summaries of samples, on the ascending grids of a domain.

    The first pass over the samples also warns of fill values.

    Args:
        surfaces: The samples.
        domain: A fitted model's domain. By default it is the samples' own, less the
            cells that are NaN in all of them.
        progress: Called with the number of samples in each finished chunk.

    Attributes:
        first: The first sample, when ``domain`` is the samples' own.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        domain: Domain | None = None,
        progress: Callable[[int], Any] = lambda done: None,
    ) -> None:
        self._values, self._progress = surfaces.values, progress
        self._positions = surfaces.positions
        self.domain = domain or surfaces.domain
        found = match(surfaces, domain) if domain else Match.unchanged(self.domain)
        orders: list[IntArray | None] = []
        for axis, points, grid in zip(
            *found[:2], found.domain.given_grids, strict=True
        ):
            order = points[np.argsort(grid)]
            in_place = np.array_equal(order, range(surfaces.domain.shape[axis]))
            orders.append(None if in_place else order)
        maps = self._maps(surfaces, found.domain)
        self._regrid = _Regrid(found.axes, orders, maps, self.domain.mask)
        # Coefficients on a basis are no readings, and hold no fill values.
        self._is_screened = surfaces.bases is not None
        if domain is None:
            self._find_mask()

    def __len__(self) -> int:
        return len(self._positions)

    def subset(self, rows: Any) -> "Reader":
        """Return a reader of some of the samples, in ascending order."""
        some = copy(self)
        some._positions = self._positions[rows]
        return some

    def project(
        self, matrices: Sequence[FloatArray | None], *, from_first: bool = False
    ) -> FloatArray:
        """Multiply each axis by a matrix, optionally less the first sample."""
        return self._collect(partial(transform, matrices=matrices), from_first)

    def integrate(self, cell_weights: FloatArray) -> FloatArray:
        """Return each sample's products with a stack of arrays on the grid."""
        return self._collect(partial(_integrate, flat(cell_weights).T), False)

    def squared_distances(self, centre: FloatArray, scales: FloatArray) -> FloatArray:
        """Return each sample's ``sum(((X - centre) * scales) ** 2)`` over the grid."""
        return self._collect(partial(_squared_distances, centre, scales), False)

    def combine(
        self, sample_weights: FloatArray, work: Work | None = None
    ) -> FloatArray:
        """Sum the samples, or their ``work``, by rows of weights."""
        parts = self._chunks(
            lambda rows: partial(_weighted_sums, sample_weights[:, rows].copy(), work),
            from_first=False,
            least=4 * len(sample_weights),
        )
        return reduce(iadd, (part for _, part in parts))

    def collect(
        self, work: Work, *, from_first: bool = False, cells: int = 0
    ) -> FloatArray:
        """Apply any function to the samples, a chunk at a time, and stack its rows.

        Args:
            work: Takes finite floats on the domain's grids, zero outside the domain,
                and returns finite numbers with a row per sample. It must pickle, and
                must not write to its argument, which may be the user's own array.
            from_first: Subtract the first sample beforehand.
            cells: How many numbers the work holds for each sample.
        """
        return self._collect(partial(_if_finite, work), from_first, cells)

    def take(self, rows: Any) -> FloatArray:
        """Return a few samples on the domain's grids, in any order, reading no more."""
        positions, order = np.unique(self._positions[rows], return_inverse=True)
        raw = read_rows(self._values, positions)
        return self._regrid.apply(np.asarray, positions, raw)[order]

    def _collect(self, work: Work, from_first: bool, cells: int = 0) -> FloatArray:
        result = None
        for rows, part in self._chunks(lambda rows: work, from_first, cells=cells):
            if result is None:
                result = np.empty((len(self), *part.shape[1:]))
            result[rows] = part
        assert result is not None
        return result

    def _chunks(
        self,
        work_for: Callable[[slice], Work],
        from_first: bool,
        least: int = 1,
        cells: int = 0,
    ) -> Iterator[tuple[slice, FloatArray]]:
        regrid = replace(self._regrid, origin=self.first if from_first else None)
        screen, self._is_screened = not self._is_screened, True
        used = regrid.used_cells(self._values.shape[1:]) if screen else np.array(True)
        cells_used = None if used.all() else np.flatnonzero(used)

        def task(rows: slice) -> Work:
            work = partial(regrid.apply, work_for(rows), self._positions[rows])
            return partial(_with_extremes, work, screen, cells_used)

        size, ends = max(cells, prod(self.domain.shape)), []
        for rows, (part, chunk_ends) in map_chunks(
            task, self._values, self._positions, size, least
        ):
            self._progress(rows.stop - rows.start)
            ends.append(chunk_ends)
            yield rows, part
        if screen:
            warn_of_fill_values(
                np.concatenate(ends),
                lambda rows: np.where(
                    used, read_rows(self._values, self._positions[rows]), np.nan
                ),
                self._positions,
            )

    def _maps(self, surfaces: Surfaces, source: Domain) -> list[FloatArray | None]:
        targets = self.domain.grids
        if surfaces.bases:
            return [
                basis(np.clip(grid, *basis.domain_range[0]))[..., 0]
                for basis, grid in zip(surfaces.bases, targets, strict=True)
            ]
        # Linear weights are local and positive, which the edge of a mask needs.
        degree = 3 if self.domain.mask is None else 1
        return [
            None if same_grid(grid, target) else _interpolation(grid, target, degree)
            for grid, target in zip(source.grids, targets, strict=True)
        ]

    def _find_mask(self) -> None:
        raw = read_rows(self._values, self._positions[:1])
        with np.errstate(all="ignore"):
            first = self._regrid(raw)[0]
        mask = np.isnan(first)
        if mask.all() or np.isinf(first).any():
            _refuse(raw, first[None], self._positions)
        if mask.any():
            if not self._collect(partial(_all_nan, mask), False).all():
                _refuse(raw, first[None], self._positions)
            self.domain = replace(self.domain, mask=mask)
            self._regrid = replace(self._regrid, mask=mask)
        self.first = np.where(mask, 0.0, first)


def _with_extremes(
    work: Work, screen: bool, cells: IntArray | None, chunk: np.ndarray
) -> tuple[Any, FloatArray | None]:
    """Do the work and, while the chunk is in the cache, note its extremes."""
    result = work(chunk)
    if not screen:
        return result, None
    return result, extremes(chunk if cells is None else flat(chunk).take(cells, axis=1))


def _weighted_sums(
    weights: FloatArray, work: Work | None, values: FloatArray
) -> FloatArray:
    return np.tensordot(weights, values if work is None else work(values), 1)


def _integrate(columns: FloatArray, values: FloatArray) -> FloatArray:
    return flat(values) @ columns


def _squared_distances(
    centre: FloatArray, scales: FloatArray, values: FloatArray
) -> FloatArray:
    rows = values - centre
    rows *= scales
    return np.einsum("ij,ij->i", flat(rows), flat(rows))


def _if_finite(work: Work, values: FloatArray) -> Any:
    """Do work that might hide a bad value; return such values for ``apply`` to see."""
    return work(values) if np.isfinite(values).all() else values


def _all_nan(mask: BoolArray, values: FloatArray) -> Any:
    return np.isnan(values[:, mask]).all(axis=1)


def _refuse(raw: np.ndarray, values: FloatArray, positions: IntArray) -> None:
    bad = np.flatnonzero(~np.isfinite(flat(values)).all(axis=1))
    if not len(bad):
        place = np.unravel_index(np.nanargmax(np.abs(raw)), raw.shape)
        raise ValueError(
            f"X has values too large to add up, such as {raw[place]:g} in sample "
            f"{positions[place[0]]}, cell {tuple(map(int, place[1:]))}. Rescale X or, "
            "if that is a fill value, replace it with NaN."
        )
    if np.isinf(raw[bad[0]]).any():
        raise ValueError(
            f"X contains infinity (first in sample {positions[bad[0]]}). Replace it "
            "with a finite value, or with NaN for PACEImputer to impute."
        )
    mend = (
        "Volumes are not imputed: fill the rest yourself, or drop those samples."
        if values.ndim > 3
        else "To fill the rest, give the model imputer=PACEImputer(); a baseline needs "
        "make_pipeline(PACEImputer(), model)."
    )
    raise ValueError(
        f"X contains NaN (first in sample {positions[bad[0]]}). Only cells that are "
        "NaN or masked in every training sample, and not all of them, are taken to be "
        f"outside the domain. {mend} Cells count as NaN too where X's attributes, such "
        "as _FillValue or valid_range, declare them missing."
    )


def _interpolation(grid: FloatArray, target: FloatArray, degree: int) -> FloatArray:
    low, length = grid[0], grid[-1] - grid[0]
    splines = cardinal_splines((grid - low) / length, degree)
    where = (target - low) / length
    return splines(where if degree > 1 else np.clip(where, 0, 1)).T

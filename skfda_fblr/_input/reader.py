"""Bring samples onto a model's grid, a chunk at a time, and check their values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._core.splines import cardinal_splines
from .._core.tensor import flat, transform
from .._core.types import BoolArray, FloatArray, IntArray
from .chunks import Work, map_chunks
from .containers import read_rows
from .surfaces import Domain, Surfaces

# Grids this close, as a share of the axis's length, are the same grid.
_SAME = 1e-6


@dataclass(frozen=True)
class _Regrid:
    """Takes a raw chunk to float values on the target grid, zero outside the domain.

    Attributes:
        orders: Sorts each axis; ``None`` if it is sorted.
        maps: Evaluates or interpolates each axis; ``None`` if it is the target's.
        origin: A sample to subtract, so that a large offset costs no precision.
    """

    orders: Sequence[IntArray | None]
    maps: Sequence[FloatArray | None]
    mask: BoolArray | None = None
    origin: FloatArray | None = None

    def __call__(self, chunk: np.ndarray) -> FloatArray:
        for axis, order in enumerate(self.orders):
            if order is not None:
                chunk = chunk.take(order, axis=axis + 1)
        if any(matrix is not None for matrix in self.maps):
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
        source = surfaces.domain
        if domain is not None:
            source = _comparable(surfaces, domain)
        self.domain = domain or source
        orders = [
            None if surfaces.bases or (np.diff(grid) > 0).all() else np.argsort(grid)
            for grid in source.given_grids
        ]
        self._regrid = _Regrid(orders, self._maps(surfaces, source), self.domain.mask)
        if domain is None:
            self._find_mask()

    def __len__(self) -> int:
        return len(self._positions)

    def project(
        self, matrices: Sequence[FloatArray | None], *, from_first: bool = False
    ) -> FloatArray:
        """Multiply each axis by a matrix, optionally less the first sample."""
        return self._collect(partial(transform, matrices=matrices), from_first)

    def integrate(self, cell_weights: FloatArray) -> FloatArray:
        """Return each sample's products with a stack of arrays on the grid."""
        return self._collect(partial(_integrate, flat(cell_weights).T), False)

    def combine(self, sample_weights: FloatArray) -> FloatArray:
        """Return a sum of the samples, less the first, for each row of weights."""
        parts = self._chunks(
            lambda rows: partial(np.tensordot, sample_weights[:, rows].copy(), axes=1),
            from_first=True,
            least=4 * len(sample_weights),
        )
        total = np.zeros((len(sample_weights), *self.domain.shape))
        for _, part in parts:
            total += part
        return total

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
        for rows, part in map_chunks(
            lambda rows: partial(regrid.apply, work_for(rows), self._positions[rows]),
            self._values,
            self._positions,
            max(cells, prod(self.domain.shape)),
            least,
        ):
            self._progress(rows.stop - rows.start)
            yield rows, part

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
            None if _same_grid(grid, target) else _interpolation(grid, target, degree)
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


def _integrate(columns: FloatArray, values: FloatArray) -> FloatArray:
    return flat(values) @ columns


def _if_finite(work: Work, values: FloatArray) -> Any:
    """Do work that might hide a bad value; return such values for ``apply`` to see."""
    return work(values) if np.isfinite(values).all() else values


def _all_nan(mask: BoolArray, values: FloatArray) -> Any:
    return np.isnan(values[:, mask]).all(axis=1)


def _refuse(raw: np.ndarray, values: FloatArray, positions: IntArray) -> None:
    bad = np.flatnonzero(~np.isfinite(flat(values)).all(axis=1))
    if not len(bad):
        raise ValueError("X has values too large to add up. Rescale it.")
    if np.isinf(raw[bad[0]]).any():
        raise ValueError(
            f"X contains infinity (first in sample {positions[bad[0]]}). Replace it "
            "with a finite value, or with NaN for PACEImputer to impute."
        )
    raise ValueError(
        f"X contains NaN (first in sample {positions[bad[0]]}). Only cells that are "
        "NaN or masked in every training sample, and not all of them, are taken to be "
        "outside the domain. "
        "Impute the rest: make_pipeline(PACEImputer(), model)."
    )


def _same_grid(grid: FloatArray, other: FloatArray) -> bool:
    tolerance = _SAME * np.ptp(other)
    return len(grid) == len(other) and bool(np.abs(grid - other).max() <= tolerance)


def _interpolation(grid: FloatArray, target: FloatArray, degree: int) -> FloatArray:
    low, length = grid[0], grid[-1] - grid[0]
    splines = cardinal_splines((grid - low) / length, degree)
    where = (target - low) / length
    return splines(where if degree > 1 else np.clip(where, 0, 1)).T


def _comparable(surfaces: Surfaces, fitted: Domain) -> Domain:
    """Return the domain of new samples, after checking it against a model's."""
    new = surfaces.domain
    if len(new.shape) != len(fitted.shape) or (
        surfaces.is_bare and new.shape != fitted.shape
    ):
        raise ValueError(
            f"The samples of X have shape {new.shape}, but the model was fitted on "
            f"{fitted.shape}. Pass that shape, or FDataGrid for another grid on the "
            "same domain."
        )
    if surfaces.is_bare:
        return fitted
    if new.names != fitted.names and set(new.names) == set(fitted.names) - {None}:
        raise ValueError(
            f"The arguments of X are {new.names}, but the model was fitted on "
            f"{fitted.names}. Put the axes in that order."
        )
    for axis, (grid, target) in enumerate(zip(new.grids, fitted.grids, strict=True)):
        if _same_grid(grid, target):
            continue
        ranges = new.ranges[axis], fitted.ranges[axis]
        if not _same_grid(*map(np.array, ranges)):
            raise ValueError(
                f"Axis {axis} of X has the domain {ranges[0]}, but the model was "
                f"fitted on {ranges[1]}. Give X the same domain_range and units."
            )
        steps = np.maximum(np.diff(grid)[[0, -1]], np.diff(target)[[0, -1]])
        gaps = np.array([grid[0] - target[0], target[-1] - grid[-1]])
        if (gaps > steps * (1 + _SAME)).any():
            raise ValueError(
                f"The grid on axis {axis} of X runs from {grid[0]:g} to {grid[-1]:g}, "
                f"and leaves out part of the fitted domain, {target[0]:g} to "
                f"{target[-1]:g}. Observe all of it, or impute with PACEImputer."
            )
    return new

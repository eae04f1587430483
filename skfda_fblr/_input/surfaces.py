"""Read the functional part of X, without copying it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from skfda import FDataBasis, FDataGrid
from skfda.representation import FData
from skfda.representation.basis import TensorBasis

from .._core.types import BoolArray, FloatArray, IntArray
from .._runtime.caller import warn
from .containers import as_array, without_last_axis
from .grids import read_grids
from .labelled import (
    LONGITUDES,
    NUMBERS,
    Coordinate,
    default_grid,
    is_labelled,
    is_text,
    read_labelled,
    stack_labelled,
)
from .longitudes import EitherConvention, is_longitude, look_wrapped, unwrapped

_KINDS = {1: "curves", 2: "surfaces", 3: "volumes"}


@dataclass(frozen=True)
class Domain:
    """Where a model's samples live. Fitted models store one.

    Attributes:
        given_grids: The grids in the order that the user gave.
        mask: On the ascending grids, the cells outside the domain; or ``None``.
        coordinates: Each axis's coordinate, if the samples came from xarray.
        placed: For each axis, whether the user said where its points lie. It is empty
            in a model that was stored without it.
        measures: What each of xarray's coordinates measures; it may be empty too.
    """

    given_grids: tuple[FloatArray, ...]
    ranges: tuple[tuple[float, float], ...]
    names: tuple[str | None, ...]
    mask: BoolArray | None = None
    coordinates: tuple[Coordinate, ...] = ()
    placed: tuple[bool, ...] = ()
    measures: tuple[str, ...] = ()

    @property
    def grids(self) -> tuple[FloatArray, ...]:
        """The grids, ascending."""
        return tuple(np.sort(grid) for grid in self.given_grids)

    def measure(self, axis: int) -> str:
        """Say whether an axis holds longitudes, dates, time spans or plain numbers."""
        if self.measures and self.measures[axis] != NUMBERS:
            return self.measures[axis]
        return LONGITUDES if is_longitude(self.names[axis]) else NUMBERS

    def extrapolation(self, *axes: int) -> Any:
        """Return that of a result on these axes, or on all, if any is a longitude."""
        measures = map(self.measure, axes or range(len(self.shape)))
        found = tuple(i for i, each in enumerate(measures) if each == LONGITUDES)
        return EitherConvention(found) if found else None

    def moved(self, axis: int, move: Callable[[FloatArray], FloatArray]) -> "Domain":
        """Return the domain with other numbers for the same points of one axis."""
        grids, ranges = list(self.given_grids), list(self.ranges)
        coordinates = list(self.coordinates)
        if not np.array_equal(grid := move(grids[axis]), grids[axis]):
            grids[axis], ranges[axis] = grid, _ends((grid,))[0]
        if coordinates and coordinates[axis] and not is_text(coordinates[axis]):
            coordinates[axis] = tuple(move(np.array(coordinates[axis])).tolist())
        return replace(
            self,
            given_grids=tuple(grids),
            ranges=tuple(ranges),
            coordinates=tuple(coordinates),
        )

    def labels(self, axis: int) -> list[str]:
        """Return a name for each point of an axis's ascending grid."""
        grid, coordinate = (
            self.given_grids[axis],
            (self.coordinates or [None] * (axis + 1))[axis],
        )
        if coordinate is not None and is_text(coordinate):
            return [str(coordinate[place]) for place in np.argsort(grid)]
        return [f"{point:g}" for point in np.sort(grid)]

    @property
    def outside(self) -> BoolArray:
        """The mask, all false if there is none."""
        return np.zeros(self.shape, bool) if self.mask is None else self.mask.copy()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return tuple(len(grid) for grid in self.given_grids)


@dataclass(frozen=True)
class Surfaces:
    """Samples with any number of axes, as the user stores them.

    Attributes:
        values: Values on the domain's grids, or coefficients on ``bases``.
        is_bare: Whether they came as an array with no grids of its own.
        kept: The rows of ``values`` that are the samples, or ``None`` for all.
    """

    values: Any
    domain: Domain
    bases: tuple[Any, ...] | None = None
    is_bare: bool = False
    sample_names: tuple[Any, ...] = ()
    kept: IntArray | None = None

    def __len__(self) -> int:
        return int(self.values.shape[0]) if self.kept is None else len(self.kept)

    @property
    def positions(self) -> IntArray:
        """Where each sample stands in the user's X."""
        return np.arange(len(self)) if self.kept is None else self.kept

    def select(self, rows: Any) -> "Surfaces":
        """Keep the samples at ascending positions, without reading or copying any."""
        kept = self.positions[rows]
        if not len(kept) or (np.diff(kept) <= 0).any():
            raise ValueError("rows must hold one or more positions, ascending.")
        chosen = np.arange(len(self))[rows] if self.sample_names else ()
        names = tuple(self.sample_names[row] for row in chosen)
        return replace(self, kept=kept, sample_names=names)


def read_surfaces(
    X: Any,
    grid_points: Any,
    n_axes: int | None,
    *,
    fitted: Domain | None = None,
    y: Any = None,
) -> Surfaces:
    """Check the kind and the grids of X; its values are checked as they are used.

    Args:
        X: ``FDataGrid``, ``FDataBasis``, ``DataArray``, or an array with samples first.
        grid_points: The grids of an array; FData has its own.
        n_axes: How many axes a sample must have, or ``None`` for two or more.
        fitted: A model's domain, whose names tell which dimension of a ``DataArray``
            is left to hold the samples.
        y: The responses, whose own dimension may tell the same.
    """
    X = stack_labelled(join_samples(X))
    if isinstance(X, FData):
        surfaces = _from_fdata(X, n_axes)
    elif is_labelled(X):
        surfaces = _from_labelled(X, grid_points, n_axes, fitted, y)
    else:
        surfaces = _from_array(X, grid_points, n_axes)
    if surfaces.values.dtype.kind not in "biuf":
        raise ValueError(
            f"X must hold real numbers, not {surfaces.values.dtype}. Complex data are "
            "not supported; convert anything else with astype(float)."
        )
    if not len(surfaces):
        raise ValueError("X has 0 samples; pass at least one.")
    if surfaces.bases:
        return surfaces
    return replace(surfaces, domain=_across_seams(surfaces.domain))


def _across_seams(domain: Domain) -> Domain:
    """Join the two halves of a region that crosses the seam of its longitudes."""
    for axis, grid in enumerate(domain.given_grids):
        if domain.measure(axis) == LONGITUDES:
            domain = domain.moved(axis, unwrapped)
            if len(np.unique(domain.given_grids[axis])) < len(grid):
                raise ValueError(
                    f"The longitudes of X hold both {grid.min():g} and {grid.max():g}, "
                    "which are the same meridian. Drop one of them."
                )
        elif look_wrapped(grid):
            whole = unwrapped(grid)
            warn(
                f"Axis {axis} of X looks like longitudes across a seam, and the points "
                "beside the gap will count for all of it. If so, name the axis "
                f"'longitude', or number it from {whole.min():g} to {whole.max():g}."
            )
    return domain


def _from_array(X: Any, grid_points: Any, n_axes: int | None) -> Surfaces:
    values = as_array(X)
    if values.ndim == (n_axes or np.inf) + 2 and values.shape[-1] == 1:
        values = without_last_axis(values)
    _check_axes(values.ndim - 1, n_axes, f"an array of shape {tuple(values.shape)}")
    grids = read_grids(grid_points, values.shape[1:])
    placed = (grid_points is not None,) * len(grids)
    domain = Domain(grids, _ends(grids), (None,) * len(grids), placed=placed)
    return Surfaces(values, domain, is_bare=True)


def _from_labelled(
    X: Any, grid_points: Any, n_axes: int | None, fitted: Domain | None, y: Any
) -> Surfaces:
    arguments = () if fitted is None else fitted.names
    values, names, coordinates, measures, samples = read_labelled(
        X, n_axes, arguments, y
    )
    _check_axes(len(names), n_axes, f"a DataArray with samples by {names}")
    placed = tuple(grid_points is not None or c is not None for c in coordinates)
    if grid_points is not None:
        # Given points have units of their own.
        measures = tuple(m if m == LONGITUDES else NUMBERS for m in measures)
    else:
        grid_points = list(map(default_grid, coordinates, values.shape[1:]))
    grids = read_grids(grid_points, values.shape[1:])
    domain = Domain(grids, _ends(grids), names, None, coordinates, placed, measures)
    return Surfaces(values, domain, sample_names=samples)


def _ends(grids: tuple[FloatArray, ...]) -> tuple[tuple[float, float], ...]:
    return tuple((float(grid.min()), float(grid.max())) for grid in grids)


def _check_axes(found: int, n_axes: int | None, what: str) -> None:
    if found == n_axes or (n_axes is None and found >= 2):
        return
    wanted = _KINDS[n_axes] if n_axes else "surfaces or volumes"
    shape = "(n_samples, n_points)" if n_axes == 1 else "(n_samples, n_s, n_t)"
    mend = f"Pass FData with one grid per axis, or an array of shape {shape}"
    if n_axes == 2 and found > 2:
        mend += ". For three or more axes use FunctionalMultilinearRegression"
    elif n_axes == 1:
        mend += ". SurfaceVectorizer and SurfaceAverager turn surfaces into curves"
    elif found == 1:
        mend += "; one surface alone is X[None]. Curves suit RKHSLinearRegression"
    kind = f", which holds {_KINDS[found]}" if found in _KINDS else ""
    raise ValueError(f"Expected {wanted}, but X is {what}{kind}. {mend}.")


def _from_fdata(X: Any, n_axes: int | None) -> Surfaces:
    if X.dim_codomain != 1:
        raise ValueError(
            f"X is vector-valued ({X.dim_codomain} values at each point), but scalar "
            "values are needed. One grid given with an (n, S, T) array makes "
            "vector-valued curves: for surfaces give both, FDataGrid(values, (s, t)). "
            "Otherwise pick one of X.coordinates."
        )
    _check_axes(X.dim_domain, n_axes, f"FData with {X.dim_domain} argument(s)")
    ranges = tuple((float(low), float(high)) for low, high in X.domain_range)
    bases = None
    if isinstance(X, FDataGrid):
        values = X.data_matrix[..., 0]
        grids = read_grids(X.grid_points, values.shape[1:])
        # scikit-fda takes a grid's ends as its range, whatever the grid's order.
        ranges = tuple(
            (min(*ends, float(grid.min())), max(*ends, float(grid.max())))
            for ends, grid in zip(ranges, grids, strict=True)
        )
    elif not isinstance(X, FDataBasis):
        mend = (
            "Volumes are not imputed: put them on one grid, in an FDataGrid."
            if X.dim_domain > 2
            else "Give the model imputer=PACEImputer(), or use "
            "make_pipeline(PACEImputer(), model)."
        )
        raise ValueError(f"X is {type(X).__name__}, not on a common grid. {mend}")
    elif X.dim_domain == 1 or isinstance(X.basis, TensorBasis):
        bases = X.basis.basis_list if X.dim_domain > 1 else (X.basis,)
        values = X.coefficients.reshape(len(X), *(basis.n_basis for basis in bases))
        least = 129 if len(bases) < 3 else 33
        grids = tuple(
            np.linspace(*ends, max(least, 4 * basis.n_basis + 1))
            for ends, basis in zip(ranges, bases, strict=True)
        )
    else:
        raise ValueError(
            f"X is on a {type(X.basis).__name__}, not a TensorBasis. Evaluate it on a "
            "grid with X.to_grid(...)."
        )
    domain = Domain(grids, ranges, tuple(X.argument_names), placed=(True,) * len(grids))
    return Surfaces(values, domain, bases, sample_names=tuple(X.sample_names))


def join_samples(X: Any) -> Any:
    """Join a list, or one column, of FData objects; return anything else as it is.

    scikit-fda's own way is slow, and fails on non-square grids.
    """
    samples = X
    if isinstance(X, np.ndarray) and X.dtype == object and X.shape[1:] in ((), (1,)):
        samples = list(X.ravel())
    if not (
        isinstance(samples, list | tuple)
        and samples
        and all(isinstance(sample, FData) for sample in samples)
    ):
        return X
    first: Any = samples[0]
    if not all(_are_alike(sample, first) for sample in samples):
        raise ValueError(
            "The samples of X differ in their grids or bases. Put them in one "
            "FDataGrid, or in one FDataIrregular for PACEImputer."
        )
    field = "data_matrix" if isinstance(first, FDataGrid) else "coefficients"
    return first.copy(
        sample_names=[name for sample in samples for name in sample.sample_names],
        **{field: np.concatenate([getattr(sample, field) for sample in samples])},
    )


def _are_alike(sample: Any, first: Any) -> bool:
    if isinstance(sample, FDataBasis) and isinstance(first, FDataBasis):
        return sample.basis is first.basis or bool(sample.basis == first.basis)
    return (
        isinstance(sample, FDataGrid)
        and isinstance(first, FDataGrid)
        and sample.data_matrix.shape[1:] == first.data_matrix.shape[1:]
        and sample.domain_range == first.domain_range
        and all(map(np.array_equal, sample.grid_points, first.grid_points))
    )

"""Read a functional predictor's container and grids, without copying its values.

Each kind of container has a function that returns :class:`Surfaces`: FData and arrays
here, and xarray's objects in ``labelled``. The values are checked later, by ``Reader``.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from skfda import FData, FDataBasis, FDataGrid
from skfda.representation import FDataIrregular
from skfda.representation.basis import TensorBasis

from .._core.tensor import FloatArray
from .containers import as_array, without_last_axis
from .domain import Domain, check_axes, read_domain
from .labelled import is_labelled, read_labelled, stack_labelled

CHANNEL = "channel"


@dataclass(frozen=True)
class Surfaces:
    """Samples with any number of axes, as the user stores them.

    Attributes:
        values: Values on the domain's grids, or coefficients on ``bases``, with samples
            first. They may still be on disk.
        bases: One for each axis, if X is on a basis; ``None`` where it was evaluated.
        sample_names: A label for each sample, if the container has any.
        is_bare: Whether they came as an array with no grids.
    """

    values: Any
    domain: Domain
    sample_names: tuple[Any, ...] = ()
    bases: tuple[Any, ...] | None = None
    is_bare: bool = False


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
        grid_points: The grids of an array; FData brings grids with it.
        n_axes: How many axes a sample must have, or ``None`` for two or more.
        fitted: A model's domain, whose names tell which dimension of a ``DataArray``
            is left to hold the samples.
        y: The responses, whose dimension may tell the same.
    """
    if isinstance(X, FData) or isinstance(X := join_samples(X), FData):
        surfaces = _from_fdata(X, n_axes)
    elif is_labelled(X := stack_labelled(X)):
        names = fitted.names if fitted else ()
        surfaces = Surfaces(*read_labelled(X, grid_points, n_axes, names, y))
    else:
        surfaces = _from_array(X, grid_points, n_axes)
    if surfaces.values.dtype.kind not in "biuf":
        raise ValueError(
            f"X must hold real numbers, not {surfaces.values.dtype}. Complex data are "
            "not supported; convert anything else with astype(float)."
        )
    if not surfaces.values.shape[0]:
        raise ValueError("X has 0 samples; pass at least one.")
    return surfaces


def _from_array(X: Any, grid_points: Any, n_axes: int | None) -> Surfaces:
    values = as_array(X)
    if values.ndim == (n_axes or np.inf) + 2 and values.shape[-1] == 1:
        values = without_last_axis(values)
    check_axes(count := values.ndim - 1, n_axes, f"an array of shape {values.shape}")
    names, placed = (None,) * count, (grid_points is not None,) * count
    domain = read_domain(grid_points, values.shape[1:], names=names, placed=placed)
    return Surfaces(values, domain, is_bare=True)


def _from_fdata(X: Any, n_axes: int | None) -> Surfaces:
    what = f"FData with {X.dim_domain} argument(s) and {X.dim_codomain} coordinate(s)"
    check_axes(count_axes(X), n_axes, what)
    if X.dim_codomain > 1 and isinstance(X, FDataGrid | FDataBasis):
        return _from_channels(X)
    ranges = tuple((float(low), float(high)) for low, high in X.domain_range)
    fields: Any = {"names": tuple(X.argument_names), "placed": (True,) * X.dim_domain}
    if isinstance(X, FDataGrid):
        values = X.data_matrix[..., 0]
        domain = read_domain(X.grid_points, values.shape[1:], ranges, **fields)
        return Surfaces(values, domain, tuple(X.sample_names))
    if not isinstance(X, FDataBasis):
        fix = "Give the model imputer=PACEImputer(), or put one first in a pipeline."
        if count_axes(X) > 2:
            fix = "Volumes are not imputed: put them on one grid, in an FDataGrid."
        raise ValueError(f"X is {type(X).__name__}, not on a common grid. {fix}")
    if X.dim_domain > 1 and not isinstance(X.basis, TensorBasis):
        raise ValueError(
            f"X is on a {type(X.basis).__name__}, not a TensorBasis. Evaluate it on a "
            "grid with X.to_grid(...)."
        )
    bases = X.basis.basis_list if X.dim_domain > 1 else (X.basis,)
    values = X.coefficients.reshape(len(X), *(basis.n_basis for basis in bases))
    domain = Domain(_even_grids(ranges, values.shape[1:]), ranges, **fields)
    return Surfaces(values, domain, tuple(X.sample_names), bases)


def _even_grids(ranges: Any, n_functions: Any) -> tuple[FloatArray, ...]:
    """Return the grids that integrate a basis: four points or more to a function."""
    sizes = [max(129 if len(ranges) < 3 else 33, 4 * k + 1) for k in n_functions]
    return tuple(map(np.linspace, *np.transpose(ranges), sizes))


def _from_channels(X: Any) -> Surfaces:
    """Read vector-valued functions, with the channels first and matched by name."""
    names, bases = channel_names(X), None
    if isinstance(X, FDataBasis):
        # Each channel may have a basis of its own, so they are evaluated.
        most = max(basis.n_basis for basis in getattr(X.basis, "basis_list", [X.basis]))
        sizes = [round(most ** (1 / X.dim_domain))] * X.dim_domain
        labels = {"argument_names": X.argument_names, "sample_names": X.sample_names}
        grids, bases = _even_grids(X.domain_range, sizes), (None,) * count_axes(X)
        X = FDataGrid(X(grids, grid=True), grids, **labels)
    surfaces = _from_fdata(with_channel_axis(X), None)
    points = [tuple(grid.tolist()) for grid in surfaces.domain.given_grids[1:]]
    domain = replace(surfaces.domain, coordinates=(names, *points))
    return replace(surfaces, domain=domain, bases=bases)


def join_samples(X: Any) -> Any:
    """Join a list, or one column, of FData objects; return anything else as it is.

    scikit-fda's ``concatenate`` is slow, and fails on non-square grids.
    """
    samples = X
    if isinstance(X, np.ndarray) and X.dtype == object and X.shape[1:] in ((), (1,)):
        samples = list(X.ravel())
    is_list = isinstance(samples, list | tuple) and samples
    if not (is_list and all(isinstance(sample, FData) for sample in samples)):
        return X
    first = samples[0]
    if not all(_are_alike(sample, first) for sample in samples):
        raise ValueError(
            "The samples of X differ in their grids, bases or channels. Put them in "
            "one FDataGrid, or in one FDataIrregular for PACEImputer."
        )
    field = "data_matrix" if isinstance(first, FDataGrid) else "coefficients"
    return first.copy(
        sample_names=[name for sample in samples for name in sample.sample_names],
        **{field: np.concatenate([getattr(sample, field) for sample in samples])},
    )


def _are_alike(sample: Any, first: Any) -> bool:
    if first.dim_codomain > 1 and sample.coordinate_names != first.coordinate_names:
        return False
    if isinstance(sample, FDataBasis) and isinstance(first, FDataBasis):
        return sample.basis is first.basis or bool(sample.basis == first.basis)
    return (
        isinstance(sample, FDataGrid)
        and isinstance(first, FDataGrid)
        and sample.data_matrix.shape[1:] == first.data_matrix.shape[1:]
        and sample.domain_range == first.domain_range
        and all(map(np.array_equal, sample.grid_points, first.grid_points))
    )


def count_axes(X: FData) -> int:
    """Return the number of arguments, and one more if there are several channels."""
    return int(X.dim_domain + (X.dim_codomain > 1))


def channel_names(X: FData) -> tuple[str, ...] | None:
    """Return the coordinates' names, if each has one of its own."""
    names = tuple(str(name) for name in X.coordinate_names if name is not None)
    return names if len(set(names)) == X.dim_codomain else None


def _titles(X: FData) -> dict[str, Any]:
    return {"sample_names": X.sample_names, "dataset_name": X.dataset_name}


def with_channel_axis(X: Any, order: Any = slice(None)) -> Any:
    """Return vector-valued grids or scattered points with the channel as an argument.

    The channels are numbered from zero, after they are put in an ``order``.
    """
    numbers = np.arange(count := X.dim_codomain)
    fields = _titles(X) | {
        "domain_range": ((0, count - 1), *X.domain_range),
        "argument_names": (CHANNEL, *X.argument_names),
    }
    if isinstance(X, FDataGrid):
        values = np.moveaxis(X.data_matrix[..., order], -1, 1)
        return FDataGrid(values, (numbers, *X.grid_points), **fields)
    points = np.c_[np.tile(numbers, len(X.points)), X.points.repeat(count, axis=0)]
    values = X.values[:, order].ravel()
    return FDataIrregular(X.start_indices * count, points, values, **fields)


def vector_valued(X: Any, names: Any) -> Any:
    """Undo ``with_channel_axis``, and name the coordinates."""
    fields = _titles(X) | {
        "domain_range": X.domain_range[1:],
        "argument_names": X.argument_names[1:],
        "coordinate_names": names,
    }
    if isinstance(X, FDataGrid):
        values = np.moveaxis(X.data_matrix[..., 0], 1, -1)
        return FDataGrid(values, X.grid_points[1:], **fields)
    sample = np.repeat(range(len(X)), np.diff(X.start_indices, append=len(X.values)))
    keys, rows = np.unique(np.c_[sample, X.points[:, 1:]], axis=0, return_inverse=True)
    values = np.full((len(keys), len(names)), np.nan)
    values[rows.ravel(), X.points[:, 0].astype(int)] = X.values[:, 0]
    starts = np.searchsorted(keys[:, 0], range(len(X)))
    return FDataIrregular(starts, keys[:, 1:], values, **fields)

"""scikit-fda's vector-valued functions, as scalar ones with an axis of channels."""

from typing import Any

import numpy as np
from skfda import FData, FDataGrid
from skfda.representation import FDataIrregular

CHANNEL = "channel"


def count_axes(X: FData) -> int:
    """Return the number of arguments, and one more if there are several channels."""
    return int(X.dim_domain + (X.dim_codomain > 1))


def channel_names(X: FData) -> tuple[str, ...] | None:
    """Return the coordinates' names, if each has one of its own."""
    names = tuple(str(name) for name in X.coordinate_names if name is not None)
    return names if len(set(names)) == X.dim_codomain else None


def with_channel_axis(X: Any, order: Any = slice(None)) -> Any:
    """Return vector-valued grids or scattered points with the channel as an argument.

    The channels are numbered from zero, after they are put in an ``order``.
    """
    numbers = np.arange(count := X.dim_codomain)
    fields = {
        "domain_range": ((0, count - 1), *X.domain_range),
        "argument_names": (CHANNEL, *X.argument_names),
        "sample_names": X.sample_names,
        "dataset_name": X.dataset_name,
    }
    if isinstance(X, FDataGrid):
        values = np.moveaxis(X.data_matrix[..., order], -1, 1)
        return FDataGrid(values, (numbers, *X.grid_points), **fields)
    points = np.c_[np.tile(numbers, len(X.points)), X.points.repeat(count, axis=0)]
    values = X.values[:, order].ravel()
    return FDataIrregular(X.start_indices * count, points, values, **fields)


def vector_valued(X: Any, names: Any) -> Any:
    """Undo ``with_channel_axis``, and name the coordinates."""
    fields = {
        "domain_range": X.domain_range[1:],
        "argument_names": X.argument_names[1:],
        "coordinate_names": names,
        "sample_names": X.sample_names,
        "dataset_name": X.dataset_name,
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

"""Label the surfaces that a fetcher returns."""

from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataGrid

from .._input.labelled import default_grid


def surfaces(
    values: np.ndarray,
    samples: pd.Index,
    axes: dict[str, Any],
    name: str,
    as_xarray: bool,
) -> Any:
    """Return an ``FDataGrid``, or a ``DataArray``, which keeps the samples' labels."""
    # Prepared files hold float32; rounding to it makes both routes give one result.
    values = np.ascontiguousarray(values, dtype=np.float32).astype(float)
    if as_xarray:
        import xarray

        points = {samples.name: samples, **axes}
        return xarray.DataArray(values, points, tuple(points), name=name)
    return FDataGrid(
        values,
        [default_grid(tuple(points), len(points)) for points in axes.values()],
        argument_names=tuple(axes),
        coordinate_names=(name,),
    )

"""The columns of a DataFrame that can have gaps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from skfda import FData, FDataGrid
from skfda.representation import FDataIrregular

from .._input.surfaces import join_samples


def columns_with_gaps(functional: dict[Any, Any]) -> dict[Any, Any]:
    """Keep the functional columns that hold scalar curves or surfaces at points."""
    joined = {name: join_sparse(column) for name, column in functional.items()}
    return {name: column for name, column in joined.items() if _can_have_gaps(column)}


def _can_have_gaps(column: Any) -> bool:
    if not isinstance(column, FData):
        return np.ndim(column[0]) == 2
    is_at_points = isinstance(column, FDataGrid | FDataIrregular)
    return is_at_points and column.dim_domain <= 2 and column.dim_codomain == 1


def join_sparse(X: Any) -> Any:
    """Join a list of FData, irregular or not; return anything else as it is."""
    is_list = isinstance(X, list | tuple) and len(X) > 0
    if not (is_list and all(isinstance(part, FDataIrregular) for part in X)):
        return join_samples(X)
    offsets = np.cumsum([0, *(len(part.values) for part in X[:-1])])
    ranges = np.array([part.domain_range for part in X])
    return FDataIrregular(
        np.concatenate(
            [p.start_indices + at for p, at in zip(X, offsets, strict=True)]
        ),
        np.concatenate([part.points for part in X]),
        np.concatenate([part.values for part in X]),
        domain_range=list(
            zip(ranges[..., 0].min(0), ranges[..., 1].max(0), strict=True)
        ),
        argument_names=X[0].argument_names,
        coordinate_names=X[0].coordinate_names,
        sample_names=[name for part in X for name in part.sample_names],
    )


def in_fitted_order(frame: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """Return a frame's columns in the order that ``fit`` saw them."""
    if frame.columns.equals(pd.RangeIndex(len(names))) and set(names) != set(frame):
        # scikit-learn's ensembles drop the names.
        return frame.set_axis(names, axis=1)
    missing = [name for name in names if name not in frame.columns]
    extra = [name for name in frame.columns if name not in names]
    if missing or extra:
        what = f"lacks the columns {missing}" if missing else f"also has {extra}"
        raise ValueError(f"X {what}. Give it the columns that fit saw, {list(names)}.")
    return frame[list(names)]


def with_columns(frame: pd.DataFrame, columns: dict[Any, FData]) -> pd.DataFrame:
    """Return a copy of a frame with some columns replaced or added."""
    result = frame.copy(deep=False)
    for name, column in columns.items():
        result[name] = pd.Series(column, index=frame.index)
    return result

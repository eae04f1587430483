"""Read what goes with the samples: covariates, responses and weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from skfda.representation import FData

from .._core.types import FloatArray


def split_frame(X: Any) -> tuple[Any, pd.DataFrame | None]:
    """Return the functional part of X, and its other columns if it is a DataFrame."""
    if isinstance(X, pd.Series):
        X = X.to_frame()
    if not isinstance(X, pd.DataFrame):
        return X, None
    is_functional = np.array(
        [len(X) > 0 and isinstance(column.iloc[0], FData) for _, column in X.items()],
        dtype=bool,
    )
    if is_functional.sum() != 1:
        raise ValueError(
            "A DataFrame must have exactly one column of surfaces (FData), and this "
            f"one has {is_functional.sum()}. Build it as pd.DataFrame({{'X': surfaces, "
            "'age': ages}); for a long table of values, use surfaces_from_frame."
        )
    if not X.columns.is_unique:
        raise ValueError("X has repeated column names; rename them.")
    column = X.iloc[:, int(is_functional.argmax())].array
    functional = column if isinstance(column, FData) else list(column)
    return functional, X.loc[:, ~is_functional]


def read_covariates(
    frame: pd.DataFrame | None, n_samples: int, names: Sequence[Any] | None = None
) -> tuple[FloatArray, tuple[Any, ...]]:
    """Return the covariates as a matrix, in the order of ``names`` if given."""
    found = () if frame is None else tuple(frame.columns)
    names = found if names is None else tuple(names)
    if set(found) != set(names):
        raise ValueError(
            f"X has the covariates {list(found)}, but the model was fitted with "
            f"{list(names)}. Pass the same columns."
        )
    matrix = np.empty((n_samples, len(names)))
    for index, name in enumerate(names):
        assert frame is not None
        if frame[name].dtype.kind not in "biuf":
            raise ValueError(
                f"The covariate {name!r} has dtype {frame[name].dtype}, and must be "
                "numeric. Convert it, or encode it with pd.get_dummies."
            )
        matrix[:, index] = read_numbers(
            frame[name], f"The covariate {name!r}", n_samples
        )
    return matrix, names


def read_column(values: Any, what: str, n_samples: int) -> np.ndarray:
    """Return one value per sample, from a list, Series, array or single column."""
    if values is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    if np.ma.is_masked(values):
        raise ValueError(f"{what} has masked values. Drop those samples.")
    column = np.asarray(values)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise ValueError(
            f"{what} must have one value per sample, but has shape {column.shape}. "
            "Pass a 1-D array; fit one model for each response."
        )
    if len(column) != n_samples:
        raise ValueError(
            f"X and {what} have inconsistent numbers of samples: {n_samples} and "
            f"{len(column)}. Give them the same length, with samples first in X."
        )
    missing = np.flatnonzero(pd.isna(column))
    if len(missing):
        raise ValueError(
            f"{what} contains NaN or a missing value (first in sample {missing[0]}). "
            "Drop those samples, or fill the values in."
        )
    return column


def read_numbers(values: Any, what: str, n_samples: int) -> FloatArray:
    """Return one finite number per sample."""
    column = read_column(values, what, n_samples)
    try:
        if column.dtype.kind not in "biufOUS":
            raise TypeError(column.dtype)
        numbers = column.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must hold real numbers, not values like {column[0]!r}. Convert "
            "them; for class labels use FunctionalBilinearClassifier."
        ) from error
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"{what} contains infinity or NaN (first in sample "
            f"{np.isfinite(numbers).argmin()}). Drop those samples."
        )
    return numbers


def read_weights(sample_weight: Any, n_samples: int) -> FloatArray:
    """Return one weight per sample."""
    if sample_weight is None:
        return np.ones(n_samples)
    if np.ndim(sample_weight) == 0:
        sample_weight = np.full(n_samples, sample_weight)
    weights = read_numbers(sample_weight, "sample_weight", n_samples)
    if (weights < 0).any() or not weights.any():
        raise ValueError(
            "sample_weight must not be negative, nor all zero. Give a sample zero "
            "weight to leave it out."
        )
    return weights


def check_order(sample_names: Sequence[Any], y: Any) -> None:
    """Refuse a y that is labelled with the samples of X, in another order."""
    if not isinstance(y, pd.Series | pd.DataFrame):
        return
    names, labels = list(map(str, sample_names)), list(map(str, y.index))
    is_default = labels == list(map(str, range(len(y))))
    if not is_default and names != labels and sorted(names) == sorted(labels):
        raise ValueError(
            "y is indexed by the sample names of X, but in another order. Reorder it "
            "to follow X.sample_names; samples are matched by position."
        )

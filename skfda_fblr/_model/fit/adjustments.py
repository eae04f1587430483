"""What the wider model adjusts for unasked: covariates' curves, a trend and seasons."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.ridge import positive_part
from ..._core.types import FloatArray
from ..fitted.smooth import FEWEST_VALUES, Smooth, cycle, yearly_period

# Each spline and cycle is kept along this many of its principal directions.
_DIRECTIONS = 6
# To explain this share of a column is to repeat it.
_EXPLAINED = 0.95


def adjustments(
    numbers: dict[Any, FloatArray],
    times: FloatArray | None,
    are_dates: bool,
    modelled: Sequence[FloatArray],
) -> list[dict[str, FloatArray]]:
    """Return the columns that adjust for each possible confounder, by its description.

    The columns of one confounder have variances that add up to one at most. None
    repeats what the model has already, which would leave that without an estimate.

    Args:
        numbers: The numeric covariates that have no spline, by name.
        times: Each sample's time, if it has one.
        are_dates: Whether those are in days.
        modelled: The unpenalised columns, and then those of each spline.

    Returns:
        Up to three sets of confounders, each of which shares a prior variance: the
        covariates, the trend and the yearly cycle.
    """
    sets: list[dict[str, FloatArray]] = [{}]
    for name, x in numbers.items():
        if len(np.unique(x)) >= FEWEST_VALUES:
            curve = _leading(Smooth.fitted_to(name, x, None).design(x))
            if not _is_modelled(x, curve, modelled[0]):
                sets[0][f"a curve in {name!r}"] = curve
    if times is not None:
        sets.append({"a trend in time": (times[:, None] - times.mean()) / times.std()})
        if are_dates and (year := yearly_period(times)):
            waves = cycle(times, year)
            sets.append({"the yearly cycle": _leading(waves - waves.mean(axis=0))})
    if not any(sets):
        return []
    own = np.hstack(modelled)
    values, vectors = positive_part(own.T @ own, 1e-10)
    basis = own @ vectors / np.sqrt(values)
    sets = [{name: _unexplained(x, basis) for name, x in s.items()} for s in sets]
    sets = [{name: x for name, x in s.items() if x.size} for s in sets]
    return list(filter(None, sets))


def _leading(columns: FloatArray) -> FloatArray:
    """Return the leading principal components of some centred columns."""
    return columns @ positive_part(columns.T @ columns, 1e-6)[1][:, :_DIRECTIONS]


def _is_modelled(x: FloatArray, curve: FloatArray, columns: FloatArray) -> bool:
    """Say whether one of the columns is a curve in x already, such as its square."""
    line = np.linalg.qr(np.column_stack([np.ones(len(x)), x]))[0]
    left = np.sum(columns**2, axis=0) - np.sum((line.T @ columns) ** 2, axis=0)
    explained = np.sum((np.linalg.qr(curve)[0].T @ columns) ** 2, axis=0)
    return bool(np.any(explained > _EXPLAINED * left + 1e-9 * len(x)))


def _unexplained(columns: FloatArray, basis: FloatArray) -> FloatArray:
    """Return the columns that an orthonormal basis does not repeat."""
    explained = np.sum((basis.T @ columns) ** 2, axis=0)
    return columns[:, explained < _EXPLAINED * np.sum(columns**2, axis=0)]

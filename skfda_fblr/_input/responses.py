"""Read responses that are more than numbers: shares of trials, times, and curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataBasis

from .._core.tensor import BoolArray, FloatArray, IntArray
from .._runtime.caller import warn
from .table import as_columns, as_curves, read_column, read_numbers, read_offset

# Single precision moves a number by less than this share of it; any number is that near
# a whole one if it is large enough, so there is a limit too.
_ROUNDING, _MOST_ROUNDING = 1e-6, 0.01
# Times that differ by under this share are tied, as in R's survival package.
TIED = 1.5e-8
# A basis is read on this many points for each of its functions, and on no fewer in all.
_POINTS_PER_FUNCTION, _FEWEST_POINTS = 4, 101


def are_whole(numbers: FloatArray) -> bool:
    """Say whether all the numbers are whole, but for rounding."""
    limits = np.minimum(_ROUNDING * np.abs(numbers), _MOST_ROUNDING)
    return bool((np.abs(numbers - np.round(numbers)) <= limits).all())


def check_takes_trials(family: Any) -> None:
    """Reject trials for any family but the binomial."""
    if family != "binomial":
        raise ValueError(
            "trials are only for the regressor with family='binomial'. Use that, or "
            "leave them out. The exposure of a count goes in offset=, as its log."
        )


def read_trials(
    trials: Any, names: Sequence[Any], n_samples: int, rows: IntArray | None = None
) -> FloatArray:
    """Return a row for each response, from one number, one column or that many."""
    trials = 1 if trials is None else trials
    given = read_offset(trials, n_samples, len(names), rows, names=names, what="trials")
    if (whole := np.round(given)).min() < 1 or not are_whole(given):
        faults = np.where(whole < 1, np.inf, np.abs(given - whole))
        raise ValueError(
            "trials must be whole numbers of at least 1, but holds "
            f"{given.flat[faults.argmax()]:g}. Drop any sample with no trials, and "
            "pass other weights as sample_weight."
        )
    return whole.T


def check_successes(y: FloatArray, trials: FloatArray, are_given: bool = True) -> None:
    """Check that y holds shares of the trials, which are single unless given."""
    if y.min() < 0 or y.max() > 1:
        raise ValueError(
            f"With family='binomial', y must hold shares from 0 to 1, but runs from "
            f"{y.min():g} to {y.max():g}. Divide the successes by their trials, and "
            "pass those as trials=."
        )
    if are_whole(y * trials):
        return
    if not are_given:
        raise ValueError(
            "With family='binomial', y holds shares between 0 and 1, whose precision "
            "depends on their numbers of trials. Pass those as trials=, not as "
            "sample_weight."
        )
    warn(
        "y times trials should be whole numbers of successes, but is not. Check that y "
        "is the share of those very trials, and was not rounded."
    )


def read_events(
    y: Any, n_samples: int, rows: IntArray | None = None
) -> tuple[BoolArray, FloatArray]:
    """Return whether each sample had the event, and how long it was followed.

    Times that differ only by rounding all become the least of them.
    """
    events, times = _columns(as_columns(y))
    events = read_column(events, "y's event", n_samples, rows)
    codes = pd.unique(events).tolist()
    if any(code not in (0, 1) for code in codes):
        raise ValueError(
            "y's event must be yes or no: True or 1 for an event, and False or 0 for "
            f"a censored time. It holds {codes[:5]}. Compare it with the value that "
            "means an event, as in status == 2."
        )
    if getattr(times.dtype, "kind", "O") == "M":
        raise ValueError(
            "y's time must hold numbers or time spans, not dates. Give the time since "
            "each sample's start, as in end - start."
        )
    times = read_numbers(in_days(times), "y's time", n_samples, rows)
    if (times < 0).any():
        first = np.argmax(times < 0)
        raise ValueError(
            f"y has {np.sum(times < 0)} negative time(s), first {times[first]:g} in "
            f"sample {first if rows is None else rows[first]}. Count each time from "
            "the start of follow-up, and drop samples that left before it."
        )
    distinct, places = np.unique(times, return_inverse=True)
    is_new = np.r_[True, np.diff(distinct) > TIED * distinct[1:]]
    return events.astype(bool), distinct[is_new][np.cumsum(is_new) - 1][places]


def in_days(times: Any) -> Any:
    """Return time spans as an array of days, and other values as they are."""
    values = np.atleast_1d(times)
    if values.ndim > 1 or not pd.api.types.infer_dtype(values).startswith("timedelta"):
        return times
    return (pd.to_timedelta(values) / pd.Timedelta(days=1)).to_numpy()


def _columns(y: Any) -> tuple[Any, Any]:
    """Return the events and the times, from a frame or a structured array."""
    fields: Any = getattr(getattr(y, "dtype", None), "names", None) or ()
    names = list(y.columns if isinstance(y, pd.DataFrame) else fields)
    if {"event", "time"} <= set(names):
        if len(names) > 2:
            raise ValueError(
                f"y has the columns {names}, and only 'event' and 'time' can be used. "
                "Leave the others out. Late entry and strata are not supported."
            )
        return y["event"], y["time"]
    # scikit-survival goes by position, whatever the names.
    if len(fields) == 2 and y.dtype[0].kind == "b":
        return y[fields[0]], y[fields[1]]
    has = f"has the columns {names}" if names else "has no named columns"
    raise ValueError(
        f"y must be a frame or a structured array of 'event' and 'time', but {has}. "
        "Pass pd.DataFrame({'event': died, 'time': years})."
    )


def labels_of(y: Any) -> Any:
    """Return a stand-in for y that has only its length and its samples' labels."""
    if isinstance(y, pd.Series | pd.DataFrame):
        return pd.Series(0.0, y.index)
    names = as_curves(y).sample_names
    if all(name is None for name in names):
        return np.zeros(len(names))
    return pd.Series(0.0, pd.Index(names, tupleize_cols=False))


def grid_of(y: Any) -> FloatArray:
    """Return the points, ascending, on which curves are fitted."""
    if isinstance(y, FDataBasis):
        count = max(_POINTS_PER_FUNCTION * y.n_basis, _FEWEST_POINTS)
        start, stop = y.domain_range[0]
        return np.linspace(start, stop, count)
    grid = np.sort(np.asarray(y.grid_points[0], float))
    if len(grid) < 2 or not (np.diff(grid) > 0).all():
        raise ValueError(
            "The grid of y must have two or more points, all different. Average "
            "repeated points, or pass one number for each sample as an array."
        )
    return grid


def read_curves(
    y: Any, grid: FloatArray, n_samples: int, rows: IntArray | None = None
) -> FloatArray:
    """Return the curves at ``rows`` on a grid; only those need all their values.

    A basis is evaluated, and another grid is interpolated linearly.
    """
    if len(y) != n_samples:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_samples} and {len(y)}. "
            "Give y one curve for each sample of X."
        )
    is_basis = isinstance(y, FDataBasis)
    points = np.array(y.domain_range[0]) if is_basis else grid_of(y)
    slack = 1e-9 * np.ptp(grid)
    if points[0] > grid[0] + slack or points[-1] < grid[-1] - slack:
        raise ValueError(
            f"y runs from {points[0]:g} to {points[-1]:g}, but the model's curves "
            f"run from {grid[0]:g} to {grid[-1]:g}. Pass curves that cover that range."
        )
    rows = np.arange(n_samples) if rows is None else rows
    given = y.coefficients if is_basis else y.data_matrix[..., 0]
    if np.iscomplexobj(given):
        raise ValueError(
            "y has complex values. Fit its real and imaginary parts apart."
        )
    values = np.ma.filled(given.astype(float), np.nan)[rows]
    if len(bad := rows[~np.isfinite(values).all(axis=1)]):
        raise ValueError(
            f"y has gaps or infinite values in {len(bad)} curve(s), first in sample "
            f"{bad[0]}. Fill the gaps with scikit-fda's MissingValuesInterpolation, "
            "or drop those samples. The imputer fills X alone."
        )
    if is_basis:
        return np.asarray(values @ y.basis(grid)[..., 0])
    values = values[:, np.argsort(y.grid_points[0])]
    return np.array([np.interp(grid, points, row) for row in values])

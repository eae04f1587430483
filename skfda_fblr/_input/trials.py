"""The numbers of trials that a binomial response is a share of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.types import FloatArray, IntArray
from .._runtime.caller import warn
from .door import as_columns
from .table import by_name, read_columns

# Single precision moves a number by less than this share of it; any number is that near
# a whole one if it is large enough, so there is a limit too.
_ROUNDING, _MOST_ROUNDING = 1e-6, 0.01


def are_whole(numbers: FloatArray) -> bool:
    """Say whether all the numbers are whole, but for rounding."""
    limits = np.minimum(_ROUNDING * np.abs(numbers), _MOST_ROUNDING)
    return bool((np.abs(numbers - np.round(numbers)) <= limits).all())


def check_takes_trials(family: Any) -> None:
    """Refuse trials for any family but the binomial."""
    if family != "binomial":
        raise ValueError(
            "trials are only for the regressor with family='binomial'. Use that, or "
            "leave them out. The exposure of a count goes in offset=, as its log."
        )


def read_trials(
    trials: Any, names: Sequence[Any], n_samples: int, rows: IntArray | None = None
) -> FloatArray:
    """Return a row for each response, from one number, one column or that many."""
    if np.ndim(trials := as_columns(trials)) == 0:
        trials = np.full(n_samples, 1 if trials is None else trials)
    found = read_columns(by_name(trials, names), "trials", n_samples, rows).T
    if len(found) not in (1, len(names)):
        raise ValueError(
            f"trials has {len(found)} columns for {len(names)} response(s). Give one "
            "number per sample, or a column for each response."
        )
    if (whole := np.round(found)).min() < 1 or not are_whole(found):
        odd = (
            found.min() if whole.min() < 1 else found.flat[abs(found - whole).argmax()]
        )
        raise ValueError(
            f"trials must be whole numbers of at least 1, but holds {odd:g}. Drop any "
            "sample with no trials, and pass other weights as sample_weight."
        )
    return np.broadcast_to(whole, (len(names), whole.shape[1]))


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

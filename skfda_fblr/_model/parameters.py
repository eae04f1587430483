"""Checks on the estimators' parameters."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from skfda.representation import FData
from sklearn.utils import check_random_state

from .._core.design.options import Options
from .._core.types import FloatArray
from .._runtime.caller import warn

# The parameters that may be a dict by column, and what a column left out gets.
_BY_COLUMN = {
    "n_components": "auto",
    "smoothing_parameter": "auto",
    "regularization": None,
    "coef_basis": None,
    "covariance": None,
    "init": "auto",
}
DEFAULT_TOL, DEFAULT_CV = 1e-5, 5


def bad(name: str, expected: str, value: Any) -> ValueError:
    """Return the error for a parameter that is not what was expected."""
    return ValueError(f"The {name!r} parameter must be {expected}; got {value!r}.")


def is_count(value: Any, least: int = 1) -> bool:
    """Say whether this is a whole number, not a bool, and large enough."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    return is_whole and value >= least


def is_amount(value: Any) -> bool:
    """Say whether this is a finite number, zero or more."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and 0 <= value < np.inf


def is_one_of(value: Any, *choices: str) -> bool:
    """Say whether this is one of some strings."""
    return isinstance(value, str) and value in choices


def check_flag(name: str, value: Any) -> None:
    """Refuse anything but a bool."""
    if not isinstance(value, bool | np.bool_):
        raise bad(name, "True or False", value)


def check_level(level: Any) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not is_amount(level) or not 0 < level < 1:
        raise bad("level", "between 0 and 1, such as 0.95", level)


def check_interval(level: Any, of: Any) -> None:
    """Check the arguments of ``predict_interval``."""
    check_level(level)
    if not is_one_of(of, "response", "mean"):
        raise bad("of", "'response' or 'mean'", of)


def per_axis(name: str, value: Any, n_axes: int) -> tuple[Any, ...]:
    """Return one value for each axis, from one for all or one for each."""
    if not isinstance(value, tuple | list):
        return (value,) * n_axes
    if len(value) != n_axes:
        expected = f"one value, one for each of the {n_axes} axes, or a dict by column"
        raise bad(name, expected, value)
    return tuple(value)


def read_rank(value: Any, shape: tuple[int, ...]) -> int | str:
    """Return ``n_components``."""
    if is_one_of(value, "auto", "full"):
        return str(value)
    if not is_count(value):
        raise bad("n_components", "a positive integer, 'full' or 'auto'", value)
    most = int(np.prod(sorted(shape)[:-1]))
    if value > most and len(shape) > 1:
        raise bad("n_components", f"at most {most} on a grid of shape {shape}", value)
    return int(value)


def read_tuning(value: Any, n_axes: int) -> FloatArray | str:
    """Return ``smoothing_parameter``."""
    if is_one_of(value, "auto", "igcv", "cv"):
        return str(value)
    given = value.tolist() if isinstance(value, np.ndarray) else value
    penalties = per_axis("smoothing_parameter", given, n_axes)
    if not all(map(is_amount, penalties)):
        expected = "'auto', 'igcv', 'cv', or a number >= 0 for each axis"
        raise bad("smoothing_parameter", expected, value)
    return np.array(penalties, dtype=float)


def read_rng(value: Any) -> Any:
    """Return ``random_state`` as a NumPy generator of either kind."""
    if isinstance(value, np.random.Generator):
        return value
    try:
        return check_random_state(value)
    except ValueError as error:
        raise bad("random_state", "None, a seed or a generator", value) from error


def check_options(model: Any) -> None:
    """Check the parameters that do not depend on the data."""
    check_flag("fit_intercept", model.fit_intercept)
    check_flag("deflation", model.deflation)
    if not is_amount(model.tol):
        raise bad("tol", "a number >= 0", model.tol)
    if not is_count(model.max_iter):
        raise bad("max_iter", "a positive integer", model.max_iter)
    if not (isinstance(model.verbose, bool | np.bool_) or is_count(model.verbose, 0)):
        raise bad("verbose", "a bool or an integer >= 0", model.verbose)
    jobs, cv = model.n_jobs, model.cv
    if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
        raise bad("n_jobs", "None or a non-zero integer", jobs)
    is_splits = hasattr(cv, "split") or np.iterable(cv)
    if isinstance(cv, str) or not (cv is None or is_count(cv, 2) or is_splits):
        raise bad("cv", "a number of folds >= 2, a splitter or a list of splits", cv)


def for_column(model: Any, name: Any, names: list[Any]) -> dict[str, Any]:
    """Return the parameters that may be a dict by column, for one of the columns."""
    asked = {}
    for parameter, default in _BY_COLUMN.items():
        value = asked[parameter] = getattr(model, parameter)
        if isinstance(value, Mapping):
            if not set(value) <= set(names):
                raise bad(parameter, f"keyed by the functional columns {names}", value)
            asked[parameter] = value.get(name, default)
    if model.deflation and is_one_of(asked["n_components"], "full"):
        raise bad("n_components", "an integer or 'auto' with deflation=True", "full")
    init = asked["init"]
    is_estimator = hasattr(init, "fit") and not isinstance(init, type)
    if not (
        is_one_of(init, "auto", "ridge") or isinstance(init, FData) or is_estimator
    ):
        raise bad(
            "init", "'auto', 'ridge', one surface as FData, or an estimator", init
        )
    return asked


def has_own_cv(model: Any) -> bool:
    """Say whether the user chose the folds."""
    return model.cv is not None


def warn_of_unused(model: Any, methods: Sequence[Options]) -> None:
    """Warn of each parameter that was set, and that no predictor's method reads."""
    paper = [each for each in methods if each.uses_paper_penalty]
    needs = {
        "tol": (
            model.tol != DEFAULT_TOL and all(each.rank == "full" for each in paper),
            "block descent, which needs a limited rank and a smoothing_parameter "
            "other than 'auto'",
        ),
        "cv": (
            has_own_cv(model)
            and not (is_count(model.cv) and model.cv == DEFAULT_CV)
            and not any(m.tunes_by("cv") or not m.uses_paper_penalty for m in methods),
            "the default method, and smoothing_parameter='cv'",
        ),
        "covariance": (
            model.covariance is not None and not paper,
            "the paper's penalty, which needs n_components='full' or a "
            "smoothing_parameter other than 'auto'",
        ),
        "n_jobs": (
            model.n_jobs not in (None, 1)
            and not any(m.tunes_by("cv") or m.tunes_by("igcv") for m in methods),
            "searches over a grid of penalties, as with smoothing_parameter='cv'",
        ),
        "init": (
            not is_one_of(model.init, "auto")
            and all(m.rank == "full" for m in methods),
            "fits of a limited rank",
        ),
    }
    for name, (is_unused, use) in needs.items():
        if is_unused:
            warn(f"{name} has no effect on this fit. It is for {use}. Leave it out.")


def check_nonlinear(model: Any, methods: Sequence[Options]) -> None:
    """Refuse the options that say nothing about the axis of X's value."""
    check_flag("nonlinear", model.nonlinear)
    if not model.nonlinear:
        return
    if not all(isinstance(each.tuning, str) for each in methods):
        expected = "'auto', 'igcv' or 'cv' with nonlinear=True"
        raise bad("smoothing_parameter", expected, model.smoothing_parameter)
    if model.covariance is not None:
        raise bad("covariance", "None with nonlinear=True", "a covariance")
    if not model.fit_intercept:
        raise bad(
            "fit_intercept", "True with nonlinear=True, as curves are centred", False
        )


def check_width(width: Any) -> None:
    """Refuse a smoothing width that is no share of an axis."""
    if not is_amount(width) or width > 1:
        raise bad("width", "a share of each axis from 0 to 1, such as 0.1", width)

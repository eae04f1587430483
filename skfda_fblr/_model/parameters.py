"""The estimators' parameters, and the checks on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from skfda.representation import FData
from sklearn.utils import check_random_state

from .._core.fit import Options
from .._core.tensor import FloatArray
from .._impute.imputer import PACEImputer
from .._runtime.caller import warn

_PER_AXIS = "smoothing_parameter", "regularization", "coef_basis", "covariance"
# These may be a dict by column, in which a column that is left out gets the default.
_BY_COLUMN = "n_components", *_PER_AXIS, "init", "integration"
DEFAULT_TOL, DEFAULT_CV = 1e-5, 5


@dataclass(kw_only=True, eq=False, repr=False)
class Parameters:
    """The parameters that the regressors, the classifier and the survival model share.

    As a dataclass it has the constructor that scikit-learn asks for, which only stores
    its arguments.
    """

    nonlinear: bool = False
    smooth: Any = None
    imputer: Any = None
    n_components: Any = "auto"
    smoothing_parameter: Any = "auto"
    regularization: Any = None
    coef_basis: Any = None
    covariance: Any = None
    init: Any = "auto"
    grid_points: Any = None
    integration: Any = "auto"
    tol: float = DEFAULT_TOL
    max_iter: int = 1000
    cv: Any = None
    n_jobs: int | None = None
    random_state: Any = None
    verbose: int = 0


@dataclass(kw_only=True)
class Spec(Parameters):
    """An estimator's parameters, as its class documents them. No fit sees more of it.

    Those that need X's shape or its columns to be checked stay as they were given, and
    ``for_column`` reads them.

    Attributes:
        n_axes: How many arguments X must have; ``None`` for any number.
        takes_curves: Whether a frame may also have columns of curves.
    """

    n_axes: int | None
    takes_curves: bool = False
    fit_intercept: bool = True
    deflation: bool = False

    @classmethod
    def from_params(cls, estimator: Any, n_axes: int | None) -> "Spec":
        """Check the parameters that do not depend on the data."""
        names = {field.name for field in fields(cls)} - {"n_axes", "takes_curves"}
        given = {name: getattr(estimator, name) for name in names}
        spec = cls(**given, n_axes=n_axes, takes_curves=True)
        for name in "fit_intercept", "deflation", "nonlinear":
            check_flag(name, getattr(spec, name))
        if not isinstance(spec.imputer, PACEImputer | None):
            raise bad("imputer", "None or a PACEImputer", spec.imputer)
        read_rng(spec.random_state or 0)
        if not is_amount(spec.tol):
            raise bad("tol", "a number >= 0", spec.tol)
        if not is_count(spec.max_iter):
            raise bad("max_iter", "a positive integer", spec.max_iter)
        if not (isinstance(spec.verbose, bool | np.bool_) or is_count(spec.verbose, 0)):
            raise bad("verbose", "a bool or an integer >= 0", spec.verbose)
        jobs, cv = spec.n_jobs, spec.cv
        if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
            raise bad("n_jobs", "None or a non-zero integer", jobs)
        is_splits = hasattr(cv, "split") or np.iterable(cv)
        if isinstance(cv, str) or not (cv is None or is_count(cv, 2) or is_splits):
            raise bad("cv", "2 or more folds, a splitter or a list of splits", cv)
        # Neither of these says anything about the axis of X's value.
        if spec.nonlinear and spec.covariance is not None:
            raise bad("covariance", "None with nonlinear=True", "a covariance")
        if spec.nonlinear and not spec.fit_intercept:
            raise bad("fit_intercept", "True with nonlinear=True", False)
        return spec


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
    """Reject anything but a bool."""
    if not isinstance(value, bool | np.bool_):
        raise bad(name, "True or False", value)


def check_level(level: Any) -> None:
    """Reject a confidence level outside (0, 1)."""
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


def for_column(spec: Spec, name: Any, names: list[Any]) -> dict[str, Any]:
    """Return the parameters that may be a dict by column, for one of the columns."""
    asked = {}
    for parameter in _BY_COLUMN:
        value = asked[parameter] = getattr(spec, parameter)
        if isinstance(value, Mapping):
            if not set(value) <= set(names):
                raise bad(parameter, f"keyed by the functional columns {names}", value)
            asked[parameter] = value.get(name, getattr(Spec, parameter))
    if spec.deflation and is_one_of(asked["n_components"], "full"):
        raise bad("n_components", "an integer or 'auto' with deflation=True", "full")
    if spec.nonlinear and not isinstance(tuning := asked["smoothing_parameter"], str):
        expected = "'auto', 'igcv' or 'cv' with nonlinear=True"
        raise bad("smoothing_parameter", expected, tuning)
    init = asked["init"]
    is_estimator = hasattr(init, "fit") and not isinstance(init, type)
    is_named = is_one_of(init, "auto", "ridge")
    if not (is_named or is_estimator or isinstance(init, FData)):
        raise bad("init", "'auto', 'ridge', an FData surface, or an estimator", init)
    return asked


def warn_of_unused(spec: Spec, methods: Sequence[Options]) -> None:
    """Warn of each parameter that was set, and that no predictor's method reads."""
    paper = [method for method in methods if method.uses_paper_penalty]
    needs = {
        "tol": (
            spec.tol != DEFAULT_TOL and all(m.rank == "full" for m in paper),
            "block descent, which needs a limited rank and a smoothing_parameter "
            "other than 'auto'",
        ),
        "cv": (
            spec.cv is not None
            and not (is_count(spec.cv) and spec.cv == DEFAULT_CV)
            and not any(
                m.criterion == "cv" or not m.uses_paper_penalty for m in methods
            ),
            "the default method, and smoothing_parameter='cv'",
        ),
        "covariance": (
            spec.covariance is not None and not paper,
            "the paper's penalty, which needs n_components='full' or a "
            "smoothing_parameter other than 'auto'",
        ),
        "n_jobs": (
            spec.n_jobs not in (None, 1)
            and not any(m.criterion in ("cv", "igcv") for m in methods),
            "searches over a grid of penalties, as with smoothing_parameter='cv'",
        ),
        "init": (
            not is_one_of(spec.init, "auto") and all(m.rank == "full" for m in methods),
            "fits of a limited rank",
        ),
    }
    for name, (is_unused, use) in needs.items():
        if is_unused:
            warn(f"{name} has no effect on this fit. It is for {use}. Leave it out.")


def check_width(width: Any) -> None:
    """Reject a smoothing width that is no share of an axis."""
    if not is_amount(width) or width > 1:
        raise bad("width", "a share of each axis from 0 to 1, such as 0.1", width)

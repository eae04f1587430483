"""The stored state of the estimators and baselines.

A pickle holds results alone, as arrays, dicts, builtins and public classes. A private
class is stored as a dict of its fields, under the name that it has in ``KINDS``. Those
names and fields are the format; the classes are free to move. To read a deferred field
computes it, so nothing is left to compute when a model is opened.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pandas as pd

from ._core.axis import Axis, Penalty
from ._core.cox import Cox
from ._core.families import FAMILIES
from ._core.jacobians import Product, Sum, Terms
from ._core.kriging import Kriging
from ._core.mixture import Posterior, Sandwich
from ._core.random_effects import Field, Intercepts, Series
from ._core.ridge import Covariance
from ._core.value_basis import Curve
from ._format import FORMAT_VERSION, from_earlier_format
from ._input.covariates import Covariates
from ._input.domain import Domain
from ._model.fitted.hazard import Baseline, Hazard
from ._model.fitted.layout import Layout
from ._model.fitted.novelty import Population, PrincipalComponents
from ._model.fitted.predictor import Predictor
from ._model.fitted.response_basis import ResponseCurves
from ._model.fitted.results import Coefficient, Equation, Review
from ._model.fitted.sampling import Grouping, Sampling

KINDS: dict[str, type] = {
    "axis": Axis,
    **FAMILIES,
    "baseline": Baseline,
    "coefficient": Coefficient,
    "covariance": Covariance,
    "covariates": Covariates,
    "cox": Cox,
    "curve": Curve,
    "domain": Domain,
    "equation": Equation,
    "field": Field,
    "grouping": Grouping,
    "hazard": Hazard,
    "intercepts": Intercepts,
    "kriging": Kriging,
    "layout": Layout,
    "penalty": Penalty,
    "population": Population,
    "posterior": Posterior,
    "predictor": Predictor,
    "principal components": PrincipalComponents,
    "product": Product,
    "response curves": ResponseCurves,
    "review": Review,
    "sampling": Sampling,
    "sandwich": Sandwich,
    "series": Series,
    "sum": Sum,
    "terms": Terms,
}
# The fields that are stored under another name than their own.
_STORED_AS: dict[type, dict[str, str]] = {
    Posterior: {"jacobians": "expansions"},
    Kriging: {"random_effects": "components", "shrinkage": "trust"},
    Field: {"labels": "keys", "levels": "sites"},
    Intercepts: {"labels": "keys", "levels": "sites"},
    Series: {"labels": "keys", "levels": "sites"},
}
_NAMES = {kind: name for name, kind in KINDS.items()}
_CONVERTED = "_layout", "_equations", "_domain", "_curves"


def store(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes in the current format."""
    plain = {name: _to_plain(state[name]) for name in _CONVERTED if name in state}
    if isinstance(variances := state.get("group_variance_"), pd.Series):
        # A Series' own pickle may need pyarrow, and the same version of pandas.
        plain["group_variance_"] = variances.to_dict()
    return {**state, **plain, "_format_version": FORMAT_VERSION}


def restore(stored: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes from any format up to the current one."""
    return from_earlier_format(stored, "model") or rebuilt(stored, KINDS)


def rebuilt(stored: dict[str, Any], kinds: Mapping[str, Any]) -> dict[str, Any]:
    """Undo ``store``, given what builds each kind from its fields."""
    state = {name: value for name, value in stored.items() if name != "_format_version"}
    state |= {n: _from_plain(state[n], kinds) for n in _CONVERTED if n in state}
    if isinstance(state.get("group_variance_"), dict):
        state["group_variance_"] = pd.Series(state["group_variance_"])
    return state


def _to_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_to_plain, value))
    if type(value) not in _NAMES:
        return value
    stored_as, parts = _STORED_AS.get(type(value), {}), {"_kind": _NAMES[type(value)]}
    for name in (field.name for field in fields(value)):
        parts[stored_as.get(name, name)] = _to_plain(getattr(value, name))
    return parts


def _from_plain(value: Any, kinds: Mapping[str, Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_from_plain(each, kinds) for each in value)
    if type(value) is not dict or "_kind" not in value:
        return value
    parts = {name: _from_plain(part, kinds) for name, part in value.items()}
    build = kinds[parts.pop("_kind")]
    names = {stored: name for name, stored in _STORED_AS.get(build, {}).items()}
    return build(**{names.get(name, name): part for name, part in parts.items()})

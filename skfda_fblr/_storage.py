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
from ._core.value_basis import ValueBasis
from ._format import FORMAT_VERSION, from_earlier_format
from ._input.covariates import Covariates
from ._input.domain import Domain
from ._model.fitted.hazard import Baseline, CoxResult
from ._model.fitted.novelty import Population, PrincipalComponents
from ._model.fitted.predictor import Predictor
from ._model.fitted.response_basis import ResponseCurves
from ._model.fitted.results import Coefficient, Contrasts, Result, Validation
from ._model.fitted.sampling import Grouping, Sampling
from ._model.fitted.schema import Schema
from ._model.fitted.smooth import Smooth

KINDS: dict[str, type] = {
    "axis": Axis,
    **FAMILIES,
    "baseline": Baseline,
    "coefficient": Coefficient,
    "contrasts": Contrasts,
    "covariance": Covariance,
    "covariates": Covariates,
    "cox": Cox,
    "curve": ValueBasis,
    "domain": Domain,
    "equation": Result,
    "field": Field,
    "grouping": Grouping,
    "hazard": CoxResult,
    "intercepts": Intercepts,
    "kriging": Kriging,
    "layout": Schema,
    "penalty": Penalty,
    "population": Population,
    "posterior": Posterior,
    "predictor": Predictor,
    "principal components": PrincipalComponents,
    "product": Product,
    "response curves": ResponseCurves,
    "review": Validation,
    "sampling": Sampling,
    "sandwich": Sandwich,
    "series": Series,
    "smooth": Smooth,
    "sum": Sum,
    "terms": Terms,
}
_NAMES = {kind: name for name, kind in KINDS.items()}
# The estimators' private attributes, with the names that they are stored under.
_ATTRIBUTES = {
    "_schema": "_layout",
    "_results": "_equations",
    "_domain": "_domain",
    "_curves": "_curves",
}
# The fields that are stored under another name than their own, by kind.
_STORED_AS = {
    "coefficient": {"nonlinear_weight": "curved_weight"},
    "kriging": {"random_effects": "components", "shrinkage": "trust"},
    "posterior": {"jacobians": "expansions"},
    "predictor": {"value_basis": "curve"},
    "review": {"is_outlier": "is_wild", "n_clusters": "n_units"},
    **{kind: {"validation": "review"} for kind in ("equation", "hazard")},
    **{
        kind: {"labels": "keys", "levels": "sites"}
        for kind in ("field", "intercepts", "series")
    },
}


def store(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes in the current format."""
    stored = state | {"_format_version": FORMAT_VERSION}
    for name in filter(state.__contains__, _ATTRIBUTES):
        stored[_ATTRIBUTES[name]] = _to_plain(stored.pop(name))
    if isinstance(variances := state.get("group_variance_"), pd.Series):
        # A Series' own pickle may need pyarrow, and the same version of pandas.
        stored["group_variance_"] = variances.to_dict()
    return stored


def restore(stored: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes from any format up to the current one."""
    return from_earlier_format(stored, "model") or rebuilt(stored, KINDS)


def rebuilt(stored: dict[str, Any], kinds: Mapping[str, Any]) -> dict[str, Any]:
    """Undo ``store``, given what builds each kind from its fields."""
    state = {name: value for name, value in stored.items() if name != "_format_version"}
    for name, stored_as in _ATTRIBUTES.items():
        if stored_as in state:
            state[name] = _from_plain(state.pop(stored_as), kinds)
    if isinstance(state.get("group_variance_"), dict):
        state["group_variance_"] = pd.Series(state["group_variance_"])
    return state


def _to_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_to_plain, value))
    if type(value) not in _NAMES:
        return value
    kind = _NAMES[type(value)]
    stored_as, parts = _STORED_AS.get(kind, {}), {"_kind": kind}
    for name in (field.name for field in fields(value)):
        parts[stored_as.get(name, name)] = _to_plain(getattr(value, name))
    return parts


def _from_plain(value: Any, kinds: Mapping[str, Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_from_plain(part, kinds) for part in value)
    if type(value) is not dict or "_kind" not in value:
        return value
    parts = {name: _from_plain(part, kinds) for name, part in value.items()}
    kind = parts.pop("_kind")
    names = {stored: name for name, stored in _STORED_AS.get(kind, {}).items()}
    return kinds[kind](**{names.get(name, name): part for name, part in parts.items()})

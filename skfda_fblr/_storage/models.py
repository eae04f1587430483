"""The stored state of the estimators and baselines.

A private class is stored as a dict of its fields, under the name that it has in
``_KINDS``. Those names and fields are the format; the classes are free to move.
"""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from .._core.cox import Cox
from .._core.dependence.components import Field, Intercepts, Series
from .._core.design.axis import Axis
from .._core.design.coordinates import Penalty
from .._core.design.curve import Curve
from .._core.design.expansions import Product, Sum, Terms
from .._core.families import FAMILIES
from .._core.inference.kriging import Kriging
from .._core.inference.novelty import Reference
from .._core.inference.significance import FlipTest, KnownTest
from .._core.linalg.linear import Covariance
from .._core.solvers.posterior import Posterior, Sandwich
from .._core.solvers.problem import Samples
from .._input.surfaces import Domain
from .._model.fitted.equation import Coefficient, Equation, Review
from .._model.fitted.hazard import Baseline, Hazard
from .._model.fitted.layout import Covariates, Layout
from .._model.fitted.population import Population
from .._model.fitted.predictor import Predictor
from .._model.fitted.response_curves import ResponseCurves
from .._model.fitted.sampling import Grouping, Sampling
from .._model.parameters import DEFAULT_CV
from . import FORMAT_VERSION, format1, format2, format3
from .channels import with_channels

_KINDS: dict[str, type] = {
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
    "flip test": FlipTest,
    "grouping": Grouping,
    "hazard": Hazard,
    "intercepts": Intercepts,
    "known test": KnownTest,
    "kriging": Kriging,
    "layout": Layout,
    "penalty": Penalty,
    "population": Population,
    "posterior": Posterior,
    "predictor": Predictor,
    "product": Product,
    "reference": Reference,
    "response curves": ResponseCurves,
    "review": Review,
    "samples": Samples,
    "sampling": Sampling,
    "sandwich": Sandwich,
    "series": Series,
    "sum": Sum,
    "terms": Terms,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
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
    state = dict(stored)
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            "This model was saved by a later skfda_fblr. Upgrade to open it."
        )
    if version < 3 and type(state.get("cv")) is int and state["cv"] == DEFAULT_CV:
        # That was the default, and then asked for no folds of its own.
        state["cv"] = None
    if version == 1:
        return format1.migrate(state)
    if version == 2:
        state = format2.migrate(state)
    state |= {n: _from_plain(state[n]) for n in _CONVERTED if n in state}
    if isinstance(state.get("group_variance_"), dict):
        state["group_variance_"] = pd.Series(state["group_variance_"])
    layout = stored.get("_layout")
    if layout and "is_channels" not in layout["predictors"][0]["axes"][0]:
        state["_layout"] = with_channels(state["_layout"])
    if layout and version < 4:
        equations = list(map(format3.with_whole_offset, state["_equations"]))
        state["_layout"] = format3.with_bases(state["_layout"], equations[0])
        pairs = zip(equations, state["_equations"], strict=True)
        if any(moves := [new.shift - old.shift for new, old in pairs]):
            state["intercept_"] += np.reshape(moves, np.shape(state["intercept_"]))[()]
        state["_equations"] = equations
    return state


def _to_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_to_plain, value))
    if isinstance(value, FlipTest):
        # Another processor, or release, would draw other flips.
        value = KnownTest(value.p_value)
    if type(value) not in _NAMES:
        return value
    parts = {each.name: _to_plain(getattr(value, each.name)) for each in fields(value)}
    return {"_kind": _NAMES[type(value)], **parts}


def _from_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_from_plain, value))
    if type(value) is not dict or "_kind" not in value:
        return value
    parts = {name: _from_plain(part) for name, part in value.items()}
    return _KINDS[parts.pop("_kind")](**parts)

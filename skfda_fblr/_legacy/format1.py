"""Open estimators of format 1, whose pickles name private classes."""

from typing import Any

import numpy as np

from .._core.axis import Axis
from .._core.families import Binomial, Gaussian
from .._core.jacobians import Jacobian, Product, Terms, features_of
from .._core.mixture import Posterior
from .._core.ridge import Covariance
from .._core.tensor import inner
from .._input.covariates import Covariates
from .._input.domain import Domain
from .._model.fitted.predictor import Predictor
from .._model.fitted.results import Coefficient, Result
from .._model.fitted.schema import Schema
from .format3 import with_channels

# Format 1 stored these beside what they are derived from.
_DERIVED = (
    *("coef_", "factors_", "n_components_", "smoothing_parameter_"),
    *("regularization_", "coef_basis_", "grid_points_"),
)


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that the same estimator has today."""
    if "n_components" in state:
        state |= {"nonlinear": False, "smooth": None, "imputer": None}
        state["integration"] = "auto"
        # Only the classifier has a loss.
        if "loss" not in state:
            state["family"] = "gaussian"
    if "noise_variance_" in state:
        state["dispersion_"] = state["noise_variance_"]
    if "_results" in state:
        state |= {"group_variance_": 0 * abs(state["intercept_"]), "replicates_": []}
        if "loss" in state:
            # The classifier fitted each class against the rest.
            state["_is_multinomial"] = False
        else:
            state["_response_names"] = []
    if "_domain" in state:
        state["_domain"] = Domain(**vars(state["_domain"]))
    if old := state.pop("_predictor", None):
        state["_schema"] = _schema(old.layout)
        state["_results"] = [_result(old, Coefficient(old.coef))]
    elif olds := state.pop("_results", None):
        known, criterion = state.pop("_known_covariance"), state.pop("_criterion")
        state["_schema"] = _schema(olds[0].predictor.layout)
        state["_results"] = [
            _result(old.predictor, _coefficient(old, known, criterion)) for old in olds
        ]
        state = {name: value for name, value in state.items() if name not in _DERIVED}
    return state


def _schema(old: Any) -> Schema:
    axes = [Axis(**vars(axis)) for axis in old.axes]
    predictor = Predictor("X", Domain(**vars(old.domain)), axes, old.origin, old.scale)
    fixed = old.unpenalised
    encodings = tuple((name, None, 0) for name in fixed.names)
    covariates = Covariates(fixed.has_intercept, encodings, fixed.centre, fixed.scale)
    return with_channels(Schema([predictor], covariates))


def _coefficient(old: Any, known: Any, criterion: str | None) -> Coefficient:
    unit = 1.0 if criterion == "negative log evidence" else old.predictor.scale**2
    return Coefficient(
        old.predictor.coef,
        old.terms,
        old.levels,
        old.penalties,
        old.regularization,
        known,
        old.covariances,
        old.candidates,
        criterion,
        [(penalties, unit * values) for penalties, values in old.paths],
        old.objectives,
    )


def _result(old: Any, coefficient: Coefficient) -> Result:
    noise = sum(member.weight * member.noise for member in old.members)
    family = Binomial() if old.members and np.isinf(old.dof) else Gaussian(noise)
    members = list(map(_posterior, old.members))
    units = old.shift, old.scale
    return Result([coefficient], old.effects, *units, family, members, old.dof)


def _posterior(old: Any) -> Posterior:
    jacobian: Jacobian | None = None
    covariance, fixed = Covariance(np.empty((0, 0))), old.fixed
    if spread := old.spread:
        parts = vars(spread.covariance)
        covariance = Covariance(parts["root"], parts["seen"], parts["gap"])
        if hasattr(spread, "factors"):
            jacobian = Terms(spread.factors, spread.roots)
        else:
            jacobian = Product(spread.roots, spread.scale)
    return Posterior(
        old.weight,
        [old.coef],
        fixed.on_response - inner(fixed.on_design, old.coef),
        [jacobian],
        covariance,
        features_of([jacobian], [fixed.on_design]),
        fixed.root,
        old.noise,
    )

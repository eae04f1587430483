"""Keep the module names that released pickles use, wherever their classes are now."""

import sys
from importlib import import_module
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]
# Each old module, and the one that holds its classes today.
_MOVED = {
    "_core.pace.kernel": "_impute.pace.kernel",
    "_core.pace.model": "_impute.pace.model",
    "_estimators.bands": "_model.report.bands",
    "_estimators.summary": "_model.report.summary",
    "_imputer": "_impute.imputer",
    "_separability": "_estimators.separability",
}
# Format 1 names these. Pickle needs only an empty class to hang the fields on.
_GONE = {
    "_core.linear": ["Covariance"],
    "_core.posterior": ["FullSpread", "Posterior", "TermsSpread"],
    "_core.problem": ["FixedEffects"],
    "_estimators.axes": ["Axis"],
    "_estimators.dataset": ["Unpenalised"],
    "_estimators.predictor": ["Layout", "Predictor"],
    "_estimators.result": ["Result"],
}


def keep_old_names() -> None:
    """Register the old modules."""
    for old, new in _MOVED.items():
        sys.modules[f"{_PACKAGE}.{old}"] = import_module(f"{_PACKAGE}.{new}")
    for old, names in _GONE.items():
        module = sys.modules[f"{_PACKAGE}.{old}"] = ModuleType(f"{_PACKAGE}.{old}")
        vars(module).update({name: type(name, (), {}) for name in names})

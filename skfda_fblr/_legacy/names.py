"""Keep the module names that released pickles use, wherever their classes are now."""

import sys
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]
# Each old module, and the one that holds its classes today.
_MOVED = {
    "_estimators.bands": "_model.report.bands",
    "_estimators.summary": "_model.report.summary",
    "_imputer": "_impute.imputer",
    "_separability": "_estimators.separability",
}
# Each old class that has another name today.
_RENAMED = {
    "_core.pace.kernel.Kernel": "_impute.pace.process.RowKernel",
    "_core.pace.model.Model": "_impute.pace.process.Process",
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
    for old, new in _RENAMED.items():
        path, _, name = f"{_PACKAGE}.{old}".rpartition(".")
        module = sys.modules.setdefault(path, ModuleType(path))
        setattr(module, name, resolve_name(f"{_PACKAGE}.{new}"))
    for old, names in _GONE.items():
        module = sys.modules[f"{_PACKAGE}.{old}"] = ModuleType(f"{_PACKAGE}.{old}")
        vars(module).update({name: type(name, (), {}) for name in names})

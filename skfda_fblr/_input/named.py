"""Now part of ``table``."""

from typing import Any  # SHIM

from . import table  # SHIM


def take_named(X: Any, named: Any, arguments: Any) -> Any:  # SHIM
    """Return X without the named columns, and the arguments' values."""
    return table.take_named(X, named, arguments)[:2]  # SHIM

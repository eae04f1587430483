"""The stored state of ``PACEImputer``."""

from typing import Any

from .._format import FORMAT_VERSION, from_earlier_format
from .pace.kernel import RowKernel
from .pace.model import FreeCovariance, Process


def store(state: dict[str, Any]) -> dict[str, Any]:
    """Return an imputer's attributes in the current format."""
    stored = {**state, "_format_version": FORMAT_VERSION}
    if "_model" in state:
        model = state["_model"]
        parts = {"kernel": model.kernel, "free": model.free}
        stored["_model"] = model._asdict() | {
            name: part._asdict() for name, part in parts.items() if part is not None
        }
    return stored


def restore(stored: dict[str, Any]) -> dict[str, Any]:
    """Return an imputer's attributes from any format up to the current one."""
    return from_earlier_format(stored, "imputer") or rebuilt(stored)


def rebuilt(stored: dict[str, Any]) -> dict[str, Any]:
    """Undo ``store``."""
    state = {name: value for name, value in stored.items() if name != "_format_version"}
    if "_model" in state:
        fields = state["_model"]
        free = fields["free"] and FreeCovariance(**fields["free"])
        parts = {"kernel": RowKernel(**fields["kernel"]), "free": free}
        state["_model"] = Process(**fields | parts)
    return state

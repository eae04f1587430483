"""The stored state of ``PACEImputer``."""

from typing import Any

from .._core.pace.kernel import Kernel
from .._core.pace.model import Model
from . import FORMAT_VERSION


def store(state: dict[str, Any]) -> dict[str, Any]:
    """Return an imputer's attributes in the current format."""
    stored = {**state, "_format_version": FORMAT_VERSION}
    if "_model" in state:
        model = state["_model"]
        stored["_model"] = model._asdict() | {"kernel": model.kernel._asdict()}
    return stored


def restore(stored: dict[str, Any]) -> dict[str, Any]:
    """Return an imputer's attributes from any format up to the current one."""
    state = dict(stored)
    version = state.pop("_format_version", 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            "This imputer was saved by a later skfda_fblr. Upgrade to open it."
        )
    if version == 1:
        state["pooled"] = True
    elif "_model" in state:
        fields = state["_model"]
        state["_model"] = Model(**fields | {"kernel": Kernel(**fields["kernel"])})
    return state

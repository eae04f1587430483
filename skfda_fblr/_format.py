"""The version of what a pickle holds."""

from importlib import import_module
from typing import Any

FORMAT_VERSION = 4


def from_earlier_format(stored: dict[str, Any], kind: str) -> dict[str, Any] | None:
    """Return today's attributes of a stored ``"model"`` or ``"imputer"``.

    The result is ``None`` if it is in the current format. The code for earlier ones
    depends on the whole package, so it is looked up only here, and only when needed.
    """
    version = stored.get("_format_version", 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {kind} was saved by a later skfda_fblr. Upgrade to open it."
        )
    if version == FORMAT_VERSION:
        return None
    state = {name: value for name, value in stored.items() if name != "_format_version"}
    upgrade = getattr(import_module(f"{__package__}._legacy"), f"upgrade_{kind}")
    return dict(upgrade(state, version))

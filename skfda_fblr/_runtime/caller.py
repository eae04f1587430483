"""Find the caller, so that a warning points at the user's line."""

import sys
import warnings
from traceback import walk_stack

_PACKAGE = __name__.partition(".")[0]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside this package."""
    is_ours = [module.partition(".")[0] == _PACKAGE for module in _callers()]
    warnings.warn(message, category, stacklevel=[*is_ours, False].index(False) + 1)


def is_called_from(*packages: str) -> bool:
    """Say whether the calls that led here pass through all of some packages."""
    modules = _callers()
    return all(any(m.startswith(package) for m in modules) for package in packages)


def _callers() -> list[str]:
    """Return the module of the calling function, then that of its caller, and so on."""
    frames = walk_stack(sys._getframe(1))
    return [frame.f_globals.get("__name__", "") for frame, _ in frames]

"""What a pickle holds: arrays, dicts, builtins and public classes, with a version."""

from .._format import FORMAT_VERSION

__all__ = ["FORMAT_VERSION"]

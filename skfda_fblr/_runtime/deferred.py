"""Results that are computed when they are first read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from .parallel import one_thread

T = TypeVar("T")
Self = TypeVar("Self", bound="HasDeferred")


@dataclass
class _Deferred:
    """Work that is done once. Then it is forgotten, with all the data that it held."""

    work: Callable[[], Any]

    def result(self) -> Any:
        with one_thread():
            value = self.work()
        self.work = lambda: value
        return value


def deferred(work: Callable[[], T]) -> T:
    """Stand for the result of some work, in a field of a ``HasDeferred``.

    The work must not refer to the user's arrays, which may change or be freed.
    """
    return cast(T, _Deferred(work))


class HasDeferred:
    """A dataclass whose fields may be ``deferred``. To pickle it reads them all."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if isinstance(value, _Deferred):
            value = vars(self)[name] = value.result()
        return value

    def updated(self: Self, **changes: Any) -> Self:
        """Return a copy with some fields changed; ``replace`` would read the others."""
        return type(self)(**vars(self) | changes)

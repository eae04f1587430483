"""BLAS threads."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController

from .._core.solvers.backfitting import Block

# Below this many operations per product, threads cost more than they save.
_WORTH_THREADS = 1e9


def threads_for(blocks: Sequence[Block]) -> AbstractContextManager[Any]:
    """Return a context that sets the BLAS threads for these blocks' size."""
    return blas_threads(len(blocks[0].design), max(b.design[0].size for b in blocks))


def blas_threads(n_samples: int, n_coefs: int) -> AbstractContextManager[Any]:
    """Use one BLAS thread for a problem whose matrices are small."""
    if min(n_samples, n_coefs) ** 2 * n_coefs > _WORTH_THREADS:
        return nullcontext()
    return ONE_THREAD


class _OneThread:
    """BLAS has one setting for the process, so the last fit to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


ONE_THREAD = _OneThread()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()

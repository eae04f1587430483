"""BLAS threads."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController

from .._core.solvers.backfitting import Block

# Below this many operations per product, threads cost more than they save.
_WORTH_THREADS = 1e9
_LOCK = Lock()


def threads_for(blocks: Sequence[Block]) -> AbstractContextManager[Any]:
    """Return a context that sets the BLAS threads for these blocks' size."""
    return blas_threads(len(blocks[0].design), max(b.design[0].size for b in blocks))


def blas_threads(n_samples: int, n_coefs: int) -> AbstractContextManager[Any]:
    """Use one BLAS thread for a problem whose matrices are small."""
    if min(n_samples, n_coefs) ** 2 * n_coefs > _WORTH_THREADS:
        return nullcontext()
    return one_thread()


@contextmanager
def one_thread() -> Iterator[None]:
    """Put BLAS on one thread for a while.

    A library's setting may be the whole process's, and threadpoolctl lets only the
    thread that changed it change it back. So each caller restores what it lowered
    itself, and leaves alone a library that is on one thread already.
    """
    with ExitStack() as stack:
        with _LOCK:
            paths = [lib["filepath"] for lib in _blas().info() if _is_threaded(lib)]
            if paths:
                stack.enter_context(_blas().select(filepath=paths).limit(limits=1))
        yield


def _is_threaded(library: dict[str, Any]) -> bool:
    return (library["num_threads"] or 1) > 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")

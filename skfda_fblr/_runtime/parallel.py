"""How a fit uses its process: BLAS threads, parallel work, and a progress bar."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from threading import Lock
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from .._core.fit import Block

# Below this many operations per product, threads cost more than they save.
_WORTH_THREADS = 1e9
_LOCK = Lock()


def threads_for(blocks: Sequence[Block]) -> AbstractContextManager[Any]:
    """Return a context with one BLAS thread, unless the blocks' matrices are large."""
    n_samples, n_coefs = len(blocks[0].design), max(b.design[0].size for b in blocks)
    is_large = min(n_samples, n_coefs) ** 2 * n_coefs > _WORTH_THREADS
    return nullcontext() if is_large else one_thread()


@contextmanager
def one_thread() -> Iterator[None]:
    """Put BLAS on one thread for a while.

    A library's setting may be the whole process's, and threadpoolctl lets only the
    thread that changed it change it back. So each caller restores what it lowered
    itself, and leaves alone a library that is on one thread already.
    """
    with ExitStack() as stack:
        with _LOCK:
            threads = {lib["filepath"]: lib["num_threads"] for lib in _blas().info()}
            paths = [path for path, count in threads.items() if (count or 1) > 1]
            if paths:
                stack.enter_context(_blas().select(filepath=paths).limit(limits=1))
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class Progress:
    """One bar, reused by each stage of a fit; silent unless ``verbose``."""

    def __init__(self, verbose: bool) -> None:
        self._bar = tqdm() if verbose else None

    def close(self) -> None:
        """Finish the bar."""
        if self._bar is not None:
            self._bar.close()

    def stage(self, name: str, total: int | None = None) -> None:
        """Start counting anew."""
        if self._bar is not None:
            self._bar.set_description(name, refresh=False)
            self._bar.total = total
            self._bar.reset()

    def advance(self, count: int = 1) -> None:
        """Count finished work."""
        if self._bar is not None:
            self._bar.update(count)

    def map(
        self, work: Callable[[Any], Any], items: Iterable[Any], n_jobs: int | None
    ) -> Iterator[Any]:
        """Apply a function to each item, in threads if ``n_jobs`` allows."""
        items = list(items)
        self.stage("Cross-validating", len(items))
        results: Iterable[Any] = map(work, items)
        if (workers := min(effective_n_jobs(n_jobs), len(items))) > 1:
            # Threads under any backend, since the work shares the design and this bar.
            parallel = Parallel(workers, backend="threading", return_as="generator")
            results = parallel(map(delayed(work), items))
        for result in results:
            self.advance()
            yield result

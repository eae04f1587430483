"""Progress bars, parallel work and BLAS threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from threading import Lock
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from .._core.backfitting import Block

# Below this many operations per product, threads cost more than they save.
_WORTH_THREADS = 1e9


class Progress:
    """One bar, reused by each stage of a fit; silent unless ``verbose``."""

    def __init__(self, verbose: bool) -> None:
        self._bar = tqdm() if verbose else None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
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
        if effective_n_jobs(n_jobs) > 1:
            parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
            results = parallel(map(delayed(work), items))
        for result in results:
            self.advance()
            yield result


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

"""Progress bars and parallel work."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm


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
        if (workers := min(effective_n_jobs(n_jobs), len(items))) > 1:
            # Threads under any backend, since the work shares the design and this bar.
            parallel = Parallel(workers, backend="threading", return_as="generator")
            results = parallel(map(delayed(work), items))
        for result in results:
            self.advance()
            yield result

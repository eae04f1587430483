"""What a method is asked to do for one predictor."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..types import FloatArray, IntArray

Folds = Sequence[tuple[IntArray, IntArray]]


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, checked and reduced to arrays.

    Attributes:
        tuning: Fixed penalties, or ``"auto"``, ``"igcv"`` or ``"cv"``.
        init: A coefficient to start the terms from, ``"ridge"``, or ``"auto"``.
        map: Applies a function to each item, perhaps in parallel.
        tick: Called after each candidate fit.
    """

    rank: int | str = "auto"
    tuning: FloatArray | str = "auto"
    deflation: bool = False
    init: FloatArray | str = "auto"
    tol: float = 1e-5
    max_iter: int = 1000
    folds: Folds = ()
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    tick: Callable[[], object] = lambda: None

    def tunes_by(self, method: str) -> bool:
        """Say whether the penalties are chosen by the named method."""
        return isinstance(self.tuning, str) and self.tuning == method

    @property
    def is_averaged(self) -> bool:
        """Whether candidates of several ranks are averaged."""
        return self.tunes_by("auto") and self.rank == "auto" and not self.deflation

    @property
    def uses_paper_penalty(self) -> bool:
        """Whether the fit has the three-term penalty, rather than Gaussian priors."""
        return not self.tunes_by("auto") or self.rank == "full"

"""What every kernel offers."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._core.types import FloatArray


class Kernel(BaseEstimator, ABC):
    """A reproducing kernel on an axis mapped to [0, 1].

    Kernels have ``get_params`` and ``set_params``, so a search can tune them.
    """

    def __call__(self, s: ArrayLike, t: ArrayLike) -> FloatArray:
        """Return the kernel's matrix for two arrays of points of [0, 1]."""
        first, second = (np.asarray(x, dtype=float).ravel() for x in (s, t))
        return self._matrix(first[:, None], second[None, :])

    @abstractmethod
    def _matrix(self, s: FloatArray, t: FloatArray) -> FloatArray:
        """Evaluate at a column and a row of points."""

    @abstractmethod
    def basis(
        self, grid_points: ArrayLike, n_basis: int = 32, domain_range: Any = None
    ) -> Any:
        """Return the kernel's own basis for data on a grid.

        Args:
            grid_points: Where the data are observed.
            n_basis: About how many functions to take; fewer if the grid is small.
            domain_range: By default the ends of the grid.
        """

    @abstractmethod
    def norm_matrix(self, basis: Any) -> FloatArray:
        """Return the RKHS inner products of the functions of a basis."""

    def period_of(self, grid_points: ArrayLike) -> float | None:
        """Return the period of an axis with this grid, or ``None`` if it has none."""
        return None

    def _positive(self, name: str) -> float:
        value: Any = getattr(self, name)
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise ValueError(
                f"{name} of {type(self).__name__} must be a positive number, "
                f"got {value!r}."
            )
        return float(value)


def grid_and_range(
    grid_points: ArrayLike, domain_range: Any
) -> tuple[FloatArray, tuple[float, float]]:
    """Return a grid in ascending order, and its domain."""
    grid = np.unique(np.asarray(grid_points, dtype=float))
    low, high = grid[[0, -1]] if domain_range is None else np.ravel(domain_range)
    return grid, (float(low), float(high))

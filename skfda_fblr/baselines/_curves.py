"""Transformers that turn surfaces into curves."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from skfda import FDataGrid
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._core.tensor import FloatArray
from .._estimators.conventions import TakesSurfaces, all_or_nothing
from .._input.reader import Reader
from .._input.surfaces import read_surfaces
from .._model.parameters import bad, check_flag, is_count, is_one_of

Self = TypeVar("Self", bound="_ToCurves")


class _ToCurves(TransformerMixin, TakesSurfaces, ABC):
    """A transformer that makes one curve of each surface."""

    @all_or_nothing
    def fit(self: Self, X: Any, y: Any = None) -> Self:
        """Learn the grids, and which cells lie outside the domain."""
        self._check_parameters()
        self._domain = Reader(read_surfaces(X, self.grid_points, 2, y=y)).domain
        self.grid_points_ = self._domain.grids
        self._note_features(X)
        return self

    def transform(self, X: Any) -> FDataGrid:
        """Return one curve per surface."""
        check_is_fitted(self)
        surfaces = read_surfaces(X, None, 2, fitted=self._domain)
        curves = self._curves(Reader(surfaces, self._domain))
        return curves.copy(sample_names=surfaces.sample_names or None)

    def set_output(self: Self, *, transform: str | None = None) -> Self:
        """Accept a pipeline's setting. Curves stay FData, as the next step needs."""
        return self

    @abstractmethod
    def _check_parameters(self) -> None: ...

    @abstractmethod
    def _curves(self, reader: Reader) -> FDataGrid: ...


@dataclass(kw_only=True, eq=False, repr=False)
class SurfaceVectorizer(_ToCurves):
    """Join a surface's columns, or its rows, into one curve on [0, 1].

    Cells outside the domain become zero.

    Args:
        stack: ``"columns"`` runs along the first axis fastest, as the paper's
            ``vec(X)`` does; ``"rows"`` is its ``vec`` of the transpose.
        snake: Reverse every second piece, so that the pieces meet: ``vec*``.
        grid_points: The grids, where X is a bare array.

    Examples:
        >>> X = np.arange(6).reshape(1, 2, 3)
        >>> SurfaceVectorizer(snake=True).fit_transform(X).data_matrix.ravel()
        array([0., 3., 4., 1., 2., 5.])
    """

    stack: str = "columns"
    snake: bool = False
    grid_points: Any = None

    def _check_parameters(self) -> None:
        if not is_one_of(self.stack, "columns", "rows"):
            raise bad("stack", "'columns' or 'rows'", self.stack)
        check_flag("snake", self.snake)

    def _curves(self, reader: Reader) -> FDataGrid:
        pieces = reader.project([None, None])
        if self.stack == "columns":
            pieces = pieces.transpose(0, 2, 1)
        if self.snake:
            pieces[:, 1::2] = pieces[:, 1::2, ::-1]
        values = pieces.reshape(len(pieces), -1)
        return FDataGrid(values, np.linspace(0, 1, values.shape[1]))


@dataclass(kw_only=True, eq=False, repr=False)
class SurfaceAverager(_ToCurves):
    """Average a surface over one axis, as hours are averaged into days.

    Each point counts by the width of its cell, so on an even grid this is the plain
    mean. Cells outside the domain are left out.

    Args:
        axis: The axis to average over, 0 or 1.
        grid_points: The grids, where X is a bare array.

    Examples:
        >>> X = np.arange(6).reshape(1, 2, 3)
        >>> SurfaceAverager().fit_transform(X).data_matrix.ravel()
        array([1., 4.])
    """

    axis: int = 1
    grid_points: Any = None

    def _check_parameters(self) -> None:
        if not is_count(self.axis, 0) or self.axis > 1:
            raise bad("axis", "0 or 1", self.axis)

    def _curves(self, reader: Reader) -> FDataGrid:
        domain, kept = self._domain, 1 - self.axis
        widths = np.gradient(domain.grids[self.axis])
        matrices: list[FloatArray | None] = [None, None]
        matrices[self.axis] = widths[:, None]
        totals = np.tensordot(~domain.outside, widths, (self.axis, 0))
        sums = reader.project(matrices).reshape(len(reader), -1)
        return FDataGrid(
            sums / np.where(totals > 0, totals, 1),
            domain.grids[kept],
            domain_range=domain.ranges[kept],
            argument_names=(domain.names[kept],),
        )

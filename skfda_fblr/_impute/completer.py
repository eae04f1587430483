"""Completing new samples: lining them up, conditioning, and wrapping the result."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from skfda import FDataGrid

from .._core.types import BoolArray, FloatArray
from .._input.labelled import is_labelled, stack_labelled
from .._input.matching import labelled_as_fdata
from .._input.surfaces import Domain
from .._runtime.parallel import blas_threads
from .pace import joint, pooled
from .pace.kernel import project
from .pace.knots import nearest
from .pace.model import Process
from .sparse import SparseSurfaces, inside_domain, join_sparse, read_sparse


@dataclass(frozen=True)
class Completer:
    """What a fitted imputer needs to complete one set of surfaces or curves.

    Attributes:
        model: The fitted process.
        axis: The sparse axis.
        mean: The mean on the output grid, NaN outside the domain.
        domain: Where ``fit`` saw the samples; its grids are those of a bare array.
        components: What to project the rows on, if anything.
    """

    model: Process
    axis: int
    mean: FDataGrid
    domain: Domain
    components: FDataGrid | None

    def complete(self, X: Any, with_std: bool) -> tuple[FDataGrid, FDataGrid | None]:
        """Return the completed samples and, if asked, their standard deviations."""
        X = self.lined_up(X)
        data = self._observe(X)
        with blas_threads(1, 1):
            rows, std = self._deviations(data, with_std)
        mean = self.mean.data_matrix[..., 0]
        dense = self._wrap(to_user(rows, self.axis, data.are_curves) + mean, X)
        if std is None:
            return dense, None
        return dense, self._wrap(to_user(std, self.axis, data.are_curves) + 0 * mean, X)

    def sum_covariance(self, X: Any, cell_weights: FloatArray) -> FloatArray:
        """Return how far k weighted sums of each surface may lie from the imputed ones.

        Args:
            X: Surfaces or curves, as for ``complete``.
            cell_weights: Each cell's weight in each sum, on the output grid: of shape
                ``(k, S, T)``, or ``(k, T)`` for curves.

        Returns:
            Of shape ``(n_samples, k, k)``: given each sample's observations, the
            covariance of the sums about those of the completed sample.
        """
        data = self._observe(self.lined_up(X))
        weights = np.where(self._outside, 0.0, cell_weights)
        weights = np.ascontiguousarray(_from_user(weights, self.axis))
        given = self.model, data.observations, data.n_samples, self._grids
        with blas_threads(1, 1):
            covariance = joint.sum_covariance(*given, weights)
            if self.components is not None or self.model.row_noise is None:
                # The completed sample is then not quite the conditional mean.
                gaps = self._deviations(data, False)[0] - joint.impute(*given, False)[0]
                bias = np.tensordot(gaps, weights, ((1, 2), (1, 2)))
                covariance += bias[:, :, None] * bias[:, None]
        return covariance

    def lined_up(self, X: Any) -> Any:
        """Return new surfaces as FData or an array, with the axes as at ``fit``."""
        X = stack_labelled(join_sparse(X))
        known = tuple(self.mean.argument_names)
        if is_labelled(X) and len(known) == 2:
            X = labelled_as_fdata(X, fitted=self.domain)[0]
        names = tuple(getattr(X, "argument_names", (None, None)))
        if names != known and names == known[::-1]:
            raise ValueError(
                f"X has the arguments {names}, but fit saw {known}. Swap its axes."
            )
        return X

    @property
    def _outside(self) -> BoolArray:
        return np.isnan(self.mean.data_matrix[0, ..., 0])

    @property
    def _grids(self) -> tuple[FloatArray, FloatArray]:
        """The output grids, that of the sparse axis last."""
        grids = (np.zeros(1), *self.mean.grid_points)[-2:]
        return grids[1 - self.axis], grids[self.axis]

    def _observe(self, X: Any) -> SparseSurfaces:
        """Return the usable observations of surfaces that are lined up."""
        data = read_sparse(X, self.domain.given_grids, self.axis)
        if data.are_curves != (self.mean.dim_domain == 1):
            kinds = ("curves", "surfaces")[:: 1 if data.are_curves else -1]
            raise ValueError("X holds {}, but fit saw {}.".format(*kinds))
        ranges = np.array(self.domain.ranges)
        observations = inside_domain(data.observations, ranges, self.axis)
        if self._outside.any():
            s, t = self._grids
            mask = _from_user(self._outside[None], self.axis)[0]
            outside = mask[nearest(s, observations.s), nearest(t, observations.t)]
            observations = observations.select(~outside)
        counts = np.bincount(observations.sample, minlength=data.n_samples)
        if not counts.all():
            warnings.warn(
                f"{np.count_nonzero(counts == 0)} sample(s) have no observations and "
                f"get the mean surface; the first is at position {counts.argmin()}.",
                stacklevel=3,
            )
        return data._replace(observations=observations)

    def _deviations(
        self, data: SparseSurfaces, with_std: bool
    ) -> tuple[FloatArray, FloatArray | None]:
        impute = pooled.impute if self.model.row_noise is None else joint.impute
        rows, std = impute(
            self.model, data.observations, data.n_samples, self._grids, with_std
        )
        if self.components is not None:
            components = self.components.data_matrix[..., 0]
            full, rows = rows, project(rows, components, self._grids[1])
            std = None if std is None else np.hypot(std, full - rows)
        return rows, std

    def _wrap(self, values: FloatArray, X: Any) -> FDataGrid:
        return FDataGrid(
            values,
            self.mean.grid_points,
            domain_range=self.mean.domain_range,
            argument_names=self.mean.argument_names,
            coordinate_names=self.mean.coordinate_names,
            sample_names=getattr(X, "sample_names", None),
            dataset_name=getattr(X, "dataset_name", None),
        )


def to_user(rows: np.ndarray, axis: int, are_curves: bool) -> np.ndarray:
    """Lay out samples, given with the sparse axis last, as the user has them."""
    return rows[:, 0] if are_curves else rows.swapaxes(1 + axis, 2)


def _from_user(samples: np.ndarray, axis: int) -> np.ndarray:
    return samples[:, None] if samples.ndim == 2 else samples.swapaxes(1 + axis, 2)

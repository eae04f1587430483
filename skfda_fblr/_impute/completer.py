"""Completing new samples: lining them up, conditioning, and wrapping the result."""

from typing import Any

import numpy as np
from skfda import FDataGrid
from skfda.representation import FDataIrregular

from .._core.grids import trapezoid_weights
from .._core.tensor import BoolArray, FloatArray
from .._input.domain import Domain, is_text
from .._input.labelled import is_labelled, stack_labelled
from .._input.matching import labelled_as_fdata
from .._input.surfaces import channel_names, vector_valued, with_channel_axis
from .._runtime.caller import warn
from .._runtime.parallel import one_thread
from .pace.joint import Conditioner
from .pace.pooled import impute_pooled
from .pace.process import nearest
from .sparse import SparseSurfaces, join_sparse, read_sparse


class Completer:
    """Completes new samples for an imputer that was fitted to one set of surfaces.

    Attributes:
        model: The fitted process.
        axis: The sparse axis.
        mean: The mean on the output grid, NaN outside the domain.
        components: What to project the rows on, if anything.
        channels: The coordinates' names, if the output is vector-valued.
        domain: Where ``fit`` saw the samples; its grids are those of a bare array.
        grids: The output grids, that of the sparse axis last.
        outside: On those grids, the cells outside the domain.
    """

    def __init__(self, imputer: Any) -> None:
        self.model, self.axis, self.mean = imputer._model, imputer._axis, imputer.mean_
        self.components = imputer.components_ if imputer._truncate else None
        self.channels = imputer._channels
        ranges = tuple(map(tuple, imputer._domain.tolist()))
        labels = {"coordinates": imputer._coordinates, "placed": imputer._placed}
        names = tuple(self.mean.argument_names)
        self.domain = Domain(imputer._array_grids, ranges, names, **labels)
        grids = (np.zeros(1), *self.mean.grid_points)[-2:]
        self.grids = grids[1 - self.axis], grids[self.axis]
        self.outside = np.isnan(self._from_user(self.mean.data_matrix[..., 0])[0])

    def complete(self, X: Any, with_std: bool) -> tuple[FDataGrid, FDataGrid | None]:
        """Return the completed samples and, if asked, their standard deviations."""
        X = self.lined_up(X)
        data = self._observe(X)
        with one_thread():
            rows, variances = self._residuals(data, with_std)
        rows *= self.model.scale
        rows += self._from_user(self.mean.data_matrix[..., 0])
        if not with_std:
            return self._wrap(rows, X), None
        std = np.where(self.outside, np.nan, self.model.scale * np.sqrt(variances))
        return self._wrap(rows, X), self._wrap(std, X)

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
        given = data.observations, data.n_samples
        weights = np.where(self.outside, 0.0, self._from_user(cell_weights))
        with one_thread():
            prior = Conditioner(self.model, self.grids)
            covariance = prior.sum_covariance(*given, weights)
            if self.components is not None or self.model.row_noise is None:
                # The completed sample is then not quite the conditional mean.
                gaps = self._residuals(data, False)[0] - prior.impute(*given, False)[0]
                bias = np.tensordot(gaps, weights, ((1, 2), (1, 2)))
                covariance += bias[:, :, None] * bias[:, None]
        return self.model.scale**2 * covariance

    def times_covariance(self, X: Any, cell_weights: FloatArray) -> FloatArray:
        """Multiply each sample's own weights by the covariance that its gaps leave."""
        observations = self._observe(self.lined_up(X)).observations
        prior = Conditioner(self.model, self.grids)
        product = prior.times_covariance(observations, self._from_user(cell_weights))
        return self.model.scale**2 * self.to_user(product)

    def lined_up(self, X: Any) -> Any:
        """Return new surfaces as FData or an array, with the axes as at ``fit``."""
        X = stack_labelled(join_sparse(X))
        known = self.domain.names
        if isinstance(X, FDataGrid | FDataIrregular) and X.dim_codomain > 1:
            X = with_channel_axis(X, self._order_of_channels(X))
        if is_labelled(X) and len(known) == 2:
            X = labelled_as_fdata(X, fitted=self.domain)[0]
        names = tuple(getattr(X, "argument_names", (None, None)))
        if names != known and names == known[::-1]:
            raise ValueError(
                f"X has the arguments {names}, but fit saw {known}. Swap its axes."
            )
        return X

    def _order_of_channels(self, X: Any) -> Any:
        """Return where each channel that ``fit`` saw stands in X: by name, if any."""
        given, known = X.coordinate_names, self.channels or self.domain.points(0)
        is_named = is_text(known) and channel_names(X)
        if len(given) != len(known) or (is_named and set(given) != set(known)):
            raise ValueError(
                f"X has the channels {list(given)}, but fit saw {list(known)}. Pass "
                "the same ones."
            )
        return [given.index(name) for name in known] if is_named else slice(None)

    def _observe(self, X: Any) -> SparseSurfaces:
        """Return the usable observations of surfaces that are lined up."""
        data = read_sparse(X, self.domain.given_grids, self.axis)
        if data.are_curves != (self.mean.dim_domain == 1):
            kinds = ("curves", "surfaces")[:: 1 if data.are_curves else -1]
            raise ValueError("X holds {}, but fit saw {}.".format(*kinds))
        observations = data.observations.select(self._usable(*data.observations[1:3]))
        counts = np.bincount(observations.sample, minlength=data.n_samples)
        if not counts.all():
            warn(
                f"{np.count_nonzero(counts == 0)} sample(s) have no observations and "
                f"get the mean surface; the first is at position {counts.argmin()}."
            )
        return data._replace(observations=observations)

    def _usable(self, s: FloatArray, t: FloatArray) -> BoolArray:
        """Mark the points where the mean is known. Warn of those beyond the ranges."""
        ranges, inside = np.array(self.domain.ranges), np.ones(len(t), dtype=bool)
        for x, (low, high) in (s, ranges[1 - self.axis]), (t, ranges[self.axis]):
            inside &= np.abs(x - (low + high) / 2) <= (high - low) * (0.5 + 1e-6)
        if not inside.all():
            where = f"outside the domain that fit saw, {ranges.tolist()}"
            fix = "Check their units, or widen the domain_range of the training data."
            if not inside.any():
                raise ValueError(f"All points of X lie {where}. {fix}")
            warn(f"{np.count_nonzero(~inside)} point(s) {where} are ignored. {fix}")
        s_grid, t_grid = self.grids
        return inside & ~self.outside[nearest(s_grid, s), nearest(t_grid, t)]

    def _residuals(self, data: SparseSurfaces, with_std: bool) -> tuple:
        """Return the completed samples less the mean, and their error variance.

        Both have the model's units, and the sparse axis last. The variance may have no
        samples unless it is asked for. It includes the square of what a projection on
        the components removes.
        """
        model, given = self.model, (data.observations, data.n_samples)
        if model.row_noise is None:
            rows, variances = impute_pooled(model, *given, self.grids)
        else:
            rows, variances = Conditioner(model, self.grids).impute(*given, with_std)
        variances.clip(0, out=variances)
        if self.components is not None:
            components = self.components.data_matrix[..., 0]
            scores = rows @ (components * trapezoid_weights(self.grids[1])).T
            full, rows = rows, scores @ components
            if with_std:
                variances += (full - rows) ** 2
        return rows, variances

    def _from_user(self, X: FloatArray) -> FloatArray:
        """Lay out surfaces or curves as surfaces with the sparse axis last."""
        return X[:, None] if X.ndim == 2 else X.swapaxes(1 + self.axis, 2)

    def to_user(self, rows: FloatArray) -> FloatArray:
        """Undo ``_from_user``."""
        are_curves = self.mean.dim_domain == 1
        return rows[:, 0] if are_curves else rows.swapaxes(1 + self.axis, 2)

    def _wrap(self, rows: FloatArray, X: Any) -> FDataGrid:
        """Return rows as FData on the output grid, with the names of X's samples."""
        names = getattr(X, "sample_names", (None,) * len(rows))
        result = self.mean.copy(data_matrix=self.to_user(rows), sample_names=names)
        result.dataset_name = getattr(X, "dataset_name", None)
        return vector_valued(result, self.channels) if self.channels else result

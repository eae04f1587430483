"""A training set, read and checked, and its projection onto a model's axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.problem import Sample
from .._core.tensor import transform
from .._core.types import FloatArray
from .._input.reader import Reader
from .._input.surfaces import Surfaces, read_surfaces
from .._input.table import check_order, read_covariates, read_weights, split_frame
from .axes import Axis

_FEWEST_SPARE_SAMPLES = 2


@dataclass(frozen=True)
class Unpenalised:
    """Builds the standardised columns of the intercept and covariates."""

    has_intercept: bool
    names: tuple[Any, ...]
    centre: FloatArray
    scale: FloatArray

    def columns(self, covariates: FloatArray) -> FloatArray:
        """Return the intercept's column, if there is one, then the covariates'."""
        ones = np.ones((len(covariates), int(self.has_intercept)))
        return np.hstack([ones, (covariates - self.centre) / self.scale])


@dataclass(frozen=True)
class Projected:
    """Samples in coordinates: the projection, less ``origin``, over ``scale``."""

    design: FloatArray
    origin: FloatArray
    scale: float


class Dataset:
    """X and the weights, with everything about them checked but X's values."""

    def __init__(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        *,
        grid_points: Any,
        n_axes: int | None,
        fit_intercept: bool,
    ) -> None:
        self.functional, frame = split_frame(X)
        self.surfaces: Surfaces = read_surfaces(self.functional, grid_points, n_axes)
        check_order(self.surfaces.sample_names, y)
        self.weights = read_weights(sample_weight, len(self))
        covariates, names = read_covariates(frame, len(self))
        centre = covariates.mean(axis=0) * fit_intercept
        scale = np.abs(covariates - centre).max(axis=0)
        self.unpenalised = Unpenalised(
            bool(fit_intercept), names, centre, np.where(scale > 0, scale, 1)
        )
        self.columns = self.unpenalised.columns(covariates)

    def __len__(self) -> int:
        return len(self.surfaces)

    @property
    def n_used(self) -> int:
        """The number of samples with weight."""
        return int(np.count_nonzero(self.weights))

    def open(self, progress: Callable[[int], Any] = lambda done: None) -> Reader:
        """Check that the samples can determine a model, and start reading them."""
        n_columns = self.columns.shape[1]
        if self.n_used < max(n_columns, 1) + _FEWEST_SPARE_SAMPLES:
            raise ValueError(
                f"Too few samples: X has {self.n_used} sample(s) with weight, and at "
                f"least {max(n_columns, 1) + _FEWEST_SPARE_SAMPLES} are needed. Add "
                "samples, and check that they run along the first axis of X."
            )
        used = self.columns[self.weights > 0]
        for count in range(1 + self.unpenalised.has_intercept, n_columns + 1):
            if np.linalg.matrix_rank(used[:, :count], tol=1e-8) < count:
                name = self.unpenalised.names[count - 1 - n_columns]
                raise ValueError(
                    f"The covariate {name!r} is constant, or a linear combination of "
                    "the others, so its effect cannot be told apart. Drop it."
                )
        self.reader = Reader(self.surfaces, progress=progress)
        return self.reader

    def project(self, axes: Sequence[Axis]) -> Projected:
        """Make one pass over X."""
        matrices = [axis.projection for axis in axes]
        centred = self.unpenalised.has_intercept
        design = self.reader.project(matrices, from_first=centred)
        origin = transform(self.reader.first * centred, matrices)
        sizes = np.maximum(design.max(axis=tuple(range(1, design.ndim))), 0)
        sizes = np.maximum(sizes, -design.min(axis=tuple(range(1, design.ndim))))
        scale = float(sizes[self.weights > 0].max()) or 1.0
        design /= scale
        return Projected(design, origin, scale)

    def sample(
        self, projected: Projected, response: FloatArray, *, as_counts: bool = False
    ) -> Sample:
        """Return the input of the core; ``as_counts`` reads weights as repeats."""
        n_samples = max(self.weights.sum(), self.n_used) if as_counts else self.n_used
        return Sample(projected.design, response, self.columns, self.weights, n_samples)

    def standardise(self, y: FloatArray) -> tuple[FloatArray, float, float]:
        """Return ``(y - shift) / scale``, the shift and the scale."""
        used = y[self.weights > 0]
        shift = float(np.median(used)) * self.unpenalised.has_intercept
        scale = float(np.abs(used - shift).max()) or 1.0
        return (y - shift) / scale, shift, scale

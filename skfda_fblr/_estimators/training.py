"""A training set, read and checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.families import Family
from .._core.problem import Samples
from .._core.types import FloatArray, IntArray
from .._input.reader import Reader
from .._input.surfaces import Surfaces, read_surfaces
from .._input.table import check_order, read_covariates, read_weights, split_frame
from .layout import Covariates

_FEWEST_SPARE_SAMPLES = 2


@dataclass(frozen=True)
class Response:
    """A response as the core sees it: ``values = (y - shift) / scale``."""

    values: FloatArray
    family: Family
    shift: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class TrainingSet:
    """The samples that have weight, with everything checked but X's values.

    Attributes:
        functional: X as it was given, less its covariates.
        given_weights: The weights of all the samples given.
        columns: The intercept and the standardised covariates.
    """

    functional: Any
    surfaces: Surfaces
    given_weights: FloatArray
    covariates: Covariates
    columns: FloatArray

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def kept(self) -> IntArray:
        """Where each sample stands among those given."""
        return np.flatnonzero(self.given_weights)

    def open(self, progress: Callable[[int], Any] = lambda done: None) -> Reader:
        """Check that the samples can determine a model, and start reading them."""
        n_columns = self.columns.shape[1]
        if len(self) < (fewest := max(n_columns, 1) + _FEWEST_SPARE_SAMPLES):
            raise ValueError(
                f"Too few samples: X has {len(self)} sample(s) with weight, and at "
                f"least {fewest} are needed. Add samples, and check that they run "
                "along the first axis of X."
            )
        for count in range(1 + self.covariates.has_intercept, n_columns + 1):
            if np.linalg.matrix_rank(self.columns[:, :count], tol=1e-8) < count:
                name = self.covariates.names[count - 1 - n_columns]
                raise ValueError(
                    f"The covariate {name!r} is constant, or a linear combination of "
                    "the others, so its effect cannot be told apart. Drop it."
                )
        return Reader(self.surfaces, progress=progress)

    def standardised(self, y: FloatArray, family: Family) -> Response:
        """Return a response on a scale near one."""
        shift = float(np.median(y)) * self.covariates.has_intercept
        scale = float(np.abs(y - shift).max()) or 1.0
        return Response((y - shift) / scale, family, shift, scale)

    def samples(
        self, design: FloatArray, response: Response, *, as_counts: bool = False
    ) -> Samples:
        """Return the input of the core; ``as_counts`` reads weights as repeats."""
        weights = self.given_weights[self.kept]
        total = max(weights.sum() * as_counts, len(self))
        weights = weights * (total / weights.sum())
        return Samples(design, response.values, self.columns, weights, 0 * weights)


def read_training_set(
    model: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    reweigh: Callable[[FloatArray], FloatArray] = lambda weights: weights,
) -> TrainingSet:
    """Read what a model's ``fit`` was given; ``reweigh`` may change the weights."""
    functional, frame = split_frame(X)
    surfaces = read_surfaces(functional, model.grid_points, model._n_axes)
    check_order(surfaces.sample_names, y)
    weights = reweigh(read_weights(sample_weight, len(surfaces)))
    kept, has_intercept = weights > 0, bool(getattr(model, "fit_intercept", True))
    values, names = read_covariates(frame, len(surfaces))
    centre = values[kept].mean(axis=0) * has_intercept
    scale = np.abs(values[kept] - centre).max(axis=0)
    covariates = Covariates(has_intercept, names, centre, np.where(scale > 0, scale, 1))
    if not kept.all():
        surfaces = surfaces.select(np.flatnonzero(kept))
    columns = covariates.columns(values[kept])
    return TrainingSet(functional, surfaces, weights, covariates, columns)

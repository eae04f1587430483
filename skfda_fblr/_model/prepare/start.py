"""Read the ``init`` parameter."""

from typing import Any

import numpy as np
from skfda.representation import FData
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from ..._core.types import FloatArray
from ..._input.surfaces import Domain
from .training import TrainingSet


def read_start(
    init: Any, data: TrainingSet, name: Any, domain: Domain, y: FloatArray
) -> FloatArray | None:
    """Return the starting surface on the grid, or ``None`` if there is none."""
    # A curve has no terms to start.
    if isinstance(init, str) or len(domain.shape) == 1:
        return None
    surface = init
    if not isinstance(init, FData):
        surface = getattr(_fitted(init, data, name, y), "coef_", None)
    if not _is_one_surface(surface, domain):
        raise ValueError(
            "The 'init' parameter must be, or have as its coef_, one surface as FData "
            "on the domain of X."
        )
    values = surface(domain.grids, grid=True).reshape(domain.shape)
    values = np.where(domain.outside, 0, values)
    if not np.isfinite(values).all() or (surface is init and not values.any()):
        raise ValueError(
            "The 'init' surface is zero, or contains NaN or infinity. Give a finite, "
            "non-zero one, or init='auto'."
        )
    # An estimator that found no signal leaves the choice to the usual start.
    return values if values.any() else None


def _fitted(estimator: Any, data: TrainingSet, name: Any, y: FloatArray) -> Any:
    if hasattr(estimator, "coef_"):
        return estimator
    estimator = clone(estimator)
    if (
        not isinstance(data.functional[name], FData)
        and "grid_points" in estimator.get_params()
    ):
        estimator.set_params(grid_points=data.surfaces[name].domain.given_grids)
    if has_fit_parameter(estimator, "sample_weight"):
        return estimator.fit(data.functional[name], y, sample_weight=data.given_weights)
    return estimator.fit(data.functional[name], y)


def _is_one_surface(surface: Any, domain: Domain) -> bool:
    return (
        isinstance(surface, FData)
        and (len(surface), surface.dim_codomain) == (1, 1)
        and surface.dim_domain == len(domain.shape)
        and all(
            low <= grid[1] and high >= grid[-2]
            for (low, high), grid in zip(
                surface.domain_range, domain.grids, strict=True
            )
        )
    )

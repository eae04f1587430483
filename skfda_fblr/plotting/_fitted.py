"""Find what is to be drawn in a fitted model, pipeline or search."""

from typing import Any

import numpy as np
from skfda import FDataGrid
from skfda.representation import FData
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._core.types import BoolArray, FloatArray

# Points per axis for a coefficient that comes with no grid.
_RESOLUTION = 101


def best_of(model: Any) -> Any:
    """Return the refitted winner of a search, or else the model itself."""
    return getattr(model, "best_estimator_", model)


def final_estimator(model: Any) -> Any:
    """Return the fitted estimator inside any pipelines and searches."""
    while isinstance(model := best_of(model), Pipeline):
        model = model[-1]
    if not isinstance(model, BaseEstimator):
        raise TypeError(
            f"Expected a fitted estimator or pipeline, got {type(model).__name__}. "
            "Pass what fit returned."
        )
    check_is_fitted(model)
    return model


def class_index(estimator: Any, class_label: Any) -> int | None:
    """Return the place of the class to draw in ``classes_``; ``None`` if no classes."""
    if not hasattr(estimator, "classes_"):
        if class_label is not None:
            raise ValueError(
                f"class_label is for classifiers, not {type(estimator).__name__}. "
                "Leave it out."
            )
        return None
    classes = estimator.classes_.tolist()
    if class_label is None and len(classes) == 2:
        return 1
    if class_label not in classes:
        raise ValueError(
            f"Choose the class to draw: class_label must be one of {classes}, got "
            f"{class_label!r}."
        )
    return classes.index(class_label)


class Fitted:
    """One response's share of a fitted model: a regressor's all, or one class's.

    Attributes:
        suffix: Ends a label with the class, if there is one.
    """

    def __init__(self, model: Any, class_label: Any) -> None:
        self.estimator = model if isinstance(model, FData) else final_estimator(model)
        index = class_index(self.estimator, class_label)
        classes = getattr(self.estimator, "classes_", ())
        self.suffix = "" if index is None else f" for class {classes[index]}"
        self._index = index if len(classes) > 2 else None
        # Two classes share one fit, which is for the second.
        self._is_mirrored = len(classes) == 2 and index == 0

    def get(self, attribute: str) -> Any:
        """Return a fitted attribute, or ``None`` if the estimator has none."""
        return self._pick(getattr(self.estimator, attribute, None))

    def coef(self) -> FDataGrid:
        """Return the coefficient on the training grid, NaN outside the domain."""
        coef = self._coef()
        grids = self._grids(coef)
        values = coef(grids, grid=True).reshape([len(grid) for grid in grids])
        mask: BoolArray | bool = getattr(self.estimator, "mask_", False)
        return FDataGrid(
            np.where(mask, np.nan, -values if self._is_mirrored else values)[None],
            grids,
            argument_names=coef.argument_names,
        )

    def factors(self) -> list[FData] | None:
        """Return each axis's factors, if the estimator has them."""
        factors = self.get("factors_")
        if factors is not None and self._is_mirrored:
            return [*factors[:-1], -factors[-1]]
        return factors

    def bands(self, level: float | None) -> tuple[list[Any], Any] | None:
        """Return the bands of the factors and of the coefficient, if there are any."""
        if level is None or not hasattr(self.estimator, "confidence_bands"):
            return None
        bands = self._pick(self.estimator.confidence_bands(level))
        factors, coef = list(bands.factors), bands.coef
        if self._is_mirrored:
            factors[-1], coef = ((-high, -low) for low, high in (factors[-1], coef))
        return factors, coef

    def _pick(self, value: Any) -> Any:
        return value if value is None or self._index is None else value[self._index]

    def _coef(self) -> FData:
        is_given = isinstance(self.estimator, FData)
        coef = self.estimator if is_given else self.get("coef_")
        if isinstance(coef, list) and len(coef) == 1:
            # scikit-fda's LinearRegression keeps one coefficient per covariate.
            coef = coef[0]
        if not isinstance(coef, FData):
            raise TypeError(
                f"{type(self.estimator).__name__} has no coef_ as FData to draw. Pass "
                "a fitted functional model, or a pipeline that ends in one."
            )
        if (coef.n_samples, coef.dim_codomain) != (1, 1):
            raise ValueError(
                f"Expected one scalar function, got {coef.n_samples} sample(s) with "
                f"{coef.dim_codomain} coordinate(s). Pick one, as in X[0]."
            )
        return coef

    def _grids(self, coef: FData) -> list[FloatArray]:
        grids = getattr(self.estimator, "grid_points_", None)
        if grids is None:
            grids = getattr(coef, "grid_points", None)
        if grids is None:
            return [np.linspace(a, b, _RESOLUTION) for a, b in coef.domain_range]
        return [np.sort(np.asarray(grid, dtype=float)) for grid in grids]

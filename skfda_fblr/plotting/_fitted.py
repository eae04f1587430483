"""Find what is to be drawn in a fitted model, pipeline or search."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataBasis, FDataGrid
from skfda.representation import FData
from skfda.representation.basis import TensorBasis
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._core.tensor import transform
from .._core.types import FloatArray
from .._estimators.base import FactorModel
from .._estimators.curve_response import TakesCurves
from .._model.fitted.predictor import Predictor
from .._model.parameters import bad, check_flag, check_level, check_width
from .._model.report.channels import (
    ChannelCurves,
    Channels,
    required_channels,
    standardised_pattern,
)
from .._model.report.results import pick_predictor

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


def response_names(estimator: Any) -> list[Any]:
    """Return the names, or else the positions, of the responses of our regressors."""
    if isinstance(estimator, FactorModel) and not hasattr(estimator, "classes_"):
        return estimator._outcome_names().tolist()
    return [0]


def response_index(names: list[Any], response: Any) -> int:
    """Return the place of the response to draw, given its name or its position."""
    if response is None and len(names) == 1:
        return 0
    if response in names:
        return names.index(response)
    if isinstance(response, Integral) and 0 <= int(response) < len(names):
        return int(response)
    raise ValueError(
        f"Choose the response to draw: response must be one of {names}, or its "
        f"position; got {response!r}."
    )


class Fitted:
    """One predictor's part in one response, or one class, of a fitted model.

    Attributes:
        suffix: Ends a label with the class or response, if there is a choice.
        predictor: How one of our own models laid the predictor out; or ``None``.
    """

    def __init__(
        self, model: Any, class_label: Any, predictor: Any, response: Any
    ) -> None:
        self.estimator = model if isinstance(model, FData) else final_estimator(model)
        if isinstance(self.estimator, TakesCurves):
            self.estimator = self.estimator._of_scores()
        index = class_index(self.estimator, class_label)
        classes = getattr(self.estimator, "classes_", ())
        self.suffix = "" if index is None else f" for class {classes[index]}"
        self._index = index if len(classes) > 2 else None
        # Two classes share one fit, which is for the second.
        self._is_mirrored = len(classes) == 2 and index == 0
        names = response_names(self.estimator)
        place = response_index(names, response)
        if len(names) > 1:
            name = names[place]
            self._index = place
            self.suffix = f" for {name if isinstance(name, str) else f'y[{name}]'}"

        self._results: Any = self.estimator
        self._bands: dict[Any, Any] = {}
        self.predictor: Predictor | None = None
        if isinstance(self.estimator, FactorModel):
            self._results = pick_predictor(self.estimator.predictors_, predictor)
            self.predictor = self._results._predictor
        elif predictor is not None:
            raise bad("predictor", f"left out for {type(model).__name__}", predictor)

    @property
    def is_nonlinear(self) -> bool:
        """Whether the coefficient's last argument is X's value."""
        return self.predictor is not None and self.predictor.curve is not None

    def get(self, attribute: str) -> Any:
        """Return a fitted attribute, or ``None`` if the estimator has none."""
        return self._pick(getattr(self._results, attribute, None))

    def coef(self) -> FDataGrid:
        """Return the coefficient on the training grid, NaN outside the domain."""
        coef = self._coef()
        grids = self._grids(coef)
        if self.predictor is not None and self.predictor.curve is not None:
            grids.append(self.predictor.curve.points)
        values = _on_grid(coef, grids)
        return self._inside(-values if self._is_mirrored else values, grids, coef)

    def smoothed(self, band: Sequence[FDataGrid]) -> FDataGrid:
        """Return the coefficient that lies midway in a band, NaN outside the domain."""
        return self._inside(midway(band).data_matrix, band[0].grid_points, band[0])

    def pattern(self, standardise: bool = False) -> FDataGrid:
        """Return the pattern, NaN outside the domain."""
        if self.predictor is None:
            raise TypeError(
                f"{type(self.estimator).__name__} has no pattern_ to draw. Pass a "
                "bilinear or multilinear model."
            )
        results = self._results
        pattern = standardised_pattern(results) if standardise else results.pattern_
        pattern = self._pick(pattern)
        values = -pattern.data_matrix if self._is_mirrored else pattern.data_matrix
        return self._inside(values, pattern.grid_points, pattern)

    def factors(self) -> list[FData] | None:
        """Return each axis's factors, if the estimator has them."""
        factors = self.get("factors_")
        if factors is not None and self._is_mirrored:
            return [*factors[:-1], -factors[-1]]
        return factors

    def terms(self) -> pd.DataFrame | None:
        """Return each term's share of the predictions, if the model kept that."""
        terms = None if self.predictor is None else self.get("terms_")
        return None if terms is None or terms["share"].isna().any() else terms

    def bands(
        self, level: float | None, simultaneous: bool, width: float
    ) -> tuple[list[Any], Any] | None:
        """Return the bands of the factors and of the coefficient, if there are any.

        A smoothed estimate is read from its band, so a width always brings one.
        """
        check_flag("simultaneous", simultaneous)
        check_width(width)
        if not hasattr(self._results, "confidence_bands"):
            if width:
                raise ValueError(
                    f"{type(self.estimator).__name__} has no confidence bands, and so "
                    "no smoothed coefficient. Leave width out."
                )
            return None
        if level is None and not width:
            return None
        # Another package's estimator may know no more than the level.
        options: dict[str, Any] = {"simultaneous": simultaneous, "width": width}
        options = {name: value for name, value in options.items() if value}
        level = 0.95 if level is None else level
        check_level(level)
        if (key := (level, simultaneous, width)) not in self._bands:
            self._bands[key] = self._results.confidence_bands(level, **options)
        bands = self._pick(self._bands[key])
        factors, coef = list(bands.factors), bands.coef
        if self._is_mirrored:
            factors[-1], coef = ((-high, -low) for low, high in (factors[-1], coef))
        return factors, coef

    @property
    def channels(self) -> Channels:
        """The axis of channels, which there must be."""
        if self.predictor is None:
            raise TypeError(
                f"{type(self.estimator).__name__} knows of no channels. Pass a "
                "bilinear or multilinear model."
            )
        return required_channels(self.predictor)

    def coefficient_units(self) -> FloatArray:
        """Return what puts the channels' own coefficients on one scale.

        That is their standard deviations. A nonlinear coefficient has y's unit already.
        """
        std = self.channels.std.to_numpy()
        return np.ones(len(std)) if self.is_nonlinear else std

    def channel_curves(
        self, level: float, simultaneous: bool, width: float
    ) -> ChannelCurves:
        """Return each channel's results, NaN outside the domain."""
        channels, bands = self.channels, self.bands(level, simultaneous, width)
        assert bands is not None
        low, high = (self._inside(x.data_matrix, x.grid_points, x) for x in bands[1])
        return channels.curves((low, high), self.pattern(standardise=True))

    def _inside(self, values: FloatArray, grids: Any, like: FData) -> FDataGrid:
        values = values.reshape([len(grid) for grid in grids])
        mask = np.asarray(getattr(self._results, "mask_", False))
        return FDataGrid(
            np.where(mask.T, np.nan, values.T).T[None],
            grids,
            argument_names=like.argument_names,
        )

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
        grids = getattr(self._results, "grid_points_", None)
        if grids is None:
            grids = getattr(coef, "grid_points", None)
        if grids is None:
            return [np.linspace(a, b, _RESOLUTION) for a, b in coef.domain_range]
        return [np.sort(np.asarray(grid, dtype=float)) for grid in grids]


def part_of(model: Any, class_label: Any, predictor: Any, response: Any) -> Fitted:
    """Return the part to draw. The panels of a summary share one, and so its bands."""
    if isinstance(model, Fitted):
        return model
    return Fitted(model, class_label, predictor, response)


def midway(band: Sequence[FDataGrid]) -> FDataGrid:
    """Return the estimate that a band is centred on."""
    low, high = band
    return low.copy(data_matrix=(low.data_matrix + high.data_matrix) / 2)


def _on_grid(function: FData, grids: Sequence[FloatArray]) -> FloatArray:
    if isinstance(function, FDataBasis) and isinstance(function.basis, TensorBasis):
        # Axis by axis: scikit-fda would evaluate every product at every point.
        bases = function.basis.basis_list
        return transform(
            function.coefficients.reshape([basis.n_basis for basis in bases]),
            [basis(grid)[..., 0] for basis, grid in zip(bases, grids, strict=True)],
        )
    return function(grids, grid=True)

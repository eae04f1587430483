"""What a regressor does differently when y is a curve."""

from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from skfda import FDataBasis
from sklearn.utils.validation import check_is_fitted

from .._core.families import Gaussian
from .._core.tensor import FloatArray
from .._input.responses import grid_of, labels_of, read_curves
from .._input.table import as_curves, read_weights
from .._model.fit.curve_response import decompose, with_errors
from .._model.fit.memory import check_curves
from .._model.fitted.results import linear_predictors
from .._model.report.diagnostics import residuals_of_curves, training_places
from .._model.report.effects import along_the_curve
from .._model.report.results import CurveResults, PredictorResults
from .._model.report.summary import Summary, summarise_curves
from .base import FactorModel


class TakesCurves(FactorModel):
    """A model whose responses may be the scores on a curve's components."""

    family: str
    noise_variance_: Any
    _response_names: list[Any]
    # The ``ResponseCurves``, if y was a curve.
    _curves: Any = None

    @property
    def response_components_(self) -> FDataBasis:
        """The smooth principal components of y, where that is a curve.

        Each has a mean square of one. Results such as ``alpha_``, ``pattern_`` and
        ``candidates_`` are those of their scores, as with several responses.
        """
        check_is_fitted(self)
        if self._curves is None:
            raise AttributeError("Only a model of curves has response_components_.")
        return self._curves.components.copy()

    @property
    def predictors_(self) -> dict[Any, PredictorResults]:
        """Each functional column's results, by name; ``"X"`` outside a DataFrame."""
        results = super().predictors_
        if self._curves is None:
            return results
        return {
            name: CurveResults(self._curves, self._schema, self._results, block)
            for block, name in enumerate(results)
        }

    @property
    def covariates_(self) -> Any:
        """A DataFrame of each scalar covariate's ``coef`` and ``std_error``."""
        return self._along(super().covariates_)

    @property
    def group_effects_(self) -> Any:
        """A DataFrame of each group's ``estimate`` and ``std_error``.

        They are on the scale of the link. With several groupings the index has two
        levels, the grouping and the label.
        """
        return self._along(super().group_effects_)

    @wraps(FactorModel.channel_curves)
    def channel_curves(self, *arguments: Any, **options: Any) -> Any:
        return FactorModel.channel_curves(self._of_scores(), *arguments, **options)

    @wraps(FactorModel.diagnose)
    def diagnose(self, X: Any, y: Any = None, **given: Any) -> pd.DataFrame:
        given = {"offset": None, **given}
        if self._curves is None or y is None:
            return super().diagnose(X, y, **given)
        values, places = self._locate(X, y, **given)
        residuals = values - self._curves.curves(self._scores(X, **given))
        table = super().diagnose(X, **given)
        return table.assign(**residuals_of_curves(self._curves, residuals, places))

    def summary(self) -> Summary:
        """Return the fit's findings, which print as text and as HTML."""
        if self._curves is None:
            return super().summary()
        return summarise_curves(self._of_scores(), self._curves)

    def _fit_curves(self, X: Any, y: Any, sample_weight: Any, **given: Any) -> None:
        if self.family != "gaussian":
            raise ValueError(
                f'A curve as y needs family="gaussian", not {self.family!r}. Transform '
                "y, as by its logarithm, or pass an array to fit each point by itself."
            )
        if given["offset"] is not None:
            raise ValueError("A curve as y takes no offset. Subtract it from y.")
        data = self._read_training_set(X, labels_of(y), sample_weight, **given)
        grid = grid_of(y := as_curves(y))
        check_curves(data := replace(data, n_response_points=len(grid)))
        values = read_curves(y, grid, len(data.given_weights), data.kept)
        curves = decompose(y, grid, values, data)
        responses = [
            replace(data.response(score, Gaussian()), is_score=True)
            for score in curves.scores(values).T
        ]
        self._fit(data, responses)
        for result in self._results:
            # No score is an outlier, since a curve is judged as a whole.
            assert result.validation is not None
            result.validation.is_outlier[:] = False
        self._curves = curves = with_errors(curves, self._results, values)
        self._response_names = [f"component {k + 1}" for k in range(len(curves.errors))]
        self.intercept_ = curves.like_y(curves.curves(np.atleast_2d(self.intercept_)))
        noise = np.sum(self.noise_variance_) + curves.outside @ curves.weights
        self.noise_variance_ = self.dispersion_ = float(noise)

    def _of_scores(self) -> Any:
        """Return the model of the components' scores; or this one, if y is no curve."""
        if self._curves is None:
            return self
        # A copy would be stored and restored, which forgets the p-values.
        model = object.__new__(type(self))
        model.__dict__.update(self.__dict__, _curves=None)
        noises = [e.family.dispersion * e.scale**2 for e in self._results]
        model.noise_variance_ = np.array(noises)
        return model

    def _scores(self, X: Any, **given: Any) -> FloatArray:
        return self._linear(*self._read(X, **given)).T

    def _predict_curves(self, X: Any, return_std: bool, **given: Any) -> Any:
        curves = self._curves
        if not return_std:
            return curves.like_y(curves.curves(self._scores(X, **given)))
        means, stds = map(_columns, self._of_scores().predict(X, True, **given))
        errors = curves.on_grid(curves.error_of_response(stds))
        return curves.like_y(curves.curves(means)), errors

    def _curve_limits(self, X: Any, level: float, of: str, **given: Any) -> Any:
        curves = self._curves
        limits = self._of_scores().predict_interval(X, level, of=of, **given)
        low, high = _columns(limits[..., 0]), _columns(limits[..., 1])
        if of == "mean":
            half = curves.error_of_estimate((high - low) / 2)
        else:
            quantile = self._results[0].quantile(level)
            half = curves.error_of_response((high - low) / 2, quantile)
        centre = curves.curves((low + high) / 2)
        return curves.on_grid(centre - half), curves.on_grid(centre + half)

    def _score_curves(self, X: Any, y: Any, sample_weight: Any, **given: Any) -> float:
        curves = self._curves
        self._read_new(X, y=_labels(y), sample_weight=sample_weight, **given)
        predicted = curves.curves(self._scores(X, **given))
        weights = read_weights(sample_weight, len(predicted))
        rows = np.flatnonzero(weights)
        values = read_curves(as_curves(y), curves.grid, len(predicted), rows)
        mean = np.average(values, 0, weights[rows])
        error = weights[rows] @ curves.size(values - predicted[rows]) ** 2
        total = weights[rows] @ curves.size(values - mean) ** 2
        return float(1 - error / total if total else not error)

    def _locate(self, X: Any, y: Any, **given: Any) -> tuple[FloatArray, Any]:
        """Return curves on the grid, and each one's place in training or -1."""
        curves = self._curves
        new, _ = self._read(X, y=_labels(y), **given)
        values = read_curves(as_curves(y), curves.grid, len(new.columns))
        first = self._results[0]
        assert first.validation is not None
        fitted = linear_predictors(self._schema, [first], new)[:, 0]
        scores = curves.scores(values)[:, 0]
        return values, training_places(first.validation, fitted, scores)

    def _along(self, tables: Any) -> Any:
        if self._curves is None:
            return tables
        tables = tables if isinstance(tables, list) else [tables]
        return along_the_curve(self._curves, tables)


def _labels(y: Any) -> Any:
    if as_curves(y) is None:
        raise ValueError(
            "The model was fitted to curves, so y must be an FDataGrid or FDataBasis; "
            f"got {type(y).__name__}."
        )
    return labels_of(y)


def _columns(values: FloatArray) -> FloatArray:
    return values.reshape(len(values), -1)

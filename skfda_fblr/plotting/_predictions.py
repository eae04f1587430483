"""What a model predicts for some samples, beside what was measured."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from .._core.predictive import Predictive
from .._core.types import BoolArray, FloatArray
from .._estimators.base import FactorModel
from .._estimators.conventions import TakesSurfaces
from .._estimators.survival import FunctionalBilinearSurvival
from .._input.door import as_columns
from .._input.order import check_orders
from .._input.table import holds_functions, read_column, read_columns
from .._model.report.diagnostics import training_places
from ._fitted import (
    best_of,
    class_index,
    final_estimator,
    response_index,
    response_names,
)


class Predictions:
    """One response's, or one class's, predicted and measured values.

    The keywords, such as ``groups`` and ``offset``, go to the model's ``predict``.

    Attributes:
        name: What is predicted.
        predicted: The mean, the class's probability, or its regression on 0 and 1.
        measured: The response, or 1 for the members of the class and 0 for the rest. A
            time to an event is negated if it was censored.
    """

    def __init__(
        self, model: Any, X: Any, y: Any, class_label: Any, response: Any, **given: Any
    ) -> None:
        self._estimator = estimator = final_estimator(model)
        if getattr(estimator, "_curves", None) is not None:
            raise TypeError(
                "This plot is for a response that is a number. For curves, use "
                "plot_summary, or plot the columns of model.diagnose(X, y)."
            )
        y = as_columns(y)
        self._X, self._given = transformed(model, X), given
        self._check_order(X, y)
        options = {name: value for name, value in given.items() if value is not None}
        index, names = class_index(estimator, class_label), response_names(estimator)
        self._place = response_index(names, response)
        self.is_class, self._is_mirrored = index is not None, False
        self.is_probability = self.is_class and hasattr(estimator, "predict_proba")
        self.is_survival = isinstance(estimator, FunctionalBilinearSurvival)
        if self.is_survival:
            self.name = "log hazard ratio"
            self.predicted = estimator.predict(self._X, **options)
            self.measured = estimator._targets(y, len(self.predicted))[0]
            return
        if index is None:
            predicted = np.asarray(estimator.predict(self._X, **options))
            self.predicted = (
                predicted[:, self._place] if len(names) > 1 else predicted.ravel()
            )
            self._read_response(y, names)
            return
        classes = estimator.classes_
        self._place = index if len(classes) > 2 else 0
        self._is_mirrored = len(classes) == 2 and index == 0
        if self.is_probability:
            self.name = f"probability of class {classes[index]}"
            self.predicted = estimator.predict_proba(self._X, **options)[:, index]
        else:
            self.name = f"value for class {classes[index]}"
            scores = estimator.decision_function(self._X, **options)
            columns = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
            self.predicted = columns[:, index] + 0.5
        labels = read_column(y, "y", len(self.predicted))
        if unknown := set(labels.tolist()) - set(classes.tolist()):
            raise ValueError(
                f"y has the label {unknown.pop()!r}, which the model has not seen. "
                f"Use its labels, {classes.tolist()}."
            )
        self.measured = 1.0 * (labels == classes[index])

    def law(self) -> Predictive | None:
        """Return the responses' distribution, unless the fit was by least squares."""
        if not isinstance(self._estimator, FactorModel):
            return None
        equation = self._estimator._equations[self._place]
        if equation.family.is_least_squares:
            return None
        new, offsets = self._estimator._read(self._X, **self._given)
        moments = self._estimator._moments(new, offsets)
        equation = self._estimator._with_trials(new)[self._place]
        return equation.predictive(*(each[self._place] for each in moments))

    def held_out(self) -> tuple[FloatArray, BoolArray | None]:
        """Replace each training sample's prediction by the one made without it.

        Returns:
            The predictions, NaN for a training sample that no fold left out; and which
            samples are training samples, or ``None`` if the model cannot tell.
        """
        equation = self._estimator._equations[self._place]
        if (review := equation.review) is None:
            return self.predicted, None
        new, _ = self._estimator._read(self._X, **self._given)
        linear = equation.mean(self._estimator._layout.designs(new), new.columns)
        y = 1 - self.measured if self._is_mirrored else self.measured
        places = training_places(review, linear, y)
        if np.array_equal(y, review.y) and (places >= 0).all():
            # The training set itself: position tells apart samples that tie.
            places = np.arange(len(y))
        means = equation.family.mean(review.held_out[places])
        means = 1 - means if self._is_mirrored else means
        return np.where(places >= 0, means, self.predicted), places >= 0

    def _read_response(self, y: Any, names: list[Any]) -> None:
        name = names[self._place]
        if isinstance(y, pd.DataFrame) and len(names) > 1 and name in y.columns:
            y = y[name]
        columns = read_columns(y, "y", len(self.predicted)).T
        if len(columns) not in (1, len(names)):
            raise ValueError(
                f"y has {len(columns)} columns, but the model was fitted to "
                f"{len(names)}. Pass the same responses, or the one to draw."
            )
        self.measured = columns[self._place if len(columns) > 1 else 0]
        if not isinstance(name, str):
            name = f"y[{name}]" if len(names) > 1 else getattr(y, "name", None)
        self.name = "value" if name is None else str(name)

    def _check_order(self, X: Any, y: Any) -> None:
        is_ours = isinstance(self._estimator, TakesSurfaces) and holds_functions(
            self._X
        )
        if is_ours:
            self._estimator._read_new(self._X, y=y)
        # The steps of a pipeline may have dropped the labels.
        if X is not self._X or not is_ours:
            names = {"X": getattr(X, "sample_names", ())}
            check_orders(names, {"X": X, "y": y, **self._given})


def transformed(model: Any, X: Any) -> Any:
    """Return X as it reaches the last step of any pipelines."""
    while isinstance(model := best_of(model), Pipeline):
        for _, step in model.steps[:-1]:
            X = step.transform(X) if hasattr(step, "transform") else X
        model = model[-1]
    return X

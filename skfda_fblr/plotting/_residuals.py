"""Residuals against fitted values, and against the normal law."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm, probplot
from sklearn.utils import check_random_state

from .._core.types import FloatArray
from .._input.table import read_column, read_numbers
from ._fitted import class_index, final_estimator
from ._panels import GUIDE, Panels

# Keeps the residual of a certain but wrong prediction finite.
_TAIL = 1e-12


class ResidualPlot(Panels):
    """Residuals against fitted values, beside their normal Q-Q plot.

    For a classifier with probabilities, the fitted value is one class's probability,
    and the residual is the randomised quantile residual: standard normal, whatever
    the fitted value, if the probabilities are right.

    Args:
        model: A fitted estimator, pipeline or search.
        X: The samples, as for ``model.predict``: the training data, or held out.
        y: Their responses. The name of a Series goes into the labels.
        chart: The figure, or two axes, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        class_label: The class of a classifier. With two, the second by default.
        random_state: Seeds a classifier's residuals.

    Attributes:
        fitted: The fitted value of each sample.
        residuals: The residual of each sample; in regression, ``y - fitted``.
        quantiles: The normal quantiles that the sorted residuals are drawn against.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(n_points=20, noise=0.5, random_state=0)
        >>> plot = ResidualPlot(FunctionalBilinearRegression().fit(X, y), X, y)
        >>> len(plot.plot().axes), bool(0.3 < plot.residuals.std() < 0.6)
        (2, True)
    """

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any,
        chart: Figure | Sequence[Axes] | None = None,
        *,
        fig: Figure | None = None,
        axes: Sequence[Axes] | None = None,
        class_label: Any = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(2, chart, fig, axes)
        estimator = final_estimator(model)
        index = class_index(estimator, class_label)
        self._residual_name = "residual"
        if index is None:
            name = getattr(y, "name", None)
            self._fitted_name = f"fitted {'value' if name is None else name}"
            self.fitted = np.ravel(model.predict(X))
            self.residuals = read_numbers(y, "y", len(self.fitted)) - self.fitted
        else:
            label, classes = estimator.classes_[index], estimator.classes_
            self.fitted = _class_values(model, X, index)
            labels = read_column(y, "y", len(self.fitted))
            if unknown := set(labels.tolist()) - set(classes.tolist()):
                raise ValueError(
                    f"y has the label {unknown.pop()!r}, which the model has not seen. "
                    f"Use its labels, {classes.tolist()}."
                )
            if hasattr(model, "predict_proba"):
                self._fitted_name = f"probability of class {label}"
                self._residual_name = "quantile residual"
                self.residuals = _randomised(self.fitted, labels == label, random_state)
            else:
                self._fitted_name = f"fitted value for class {label}"
                self.residuals = (labels == label) - self.fitted
        self.quantiles = probplot(self.residuals, fit=False)[0]

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        scatter, qq = axes
        scatter.scatter(self.fitted, self.residuals, s=12)
        scatter.axhline(0, **GUIDE)
        scatter.set(xlabel=self._fitted_name, ylabel=self._residual_name)
        qq.scatter(self.quantiles, np.sort(self.residuals), s=12)
        # Through the quartiles, so that heavy tails do not tilt their own reference.
        low, high = np.quantile(self.residuals, [0.25, 0.75])
        qq.axline((norm.ppf(0.25), low), (norm.ppf(0.75), high), **GUIDE)
        qq.set(xlabel="normal quantile", ylabel=f"sorted {self._residual_name}")


def _class_values(model: Any, X: Any, index: int) -> FloatArray:
    """Return a class's probability, or the regression on its 0 and 1."""
    if hasattr(model, "predict_proba"):
        return model.predict_proba(X)[:, index]
    scores = model.decision_function(X)
    columns = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    return columns[:, index] + 0.5


def _randomised(probability: FloatArray, is_member: Any, seed: Any) -> FloatArray:
    draws = check_random_state(seed).uniform(size=len(probability))
    tail = draws * np.where(is_member, probability, 1 - probability)
    return np.where(is_member, -1, 1) * norm.ppf(np.clip(tail, _TAIL, 1 - _TAIL))

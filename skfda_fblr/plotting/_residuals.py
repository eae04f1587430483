"""Residuals against fitted values, and against the normal law."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm, probplot
from sklearn.utils import check_random_state

from .._core.predictive import Predictive
from .._core.types import FloatArray
from .._model.fitted.hazard import Lifetimes
from ._panels import GUIDE, Panels
from ._predictions import Predictions

# Keeps the residual of a certain but wrong prediction finite.
_TAIL = 1e-12
# A law is averaged over this many equally likely errors of the linear predictor.
_NODES = 64


class ResidualPlot(Panels):
    """Residuals against fitted values, beside their normal Q-Q plot.

    For a family other than the Gaussian, and for a classifier with probabilities, the
    residual is the quantile residual (Dunn and Smyth, 1996): standard normal, whatever
    the fitted value, if the model is right. For counts, classes and censored times it
    is randomised, and an early event has a positive one. A classifier's fitted value is
    one class's probability.

    Args:
        model: A fitted estimator, pipeline or search.
        X: The samples, as for ``model.predict``: the training data, or held out.
        y: Their responses. The name of a Series goes into the labels.
        chart: The figure, or two axes, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        class_label: The class of a classifier. With two, the second by default.
        response: The name or position of the response, if there are several.
        groups: As in ``predict``: the fitted values then hold each group's effect.
        positions: Likewise, for each time or place.
        offset: Needed if ``fit`` had one.
        trials: Needed if ``fit`` had them.
        random_state: Seeds the residuals of counts and classes.

    Attributes:
        fitted: The fitted value of each sample.
        residuals: The residual of each sample; for the Gaussian family, ``y - fitted``.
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
        response: Any = None,
        groups: Any = None,
        positions: Any = None,
        offset: Any = None,
        trials: Any = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(2, chart, fig, axes)
        given = {"groups": groups, "positions": positions, "offset": offset}
        samples = Predictions(
            model, X, y, class_label, response, trials=trials, **given
        )
        self.fitted, self._fitted_name = samples.predicted, f"fitted {samples.name}"
        if samples.is_probability:
            self._fitted_name = samples.name
        self.residuals, self._residual_name = residuals_of(samples, random_state)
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


def residuals_of(samples: Predictions, random_state: Any) -> tuple[FloatArray, str]:
    """Return the residuals, and what to call them."""
    draws = check_random_state(random_state).uniform(size=len(samples.predicted))
    if samples.is_probability:
        is_member = samples.measured == 1
        return _of_classes(samples.predicted, is_member, draws), "quantile residual"
    if isinstance(law := samples.law(), Lifetimes):
        return law.quantile_residuals(samples.measured, draws), "quantile residual"
    if law is not None:
        return _of_law(law, samples.measured, draws), "quantile residual"
    return samples.measured - samples.predicted, "residual"


def _of_classes(probability: FloatArray, is_member: Any, draws: Any) -> FloatArray:
    tail = draws * np.where(is_member, probability, 1 - probability)
    return np.where(is_member, -1, 1) * norm.ppf(np.clip(tail, _TAIL, 1 - _TAIL))


def _of_law(law: Predictive, y: FloatArray, draws: Any) -> FloatArray:
    """Return the normal quantile of y's place in its law, between a count's steps."""
    errors = norm.ppf((np.arange(_NODES) + 0.5) / _NODES)[:, None]
    means = law.family.mean(law.predictor + errors * np.sqrt(law.variance))
    given, y = law.family.distribution(means), y * law.family.denominator
    below = given.cdf(y).mean(axis=0)
    if law.family.is_discrete:
        below -= draws * (below - given.cdf(y - 1).mean(axis=0))
    return norm.ppf(np.clip(below, _TAIL, 1 - _TAIL))

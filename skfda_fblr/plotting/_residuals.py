"""Residuals: against fitted values, against the normal law, and in time or space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.stats import norm, probplot
from sklearn.utils import check_random_state

from .._core.predictive import normal_quantile
from .._core.tensor import FloatArray
from .._estimators.conventions import TakesSurfaces
from .._input.sampling import position_names, read_positions
from .._input.table import check_orders, take_named
from ._fitted import Predictions, final_estimator, transformed
from ._panels import GUIDE, SamplesPlot

_TIME_NAMES = {"row": "row", "number": "time", "date": "date", "span": "days"}
_MAP_POINTS: Any = {"s": 24, "cmap": "RdBu_r", "edgecolors": "0.5", "linewidths": 0.3}
# Nearer the poles than this, in degrees, a map is stretched no further.
_HIGHEST_LATITUDE = 80


@dataclass(kw_only=True, eq=False, repr=False)
class ResidualPlot(SamplesPlot):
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

    random_state: Any = 0

    _n_panels = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        values = self._predictions(self.model, self.X, self.y)
        self.fitted = values.predicted
        self._fitted_name = ("" if values.is_probability else "fitted ") + values.name
        self.residuals, self._residual_name = _residuals(values, self.random_state)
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


def _residuals(samples: Predictions, random_state: Any) -> tuple[FloatArray, str]:
    r"""Return the residuals, of shape ``(n_samples,)``, and what to call them.

    The quantile residual is :math:`\Phi^{-1}(F(y))`, with :math:`F` the predictive
    distribution function. Where :math:`F` jumps at y, a uniform draw from that jump
    replaces :math:`F(y)` (Dunn and Smyth, 1996).
    """
    y, predicted = samples.measured, samples.predicted
    draws = check_random_state(random_state).uniform(size=len(y))
    if samples.is_probability:
        tail = draws * np.where(y == 1, predicted, 1 - predicted)
        return np.where(y == 1, -1, 1) * normal_quantile(tail), "quantile residual"
    if (law := samples.law()) is None:
        return y - predicted, "residual"
    return law.quantile_residuals(y, draws), "quantile residual"


@dataclass(kw_only=True, eq=False, repr=False)
class PositionPlot(SamplesPlot):
    """Residuals along time, or over the map.

    Runs or patches of one sign mean that neighbouring samples depend on one another.
    The predictions are not told the positions, so the plot shows that dependence
    whether or not ``fit`` allowed for it. To see what is left once they are told, give
    ``positions`` to :class:`ResidualPlot`, which also defines the residuals.

    Args:
        model: A fitted estimator, pipeline or search.
        X: The samples, as for ``model.predict``: the training data, or held out.
        y: Their responses.
        chart: The figure, or one axes, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        positions: Each sample's time or place, as ``fit`` takes them. By default, the
            columns that ``fit`` was told of; or else the dates that label the samples;
            or else the order of the rows.
        groups: As in ``predict``: the residuals are then without each group's effect.
        class_label: The class of a classifier. With two, the second by default.
        response: The name or position of the response, if there are several.
        offset: Needed if ``fit`` had one.
        trials: Needed if ``fit`` had them.
        random_state: Seeds the residuals of counts and classes.

    Attributes:
        positions: A DataFrame of where each sample is drawn: its time, or two columns
            for across and up. Longitudes run on past ±180 if the region does.
        residuals: The residual of each sample.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(50, n_points=12, random_state=0)
        >>> days = pd.date_range("2024-01-01", periods=50)
        >>> model = FunctionalBilinearRegression().fit(X, y, positions=days)
        >>> PositionPlot(model, X, y, positions=days).plot().axes[0].get_xlabel()
        'date'
    """

    random_state: Any = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_orders({}, {"X": self.X, "y": self.y, "positions": self.positions})
        estimator, X = final_estimator(self.model), transformed(self.model, self.X)
        X, positions = _without_positions(estimator, X, self.positions)
        samples = self._predictions(estimator, X, self.y, positions=None)
        self.residuals, self._residual_name = _residuals(samples, self.random_state)
        self._kind, self.positions = _to_draw(positions, len(self.residuals))
        self._panel_size = (8.0, 3.2) if self._kind in _TIME_NAMES else (6.5, 4.5)

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        draw = self._draw_series if self._kind in _TIME_NAMES else self._draw_map
        draw(axes[0])
        axes[0].set_xlabel(self.positions.columns[0])

    def _draw_series(self, ax: Axes) -> None:
        size = np.clip(6000 / len(self.residuals), 2, 12)
        ax.scatter(self.positions.iloc[:, 0], self.residuals, s=size, linewidths=0)
        ax.axhline(0, **GUIDE)
        ax.set_ylabel(self._residual_name)
        if self._kind == "date":
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.major.locator))

    def _draw_map(self, ax: Axes) -> None:
        across, up = self.positions.to_numpy().T
        # Where samples share a place, the largest residual lies on top.
        order = np.argsort(np.abs(self.residuals))
        colours: Any = {"c": self.residuals[order], "norm": CenteredNorm()}
        points = ax.scatter(across[order], up[order], **colours, **_MAP_POINTS)
        ax.figure.colorbar(points, ax=ax, label=self._residual_name)
        ax.set_ylabel(self.positions.columns[1])
        stretch = 1.0
        if self._kind == "sphere":
            stretch /= np.cos(np.radians(min(abs(up.mean()), _HIGHEST_LATITUDE)))
        ax.set_aspect(stretch, adjustable="datalim")


def _without_positions(estimator: Any, X: Any, positions: Any) -> tuple[Any, Any]:
    """Return X with no columns that the model would read positions from, and those."""
    if not isinstance(estimator, TakesSurfaces):
        return X, positions
    schema = estimator._schema
    X = schema.with_column_names(X)
    columns = schema.named.get("positions", [])
    named = {"positions": columns} if columns else {}
    rest, taken, _ = take_named(X, named, {"positions": positions})
    if taken["positions"] is None:
        return rest, estimator._read_new(rest).dates
    # A column that says where to draw may also be one of the model's covariates.
    if isinstance(X, pd.DataFrame):
        is_read = X.columns.isin(schema.column_names) & ~X.columns.isin(columns)
        rest = X.loc[:, is_read | X.columns.isin(rest.columns)]
    return rest, taken["positions"]


def _to_draw(positions: Any, n_samples: int) -> tuple[str, pd.DataFrame]:
    """Return the kind of the positions, and a named column for each coordinate."""
    rows = np.arange(n_samples)
    if positions is None:
        return "row", pd.DataFrame({"row": rows})
    kind, values = read_positions(positions, n_samples, rows)
    kind = "date" if kind == "zoned" else kind
    if kind == "sphere":
        return kind, _degrees(values)
    defaults = ["x", "y"] if kind == "plane" else [_TIME_NAMES[kind]]
    pairs = zip(position_names(positions), defaults, strict=True)
    names = [name if isinstance(name, str) else default for name, default in pairs]
    if kind == "span" and names != defaults:
        names = [f"{names[0]} (days)"]
    if kind == "date":
        dates = pd.to_datetime(values[:, 0], unit="D").round("ms")
        return kind, pd.DataFrame({names[0]: dates})
    return kind, pd.DataFrame(values, columns=names)


def _degrees(points: FloatArray) -> pd.DataFrame:
    """Return longitudes and latitudes, with the seam opposite the points' centre."""
    east = points[:, 0] + 1j * points[:, 1]
    centre = np.angle(east.sum())
    longitudes = centre + np.angle(east * np.exp(-1j * centre))
    latitudes = np.arctan2(points[:, 2], np.abs(east))
    return np.degrees(pd.DataFrame({"longitude": longitudes, "latitude": latitudes}))

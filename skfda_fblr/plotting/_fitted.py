"""Read what is to be drawn from a fitted model, pipeline or search."""

from functools import cached_property
from math import ceil
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri
from skfda import FDataGrid
from skfda.representation import FData
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._core.predictive import Predictive
from .._core.tensor import BoolArray, FloatArray
from .._estimators.base import FactorModel
from .._estimators.conventions import TakesSurfaces, check_known_labels
from .._estimators.curve_response import TakesCurves
from .._estimators.survival import FunctionalBilinearSurvival
from .._input import table
from .._input.domain import is_text
from .._model.fitted.predictor import Predictor
from .._model.parameters import bad, check_flag, check_level, check_width
from .._model.report.channels import Channels, required_channels, standardised_pattern
from .._model.report.diagnostics import training_places
from .._model.report.results import pick_predictor
from ..rkhs._bases import values_on_grid

# Points per axis for a coefficient that comes with no grid.
_RESOLUTION = 101
# Limits on an axis's text labels: how many fit, and their letters if not rotated.
_LABELS_PER_INCH, _MAX_LETTERS = 9, 36
_RUG: dict[str, Any] = {"color": "0.3", "markersize": 12, "markeredgewidth": 0.5}
# A tail of X's values that holds under this share may not occur in every channel.
_RARE = 0.02
# Keeps the normal scores of the least and greatest values finite.
_END = 1e-5
# Up to this many channels each get a row of tick labels.
_MAX_SCALES = 4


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


def transformed(model: Any, X: Any) -> Any:
    """Return X as it reaches the last step of any pipelines."""
    while isinstance(model := best_of(model), Pipeline):
        for _, step in model.steps[:-1]:
            X = step.transform(X) if hasattr(step, "transform") else X
        model = model[-1]
    return X


def response_names(estimator: Any) -> list[Any]:
    """Return the names, or else the positions, of the responses of our regressors."""
    if isinstance(estimator, FactorModel) and not hasattr(estimator, "classes_"):
        return estimator._outcome_names().tolist()
    return [0]


class Output:
    """One response, or one class, of a fitted estimator.

    Attributes:
        names: The names, or else the positions, of the responses.
        place: The place of the output's result. Two classes share one.
        has_several: Whether there are other outputs.
        is_mirrored: Whether it is the first of two classes; the fit is for the second.
        label: What to call it.
    """

    def __init__(self, estimator: Any, class_label: Any, response: Any) -> None:
        self.estimator, self.names = estimator, response_names(estimator)
        self.is_class = hasattr(estimator, "classes_")
        self.place = _find_response(self.names, response)
        self.has_several, self.is_mirrored = len(self.names) > 1, False
        name = self.names[self.place]
        self.label = name if isinstance(name, str) else f"y[{name}]"
        if self.is_class:
            classes = estimator.classes_
            self._class = _find_class(classes.tolist(), class_label)
            self.label = f"class {classes[self._class]}"
            self.has_several = len(classes) > 2
            self.place = self._class if self.has_several else 0
            self.is_mirrored = len(classes) == 2 and self._class == 0
        elif class_label is not None:
            raise ValueError(
                f"class_label is for classifiers, not {type(estimator).__name__}. "
                "Leave it out."
            )


def _find_class(classes: list[Any], class_label: Any) -> int:
    if class_label is None and len(classes) == 2:
        return 1
    if class_label not in classes:
        raise ValueError(
            f"Choose the class to draw: class_label must be one of {classes}, got "
            f"{class_label!r}."
        )
    return classes.index(class_label)


def _find_response(names: list[Any], response: Any) -> int:
    if response is None and len(names) == 1:
        return 0
    if response in names:
        return names.index(response)
    if isinstance(response, Integral) and 0 <= int(response) < len(names):
        return int(response)
    raise bad("response", f"one of {names}, or its position", response)


class Fitted(Output):
    """One predictor's part in one response, or one class, of a fitted model.

    The model may also be another package's, with ``coef_`` as FData, or FData itself.

    Attributes:
        suffix: Ends a label with the class or response, if there is a choice.
        results: What has the fitted attributes: a predictor's results, or the model.
        predictor: How one of this package's models laid the predictor out; or ``None``.
        value_axis: The last axis of a nonlinear model; or ``None``.
    """

    def __init__(
        self, model: Any, class_label: Any, predictor: Any, response: Any
    ) -> None:
        estimator = model if isinstance(model, FData) else final_estimator(model)
        if isinstance(estimator, TakesCurves):
            estimator = estimator._of_scores()
        super().__init__(estimator, class_label, response)
        self.suffix = f" for {self.label}" if self.is_class or self.has_several else ""
        self._kind, self.results = type(estimator).__name__, estimator
        self._bands: dict[Any, Any] = {}
        self._has_bands = hasattr(estimator, "confidence_bands")
        self.predictor: Any = None
        if isinstance(estimator, FactorModel):
            self.results = pick_predictor(estimator.predictors_, predictor)
            self.predictor = self.results._predictor
        elif predictor is not None:
            raise bad("predictor", f"left out for {type(model).__name__}", predictor)
        self.is_nonlinear = bool(self.predictor and self.predictor.value_basis)
        self.value_axis = ValueAxis(self.predictor) if self.is_nonlinear else None

    def get(self, attribute: str) -> Any:
        """Return a fitted attribute, or ``None`` if the estimator has none."""
        return self._pick(getattr(self.results, attribute, None))

    @cached_property
    def coef(self) -> FDataGrid:
        """The coefficient on the training grid, NaN outside the domain."""
        is_given = isinstance(self.estimator, FData)
        coef = self.estimator if is_given else self.get("coef_")
        if isinstance(coef, list) and len(coef) == 1:
            # scikit-fda's LinearRegression keeps one coefficient per covariate.
            coef = coef[0]
        if not isinstance(coef, FData):
            raise TypeError(
                f"{self._kind} has no coef_ as FData to draw. Pass a fitted functional "
                "model, or a pipeline that ends in one."
            )
        if (coef.n_samples, coef.dim_codomain) != (1, 1):
            raise ValueError(
                f"Expected one scalar function, got {coef.n_samples} sample(s) with "
                f"{coef.dim_codomain} coordinate(s). Pick one, as in X[0]."
            )
        grids = getattr(self.results, "grid_points_", None)
        if grids is None:
            even = [np.linspace(a, b, _RESOLUTION) for a, b in coef.domain_range]
            grids = getattr(coef, "grid_points", even)
        grids = [np.sort(np.asarray(grid, dtype=float)) for grid in grids]
        if self.is_nonlinear:
            grids.append(self.predictor.value_basis.points)
        return self.masked(-coef if self.is_mirrored else coef, grids)

    def pattern(self, standardise: bool = False) -> FDataGrid:
        """Return the pattern, NaN outside the domain."""
        if self.predictor is None:
            raise self.unsupported("has no pattern_ to draw")
        results = self.results
        pattern = standardised_pattern(results) if standardise else results.pattern_
        return self.masked(self._pick(-pattern if self.is_mirrored else pattern))

    @property
    def pattern_label(self) -> str:
        """What the pattern measures."""
        is_direct = self.estimator._results[0].family.has_identity_link
        return f"X per unit of {'predicted y' if is_direct else 'linear predictor'}"

    def factors(self) -> list[FData] | None:
        """Return each axis's factors, if the estimator has them."""
        factors = self.get("factors_")
        if factors is not None and self.is_mirrored:
            return [*factors[:-1], -factors[-1]]
        return factors

    def terms(self) -> pd.DataFrame | None:
        """Return each term's share of the predictions, if the model kept that."""
        terms = None if self.predictor is None else self.get("terms_")
        return None if terms is None or terms["share"].isna().any() else terms

    def bands(self, level: float | None, simultaneous: bool, width: float) -> Any:
        """Return the bands of the factors and of the coefficient, or else ``None``.

        A smoothed estimate is read from its band, so a width always brings one.
        """
        check_flag("simultaneous", simultaneous)
        check_width(width)
        if width:
            self.require_bands("width")
        if not self._has_bands or (level is None and not width):
            return None
        # Another package's estimator may know no more than the level.
        options: dict[str, Any] = {"simultaneous": simultaneous, "width": width}
        options = {name: value for name, value in options.items() if value}
        level = 0.95 if level is None else level
        check_level(level)
        if (key := (level, simultaneous, width)) not in self._bands:
            self._bands[key] = self.results.confidence_bands(level, **options)
        bands = self._pick(self._bands[key])
        factors, coef = list(bands.factors), bands.coef
        if self.is_mirrored:
            factors[-1], coef = ((-high, -low) for low, high in (factors[-1], coef))
        return factors, coef

    def require_bands(self, option: str) -> None:
        """Reject an option that needs bands, if the model has none."""
        if not self._has_bands:
            raise ValueError(f"{self._kind} has no confidence bands. Omit {option}.")

    @cached_property
    def channels(self) -> Channels:
        """The axis of channels, which there must be."""
        if self.predictor is None:
            raise self.unsupported("knows of no channels")
        return required_channels(self.predictor)

    def coefficient_units(self) -> FloatArray:
        """Return what puts the channels' coefficients on one scale.

        That is their standard deviations. A nonlinear coefficient has y's unit already.
        """
        std = self.channels.std.to_numpy()
        return np.ones(len(std)) if self.is_nonlinear else std

    def channel_curves(self, level: float, simultaneous: bool, width: float) -> Any:
        """Return the ``ChannelCurves``, with NaN outside the domain."""
        channels, bands = self.channels, self.bands(level, simultaneous, width)
        low, high = map(self.masked, bands[1])
        return channels.curves((low, high), self.pattern(standardise=True))

    def text_labels(self, axis: int) -> list[str] | None:
        """Return the names of an axis's points, if its coordinate was text."""
        if self.predictor is None or axis >= len(self.predictor.domain.coordinates):
            return None
        domain = self.predictor.domain
        return domain.labels(axis) if is_text(domain.coordinates[axis]) else None

    def set_ticks(self, side: Any, grid: FloatArray, axis: int) -> None:
        """Put an axis's text labels, or as many as fit, on one side of a panel."""
        if labels := self.text_labels(axis):
            room = side.axes.bbox.size[int(side.axis_name == "y")] / side.figure.dpi
            step = ceil(len(grid) / (room * _LABELS_PER_INCH))
            size = "x-small" if len(grid) > room * _LABELS_PER_INCH / 2 else "medium"
            labels, rotation = labels[::step], 0
            if side.axis_name == "x" and len("".join(labels)) > _MAX_LETTERS:
                labels, rotation, size = list(map(_abridged, labels)), 90, "x-small"
            side.set_ticks(grid[::step], labels, rotation=rotation, size=size)

    def masked(self, function: FData, grids: Any = None) -> FDataGrid:
        """Return one function on its grids, or others, with NaN outside the domain."""
        if grids is None:
            grids, values = function.grid_points, function.data_matrix
        else:
            values = values_on_grid(function, grids)
        mask = np.asarray(getattr(self.results, "mask_", False))
        values = np.where(mask.T, np.nan, values[0, ..., 0].T).T
        return FDataGrid(values[None], grids, argument_names=function.argument_names)

    def unsupported(self, lack: str) -> TypeError:
        """Return the error for a model that lacks what only a factor model has."""
        return TypeError(f"{self._kind} {lack}. Pass a bilinear or multilinear model.")

    def _pick(self, value: Any) -> Any:
        return value[self.place] if self.has_several and value is not None else value


class Predictions(Output):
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
        estimator = final_estimator(model)
        if getattr(estimator, "_curves", None) is not None:
            raise TypeError(
                "This plot is for a response that is a number. For curves, use "
                "plot_summary, or plot the columns of model.diagnose(X, y)."
            )
        super().__init__(estimator, class_label, response)
        y = table.as_columns(y)
        self._X, self._given = transformed(model, X), given
        self._check_order(X, y)
        options = {name: value for name, value in given.items() if value is not None}
        self.is_probability = self.is_class and hasattr(estimator, "predict_proba")
        self.is_survival = isinstance(estimator, FunctionalBilinearSurvival)
        if self.is_class:
            self._read_class(y, options)
            return
        values = np.asarray(estimator.predict(self._X, **options))
        self.predicted = values[:, self.place] if self.has_several else values.ravel()
        if self.is_survival:
            self.name = "log hazard ratio"
            self.measured = estimator._targets(y, len(values))[0]
        else:
            self._read_response(y)

    def law(self) -> Predictive | None:
        """Return the responses' distribution, unless the fit was by least squares."""
        if not isinstance(self.estimator, FactorModel):
            return None
        if self.estimator._results[self.place].family.is_least_squares:
            return None
        new, offsets = self.estimator._read(self._X, **self._given)
        moments = self.estimator._moments(new, offsets)
        result = self.estimator._with_trials(new)[self.place]
        return result.predictive(*(moment[self.place] for moment in moments))

    def held_out(self) -> tuple[FloatArray, BoolArray | None]:
        """Replace each training sample's prediction by the one made without it.

        Returns:
            The predictions, NaN for a training sample that no fold left out; and which
            samples are training samples, or ``None`` if the model cannot tell.
        """
        result = self.estimator._results[self.place]
        if (validation := result.validation) is None:
            return self.predicted, None
        new, _ = self.estimator._read(self._X, **self._given)
        linear = result.mean(self.estimator._schema.designs(new), new.columns)
        y = 1 - self.measured if self.is_mirrored else self.measured
        places = training_places(validation, linear, y)
        if np.array_equal(y, validation.y) and (places >= 0).all():
            # The training set itself: position tells apart samples that tie.
            places = np.arange(len(y))
        means = result.family.mean(validation.reported[places])
        means = 1 - means if self.is_mirrored else means
        return np.where(places >= 0, means, self.predicted), places >= 0

    def _read_class(self, y: Any, options: dict[str, Any]) -> None:
        estimator, classes, index = self.estimator, self.estimator.classes_, self._class
        if self.is_probability:
            self.name = f"probability of {self.label}"
            self.predicted = estimator.predict_proba(self._X, **options)[:, index]
        else:
            self.name = f"value for {self.label}"
            scores = estimator.decision_function(self._X, **options)
            columns = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
            self.predicted = columns[:, index] + 0.5
        labels = table.read_column(y, "y", len(self.predicted))
        check_known_labels(labels, classes)
        self.measured = 1.0 * (labels == classes[index])

    def _read_response(self, y: Any) -> None:
        names, name = self.names, self.names[self.place]
        if isinstance(y, pd.DataFrame) and len(names) > 1 and name in y.columns:
            y = y[name]
        columns = table.read_columns(y, "y", len(self.predicted)).T
        if len(columns) not in (1, len(names)):
            raise ValueError(
                f"y has {len(columns)} columns, but the model was fitted to "
                f"{len(names)}. Pass the same responses, or the one to draw."
            )
        self.measured = columns[self.place if len(columns) > 1 else 0]
        is_named = isinstance(name, str) or self.has_several
        name = self.label if is_named else getattr(y, "name", None)
        self.name = "value" if name is None else str(name)

    def _check_order(self, X: Any, y: Any) -> None:
        takes_surfaces = isinstance(self.estimator, TakesSurfaces)
        if is_ours := takes_surfaces and table.holds_functions(self._X):
            self.estimator._read_new(self._X, y=y)
        # The steps of a pipeline may have dropped the labels.
        if X is not self._X or not is_ours:
            names = {"X": getattr(X, "sample_names", ())}
            table.check_orders(names, {"X": X, "y": y, **self._given})


class ValueAxis:
    """A nonlinear model's last axis, X's value.

    Attributes:
        knots: Where γ bends: in X's units, or standardised if channels' units differ.
        shares: The share of X's training values at each knot.
        is_common: Which knots lie in neither tail of those values.
        median: Their median, on the scale of the knots.
    """

    def __init__(self, predictor: Predictor) -> None:
        assert predictor.value_basis is not None
        basis = self._basis = predictor.value_basis
        self._domain = predictor.domain
        self.knots, self.has_channels = basis.knots, basis.channel is not None
        self.shares = predictor.axes[-1].weights / predictor.axes[-1].weights.sum()
        # The shares up to a knot add up to the mean of X's distribution function
        # between that knot and the next. As normal scores they lie nearer a line.
        middles = (self.knots[1:] + self.knots[:-1]) / 2
        self._values = np.r_[self.knots[0], middles, self.knots[-1]]
        self._scores = ndtri(np.r_[0, np.cumsum(self.shares)].clip(_END, 1 - _END))
        self._ranks = ndtr(np.interp(self.knots, self._values, self._scores))
        self.median = np.interp([0], self._scores, self._values)
        self.is_common = np.minimum(self._ranks, 1 - self._ranks) > _RARE

    def at_knots(self, function: FDataGrid) -> FloatArray:
        """Return a function of the cell and X's value at each channel's knots.

        The result has the shape ``(*grid_shape, n_knots)``, and is NaN beyond a
        channel's range.
        """
        basis, values = self._basis, function.data_matrix[0, ..., 0]
        knots = basis.centres[..., None] + basis.spreads[..., None] * self.knots
        places = np.abs(knots[..., None] - basis.points).argmin(axis=-1)
        places = np.broadcast_to(places, (*values.shape[:-1], len(self.knots)))
        return np.where(self._beyond(), np.nan, np.take_along_axis(values, places, -1))

    def curves_at_knots(self, gamma: FData) -> FloatArray:
        """Return γ's samples at the knots, each from a channel that reaches it."""
        channels = self._beyond().reshape(-1, len(self.knots)).argmin(axis=0)
        knots = np.arange(len(channels))
        return gamma(self.in_units(self.knots)[channels, knots])[:, knots, channels]

    def _beyond(self) -> BoolArray:
        lows, highs = self._basis.lows[..., None], self._basis.highs[..., None]
        return (self.knots < lows) | (self.knots > highs)

    def describe(self, knot: int) -> str:
        """Say where a knot lies."""
        if not self.has_channels:
            return f"value of X = {self.knots[knot]:.4g}"
        return f"each channel near its percentile {100 * self._ranks[knot]:.0f}"

    def decorate(self, ax: Axes) -> None:
        """Add the rug, and a row of tick labels for each channel if they are few."""
        rug = np.interp(ndtri(np.arange(0.5, 100) / 100), self._scores, self._values)
        bottom = ax.get_xaxis_transform()
        ax.plot(rug, np.zeros(len(rug)), "|", transform=bottom, label="_rug", **_RUG)
        if (channel := self._basis.channel) is None:
            return
        names = self._domain.labels(channel)
        if len(names) > _MAX_SCALES:
            ax.set_xlabel("value of X, standardised in each channel")
            return
        # The channels are pooled, so the far tails may not occur in each of them.
        ticks = rug[[4, 50, -5]]
        columns = self.in_units(ticks).T
        labels = ["\n".join(f"{x:.3g}" for x in column) for column in columns]
        ax.set_xticks(ticks, labels, fontsize="small")
        ax.set_xlabel(f"value of X (rows: {', '.join(names)})", fontsize="small")

    def in_units(self, standard: FloatArray) -> FloatArray:
        """Return a row for each channel."""
        centres, spreads = np.ravel(self._basis.centres), np.ravel(self._basis.spreads)
        return centres[:, None] + spreads[:, None] * standard


def _abridged(label: str) -> str:
    """Cut out the middle of a label that, turned upright, would crush its panel."""
    return label if len(label) <= 14 else f"{label[:8]}…{label[-5:]}"

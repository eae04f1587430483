"""The whole fit on one page."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from scipy import stats
from skfda import FDataGrid
from sklearn.metrics import r2_score, roc_auc_score

from .._core.cox import concordance
from .._core.tensor import BoolArray, FloatArray
from .._estimators.base import FactorModel
from .._input.domain import DATES, ZONED_DATES
from .._model.fitted.hazard import unsigned
from .._model.parameters import check_flag, check_level, check_width
from .._model.report.bands import midway
from .._model.report.channels import ChannelCurves, channels_of
from .._model.report.effects import smooth_curves
from ._coefficients import CoefficientPlot
from ._exposure import ExposureResponse, exposure_responses
from ._fitted import Fitted, final_estimator, response_names, transformed
from ._panels import GUIDE, Block, SamplesPlot, argument_names, band_name
from ._surface import ChannelPlot, SurfacePlot, block_of_channels

_WIDTH, _ROW_HEIGHT = 12.5, 3.4
# More channels than this are drawn as one image, across the page.
_MOST_CHANNELS, _IMAGE = 16, (1, 1, 1, 4.5)
_SMALLEST_P = 0.001
_CURVES_DRAWN, _COMPONENTS_DRAWN = 4, 3
_THIRDS = {"lowest third": "C0", "middle third": "C7", "highest third": "C3"}


@dataclass(kw_only=True, eq=False, repr=False)
class SummaryPlot(SamplesPlot):
    """How well a model predicts, and where on the surface the effect lies.

    The first panel sets predictions against measurements. A training sample is shown
    with the prediction that was made without it, or without its whole group or block.
    A survival model has a Kaplan–Meier curve for each third of those predictions. Then,
    for each functional predictor, come:

    - the *pattern*: how X differs, on average, per unit of the linear predictor;
    - the coefficient, smoothed, and outlined where its band excludes zero;
    - the factors of the leading term, smoothed alike.

    Each covariate that ``smooth`` names then has a panel, with a pointwise band.

    A nonlinear model ends with its *cumulative exposure–response curve*: the effect of
    holding all of X at one value, against ``reference``. Each channel has a curve, and
    the three that range most are drawn. Given axes may leave these panels out.

    If X has an axis of :ref:`channels <cyclic>`, the pattern and the coefficient are
    standardised in each, and the panels of :class:`ChannelPlot` replace the factors.
    A nonlinear model has both. More than 16 channels are one wide image.

    If y is a curve, a first row shows whole curves and their errors. The rest is about
    the scores of one component, which ``response`` chooses; the test is of them all.

    Args:
        model: A fitted regressor or classifier of this package, or a pipeline or search
            that ends in one.
        X: Samples, as for ``model.predict``: the training data, new ones, or both.
        y: Their responses. The name of a Series goes into the labels.
        chart: The figure, or one axes per panel, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        level: The confidence level of the outline and the bands.
        simultaneous: Make each band hold its whole function, so that an outline seldom
            appears anywhere by chance. Pointwise bands outline more.
        width: The share of each axis to smooth over.
        by_channel: Whether to draw channels in that way. By default they are, unless
            you give the axes to draw on.
        class_label: The class of a classifier: by default the second of two, or the
            first of more.
        predictor: One functional column to draw; by default all.
        reference: The value of X that an exposure–response curve is measured from; by
            default the median.
        response: The name or position of the response; by default the first.
        groups: As in ``predict``, for new samples. Training samples stay held out.
        positions: Likewise.
        offset: Needed if ``fit`` had one.
        trials: As in ``predict``; the plot does not depend on them.

    Attributes:
        measured: Each sample's response; for a class, 1 if a member and 0 if not. A
            censored time is negated.
        predicted: What is drawn against it; NaN for a training sample that no fold
            left out.
        is_training: Which samples the model was fitted to; ``None`` if it was stored in
            format 1.
        curves: The :class:`~skfda_fblr.ChannelCurves` of each predictor that is drawn
            by channel, by its name.
        exposure_response: Those curves as ``FDataGrid``, on the scale of the link, with
            the samples estimate, lower and upper. The key is the predictor's name, or
            ``(name, channel)``.
    """

    level: float = 0.95
    simultaneous: bool = True
    width: float = 0.1
    by_channel: bool | None = None
    predictor: Any = None
    reference: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._model = estimator = final_estimator(self.model)
        if not isinstance(estimator, FactorModel):
            raise TypeError(
                f"{type(estimator).__name__} has no summary to draw. Pass a bilinear "
                "or multilinear model, or use SurfacePlot and ResidualPlot."
            )
        check_level(self.level)
        check_flag("simultaneous", self.simultaneous)
        check_width(self.width)
        classes: Any = getattr(estimator, "classes_", ())
        if self.class_label is None and len(classes) > 2:
            self.class_label = classes[0]
        if self.response is None:
            self.response = response_names(estimator)[0]
        self._band = {k: getattr(self, k) for k in ("level", "simultaneous", "width")}
        names = estimator.predictors_ if self.predictor is None else [self.predictor]
        self._parts = {
            name: Fitted(estimator, self.class_label, name, self.response)
            for name in names
        }
        if (by_channel := self.by_channel) is None:
            by_channel = self.axes is None and not (self.fig and self.fig.axes)
        check_flag("by_channel", by_channel)
        self.curves: dict[Any, ChannelCurves] = {
            name: part.channel_curves(**self._band)
            for name, part in self._parts.items()
            if by_channel and part.coef.dim_domain <= 3 and channels_of(part.predictor)
        }

        self.exposure_response: dict[Any, FDataGrid] = {}
        self._exposures = []
        for part in filter(lambda part: part.is_nonlinear, self._parts.values()):
            curves = exposure_responses(part, self.reference, self._band)
            self.exposure_response |= {key: e.curve for key, e in curves.items()}
            ranked = sorted(curves.values(), key=ExposureResponse.span, reverse=True)
            self._exposures += [(part, exposure) for exposure in ranked[:3]]

        model, X, y = self.model, self.X, self.y
        self._whole = None
        if getattr(estimator, "_curves", None) is not None:
            X = transformed(model, X)
            self._whole = _CurvePanels(estimator, X, y, **self._sampling())
            model, y = estimator._of_scores(), self._whole.scores
        self._samples = self._predictions(model, X, y)
        self.measured = self._samples.measured
        self.predicted, self.is_training = self._samples.held_out()
        self._n_panels = sum(count for count, *_ in self._layout()[1])
        given: Any = self.axes or (self.fig.axes if self.fig else ())
        if len(given) == self._n_panels - len(self._exposures):
            self._n_panels, self._exposures = len(given), []

    def _layout(self) -> tuple[float, list[Block]]:
        blocks = [_row(3)] if self._whole else []
        for number, name in enumerate(self._parts):
            n_factors, n_channels = self._counts(name)
            # The predictions share the first predictor's row.
            blocks.append(_row(2 if number else 3))
            if n_factors:
                blocks.append(_row(n_factors))
            if n_channels:
                is_one = self._has_many_channels(name)
                blocks.append(_IMAGE if is_one else block_of_channels(n_channels))
        count = len(self._model._schema.smooths) + len(self._exposures)
        blocks += [_row(min(count - done, 3)) for done in range(0, count, 3)]
        return _WIDTH, blocks

    def _counts(self, name: Any) -> tuple[int, int]:
        """Return the numbers of panels for a predictor's factors and its channels."""
        part = self._parts[name]
        n_axes = part.coef.dim_domain
        if name not in self.curves:
            # The coefficient of a curve is its only factor.
            return n_axes if n_axes > 1 else 0, 0
        # A linear α mixes the channels' units; a nonlinear model has standardised them.
        n_channels = 1 if self._has_many_channels(name) else len(self.curves[name].std)
        return n_axes if part.is_nonlinear else 0, n_channels

    def _has_many_channels(self, name: Any) -> bool:
        return name in self.curves and len(self.curves[name].std) > _MOST_CHANNELS

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        panels = iter(axes)
        if self._whole is not None:
            self._whole.draw(next(panels), next(panels), next(panels))
        self._draw_predictions(next(panels))
        for name, part in self._parts.items():
            of = f" of {name}" if len(self._model.predictors_) > 1 else ""
            self._draw_pattern(next(panels), part, of, name in self.curves)
            self._draw_coefficient(next(panels), part, of, name in self.curves)
            plots: list[Any] = [CoefficientPlot, ChannelPlot]
            if self._has_many_channels(name):
                plots[1] = partial(SurfacePlot, standardise=True)
            for plot, count in zip(plots, self._counts(name), strict=True):
                if row := [next(panels) for _ in range(count)]:
                    plot(part, row, **self._band).plot()
        for index in range(len(self._model._schema.smooths)):
            self._draw_smooth(next(panels), part, index)
        for part, exposure in self._exposures:
            exposure.draw(ax := next(panels), part)
            _title(ax, "Cumulative effect", band_name(self.level, self.simultaneous))

    def _draw_smooth(self, ax: Axes, part: Fitted, index: int) -> None:
        schema, result = self._model._schema, self._model._results[part.place]
        curve = smooth_curves(schema, [result], index) * (-1 if part.is_mirrored else 1)
        half = smooth_curves(schema, [result], index, self.level).data_matrix.ravel()
        _draw_curve(ax, curve, f"effect{part.suffix}")
        grid, centre = curve.grid_points[0], curve.data_matrix.ravel()
        ax.fill_between(grid, centre - half, centre + half, color="C0", alpha=0.2, lw=0)
        smooth, block = schema.smooths[index], len(schema.predictors) + index
        if smooth.measure in (DATES, ZONED_DATES):
            ax.xaxis_date()
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.major.locator))
            ax.set_xlabel(smooth.name)
        band = band_name(self.level, False)
        _title(ax, f"Effect of {smooth.name}{self._test(part, block)}", band)

    def _draw_predictions(self, ax: Axes) -> None:
        samples, drawn = self._samples, np.isfinite(self.predicted)
        kinds = _by_kind(drawn, self.is_training)
        if samples.is_survival:
            _draw_survival(ax, self.measured[drawn], self.predicted[drawn])
        else:
            self._draw_points(ax, kinds)
        lines = [f"{kind}\n{self._scores(rows)}" for kind, rows in kinds.items()]
        if len(kinds) > 1:
            lines = [line.replace("\n", ": ") for line in lines]
        _title(ax, *lines or ["No fold left these samples out"])

    def _draw_points(self, ax: Axes, kinds: dict[str, BoolArray]) -> None:
        samples, heights = self._samples, self.measured
        count = len(heights)
        if samples.is_class:
            heights = heights + np.random.default_rng(0).uniform(-0.2, 0.2, count)
            ax.set_yticks([0, 1], ["no", "yes"])
            ax.set(xlabel=samples.name, ylabel="in the class")
        else:
            centre = float(self.measured.mean())
            ax.axline((centre, centre), slope=1, **GUIDE)
            name = samples.name
            ax.set(xlabel=f"predicted {name}", ylabel=f"measured {name}")
        opacity = float(np.clip(300 / count, 0.15, 0.7))
        for kind, rows in kinds.items():
            x, y = self.predicted[rows], heights[rows]
            ax.scatter(x, y, s=12, alpha=opacity, linewidths=0, label=kind.lower())
        if len(kinds) > 1:
            ax.legend(fontsize="small")

    def _scores(self, rows: BoolArray) -> str:
        y, predicted = self.measured[rows], self.predicted[rows]
        if self._samples.is_survival:
            c = concordance(*unsigned(y), predicted, np.ones(len(y)))
            return "no pair to compare" if np.isnan(c) else f"concordance {c:.2f}"
        if self._samples.is_class:
            if not np.ptp(y):
                return "one class only"
            return f"area under the ROC curve {roc_auc_score(y, predicted):.2f}"
        error = f"RMSE {np.sqrt(np.mean((y - predicted) ** 2)):.3g}"
        if not np.ptp(y):
            return error
        r2 = r2_score(y, predicted)
        return f"R² {r2:.2f}, {error}" if r2 > -10 else f"R² < −10, {error}"

    def _draw_pattern(self, ax: Axes, part: Fitted, of: str, split: bool) -> None:
        if self.is_training is None:
            ax.set_axis_off()
            _title(ax, "No pattern was stored", "Fit the model again to see it")
            return
        if (pattern := part.pattern()).dim_domain == 1:
            _draw_curve(ax, pattern, part.pattern_label + part.suffix)
        else:
            SurfacePlot(part, ax, of="pattern", standardise=split).plot()
        _title(ax, f"Pattern{of}", "how X differs when the prediction is high")

    def _draw_coefficient(self, ax: Axes, part: Fitted, of: str, split: bool) -> None:
        if part.coef.dim_domain == 1:
            limits = list(map(part.masked, part.bands(**self._band)[1]))
            _draw_curve(ax, midway(limits), f"coefficient{part.suffix}")
            low, high = (side.data_matrix.ravel() for side in limits)
            grid, outlined = part.coef.grid_points[0], (low > 0) | (high < 0)
            ax.fill_between(grid, low, high, color="C0", alpha=0.2, lw=0)
            ax.fill_between(grid, low, high, outlined, fc="none", ec="k", lw=0.8)
        else:
            plot = SurfacePlot(part, ax, standardise=split, **self._band)
            plot.plot()
            outlined = plot.outlined
        band = band_name(self.level, self.simultaneous)
        verdict = "outline: not zero" if outlined.any() else "nowhere clear of zero"
        if outlined.all():
            verdict = "everywhere clear of zero"
        test = self._test(part, part.results._block)
        _title(ax, f"Coefficient{of}{test}", f"{verdict} ({band})")

    def _test(self, part: Fitted, block: int) -> str:
        # The first result holds the test of all classes, or of a whole curve.
        place = 0 if part.is_class or self._whole else part.place
        if np.isnan(p := self._model._results[place].coefficients[block].p_value):
            return ""
        value = f"< {_SMALLEST_P}" if p < _SMALLEST_P else f"= {p:.2g}"
        return f" (test of no effect: p {value})"


def _by_kind(drawn: BoolArray, is_training: BoolArray | None) -> dict[str, BoolArray]:
    """Split the drawn samples into held-out and new ones; leave out an empty kind."""
    kinds = {"Predicted (perhaps in training)": drawn}
    if is_training is not None:
        kinds = {"Held out": drawn & is_training, "New samples": drawn & ~is_training}
    return {kind: rows for kind, rows in kinds.items() if rows.any()}


def _row(count: int) -> Block:
    """Return the block of so many panels side by side."""
    return count, 1, count, _ROW_HEIGHT


def _draw_curve(ax: Axes, curve: FDataGrid, label: str) -> None:
    ax.plot(curve.grid_points[0], curve.data_matrix.ravel(), color="C0")
    ax.axhline(0, **GUIDE)
    ax.set(xlabel=argument_names(curve)[0], ylabel=label)


def _title(ax: Axes, *lines: str) -> None:
    """Put lines above whatever title a panel has."""
    ax.set_title("\n".join(filter(None, [*lines, ax.get_title()])), fontsize="medium")


def plot_summary(
    model: Any,
    X: Any,
    y: Any,
    chart: Figure | Sequence[Axes] | None = None,
    **options: Any,
) -> Figure:
    """Draw the whole fit on one page, and return the figure.

    The page shows held-out predictions against measurements, the pattern, the smoothed
    coefficient with an outline where it differs from zero, and the leading α and β
    or a panel for each channel. The arguments and the options are those of
    :class:`SummaryPlot`.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(n_points=20, random_state=0)
        >>> figure = plot_summary(FunctionalBilinearRegression().fit(X, y), X, y)
        >>> figure.axes[0].get_title().splitlines()[0]
        'Held out'
    """
    return SummaryPlot(model, X, y, chart, **options).plot()


class _CurvePanels:
    """Some curves beside their predictions, the error along them, and the components.

    Attributes:
        measured: A row for each curve.
        predicted: Likewise. A training curve's row comes from a fit without it.
        scores: The measured curves' scores, with a column for each component.
        is_training: Which curves the model was fitted to.
    """

    def __init__(self, estimator: Any, X: Any, y: Any, **given: Any) -> None:
        self._curves = estimator._curves
        self.measured, places = estimator._locate(X, y, **given)
        self.is_training = places >= 0
        self.scores = self._curves.scores(self.measured)
        held_out = np.transpose([e.validation.reported for e in estimator._results])
        scores = estimator._scores(X, **given)
        scores[self.is_training] = held_out[places[self.is_training]]
        self.predicted = self._curves.curves(scores)

    def draw(self, examples: Axes, errors: Axes, components: Axes) -> None:
        """Draw the three panels."""
        like = self._curves.like
        self._draw_examples(examples)
        self._draw_errors(errors)
        for number, values in enumerate(self._curves.values[:_COMPONENTS_DRAWN], 1):
            components.plot(self._curves.grid, values, label=f"component {number}")
        components.axhline(0, **GUIDE)
        components.set_title("Leading components of y", fontsize="medium")
        for ax in examples, errors, components:
            ax.set_xlabel(like.argument_names[0] or "argument of y")
            if ax.get_legend_handles_labels()[0]:
                ax.legend(fontsize="small")
        for ax in examples, errors:
            ax.set_ylabel(like.coordinate_names[0] or "y")

    def _draw_examples(self, ax: Axes) -> None:
        grid = self._curves.grid
        rows = np.flatnonzero(np.isfinite(self.predicted).all(axis=1))
        rows = rows[np.argsort(self.scores[rows, 0])]
        parts = filter(len, np.array_split(rows, _CURVES_DRAWN))
        for number, part in enumerate(parts):
            row, colour = part[len(part) // 2], f"C{number}"
            names = (None, None) if number else ("measured", "predicted")
            ax.plot(grid, self.measured[row], "-", color=colour, label=names[0])
            ax.plot(grid, self.predicted[row], "--", color=colour, label=names[1])
        ax.set_title("Some curves, from low to high", fontsize="medium")

    def _draw_errors(self, ax: Axes) -> None:
        grid, weights = self._curves.grid, self._curves.weights
        squares, lines = (self.measured - self.predicted) ** 2, []
        tested = np.isfinite(squares).all(axis=1)
        for kind, rows in _by_kind(tested, self.is_training).items():
            mean = squares[rows].mean(axis=0)
            ax.plot(grid, np.sqrt(mean), label=f"RMSE, {kind.lower()}")
            lines.append(f"{kind}: RMSE {np.sqrt(mean @ weights):.3g}")
        ax.plot(grid, self.measured.std(axis=0), label="standard deviation", **GUIDE)
        ax.set_ylim(bottom=0)
        ax.set_title("\n".join(lines or ["No fold left these out"]), fontsize="medium")


def _draw_survival(ax: Axes, y: FloatArray, risk: FloatArray) -> None:
    """Draw a Kaplan–Meier curve for each third of the risks; ``y`` is ``signed``."""
    event, time = unsigned(y)
    thirds = (3 * (stats.rankdata(risk) - 0.5) / max(len(risk), 1)).astype(int)
    for number, (name, colour) in enumerate(_THIRDS.items()):
        if (rows := thirds == number).any():
            times = stats.CensoredData.right_censored(time[rows], ~event[rows])
            curve = stats.ecdf(times).sf
            x, heights = np.r_[0, curve.quantiles], np.r_[1, curve.probabilities]
            ax.step(x, heights, where="post", color=colour, label=name)
    ax.set(xlabel="time", ylabel="share with no event", ylim=(0, 1.03))
    if len(risk):
        ax.legend(title="predicted risk", fontsize="small", title_fontsize="small")

"""A small panel for each channel."""

from collections.abc import Sequence
from math import ceil, sqrt
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._core.types import FloatArray, IntArray
from .._model.parameters import bad, check_level
from ._axes import draw_band, set_text_ticks, text_labels
from ._fitted import part_of
from ._panels import GUIDE, Panels, argument_names, heat_map
from ._surface import draw_outline

MOST_PANELS = 64
_PATTERN: dict[str, Any] = {"color": "C1", "linestyle": "--", "linewidth": 1.2}
_POINTS: dict[str, Any] = {"linestyle": "none", "marker": "x"}
_MARGIN = 1.08


class ChannelPlot(Panels):
    """A panel for each channel, with its coefficient, its band and its pattern.

    The coefficient is read on the left, per unit of the channel, and its band is darker
    where it excludes zero. Each scale spans the same effect per standard deviation, so
    heights compare between panels. The pattern is dashed, and read on the right, in the
    channel's standard deviations per standard deviation of the linear predictor.

    In a volume or a nonlinear model, each channel's coefficient is a surface. The
    panels are then heat maps on one scale, outlined where the band excludes zero.

    Args:
        model: A fitted estimator whose X has an axis of :ref:`channels <cyclic>`, or a
            pipeline or search that ends in one.
        chart: The figure, or one axes per channel, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        channels: The names of those to draw, in order. By default all, or else the 64
            whose coefficients are largest per standard deviation.
        level: The confidence level of the bands.
        simultaneous: Make the band hold all the channels at once, not just each point.
        width: Smooth each coefficient first, over this share of its axis.
        class_label: The class of a classifier. With two, the second by default.
        predictor: The functional column, if there are several.
        response: The name or position of the response, if there are several.

    Attributes:
        curves: Every channel's :class:`~skfda_fblr.ChannelCurves`, with NaN outside the
            domain.
        channels: The names of those that are drawn.

    Examples:
        >>> import numpy as np
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> X = np.random.default_rng(0).normal(size=(80, 3, 12)) * [[1], [10], [100]]
        >>> model = FunctionalBilinearRegression().fit(X, X[:, 0].sum(axis=1))
        >>> plot = ChannelPlot(model)
        >>> len(plot.plot().axes), plot.curves.coef.n_samples
        (3, 3)
    """

    def __init__(
        self,
        model: Any,
        chart: Figure | Axes | Sequence[Axes] | None = None,
        *,
        fig: Figure | None = None,
        axes: Axes | Sequence[Axes] | None = None,
        channels: Sequence[Any] | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        width: float = 0,
        class_label: Any = None,
        predictor: Any = None,
        response: Any = None,
    ) -> None:
        check_level(level)
        self._fitted = fitted = part_of(model, class_label, predictor, response)
        self.curves = curves = fitted.channel_curves(level, simultaneous, width)
        if curves.coef.dim_domain > 2:
            raise ValueError(
                f"Each channel's coefficient has {curves.coef.dim_domain} arguments, "
                "too many for a panel. Draw slices with SurfacePlot."
            )
        self._units = fitted.coefficient_units()
        sizes = _largest(curves.coef.data_matrix) * self._units
        self._drawn = _chosen(channels, list(curves.std.index), sizes)
        self.channels = tuple(curves.std.index[self._drawn])
        super().__init__(len(self._drawn), chart, fig, axes)

        shown = curves.band if curves.coef.dim_domain == 1 else [curves.coef]
        sizes = np.max([_largest(each.data_matrix) for each in shown], axis=0)
        self._limit = (sizes * self._units)[self._drawn].max() or 1.0
        self._pattern_limit = _largest(curves.pattern.data_matrix).max() or 1.0

    def _add_panels(self) -> None:
        n_rows, n_columns, height = grid_of_panels(self.n_subplots)
        self._add_grid(n_rows, n_columns, (min(3.6 * n_columns, 12.5), height))

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        assert self._fitted.predictor is not None
        coef, predictor = self.curves.coef, self._fitted.predictor
        split = self._fitted.channels.axis
        others = [axis for axis in range(len(predictor.axes)) if axis != split]
        names = argument_names(self._fitted.coef())
        n_columns = grid_of_panels(len(axes))[1]
        size = "small" if n_columns <= 4 else "x-small"
        ink: dict[str, Any] = {"color": "C0"} if coef.dim_domain == 1 else {}
        for place, (ax, channel) in enumerate(zip(axes, self._drawn, strict=True)):
            ax.set_title(self._title(channel), fontsize=size)
            ax.tick_params(labelsize=size)
            ax.yaxis.get_offset_text().set_fontsize(size)
            ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
            if coef.dim_domain == 1:
                self._draw_curves(ax, channel, predictor.axes[others[0]].is_channels)
                label = f"coefficient{self._fitted.suffix}"
            else:
                mesh, label = self._draw_surface(ax, channel), names[others[1]]
            sides = ax.xaxis, ax.yaxis
            for side, grid, axis in zip(sides, coef.grid_points, others, strict=False):
                set_text_ticks(side, grid, text_labels(predictor, axis))
            if place % n_columns == 0:
                ax.set_ylabel(label, fontsize=size, **ink)
            if place >= len(axes) - n_columns:
                ax.set_xlabel(names[others[0]], fontsize=size)
            if (place + 1) % n_columns and place + 1 < len(axes):
                continue
            if coef.dim_domain == 1:
                self._add_pattern_scale(ax, channel, size)
            else:
                unit = "" if self._fitted.is_nonlinear else " per SD"
                ax.figure.colorbar(
                    mesh, label=f"coefficient{unit}{self._fitted.suffix}"
                )

    def _title(self, channel: int) -> str:
        assert self._fitted.predictor is not None
        std, axis = self.curves.std, self._fitted.channels.axis
        is_named = text_labels(self._fitted.predictor, axis)
        return f"{'' if is_named else f'{std.index.name} '}{std.index[channel]}"

    def _draw_curves(self, ax: Axes, channel: int, as_points: bool) -> None:
        curves = self.curves
        coef, low, high, pattern = (
            each.data_matrix[channel, :, 0]
            for each in (curves.coef, *curves.band, curves.pattern)
        )
        grid, top = curves.coef.grid_points[0], self._top(channel)
        ax.axhline(0, **GUIDE)
        draw_band(ax, grid, coef, (low, high), as_points)
        style = _PATTERN | _POINTS if as_points else _PATTERN
        ax.plot(grid, pattern * top / self._pattern_limit, label="pattern", **style)
        ax.set_ylim(-_MARGIN * top, _MARGIN * top)
        if not self._units[channel]:
            ax.set_yticks([0])
            ax.title.set_text(f"{ax.get_title()} (constant)")

    def _top(self, channel: int) -> float:
        """Return the common end of the scales, in one channel's units."""
        return float(self._limit / (self._units[channel] or 1.0))

    def _add_pattern_scale(self, ax: Axes, channel: int, size: str) -> None:
        ratio = self._pattern_limit / self._top(channel)
        both_ways: Any = (lambda y: y * ratio, lambda y: y / ratio)
        scale = ax.secondary_yaxis("right", both_ways)
        scale.set_ylabel("pattern, in SD", color=_PATTERN["color"], fontsize=size)
        scale.tick_params(colors=_PATTERN["color"], labelsize=size)

    def _draw_surface(self, ax: Axes, channel: int) -> Any:
        assert self._fitted.predictor is not None
        coef, low, high = (
            each.data_matrix[channel, ..., 0]
            for each in (self.curves.coef, *self.curves.band)
        )
        grids = self.curves.coef.grid_points
        values, limit = coef * self._units[channel], self._limit
        mesh = heat_map(ax, grids, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        draw_outline(ax, mesh, (low > 0) | (high < 0))
        curve = self._fitted.predictor.curve
        if curve is not None and curve.channel is not None:
            ends = curve.centres + curve.spreads * np.array([curve.lows, curve.highs])
            if np.ptp(ends := ends.reshape(2, -1)[:, channel]):
                ax.set_ylim(*ends)
        return mesh


def grid_of_panels(count: int) -> tuple[int, int, float]:
    """Return the rows and columns of so many panels, and their height in inches."""
    n_rows = ceil(count / max(4, ceil(sqrt(count))))
    n_columns = ceil(count / n_rows)
    return n_rows, n_columns, n_rows * min(2.6, 11 / n_columns)


def _largest(values: FloatArray) -> FloatArray:
    return np.abs(np.nan_to_num(values)).reshape(len(values), -1).max(axis=1)


def _chosen(asked: Any, names: list[str], sizes: FloatArray) -> IntArray:
    """Return the places of the channels to draw."""
    if asked is None:
        return np.sort(np.argsort(-sizes, kind="stable")[:MOST_PANELS])
    wanted = [f"{x:g}" if isinstance(x, Real) else str(x) for x in np.ravel(asked)]
    if not wanted or not set(wanted) <= set(names):
        raise bad("channels", f"some of {names}", asked)
    return np.array([names.index(name) for name in wanted])

"""The coefficient itself: as a heat map, or in a panel for each channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, sqrt
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from skfda import FDataGrid

from .._core.tensor import BoolArray, FloatArray, IntArray, flat
from .._model.parameters import bad, check_flag, check_level, is_one_of
from .._model.report.bands import midway
from ._fitted import ValueAxis
from ._panels import GUIDE, Block, ModelPlot, argument_names, heat_map

_MOST_PANELS = 64
_PATTERN: dict[str, Any] = {"color": "C1", "linestyle": "--", "linewidth": 1.2}
# The scale of a channel's panel ends this far beyond its largest value.
_MARGIN = 1.08


@dataclass(kw_only=True, eq=False, repr=False)
class SurfacePlot(ModelPlot):
    """The coefficient as a heat map, on a diverging scale centred at zero.

    The first argument runs across. Cells meet midway between the training grid's
    points, however uneven, and those outside the domain are left blank on grey. A
    latitude always runs up.

    A nonlinear model's coefficient has one more argument, ``"value of X"``. A slice at
    one value shows what each cell adds when X has that value there.

    Args:
        model: A fitted estimator, or a pipeline or search that ends in one; or one
            surface as FData.
        chart: The figure or axes to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        at: For a volume, the slice: a value for all but two axes, keyed by name or
            position, as in ``{"hour": 8}``. The nearest grid point is taken. By
            default the first two axes are drawn, through the largest cell; in a
            nonlinear model, at the common value of X that moves the predictions most.
        of: ``"coefficient"``, or ``"pattern"`` for the model's ``pattern_``.
        level: Outline the cells whose band at this level excludes zero.
        simultaneous: Use a band that holds the whole surface, not just each point.
        width: Smooth the coefficient first, over this share of each axis.
        standardise: Make :ref:`channels <cyclic>` comparable. The coefficient is then
            that of :class:`ChannelPlot` per standard deviation of each channel, and the
            pattern is that of :class:`~skfda_fblr.ChannelCurves`.
        limit: The end of the colour scale; by default the largest absolute value.
        cmap: A Matplotlib colour map.
        class_label: The class of a classifier. With two, the second by default.
        predictor: The functional column, if there are several.
        response: The name or position of the response, if there are several.

    Attributes:
        surface: What is drawn, as an ``FDataGrid`` with NaN outside the domain.
        at: The grid value at which each other axis was cut, by name.
        outlined: With a ``level``, which cells are outlined; or else ``None``.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(n_points=(20, 15), random_state=0)
        >>> plot = SurfacePlot(FunctionalBilinearRegression().fit(X, y))
        >>> figure = plot.plot()
        >>> plot.surface.data_matrix.shape
        (1, 20, 15, 1)
    """

    at: Mapping[Any, float] | None = None
    of: str = "coefficient"
    level: float | None = None
    simultaneous: bool = False
    width: float = 0
    standardise: bool = False
    limit: float | None = None
    cmap: Any = "RdBu_r"

    _panel_size = (5.6, 4.2)

    def __post_init__(self) -> None:
        of, limit = self.of, self.limit
        if limit is not None and not 0 < limit < np.inf:
            raise ValueError(f"limit must be a positive number or None, got {limit!r}.")
        if not is_one_of(of, "coefficient", "pattern"):
            raise bad("of", "'coefficient' or 'pattern'", of)
        if of == "pattern" and (self.level is not None or self.width):
            raise ValueError("The pattern has no bands. Leave level and width out.")
        check_flag("standardise", self.standardise)
        super().__post_init__()
        fitted = self._fitted
        if self.level is not None:
            fitted.require_bands("level")
        bands = fitted.bands(self.level, self.simultaneous, self.width)
        at, self._note = self.at, ""
        if of == "pattern":
            shown = [fitted.pattern(self.standardise)]
        else:
            coef = fitted.masked(midway(bands[1])) if self.width else fitted.coef
            if self.standardise:
                factors = fitted.channels.weights * fitted.coefficient_units()
                coef = fitted.channels.scaled(coef, factors)
            shown = [coef, *(bands[1] if bands else ())]
            if fitted.value_axis and at is None:
                shown, at, self._note = _at_typical_value(fitted.value_axis, shown)
        coef = shown[0]
        names, cuts = argument_names(coef), _cuts(coef, at)
        self._kept = [axis for axis in range(coef.dim_domain) if axis not in cuts]
        where = (0, *(cuts.get(axis, slice(None)) for axis in range(len(names))), 0)
        self.at = {names[a]: float(coef.grid_points[a][i]) for a, i in cuts.items()}
        self.surface = FDataGrid(
            coef.data_matrix[where][None],
            [coef.grid_points[axis] for axis in self._kept],
            argument_names=[names[axis] for axis in self._kept],
        )
        self.outlined: BoolArray | None = None
        if self.level is not None:
            values, low, high = (function.data_matrix[where] for function in shown)
            self.outlined = ~np.isnan(values) & ((low > 0) | (high < 0))

    def _label(self) -> str:
        """Return the label of the colour bar."""
        if hasattr(self.model, "coordinate_names"):
            return self.model.coordinate_names[0] or ""
        name = f"smoothed {self.of}" if self.width else self.of
        suffix = self._fitted.suffix
        if self.of == "pattern" and not self.standardise:
            name = self._fitted.pattern_label
        if not self.standardise or (self.of != "pattern" and self._fitted.is_nonlinear):
            return name + suffix
        unit = ", in SD" if self.of == "pattern" else " per SD"
        return name + unit + suffix.replace(" ", "\n", 1)

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        (ax,) = axes
        names = argument_names(self.surface)
        order = (1, 0) if names[0].lower() in ("lat", "latitude") else (0, 1)
        grids = [self.surface.grid_points[axis] for axis in order]
        values = self.surface.data_matrix[0, ..., 0].transpose(order)
        largest = np.abs(np.nan_to_num(values)).max()
        limit = self.limit or largest or 1.0
        mesh = heat_map(ax, grids, values, cmap=self.cmap, vmin=-limit, vmax=limit)
        extend = "both" if largest > limit else "neither"
        ax.figure.colorbar(mesh, ax=ax, label=self._label(), extend=extend)
        if self.outlined is not None:
            _draw_outline(ax, mesh, self.outlined.transpose(order))
        for side, grid, axis in zip((ax.xaxis, ax.yaxis), grids, order, strict=True):
            side.set_label_text(names[axis])
            self._fitted.set_ticks(side, grid, self._kept[axis])
        notes = [f"{name} = {x:.4g}" for name, x in (self.at or {}).items()]
        ax.set_title(", ".join(filter(None, [*notes, self._note])) or ax.get_title())


def _at_typical_value(
    values: ValueAxis, shown: list[FDataGrid]
) -> tuple[list[FDataGrid], dict[Any, float] | None, str]:
    """Choose the knot in X's value that is both common and of large effect.

    Returns:
        What is left to draw, where to cut it, and what to say of that.
    """
    if (coef := shown[0]).dim_domain == 2:
        return shown, None, ""
    at_knots = list(map(values.at_knots, shown))
    squares = np.nan_to_num(at_knots[0]) ** 2
    sizes = squares.reshape(-1, len(values.knots)).sum(axis=0) * values.shares
    knot = np.where(values.is_common, sizes, -1).argmax()
    if coef.dim_domain == 3 and not values.has_channels:
        return shown, {2: values.knots[knot]}, ""
    grids, names = coef.grid_points[:-1], coef.argument_names[:-1]
    cut = [FDataGrid(x[None, ..., knot], grids, argument_names=names) for x in at_knots]
    return cut, None, values.describe(int(knot))


def _draw_outline(ax: Axes, mesh: QuadMesh, cells: BoolArray) -> None:
    """Draw the sides that part the marked cells from the rest.

    A contour would interpolate, and so enclose places that were never tested.
    """
    corners = np.asarray(mesh.get_coordinates()).swapaxes(0, 1)
    padded = np.pad(cells, 1)
    vertical = np.argwhere(np.diff(padded[:, 1:-1], axis=0))
    horizontal = np.argwhere(np.diff(padded[1:-1], axis=1))
    sides = [corners[i, j : j + 2] for i, j in vertical]
    sides += [corners[i : i + 2, j] for i, j in horizontal]
    ax.add_collection(LineCollection(sides, colors="k", linewidths=0.8))


def _cuts(coef: FDataGrid, at: Mapping[Any, float] | None) -> dict[int, int]:
    """Return the grid index at which to cut each axis that is not drawn."""
    names = argument_names(coef)
    if len(names) < 2:
        raise ValueError("This coefficient is a curve. Draw it with plot_coefficients.")
    if at is None:
        sizes = np.abs(np.nan_to_num(coef.data_matrix[0, ..., 0]))
        peak = np.unravel_index(sizes.argmax(), sizes.shape)
        return {axis: int(peak[axis]) for axis in range(2, len(names))}
    cuts = {}
    for key, value in at.items():
        if key not in (*names, *range(len(names))):
            raise ValueError(
                f"at names the axis {key!r}. Use one of {names}, or its position."
            )
        axis = names.index(key) if key in names else int(key)
        grid = coef.grid_points[axis]
        if not grid[0] <= value <= grid[-1]:
            raise bad("at", f"from {grid[0]:g} to {grid[-1]:g} in {names[axis]}", value)
        cuts[axis] = int(np.abs(grid - value).argmin())
    if len(names) - len(cuts) != 2:
        raise ValueError(
            f"at must fix {len(names) - 2} of the axes {names}, to leave two to draw; "
            f"it fixes {len(cuts)}."
        )
    return cuts


@dataclass(kw_only=True, eq=False, repr=False)
class ChannelPlot(ModelPlot):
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

    channels: Sequence[Any] | None = None
    level: float = 0.95
    simultaneous: bool = False
    width: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        fitted = self._fitted
        curves = fitted.channel_curves(self.level, self.simultaneous, self.width)
        if curves.coef.dim_domain > 2:
            raise ValueError(
                f"Each channel's coefficient has {curves.coef.dim_domain} arguments, "
                "too many for a panel. Draw slices with SurfacePlot."
            )
        self._units = fitted.coefficient_units()
        sizes = _largest(curves.coef) * self._units
        self._drawn = _chosen(self.channels, list(curves.std.index), sizes)
        self.channels = tuple(curves.std.index[self._drawn])
        self.curves, self._n_panels = curves, len(self._drawn)

        shown = curves.band if curves.coef.dim_domain == 1 else [curves.coef]
        sizes = np.max([_largest(function) for function in shown], axis=0)
        self._limit = (sizes * self._units)[self._drawn].max() or 1.0
        # The common end of the scales, in each channel's units.
        self._tops = self._limit / np.where(self._units, self._units, 1.0)
        self._pattern_limit = _largest(curves.pattern).max() or 1.0

    def _layout(self) -> tuple[float, list[Block]]:
        block = block_of_channels(self.n_subplots)
        return min(3.6 * block[2], 12.5), [block]

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        fitted, grids = self._fitted, self.curves.coef.grid_points
        split, names = fitted.channels.axis, argument_names(fitted.coef)
        others = [axis for axis in range(len(names)) if axis != split]
        prefix = "" if fitted.text_labels(split) else f"{self.curves.std.index.name} "
        _, _, n_columns, _ = block_of_channels(len(axes))
        size = "small" if n_columns <= 4 else "x-small"
        for place, (ax, channel) in enumerate(zip(axes, self._drawn, strict=True)):
            ax.set_title(prefix + self.curves.std.index[channel], fontsize=size)
            ax.tick_params(labelsize=size)
            ax.yaxis.get_offset_text().set_fontsize(size)
            ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
            ends_row = (place + 1) % n_columns == 0 or place + 1 == len(axes)
            if len(grids) == 1:
                self._draw_curves(ax, channel, others[0])
                if ends_row:
                    self._add_pattern_scale(ax, channel, size)
                label: Any = {"ylabel": f"coefficient{fitted.suffix}", "color": "C0"}
            else:
                self._draw_surface(ax, channel, with_scale=ends_row)
                label = {"ylabel": names[others[1]]}
            sides = ax.xaxis, ax.yaxis
            for side, grid, axis in zip(sides, grids, others, strict=False):
                fitted.set_ticks(side, grid, axis)
            if place % n_columns == 0:
                ax.set_ylabel(**label, fontsize=size)
            if place >= len(axes) - n_columns:
                ax.set_xlabel(names[others[0]], fontsize=size)

    def _values(self, channel: int) -> list[FloatArray]:
        """Return one channel's coefficient, and the two sides of its band."""
        functions = self.curves.coef, *self.curves.band
        return [function.data_matrix[channel, ..., 0] for function in functions]

    def _draw_curves(self, ax: Axes, channel: int, axis: int) -> None:
        coef, low, high = self._values(channel)
        grid, top = self.curves.coef.grid_points[0], self._tops[channel]
        is_clear, style = (low > 0) | (high < 0), _PATTERN
        ax.axhline(0, **GUIDE)
        if self._fitted.predictor.axes[axis].is_channels:
            ax.plot(grid, coef, "o", color="C0", markersize=4, label="coefficient")
            ax.vlines(grid, low, high, "C0", alpha=0.6, lw=np.where(is_clear, 3, 1))
            style = _PATTERN | {"linestyle": "none", "marker": "x"}
        else:
            ax.plot(grid, coef, color="C0", label="coefficient")
            ax.fill_between(grid, low, high, color="C0", alpha=0.15, lw=0)
            # Each point stands for the cell around it, so that a lone one shows too.
            x, low, high, near = map(_with_midpoints, (grid, low, high, is_clear))
            ax.fill_between(x, low, high, near > 0, color="C0", alpha=0.35, lw=0)
        pattern = self.curves.pattern.data_matrix[channel, :, 0]
        ax.plot(grid, pattern * top / self._pattern_limit, label="pattern", **style)
        ax.set_ylim(-_MARGIN * top, _MARGIN * top)
        if not self._units[channel]:
            ax.set_yticks([0])
            ax.title.set_text(f"{ax.get_title()} (constant)")

    def _add_pattern_scale(self, ax: Axes, channel: int, size: str) -> None:
        ratio = self._pattern_limit / self._tops[channel]
        both_ways: Any = (lambda y: y * ratio, lambda y: y / ratio)
        scale = ax.secondary_yaxis("right", functions=both_ways)
        scale.set_ylabel("pattern, in SD", color=_PATTERN["color"], fontsize=size)
        scale.tick_params(colors=_PATTERN["color"], labelsize=size)

    def _draw_surface(self, ax: Axes, channel: int, with_scale: bool) -> None:
        coef, low, high = self._values(channel)
        grids = self.curves.coef.grid_points
        values, limit = coef * self._units[channel], self._limit
        mesh = heat_map(ax, grids, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        _draw_outline(ax, mesh, (low > 0) | (high < 0))
        basis = self._fitted.predictor.value_basis
        if basis is not None and basis.channel is not None:
            ends = basis.centres + basis.spreads * np.array([basis.lows, basis.highs])
            if np.ptp(ends := ends.reshape(2, -1)[:, channel]):
                ax.set_ylim(*ends)
        if with_scale:
            unit = "" if self._fitted.is_nonlinear else " per SD"
            ax.figure.colorbar(mesh, label=f"coefficient{unit}{self._fitted.suffix}")


def block_of_channels(count: int) -> Block:
    """Return the block of so many channels' panels."""
    n_rows = ceil(count / max(4, ceil(sqrt(count))))
    n_columns = ceil(count / n_rows)
    return count, n_rows, n_columns, n_rows * min(2.6, 11 / n_columns)


def _with_midpoints(values: np.ndarray) -> FloatArray:
    """Put the mean of each two neighbours between them."""
    return np.interp(np.arange(2 * len(values) - 1) / 2, range(len(values)), values)


def _largest(function: FDataGrid) -> FloatArray:
    """Return each sample's largest absolute value."""
    return np.abs(np.nan_to_num(flat(function.data_matrix))).max(axis=1)


def _chosen(asked: Any, names: list[str], sizes: FloatArray) -> IntArray:
    """Return the places of the channels to draw."""
    if asked is None:
        return np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PANELS])
    wanted = [f"{x:g}" if isinstance(x, Real) else str(x) for x in np.ravel(asked)]
    if not wanted or not set(wanted) <= set(names):
        raise bad("channels", f"some of {names}", asked)
    return np.array([names.index(name) for name in wanted])

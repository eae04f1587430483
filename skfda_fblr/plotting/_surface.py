"""The coefficient as a heat map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from skfda import FDataGrid

from .._core.types import BoolArray
from .._model.parameters import bad, check_flag, is_one_of
from ._axes import ValueAxis, set_text_ticks, text_labels
from ._fitted import Fitted, part_of
from ._panels import Panels, argument_names, heat_map


class SurfacePlot(Panels):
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

    _panel_size = (5.6, 4.2)

    def __init__(
        self,
        model: Any,
        chart: Figure | Axes | None = None,
        *,
        fig: Figure | None = None,
        axes: Axes | None = None,
        at: Mapping[Any, float] | None = None,
        of: str = "coefficient",
        level: float | None = None,
        simultaneous: bool = False,
        width: float = 0,
        standardise: bool = False,
        limit: float | None = None,
        cmap: Any = "RdBu_r",
        class_label: Any = None,
        predictor: Any = None,
        response: Any = None,
    ) -> None:
        super().__init__(1, chart, fig, axes)
        if limit is not None and not 0 < limit < np.inf:
            raise ValueError(f"limit must be a positive number or None, got {limit!r}.")
        if not is_one_of(of, "coefficient", "pattern"):
            raise bad("of", "'coefficient' or 'pattern'", of)
        if of == "pattern" and (level is not None or width):
            raise ValueError("The pattern has no bands. Leave level and width out.")
        fitted = part_of(model, class_label, predictor, response)
        bands = fitted.bands(level, simultaneous, width)
        if bands is None and level is not None:
            raise ValueError(
                f"{type(fitted.estimator).__name__} has no confidence bands to "
                "outline. Leave level out."
            )
        check_flag("standardise", standardise)
        if of == "pattern":
            coef = fitted.pattern(standardise)
        else:
            coef = fitted.smoothed(bands[1]) if bands and width else fitted.coef()
        shown = [coef, *(bands[1] if bands else ())]
        self._note, unit = "", ", in SD" if standardise else ""
        if standardise and of != "pattern":
            channels, unit = fitted.channels, "" if fitted.is_nonlinear else " per SD"
            factors = channels.weights * fitted.coefficient_units()
            shown[0] = channels.scaled(coef, factors)
        if fitted.is_nonlinear and of != "pattern" and at is None:
            shown, at, self._note = _at_telling_value(fitted, shown)
        coef = shown[0]
        names, cuts = argument_names(coef), _cuts(coef, at)
        kept = [axis for axis in range(coef.dim_domain) if axis not in cuts]
        where = (0, *(cuts.get(axis, slice(None)) for axis in range(len(names))), 0)
        self.at = {names[a]: float(coef.grid_points[a][i]) for a, i in cuts.items()}
        self.surface = FDataGrid(
            coef.data_matrix[where][None],
            [coef.grid_points[axis] for axis in kept],
            argument_names=[names[axis] for axis in kept],
        )
        self._limit, self._cmap = limit, cmap
        self._ticks = [text_labels(fitted.predictor, axis) for axis in kept]
        self._label = f"{'smoothed ' if width else ''}{of}{unit}"
        self._label += fitted.suffix.replace(" ", "\n", 1) if unit else fitted.suffix
        if fitted.estimator is model and hasattr(model, "coordinate_names"):
            self._label = model.coordinate_names[0] or ""

        self.outlined: BoolArray | None = None
        if level is not None:
            values, low, high = (each.data_matrix[where] for each in shown)
            self.outlined = ~np.isnan(values) & ((low > 0) | (high < 0))

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        (ax,) = axes
        names = argument_names(self.surface)
        order = (1, 0) if names[0].lower() in ("lat", "latitude") else (0, 1)
        grids = [self.surface.grid_points[axis] for axis in order]
        values = self.surface.data_matrix[0, ..., 0].transpose(order)
        largest = np.abs(np.nan_to_num(values)).max()
        limit = self._limit or largest or 1.0
        mesh = heat_map(ax, grids, values, cmap=self._cmap, vmin=-limit, vmax=limit)
        extend = "both" if largest > limit else "neither"
        ax.figure.colorbar(mesh, ax=ax, label=self._label, extend=extend)
        if self.outlined is not None:
            draw_outline(ax, mesh, self.outlined.transpose(order))
        for side, grid, axis in zip((ax.xaxis, ax.yaxis), grids, order, strict=True):
            side.set_label_text(names[axis])
            set_text_ticks(side, grid, self._ticks[axis])
        notes = [f"{name} = {x:.4g}" for name, x in self.at.items()]
        ax.set_title(", ".join(filter(None, [*notes, self._note])) or ax.get_title())


def _at_telling_value(
    fitted: Fitted, shown: list[FDataGrid]
) -> tuple[list[FDataGrid], dict[Any, float] | None, str]:
    """Choose the knot in X's value that is both common and of large effect.

    Returns:
        What is left to draw, where to cut it, and what to say of that.
    """
    assert fitted.predictor is not None
    values, coef = ValueAxis(fitted.predictor), shown[0]
    if coef.dim_domain == 2:
        return shown, None, ""
    at_knots = [values.at_knots(each.data_matrix[0, ..., 0]) for each in shown]
    squares = np.nan_to_num(at_knots[0]) ** 2
    sizes = squares.reshape(-1, len(values.knots)).sum(axis=0) * values.shares
    knot = np.where(values.is_common, sizes, -1).argmax()
    if coef.dim_domain == 3 and not values.has_channels:
        return shown, {2: values.knots[knot]}, ""
    grids, names = coef.grid_points[:-1], coef.argument_names[:-1]
    sliced = [
        FDataGrid(each[None, ..., knot], grids, argument_names=names)
        for each in at_knots
    ]
    return sliced, None, values.describe(int(knot))


def draw_outline(ax: Axes, mesh: QuadMesh, cells: BoolArray) -> None:
    """Draw the sides that part the marked cells from the rest.

    A contour would interpolate, and so enclose places that were never tested.
    """
    corners = np.asarray(mesh.get_coordinates()).swapaxes(0, 1)
    padded = np.pad(cells, 1)
    upright = np.argwhere(np.diff(padded[:, 1:-1], axis=0))
    flat = np.argwhere(np.diff(padded[1:-1], axis=1))
    sides = [corners[i, j : j + 2] for i, j in upright]
    sides += [corners[i : i + 2, j] for i, j in flat]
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
            raise ValueError(
                f"at puts {names[axis]} at {value}, outside its grid. Choose a value "
                f"from {grid[0]:g} to {grid[-1]:g}."
            )
        cuts[axis] = int(np.abs(grid - value).argmin())
    if len(names) - len(cuts) != 2:
        raise ValueError(
            f"at must fix {len(names) - 2} of the axes {names}, to leave two to draw; "
            f"it fixes {len(cuts)}."
        )
    return cuts

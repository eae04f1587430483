"""The coefficient as a heat map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from skfda import FDataGrid

from .._core.types import BoolArray
from ._fitted import Fitted
from ._panels import Panels, argument_names, heat_map


class SurfacePlot(Panels):
    """The coefficient as a heat map, on a diverging scale centred at zero.

    The first argument runs across. Cells meet midway between the training grid's
    points, however uneven, and those outside the domain are left blank on grey.

    Args:
        model: A fitted estimator, or a pipeline or search that ends in one; or one
            surface as FData.
        chart: The figure or axes to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        at: For a volume, the slice: a value for all but two axes, keyed by name or
            position, as in ``{"hour": 8}``. The nearest grid point is taken. By
            default the first two axes are drawn, through the largest cell.
        level: Outline the cells whose pointwise band at this level excludes zero.
        limit: The end of the colour scale; by default the largest absolute value.
        cmap: A Matplotlib colour map.
        class_label: The class of a classifier. With two, the second by default.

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
        level: float | None = None,
        limit: float | None = None,
        cmap: Any = "RdBu_r",
        class_label: Any = None,
    ) -> None:
        super().__init__(1, chart, fig, axes)
        if limit is not None and not 0 < limit < np.inf:
            raise ValueError(f"limit must be a positive number or None, got {limit!r}.")
        fitted = Fitted(model, class_label)
        coef = fitted.coef()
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
        self._label = f"coefficient{fitted.suffix}"
        if fitted.estimator is model and hasattr(model, "coordinate_names"):
            self._label = model.coordinate_names[0] or ""

        self.outlined: BoolArray | None = None
        if level is not None:
            bands = fitted.bands(level)
            if bands is None:
                raise ValueError(
                    f"{type(fitted.estimator).__name__} has no confidence bands to "
                    "outline. Leave level out."
                )
            low, high = (side.data_matrix[where] for side in bands[1])
            inside = ~np.isnan(coef.data_matrix[where])
            self.outlined = inside & ((low > 0) | (high < 0))

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        (ax,) = axes
        grids, values = self.surface.grid_points, self.surface.data_matrix[0, ..., 0]
        largest = np.abs(np.nan_to_num(values)).max()
        limit = self._limit or largest or 1.0
        mesh = heat_map(ax, grids, values, cmap=self._cmap, vmin=-limit, vmax=limit)
        extend = "both" if largest > limit else "neither"
        ax.figure.colorbar(mesh, ax=ax, label=self._label, extend=extend)
        if self.outlined is not None:
            corners = np.asarray(mesh.get_coordinates()).swapaxes(0, 1)
            sides = _outline(self.outlined, corners)
            ax.add_collection(LineCollection(sides, colors="k", linewidths=0.8))
        across, up = self.surface.argument_names
        ax.set(xlabel=across, ylabel=up)
        if self.at:
            ax.set_title(", ".join(f"{name} = {x:.4g}" for name, x in self.at.items()))


def _outline(cells: BoolArray, corners: np.ndarray) -> list[Any]:
    """Return the sides that part the marked cells from the rest.

    A contour would interpolate, and so enclose places that were never tested.
    """
    padded = np.pad(cells, 1)
    upright = np.argwhere(np.diff(padded[:, 1:-1], axis=0))
    flat = np.argwhere(np.diff(padded[1:-1], axis=1))
    return [corners[i, j : j + 2] for i, j in upright] + [
        corners[i : i + 2, j] for i, j in flat
    ]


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

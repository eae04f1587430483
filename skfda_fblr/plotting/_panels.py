"""The figure that every plot draws on, and the parts that plots share."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from math import ceil
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure, FigureBase
from skfda.exploratory.visualization import BasePlot

from .._core.tensor import FloatArray
from ._fitted import Fitted, Predictions

_MAX_COLUMNS = 3
# Thin and grey, behind the data.
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 1}
# Panels that span the page: their number, rows, columns, and height in inches.
Block = tuple[int, int, int, float]


@dataclass(kw_only=True, eq=False, repr=False)
class Panels(BasePlot):
    """A ``BasePlot`` whose new figures are sized and laid out to fit their panels.

    A plot's arguments are its fields, among them ``chart``. Its ``__post_init__``
    checks them, computes what to draw, and sets ``_n_panels``; ``_plot`` only draws.
    """

    fig: Figure | None = None
    axes: Axes | Sequence[Axes] | None = None

    _n_panels = 1
    _panel_size = (4.2, 3.4)

    def __post_init__(self) -> None:
        places: Any = self.chart, self.fig, self.axes
        given = [place for place in places if place is not None]
        if len(given) > 1:
            raise ValueError("Pass only one of chart, fig and axes.")
        if not given or isinstance(given[0], FigureBase):
            fig, axes = given[0] if given else None, None
        else:
            fig, axes = None, list(np.ravel(given[0]))
            if not all(isinstance(ax, Axes) for ax in axes):
                raise TypeError(
                    "chart, fig and axes take a Matplotlib figure or axes; got "
                    f"{type(given[0]).__name__}. Pass other options by keyword."
                )
        super().__init__(fig=fig, axes=axes)
        self._drawn_on: Sequence[Axes] | None = None

    @property
    def n_subplots(self) -> int:
        """The number of axes that the plot needs."""
        return self._n_panels

    def plot(self) -> Figure:
        """Draw, unless already drawn, and return the figure.

        The figure and its axes are then also in ``fig_`` and ``axes_``.
        """
        if not hasattr(self, "fig_") and self.axes is None:
            self._add_panels()
        if self._drawn_on is None or self._drawn_on is not self.axes_:
            super().plot()
            self._drawn_on = self.axes_
        return self.fig_

    def _layout(self) -> tuple[float, list[Block]]:
        """Return the width of a new figure in inches, and its blocks from the top."""
        n_rows = ceil(self.n_subplots / _MAX_COLUMNS)
        n_columns = ceil(self.n_subplots / n_rows)
        width, height = self._panel_size
        block = self.n_subplots, n_rows, n_columns, n_rows * height
        return n_columns * width, [block]

    def _add_panels(self) -> None:
        width, blocks = self._layout()
        heights = [height for *_, height in blocks]
        if self.fig is None:
            self.fig = plt.figure(figsize=(width, sum(heights)), layout="constrained")
        if not self.fig.axes:
            rows = self.fig.add_gridspec(len(blocks), 1, height_ratios=heights)
            for place, (count, n_rows, n_columns, _) in enumerate(blocks):
                cells = rows[place].subgridspec(n_rows, n_columns)
                for index in range(count):
                    self.fig.add_subplot(cells[index])


@dataclass(eq=False, repr=False)
class ModelPlot(Panels):
    """A plot of one predictor's part in one response, or one class, of a model.

    The panels of a summary pass one ``Fitted`` as the model, and so share its bands.
    """

    model: Any
    chart: Figure | Axes | Sequence[Axes] | None = None
    _: KW_ONLY
    class_label: Any = None
    predictor: Any = None
    response: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        part = self.model
        if not isinstance(part, Fitted):
            part = Fitted(part, self.class_label, self.predictor, self.response)
        self._fitted: Fitted = part


@dataclass(eq=False, repr=False)
class SamplesPlot(Panels):
    """A plot of a model's predictions for some samples."""

    model: Any
    X: Any
    y: Any
    chart: Figure | Axes | Sequence[Axes] | None = None
    _: KW_ONLY
    class_label: Any = None
    response: Any = None
    groups: Any = None
    positions: Any = None
    offset: Any = None
    trials: Any = None

    def _sampling(self) -> dict[str, Any]:
        """Return the keywords of ``predict`` that every kind of response takes."""
        return {key: getattr(self, key) for key in ("groups", "positions", "offset")}

    def _predictions(self, model: Any, X: Any, y: Any, **changes: Any) -> Predictions:
        """Predict the chosen output; ``changes`` replace keywords of ``predict``."""
        given = self._sampling() | {"trials": self.trials} | changes
        return Predictions(model, X, y, self.class_label, self.response, **given)


def argument_names(fdata: Any) -> list[str]:
    """Return the names of the arguments, with s, t, u for those that have none."""
    are_few = all(fdata.argument_names[3:])
    return [
        name or ("stu"[axis] if are_few else f"axis {axis}")
        for axis, name in enumerate(fdata.argument_names)
    ]


def factor_symbols(n_axes: int, is_nonlinear: bool) -> list[str]:
    """Return each axis's factor in Matplotlib's maths notation, without dollars."""
    if is_nonlinear:
        return [*factor_symbols(n_axes - 1, False), r"\gamma"]
    if n_axes <= 2:
        return [r"\alpha", r"\beta"][-n_axes:]
    return [f"f_{{{axis + 1}}}" for axis in range(n_axes)]


def band_name(level: float, simultaneous: bool) -> str:
    """Return what to call a band."""
    return f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"


def heat_map(
    ax: Axes, grids: Sequence[FloatArray], values: FloatArray, **style: Any
) -> QuadMesh:
    """Draw cells that meet midway between grid points, with the first axis across."""
    cells = np.ma.masked_invalid(values.T)
    if np.ma.is_masked(cells):
        # On white, a blank cell would pass for a zero of the diverging scale.
        ax.set_facecolor("0.85")
    ax.grid(False)
    return ax.pcolormesh(*grids, cells, shading="nearest", rasterized=True, **style)

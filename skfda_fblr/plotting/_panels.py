"""The figure and axes that every plot draws on."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure, FigureBase
from skfda.exploratory.visualization import BasePlot

from .._core.types import FloatArray

_MOST_COLUMNS = 3
# Thin and grey, behind the data.
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 1}


class Panels(BasePlot):
    """A ``BasePlot`` whose own figures are sized and laid out to fit their panels."""

    _panel_size = (4.2, 3.4)

    def __init__(self, n_panels: int, chart: Any, fig: Any, axes: Any) -> None:
        given = [each for each in (chart, fig, axes) if each is not None]
        if len(given) > 1:
            raise ValueError("Pass only one of chart, fig and axes.")
        if not given or isinstance(given[0], FigureBase):
            fig, axes = given[0] if given else None, None
        else:
            fig, axes = None, list(np.ravel(given[0]))
            if not all(isinstance(each, Axes) for each in axes):
                raise TypeError(
                    "chart, fig and axes take a Matplotlib figure or axes; got "
                    f"{type(given[0]).__name__}. Pass other options by keyword."
                )
        super().__init__(fig=fig, axes=axes)
        self._n_panels = n_panels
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

    def _add_panels(self) -> None:
        n_rows = ceil(self.n_subplots / _MOST_COLUMNS)
        n_columns = ceil(self.n_subplots / n_rows)
        width, height = self._panel_size
        self._add_grid(n_rows, n_columns, (n_columns * width, n_rows * height))

    def _add_grid(self, n_rows: int, n_columns: int, size: tuple[float, float]) -> None:
        if self.fig is None:
            self.fig: Any = plt.figure(figsize=size, layout="constrained")
        if not self.fig.axes:
            for index in range(self.n_subplots):
                self.fig.add_subplot(n_rows, n_columns, index + 1)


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

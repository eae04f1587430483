"""The figure that every plot draws on, and the parts that plots share."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure, FigureBase
from scipy.special import ndtr, ndtri
from skfda import FDataGrid
from skfda.exploratory.visualization import BasePlot

from .._core.types import FloatArray
from .._model.fitted.predictor import Predictor

_MAX_COLUMNS = 3
# Thin and grey, behind the data.
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 1}
_RUG: dict[str, Any] = {"color": "0.3", "markersize": 12, "markeredgewidth": 0.5}
# A tail of X's values that holds under this share may not occur in every channel.
_RARE = 0.02
# Keeps the normal scores of the least and greatest values finite.
_END = 1e-5
# Up to this many channels each get a row of tick labels.
_MAX_SCALES = 4


class Panels(BasePlot):
    """A ``BasePlot`` whose new figures are sized and laid out to fit their panels."""

    _panel_size = (4.2, 3.4)

    def __init__(self, n_panels: int, chart: Any, fig: Any, axes: Any) -> None:
        given = [place for place in (chart, fig, axes) if place is not None]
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
        n_rows = ceil(self.n_subplots / _MAX_COLUMNS)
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


class ValueAxis:
    """A nonlinear model's last axis, X's value.

    Attributes:
        knots: Where γ bends: in X's units, or standardised if channels' units differ.
        shares: The share of X's training values at each knot.
        is_common: Which knots lie in neither tail of those values.
        first_channel: The knots in the units of the first channel.
    """

    def __init__(self, predictor: Predictor) -> None:
        assert predictor.value_basis is not None
        basis = self._basis = predictor.value_basis
        self._domain = predictor.domain
        self.knots, self.has_channels = basis.knots, basis.channel is not None
        self.shares = predictor.axes[-1].weights / predictor.axes[-1].weights.sum()
        self.first_channel = self._in_units(self.knots)[0]
        # The shares up to a knot add up to the mean of X's distribution function
        # between that knot and the next. As normal scores they lie nearer a line.
        middles = (self.knots[1:] + self.knots[:-1]) / 2
        self._values = np.r_[self.knots[0], middles, self.knots[-1]]
        self._scores = ndtri(np.r_[0, np.cumsum(self.shares)].clip(_END, 1 - _END))
        self._ranks = ndtr(np.interp(self.knots, self._values, self._scores))
        self.is_common = np.minimum(self._ranks, 1 - self._ranks) > _RARE

    def at_knots(self, function: FDataGrid) -> FloatArray:
        """Return a function of the cell and X's value at each channel's knots.

        The result has the shape ``(*grid_shape, n_knots)``.
        """
        basis, values = self._basis, function.data_matrix[0, ..., 0]
        knots = basis.centres[..., None] + basis.spreads[..., None] * self.knots
        places = np.abs(knots[..., None] - basis.points).argmin(axis=-1)
        places = np.broadcast_to(places, (*values.shape[:-1], len(self.knots)))
        return np.take_along_axis(values, places, axis=-1)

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
        columns = self._in_units(ticks).T
        labels = ["\n".join(f"{x:.3g}" for x in column) for column in columns]
        ax.set_xticks(ticks, labels, fontsize="small")
        ax.set_xlabel(f"value of X (rows: {', '.join(names)})", fontsize="small")

    def _in_units(self, standard: FloatArray) -> FloatArray:
        """Return a row for each channel."""
        centres, spreads = np.ravel(self._basis.centres), np.ravel(self._basis.spreads)
        return centres[:, None] + spreads[:, None] * standard

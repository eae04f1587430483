"""How to draw a predictor's axes: channels, text labels, and X's own value."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from .._core.types import FloatArray
from .._input.labelled import is_text
from .._model.fitted.predictor import Predictor

# A tail of X's values that holds under this share may not occur in every channel.
_RARE = 0.02
# Keeps the normal scores of the least and greatest values finite.
_END = 1e-5
_MOST_TICKS, _MOST_SCALES, _LONGEST_ROW = 16, 4, 36


def text_labels(predictor: Predictor | None, axis: int) -> list[str] | None:
    """Return the names of an axis's points, if its coordinate was text."""
    if predictor is None or axis >= len(predictor.domain.coordinates):
        return None
    domain = predictor.domain
    return domain.labels(axis) if is_text(domain.coordinates[axis]) else None


def set_text_ticks(side: Any, grid: FloatArray, labels: list[str] | None) -> None:
    """Name the points on one side of a panel, or as many of them as fit."""
    if labels is None:
        return
    step = ceil(len(grid) / _MOST_TICKS)
    is_crowded = side.axis_name == "x" and len("".join(labels[::step])) > _LONGEST_ROW
    side.set_ticks(grid[::step], labels[::step], rotation=90 if is_crowded else 0)


def draw_band(
    ax: Axes,
    grid: FloatArray,
    curve: FloatArray,
    band: tuple[FloatArray, FloatArray],
    as_points: bool,
) -> None:
    """Draw a coefficient in its band, which is darker where it excludes zero."""
    low, high = band
    is_clear = (low > 0) | (high < 0)
    if as_points:
        ax.plot(grid, curve, "o", color="C0", markersize=4, label="coefficient")
        ax.vlines(grid, low, high, "C0", alpha=0.6, lw=np.where(is_clear, 3, 1))
        return
    ax.plot(grid, curve, color="C0", label="coefficient")
    ax.fill_between(grid, low, high, color="C0", alpha=0.15, lw=0)
    # Each point stands for the cell around it, so that a lone one shows too.
    halves = np.arange(2 * len(grid) - 1) / 2
    x, low, high = (np.interp(halves, range(len(grid)), y) for y in (grid, low, high))
    cells = (
        is_clear[np.floor(halves).astype(int)] | is_clear[np.ceil(halves).astype(int)]
    )
    ax.fill_between(x, low, high, cells, color="C0", alpha=0.35, lw=0)


class ValueAxis:
    """A nonlinear model's last axis, X's value.

    Attributes:
        knots: Where γ bends: in X's units, or standardised if channels have their own.
        shares: The share of X's training values at each knot.
        is_common: Which knots lie in neither tail of those values.
        first_channel: The knots in the units of the first channel.
    """

    def __init__(self, predictor: Predictor) -> None:
        assert predictor.curve is not None
        self._curve, self._domain = curve, _ = predictor.curve, predictor.domain
        self.knots, self.has_channels = curve.knots, curve.channel is not None
        self.shares = predictor.axes[-1].weights / predictor.axes[-1].weights.sum()
        self.first_channel = self._in_units(self.knots)[0]
        # The shares up to a knot add up to the mean of X's distribution function
        # between that knot and the next. As normal scores they lie nearer a line.
        middles = (self.knots[1:] + self.knots[:-1]) / 2
        self._values = np.r_[self.knots[0], middles, self.knots[-1]]
        self._scores = ndtri(np.r_[0, np.cumsum(self.shares)].clip(_END, 1 - _END))
        self._ranks = ndtr(np.interp(self.knots, self._values, self._scores))
        self.is_common = np.minimum(self._ranks, 1 - self._ranks) > _RARE

    def at_knots(self, array: FloatArray) -> FloatArray:
        """Keep, of an array by cell and value of X, each channel's own knots."""
        own = (
            self._curve.centres[..., None] + self._curve.spreads[..., None] * self.knots
        )
        places = np.abs(own[..., None] - self._curve.points).argmin(axis=-1)
        places = np.broadcast_to(places, (*array.shape[:-1], len(self.knots)))
        return np.take_along_axis(array, places, axis=-1)

    def describe(self, knot: int) -> str:
        """Say where a knot lies."""
        if not self.has_channels:
            return f"value of X = {self.knots[knot]:.4g}"
        return f"each channel near its percentile {100 * self._ranks[knot]:.0f}"

    def decorate(self, ax: Axes) -> None:
        """Add the rug, and a row of tick labels for each channel if they are few."""
        rug = np.interp(ndtri(np.arange(0.5, 100) / 100), self._scores, self._values)
        ax.plot(
            rug,
            np.zeros(len(rug)),
            "|",
            color="0.3",
            markersize=12,
            markeredgewidth=0.5,
            transform=ax.get_xaxis_transform(),
            label="_rug",
        )
        if (channel := self._curve.channel) is None:
            return
        names = self._domain.labels(channel)
        if len(names) > _MOST_SCALES:
            ax.set_xlabel("value of X, standardised in each channel")
            return
        # The channels are pooled, so the far tails may not occur in each of them.
        ticks = rug[[4, 50, -5]]
        columns = self._in_units(ticks).T
        labels = ["\n".join(f"{x:.3g}" for x in each) for each in columns]
        ax.set_xticks(ticks, labels, fontsize="small")
        ax.set_xlabel(f"value of X (rows: {', '.join(names)})", fontsize="small")

    def _in_units(self, standard: FloatArray) -> FloatArray:
        """Return a row for each channel."""
        centres, spreads = np.ravel(self._curve.centres), np.ravel(self._curve.spreads)
        return centres[:, None] + spreads[:, None] * standard

"""Tell from X whether an axis is a line, a circle or a set of channels.

Only the samples' departures from their mean are looked at, and only in ratios. So the
answer depends neither on a surface that all samples share, nor on X's or the grid's
unit.
"""

from dataclasses import dataclass

import numpy as np

from ..types import FloatArray

# A shorter axis is too short to show a cycle, and one odd point makes it channels.
_LONG = 12
# On a circle the ends are clearly more alike than points a quarter of the axis apart,
# and neighbours far more so.
_ENDS, _NEIGHBOURS = 0.7, 0.35
# Ends with under this share of the usual variance are alike only in being blank.
_BLANK = 0.25
# Two points hold different quantities if their spreads differ by this factor, or their
# correlation is below this.
_UNITS_APART, _OPPOSED = 1.5, -1 / 3


@dataclass(frozen=True)
class Kind:
    """A circle has a period, channels are separate quantities; a line is neither."""

    period: float | None = None
    is_channels: bool = False


def kind_of(values: FloatArray, axis: int, grid: FloatArray) -> Kind:
    """Return the kind that some samples show along one axis."""
    gaps = np.diff(grid)
    if gaps.max() > 1.5 * gaps.min():
        return Kind()
    # Taking off one sample first leaves exact zeros where X is constant.
    departures = values - values[0]
    departures /= np.abs(departures).max() or 1.0
    departures -= departures.mean(axis=0)
    slices = np.moveaxis(departures, axis + 1, 0).reshape(len(grid), -1)
    squares = np.einsum("ij,ij->i", slices, slices)
    if period := _period(slices, squares, grid):
        return Kind(period=period)
    return Kind(is_channels=values.ndim > 2 and _are_channels(slices, squares))


def _period(slices: FloatArray, squares: FloatArray, grid: FloatArray) -> float | None:
    size = len(grid)
    if size < _LONG or not squares[[0, -1]].min() > _BLANK * np.median(squares):
        return None

    def unlike(lag: int) -> float:
        products = np.vdot(slices[lag:], slices[:-lag])
        return float(1 - 2 * products / (squares[lag:].sum() + squares[:-lag].sum()))

    neighbours, ends = unlike(1), unlike(size - 1)
    quarter = unlike(size // 4)
    if not (ends < _ENDS * quarter and neighbours < _NEIGHBOURS * quarter):
        return None
    # A grid such as 0 to 24 hours repeats its first point.
    return float(np.ptp(grid) * (1 + (ends > neighbours / 4) / (size - 1)))


def _are_channels(slices: FloatArray, squares: FloatArray) -> bool:
    varies = squares > 0
    slices, spreads = slices[varies], np.sqrt(squares[varies])
    products = np.einsum("ij,ij->i", slices[1:], slices[:-1])
    apart = np.abs(np.diff(np.log(spreads))) > np.log(_UNITS_APART)
    apart |= products < _OPPOSED * spreads[1:] * spreads[:-1]
    return bool(apart.sum() > (0 if len(varies) < _LONG else len(apart) / 2))

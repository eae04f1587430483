"""X's value as one more axis: each value is shared between the two nearest knots."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import pchip_interpolate

from .grids import cardinal_splines
from .tensor import BoolArray, FloatArray, flat, transform

# γ is equally smooth from each of these quantiles of X to the next.
_QUANTILES = 0.003, 0.02, 0.08, 0.22, 0.4, 0.6, 0.78, 0.92, 0.98, 0.997
# γ is a spline through about one site for each step, with this many knots to a site.
MOST_SITES, _KNOTS_PER_SITE = len(_QUANTILES) + 2, 3


@dataclass(frozen=True)
class ValueBasis:
    """Piecewise linear functions of ``(X - centres) / spreads``, flat beyond the data.

    Attributes:
        channel: The axis along which the centres and spreads vary, if any.
        lows: Each channel's least standardised value, and ``highs`` its greatest.
    """

    knots: FloatArray
    centres: FloatArray
    spreads: FloatArray
    channel: int | None
    lows: FloatArray
    highs: FloatArray

    @property
    def points_by_channel(self) -> FloatArray:
        """A row of knots for each channel, in its unit and clipped to its range."""
        centres, spreads, lows, highs = self._by_channel()
        return centres + spreads * np.clip(self.knots, lows, highs)

    @property
    def points(self) -> FloatArray:
        """Every channel's knots in X's units, ascending."""
        return np.unique(self.points_by_channel)

    @property
    def interpolation(self) -> FloatArray:
        """For each channel, the map from values at the knots to those at ``points``."""
        centres, spreads, lows, highs = self._by_channel()
        standard = np.clip((self.points - centres) / spreads, lows, highs)
        units = np.eye(len(self.knots))
        return np.stack([np.interp(standard, self.knots, unit) for unit in units], 1)

    def _by_channel(self) -> list[FloatArray]:
        arrays = self.centres, self.spreads, self.lows, self.highs
        return [np.reshape(array, (-1, 1)) for array in arrays]

    def in_units(self, array: FloatArray) -> FloatArray:
        """Take arrays by sample, grid and knot to arrays by sample, grid and point."""
        if self.channel is None:
            return array @ self.interpolation[0]
        slices = np.moveaxis(array, self.channel + 1, 0)
        parts = list(map(np.matmul, slices, self.interpolation))
        return np.stack(parts, self.channel + 1)

    def project(
        self, matrices: Sequence[FloatArray], mask: BoolArray | None, values: FloatArray
    ) -> FloatArray:
        """Project each knot's share of some samples, one knot at a time.

        Args:
            matrices: Each axis's projection, of shape ``(m_a, k_a)``.
            mask: The cells outside the domain, if there are any.
            values: The samples, of shape ``(n, m_1, ..., m_d)``.

        Returns:
            An array of shape ``(n, k_1, ..., k_d, knots)``.
        """
        standard = (values - self.centres) / self.spreads
        if self.channel is not None:
            np.clip(standard, self.lows, self.highs, out=standard)
        inside = np.ones(values.shape[1:]) if mask is None else 1.0 * ~mask
        if mask is not None:
            standard[:, mask] = self.knots[0]
        whole = transform(inside, matrices)
        # A knot's share is the difference between the ramps up to it and on from it.
        ramps = np.zeros((len(self.knots) + 1, len(values), *whole.shape))
        ramps[0], ramp = whole, np.empty_like(standard)
        for index, (low, high) in enumerate(pairwise(self.knots), 1):
            np.clip(standard, low, high, out=ramp)
            ramp -= low
            ramps[index] = transform(ramp, matrices) / (high - low)
        return np.ascontiguousarray(np.moveaxis(ramps[:-1] - ramps[1:], 0, -1))

    def overshoot(self, mask: BoolArray | None, values: FloatArray) -> FloatArray:
        """Return how far each sample leaves the training range, as a share of it."""
        low, high = self.lows, self.highs
        standard = (values - self.centres) / self.spreads
        beyond = np.maximum(standard - high, low - standard)
        beyond /= np.where(high > low, high - low, 1)
        return flat(beyond if mask is None else beyond * ~mask).max(axis=1, initial=0)


def standardisation(values: FloatArray, channel: int | None) -> ValueBasis:
    """Return a basis with no knots yet, with a scale for each channel if X has any.

    Args:
        values: Some samples, with NaN outside the domain.
        channel: The axis that holds channels.
    """
    none = np.empty(0)
    if channel is None:
        return ValueBasis(none, np.zeros(()), np.ones(()), None, none, none)
    slices = flat(np.moveaxis(values, channel + 1, 0))
    slices = np.where(np.isnan(slices).all(axis=1, keepdims=True), 0, slices)
    low, centres, high = np.nanquantile(slices, [0.05, 0.5, 0.95], axis=1)
    spreads = np.where(high > low, (high - low) / 3.3, np.nanstd(slices, axis=1))
    spreads[spreads == 0] = spreads.max() or 1.0
    shape = [-1 if axis == channel else 1 for axis in range(values.ndim - 1)]
    centres, spreads = centres.reshape(shape), spreads.reshape(shape)
    return ValueBasis(none, centres, spreads, channel, none, none)


def place_knots(
    standard: FloatArray, low: float, high: float
) -> tuple[FloatArray, FloatArray]:
    """Return knots from ``low`` to ``high``, and the splines that γ is made of.

    Both are evenly spaced in a warped value u, which rises by one from each of
    ``_QUANTILES`` to the next. So γ can bend most where X has most values, however
    skewed it is. A tail is one more step, or less if it is shorter than its neighbour.

    Args:
        standard: A sample of X's standardised values.
        low: The least of them all.
        high: The greatest, which is larger.

    Returns:
        The k knots; and, of shape ``(k, sites)``, each cardinal cubic spline in u at
        those knots.
    """
    values = np.r_[low, np.quantile(standard, _QUANTILES), high]
    gaps = np.diff(values)
    steps = 1.0 * (gaps > 1e-9 * (high - low))
    if len(inner := gaps[1:-1][steps[1:-1] > 0]):
        steps[[0, -1]] *= np.minimum(gaps[[0, -1]] / inner[[0, -1]], 1)
    warped, distinct = np.unique(np.r_[0, np.cumsum(steps)], return_index=True)
    even = np.linspace(0, warped[-1], _KNOTS_PER_SITE * round(warped[-1]) + 1)
    knots = pchip_interpolate(warped, values[distinct], even)
    knots[[0, -1]] = low, high
    return knots, cardinal_splines(even[::_KNOTS_PER_SITE])(even)

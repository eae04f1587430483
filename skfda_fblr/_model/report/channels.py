"""A coefficient and its pattern, channel by channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import norm
from skfda import FDataGrid

from ..._core.tensor import FloatArray
from ..fitted.predictor import Predictor
from ..fitted.results import STORED_TOO_EARLY
from .bands import Band, midway
from .results import PredictorResults, one_or_all


@dataclass(frozen=True)
class ChannelCurves:
    r"""FData on the training grid, with a named sample for each channel.

    Their arguments are X's other axes. In a nonlinear model, ``coef`` and ``band`` have
    X's value as one more.

    Attributes:
        coef: The curves :math:`b_c` in :math:`\sum_c \int b_c(t) X_c(t) \, dt`, each
            per unit of its channel. They differ from the rows of ``coef_``, which is
            integrated across the channels too and so counts the first and last by half.
        band: Their ``(lower, upper)`` limits. A simultaneous band holds all the
            channels at once.
        pattern: By how many of its standard deviations each channel differs, on
            average, when the linear predictor is one standard deviation higher.
        std: Those standard deviations, as a Series: the root of the variance between
            training samples, averaged over the channel's cells.
    """

    coef: FDataGrid
    band: Band
    pattern: FDataGrid
    std: pd.Series


@dataclass(frozen=True)
class Channels:
    """A predictor's axis of channels.

    Attributes:
        axis: Its place among the predictor's axes.
        std: Each channel's standard deviation, by name.
        weights: What each channel counts for in the integral across them.
    """

    axis: int
    std: pd.Series
    weights: FloatArray

    def scaled(self, function: FDataGrid, factors: FloatArray) -> FDataGrid:
        """Multiply each channel's part of a function by its factor."""
        values = np.moveaxis(function.data_matrix, self.axis + 1, -1) * factors
        return function.copy(data_matrix=np.moveaxis(values, -1, self.axis + 1))

    def curves(self, band: Band, pattern: FDataGrid) -> ChannelCurves:
        """Split one response's results by channel; the pattern is standardised."""
        limits: Any = tuple(self._split(self.scaled(x, self.weights)) for x in band)
        return ChannelCurves(midway(limits), limits, self._split(pattern), self.std)

    def _split(self, function: FDataGrid) -> FDataGrid:
        others = [axis for axis in range(function.dim_domain) if axis != self.axis]
        return FDataGrid(
            np.moveaxis(function.data_matrix[0], self.axis, 0),
            [function.grid_points[axis] for axis in others],
            domain_range=[function.domain_range[axis] for axis in others],
            argument_names=[function.argument_names[axis] for axis in others],
            sample_names=list(self.std.index),
        )


def channels_of(predictor: Predictor) -> Channels | None:
    """Return the axis of channels; of several, the one whose units differ most."""
    deviations = [axis.deviations for axis in predictor.axes]
    measured = {index: std for index, std in enumerate(deviations) if std is not None}
    if not measured:
        return None
    index = max(measured, key=lambda index: _log_spread(measured[index]))
    if predictor.value_basis is not None and predictor.value_basis.channel is not None:
        index = predictor.value_basis.channel
    axis, domain = predictor.axes[index], predictor.domain
    names = pd.Index(domain.labels(index), name=domain.names[index] or "channel")
    std = pd.Series(measured[index], names, name="std", copy=True)
    return Channels(index, std, axis.weights * axis.length)


def required_channels(predictor: Predictor) -> Channels:
    """Return the axis of channels, or say how to get one."""
    if channels := channels_of(predictor):
        return channels
    if len(predictor.domain.shape) == 1:
        raise ValueError(
            f"The predictor {predictor.name!r} has one axis, so it has no curve for "
            "each channel. Use coef_ and confidence_bands."
        )
    if any(axis.is_channels for axis in predictor.axes):
        raise ValueError(f"This model did not measure its channels. {STORED_TOO_EARLY}")
    raise ValueError(
        f"No axis of the predictor {predictor.name!r} was taken as channels. Give that "
        "axis text labels, or the name 'channel', and fit again."
    )


def standardised_pattern(of_predictor: PredictorResults) -> FDataGrid:
    r"""Return ``pattern_`` with the channels and the linear predictor standardised.

    For channel :math:`c` that is the pattern times :math:`sd(\eta) / sd(X_c)`, with
    :math:`\eta` the linear predictor of the training samples, given the covariates.
    """
    channels, spreads = required_channels(of_predictor._predictor), []
    for result in of_predictor._results:
        known = result.validation
        assert known is not None
        fitted = known.fitted if known.adjusted is None else known.adjusted
        weights = known.weights
        centred = fitted - np.average(fitted, weights=weights)
        spreads.append(norm(centred * np.sqrt(weights / weights.sum())))
    # A channel that never varies gets a pattern of zero.
    std = channels.std.to_numpy()
    pattern = channels.scaled(of_predictor.pattern_, 1 / np.where(std > 0, std, np.inf))
    return pattern.copy(data_matrix=(pattern.data_matrix.T * spreads).T)


def channel_curves(
    of_predictor: PredictorResults, level: float, simultaneous: bool, width: float
) -> Any:
    """Return the curves of the one response, or a list for all."""
    channels = required_channels(of_predictor._predictor)
    bands = of_predictor.confidence_bands(level, simultaneous=simultaneous, width=width)
    bands = bands if isinstance(bands, list) else [bands]
    pairs = zip(bands, standardised_pattern(of_predictor), strict=True)
    return one_or_all([channels.curves(band.coef, pattern) for band, pattern in pairs])


def _log_spread(deviations: FloatArray) -> float:
    """Return the standard deviation of the logarithms of those that are not zero."""
    varying = deviations[deviations > 0]
    return float(np.log(varying).std()) if len(varying) else 0.0

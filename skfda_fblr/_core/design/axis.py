"""The functions on one axis of a predictor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..types import FloatArray
from .coordinates import Penalty


@dataclass(frozen=True)
class Axis:
    """An axis as it was built, mapped to [0, 1].

    The core works in *coordinates*: the coefficients on ``basis``, or, where the
    kernel is chosen from the data, a function's values at some ``sites``.

    Attributes:
        weights: Quadrature weights on the grid.
        length: The axis's own length.
        basis: A scikit-fda basis, which the core only carries along.
        to_basis: Takes coordinates to coefficients on ``basis``.
        values: Takes coordinates to values on the grid.
        penalty: The penalty that was given, or ``None`` to choose a Matérn kernel.
        covariance: The known covariance factor of the design, if any.
        covariance_scale: What turns ``covariance`` back into the user's own factor.
        spreads: How much X varies at each site, if the prior may make up for that.
        period: That of a circle.
        is_channels: Whether the points are separate quantities. An axis that is
            neither a circle nor channels is a line.
        deviations: Each channel's standard deviation between the training samples.
    """

    weights: FloatArray
    length: float
    basis: Any
    to_basis: FloatArray
    values: FloatArray
    penalty: Penalty | None = None
    sites: FloatArray | None = None
    covariance: FloatArray | None = None
    covariance_scale: float = 1.0
    spreads: FloatArray | None = None
    period: float | None = None
    is_channels: bool = False
    deviations: FloatArray | None = None

    @cached_property
    def projection(self) -> FloatArray:
        """Takes values on the grid to their integrals against each coordinate."""
        return self.values * self.weights[:, None]

    @cached_property
    def gram(self) -> FloatArray:
        """The L2 inner products of the coordinates' functions."""
        return self.values.T @ self.projection

    @cached_property
    def fitting(self) -> FloatArray:
        """Takes values on the grid to the nearest coordinates, from the right."""
        return self.projection @ np.linalg.pinv(self.gram, 1e-12, hermitian=True)

    @cached_property
    def ridge_gram(self) -> FloatArray:
        """The norm of ridge regression on the values at the grid points."""
        # Ridge treats all cells alike; the floor keeps tiny ones from becoming spikes.
        areas = np.maximum(self.weights, np.median(self.weights) / 3)
        cells = self.values * areas[:, None]
        return cells.T @ cells

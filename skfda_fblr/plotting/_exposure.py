"""A nonlinear model's cumulative exposure–response curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from skfda import FDataGrid

from .._model.report.effects import with_limits
from ._fitted import Fitted
from ._panels import GUIDE

_SAMPLES = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class ExposureResponse:
    """What it adds to the linear predictor if all of X, or one channel, has one value.

    Attributes:
        curve: A function of that value, with the samples estimate, lower and upper.
        reference: The value that it is compared with.
    """

    curve: FDataGrid
    reference: float

    def span(self) -> float:
        """Return how far the estimate ranges."""
        return float(np.ptp(self.curve.data_matrix[0]))

    def draw(self, ax: Axes, part: Fitted) -> None:
        """Draw the curve and its band; under a log or logit link, as a ratio."""
        rows, label, level = self.curve.data_matrix[..., 0], "difference from", 0
        if not part.estimator._results[0].family.has_identity_link:
            rows, label, level = np.exp(rows.clip(max=50)), "ratio to", 1
            # Where the data end, the upper limit may dwarf the curve.
            ax.set_ylim(0.9 * rows.min(), 1.05 * min(rows.max(), 2 * rows[0].max()))
        ax.plot(grid := self.curve.grid_points[0], rows[0], color="C0")
        ax.fill_between(grid, *rows[1:], color="C0", alpha=0.2, lw=0)
        ax.axhline(level, **GUIDE)
        ax.set_xlabel(f"{self.curve.argument_names[0]}, throughout")
        ax.set_ylabel(f"{label} {self.reference:.3g}{part.suffix}")


def exposure_responses(
    part: Fitted, reference: float | None, band: dict[str, Any]
) -> dict[Any, ExposureResponse]:
    """Return a predictor's curve by its name, or each channel's by (name, label).

    With no ``reference``, each is measured from the median of its training values.
    """
    assert part.value_axis is not None
    name, basis, curves = part.predictor.name, part.predictor.value_basis, {}
    limits = band["level"], band["simultaneous"]
    medians = part.value_axis.in_units(part.value_axis.median)[:, 0]
    for index, grid in enumerate(basis.points_by_channel):
        key, box, label = name, {}, str(name)
        if basis.channel is not None:
            label = part.predictor.domain.labels(basis.channel)[index]
            point = part.predictor.domain.grids[basis.channel][index]
            key, box = (name, label), {basis.channel: point}
        if np.ptp(grid):
            start = medians[index].clip(*grid[[0, -1]])
            start = start if reference is None else reference
            grid = np.union1d(grid, start)
            tables = part.results._effects(box, *limits, grid - start, start)
            rows = with_limits(tables[part.place])[_SAMPLES].to_numpy().T
            rows = -rows[[0, 2, 1]] if part.is_mirrored else rows
            curve = FDataGrid(rows, grid, argument_names=[label], sample_names=_SAMPLES)
            curves[key] = ExposureResponse(curve, start)
    return curves

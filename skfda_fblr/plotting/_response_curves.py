"""The first row of the summary of a model whose response is a curve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ._panels import GUIDE

_CURVES_DRAWN, _COMPONENTS_DRAWN = 4, 3


class CurvePanels:
    """Some curves beside their predictions, the error along them, and the components.

    Attributes:
        measured: A row for each curve.
        predicted: Likewise. A training curve's row comes from a fit without it.
        scores: The measured curves' scores, with a column for each component.
        is_training: Which curves the model was fitted to.
    """

    def __init__(self, estimator: Any, X: Any, y: Any, **given: Any) -> None:
        self._curves = estimator._curves
        self.measured, places = estimator._locate(X, y, **given)
        self.is_training = places >= 0
        self.scores = self._curves.scores(self.measured)
        held_out = np.transpose([e.review.held_out for e in estimator._equations])
        scores = estimator._scores(X, **given)
        scores[self.is_training] = held_out[places[self.is_training]]
        self.predicted = self._curves.curves(scores)

    def draw(self, examples: Axes, errors: Axes, components: Axes) -> None:
        """Draw the three panels."""
        like = self._curves.like
        self._draw_examples(examples)
        self._draw_errors(errors)
        for number, values in enumerate(self._curves.values[:_COMPONENTS_DRAWN], 1):
            components.plot(self._curves.grid, values, label=f"component {number}")
        components.axhline(0, **GUIDE)
        components.set_title("Leading components of y", fontsize="medium")
        for ax in examples, errors, components:
            ax.set_xlabel(like.argument_names[0] or "argument of y")
            if ax.get_legend_handles_labels()[0]:
                ax.legend(fontsize="small")
        for ax in examples, errors:
            ax.set_ylabel(like.coordinate_names[0] or "y")

    def _draw_examples(self, ax: Axes) -> None:
        rows = np.flatnonzero(np.isfinite(self.predicted).all(axis=1))
        rows = rows[np.argsort(self.scores[rows, 0])]
        parts = [each for each in np.array_split(rows, _CURVES_DRAWN) if len(each)]
        for number, part in enumerate(parts):
            for name, style in ("measured", "-"), ("predicted", "--"):
                ax.plot(
                    self._curves.grid,
                    getattr(self, name)[part[len(part) // 2]],
                    style,
                    color=f"C{number}",
                    label=None if number else name,
                )
        ax.set_title("Some curves, from low to high", fontsize="medium")

    def _draw_errors(self, ax: Axes) -> None:
        grid, weights = self._curves.grid, self._curves.weights
        squares, lines = (self.measured - self.predicted) ** 2, []
        tested = np.isfinite(squares).all(axis=1)
        kinds = {"Held out": self.is_training, "New samples": ~self.is_training}
        for kind, rows in kinds.items():
            if (rows := rows & tested).any():
                mean = squares[rows].mean(axis=0)
                ax.plot(grid, np.sqrt(mean), label=f"RMSE, {kind.lower()}")
                lines.append(f"{kind}: RMSE {np.sqrt(mean @ weights):.3g}")
        ax.plot(grid, self.measured.std(axis=0), label="standard deviation", **GUIDE)
        ax.set_ylim(bottom=0)
        ax.set_title("\n".join(lines or ["No fold left these out"]), fontsize="medium")

"""The tuning criterion along each penalty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._fitted import Fitted
from ._panels import Panels, argument_names, factor_symbols


class TuningPlot(Panels):
    """The tuning criterion along each axis's penalty, with the choice marked.

    Lower is better. A choice in a valley is well determined; on a flat stretch, the
    data do not tell those penalties apart. Marginal likelihood may tune one scale for
    all axes, and then the panels have the same shape. An average of fits shows its
    leading member, and a deflation its first term.

    Args:
        model: A fitted estimator that tuned its penalties, or a pipeline or search
            that ends in one.
        chart: The figure, or one axes per penalty, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        class_label: The class of a classifier that has more than two.
        predictor: The functional column, if there are several.
        response: The name or position of the response, if there are several.

    Attributes:
        paths: For each axis, a Series of the criterion indexed by the penalty.
        chosen: The penalty marked on each axis.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(n_points=20, random_state=0)
        >>> model = FunctionalBilinearRegression(
        ...     n_components=1, smoothing_parameter="igcv"
        ... ).fit(X, y)
        >>> plot = TuningPlot(model)
        >>> len(plot.plot().axes), plot.paths[0].name
        (2, 'iGCV criterion')
    """

    def __init__(
        self,
        model: Any,
        chart: Figure | Sequence[Axes] | None = None,
        *,
        fig: Figure | None = None,
        axes: Sequence[Axes] | None = None,
        class_label: Any = None,
        predictor: Any = None,
        response: Any = None,
    ) -> None:
        fitted = Fitted(model, class_label, predictor, response)
        paths = fitted.get("tuning_path_")
        if paths is None:
            raise TypeError(
                f"{type(fitted.estimator).__name__} keeps no tuning_path_ to draw. "
                "Pass a bilinear or multilinear model."
            )
        if not any(len(path) for path in paths):
            raise ValueError(
                "This model tuned no penalty: either they were fixed, or X or y was "
                "constant. To tune them, fit with an integer "
                "n_components and smoothing_parameter 'auto', 'igcv' or 'cv'."
            )
        super().__init__(len(paths), chart, fig, axes)
        self.paths = tuple(path.sort_index() for path in paths)
        self.chosen = tuple(
            np.atleast_2d(fitted.get("smoothing_parameter_"))[0].tolist()
        )
        names, self._suffix = argument_names(fitted.coef()), fitted.suffix
        # A nonlinear model whose leading fit is linear tuned nothing along X's value.
        self._names = names[: len(paths)]
        self._symbols = factor_symbols(len(names), fitted.is_nonlinear)[: len(paths)]
        self.chosen = self.chosen[: len(paths)]

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        for ax, path, chosen, name, symbol in zip(
            axes,
            self.paths,
            self.chosen,
            self._names,
            self._symbols,
            strict=True,
        ):
            ax.plot(path.index, path.to_numpy(), marker=".", markersize=4)
            ax.axvline(
                chosen, color="C1", linestyle="--", label=f"chosen: {chosen:.2g}"
            )
            ax.set(
                xscale="log",
                xlabel=rf"penalty $\lambda_{{{symbol}}}$ on {name}",
                ylabel=f"{path.name}{self._suffix}",
            )
            # An error that soars at large penalties would flatten the valley.
            if 0 < 20 * path.min() < path.max():
                ax.set_yscale("log")
            ax.legend(fontsize="small")

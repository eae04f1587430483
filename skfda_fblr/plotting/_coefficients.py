"""The factors of each term, side by side."""

from collections.abc import Sequence
from math import floor
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from skfda.representation import FData

from ._fitted import Fitted
from ._panels import GUIDE, Panels, argument_names, factor_symbols
from ._terms import share_of, singular_terms

# A grid with no more points than this has them marked.
_COARSE = 16


class CoefficientPlot(Panels):
    r"""One panel per axis, with a curve and a pointwise band for each leading term.

    The curves are drawn on the training grid. A model that has ``coef_`` but no
    factors is drawn as the singular functions of that surface, without bands.

    Args:
        model: A fitted estimator, or a pipeline or search that ends in one.
        chart: The figure, or one axes per factor, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        n_terms: The most terms to draw; ``None`` for all. Zero terms are left out.
        level: The confidence level of the bands; ``None`` for no bands.
        class_label: The class of a classifier. With two, the second by default.

    Attributes:
        factors: The terms drawn, as one FData per axis with a sample per term.
        all_factors: The same for all of the model's terms.
        bands: For each axis, the ``(lower, upper)`` FData drawn; or ``None``.
        share: How much of the coefficient :math:`B` the sum :math:`B_k` of the drawn
            terms reproduces: :math:`1 - \|B - B_k\|^2 / \|B\|^2`, integrated over the
            training grid. It is a share of the coefficient, not of the variance of y.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(setting=5, n_points=20, random_state=0)
        >>> model = FunctionalBilinearRegression(n_components=2).fit(X, y)
        >>> plot = CoefficientPlot(model, n_terms=1)
        >>> len(plot.plot().axes), plot.factors[0].n_samples, 0.5 < plot.share < 1
        (2, 1, True)
    """

    def __init__(
        self,
        model: Any,
        chart: Figure | Axes | Sequence[Axes] | None = None,
        *,
        fig: Figure | None = None,
        axes: Axes | Sequence[Axes] | None = None,
        n_terms: int | None = 3,
        level: float | None = 0.95,
        class_label: Any = None,
    ) -> None:
        if n_terms is not None and not (isinstance(n_terms, Integral) and n_terms > 0):
            raise ValueError(
                f"n_terms must be a positive integer, or None for all; got {n_terms!r}."
            )
        fitted = Fitted(model, class_label)
        self._coef, self._suffix, self._level = fitted.coef(), fitted.suffix, level
        super().__init__(self._coef.dim_domain, chart, fig, axes)

        self.all_factors = tuple(fitted.factors() or singular_terms(self._coef))
        values = [
            factor(grid)[..., 0]
            for factor, grid in zip(
                self.all_factors, self._coef.grid_points, strict=True
            )
        ]
        self._n_nonzero = max(int(values[0].any(axis=1).sum()), 1)
        drawn = slice(min(n_terms or self._n_nonzero, self._n_nonzero))
        self._values = [each[drawn] for each in values]
        self.factors = tuple(factor[drawn] for factor in self.all_factors)
        self.share = share_of(self._values, self._coef)
        bands = fitted.bands(level)
        self.bands = bands and tuple((lo[drawn], hi[drawn]) for lo, hi in bands[0])

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        names, symbols = argument_names(self._coef), factor_symbols(len(axes))
        for axis, ax in enumerate(axes):
            self._draw_axis(ax, axis)
            ax.set(xlabel=names[axis], ylabel=f"${symbols[axis]}${self._suffix}")
        n_drawn = len(self._values[0])
        if n_drawn > 1:
            axes[0].legend(fontsize="small")
        if n_drawn < self._n_nonzero:
            # Rounded down, so that a part never reads as the whole.
            share = floor(1000 * min(self.share, 0.9999)) / 1000
            note = f"{n_drawn} of {self._n_nonzero} terms: {share:.1%} of squared norm"
            axes[0].set_title(note, fontsize="medium")
        if self.bands and self._level:
            note = f"{100 * self._level:g}% pointwise bands"
            axes[-1].set_title(note, fontsize="medium")

    def _draw_axis(self, ax: Axes, axis: int) -> None:
        grid = self._coef.grid_points[axis]
        cells = np.moveaxis(self._coef.data_matrix[0], axis, 0).reshape(len(grid), -1)
        inside = ~np.isnan(cells).all(axis=1)
        for term, curve in enumerate(self._values[axis]):
            (line,) = ax.plot(
                grid,
                np.where(inside, curve, np.nan),
                marker="." if len(grid) <= _COARSE else None,
                label=f"term {term + 1}",
                zorder=2 + 1 / (term + 2),
            )
            if self.bands:
                low, high = (side.data_matrix[term, :, 0] for side in self.bands[axis])
                ax.fill_between(
                    grid,
                    low,
                    high,
                    inside.tolist(),
                    color=line.get_color(),
                    alpha=0.2,
                    lw=0,
                )
        ax.axhline(0, **GUIDE)


def plot_coefficients(
    model: Any,
    chart: Figure | Axes | Sequence[Axes] | None = None,
    *,
    fig: Figure | None = None,
    axes: Axes | Sequence[Axes] | None = None,
    n_terms: int | None = 3,
    level: float | None = 0.95,
    class_label: Any = None,
) -> tuple[FData, ...]:
    """Draw α and β side by side, with confidence bands, and return them.

    The arguments are those of :class:`CoefficientPlot`, which also keeps the figure,
    the bands and the share that the drawn terms carry.

    Returns:
        One FData per axis, so ``(alpha, beta)`` for surfaces. Each has a sample for
        every term of the model, drawn or not.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(n_points=20, random_state=0)
        >>> model = FunctionalBilinearRegression(n_components=1).fit(X, y)
        >>> alpha, beta = plot_coefficients(model)
        >>> alpha.argument_names, beta.n_samples
        (('s',), 1)
    """
    plot = CoefficientPlot(
        model,
        chart,
        fig=fig,
        axes=axes,
        n_terms=n_terms,
        level=level,
        class_label=class_label,
    )
    plot.plot()
    return plot.all_factors

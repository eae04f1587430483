"""A panel for each axis of a predictor: its factors, or the tuning of its penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import ceil
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from skfda import FDataGrid
from skfda.representation import FData

from .._core.grids import trapezoid_weights
from .._core.tensor import FloatArray, IntArray, compose, orthogonal_terms
from .._model.parameters import is_one_of
from .._model.report.bands import midway
from ._panels import GUIDE, ModelPlot, argument_names, band_name, factor_symbols

# A grid with no more points than this has them marked.
_COARSE = 16
_MAX_TERMS, _WHISKERS = 3, 12
# Singular values below this share of the largest are rounding.
_ROUNDING = 1e-10


@dataclass(kw_only=True, eq=False, repr=False)
class CoefficientPlot(ModelPlot):
    r"""One panel per axis, with a curve and a band for each term that the data support.

    The first band is shaded, and the others are whiskers, so that none hides another. A
    term that the data do not determine is dashed, and an axis of channels is drawn as
    points. A nonlinear model has a last panel for γ, above a rug with a tick at about
    each percentile of X.

    The curves are drawn on the training grid. A model that has ``coef_`` but no
    factors is drawn as the singular functions of that surface, without bands.

    Args:
        model: A fitted estimator, or a pipeline or search that ends in one.
        chart: The figure, or one axes per factor, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        n_terms: The most terms to draw, or ``None`` for all. Zero terms are left out.
            ``"auto"`` draws up to three that the data determine, or else the one with
            the largest share of the predictions.
        level: The confidence level of the bands; ``None`` for no bands.
        simultaneous: Make each band hold its whole curve, not just each point.
        width: Smooth the factors first, over this share of each axis.
        class_label: The class of a classifier. With two, the second by default.
        predictor: The functional column, if there are several.
        response: The name or position of the response, if there are several.

    Attributes:
        terms: The numbers of the terms drawn, from 1, as in the model's ``terms_``.
        factors: Those terms, as one FData per axis with a sample per term.
        all_factors: The same for all of the model's terms, never smoothed.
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

    n_terms: int | str | None = "auto"
    level: float | None = 0.95
    simultaneous: bool = False
    width: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        n_terms, level, width = self.n_terms, self.level, self.width
        is_count = isinstance(n_terms, Integral) and int(n_terms) > 0
        if not (is_count or n_terms is None or is_one_of(n_terms, "auto")):
            raise ValueError(
                "n_terms must be a positive integer, 'auto', or None for all; got "
                f"{n_terms!r}."
            )
        fitted = self._fitted
        self._coef, self._table = fitted.coef, fitted.terms()
        self._n_panels = self._coef.dim_domain

        self.all_factors = tuple(fitted.factors() or _singular_terms(self._coef))
        values = self._on_grids(self.all_factors)
        self._n_nonzero = max(int(values[0].any(axis=1).sum()), 1)
        drawn = _chosen(n_terms, self._n_nonzero, self._table)
        self.terms = tuple((drawn + 1).tolist())
        self.share = self._share([factors[drawn] for factors in values])

        bands = fitted.bands(level, self.simultaneous, width)
        shown = map(midway, bands[0]) if bands and width else self.all_factors
        self.factors = tuple(factor[drawn] for factor in shown)
        self._values = self._on_grids(self.factors)
        self.bands = None
        notes = [f"smoothed over {width:.0%} of each axis"] if width else []
        if bands and level is not None:
            self.bands = tuple((low[drawn], high[drawn]) for low, high in bands[0])
            notes.insert(0, f"{band_name(level, self.simultaneous)}s")
        self._band_note = "\n".join(notes)

    def _on_grids(self, factors: Sequence[FData]) -> list[FloatArray]:
        """Return each axis's factors on its grid; γ is read at its knots."""
        pairs = zip(factors, self._coef.grid_points, strict=True)
        values = [factor(grid)[..., 0] for factor, grid in pairs]
        if last := self._fitted.value_axis:
            values[-1] = last.curves_at_knots(factors[-1])
        return values

    def _share(self, factors: list[FloatArray]) -> float:
        """Return ``share``, from each axis's factors, of shape ``(n_terms, n_points)``.

        Terms need not be orthogonal, so their squared norms would not add up.
        """
        whole, grids = self._coef.data_matrix[0, ..., 0], list(self._coef.grid_points)
        if last := self._fitted.value_axis:
            whole, grids[-1] = last.at_knots(self._coef), last.knots
        if not (size := np.nanmax(np.abs(whole))):
            return 1.0
        error = whole - compose(factors)
        areas = reduce(np.multiply.outer, map(trapezoid_weights, grids))
        left, total = (np.nansum(areas * (x / size) ** 2) for x in (error, whole))
        return float(1 - left / total)

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        fitted, names = self._fitted, argument_names(self._coef)
        symbols = factor_symbols(len(axes), fitted.is_nonlinear)
        for axis, ax in enumerate(axes):
            ax.set(xlabel=names[axis], ylabel=f"${symbols[axis]}${fitted.suffix}")
            self._draw_axis(ax, axis)
        if self.terms != (1,):
            # Room above the curves, so that the legend hides none of them.
            low, high = axes[0].get_ylim()
            axes[0].set_ylim(top=high + (high - low) * 0.11 * min(len(self.terms), 4))
            axes[0].legend(fontsize="small", loc="upper right")
        titles = [[self._heading()], *([] for _ in axes[1:])]
        titles[-1].append(self._band_note)
        for ax, lines in zip(axes, titles, strict=True):
            if any(lines):
                ax.set_title("\n".join(filter(None, lines)), fontsize="medium")

    def _heading(self) -> str:
        if not self._values[0].any():
            return "No effect was found"
        if self._table is not None and not self._table["is_determined"].any():
            what = "this curve" if self.n_subplots == 1 else "any single term"
            return f"The data do not determine {what}"
        is_part = len(self.terms) < self._n_nonzero
        return f"{len(self.terms)} of {self._n_nonzero} terms" if is_part else ""

    def _draw_axis(self, ax: Axes, axis: int) -> None:
        grid, predictor = self._coef.grid_points[axis], self._fitted.predictor
        band = self.bands[axis] if self.bands else ()
        if (last := self._fitted.value_axis) and axis == self.n_subplots - 1:
            grid, inside = last.knots, np.ones(len(last.knots), bool)
            limits = list(map(last.curves_at_knots, band))
            last.decorate(ax)
        else:
            cells = np.moveaxis(self._coef.data_matrix[0], axis, 0)
            inside = ~np.isnan(cells.reshape(len(grid), -1)).all(axis=1)
            limits = [side.data_matrix[..., 0] for side in band]
            self._fitted.set_ticks(ax.xaxis, grid, axis)
        rows = np.where(inside, [self._values[axis], *limits], np.nan)
        as_points = predictor is not None and predictor.axes[axis].is_channels
        for place, (curve, *edges) in enumerate(rows.swapaxes(0, 1)):
            style, x = self._style(place), grid
            if as_points:
                style |= {"linestyle": "none", "marker": "o", "markersize": 4}
                lane = (place + 0.5) / len(self.terms) - 0.5
                x = grid + 0.5 * lane * np.diff(grid).min(initial=np.ptp(grid))
            elif len(grid) <= _COARSE:
                style["marker"] = "."
            (line,) = ax.plot(x, curve, **style)
            if not edges:
                continue
            if as_points or place:
                step = 1 if as_points else ceil(len(grid) / _WHISKERS)
                some = slice(place * step // len(self.terms), None, step)
                low, high = (edge[some] for edge in edges)
                ax.vlines(x[some], low, high, line.get_color(), alpha=0.6, lw=1)
            else:
                ax.fill_between(x, *edges, color=line.get_color(), alpha=0.2, lw=0)
        ax.axhline(0, **GUIDE)

    def _style(self, place: int) -> dict[str, Any]:
        term = self.terms[place]
        style = {"label": f"term {term}", "zorder": 2 + 1 / (place + 2)}
        if self._table is not None and not self._table.loc[term, "is_determined"]:
            style |= {"linestyle": "--", "markerfacecolor": "white"}
        return style


def _chosen(n_terms: Any, n_nonzero: int, table: pd.DataFrame | None) -> IntArray:
    """Return the places of the terms to draw."""
    places = np.arange(n_nonzero)
    if not isinstance(n_terms, str):
        return places[:n_terms]
    if table is not None:
        determined = table["is_determined"].to_numpy()[places]
        largest = table["share"].to_numpy()[places].argmax(keepdims=True)
        places = places[determined] if determined.any() else largest
    return places[:_MAX_TERMS]


def plot_coefficients(
    model: Any, chart: Figure | Axes | Sequence[Axes] | None = None, **options: Any
) -> tuple[FData, ...]:
    """Draw α and β side by side, with confidence bands, and return them.

    The arguments and the options, such as ``n_terms`` and ``level``, are those of
    :class:`CoefficientPlot`, which also keeps the figure, the bands and the share that
    the drawn terms carry.

    Returns:
        One FData per axis, so ``(alpha, beta)`` for surfaces, and then ``gamma`` in a
        nonlinear model. Each has a sample for every term, drawn or not.

    Examples:
        >>> from skfda_fblr import FunctionalBilinearRegression
        >>> from skfda_fblr.datasets import make_bilinear_regression
        >>> X, y = make_bilinear_regression(n_points=20, random_state=0)
        >>> model = FunctionalBilinearRegression(n_components=1).fit(X, y)
        >>> alpha, beta = plot_coefficients(model)
        >>> alpha.argument_names, beta.n_samples
        (('s',), 1)
    """
    plot = CoefficientPlot(model, chart, **options)
    plot.plot()
    return plot.all_factors


def _singular_terms(coef: FDataGrid) -> list[FDataGrid]:
    """Split a surface into orthogonal terms of equal norms; a curve is its only term.

    With quadrature weights :math:`W_s` and :math:`W_t`, and the singular value
    decomposition :math:`W_s^{1/2} B W_t^{1/2} = U D V^T`, the factors are the columns
    of :math:`W_s^{-1/2} U D^{1/2}` and :math:`W_t^{-1/2} V D^{1/2}`. Signs are chosen
    so that the first factors have positive integrals.
    """
    if coef.dim_domain == 1:
        return [coef]
    if coef.dim_domain > 2:
        raise ValueError(
            f"A coefficient with {coef.dim_domain} arguments and no factors_ has no "
            "unique terms. Draw slices of it with SurfacePlot."
        )
    first, second = (np.sqrt(trapezoid_weights(grid)) for grid in coef.grid_points)
    weighted = np.nan_to_num(coef.data_matrix[0, ..., 0]) * np.outer(first, second)
    left, right = orthogonal_terms(weighted)
    sizes = np.sum(left**2, axis=1)
    rank = max(np.count_nonzero(sizes > _ROUNDING * sizes[0]), 1)
    signs = np.where(left @ first < 0, -1, 1)[:, None]
    factors = signs * left / first, signs * right / second
    axes = zip(factors, coef.grid_points, coef.argument_names, strict=True)
    return [FDataGrid(f[:rank], grid, argument_names=(name,)) for f, grid, name in axes]


class TuningPlot(ModelPlot):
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

    def __post_init__(self) -> None:
        super().__post_init__()
        fitted = self._fitted
        paths = fitted.get("tuning_path_")
        if paths is None:
            raise fitted.unsupported("keeps no tuning_path_ to draw")
        if not any(len(path) for path in paths):
            raise ValueError(
                "This model tuned no penalty: either they were fixed, or X or y was "
                "constant. To tune them, fit with an integer "
                "n_components and smoothing_parameter 'auto', 'igcv' or 'cv'."
            )
        self._n_panels = len(paths)
        self.paths = tuple(path.sort_index() for path in paths)
        # A nonlinear model whose leading fit is linear tuned nothing along X's value.
        penalties = np.atleast_2d(fitted.get("smoothing_parameter_"))[0, : len(paths)]
        self.chosen = tuple(penalties.tolist())

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        names = argument_names(self._fitted.coef)
        symbols = factor_symbols(len(names), self._fitted.is_nonlinear)
        for axis, ax in enumerate(axes):
            path, chosen = self.paths[axis], self.chosen[axis]
            ax.plot(path.index, path.to_numpy(), marker=".", markersize=4)
            ax.axvline(chosen, color="C1", ls="--", label=f"chosen: {chosen:.2g}")
            ax.set_xlabel(rf"penalty $\lambda_{{{symbols[axis]}}}$ on {names[axis]}")
            ax.set(xscale="log", ylabel=f"{path.name}{self._fitted.suffix}")
            # An error that soars at large penalties would flatten the valley.
            if 0 < 20 * path.min() < path.max():
                ax.set_yscale("log")
            ax.legend(fontsize="small")

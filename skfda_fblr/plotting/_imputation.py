"""One sample before and after imputation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.stats import norm
from skfda.representation import FData
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._impute.completer import Completer
from .._impute.imputer import PACEImputer
from .._impute.sparse import read_sparse, read_values
from .._model.parameters import bad, check_level
from ._fitted import best_of
from ._panels import Panels, argument_names, heat_map


@dataclass(eq=False, repr=False)
class ImputationPlot(Panels):
    """One sample as observed, as imputed, and along one row with a band.

    The two maps share a colour scale. The band is for the surface without its noise,
    so noisy observations may fall outside it.

    Args:
        imputer: A fitted :class:`~skfda_fblr.PACEImputer`, or a pipeline or search
            that holds one.
        X: Sparse surfaces, as the imputer or the pipeline takes them.
        chart: The figure, or three axes, to draw on. By default a new figure.
        fig: The figure, in place of ``chart``.
        axes: The axes, in place of ``chart``.
        sample: The position of the sample in X, or its name or label in the index.
        column: The column of a DataFrame to draw, if several hold surfaces.
        row: Where to cut the axis that is not sparse; the nearest point of the output
            grid is taken. By default the row with the most observations.
        level: The level of the pointwise band.

    Attributes:
        points: Where the sample was observed, of shape ``(n_points, 2)``.
        observed: The values there.
        imputed: The completed surface, as an ``FDataGrid``.
        std: Its pointwise standard deviation, as an ``FDataGrid``.
        row: The place of the row drawn.

    Examples:
        >>> from skfda_fblr.datasets import make_bilinear_regression, make_sparse
        >>> X, _ = make_bilinear_regression(40, n_points=(10, 20), random_state=0)
        >>> sparse = make_sparse(X, 6, random_state=0)
        >>> plot = ImputationPlot(PACEImputer().fit(sparse), sparse, sample=3)
        >>> figure = plot.plot()
        >>> plot.points.shape, plot.imputed.data_matrix.shape
        ((60, 2), (1, 10, 20, 1))
    """

    imputer: Any
    X: Any
    chart: Figure | Sequence[Axes] | None = None
    _: KW_ONLY
    sample: Any = 0
    column: Any = None
    row: float | None = None
    level: float = 0.95

    _n_panels = 3
    _panel_size = (3.7, 3.3)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)
        imputer, X = _reach_imputer(self.imputer, self.X)
        labels = list(X.index) if isinstance(X, pd.DataFrame | pd.Series) else []
        completer, X = _one_column(imputer._parts(X), self.column)
        one = _one_sample(completer.lined_up(X), self.sample, labels)
        self.imputed, self.std = completer.complete(one, with_std=True)
        data = read_sparse(one, completer.domain.given_grids, axis=1)
        _, s, t, self.observed = data.observations
        self.points = np.column_stack([s, t])
        self._grids, self._along = data.grids, completer.axis

        rows = self.imputed.grid_points[1 - self._along]
        nearest = np.abs(self.points[:, 1 - self._along, None] - rows).argmin(axis=1)
        if (row := self.row) is None:
            # Of rows that tie, the middle one is more typical than an edge.
            counts = np.bincount(nearest, minlength=len(rows))
            fullest = np.flatnonzero(counts == counts.max())
            self._index = fullest[len(fullest) // 2]
        elif rows[0] <= row <= rows[-1]:
            self._index = np.abs(rows - row).argmin()
        else:
            raise bad("row", f"on the grid, from {rows[0]:g} to {rows[-1]:g}", row)
        self.row, self._on_row = float(rows[self._index]), nearest == self._index

    def _plot(self, fig: Figure, axes: Sequence[Axes]) -> None:
        before, after, cut = axes
        names = argument_names(self.imputed)
        values = self.imputed.data_matrix[0, ..., 0]
        quantity = self.imputed.coordinate_names[0] or "value"
        both = np.concatenate([values.ravel(), self.observed])
        scale = Normalize(np.nanmin(both), np.nanmax(both))

        mesh = heat_map(after, self.imputed.grid_points, values, norm=scale)
        after.figure.colorbar(mesh, ax=after, label=quantity)
        if self._grids is None:
            s, t = self.points.T
            before.scatter(s, t, c=self.observed, s=14, norm=scale)
        else:
            grids = [np.unique(grid) for grid in self._grids]
            cells = np.full([len(grid) for grid in grids], np.nan)
            cells[tuple(map(np.searchsorted, grids, self.points.T))] = self.observed
            heat_map(before, grids, cells, norm=scale)
        before.set(xlim=after.get_xlim(), ylim=after.get_ylim())
        name = self.imputed.sample_names[0]
        for ax, title in (before, "observed"), (after, "imputed"):
            ax.set(xlabel=names[0], ylabel=names[1])
            ax.set_title(title if name is None else f"{name}, {title}")

        self._draw_row(cut)
        cut.set(xlabel=names[self._along], ylabel=quantity)
        cut.set_title(f"{names[1 - self._along]} = {self.row:.4g}")

    def _draw_row(self, ax: Axes) -> None:
        grid = self.imputed.grid_points[self._along]
        both = np.stack([self.imputed.data_matrix[0], self.std.data_matrix[0]])
        mean, std = both[..., 0].take(self._index, axis=2 - self._along)
        half = norm.ppf((1 + self.level) / 2) * std
        ax.plot(grid, mean, color="C0", label="imputed")
        label = f"{100 * self.level:g}% band"
        low, high = mean - half, mean + half
        ax.fill_between(grid, low, high, color="C0", alpha=0.2, lw=0, label=label)
        seen = self.points[self._on_row, self._along], self.observed[self._on_row]
        ax.plot(*seen, "o", color="C1", markersize=4, label="observed")
        ax.legend(fontsize="small")


def _reach_imputer(model: Any, X: Any) -> tuple[PACEImputer, Any]:
    """Return the imputer, and X as the steps before it leave it."""
    steps = [best_of(model)]
    earlier: list[Any] = []
    while steps:
        step = steps.pop(0)
        if isinstance(step, Pipeline):
            steps[:0] = [inner for _, inner in step.steps]
        elif isinstance(step, PACEImputer):
            check_is_fitted(step)
            for transformer in earlier:
                X = transformer.transform(X)
            return step, X
        elif step not in (None, "passthrough"):
            earlier.append(step)
    raise TypeError(
        f"Found no PACEImputer in {type(model).__name__}. Pass a fitted one, or a "
        "pipeline that holds one."
    )


def _one_column(parts: dict[Any, tuple[Completer, Any]], column: Any) -> tuple:
    names = [name for name, (part, _) in parts.items() if part.mean.dim_domain == 2]
    if column is None and len(names) == 1:
        return parts[names[0]]
    if not names:
        raise ValueError(
            "X has no surfaces to draw. For curves, use their plot method."
        )
    if column not in names:
        raise ValueError(f"Choose the surfaces to draw with column=, from {names}.")
    return parts[column]


def _one_sample(X: Any, sample: Any, labels: list[Any]) -> Any:
    X = X if isinstance(X, FData) else read_values(X)
    names = list(getattr(X, "sample_names", ()))
    if isinstance(sample, Integral) and -len(X) <= int(sample) < len(X):
        position = int(sample) % len(X)
    elif sample is not None and sample in names:
        position = names.index(sample)
    elif sample in labels:
        position = labels.index(sample)
    else:
        raise ValueError(
            f"X has no sample {sample!r}. Give a position below {len(X)}, or one of "
            "its sample_names."
        )
    return X[position : position + 1]

"""A study that is quick to repeat, and the share of its repetitions that reject."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from skfda import FDataGrid
from sklearn.base import clone

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr._model.report.effects import covariate_table

from ..common import load, run_all

MAX_POINTS = 12
# One study in this many is also summarised, which must give the same p-value.
_CHECKED = 200


class Study(NamedTuple):
    """The arguments of a fit, and the column that is tested, which has no effect."""

    X: FDataGrid
    y: Any
    known: dict[str, Any] | None = None
    covariates: dict[str, Any] | None = None
    model: Any = FunctionalBilinearRegression()
    tested: str = "X"

    def p_value(self, from_summary: bool = False) -> float:
        """Fit and test. A summary would also refit five folds, so it is seldom used."""
        frame = pd.DataFrame({"X": self.X, **(self.covariates or {})})
        with warnings.catch_warnings():
            # Many designs earn a warning, and the p-value must hold all the same.
            warnings.simplefilter("ignore", UserWarning)
            model = clone(self.model).fit(frame, self.y, **(self.known or {}))
        if from_summary:
            summary = model.summary()
            table = summary.predictors if self.tested == "X" else summary.covariates
            return table.p_value[self.tested]
        result = model._results[0]
        if self.tested == "X":
            return result.coefficients[0].p_value
        return covariate_table(model._schema, result, 0.95).p_value[self.tested]


# From a data set's arrays and a generator, a design draws one study.
Design = Callable[[dict[str, Any], np.random.Generator], Study]


@cache
def thinned(name: str) -> dict[str, Any] | None:
    """Return a real set's arrays, with X as FData on at most 12 points of each axis."""
    if (loaded := load(name)) is None:
        return None
    X, _, arrays = loaded
    kept = [slice(None, None, -(-len(grid) // MAX_POINTS)) for grid in X.grid_points]
    grids = [grid[each] for grid, each in zip(X.grid_points, kept, strict=True)]
    return arrays | {"X": FDataGrid(X.data_matrix[(slice(None), *kept)], grids)}


def bump_signal(X: FDataGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return a signal of unit variance, and its coefficient, which is one bump."""
    s, t = ((grid - grid[0]) / np.ptp(grid) for grid in X.grid_points)
    coef = np.outer(np.exp(-((s - 0.35) ** 2) / 0.04), np.sin(np.pi * t))
    weighted = np.nan_to_num(X.data_matrix[..., 0]) * coef
    signal = trapezoid(trapezoid(weighted, X.grid_points[1]), X.grid_points[0])
    return signal / signal.std(), coef / signal.std()


def _p_value(design: Design, source: str | None, seed: int) -> float:
    study = design(thinned(source) if source else {}, np.random.default_rng(seed))
    p_value = study.p_value()
    if seed % _CHECKED == 0:
        np.testing.assert_allclose(p_value, study.p_value(from_summary=True), atol=1e-3)
    return p_value


def rejections(
    designs: dict[str, tuple[Design, str | None]], seeds: range, jobs: int
) -> pd.DataFrame:
    """Return the shares of p-values under 5% and 1%, and of those that are NaN.

    Each design comes with the name of its real set, or with None if it has none.
    """
    rows = []
    for name, (design, source) in designs.items():
        if source and thinned(source) is None:
            continue
        p = np.array(run_all(_p_value, [(design, source, s) for s in seeds], jobs))
        rows.append(
            {
                "design": name,
                "X": source or "simulated",
                "p < 0.05": np.mean(p < 0.05),
                "p < 0.01": np.mean(p < 0.01),
                "no test": np.isnan(p).mean(),
            }
        )
        print(f"{name}: {np.sum(p < 0.05)} of {len(p)} rejected", flush=True)
    return pd.DataFrame(rows)

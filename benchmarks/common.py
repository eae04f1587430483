"""What the benchmarks share: options, real data, the protocol, timing and tables."""

import argparse
import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from skfda import FDataGrid
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import PredefinedSplit
from tqdm import tqdm

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.rkhs import CosineKernel, RKHSRegularization

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SKFDA_FBLR_DATA", ROOT.parent / "shared" / "data"))
RESULTS = ROOT / "docs" / "results"
REGRESSION_SETS = ("weather_canada", "weather_us", "sugar", "adelaide")


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small smoke run")
    options.add_argument("--save", action="store_true", help="update docs/results")
    options.add_argument("--jobs", type=int, default=-1, help="worker processes")
    return options


def load(name: str) -> tuple[FDataGrid, np.ndarray, dict[str, np.ndarray]] | None:
    """Return X, y and all arrays of a real data set, or say that it is absent."""
    path = DATA / f"{name}.npz"
    if not path.exists():
        print(f"Skipped {name}: set SKFDA_FBLR_DATA to the folder with {path.name}.")
        return None
    with np.load(path) as file:
        arrays = dict(file)
    grids = [arrays[axis] for axis in "stu" if axis in arrays]
    return FDataGrid(arrays["X"].astype(float), grids), arrays["y"], arrays


def protocol(n_samples: int) -> PredefinedSplit:
    """Put sample i in fold i % 5; with under 40 samples, leave one out."""
    index = np.arange(n_samples)
    return PredefinedSplit(index if n_samples < 40 else index % 5)


def flatten(X: FDataGrid) -> np.ndarray:
    """Return one row of values per sample."""
    return X.data_matrix.reshape(len(X), -1)


def ridge_for(flat: np.ndarray) -> RidgeCV:
    """Return the reference ridge: 37 penalties, 1e-6 to 1e3 of the total variance."""
    return RidgeCV(alphas=flat.var(axis=0).sum() * np.logspace(-6, 3, 37))


def rmse(y: np.ndarray, predicted: np.ndarray) -> float:
    """Return the root mean squared error."""
    return float(np.sqrt(np.mean((y - predicted) ** 2)))


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """Return the shortest time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run_all(work: Callable[..., Any], cases: Iterable[tuple], jobs: int) -> list[Any]:
    """Call ``work`` on every case, in parallel and with a progress bar."""
    cases = list(cases)
    results = Parallel(jobs, return_as="generator")(delayed(work)(*c) for c in cases)
    return list(tqdm(results, total=len(cases), disable=None))


def report(name: str, table: pd.DataFrame, options: argparse.Namespace) -> None:
    """Print a table; a full run with ``--save`` also writes it for the manual."""
    print(f"\n{name}\n{table.to_string(index=False, float_format='{:.3g}'.format)}")
    if options.save and not options.quick:
        RESULTS.mkdir(exist_ok=True)
        table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.3g")


def paper_model(kernel: Any = None, **options: Any) -> FunctionalBilinearRegression:
    """Return the paper's estimator: rank 1, iGCV, by default the cosine kernel."""
    defaults = {"n_components": 1, "smoothing_parameter": "igcv"}
    regularization = RKHSRegularization(kernel or CosineKernel())
    return FunctionalBilinearRegression(
        regularization=regularization, **(defaults | options)
    )


def timed_fit(model: Any, X: Any, y: np.ndarray) -> float:
    """Fit a model and return the seconds taken, by its own count if it keeps one."""
    elapsed = seconds(partial(model.fit, X, y), 1)
    return getattr(model, "seconds_", elapsed)


def held_out(model: Any, X: Any, y: np.ndarray) -> tuple[np.ndarray, float]:
    """Return predictions by the protocol, and the mean seconds of a fit."""
    predicted, times = np.empty(len(y)), []
    for train, test in protocol(len(y)).split():
        fitted = clone(model)
        times.append(timed_fit(fitted, X[train], y[train]))
        predicted[test] = fitted.predict(X[test])
    return predicted, float(np.mean(times))


class FlatRidge(RegressorMixin, BaseEstimator):
    """The reference ridge, as an estimator on surfaces."""

    def fit(self, X: FDataGrid, y: np.ndarray) -> "FlatRidge":
        """Fit to the flattened surfaces."""
        self.ridge_ = ridge_for(flatten(X)).fit(flatten(X), y)
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Predict from the flattened surfaces."""
        return self.ridge_.predict(flatten(X))


def save_figure(name: str, figure: Any, options: argparse.Namespace) -> None:
    """Draw a figure; a full run with ``--save`` also writes it for the manual."""
    figure.canvas.draw()
    if options.save and not options.quick:
        figure.savefig(RESULTS / f"{name}.png", dpi=100)

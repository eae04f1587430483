"""Time and memory, as ratios measured in one run."""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import (
    REGRESSION_SETS,
    paper_model,
    parser,
    real_sets,
    report,
    ridge_for,
    seconds,
    with_summary,
)

# These have gaps, or at most 100 samples.
SMALL_SETS = ("dti_pasat", "gluten", "weather_canada")
TIMED_SETS = [name for name in REGRESSION_SETS if name not in SMALL_SETS]
REPEATS = 7


def peak_bytes(work: Callable[[], Any]) -> int:
    """Return the most memory that a call allocates."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def settled_seconds(work: Callable[[], Any], repeats: int) -> float:
    """Time work once BLAS's threads have stopped spinning for what came before."""
    time.sleep(0.3)
    return seconds(work, repeats)


def ridge_seconds(values: np.ndarray, y: np.ndarray, repeats: int) -> float:
    """Time ``RidgeCV`` on the cells that are not masked."""
    flat = values.reshape(len(y), -1)
    flat = flat.compress(~np.isnan(flat[0]), axis=1)
    return settled_seconds(partial(ridge_for(flat).fit, flat, y), repeats)


def against_ridge(n: int, setting: int, seeds: range) -> dict:
    """Time the paper's fit and the default against ``RidgeCV``, worst seed too."""
    times = []
    for seed in seeds:
        X, y = make_bilinear_regression(n, setting=setting, random_state=seed)
        models = paper_model(), FunctionalBilinearRegression()
        ours = [settled_seconds(partial(model.fit, X, y), REPEATS) for model in models]
        times.append([ridge_seconds(X.data_matrix, y, REPEATS), *ours])
    ridge, paper, default = np.transpose(times)
    return {
        "setting": setting,
        "ridge, seconds": np.median(ridge),
        "paper / ridge": np.median(paper / ridge),
        "default / ridge": np.median(default / ridge),
        "default / ridge, worst": np.max(default / ridge),
    }


def simulation(options: argparse.Namespace) -> pd.DataFrame:
    """Time the paper's simulations at n = 256."""
    settings, seeds = ((1,), range(1)) if options.quick else (range(1, 7), range(3))
    return pd.DataFrame([against_ridge(256, setting, seeds) for setting in settings])


def real(options: argparse.Namespace) -> pd.DataFrame:
    """Time the default on whole real sets, with their groups."""
    sets, model = real_sets(TIMED_SETS, options), FunctionalBilinearRegression()
    table = pd.DataFrame(index=list(sets))
    table["ridge, seconds"] = [
        ridge_seconds(X.data_matrix, y, REPEATS) for X, y, _ in sets.values()
    ]
    table["default, seconds"] = [
        settled_seconds(partial(model.fit, X, y, groups=groups), REPEATS)
        for X, y, groups in sets.values()
    ]
    table["default / ridge"] = table["default, seconds"] / table["ridge, seconds"]
    return with_summary(table) if sets else table


def summary(options: argparse.Namespace) -> pd.DataFrame:
    """Time a first ``summary()``, printed, which refits five folds."""
    X, y = make_bilinear_regression(50, n_points=30, random_state=0)
    sets = {"simulated": (X, y, None)} | real_sets(TIMED_SETS, options)
    model, rows = FunctionalBilinearRegression(), []
    for name, (X, y, groups) in sets.items():
        calls = partial(model.fit, X, y, groups=groups), lambda: str(model.summary())
        times = [[seconds(call, 1) for call in calls] for _ in range(3)]
        fit, elapsed = np.min(times, axis=0)
        rows.append([name, fit, elapsed, elapsed / fit])
    columns = ["data", "fit, seconds", "summary, seconds", "summary / fit"]
    return pd.DataFrame(rows, columns=columns)


def against_projection(n: int, shape: tuple[int, int], **settings: Any) -> dict:
    """Time a fit against one projection of X, and trace its memory."""
    X, y = make_bilinear_regression(n, n_points=shape, random_state=0)
    values = X.data_matrix[..., 0]
    left, right = (np.random.default_rng(0).normal(size=(size, 32)) for size in shape)
    projection = seconds(lambda: left.T @ values @ right, 3)
    fit = partial(FunctionalBilinearRegression(**settings).fit, X, y)
    peak, elapsed = peak_bytes(fit), seconds(fit, 1 if settings else 3)
    return {
        "model": "nonlinear" if settings else "default",
        "n": n,
        "grid": " × ".join(map(str, shape)),
        "seconds": elapsed,
        "fit / projection": elapsed / projection,
        "extra memory / X": peak / values.nbytes,
    }


def scaling(options: argparse.Namespace) -> pd.DataFrame:
    """Time and trace large fits; the last size is also fitted with a curve."""
    sizes = [(1000, (100, 100)), (1000, (316, 316)), (10_000, (100, 100))]
    sizes = [(200, (20, 20))] if options.quick else sizes
    rows = [against_projection(*size) for size in sizes]
    rows.append(against_projection(*sizes[-1], nonlinear=True))
    return pd.DataFrame(rows)


def main() -> None:
    """Print the tables that were asked for. Run it on an idle machine."""
    tables = simulation, real, summary, scaling
    parts = {table.__name__: table for table in tables}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    for name in options.only:
        if len(table := parts[name](options)):
            report(f"speed_{name}", table, options)


if __name__ == "__main__":
    main()

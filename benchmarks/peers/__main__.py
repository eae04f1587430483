"""Error and time of the default and of its peers, on the same data in one run."""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from ..common import (
    REGRESSION_SETS,
    FlatRidge,
    held_out,
    load,
    parser,
    report,
    rmse,
    run_all,
    timed_fit,
)
from . import cp, mgcv, pls, scikit_fda

N_TEST = 500


def peers() -> dict[str, Any]:
    """Return every method that this machine can run."""
    methods = {
        "default": FunctionalBilinearRegression(),
        "mean": DummyRegressor(),
        "RidgeCV": FlatRidge(),
        "PLS": pls.tuned(),
        "scikit-fda": scikit_fda.tuned(),
        "CPRegressor": cp.tuned(),
    }
    if mgcv.is_available():
        return methods | {"mgcv": mgcv.Mgcv()}
    print("Skipped mgcv: it needs R with mgcv (Debian: r-cran-mgcv).")
    return methods


def simulated(model: Any, setting: int, n: int, points: int, seed: int) -> tuple:
    """Return the squared error against the signal of new samples, and the time."""
    X, signal = make_bilinear_regression(
        n + N_TEST, setting=setting, noise=0, n_points=points, random_state=seed
    )
    y = signal[:n] + 0.5 * np.random.default_rng(seed).standard_normal(n)
    model = clone(model)
    time = timed_fit(model, X[:n], y)
    return rmse(signal[n:], model.predict(X[n:])) ** 2, time


def real(model: Any, X: Any, y: np.ndarray) -> tuple:
    """Return the held-out RMSE, and the time of a fit."""
    predicted, time = held_out(model, X, y)
    return rmse(y, predicted), time


def compare(
    name: str, work: Any, cases: list[tuple], options: argparse.Namespace
) -> None:
    """Run every method on ``(label, *arguments)`` cases; report errors and times."""
    runs = [(case[0], method) for case in cases for method in options.methods]
    arguments = [(m, *case[1:]) for case in cases for m in options.methods.values()]
    results = pd.DataFrame(
        run_all(work, arguments, options.jobs),
        pd.MultiIndex.from_tuples(runs, names=["data", "method"]),
        ["error", "seconds"],
    ).reset_index()
    errors, times = (
        results.pivot_table(column, "data", "method", sort=False)
        for column in ("error", "seconds")
    )
    ratios = times.drop(columns=["default", "mean"]).div(times["default"], axis=0)
    ratios.insert(0, "default, seconds", times["default"])
    report(f"peers_{name}", errors.reset_index(), options)
    report(f"peers_{name}_time", ratios.reset_index(), options)


def main() -> None:
    """Print the tables; times are multiples of the default's."""
    options = parser(__doc__).parse_args()
    options.methods = peers()
    cases = [
        (f"setting {setting}, n = {n}", setting, n, 100, seed)
        for setting in (1, 3, 6)
        for n in (64, 256)
        for seed in range(2)
    ]
    quick = [("setting 1, n = 64", 1, 64, 15, 0)]
    compare("simulated", simulated, quick if options.quick else cases, options)
    loaded = {name: load(name) for name in REGRESSION_SETS if not options.quick}
    if cases := [(name, *data[:2]) for name, data in loaded.items() if data]:
        compare("real", real, cases, options)


if __name__ == "__main__":
    main()

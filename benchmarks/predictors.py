"""Several functional predictors: what fitting them together costs, and what it adds."""

import argparse

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import (
    Samples,
    held_out,
    held_out_rmse,
    load,
    parser,
    report,
    rmse,
    run_all,
)

N_TEST, NOISE = 500, 0.5
SETS = ("air_quality", "chicago_deaths", "foot_pressure")


def surface(
    n: int, setting: int, shape: tuple[int, int], unit: float, rng: np.random.Generator
) -> tuple[FDataGrid, np.ndarray]:
    """Return one of the paper's surfaces, with its values and first axis rescaled."""
    X, signal = make_bilinear_regression(
        n, setting=setting, noise=0, n_points=shape, random_state=rng.integers(2**31)
    )
    s, t = X.grid_points
    return FDataGrid(unit * X.data_matrix, (unit * s, t)), signal


def curve(n: int, rng: np.random.Generator) -> tuple[FDataGrid, np.ndarray]:
    """Return Brownian paths over a day, and their integrals against a sine wave."""
    hours = np.linspace(0, 24, 49)
    paths = rng.standard_normal((n, len(hours))).cumsum(axis=1)
    return FDataGrid(paths, hours), paths @ np.sin(2 * np.pi * hours / 24)


def risks(n: int, seed: int) -> dict:
    """Return excess risks: each predictor on its own signal, and all on their sum."""
    rng, size = np.random.default_rng(seed), n + N_TEST
    parts = {
        "first": surface(size, 1, (30, 24), 1.0, rng),
        "second": surface(size, 5, (20, 40), 1000.0, rng),
        "curve": curve(size, rng),
        "irrelevant": surface(size, 1, (16, 16), 0.01, rng),
    }
    frame = pd.DataFrame({name: X for name, (X, _) in parts.items()})
    signals = pd.DataFrame({k: 2 * s / s.std() for k, (_, s) in parts.items()})
    signals["irrelevant"] = 0.0
    noise = NOISE * rng.standard_normal(n)

    def risk(*names: str) -> float:
        X, signal = frame[list(names)], signals[list(names)].sum(axis=1).to_numpy()
        model = FunctionalBilinearRegression().fit(X[:n], signal[:n] + noise)
        return rmse(signal[n:], model.predict(X[n:])) ** 2

    relevant = ("first", "second", "curve")
    return {
        "n": n,
        "sum of three alone": sum(map(risk, relevant)),
        "together": risk(*relevant),
        "with an irrelevant one": risk(*parts),
    }


def simulated(options: argparse.Namespace) -> None:
    """Report the mean risks over seeds, and their ratios."""
    cases = [(n, seed) for n in (128, 256) for seed in range(8)]
    runs = run_all(risks, cases[:1] if options.quick else cases, options.jobs)
    table = pd.DataFrame(runs).groupby("n").mean()
    alone, together, irrelevant = table.to_numpy().T
    table["together / alone"] = together / alone
    table["irrelevant / together"] = irrelevant / together
    report("predictors_simulated", table.reset_index(), options)


def real(options: argparse.Namespace) -> None:
    """Report held-out RMSEs without and with each set's second surface."""
    rows = []
    for name in () if options.quick else SETS:
        if (loaded := load(name)) is None:
            continue
        X, y, arrays = loaded
        second = FDataGrid(arrays["X2"].astype(float), (arrays["s2"], arrays["t2"]))
        model = {"default": FunctionalBilinearRegression()}
        alone, both = (
            held_out(model, Samples(each, y, arrays["groups"]), options.jobs)["default"]
            for each in (X, pd.DataFrame({"X": X, "X2": second}))
        )
        rows.append(
            {
                "data": name,
                "X": held_out_rmse(alone),
                "X and X2": held_out_rmse(both),
                "ratio": held_out_rmse(both) / held_out_rmse(alone),
                "coverage with X2": both.covered.mean(),
            }
        )
    if rows:
        report("predictors_real", pd.DataFrame(rows), options)


def main() -> None:
    """Print both tables."""
    options = parser(__doc__).parse_args()
    simulated(options)
    real(options)


if __name__ == "__main__":
    main()

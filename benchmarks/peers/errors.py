"""The rivals' errors. They do not depend on this package, so they are stored."""

import argparse
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from skfda_fblr.datasets import make_bilinear_regression

from ..common import (
    KEPT_BACK_SETS,
    REGRESSION_SETS,
    RESULTS,
    FlatRidge,
    Samples,
    held_out,
    held_out_rmse,
    parser,
    poisson_deviance,
    real_sets,
    report,
    rmse,
    run_all,
)
from . import cp, flat, mgcv, scikit_fda

COUNT_SETS = ("chicago_deaths", "grasshopper", "hangzhou_metro")
PEER_SETS = ("adelaide", "sugar", "weather_canada", "weather_us")
N_TEST = 500


def with_mgcv(methods: dict[str, Any], **settings: Any) -> dict[str, Any]:
    """Add mgcv to the methods, if this machine can run it."""
    if mgcv.is_available():
        return methods | {"mgcv": mgcv.Mgcv(**settings)}
    print("Skipped mgcv: it needs R with mgcv (Debian: r-cran-mgcv).")
    return methods


def linear_peers() -> dict[str, Any]:
    """Return the peers of the simulations and of the timings."""
    methods = {"RidgeCV": FlatRidge(), "PLS": flat.PLS()}
    return with_mgcv(
        methods | {"scikit-fda": scikit_fda.tuned(), "CPRegressor": cp.tuned()}
    )


def simulation(setting: int, n: int, points: int, seed: int) -> tuple[Samples, Samples]:
    """Return noisy training samples, and new samples with their signal."""
    X, signal = make_bilinear_regression(
        n + N_TEST, setting=setting, noise=0, n_points=points, random_state=seed
    )
    y = signal[:n] + 0.5 * np.random.default_rng(seed).standard_normal(n)
    return Samples(X[:n], y), Samples(X[n:], signal[n:])


def _risk(model: Any, *case: int) -> float:
    train, test = simulation(*case)
    return rmse(test.y, clone(model).fit(train.X, train.y).predict(test.X)) ** 2


def risks(methods: dict[str, Any], options: argparse.Namespace) -> pd.DataFrame:
    """Return each method's excess risk in the simulations, over two seeds."""
    cases = [(s, n, 100, seed) for s in (1, 3, 6) for n in (64, 256) for seed in (0, 1)]
    cases = [(1, 64, 15, 0)] if options.quick else cases
    table = pd.DataFrame(
        {
            name: run_all(_risk, [(model, *case) for case in cases], options.jobs)
            for name, model in methods.items()
        },
        [f"setting {setting}, n = {n}" for setting, n, *_ in cases],
    )
    return table.groupby(level=0, sort=False).mean()


def scores(
    methods: dict[str, Any],
    names: Iterable[str],
    options: argparse.Namespace,
    score: Callable[[pd.DataFrame], float] = held_out_rmse,
) -> pd.DataFrame:
    """Return each method's held-out score, with a row per data set."""
    rows = {
        name: {m: score(r) for m, r in held_out(methods, data, options.jobs).items()}
        for name, data in real_sets(names, options).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def _flat_rivals() -> dict[str, Any]:
    return {
        "mean": DummyRegressor(),
        "ridge": FlatRidge(),
        "ridge, standardised": flat.Ridge(standardise=True),
        "PLS": flat.PLS(),
        "PLS, standardised": flat.PLS(standardise=True),
        "extra trees": flat.ExtraTrees(),
        "RBF kernel ridge": flat.RBFRidge(),
    }


def real(options: argparse.Namespace) -> pd.DataFrame:
    """Return RMSEs on the 12 sets."""
    return scores(with_mgcv(_flat_rivals(), max_points=32), REGRESSION_SETS, options)


def kept_back(options: argparse.Namespace) -> pd.DataFrame:
    """Return RMSEs on the sets on which no rule was chosen."""
    return scores(with_mgcv(_flat_rivals(), max_points=32), KEPT_BACK_SETS, options)


def counts(options: argparse.Namespace) -> pd.DataFrame:
    """Return mean Poisson deviances on the counts."""
    methods = {
        "mean": DummyRegressor(),
        "PoissonRegressor": flat.Poisson(),
        "PoissonRegressor, standardised": flat.Poisson(standardise=True),
    }
    return scores(methods, COUNT_SETS, options, poisson_deviance)


def splines(options: argparse.Namespace) -> pd.DataFrame:
    """Return RMSEs of scikit-fda's regression on B-splines, on four sets."""
    return scores({"scikit-fda": scikit_fda.tuned()}, PEER_SETS, options)


def simulated(options: argparse.Namespace) -> pd.DataFrame:
    """Return excess risks in the simulations."""
    return risks({"mean": DummyRegressor()} | linear_peers(), options)


def stored(
    part: Callable[..., pd.DataFrame], options: argparse.Namespace
) -> pd.DataFrame:
    """Read a part's table; a quick run computes it, on the stand-in."""
    if options.quick:
        return part(options)
    return pd.read_csv(RESULTS / f"rivals_{part.__name__}.csv", index_col="data")


def main() -> None:
    """Print the tables that were asked for."""
    parts = {
        part.__name__: part for part in (real, kept_back, counts, splines, simulated)
    }
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    for name in options.only:
        if len(table := parts[name](options)):
            report(
                f"rivals_{name}", table.rename_axis("data").reset_index(), options, 4
            )


if __name__ == "__main__":
    main()

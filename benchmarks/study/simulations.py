"""Run the simulations, and reduce them to tables."""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skfda_fblr.datasets import make_bilinear_regression

from ..common import timed_fit
from .methods import risk_of, simulation_methods

SIZES = (32, 64, 128, 256)
SMOOTHNESS = (1.0, 1.5, 2.0, 2.5)
MAIN = (
    "default",
    "FBLR",
    "FBLR, 2 by deflation",
    "FBLR, 2 jointly",
    "FBLR, Gaussian",
    "FBLR, Gaussian, 2",
    "PFPCR 4",
    "PFPCR 8",
    "MFPCR 4",
    "MFPCR 8",
    "FLR+TPK",
    "GMRF",
    "FLR+vec*",
    "ridge",
    "BLR",
)
TUNING = ("iGCV, true covariance", "CV", "CV, true covariance")
STARTS = ("ridge start", "PFPCR start", "MFPCR start")
# Unpenalised, the 32 cosines on each axis are 63 parameters.
FEWEST_FOR_BLR = 128


def cases(repeats: int, sizes: tuple[int, ...]) -> list[tuple]:
    """Return the arguments of ``simulate`` for the whole study."""
    designs = [(setting, 1.0) for setting in range(1, 7)]
    designs += [(1, r_c) for r_c in SMOOTHNESS[1:]]
    return [(*d, n, seed) for seed in range(repeats) for d in designs for n in sizes]


def simulate(setting: int, r_c: float, n: int, seed: int) -> list[dict]:
    """Fit every method that the study asks for to one data set."""
    rng = np.random.default_rng([setting, int(2 * r_c), n, seed])
    X, y, truth = make_bilinear_regression(
        n, setting=setting, r_c=r_c, return_truth=True, random_state=rng
    )
    methods, rows = simulation_methods(truth), []
    for name in _names(setting, r_c, n):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            time = timed_fit(methods[name], X, y)
        row = {"setting": setting, "r_c": r_c, "n": n, "seed": seed, "method": name}
        stalled = any(w.category is ConvergenceWarning for w in caught)
        risk = risk_of(methods[name], truth)
        rows.append(row | {"risk": risk, "seconds": time, "stalled": stalled})
    return rows


def _names(setting: int, r_c: float, n: int) -> list[str]:
    if r_c != 1:
        return ["FBLR"]
    names = [name for name in MAIN if name != "BLR" or n >= FEWEST_FOR_BLR]
    if setting < 5:
        names.remove("FBLR, Gaussian, 2")
    extra = {1: [*TUNING, *STARTS, "FLR+vec"], 3: list(STARTS)}
    return names + extra.get(setting, [])


def risk_table(runs: pd.DataFrame, methods: tuple[str, ...]) -> pd.DataFrame:
    """Return mean risk with its standard error by n, and the time at the largest n."""
    runs = runs[runs.method.isin(methods)]
    risks = runs.groupby(["method", "n"]).risk.agg(["mean", "sem"])
    text = risks["mean"].map("{:.3g}".format) + risks["sem"].map(" ± {:.2g}".format)
    table = text.unstack().add_prefix("n = ").fillna("–")
    table["seconds"] = runs[runs.n == runs.n.max()].groupby("method").seconds.median()
    return table.reindex([m for m in methods if m in table.index]).reset_index()


def slopes(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the slope of log mean risk on log n, beside the theory's."""
    rows = []
    for r_c, group in runs.query("setting == 1 and method == 'FBLR'").groupby("r_c"):
        risks = group.groupby("n").risk.agg(["mean", "sem"])
        centred = np.log(risks.index) - np.log(risks.index).to_numpy().mean()
        weights = centred.to_numpy() / np.sum(centred.to_numpy() ** 2)
        # The paper states r = r_c + 1; the kernel's eigenvalues give r = r_c + 2.
        rows.append(
            {
                "r_c": r_c,
                "slope": weights @ np.log(risks["mean"]),
                "standard error": np.linalg.norm(
                    weights * risks["sem"] / risks["mean"]
                ),
                "theory, r = r_c + 1": -(2 * r_c + 2) / (2 * r_c + 3),
                "theory, r = r_c + 2": -(2 * r_c + 4) / (2 * r_c + 5),
            }
        )
    return pd.DataFrame(rows)

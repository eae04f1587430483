"""The power of the test, the coverage of limits, the reported error, and novelty."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from skfda import FDataGrid
from sklearn.gaussian_process.kernels import Matern

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import (
    KEPT_BACK_SETS,
    REGRESSION_SETS,
    filled,
    held_out,
    held_out_rmse,
    parser,
    real_sets,
    report,
    run_all,
    seeds_of,
)
from .peers import mgcv

GRIDS = np.linspace(0, 1, 14), np.linspace(0, 1, 10)
N, N_BOXES = 100, 5
TRUTHS = {
    "bump": np.outer(
        np.exp(-((GRIDS[0] - 0.35) ** 2) / 0.04), np.sin(np.pi * GRIDS[1])
    ),
    "wave": np.outer(np.cos(3 * np.pi * GRIDS[0]), np.cos(2 * np.pi * GRIDS[1])),
    "ridge": np.exp(-((GRIDS[0][:, None] - GRIDS[1]) ** 2) / 0.05),
}
AREAS = np.outer(*(trapezoid(np.eye(len(grid)), grid) for grid in GRIDS))
MGCV = """
suppressMessages(library(mgcv)); setwd(commandArgs(TRUE)[1])
read <- function(name) readBin(name, "double", file.size(name) / 8)
s <- read("s"); t <- read("t"); n <- read("n"); y <- matrix(read("y"), n)
all <- array(read("X"), c(length(s), n, ncol(y)))
S <- matrix(s, n, length(s), byrow = TRUE); T <- matrix(t, n, length(t), byrow = TRUE)
writeBin(sapply(seq_len(ncol(y)), function(i) {
  X <- t(all[, , i])
  summary(gam(y[, i] ~ te(S, T, by = X), method = "REML"))$s.pv
}), "out")
"""


def surfaces(n: int, rng: np.random.Generator) -> np.ndarray:
    """Return Matérn surfaces. Unlike the paper's, their means along each axis vary."""
    first, second = (np.linalg.cholesky(Matern(0.2, nu=1.0)(g[:, None])) for g in GRIDS)
    return first @ rng.normal(size=(n, *map(len, GRIDS))) @ second.T


def signal_of(X: np.ndarray, truth: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a signal of about this standard deviation, and its coefficient."""
    weights = TRUTHS[truth] * AREAS
    first, second = (Matern(0.2, nu=1.0)(grid[:, None]) for grid in GRIDS)
    factor = size / np.sqrt(np.sum(weights * (first @ weights @ second)))
    return factor * np.tensordot(X, weights), factor * TRUTHS[truth]


def weak(truth: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample with a weak effect, or none."""
    rng = np.random.default_rng(seed)
    X = surfaces(N, rng)
    return X, rng.normal(size=N) + (truth in TRUTHS and signal_of(X, truth, 0.4)[0])


def our_p_value(truth: str, seed: int) -> float:
    """Test a weak effect."""
    return (
        FunctionalBilinearRegression()
        .fit(*weak(truth, seed))
        .summary()
        .predictors.p_value["X"]
    )


def mgcv_p_values(truth: str, seeds: range) -> np.ndarray:
    """Test the same samples by mgcv's ``summary``."""
    X, y = map(np.array, zip(*(weak(truth, seed) for seed in seeds), strict=True))
    s, t = np.meshgrid(*GRIDS, indexing="ij")
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"X": X * AREAS, "y": y, "s": s, "t": t, "n": N}.items():
            np.asarray(array, dtype=float).tofile(Path(folder) / name)
        subprocess.run(
            [shutil.which("Rscript"), "-", folder], input=MGCV, text=True, check=True
        )
        return np.fromfile(Path(folder) / "out")


def covered(
    model: FunctionalBilinearRegression, coef: np.ndarray, rng: np.random.Generator
) -> dict:
    """Return whether effects and simultaneous bands hold the truth, and how wide."""
    grids, inside_domain = model.grid_points_, ~model.mask_
    corners = rng.uniform(0, 0.6, (N_BOXES, 2))
    inside = [
        (low[:, None] <= grid) & (grid <= low[:, None] + 0.4)
        for low, grid in zip(corners.T, grids, strict=True)
    ]
    first, second = (
        each * trapezoid(np.eye(len(g)), g)
        for each, g in zip(inside, grids, strict=True)
    )
    true = np.sum((first @ (coef * inside_domain)) * second, axis=1)
    effects = model.effect([[(s, s + 0.4), (t, t + 0.4)] for s, t in corners])
    low, high = (
        edge.data_matrix[0, inside_domain, 0]
        for edge in model.confidence_bands(simultaneous=True).coef
    )
    coef = coef[inside_domain]
    return {
        "effects covered": np.mean((effects.lower <= true) & (true <= effects.upper)),
        "their width": np.mean(effects.upper - effects.lower) / np.ptp(coef) / 0.4**2,
        "whole surface covered": ((low <= coef) & (coef <= high)).all(),
        "its band's width": np.mean(high - low) / np.ptp(coef),
    }


def coverage(truth: str, seed: int) -> dict:
    """Fit independent samples, and judge the limits and the flag of novelty."""
    rng = np.random.default_rng(seed)
    if truth in TRUTHS:
        values = surfaces(128 + 200, rng)
        signal, coef = signal_of(values, truth, 2)
        X, y = FDataGrid(values, GRIDS), signal + 0.5 * rng.normal(size=len(signal))
    else:
        X, y, known = make_bilinear_regression(
            128 + 200,
            setting=int(truth[-1]),
            n_points=(30, 30),
            return_truth=True,
            random_state=seed,
        )
        coef = known.coef.data_matrix[0, ..., 0]
    model = FunctionalBilinearRegression().fit(X[:128], y[:128])
    novel = {"flagged as novel": model.diagnose(X[128:]).is_novel.mean()}
    return {"truth": truth} | covered(model, coef, rng) | novel


def reported_error(name: str, data: tuple) -> dict:
    """Return the summary's held-out error, and that of refitting by the protocol."""
    model = FunctionalBilinearRegression()
    outside = held_out_rmse(held_out({name: model}, data, 1)[name])
    X = filled(data.X, np.arange(len(data.y)))
    summary = model.fit(X, data.y, groups=data.groups).summary()
    row = {"data": name, "reported": summary.held_out.rmse.item(), "refitted": outside}
    return row | {"ratio": row["reported"] / outside}


def main() -> None:
    """Print the tables."""
    arguments = parser(__doc__)
    arguments.add_argument("--samples", type=int, default=400)
    arguments.add_argument("--only", choices=["power", "coverage", "error"])
    options = arguments.parse_args()
    seeds = seeds_of(options)

    if options.only in (None, "power"):
        rows = []
        for truth in ("none", *TRUTHS):
            ours = run_all(our_p_value, [(truth, seed) for seed in seeds], options.jobs)
            theirs = (
                mgcv_p_values(truth, seeds) < 0.05 if mgcv.is_available() else np.nan
            )
            rows.append(
                {
                    "effect": truth,
                    "ours": np.mean(np.less(ours, 0.05)),
                    "mgcv": np.mean(theirs),
                }
            )
        report("test_power", pd.DataFrame(rows), options)
    if options.only in (None, "coverage"):
        cases = [
            (truth, seed)
            for truth in (*TRUTHS, "setting 1", "setting 6")
            for seed in seeds
        ]
        table = pd.DataFrame(run_all(coverage, cases, options.jobs))
        report(
            "effects", table.groupby("truth", sort=False).mean().reset_index(), options
        )
    if options.only in (None, "error"):
        sets = real_sets((*REGRESSION_SETS, *KEPT_BACK_SETS, "olive_oil"), options)
        table = pd.DataFrame(run_all(reported_error, sets.items(), options.jobs))
        report("reported_error", table, options)


if __name__ == "__main__":
    main()

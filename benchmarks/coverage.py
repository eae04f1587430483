"""Excess risk and coverage in simulation, for the default and the paper's fit."""

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import excess_risk, make_bilinear_regression

from .common import paper_model, parser, report, run_all

MODELS = {"default": FunctionalBilinearRegression, "paper": paper_model}
SIZES = (32, 64, 256)
TARGETS = {
    ("default", 1): (0.17, 0.08, 0.023),
    ("default", 2): (0.125, 0.048, 0.014),
    ("default", 3): (0.48, 0.14, 0.031),
    ("default", 5): (0.27, 0.185, 0.052),
    ("default", 6): (0.35, 0.15, 0.031),
    ("paper", 1): (0.14, 0.048, 0.014),
    ("paper", 2): (0.18, 0.078, 0.021),
    ("paper", 3): (0.58, 0.55, 0.026),
}
N_TEST = 400


def risk(model: str, setting: int, n: int, target: float, seed: int) -> dict:
    """Return the excess risk of one fit."""
    X, y, truth = make_bilinear_regression(
        n, setting=setting, return_truth=True, random_state=seed
    )
    value = excess_risk(MODELS[model]().fit(X, y), truth)
    return {"model": model, "setting": setting, "n": n, "target": target, "risk": value}


def on_noise(n: int, seed: int) -> dict:
    """Return expected squared errors when y is standard normal and unrelated to X."""
    X, _, truth = make_bilinear_regression(n, return_truth=True, random_state=seed)
    y = np.random.default_rng(seed).standard_normal(n)
    model = FunctionalBilinearRegression().fit(X, y)
    truth.coef = 0 * truth.coef
    error = 1 + model.intercept_**2 + excess_risk(model, truth)
    return {"n": n, "default": error, "training mean": 1 + y.mean() ** 2}


def coverage(model: str, setting: int, seed: int) -> dict:
    """Return the shares of new responses and of the truth inside 95% limits."""
    X, y, truth = make_bilinear_regression(
        128 + N_TEST, setting=setting, return_truth=True, random_state=seed
    )
    fitted = MODELS[model]().fit(X[:128], y[:128])
    low, high = fitted.predict_interval(X[128:]).T
    bands = fitted.confidence_bands()

    def inside(band: tuple, true: FDataGrid) -> float:
        lower, upper = (edge.data_matrix[0] for edge in band)
        values = true.data_matrix[0]
        if true.dim_domain == 1:
            values = values * np.sign(np.vdot(values, lower + upper))
        return np.mean((lower <= values) & (values <= upper))

    row = {
        "model": model,
        "setting": setting,
        "responses": np.mean((low <= y[128:]) & (y[128:] <= high)),
        "surface": inside(bands.coef, truth.coef),
    }
    if setting >= 5:
        return row
    lower, upper = (edge.data_matrix[0] for edge in bands.alpha)
    width = np.mean(upper - lower) / np.ptp(truth.alpha.data_matrix[0])
    return row | {"α": inside(bands.alpha, truth.alpha), "α's width": width}


def main() -> None:
    """Print the three tables."""
    arguments = parser(__doc__)
    arguments.add_argument("--first-seed", type=int, default=1000)
    options = arguments.parse_args()
    seeds = range(options.first_seed, options.first_seed + (1 if options.quick else 30))

    cases = [
        (*key, n, target, seed)
        for key, targets in TARGETS.items()
        for n, target in zip(SIZES, targets, strict=True)
        for seed in seeds
    ]
    risks = pd.DataFrame(run_all(risk, cases, options.jobs))
    table = risks.groupby(["model", "setting", "n", "target"]).risk.agg(["mean", "sem"])
    names = {"mean": "excess risk", "sem": "standard error"}
    report("accuracy", table.rename(columns=names).reset_index(), options)

    cases = [(n, seed) for n in SIZES for seed in seeds]
    errors = pd.DataFrame(run_all(on_noise, cases, options.jobs)).groupby("n").mean()
    errors["ratio"] = (errors["default"] / errors["training mean"]).map("{:.3f}".format)
    report("noise", errors.reset_index(), options)

    seeds = range(seeds.start, seeds.start + (1 if options.quick else 400))
    cases = [(*key, seed) for key in TARGETS for seed in seeds]
    shares = pd.DataFrame(run_all(coverage, cases, options.jobs))
    report(
        "coverage", shares.groupby(["model", "setting"]).mean().reset_index(), options
    )


if __name__ == "__main__":
    main()

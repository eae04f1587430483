"""Classes, covariates and volumes."""

import argparse

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.ndimage import gaussian_filter
from scipy.special import expit
from skfda import FDataGrid
from sklearn.datasets import load_digits
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalMultilinearRegression,
)
from skfda_fblr.datasets import make_bilinear_regression

from .common import (
    FlatRidge,
    Samples,
    flatten,
    held_out,
    held_out_rmse,
    load,
    parser,
    report,
    rmse,
    run_all,
    timed_fit,
)
from .peers import cp

N_TEST = 1000
VOLUME = (60, 19, 20)


def error_rates(options: argparse.Namespace) -> None:
    """Report held-out error rates on the EEG data and on digits."""
    digits = load_digits(n_class=2 if options.quick else 10)
    sets = {"digits": (FDataGrid(digits.images, (range(8), range(8))), digits.target)}
    if not options.quick and (eeg := load("eeg")):
        sets["eeg"] = eeg[:2]
    rows = []
    for name, (X, y) in sets.items():
        ridge = RidgeClassifierCV(flatten(X).var(0).sum() * np.logspace(-6, 3, 37))
        models = {
            "majority": DummyClassifier(),
            "ridge": make_pipeline(FunctionTransformer(flatten), ridge),
            "paper's rule": FunctionalBilinearClassifier(loss="squared"),
            "default": FunctionalBilinearClassifier(),
        }
        held = held_out(models, Samples(X, y), options.jobs)
        rates = {m: np.mean(each.predicted != each.y) for m, each in held.items()}
        rows.append({"data": name} | rates)
    report("error_rates", pd.DataFrame(rows), options)


def calibration(seed: int) -> pd.DataFrame:
    """Return predicted and true probabilities of new samples, after fitting 256."""
    X, signal = make_bilinear_regression(256 + N_TEST, noise=0, random_state=seed)
    true = expit(signal / 8)
    y = np.random.default_rng(seed).random(256) < true[:256]
    predicted = FunctionalBilinearClassifier().fit(X[:256], y).predict_proba(X[256:])
    return pd.DataFrame({"predicted": predicted[:, 1], "true": true[256:]})


def covariate_effect(seed: int) -> dict:
    """Estimate an effect of 2, of a covariate that is correlated with the surface."""
    X, signal = make_bilinear_regression(128, noise=0, random_state=seed)
    spread, noise = np.random.default_rng(seed).standard_normal((2, 128))
    dose, y = signal / signal.std() + spread, signal + 0.5 * noise
    frame = pd.DataFrame({"X": X, "dose": dose})
    row = FunctionalBilinearRegression().fit(frame, y + 2 * dose).covariates_.iloc[0]
    return dict(row) | {"covered": abs(row.coef - 2) < 1.96 * row.std_error}


def weather_with_covariates(options: argparse.Namespace) -> None:
    """Report what latitude and elevation add on weather_us."""
    if options.quick or (loaded := load("weather_us")) is None:
        return
    X, y, arrays = loaded
    columns = {"latitude": arrays["lat"], "elevation, km": arrays["elev_m"] / 1000}
    frame, model = pd.DataFrame({"X": X} | columns), FunctionalBilinearRegression()
    groups, rows = arrays["groups"], []
    for name, data in (("surface", X), ("surface and covariates", frame)):
        held = held_out({name: model}, Samples(data, y, groups), options.jobs)
        rows.append({"input": name, "RMSE": held_out_rmse(held[name])})
    report("covariates_weather", pd.DataFrame(rows), options)
    effects = model.fit(frame, y, groups=groups).covariates_.rename_axis("covariate")
    report("covariates_weather_effects", effects.reset_index(), options)


def volume_risk(method: str, smooth: bool, seed: int) -> dict:
    """Return the excess risk, as a share of the signal's variance, at n = 200."""
    rng = np.random.default_rng(seed)
    s, t, u = (np.linspace(0, 1, size) for size in VOLUME)
    coef = np.einsum(
        "i,j,k", np.sin(2 * np.pi * s), np.exp(-8 * (t - 0.4) ** 2), 1 - 1.5 * u
    )
    values = rng.standard_normal((200 + N_TEST // 2, *VOLUME))
    X = FDataGrid(gaussian_filter(values, smooth * np.array([0, 4, 2, 2])), (s, t, u))
    signal = X.data_matrix[..., 0] * coef
    for grid in (u, t, s):
        signal = trapezoid(signal, grid)
    signal /= signal.std()
    model = FunctionalMultilinearRegression() if method == "default" else cp.tuned((1,))
    time = timed_fit(model, X[:200], signal[:200] + 0.3 * rng.standard_normal(200))
    risk = rmse(signal[200:], model.predict(X[200:])) ** 2
    return {
        "X": "smooth" if smooth else "white",
        "method": method,
        "risk": risk,
        "seconds": time,
    }


def bikes(options: argparse.Namespace) -> None:
    """Report held-out errors on the Oslo bicycle volumes."""
    if options.quick or (loaded := load("bikes_3d")) is None:
        return
    X, y, _ = loaded
    models = {
        "mean": DummyRegressor(),
        "RidgeCV": FlatRidge(),
        "CPRegressor": cp.tuned(),
        "default": FunctionalMultilinearRegression(),
    }
    held = held_out(models, Samples(X, y), options.jobs)
    table = pd.DataFrame(
        {"method": list(held), "RMSE": map(held_out_rmse, held.values())}
    )
    report("bikes", table, options)


def seeds(count: int, options: argparse.Namespace) -> list[tuple[int]]:
    """Return the cases of a simulation."""
    return [(seed,) for seed in range(1 if options.quick else count)]


def classes(options: argparse.Namespace) -> None:
    """Report error rates, and the calibration of the probabilities."""
    error_rates(options)
    pairs = pd.concat(run_all(calibration, seeds(20, options), options.jobs))
    bins = pd.cut(pairs.predicted, np.linspace(0, 1, 6).round(1)).rename("bin")
    table = pairs.groupby(bins, observed=True).mean()
    report("calibration", table.reset_index(), options)


def covariates(options: argparse.Namespace) -> None:
    """Report the recovery of a known effect, and the weather analysis."""
    effects = pd.DataFrame(run_all(covariate_effect, seeds(100, options), options.jobs))
    summary = {
        "mean estimate": effects.coef.mean(),
        "its spread": effects.coef.std(),
        "mean standard error": effects.std_error.mean(),
        "95% coverage": effects.covered.mean(),
    }
    report("covariates", pd.DataFrame([summary]), options)
    weather_with_covariates(options)


def volumes(options: argparse.Namespace) -> None:
    """Report the risk on simulated volumes, and the error on real ones."""
    cases = [
        (method, smooth, *seed)
        for smooth in (True, False)
        for method in (["default"] if options.quick else ["default", "CPRegressor"])
        for seed in seeds(3, options)
    ]
    risks = pd.DataFrame(run_all(volume_risk, cases, options.jobs))
    table = risks.groupby(["X", "method"], sort=False).mean()
    report("volumes", table.reset_index(), options)
    bikes(options)


def main() -> None:
    """Print the tables that were asked for."""
    parts = {part.__name__: part for part in (classes, covariates, volumes)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()

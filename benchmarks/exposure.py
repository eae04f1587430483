"""Temperature and deaths in London: relative risks beside mgcv's, and their limits."""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression

from .common import load, parser, report, run_all, seconds, seeds_of
from .peers import mgcv

REFERENCE, TEMPERATURES, PERCENTILES = 19, np.array([-2, 5, 25, 28]), (1, 50, 99.9)
# It reads the table of days, and writes its time, the log risks and their errors.
SCRIPT = """
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE); setwd(arguments[1])
k <- as.numeric(arguments[2]); values <- as.numeric(arguments[-(1:2)])
days <- read.csv("days.csv"); x <- as.matrix(days[-(1:4)])
lag <- col(x) - 1
time <- system.time(fit <- bam(
  y ~ te(x, lag, k = c(k, 8)) + s(day, k = 40) + s(season, bs = "cc", k = 20) +
    factor(weekday), quasipoisson, c(days[1:4], list(x = x, lag = lag))))
at <- function(value) predict(fit, type = "lpmatrix", c(
  days[1, 1:4], list(x = t(rep(value, ncol(x))), lag = t(lag[1, ]))))
rows <- t(sapply(values[-1], function(value) at(value) - at(values[1])))
errors <- sqrt(rowSums(rows %*% vcov(fit) * rows))
writeBin(as.double(c(time["elapsed"], rows %*% coef(fit), errors)), "out")
"""


def table_of(temperature: np.ndarray, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Return the model's X, from each day's temperature at each lag."""
    lags = range(temperature.shape[1])
    curves = FDataGrid(temperature, lags, argument_names=["lag"])
    return pd.DataFrame({"x": curves, "date": dates, "weekday": dates.day_name()})


def fitted(X: pd.DataFrame, deaths: np.ndarray) -> FunctionalBilinearRegression:
    """Fit the study's model. Like mgcv's, it takes the days as independent."""
    model = FunctionalBilinearRegression(
        family="poisson", nonlinear=True, smooth=["date"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return model.fit(X, deaths)


def _by_mgcv(X: pd.DataFrame, deaths: np.ndarray, k: int) -> tuple[float, np.ndarray]:
    """Return the seconds in ``bam``, and each log risk with its 95% limits."""
    dates = X["date"].dt
    known = {"y": deaths, "day": X.index, "season": dates.day_of_year}
    days = pd.DataFrame(known | {"weekday": dates.day_of_week})
    days = days.join(pd.DataFrame(X["x"].values.data_matrix[..., 0]))
    with tempfile.TemporaryDirectory() as folder:
        days.to_csv(Path(folder) / "days.csv", index=False)
        command = ["Rscript", "-", folder, *map(str, [k, REFERENCE, *TEMPERATURES])]
        subprocess.run(command, input=SCRIPT, text=True, check=True)
        elapsed, *rest = np.fromfile(Path(folder) / "out")
    estimates, errors = np.reshape(rest, (2, -1, 1))
    return elapsed, estimates + 1.96 * errors * [0, -1, 1]


def _row(name: str, elapsed: float, limits: np.ndarray) -> dict:
    risks = ["{:.2f} ({:.2f}–{:.2f})".format(*row) for row in np.exp(limits)]
    names = [f"{value} °C" for value in TEMPERATURES]
    return {"model": name, **dict(zip(names, risks, strict=True)), "seconds": elapsed}


def risks(X: pd.DataFrame, deaths: np.ndarray, options: argparse.Namespace) -> None:
    """Report the cumulative relative risks, and the time of each fit."""
    size = TEMPERATURES - REFERENCE
    effects = fitted(X, deaths).effect({}, size=size, reference=REFERENCE)
    limits = effects[["estimate", "lower", "upper"]].to_numpy()
    rows = [_row("ours", seconds(lambda: fitted(X, deaths), 1), limits)]
    if not options.quick and mgcv.is_available():
        rows += [_row(f"mgcv, k = {k}", *_by_mgcv(X, deaths, k)) for k in (8, 14, 24)]
    report("exposure", pd.DataFrame(rows), options)


def log_risk(temperature: np.ndarray) -> np.ndarray:
    """Return a true log risk: heat acts within days, and cold over two weeks."""
    lags = np.arange(temperature.shape[1])
    quick, slow = np.exp(-lags / 2), lags * np.exp(-lags / 3)
    heat, cold = (np.maximum(s * (temperature - REFERENCE), 0) ** 2 for s in (1, -1))
    return 0.008 * heat @ quick / quick.sum() + 0.0012 * cold @ slow / slow.sum()


def _covered(X: pd.DataFrame, seed: int) -> dict:
    """Simulate overdispersed deaths, with a trend and a season of their own."""
    rng, temperature = np.random.default_rng(seed), X["x"].values.data_matrix[..., 0]
    years = np.arange(len(X)) / 365.25
    mean = np.exp(5 - 0.02 * years + 0.1 * np.cos(2 * np.pi * years))
    mean *= np.exp(log_risk(temperature)) * rng.gamma(600, 1 / 600, len(X))
    values = np.percentile(temperature, PERCENTILES)
    model = fitted(X, rng.poisson(mean))
    effects = model.effect({}, size=values - REFERENCE, reference=REFERENCE)
    true = log_risk(values[:, None] + 0 * temperature[0])
    covered = (effects.lower <= true) & (true <= effects.upper)
    return {f"percentile {p}": c for p, c in zip(PERCENTILES, covered, strict=True)}


def main() -> None:
    """Print both tables; a quick run simulates two years of weather."""
    arguments = parser(__doc__)
    arguments.add_argument("--samples", type=int, default=200, help="repetitions")
    options = arguments.parse_args()
    if options.quick:
        rng, days = np.random.default_rng(0), np.arange(800)[:, None] - np.arange(8)
        temperature = 13 - 10 * np.cos(days / 58.13) + rng.normal(0, 3, 808)[days]
        deaths = rng.poisson(100 * np.exp(log_risk(temperature)))
        X = table_of(temperature, pd.date_range("2001", periods=800))
    elif london := load("london_deaths"):
        deaths, arrays = london[1:]
        X = table_of(arrays["X"].astype(float), pd.DatetimeIndex(arrays["dates"]))
    else:
        return
    risks(X, deaths, options)
    rows = run_all(_covered, [(X, seed) for seed in seeds_of(options)], options.jobs)
    report("exposure_coverage", pd.DataFrame(rows).mean().to_frame().T, options)


if __name__ == "__main__":
    main()

"""Studies in which the tested column is correlated with something that does act.

The column has no effect, unless ``effect`` gives it one.
"""

from functools import cache, partial

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import zscore
from skfda import FDataGrid
from sklearn.gaussian_process.kernels import Matern

from skfda_fblr import FunctionalBilinearRegression, PACEImputer

from ..common import load
from .designs import CLASSES, COUNTS
from .studies import Design, Study

GRID = np.linspace(0, 1, 10)
ROOT = np.linalg.cholesky(Matern(0.3, nu=1.5)(GRID[:, None]))
BUMP = np.exp(-((GRID[:, None] - 0.35) ** 2 + (GRID - 0.6) ** 2) / 0.04)


@cache
def _real(name: str) -> np.ndarray:
    return load(name)[2]["X"]


def _surfaces(n: int, rng: Generator, level: np.ndarray | float = 0.0) -> np.ndarray:
    return ROOT @ rng.normal(size=(n, 10, 10)) @ ROOT.T + np.reshape(level, (-1, 1, 1))


def _fdata(values: np.ndarray) -> FDataGrid:
    return FDataGrid(values, [np.linspace(0, 1, size) for size in values.shape[1:]])


def _signal(values: np.ndarray, coef: np.ndarray = BUMP) -> np.ndarray:
    return zscore(np.tensordot(values, coef))


def _ageing(n: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return ages, and a change that starts at 50 and then speeds up."""
    age = rng.uniform(20, 85, n)
    return age, zscore(np.clip(age - 50, 0, None) ** 2)


def correlated_predictors(data: dict, rng: Generator, effect: float = 0.0) -> Study:
    """Chicago's dew point is tested, beside its temperature, which acts."""
    days = _real("chicago_deaths")[rng.choice(5000, 150, replace=False)]
    heat, dew = days[:, :2].reshape(150, 2, 4, 7).swapaxes(0, 1)
    lags = np.exp(-np.arange(28) / 3).reshape(4, 7)
    y = 0.5 * _signal(heat, lags) + effect * _signal(dew, lags) + rng.normal(size=150)
    return Study(_fdata(dew), y, covariates={"heat": _fdata(heat)})


def correlated_covariate(data: dict, rng: Generator, effect: float = 0.0) -> Study:
    """A covariate that follows X's weak signal is tested."""
    signal = _signal(values := _surfaces(100, rng))
    z = signal + rng.normal(size=100)
    y = 0.5 * signal + effect * z + rng.normal(size=100)
    return Study(_fdata(values), y, covariates={"z": z}, tested="z")


def covariate_beside_dropout(data: dict, rng: Generator) -> Study:
    """The same with a strong signal, where each surface breaks off at random."""
    signal = _signal(values := _surfaces(120, rng))
    z, y = np.outer([1, 1.5], signal) + rng.normal(size=(2, 120))
    seen = np.where(np.arange(10) < rng.integers(2, 11, (120, 1, 1)), values, np.nan)
    model = FunctionalBilinearRegression(imputer=PACEImputer())
    return Study(_fdata(seen), y, covariates={"z": z}, model=model, tested="z")


def nonlinear_confounder(data: dict, rng: Generator) -> Study:
    """X and y both follow a curve in age."""
    age, late = _ageing(200, rng)
    X = _fdata(_surfaces(200, rng, 0.7 * late))
    return Study(X, late + 0.7 * rng.normal(size=200), covariates={"age": age})


def shared_season(data: dict, rng: Generator) -> Study:
    """Six years of Chicago's weather, weekly, and counts that follow the calendar."""
    days = rng.integers(2800) + 7 * np.arange(312)
    y = rng.poisson(110 * np.exp(0.1 * np.cos(2 * np.pi * (days + 12) / 365.25)))
    known = {"positions": np.datetime64("1987-01-28") + days}
    return Study(_fdata(_real("chicago_deaths")[days, :, ::4]), y, known, model=COUNTS)


def shared_trend(data: dict, rng: Generator, power: int = 1) -> Study:
    """X is a series, and drifts with y along a power of the time."""
    times = np.arange(150.0)
    drift = 0.6 * zscore(zscore(times) ** power)
    values = lfilter([0.87], [1, -0.5], _surfaces(150, rng), axis=0)
    X = _fdata(values + drift[:, None, None])
    return Study(X, drift + rng.normal(size=150), {"positions": times})


def random_slopes(data: dict, rng: Generator) -> Study:
    """Fifteen subjects have slopes of their own, whose mean is zero."""
    subject, values = np.arange(240) // 16, _surfaces(240, rng)
    slope, level = rng.normal(size=(2, 15))[:, subject]
    y = 0.5 * slope * _signal(values) + level + rng.normal(size=240)
    return Study(_fdata(values), y, {"groups": subject})


def places_by_year(data: dict, rng: Generator) -> Study:
    """At 25 sites, each of 8 years has a new field in X, and another in y."""
    places, (year, site) = rng.random((25, 2)), np.divmod(np.arange(200), 25)
    root = np.kron(np.eye(8), np.linalg.cholesky(np.exp(-2 * cdist(places, places))))
    values = np.tensordot(root, _surfaces(200, rng), 1) + 0.3 * _surfaces(200, rng)
    y = root @ rng.normal(size=200) + 0.5 * rng.normal(size=25)[site]
    known = {"positions": places[site], "groups": year}
    return Study(_fdata(values), y + 0.5 * rng.normal(size=200), known)


def proxy_predictor(data: dict, rng: Generator) -> Study:
    """The level of X is a noisy reading of another surface's weak signal."""
    signal = _signal(other := _surfaces(100, rng))
    X = _fdata(0.3 * _surfaces(100, rng, (signal + rng.normal(size=100)) / 0.3))
    y = 0.5 * signal + rng.normal(size=100)
    return Study(X, y, covariates={"other": _fdata(other)})


def u_shaped_risk(data: dict, rng: Generator) -> Study:
    """A label's odds, and X, are both high at either end of a covariate."""
    dose = rng.normal(size=200)
    X, y = _surfaces(200, rng, 0.5 * dose**2), rng.random(200) < expit(dose**2 - 1)
    return Study(_fdata(X), y, covariates={"dose": dose}, model=CLASSES)


def covariate_beside_a_curve(data: dict, rng: Generator) -> Study:
    """A marker and y both follow a curve in age."""
    age, late = _ageing(200, rng)
    marker, y = late + 0.7 * rng.normal(size=(2, 200))
    covariates = {"age": age, "marker": marker}
    return Study(_fdata(_surfaces(200, rng)), y, None, covariates, tested="marker")


def interaction(data: dict, rng: Generator) -> Study:
    """X and y both rise with age in one sex alone."""
    age, sex = rng.normal(size=200), rng.integers(2, size=200)
    X, y = _surfaces(200, rng, 0.7 * age * sex), age * sex + rng.normal(size=200)
    return Study(_fdata(X), y, covariates={"age": age, "sex": sex})


CONFOUNDED: dict[str, tuple[Design, str | None]] = {
    "correlated predictors": (correlated_predictors, "chicago_deaths"),
    "correlated covariate": (correlated_covariate, None),
    "covariate beside dropout": (covariate_beside_dropout, None),
    "nonlinear confounder": (nonlinear_confounder, None),
    "shared season": (shared_season, "chicago_deaths"),
    "shared trend": (shared_trend, None),
    "random slopes": (random_slopes, None),
    "places by year": (places_by_year, None),
    "proxy predictor": (proxy_predictor, None),
    "U-shaped risk": (u_shaped_risk, None),
    "covariate beside a curve": (covariate_beside_a_curve, None),
    "shared curved trend": (partial(shared_trend, power=2), None),
    "shared interaction": (interaction, None),
}
WITH_EFFECTS: dict[str, tuple[Design, str | None]] = {
    "correlated predictors, 2": (
        partial(correlated_predictors, effect=2.0),
        "chicago_deaths",
    ),
    "correlated covariate, 0.35": (partial(correlated_covariate, effect=0.35), None),
}


@cache
def _temperatures(name: str) -> np.ndarray:
    """Return Adelaide's by day and two hours, or the US stations' by month."""
    if name == "adelaide":
        return _real(name)[:, :, ::4]
    return _real(name)[:, :360].reshape(-1, 12, 30, 12, 2).mean(axis=(2, 4))


def patch(name: str, seed: int) -> dict:
    """Fit a coefficient that is zero outside one box of nine, and judge its limits."""
    rng, values = np.random.default_rng(seed), _temperatures(name)
    values, sides, bumps = values[rng.choice(len(values), 150, replace=False)], [], []
    for size in values.shape[1:]:
        sides.append(side := np.arange(size) * 3 // size == rng.integers(3))
        bumps.append(side * np.sin(np.pi * (side.cumsum() - 0.5) / side.sum()))
        bumps[-1][[0, -1]] /= 2
    weights = np.outer(*bumps)
    weights *= 2 / np.tensordot(values, weights).std()
    y = np.tensordot(values, weights) + rng.normal(size=150)
    model = FunctionalBilinearRegression().fit(_fdata(values), y)
    limits = model.effect(_fdata(1.0 * np.outer(*sides)[None])).iloc[0]
    covered = limits["lower"] <= weights.sum() <= limits["upper"]
    return {"X": name, "covered": covered, "clear of zero": limits["lower"] > 0}

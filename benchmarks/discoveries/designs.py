"""Studies in which the tested column has no effect."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression

from ..common import flatten
from ..inference import GRIDS, N, surfaces
from . import noise
from .studies import Design, Study, bump_signal

COUNTS = FunctionalBilinearRegression(family="poisson")
CLASSES = FunctionalBilinearClassifier()
MAX_TIMES = 500


def _simulated(rng: Generator) -> FDataGrid:
    return FDataGrid(surfaces(N, rng), GRIDS)


def _some(X: FDataGrid, n: int, rng: Generator) -> FDataGrid:
    return X[rng.choice(len(X), n, replace=False)]


def _subjects(data: dict, sizes: list[int], rng: Generator) -> tuple:
    """Return X for random subjects, with so many rows each, and their numbers."""
    chosen = rng.choice(np.unique(data["groups"]), len(sizes), replace=False)
    rows = [
        rng.choice(np.flatnonzero(data["groups"] == subject), size, replace=False)
        for subject, size in zip(chosen, sizes, strict=True)
    ]
    return data["X"][np.concatenate(rows)], np.repeat(np.arange(len(sizes)), sizes)


def independent(data: dict, rng: Generator) -> Study:
    """Gaussian noise of one variance."""
    return Study(_simulated(rng), rng.normal(size=N))


def many_groups(data: dict, rng: Generator) -> Study:
    """25 groups of four, which differ in both X and y."""
    groups = np.arange(N) // 4
    X = FDataGrid(0.5 * surfaces(N, rng) + surfaces(N, rng)[groups], GRIDS)
    y = rng.normal(size=N) + 1.5 * rng.normal(size=N)[groups]
    return Study(X, y, {"groups": groups})


def confounder(data: dict, rng: Generator) -> Study:
    """A covariate that is correlated with X, and does have an effect."""
    X = _simulated(rng)
    age = bump_signal(X)[0] + 0.7 * rng.normal(size=N)
    return Study(X, age + rng.normal(size=N), covariates={"age": age})


def counts(data: dict, rng: Generator) -> Study:
    """Poisson counts with a mean of two."""
    return Study(_simulated(rng), rng.poisson(2, N), model=COUNTS)


def classes(data: dict, rng: Generator, shares: list[float]) -> Study:
    """Classes with these shares."""
    return Study(_simulated(rng), rng.choice(len(shares), N, p=shares), model=CLASSES)


def series(data: dict, rng: Generator, draw: Callable = noise.correlated) -> Study:
    """An unrelated series in time."""
    times = np.arange(len(data["X"]))
    return Study(data["X"], draw(len(times), rng), {"positions": times})


def series_in_blocks(data: dict, rng: Generator) -> Study:
    """The same, with blocks of time as groups too."""
    study = series(data, rng)
    return study._replace(known=study.known | {"groups": data["groups"]})


def counts_in_time(data: dict, rng: Generator) -> Study:
    """Counts whose log mean is an unrelated series, on a random stretch of days."""
    times = np.arange(MAX_TIMES) + rng.integers(len(data["X"]) - MAX_TIMES)
    y = rng.poisson(5 * np.exp(0.5 * noise.correlated(MAX_TIMES, rng)))
    return Study(data["X"][times], y, {"positions": times}, model=COUNTS)


def field(data: dict, rng: Generator) -> Study:
    """An unrelated field in space at 300 stations, with their states as groups."""
    rows = rng.choice(len(data["X"]), 300, replace=False)
    places = pd.DataFrame(
        {"latitude": data["lat"][rows], "longitude": data["lon"][rows]}
    )
    known = {"positions": places, "groups": data["groups"][rows]}
    return Study(data["X"][rows], noise.field(places.to_numpy(), rng), known)


def growing_noise(data: dict, rng: Generator) -> Study:
    """Samples of very different sizes, with noise in proportion."""
    X, size = _some(data["X"], 120, rng), rng.lognormal(sigma=0.6, size=120)
    X = X.copy(data_matrix=X.data_matrix * size[:, None, None, None])
    return Study(X, size * rng.normal(size=120))


def growing_noise_with_covariates(data: dict, rng: Generator) -> Study:
    """The same, beside ten covariates that do nothing."""
    covariates = {f"z{index}": rng.normal(size=120) for index in range(10)}
    return growing_noise(data, rng)._replace(covariates=covariates)


def dominant_sample(data: dict, rng: Generator) -> Study:
    """Noise in proportion to the distance from the mean X, where one sample is far."""
    flat = flatten(data["X"])
    distance = np.linalg.norm(flat - flat.mean(axis=0), axis=1)
    return Study(data["X"], distance * rng.normal(size=len(flat)))


def strong_covariate(data: dict, rng: Generator) -> Study:
    """Two classes that a covariate nearly separates."""
    marker = rng.normal(size=120)
    y = rng.random(120) < expit(6 * marker)
    X = _some(data["X"], 120, rng)
    return Study(X, y, covariates={"marker": marker}, model=CLASSES)


def level_of_zeros(data: dict, rng: Generator) -> Study:
    """Counts at three sites, one of which has only zeros."""
    site = np.repeat(["a", "b", "c"], 40)
    y = rng.poisson(3, 120) * (site != "c")
    X = _some(data["X"], 120, rng)
    return Study(X, y, covariates={"site": site}, model=COUNTS)


def one_y_each(data: dict, rng: Generator, n_subjects: int) -> Study:
    """A few subjects, each with eight scans and one response."""
    X, groups = _subjects(data, [8] * n_subjects, rng)
    return Study(X, rng.normal(size=n_subjects)[groups], {"groups": groups})


def covariate_in_series(
    data: dict, rng: Generator, draw: Callable = noise.correlated
) -> Study:
    """A useless covariate, which is correlated in time as the errors are."""
    study = series(data, rng, draw)
    return study._replace(
        y=study.y + bump_signal(study.X)[0],
        covariates={"useless": draw(len(study.y), rng)},
        tested="useless",
    )


def treatment(data: dict, rng: Generator) -> Study:
    """A useless treatment of two groups in four."""
    X, groups = _subjects(data, [30] * 4, rng)
    y = bump_signal(X)[0] + rng.normal(size=4)[groups] + 0.5 * rng.normal(size=120)
    treated = {"treated": 1.0 * (groups < 2)}
    return Study(X, y, {"groups": groups}, treated, tested="treated")


def panel(data: dict, rng: Generator) -> Study:
    """Provinces with a level and a series each, and half of their years missing."""
    rows = np.flatnonzero(rng.random(len(data["X"])) < 0.5)
    groups = np.unique(data["groups"][rows], return_inverse=True)[1]
    years = data["year"][rows] - data["year"].min()
    courses = np.array(
        [rng.normal() + noise.correlated(years.max() + 1, rng) for _ in set(groups)]
    )
    known = {"groups": groups, "positions": years}
    return Study(data["X"][rows], courses[groups, years], known)


def skewed_noise(data: dict, rng: Generator) -> Study:
    """Log-normal noise, where some rows have a high leverage."""
    return Study(data["X"], rng.lognormal(sigma=1.5, size=len(data["X"])))


def uneven_groups(data: dict, rng: Generator) -> Study:
    """Six groups of 60 to 2 samples, which differ more than their samples do."""
    X, groups = _subjects(data, [60, 40, 8, 4, 2, 2], rng)
    y = rng.normal(size=6)[groups] + 0.5 * rng.normal(size=len(groups))
    return Study(X, y, {"groups": groups})


DESIGNS: dict[str, tuple[Design, str | None]] = {
    "independent": (independent, None),
    "many groups": (many_groups, None),
    "confounder": (confounder, None),
    "counts": (counts, None),
    "two classes": (partial(classes, shares=[0.6, 0.4]), None),
    "three classes": (partial(classes, shares=[0.5, 0.3, 0.2]), None),
    "series of maps": (series, "enso_sst"),
    "series of spectra": (series, "sugar"),
    "series in blocks": (series_in_blocks, "air_quality"),
    "slow series": (partial(series, draw=noise.slow), "enso_sst"),
    "cycling series": (partial(series, draw=noise.cycling), "adelaide"),
    "counts in time": (counts_in_time, "chicago_deaths"),
    "field in space": (field, "weather_us"),
    "growing noise": (growing_noise, "foot_pressure"),
    "growing noise, ten covariates": (growing_noise_with_covariates, "foot_pressure"),
    "dominant sample": (dominant_sample, "battery"),
    "strong covariate": (strong_covariate, "grasshopper"),
    "level of zeros": (level_of_zeros, "grasshopper"),
    "five subjects": (partial(one_y_each, n_subjects=5), "foot_pressure"),
    "nine subjects": (partial(one_y_each, n_subjects=9), "foot_pressure"),
    "covariate in a series": (covariate_in_series, "enso_sst"),
    "alternating covariate": (
        partial(covariate_in_series, draw=noise.alternating),
        "enso_sst",
    ),
    "treatment of groups": (treatment, "foot_pressure"),
    # These were chosen to break what the test assumes.
    "long memory": (partial(series, draw=noise.long_memory), "enso_sst"),
    "step change": (partial(series, draw=noise.step_change), "sugar"),
    "panel with gaps": (panel, "spain_wheat"),
    "skewed noise": (skewed_noise, "battery"),
    "uneven groups": (uneven_groups, "foot_pressure"),
}

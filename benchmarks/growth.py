"""Time and memory of a fit with ten times the samples, over those of the smaller fit.

Groups have four samples each, so the larger fit has 10,000 of them. Memory is the peak
that Python and NumPy allocate during the fit, beyond the data.
"""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from skfda import FDataGrid

import skfda_fblr
from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression

from .common import parse, parser, report, seconds
from .discoveries import noise
from .responses.survival import censored

Fit = Callable[[], Any]


def independent(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """Independent samples, for reference."""
    return partial(FunctionalBilinearRegression().fit, X, y)


def groups(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """Subjects with four samples each."""
    subject = np.arange(len(y)) // 4
    y = y + rng.normal(size=len(y))[subject]
    return partial(FunctionalBilinearRegression().fit, X, y, groups=subject)


def crossed(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """The same subjects, each sample on one of 50 days."""
    labels = pd.DataFrame(
        {"subject": np.arange(len(y)) // 4, "day": rng.integers(50, size=len(y))}
    )
    y = y + rng.normal(size=len(y))[labels.subject] + rng.normal(size=50)[labels.day]
    return partial(FunctionalBilinearRegression().fit, X, y, groups=labels)


def crossed_evenly(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """Two groupings crossed at random, each with a level for every 20 samples."""
    labels = rng.integers(len(y) // 20, size=(len(y), 2))
    y = y + rng.normal(size=labels.shape)[labels, [0, 1]].sum(axis=1)
    return partial(FunctionalBilinearRegression().fit, X, y, groups=labels)


def levels(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """5,000 samples at most, with a category that has a level for every 100 given."""
    count, X, y = len(y) // 100 + 2, X[:5000], y[:5000]
    site = rng.permutation(len(y)) % count
    frame = pd.DataFrame({"X": X, "site": pd.Categorical(site)})
    return partial(FunctionalBilinearRegression().fit, frame, y + np.sin(site))


def times(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """Correlated errors, at uneven steps."""
    positions = rng.integers(1, 4, len(y)).cumsum()
    y = y + noise.correlated(positions[-1] + 1, rng)[positions]
    return partial(FunctionalBilinearRegression().fit, X, y, positions=positions)


def survival(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """Censored times, with y as the log hazard."""
    return partial(skfda_fblr.FunctionalBilinearSurvival().fit, X, censored(y, rng))


def survival_curves(X: FDataGrid, y: np.ndarray, rng: Generator) -> Fit:
    """No fit, but every sample's curve at 200 times, given its group of four."""
    subject = np.arange(len(y)) // 4
    outcomes = censored(y + rng.normal(size=len(y))[subject], rng)
    model = skfda_fblr.FunctionalBilinearSurvival().fit(X, outcomes, groups=subject)
    grid = np.linspace(0, np.max(outcomes["time"]), 200)
    return partial(model.predict_survival_function, X, grid, groups=subject)


_DESIGNS = independent, groups, crossed, crossed_evenly, levels, times, survival
DESIGNS = {d.__name__.replace("_", " "): d for d in (*_DESIGNS, survival_curves)}


def cost(design: str, n_samples: int) -> np.ndarray:
    """Return the seconds and the megabytes of one fit."""
    X, y = make_bilinear_regression(n_samples, n_points=(10, 8), random_state=0)
    fit = DESIGNS[design](X, y / y.std(), np.random.default_rng(0))
    elapsed = seconds(fit, 3)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([elapsed, peak / 1e6])


def dataset_over_frame(n_samples: int) -> dict:
    """Return the time of a fit to a Dataset, over that for a frame of the same."""
    X, y = make_bilinear_regression(n_samples, n_points=(10, 8), random_state=0)
    age, dims = np.sin(np.arange(n_samples)), ("sample", "s", "t")
    dataset = xr.Dataset({"X": (dims, X.data_matrix[..., 0]), "age": ("sample", age)})
    frame, fit = pd.DataFrame({"X": X, "age": age}), FunctionalBilinearRegression().fit
    ratio = seconds(partial(fit, dataset, y)) / seconds(partial(fit, frame, y))
    return {"samples": n_samples, "Dataset / frame": ratio}


def main() -> None:
    """Print the larger fit's cost, and its ratio to the smaller's."""
    options = parse(parser(__doc__), designs=DESIGNS)
    n_samples, rows = 400 if options.quick else 40_000, []
    for design in options.designs or DESIGNS:
        small, large = cost(design, n_samples // 10), cost(design, n_samples)
        rows.append([design, n_samples, *large, *(large / small)])
    columns = ["design", "samples", "seconds", "MB", "time ratio", "memory ratio"]
    report("growth", pd.DataFrame(rows, columns=columns), options)
    sizes = [100] if options.quick or options.designs else [100, 1000, 10_000]
    report("dataset", pd.DataFrame(map(dataset_over_frame, sizes)), options)


if __name__ == "__main__":
    main()

"""What the benchmarks share: options, real data, the protocol, timing and tables."""

import argparse
import os
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from skfda import FDataGrid
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import RidgeCV
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.validation import has_fit_parameter
from tqdm import tqdm

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.datasets import make_bilinear_regression
from skfda_fblr.rkhs import CosineKernel, RKHSRegularization

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SKFDA_FBLR_DATA", ROOT.parent / "shared" / "data"))
RESULTS = ROOT / "docs" / "results"
REGRESSION_SETS = (
    "adelaide",
    "air_quality",
    "battery",
    "chicago_deaths",
    "dti_pasat",
    "enso_sst",
    "foot_pressure",
    "gluten",
    "grasshopper",
    "sugar",
    "weather_canada",
    "weather_us",
)
# No rule of the default was chosen on these.
KEPT_BACK_SETS = ("spain_wheat", "wind_farms")
# Their rows are in time order. Where a file has no groups, each tenth of it is one.
SERIES = (
    "adelaide",
    "air_quality",
    "chicago_deaths",
    "enso_sst",
    "grasshopper",
    "iberia_wet",
    "sugar",
    "victoria_demand",
    "wind_farms",
)


class Samples(NamedTuple):
    """Predictors, as FData or as a frame; responses; and groups, if there are any."""

    X: Any
    y: np.ndarray
    groups: np.ndarray | None = None


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small smoke run")
    options.add_argument("--save", action="store_true", help="update docs/results")
    options.add_argument("--jobs", type=int, default=-1, help="worker processes")
    return options


def parse(
    arguments: argparse.ArgumentParser, **subsets: Iterable[str]
) -> argparse.Namespace:
    """Parse the command line, with an option to pick among each of these subsets."""
    for name, choices in subsets.items():
        arguments.add_argument(f"--{name}", nargs="+", choices=list(choices))
    options = arguments.parse_args()
    for name in [*subsets, "rivals"]:
        if options.save and getattr(options, name, None):
            arguments.error(f"--save writes whole tables; leave out --{name}.")
    return options


def add_rivals_option(arguments: argparse.ArgumentParser) -> None:
    """Add ``--rivals``, which measures the other methods alone."""
    arguments.add_argument(
        "--rivals", action="store_true", help="leave out this package's models"
    )


def seeds_of(options: argparse.Namespace) -> range:
    """Return as many seeds as ``--samples`` asks for; a quick run gets one."""
    return range(1000, 1001 if options.quick else 1000 + options.samples)


def load(name: str) -> tuple[FDataGrid, Any, dict[str, np.ndarray]] | None:
    """Return X, y (if it has one) and all arrays of a set, or say that it is absent."""
    path = DATA / f"{name}.npz"
    if not path.exists():
        print(f"Skipped {name}: set SKFDA_FBLR_DATA to the folder with {path.name}.")
        return None
    with np.load(path) as file:
        arrays = dict(file)
    if name in SERIES and "groups" not in arrays:
        arrays["groups"] = np.arange(len(arrays["y"])) * 10 // len(arrays["y"])
    grids = [arrays[axis] for axis in "stu" if axis in arrays]
    return FDataGrid(arrays["X"].astype(float), grids), arrays.get("y"), arrays


def positions_of(name: str, arrays: dict[str, np.ndarray]) -> pd.DataFrame | None:
    """Return a set's places, years or times, if it has any.

    The files hold no dates, so a series' time is the number of its row.
    """
    if "lat" in arrays:
        return pd.DataFrame({"latitude": arrays["lat"], "longitude": arrays["lon"]})
    if "year" in arrays:
        return pd.DataFrame({"time": arrays["year"]})
    if name not in SERIES:
        return None
    steps = np.arange(len(arrays["X"]))
    if name == "iberia_wet":
        # Each group is a winter, and the rest of the year lies between them.
        winters = pd.Series(steps).groupby(arrays["groups"])
        steps = 365 * winters.ngroup() + winters.cumcount()
    return pd.DataFrame({"time": steps})


def stand_in() -> Samples:
    """Return small simulated counts in three groups, for the quick runs."""
    X, signal = make_bilinear_regression(60, n_points=(10, 8), random_state=0)
    y = np.random.default_rng(0).poisson(np.exp(1 + signal / signal.std() / 2))
    return Samples(X, y, np.arange(60) // 20)


def real_sets(names: Iterable[str], options: argparse.Namespace) -> dict[str, Samples]:
    """Return the sets that are present; a quick run gets the stand-in alone."""
    if options.quick:
        return {"stand-in": stand_in()}
    return {
        name: Samples(*loaded[:2], loaded[2].get("groups"))
        for name in names
        if (loaded := load(name))
    }


def protocol(n_samples: int, groups: np.ndarray | None = None) -> PredefinedSplit:
    """Put group g, or else sample i, in fold g % 5; under 40, leave one sample out."""
    if groups is not None:
        return PredefinedSplit(np.unique(groups, return_inverse=True)[1] % 5)
    index = np.arange(n_samples)
    return PredefinedSplit(index if n_samples < 40 else index % 5)


def filled(X: Any, train: np.ndarray) -> Any:
    """Fill each gap with its cell's training mean; cells that are never seen stay NaN.

    A cell that only held-out samples have becomes one constant in every sample.
    """
    if isinstance(X, pd.DataFrame):
        return pd.DataFrame({name: filled(X[name].values, train) for name in X})
    if not isinstance(X, FDataGrid) or not (gaps := np.isnan(X.data_matrix)).any():
        return X
    known = np.ma.masked_invalid(X.data_matrix[train])
    means = known.mean(axis=0).filled(known.mean())
    values = np.where(gaps | gaps[train].all(axis=0), means, X.data_matrix)
    return X.copy(data_matrix=np.where(gaps.all(axis=0), np.nan, values))


def folds(data: Samples) -> Iterator[tuple[Samples, Samples]]:
    """Yield the training and held-out samples of each fold, with gaps filled."""
    for split in protocol(len(data.y), data.groups).split():
        X = filled(data.X, split[0])
        X = X.iloc if isinstance(X, pd.DataFrame) else X
        train, test = (
            Samples(X[i], data.y[i], None if data.groups is None else data.groups[i])
            for i in split
        )
        yield train, test


def flatten(X: FDataGrid) -> np.ndarray:
    """Return one row of values per sample, with 0 in the masked cells."""
    return np.nan_to_num(X.data_matrix.reshape(len(X), -1))


def ridge_for(flat: np.ndarray) -> RidgeCV:
    """Return the reference ridge: 37 penalties, 1e-6 to 1e3 of the total variance."""
    return RidgeCV(alphas=flat.var(axis=0).sum() * np.logspace(-6, 3, 37))


def rmse(y: np.ndarray, predicted: np.ndarray) -> float:
    """Return the root mean squared error."""
    return float(np.sqrt(np.mean((y - predicted) ** 2)))


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """Return the shortest time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run_all(work: Callable[..., Any], cases: Iterable[tuple], jobs: int) -> list[Any]:
    """Call ``work`` on every case, in parallel and with a progress bar."""
    cases = list(cases)
    results = Parallel(jobs, return_as="generator")(delayed(work)(*c) for c in cases)
    return list(tqdm(results, total=len(cases), disable=None))


def report(
    name: str, table: pd.DataFrame, options: argparse.Namespace, digits: int = 3
) -> None:
    """Print a table; a full run with ``--save`` also writes it for the manual."""
    print(f"\n{name}\n{table.to_string(index=False, float_format='{:.3g}'.format)}")
    if options.save and not options.quick:
        RESULTS.mkdir(exist_ok=True)
        table.to_csv(RESULTS / f"{name}.csv", index=False, float_format=f"%.{digits}g")


def with_summary(table: pd.DataFrame, label: str = "geometric mean") -> pd.DataFrame:
    """Add a row to a table indexed by data set: geometric means, or plain ones."""
    means = table.mean() if label == "mean" else np.exp(np.log(table).mean())
    rows = pd.concat([table, means.to_frame(label).T])
    return rows.rename_axis("data").reset_index()


def paper_model(kernel: Any = None, **options: Any) -> FunctionalBilinearRegression:
    """Return the paper's estimator: rank 1, iGCV, by default the cosine kernel."""
    defaults = {"n_components": 1, "smoothing_parameter": "igcv"}
    regularization = RKHSRegularization(kernel or CosineKernel())
    return FunctionalBilinearRegression(
        regularization=regularization, **(defaults | options)
    )


def timed_fit(model: Any, X: Any, y: np.ndarray, groups: Any = None) -> float:
    """Fit, with the groups if it takes them; return seconds, by its own count first."""
    extra = {"groups": groups} if has_fit_parameter(model, "groups") else {}
    elapsed = seconds(partial(model.fit, X, y, **extra), 1)
    return getattr(model, "seconds_", elapsed)


def _predict_fold(model: Any, train: Samples, test: Samples) -> pd.DataFrame:
    model = clone(model)
    elapsed = timed_fit(model, *train)
    rows = pd.DataFrame({"y": test.y, "predicted": model.predict(test.X)})
    if hasattr(model, "predict_proba"):
        is_true = model.classes_ == test.y[:, None]
        rows["probability"] = (model.predict_proba(test.X) * is_true).sum(axis=1)
    elif isinstance(model, RegressorMixin) and hasattr(model, "predict_interval"):
        low, high = model.predict_interval(test.X).T
        rows["covered"] = (low <= test.y) & (test.y <= high)
    return rows.assign(seconds=elapsed)


def held_out(
    models: dict[str, Any], data: Samples, jobs: int
) -> dict[str, pd.DataFrame]:
    """Score each model by the protocol, with a row per sample in the order of folds.

    The columns are ``y``, ``predicted`` and the ``seconds`` of that fold's fit. A
    classifier adds the true class's ``probability``, and a regressor with intervals
    adds whether the 95% one ``covered`` y.
    """
    cases = [(model, *fold) for fold in folds(data) for model in models.values()]
    results = run_all(_predict_fold, cases, jobs)
    return {
        name: pd.concat(results[place :: len(models)], ignore_index=True)
        for place, name in enumerate(models)
    }


def held_out_rmse(rows: pd.DataFrame) -> float:
    """Return the RMSE over all of a model's held-out predictions."""
    return rmse(rows.y, rows.predicted)


def poisson_deviance(rows: pd.DataFrame) -> float:
    """Return the mean Poisson deviance of a model's held-out predictions."""
    return mean_poisson_deviance(rows.y, rows.predicted)


class FlatRidge(RegressorMixin, BaseEstimator):
    """The reference ridge, as an estimator on surfaces."""

    def fit(self, X: FDataGrid, y: np.ndarray) -> "FlatRidge":
        """Fit to the flattened surfaces."""
        self.ridge_ = ridge_for(flatten(X)).fit(flatten(X), y)
        return self

    def predict(self, X: FDataGrid) -> np.ndarray:
        """Predict from the flattened surfaces."""
        return self.ridge_.predict(flatten(X))


def save_figure(name: str, figure: Any, options: argparse.Namespace) -> None:
    """Draw a figure; a full run with ``--save`` also writes it for the manual."""
    figure.canvas.draw()
    if options.save and not options.quick:
        figure.savefig(RESULTS / f"{name}.png", dpi=100)

"""Time to an event: concordance and time beside a ridge Cox model, and the test."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from skfda import FDataGrid

import skfda_fblr

from ..common import Samples, filled, folds, load, protocol, run_all, seconds, stand_in
from ..discoveries.studies import Design, Study, bump_signal
from ..inference import GRIDS, N, surfaces
from .ridge_cox import RidgeCox

SETS = ("pbc_visits", "nhanes_wear")


def _model(**options: Any) -> Any:
    return skfda_fblr.FunctionalBilinearSurvival(**options)


def _outcomes(event: np.ndarray, time: np.ndarray) -> np.ndarray:
    y = np.empty(len(time), [("event", bool), ("time", float)])
    y["event"], y["time"] = event, time
    return y


def censored(
    log_hazard: np.ndarray, rng: Generator, follow_up: Any = 2.0
) -> np.ndarray:
    """Return exponential times, censored at exponential times with this mean."""
    time = rng.exponential(np.exp(-log_hazard))
    end = rng.exponential(follow_up, len(time))
    return _outcomes(time <= end, np.minimum(time, end))


def concordance(y: np.ndarray, risk: np.ndarray) -> float:
    """Return Harrell's share of pairs in which the higher risk had the earlier event.

    A sample that is censored at the time of an event outlived it.
    """
    time, event = y["time"], y["event"]
    outlived = (time > time[event, None]) | ((time == time[event, None]) & ~event)
    return (1 + np.sign(risk[event, None] - risk)[outlived].mean()) / 2


def data_sets(options: argparse.Namespace) -> Iterator[tuple[str, Samples]]:
    """Yield each set, with its surfaces and covariates in a frame."""
    if options.quick:
        X, counts, groups = stand_in()
        y = censored(np.log1p(counts), np.random.default_rng(0))
        yield "stand-in", Samples(pd.DataFrame({"X": X}), y, groups)
        return
    for name in SETS:
        if loaded := load(name):
            X, _, arrays = loaded
            covariates = zip(arrays["Z_names"].tolist(), arrays["Z"].T, strict=True)
            frame = pd.DataFrame({"X": X, **dict(covariates)})
            y = _outcomes(arrays["event"], arrays["time"])
            yield name, Samples(frame, y, arrays.get("groups"))


def _fold(models: dict[str, Any], train: Samples, test: Samples) -> pd.DataFrame:
    rows = {}
    for name, model in models.items():
        elapsed = seconds(partial(model.fit, train.X, train.y, groups=train.groups), 2)
        rows |= {name: model.predict(test.X), f"{name}, seconds": elapsed}
    return pd.DataFrame(rows)


def _with_imputer(data: Samples) -> pd.DataFrame:
    """Predict on the same folds, with the gaps left in."""
    models, rows = {"with imputer": _model(imputer=skfda_fblr.PACEImputer())}, []
    for split in protocol(len(data.y), data.groups).split():
        parts = (Samples(data.X.iloc[i], data.y[i], None) for i in split)
        rows.append(_fold(models, *parts))
    return pd.concat(rows)


def accuracy(options: argparse.Namespace) -> pd.DataFrame:
    """Return the concordance over all held-out samples, and the time of a fit."""
    models = {"ridge Cox": RidgeCox()} | (
        {} if options.rivals else {"default": _model()}
    )
    table = []
    for name, data in data_sets(options):
        splits = list(folds(data))
        rows = pd.concat(run_all(partial(_fold, models), splits, options.jobs))
        y = np.concatenate([test.y for _, test in splits])
        has_gaps = np.isnan(data.X["X"].values.data_matrix).any()
        if has_gaps and not options.rivals:
            rows = pd.concat([rows, _with_imputer(data)], axis=1)
        for model in rows.columns[::2]:
            times = rows[f"{model}, seconds"]
            table.append(
                {
                    "data": name,
                    "model": model,
                    "concordance": concordance(y, rows[model].to_numpy()),
                    "seconds": times.median(),
                    "over ridge Cox's": (times / rows["ridge Cox, seconds"]).median(),
                }
            )
    return pd.DataFrame(table)


def independent(data: dict, rng: Generator, follow_up: float = 2.0) -> Study:
    """One hazard for all; a short follow-up leaves few events."""
    X = FDataGrid(surfaces(N, rng), GRIDS)
    return Study(X, censored(np.zeros(N), rng, follow_up), model=_model())


def tied_times(data: dict, rng: Generator) -> Study:
    """Times rounded up to a few visits."""
    study = independent(data, rng)
    return study._replace(y=_outcomes(study.y["event"], np.ceil(2 * study.y["time"])))


def confounder(data: dict, rng: Generator) -> Study:
    """A covariate that is correlated with X, and does change the hazard."""
    X = FDataGrid(surfaces(N, rng), GRIDS)
    age = bump_signal(X)[0] + 0.7 * rng.normal(size=N)
    return Study(X, censored(age, rng), covariates={"age": age}, model=_model())


def uneven_censoring(data: dict, rng: Generator) -> Study:
    """X changes how long a sample is followed, but not its hazard."""
    X = FDataGrid(surfaces(N, rng), GRIDS)
    y = censored(np.zeros(N), rng, 2 * np.exp(bump_signal(X)[0]))
    return Study(X, y, model=_model())


def frailty(data: dict, rng: Generator) -> Study:
    """25 groups of four, which differ in both X and their hazard."""
    groups = np.arange(N) // 4
    X = FDataGrid(0.5 * surfaces(N, rng) + surfaces(N, rng)[groups], GRIDS)
    y = censored(rng.normal(size=N)[groups], rng)
    return Study(X, y, {"groups": groups}, model=_model())


def shuffled(data: dict, rng: Generator) -> Study:
    """Up to 500 real surfaces, with the outcomes and covariates of other samples."""
    n = len(data["X"])
    rows, others = (rng.permutation(n)[:500] for _ in range(2))
    y = _outcomes(data["event"], data["time"])[others]
    covariates = dict(zip(data["Z_names"].tolist(), data["Z"][others].T, strict=True))
    X = filled(data["X"], np.arange(n))[rows]
    return Study(X, y, covariates=covariates, model=_model())


DESIGNS: dict[str, tuple[Design, str | None]] = {
    "independent": (independent, None),
    "few events": (partial(independent, follow_up=0.15), None),
    "tied times": (tied_times, None),
    "confounder": (confounder, None),
    "uneven censoring": (uneven_censoring, None),
    "frailty": (frailty, None),
    "shuffled patients": (shuffled, "pbc_visits"),
    "shuffled wearers": (shuffled, "nhanes_wear"),
}

"""A curve as the response: error beside ridge, coverage, time, and the test."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression

from ..common import FlatRidge, Samples, folds, load, rmse, run_all, seconds, stand_in
from ..discoveries.studies import Design, Study
from ..inference import GRIDS, N, signal_of, surfaces

SETS = ("running_force", "victoria_demand")
POINTS = np.linspace(0, 1, 20)


def _walks(n: int, rng: Generator) -> np.ndarray:
    return rng.normal(size=(n, len(POINTS))).cumsum(axis=1)


def data_sets(options: argparse.Namespace) -> Iterator[tuple[str, Samples]]:
    """Yield each set, with its responses as FData."""
    if options.quick:
        X, counts, groups = stand_in()
        curves = np.outer(counts, POINTS) + _walks(len(X), np.random.default_rng(0))
        yield "stand-in", Samples(X, FDataGrid(curves, POINTS), groups)
        return
    for name in SETS:
        if loaded := load(name):
            X, _, arrays = loaded
            yield (
                name,
                Samples(X, FDataGrid(arrays["Y"], arrays["v"]), arrays["groups"]),
            )


def _values(curves: FDataGrid) -> np.ndarray:
    return curves.data_matrix[..., 0]


def _fold(nonlinear: bool, train: Samples, test: Samples) -> pd.DataFrame:
    """Return a row for each point of each held-out curve."""
    model = FunctionalBilinearRegression(nonlinear=nonlinear)
    # The number is the curve's mean. The curve comes last, and so stays in the model.
    number, curve = (
        seconds(partial(model.fit, train.X, y, groups=train.groups), 2)
        for y in (_values(train.y).mean(axis=1), train.y)
    )
    y, (low, high) = _values(test.y), map(_values, model.predict_interval(test.X))
    columns = {
        "y": y,
        "predicted": _values(model.predict(test.X)),
        "covered": (low <= y) & (y <= high),
        "point": np.indices(y.shape)[1],
    }
    rows = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rows.assign(seconds=curve, ratio=curve / number)


def _ridge_error(splits: list[tuple[Samples, Samples]]) -> float:
    """Return the RMSE of one ridge for all the points of the curve."""
    predicted = [
        FlatRidge().fit(train.X, _values(train.y)).predict(test.X)
        for train, test in splits
    ]
    return rmse(
        np.vstack([_values(test.y) for _, test in splits]), np.vstack(predicted)
    )


def accuracy(options: argparse.Namespace) -> pd.DataFrame:
    """Return RMSEs, pointwise coverage, and time over a number's.

    Neither ridge nor our models are given a set's covariates.
    """
    models = {} if options.rivals else {"default": False, "nonlinear": True}
    table = []
    for name, data in data_sets(options):
        splits = list(folds(data))[: 1 if options.quick else None]
        ridge = _ridge_error(splits)
        table.append({"data": name, "model": "ridge", "RMSE": ridge})
        for model, nonlinear in models.items():
            rows = pd.concat(run_all(partial(_fold, nonlinear), splits, options.jobs))
            table.append(
                {
                    "data": name,
                    "model": model,
                    "RMSE": (error := rmse(rows.y, rows.predicted)),
                    "over ridge's": error / ridge,
                    "coverage": rows.covered.mean(),
                    "at the worst point": rows.groupby("point").covered.mean().min(),
                    "seconds": rows.seconds.median(),
                    "time over a number's": rows.ratio.median(),
                }
            )
    return pd.DataFrame(table)


def independent(data: dict, rng: Generator) -> Study:
    """Random walks."""
    return Study(FDataGrid(surfaces(N, rng), GRIDS), FDataGrid(_walks(N, rng), POINTS))


def subjects(data: dict, rng: Generator) -> Study:
    """Real subjects, each with a curve of their own about which their samples vary."""
    groups = np.unique(data["groups"], return_inverse=True)[1]
    curves = _walks(groups.max() + 1, rng)[groups] + 0.5 * _walks(len(groups), rng)
    return Study(data["X"], FDataGrid(curves, POINTS), {"groups": groups})


def levels(data: dict, rng: Generator) -> Study:
    """Real subjects, who differ in the level of their curves but not in the shape."""
    groups = np.unique(data["groups"], return_inverse=True)[1]
    shifts = 5 * rng.normal(size=(groups.max() + 1, 1))
    curves = shifts[groups] + _walks(len(groups), rng)
    return Study(data["X"], FDataGrid(curves, POINTS), {"groups": groups})


def beside_a_cause(data: dict, rng: Generator) -> Study:
    """X goes with another predictor, which moves a minor component of the curves."""
    cause = surfaces(N, rng)
    signal = np.outer(signal_of(cause, "bump", 2)[0], np.cos(4 * np.pi * POINTS))
    return Study(
        FDataGrid(cause + surfaces(N, rng), GRIDS),
        FDataGrid(signal + _walks(N, rng), POINTS),
        covariates={"cause": FDataGrid(cause, GRIDS)},
    )


DESIGNS: dict[str, tuple[Design, str | None]] = {
    "independent": (independent, None),
    "subjects": (subjects, "running_force"),
    "levels": (levels, "running_force"),
    "beside a cause": (beside_a_cause, None),
}

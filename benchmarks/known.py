"""Held-out error and coverage where a sample's group, time or place is known.

Errors are over that of ``RidgeCV``, which is told nothing. "Not told" is the default,
whose fit has the groups and whose predictions have X alone. The fair peer is told what
we are: it is ridge with the groups as columns, or with its residuals kriged.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from skfda import FDataGrid
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import OneHotEncoder

from skfda_fblr import FunctionalBilinearRegression

from .common import (
    FlatRidge,
    add_rivals_option,
    flatten,
    load,
    parse,
    parser,
    positions_of,
    protocol,
    report,
    ridge_for,
    rmse,
    run_all,
    stand_in,
)
from .peers.search import inner_folds

SETS = {
    "foot_pressure": "group",
    "spain_wheat": "group",
    "sugar": "time",
    "air_quality": "time",
    "enso_sst": "time",
    "adelaide": "time",
    "wind_farms": "time",
    "weather_us": "place",
}
# The index of enso_sst is measured six months after its map.
LEADS = {"enso_sst": 6}

Split = tuple[np.ndarray, np.ndarray]


class Study(NamedTuple):
    """Samples, with the groupings that a fit has, and their times or places."""

    X: FDataGrid
    y: np.ndarray
    groups: pd.DataFrame
    positions: pd.DataFrame | None

    def take(self, rows: np.ndarray) -> "Study":
        """Return some of the samples."""
        positions = None if self.positions is None else self.positions.iloc[rows]
        return Study(self.X[rows], self.y[rows], self.groups.iloc[rows], positions)

    def told(self) -> dict[str, Any]:
        """Return what is known of each sample, as an argument of fit and predict."""
        if self.positions is None:
            return {"groups": self.groups.squeeze(axis=1)}
        return {"positions": self.positions.squeeze(axis=1)}


def _study(name: str, X: FDataGrid, y: np.ndarray, arrays: dict) -> Study:
    groups = pd.DataFrame({k: arrays[k] for k in ("groups", "year") if k in arrays})
    positions = None if SETS[name] == "group" else positions_of(name, arrays)
    return Study(X, y, groups, positions)


def studies(options: argparse.Namespace) -> Iterator[tuple[str, str, Study]]:
    """Yield each set's name, what is known in it, and its samples."""
    if options.quick:
        X, y, groups = stand_in()
        lat, lon = np.random.default_rng(0).uniform(30, 50, (2, len(y)))
        positions = {
            "group": None,
            "time": pd.DataFrame({"time": np.arange(len(y))}),
            "place": pd.DataFrame({"latitude": lat, "longitude": lon}),
        }
        for known, each in positions.items():
            yield "stand-in", known, Study(X, y, pd.DataFrame({"groups": groups}), each)
        return
    for name in options.sets or SETS:
        if loaded := load(name):
            yield name, SETS[name], _study(name, *loaded)


def ridge_with_groups(train: Study, test: Study) -> np.ndarray:
    """Add a column for each group, on the scale with the least leave-one-out error."""
    flat, encoder = flatten(train.X), OneHotEncoder(handle_unknown="ignore")
    encoder.set_params(sparse_output=False).fit(train.groups)

    def columns(study: Study, scale: float) -> np.ndarray:
        return np.c_[flatten(study.X), scale * encoder.transform(study.groups)]

    fits = {
        scale: ridge_for(flat).fit(columns(train, scale), train.y)
        for scale in np.sqrt(flat.var(axis=0).sum()) * np.logspace(-2, 1, 7)
    }
    best = max(fits, key=lambda scale: fits[scale].best_score_)
    return fits[best].predict(columns(test, best))


def _coordinates(positions: pd.DataFrame) -> np.ndarray:
    """Return times as they are, and places as points on the unit sphere."""
    if "time" in positions:
        return positions.to_numpy(dtype=float)
    lat, lon = np.radians(positions.to_numpy()).T
    return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def kriged(ridge: FlatRidge, train: Study, test: Study) -> np.ndarray:
    """Add the residuals' kriging: an exponential kernel and a nugget, by likelihood.

    The residuals are those of groups held out, since ridge nearly interpolates its own.
    """
    splits = inner_folds(train.y, train.groups["groups"], 5)
    held = cross_val_predict(
        Ridge(ridge.ridge_.alpha_), flatten(train.X), train.y, cv=splits
    )
    points = _coordinates(train.positions)
    kernel = 0.5 * Matern(np.ptp(points, axis=0).max() / 20, nu=0.5) + WhiteKernel(0.5)
    field = GaussianProcessRegressor(kernel, normalize_y=True)
    with warnings.catch_warnings():
        # A variance of zero lies on its bound, and is an answer like any other.
        warnings.simplefilter("ignore", ConvergenceWarning)
        field.fit(points, train.y - held)
    return ridge.predict(test.X) + field.predict(_coordinates(test.positions))


def rivals(train: Study, test: Study) -> dict[str, np.ndarray]:
    """Return the predictions of ridge, and of ridge with what is known."""
    ridge = FlatRidge().fit(train.X, train.y)
    if train.positions is None:
        fair = ridge_with_groups(train, test)
    else:
        fair = kriged(ridge, train, test)
    return {"ridge": ridge.predict(test.X), "fair peer": fair}


def ours(train: Study, test: Study, with_groups: bool) -> dict[str, np.ndarray]:
    """Return our predictions without and with what is known, and how intervals did."""
    groups = {"groups": train.groups["groups"]}
    plain = FunctionalBilinearRegression().fit(train.X, train.y, **groups)
    arguments = (groups if with_groups else {}) | train.told()
    model = FunctionalBilinearRegression().fit(train.X, train.y, **arguments)
    low, high = model.predict_interval(test.X, **test.told()).T
    return {
        "not told": plain.predict(test.X),
        "told": model.predict(test.X, **test.told()),
        "coverage": (low <= test.y) & (test.y <= high),
        "width": high - low,
        "plain width": np.ptp(plain.predict_interval(test.X), axis=1),
    }


def _fold(study: Study, split: Split, options: argparse.Namespace) -> pd.DataFrame:
    train, test = map(study.take, split)
    columns = {} if options.rivals else ours(train, test, options.with_groups)
    columns |= rivals(train, test)
    return pd.DataFrame(columns).assign(y=test.y)


def held_out_splits(study: Study) -> list[Split]:
    """Hold out single samples where the group is known, and otherwise whole groups."""
    groups = None if study.positions is None else study.groups["groups"]
    return list(protocol(len(study.y), groups).split())


def forecast_splits(n_samples: int, lead: int) -> list[Split]:
    """Predict each of the last five tenths from the responses known at its start."""
    tenths = np.array_split(np.arange(n_samples), 10)
    return [(np.arange(test[0] - lead + 1), test) for test in tenths[5:]]


def scores(study: Study, splits: list[Split], options: argparse.Namespace) -> dict:
    """Return RMSEs over ridge's, and the told intervals' coverage and width."""
    splits = splits[:1] if options.quick else splits
    cases = [(study, split, options) for split in splits]
    rows = pd.concat(run_all(_fold, cases, options.jobs))
    ridge = rmse(rows.y, rows.ridge)
    row = {
        "ridge's RMSE": ridge,
        "fair peer": rmse(rows.y, rows["fair peer"]) / ridge,
    }
    if options.rivals:
        return row
    plain, told = (rmse(rows.y, rows[name]) / ridge for name in ("not told", "told"))
    return row | {
        "not told": plain,
        "told": told,
        "told / not": told / plain,
        "coverage": rows.coverage.mean(),
        "width, told / not": rows.width.mean() / rows["plain width"].mean(),
    }


def main() -> None:
    """Print the table of held-out samples, and that of forecasts from the past."""
    arguments = parser(__doc__)
    arguments.add_argument(
        "--with-groups",
        action="store_true",
        help="give a fit with positions the blocks or states as groups too",
    )
    add_rivals_option(arguments)
    options = parse(arguments, sets=SETS)
    if options.save and options.with_groups:
        arguments.error("--save writes the manual's tables; leave out --with-groups.")
    tables: dict[str, list[dict]] = {"known": [], "known_forecasts": []}
    for name, known, study in studies(options):
        row = scores(study, held_out_splits(study), options)
        tables["known"].append({"data": name, "known": known} | row)
        if known == "time":
            splits = forecast_splits(len(study.y), LEADS.get(name, 1))
            row = scores(study, splits, options)
            tables["known_forecasts"].append({"data": name} | row)
    for name, rows in tables.items():
        if rows:
            report(name, pd.DataFrame(rows), options)


if __name__ == "__main__":
    main()

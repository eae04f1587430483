"""Successes out of trials: deviance beside logistic regression, and the test."""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, rel_entr
from skfda import FDataGrid
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from skfda_fblr import FunctionalBilinearRegression

from ..common import Samples, flatten, folds, load, run_all, stand_in
from ..discoveries.studies import Design, Study
from ..inference import GRIDS, N, surfaces
from ..peers.search import inner_folds


def deviance(share: np.ndarray, trials: np.ndarray, predicted: np.ndarray) -> float:
    """Return the mean binomial deviance of a sample."""
    divergence = rel_entr(share, predicted) + rel_entr(1 - share, 1 - predicted)
    return float(np.mean(2 * trials * divergence))


def logistic(train: Samples, test: Samples) -> np.ndarray:
    """Predict from standardised cells, with one of 13 penalties by 5-fold deviance."""
    scaler = StandardScaler()
    flat = scaler.fit_transform(flatten(train.X["X"].values))
    share, trials = train.y, train.X["trials"].to_numpy()

    def predict(C: float, rows: np.ndarray, new: np.ndarray) -> np.ndarray:
        # Each sample enters twice: as its successes, and as its failures.
        counts = np.r_[share[rows], 1 - share[rows]] * np.tile(trials[rows], 2)
        model = LogisticRegression(C=C, solver="newton-cholesky")
        model.fit(np.tile(flat[rows], (2, 1)), np.repeat([1, 0], len(rows)), counts)
        return model.predict_proba(new)[:, 1]

    def loss(C: float) -> float:
        return sum(
            deviance(share[held], trials[held], predict(C, rows, flat[held]))
            for rows, held in inner_folds(share, train.groups, 5)
        )

    best = min(np.logspace(-4, 2, 13), key=loss)
    new = scaler.transform(flatten(test.X["X"].values))
    return predict(best, np.arange(len(share)), new)


def _fold(rivals: bool, train: Samples, test: Samples) -> pd.DataFrame:
    rows = pd.DataFrame({"share": test.y, "trials": test.X["trials"].to_numpy()})
    rows["logistic"] = logistic(train, test)
    if rivals:
        return rows
    model = FunctionalBilinearRegression(family="binomial")
    model.fit(train.X, train.y, groups=train.groups, trials="trials")
    low, high = model.predict_interval(test.X).T
    covered = (low <= test.y) & (test.y <= high)
    return rows.assign(default=model.predict(test.X), covered=covered)


def accuracy(options: argparse.Namespace) -> pd.DataFrame:
    """Return held-out deviances, and the coverage of 95% intervals."""
    if options.quick:
        name, (X, successes, groups) = "stand-in", stand_in()
        trials = np.full(len(X), successes.max())
    elif loaded := load(name := "iberia_wet"):
        X, successes, arrays = loaded
        trials, groups = arrays["trials"], arrays["groups"]
    else:
        return pd.DataFrame()
    data = Samples(pd.DataFrame({"X": X, "trials": trials}), successes / trials, groups)
    rows = pd.concat(run_all(partial(_fold, options.rivals), folds(data), options.jobs))
    rival = deviance(rows.share, rows.trials, rows.logistic)
    row = {"data": name, "logistic": rival}
    if not options.rivals:
        ours = deviance(rows.share, rows.trials, rows.default)
        row |= {"default": ours, "ratio": ours / rival, "coverage": rows.covered.mean()}
    return pd.DataFrame([row])


def shares(data: dict, rng: Generator, logit: float = 0, spread: float = 0) -> Study:
    """One to 30 trials each; a spread of the logits overdisperses them."""
    trials = rng.integers(1, 31, N)
    y = rng.binomial(trials, expit(rng.normal(logit, spread, N))) / trials
    model = FunctionalBilinearRegression(family="binomial")
    return Study(FDataGrid(surfaces(N, rng), GRIDS), y, {"trials": trials}, model=model)


DESIGNS: dict[str, tuple[Design, str | None]] = {
    "binomial": (shares, None),
    "rare successes": (partial(shares, logit=-4), None),
    "overdispersed": (partial(shares, spread=1), None),
}

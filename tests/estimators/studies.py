"""Small simulated studies, for every kind of response and of predictor."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from tests.helpers import integral

GRIDS = np.linspace(0, 2, 7), np.linspace(10, 13, 5)
OTHER_GRIDS = np.linspace(-1, 1, 4), np.linspace(0, 5, 6)
CURVE_GRID = (np.linspace(0, 24, 9),)
FAMILIES = "gaussian", "student", "poisson", "negative_binomial", "gamma"
KINDS = (*FAMILIES, "binary", "classes")


def functions(rng, n, grids=GRIDS):
    """Return smooth random functions with some noise, and a signal of variance 1."""
    values, coef = rng.normal(size=(n, *[4] * len(grids))), np.ones(())
    for grid in grids:
        unit = (grid - grid[0]) / np.ptp(grid)
        root = np.cos(np.pi * np.outer(np.arange(4), unit)) / np.arange(1, 5)[:, None]
        values = np.tensordot(values, root, (1, 0))
        coef = np.multiply.outer(coef, 1.5 - 2 * unit)
    values += 0.2 * rng.normal(size=values.shape)
    signal = integral(values, coef, grids)
    return values, signal / signal.std()


def as_fdata(values, grids=GRIDS, **options):
    names = ("s", "t", "u")[: len(grids)]
    return FDataGrid(values, grids, argument_names=names, **options)


def with_x(frame, X):
    """Replace a frame's column X; given FData, ``assign`` would call it."""
    return frame.assign(X=lambda _: X)


def respond(kind, linear, rng):
    """Draw a response of some kind about a linear predictor."""
    n, mean = len(linear), np.exp(1 + linear / 2)
    if kind in ("binary", "classes"):
        names = np.array(["a", "b", "c"][: 2 + (kind == "classes")])
        logits = 1.5 * np.outer(linear, np.arange(len(names)))
        return names[(logits + rng.gumbel(size=logits.shape)).argmax(axis=1)]
    return {
        "gaussian": lambda: linear + 0.4 * rng.normal(size=n),
        "student": lambda: linear + 0.3 * rng.standard_t(3, n),
        "poisson": lambda: 1.0 * rng.poisson(mean),
        "negative_binomial": lambda: 1.0 * rng.poisson(mean * rng.gamma(4, 1 / 4, n)),
        "gamma": lambda: mean * rng.gamma(8, 1 / 8, n),
    }[kind]()


def estimator(kind, **options):
    if kind in (*FAMILIES, "binomial"):
        return FunctionalBilinearRegression(family=kind, **options)
    return FunctionalBilinearClassifier(**options)


@dataclass(frozen=True)
class Study:
    """What ``fit`` is given; ``extras`` are its weights, groups and offset."""

    kind: str
    X: object
    y: np.ndarray
    extras: dict = field(default_factory=dict)

    @property
    def offset(self):
        return {name: x for name, x in self.extras.items() if name == "offset"}

    def fit(self, **options):
        return estimator(self.kind, **options).fit(self.X, self.y, **self.extras)

    def rows(self, index):
        X = self.X.iloc[index] if isinstance(self.X, pd.DataFrame) else self.X[index]
        extras = {name: values[index] for name, values in self.extras.items()}
        return replace(self, X=X, y=self.y[index], extras=extras)

    def means(self, model):
        """Return a model's predicted means, or its probabilities."""
        predict = getattr(model, "predict_proba", model.predict)
        return predict(self.X, **self.offset)


def study(kind="gaussian", features="", n=60, seed=0):
    """Simulate a study with the features that are named, separated by spaces."""
    rng, features = np.random.default_rng(seed), set(features.split())
    grids = CURVE_GRID if "curve" in features else GRIDS
    (values, linear), columns, extras = functions(rng, n, grids), {}, {}
    if "mask" in features:
        values[:, 0, :2] = np.nan
    if "gaps" in features:
        values[rng.random(values.shape) < rng.uniform(0, 0.5, (n, 1, 1))] = np.nan
    if "several" in features:
        for name, other in ("Z", OTHER_GRIDS), ("w", CURVE_GRID):
            more, signal = functions(rng, n, other)
            columns[name], linear = as_fdata(1000 * more, other), linear + signal / 2
    if "covariates" in features:
        columns["age"] = rng.normal(40, 10, n)
        columns["site"] = np.resize(["north", "south", "west"], n)
        linear = linear + (columns["age"] - 40) / 20 + (columns["site"] == "west") / 2
    if "groups" in features:
        extras["groups"] = np.arange(n) // 4
        linear = linear + 0.7 * rng.normal(size=n)[extras["groups"]]
    if "offset" in features and kind != "classes":
        extras["offset"] = 0.3 * rng.normal(size=n)
        linear = linear + extras["offset"] * (1 if kind in FAMILIES[:2] else 2)
    if "weights" in features:
        extras["sample_weight"] = rng.uniform(0.5, 2, n) * (np.arange(n) % 9 > 0)
    y = respond(kind, linear, rng)
    if "responses" in features and kind in FAMILIES:
        y = np.column_stack([y, respond(kind, -linear, rng)])
    X = as_fdata(values, grids)
    if columns or "curve" in features:
        X = pd.DataFrame({"X": X, **columns})
    return Study(kind, X, y, extras)

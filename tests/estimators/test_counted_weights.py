"""Weights that are really trials or exposures bring a warning; others do not."""

import warnings

import numpy as np
import pytest
from scipy.special import expit

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from tests.estimators.studies import as_fdata, functions

N = 60
RNG = np.random.default_rng(0)
VALUES, SIGNAL = functions(RNG, N)
X, TWICE = as_fdata(VALUES), as_fdata(np.concatenate([VALUES, VALUES]))
TRIALS, DAYS = RNG.integers(5, 50, N), RNG.uniform(1, 20, N)
SUCCESSES = RNG.binomial(TRIALS, expit(SIGNAL))
TALLIES, OUTCOMES = np.r_[SUCCESSES, TRIALS - SUCCESSES], np.repeat([1, 0], N)
EVENTS, COUNTS = RNG.poisson(DAYS * np.exp(SIGNAL / 4)), RNG.poisson(np.exp(SIGNAL))
LABELS = 1 * (SIGNAL + RNG.logistic(size=N) > 0)
BOOTSTRAP = RNG.multinomial(2 * N, np.full(2 * N, 0.5 / N))
ROWS = np.repeat(np.arange(N), 4)


def advice(kind, X, y, weights):
    """Return the arguments that warnings about the weights recommend."""
    model = FunctionalBilinearRegression(family=kind)
    if kind in ("labels", "balanced"):
        model = FunctionalBilinearClassifier(
            class_weight=None if kind == "labels" else kind
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, y, weights)
    messages = [str(warning.message) for warning in caught]
    return [m.split()[-1] for m in messages if m.startswith("sample_weight looks like")]


@pytest.mark.parametrize(
    ("kind", "X", "y", "weights", "argument"),
    [
        ("labels", TWICE, OUTCOMES, TALLIES, "trials=."),
        ("balanced", TWICE, OUTCOMES, TALLIES, "trials=."),
        ("binomial", TWICE, OUTCOMES, TALLIES, "trials=."),
        ("gaussian", X, SUCCESSES / TRIALS, TRIALS, "trials=."),
        ("gaussian", X, EVENTS / DAYS, DAYS, "offset=."),
        ("poisson", X, 10 * SUCCESSES / TRIALS, TRIALS, "offset=."),
        ("poisson", X, EVENTS, DAYS, "offset=."),
    ],
)
def test_counted_weights_bring_a_warning(kind, X, y, weights, argument):
    assert advice(kind, X, y, weights) == [argument]


ORDINARY = {
    "precisions": ("gaussian", X, SIGNAL, DAYS),
    "precisions of shares": ("gaussian", X, expit(SIGNAL), TRIALS),
    "rounded shares": ("gaussian", X, expit(SIGNAL).round(1), 10 * TRIALS),
    "means of scores": ("gaussian", X, 1 + 4 * SUCCESSES / TRIALS, TRIALS),
    "survey of counts": ("poisson", X, COUNTS, TRIALS),
    "stress on large counts": ("poisson", X, COUNTS, 1 + COUNTS),
    "survey of labels": ("labels", X, LABELS, TRIALS),
    "class weights": ("labels", TWICE, OUTCOMES, 1 + 9 * OUTCOMES),
    "boosting": ("labels", TWICE, OUTCOMES, TALLIES / TALLIES.sum()),
    "bagging": ("labels", TWICE, OUTCOMES, BOOTSTRAP),
    "a row for each trial": (
        "labels",
        X[ROWS],
        RNG.integers(2, size=4 * N),
        TRIALS[ROWS],
    ),
    "one slip": (
        "labels",
        X[np.r_[:N, 0]],
        np.r_[LABELS, 1 - LABELS[0]],
        TRIALS[np.r_[:N, 0]],
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_weights_bring_none(name):
    assert not advice(*ORDINARY[name])

"""Two classes and three, with dependent samples, separation and volumes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.metrics import log_loss

from skfda_fblr import FunctionalBilinearClassifier
from tests.estimators.studies import GRIDS, as_fdata, functions
from tests.helpers import assert_close

pytestmark = pytest.mark.parametrize("n_classes", [2, 3])


def labels(rng, logits):
    return (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def drifting(noise, memory=0.9):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)


@pytest.mark.parametrize(
    ("where", "options"),
    [("times", {}), ("times", {"n_components": "full"}), ("places", {})],
    ids=str,
)
def test_positions_sharpen_the_probabilities(n_classes, where, options):
    rng = np.random.default_rng(0)
    values, signal = functions(rng, 240)
    positions = rng.random((240, 2))
    shared = 2 * np.sin(6 * positions[:, :1] + 2 * np.arange(n_classes))
    positions = positions[:, 0] if where == "times" else positions
    y = labels(rng, np.outer(signal, np.arange(n_classes)) + shared)
    new = rng.random(240) < 0.3
    model = FunctionalBilinearClassifier(**options)
    model.fit(values[~new], y[~new], positions=positions[~new])
    known = model.predict_proba(values[new], positions=positions[new])
    unknown = model.predict_proba(values[new])
    assert log_loss(y[new], known) < 0.92 * log_loss(y[new], unknown)


def test_crossed_groupings_and_their_effects(n_classes):
    rng = np.random.default_rng(0)
    values, signal = functions(rng, 600)
    groups = pd.DataFrame({"a": np.arange(600) // 20, "b": rng.integers(15, size=600)})
    true = {"a": 1.2 * rng.normal(size=(30, n_classes))}
    true["b"] = 0.8 * rng.normal(size=(15, n_classes))
    shared = sum(effects[groups[name]] for name, effects in true.items())
    y = labels(rng, np.outer(signal, np.arange(n_classes)) + shared)
    new = rng.random(600) < 0.25
    model = FunctionalBilinearClassifier()
    model.fit(values[~new], y[~new], groups=groups[~new])
    known = model.predict_proba(values[new], groups=groups[new])
    unknown = model.predict_proba(values[new])
    assert log_loss(y[new], known) < 0.9 * log_loss(y[new], unknown)

    tables = model.group_effects_
    if n_classes == 2:
        contrast = tables["estimate"]
    else:
        contrast = tables[1]["estimate"] - tables[0]["estimate"]
    for name, effects in true.items():
        slope = np.polyfit(contrast[name], effects[:, 1] - effects[:, 0], 1)[0]
        assert 0.6 < slope < 1.7


@pytest.mark.filterwarnings("ignore:The residuals of neighbouring rows")
@pytest.mark.parametrize("argument", ["groups", "positions"])
def test_dependence_is_not_taken_for_an_effect(n_classes, argument):
    rows, found = np.arange(120), []
    given = {"groups": rows // 8, "positions": 1.0 * rows}[argument]
    for rng in map(np.random.default_rng, range(8)):
        values, shared = functions(rng, 120)[0], 2 * rng.normal(size=(120, n_classes))
        if argument == "groups":
            values, shared = values[given] + functions(rng, 120)[0] / 2, shared[given]
        else:
            values, shared = drifting(values), drifting(shared)
        y, model = labels(rng, shared), FunctionalBilinearClassifier()
        found += [
            model.fit(values, y, **extra).summary().predictors["p_value"].item()
            for extra in ({argument: given}, {})
        ]
    informed, naive = np.sum(np.reshape(found, (-1, 2)) < 0.05, axis=0)
    assert informed <= 2 < naive


def test_a_level_that_holds_one_class_has_a_finite_effect(n_classes):
    rng = np.random.default_rng(0)
    values, signal = functions(rng, 120)
    y = labels(rng, np.outer(signal, np.arange(n_classes)))
    is_sure = (y == 0) & (rng.random(120) < 0.4)
    X = pd.DataFrame({"X": as_fdata(values), "site": np.where(is_sure, "x", "z")})
    model = FunctionalBilinearClassifier().fit(X, y)
    # Half a contrary event is shared among the level's samples, for each other class.
    contrary = np.sum(1 - model.predict_proba(X)[is_sure, 0])
    assert 0.25 < contrary < 1.5
    assert sum("['site']" in note for note in model.summary().notes) == 1


def test_a_volume_has_a_factor_for_each_axis(n_classes):
    rng, grids = np.random.default_rng(0), (*GRIDS, np.linspace(0, 1, 4))
    values, signal = functions(rng, 200, grids)
    y, X = labels(rng, 4 * np.outer(signal, range(n_classes))), as_fdata(values, grids)
    model = FunctionalBilinearClassifier(n_components=1).fit(X[:120], y[:120])
    assert model.score(X[120:], y[120:]) > 0.7
    results = model.factors_, model.alpha_, model.beta_
    factors, alpha, beta = results if n_classes == 2 else (x[0] for x in results)
    assert (alpha, beta) == tuple(factors[:2])
    curves = [
        factor(grid)[0, :, 0] for factor, grid in zip(factors, grids, strict=True)
    ]
    product = np.einsum("i,j,k->ijk", *curves)
    assert_close(model.coef_(grids, grid=True)[0, ..., 0], product)


@pytest.mark.parametrize("is_sorted", [True, False])
def test_rows_in_the_order_of_their_groups_bring_no_warning(n_classes, is_sorted):
    rng, groups = np.random.default_rng(0), np.arange(600) // 60
    values = functions(rng, 600)[0]
    y = labels(rng, rng.normal(size=(10, n_classes))[groups] - 2 * np.arange(n_classes))
    y = y[np.lexsort((y, groups))] if is_sorted else y
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        FunctionalBilinearClassifier().fit(values, y, groups=groups)
    assert not caught


def test_labels_that_drift_bring_a_warning(n_classes):
    rng = np.random.default_rng(0)
    y = labels(rng, 3 * drifting(rng.normal(size=(200, n_classes))))
    with pytest.warns(UserWarning, match="positions="):
        FunctionalBilinearClassifier().fit(functions(rng, 200)[0], y)

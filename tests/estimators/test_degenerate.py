"""Constant, tiny and otherwise degenerate samples give a plain answer."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd
import pytest

from tests.estimators.studies import FAMILIES, KINDS, as_fdata, study
from tests.helpers import PAPER, assert_close
from tests.pickles.store import behaviour

WAYS = {
    "default": ("", {}),
    "groups": ("groups", {}),
    "several": ("several groups", {}),
    "paper": ("groups", PAPER),
    "nonlinear": ("", {"nonlinear": True}),
}


def assert_usable(model, data):
    found = behaviour(model, data.X, data.y)
    assert str(model.summary()).startswith("Data:")
    for name in "predict", "predict_interval", "terms", "diagnosis":
        assert np.isfinite(found[name]).all(), name


@pytest.mark.parametrize(
    ("kind", "way"), [*zip(FAMILIES, WAYS, strict=True), ("poisson", "default")]
)
def test_a_constant_y_is_predicted(kind, way):
    features, options = WAYS[way]
    data = replace(study(kind, features, n=24), y=np.full(24, 3.0))
    model = data.fit(**options)
    assert_close(model.predict(data.X), data.y, 1e-4)
    assert_usable(model, data)
    assert not model.diagnose(data.X, data.y)["is_outlier"].any()
    assert (model.summary().predictors["p_value"] > 0.5).all()


@pytest.mark.parametrize(
    ("kind", "way"), list(zip(KINDS, cycle(["default", "paper", "nonlinear"])))
)
def test_a_constant_x_predicts_the_mean(kind, way):
    data = replace(study(kind, n=24), X=as_fdata(np.full((24, 7, 5), 2.0)))
    model = data.fit(**WAYS[way][1])
    expected = (
        data.y.mean() if kind in FAMILIES else pd.get_dummies(data.y).mean().to_numpy()
    )
    tolerance = 0.3 * data.y.std() if kind == "student" else 1e-2
    np.testing.assert_allclose(data.means(model)[0], expected, atol=tolerance)
    assert_usable(model, data)
    assert model.summary().predictors["p_value"].item() == 1


@pytest.mark.parametrize("kind", ["gaussian", "classes"])
def test_a_constant_predictor_beside_another_adds_nothing(kind):
    data = study(kind, n=40)
    flat = as_fdata(np.ones((40, 7, 5)))
    data = replace(data, X=pd.DataFrame({"flat": flat, "X": data.X}))
    model = data.fit()
    assert not model.predictors_["flat"].coef_.coefficients.any()
    assert model.predictors_["X"].coef_.coefficients.any()
    assert_usable(model, data)


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *((kind, "default") for kind in KINDS),
        *(("gaussian", way) for way in ("groups", "nonlinear")),
        ("poisson", "groups"),
        ("classes", "several"),
    ],
)
def test_four_samples(kind, way):
    features, options = WAYS[way]
    data = study(kind, features).rows([0, 1, 4, 5])
    if kind not in FAMILIES:
        data = replace(data, y=np.array(list("abab" if kind == "binary" else "abca")))
    assert_usable(data.fit(**options), data)


@pytest.mark.parametrize("kind", ["negative_binomial", "binary", "classes"])
def test_one_event(kind):
    y = 1.0 * (np.arange(30) == 4)
    y[10:20] += 2 * (kind == "classes")
    data = replace(study(kind, n=30), y=y)
    model = data.fit()
    assert_usable(model, data)
    assert np.atleast_2d(data.means(model).T)[-1 - (kind == "classes")].mean() < 0.15


@pytest.mark.parametrize("kind", ["gaussian", "classes"])
def test_a_group_for_each_sample_has_no_variance_to_find(kind):
    data = replace(study(kind, n=30), extras={"groups": np.arange(30)})
    model = data.fit()
    assert not np.any(model.group_variance_)
    assert_usable(model, data)


@pytest.mark.parametrize("kind", ["gaussian", "gamma", "classes"])
def test_y_that_is_constant_within_groups(kind):
    data = study(kind, "groups", n=48)
    data = replace(data, y=np.repeat(data.y[::4], 4))
    assert_usable(data.fit(), data)


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "gamma"])
def test_huge_responses(kind):
    data = study("gamma", n=40)
    big = replace(data, kind=kind, y=np.round(1e12 * data.y))
    model = big.fit()
    assert model.score(big.X, big.y) > 0.3
    low, high = model.predict_interval(big.X).T
    assert np.mean((low < big.y) & (big.y < high)) > 0.85
    assert np.median(high / low) < 30


@pytest.mark.parametrize("kind", ["student", "poisson", "gamma", "binary"])
def test_far_beyond_the_training_samples_results_are_still_numbers(kind):
    data = study(kind, n=40)
    model, far = data.fit(), data.X.data_matrix[:3, ..., 0] * 1e4
    assert not np.isnan(model.predict_interval(far)).any()
    table = model.diagnose(far, data.y[:3])
    assert table["is_novel"].all()
    assert table.notna().all(axis=None)

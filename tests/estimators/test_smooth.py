"""Covariates that enter as penalised splines."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression as Regression
from skfda_fblr import PACEImputer
from skfda_fblr.plotting import plot_summary
from tests.estimators.studies import estimator, study


def curved(n=300):
    rng = np.random.default_rng(0)
    values, age = rng.normal(size=(n, 4, 3)), np.sort(rng.uniform(20, 80, n))
    X = pd.DataFrame({"X": FDataGrid(values, [range(4), range(3)]), "age": age})
    return X, np.sin(age / 8), values.mean(axis=(1, 2)), 0.3 * rng.normal(size=n)


@pytest.fixture(scope="module")
def fitted():
    X, curve, signal, noise = curved()
    X["site"], y = np.resize(list("abc"), len(X)), curve + signal + noise
    return Regression(smooth=["age"]).fit(X, y), X, y


def test_the_curve_is_scipys_smoothing_spline(fitted):
    X, curve, _, noise = curved()
    expected = make_smoothing_spline(X["age"], curve + noise)(X["age"])
    found = fitted[0].smooths_["age"](X["age"].to_numpy()).ravel()
    assert np.std(found - expected) < 0.04
    assert abs(found.mean()) < 1e-3


def test_the_parts_add_up_to_the_prediction(fitted):
    model, X, _ = fitted
    terms, smooth = model.predict_terms(X), model.smooths_["age"]
    assert_allclose(terms.sum(axis=1), model.predict(X))
    assert_allclose(terms["age"], smooth(X["age"].to_numpy()).ravel(), atol=1e-3)
    blank = X[:1].copy()
    blank["X"] = FDataGrid(np.zeros((1, 4, 3)), [range(4), range(3)])
    assert_allclose(model.predict(blank), model.intercept_ + terms["age"][0])
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_each_is_one_row_and_one_panel(fitted):
    model, X, y = fitted
    summary = model.summary()
    assert list(summary.smooths.index) == ["age"]
    assert 4 < summary.smooths["dof"].item() < 14
    assert summary.smooths["p_value"].item() < 0.001
    assert list(summary.covariates.index) == ["site_b", "site_c"]
    assert list(summary.predictors.index) == list(model.predictors_) == ["X"]
    figure = plot_summary(model, X, y)
    assert sum("Effect of age" in ax.get_title() for ax in figure.axes) == 1
    plt.close(figure)


def test_a_straight_effect_is_found_and_none_is_not():
    X, _, signal, noise = curved(100)
    X["other"] = np.random.default_rng(1).normal(size=100)
    model = Regression(smooth=["age", "other"]).fit(X, X["age"] / 50 + signal + noise)
    table = model.summary().smooths
    assert table["p_value"]["age"] < 0.001 < table["p_value"]["other"]
    assert (table["dof"] < 5).all()


@pytest.mark.parametrize("given", ["dates", "positions", "period"])
def test_a_cycle_goes_on_beyond_the_data(given):
    X, _, signal, noise = curved(200)
    days = 7 * np.arange(200.0)
    season = np.cos(2 * np.pi * days / 365.25)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    X = X[["X"]].assign(when=days if given == "period" else dates)
    model = Regression(smooth={"when": 365.25} if given == "period" else ["when"])
    known = {"positions": "when"} if given == "positions" else {}
    model.fit(X[:160], (season + signal + noise)[:160], **known)
    assert np.std(model.predict(X[160:]) - (season + signal)[160:]) < 0.25
    # A slow process could pass for a few years of a cycle.
    assert model.summary().smooths["p_value"].item() < (0.1 if known else 0.001)
    other = X.assign(when=dates if given == "period" else days)
    with pytest.raises(ValueError, match="'when' holds"):
        model.predict(other)


@pytest.mark.parametrize(
    ("kind", "features", "options"),
    [
        ("poisson", "offset groups", {}),
        ("classes", "", {}),
        ("gaussian", "responses", {"nonlinear": True}),
        ("gaussian", "gaps", {"imputer": PACEImputer()}),
        ("binary", "", {"n_components": 1, "smoothing_parameter": "igcv"}),
    ],
)
def test_a_useless_spline_changes_little_in_any_model(kind, features, options):
    data = study(kind, f"covariates {features}")
    X = data.X.assign(day=np.random.default_rng(0).normal(size=len(data.X)))
    plain, smooth = (
        estimator(kind, smooth=smooth, **options).fit(X, data.y, **data.extras)
        for smooth in (None, ["day"])
    )
    given = {"offset": data.extras["offset"]} if "offset" in data.extras else {}
    before, after = (
        getattr(model, "predict_proba", model.predict)(X, **given).ravel()
        for model in (plain, smooth)
    )
    assert np.std(after - before) < 0.3 * np.std(before)
    assert np.isfinite(smooth.summary().held_out).all(axis=None)
    assert (smooth.summary().smooths["p_value"] > 0.001).all()


@pytest.mark.parametrize(
    ("smooth", "message"),
    [
        (["height"], "'height', but X has"),
        (["X"], "'X', but X has"),
        (["site"], "'site', which is a category"),
        (["dose"], "'dose', which has 3 distinct"),
        ({"age": -1}, "positive period for 'age'"),
        (3, "a list of columns"),
    ],
)
def test_what_cannot_be_smoothed_is_named(fitted, smooth, message):
    X = fitted[1].assign(dose=np.arange(300) // 100)
    before = X.drop(columns="X").copy()
    with pytest.raises(ValueError, match=message):
        Regression(smooth=smooth).fit(X, fitted[2])
    pd.testing.assert_frame_equal(X.drop(columns="X"), before)

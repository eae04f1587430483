"""Tests and limits beside things that are correlated with X: the wider model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from skfda import FDataGrid
from sklearn.model_selection import KFold, cross_val_predict

from skfda_fblr import FunctionalBilinearClassifier
from skfda_fblr import FunctionalBilinearRegression as Regression

GRID = np.linspace(0, 1, 4)
UNPENALISED = {"n_components": "full", "smoothing_parameter": 0}
pytestmark = pytest.mark.filterwarnings("ignore:The residuals of neighbouring rows")


def frame(values, **covariates):
    return pd.DataFrame({"X": FDataGrid(values, [GRID, GRID]), **covariates})


def signal(values):
    return values.sum(axis=(1, 2)) / 4


def ageing(seed, n=200):
    """X and y both change faster late in life, and are unrelated otherwise."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 85, n)
    late = stats.zscore(np.maximum(age - 50, 0) ** 2)
    values = rng.normal(size=(n, 4, 4)) + late[:, None, None]
    return frame(values, age=age), late + 0.5 * rng.normal(size=n), rng


def test_a_curve_in_a_covariate_is_no_effect_of_x_and_the_note_names_it():
    p_values, notes, excludes_zero = [], [], []
    for seed in range(5):
        X, y, rng = ageing(seed)
        model = Regression().fit(X.assign(height=rng.normal(size=200)), y)
        p_values.append(model.summary().predictors["p_value"].item())
        notes.append(" ".join(model.summary().notes))
        excludes_zero.append(model.effect({})["lower"].item() > 0)
    assert np.median(p_values) > 0.05
    assert sum(excludes_zero) <= 2
    for p_value, note in zip(p_values, notes, strict=True):
        assert ("a curve in 'age'" in note and "smooth=" in note) == (p_value >= 0.05)


@pytest.mark.parametrize("confounder", ["a trend in time", "the yearly cycle"])
def test_a_trend_or_a_season_is_no_effect_of_x(confounder):
    dates, p_values = pd.date_range("2001-01-01", periods=72, freq="MS"), []
    months = np.arange(72)
    shared = months / 20 if "trend" in confounder else np.cos(np.pi * months / 6)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(72, 4, 4)) + 2 * shared[:, None, None]
        y = shared + 0.5 * rng.normal(size=72)
        summary = Regression().fit(frame(values), y, positions=dates).summary()
        p_values.append(summary.predictors["p_value"].item())
        notes = [note for note in summary.notes if "adjusts for" in note]
        assert all(confounder in note for note in notes)
    assert np.median(p_values) > 0.02


def test_a_square_that_the_user_gives_keeps_its_estimate():
    X, y, rng = ageing(0)
    X = frame(rng.normal(size=(200, 4, 4)), age=X["age"], square=X["age"] ** 2)
    found = Regression().fit(X, y).summary().covariates.loc["square"]
    expected = smf.ols("y ~ age + square", X[["age", "square"]].assign(y=y)).fit()
    assert found["std_error"] == pytest.approx(expected.bse["square"], rel=0.25)


def test_a_covariate_gets_no_credit_for_a_weak_effect_of_x():
    scores = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(80, 4, 4))
        z = signal(values) + 0.7 * rng.normal(size=80)
        y = 0.5 * signal(values) + rng.normal(size=80)
        model = Regression().fit(frame(values, z=z), y)
        scores.append(model.covariates_.eval("coef / std_error").item())
    assert np.mean(np.abs(scores) > 2) <= 0.2
    row = model.summary().covariates.loc["z"]
    assert row["lower"] <= row["coef"] <= row["upper"]


def test_undersmoothed_limits_approach_those_of_least_squares():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 4, 4))
    X = frame(values, z=1.0 * (signal(values) + rng.normal(size=600) > 0))
    y = 0.3 * signal(values) + rng.normal(size=600)
    found, plain = (Regression(**how).fit(X, y) for how in ({}, UNPENALISED))
    columns = ["lower", "upper"]
    expected = plain.summary().covariates
    limits = found.summary().covariates[columns]
    assert_allclose(limits, expected[columns], atol=0.3 * expected["std_error"].item())


def test_groups_with_slopes_of_their_own_show_no_mean_effect():
    rng, subject = np.random.default_rng(0), np.arange(400) // 40
    values = rng.normal(size=(400, 4, 4))
    # The mean slope is 0.3, which a t test of the ten slopes cannot tell from zero.
    slopes = 0.3 + stats.zscore(rng.normal(size=10), ddof=1)
    y = slopes[subject] * signal(values) + rng.normal(size=10)[subject]
    model = Regression().fit(frame(values), y + rng.normal(size=400), groups=subject)
    assert model.summary().predictors["p_value"].item() > 0.05
    found = model.effect(np.full((4, 4), 0.25)).iloc[0]
    assert found["std_error"] == pytest.approx(stats.sem(slopes), rel=0.4)
    assert found["lower"] < 0 < found["upper"]


def test_simultaneous_limits_lie_between_pointwise_ones_and_bonferronis():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 4, 4))
    model = Regression(**UNPENALISED).fit(values, rng.normal(size=500))
    cells = np.eye(16).reshape(16, 4, 4)
    # The cells' errors are all but independent, so Šidák's rule is all but exact.
    together = model.effect(cells, simultaneous=True)
    assert_allclose(together, model.effect(cells, 0.95 ** (1 / 16)), atol=0.003)
    repeated = model.effect(cells[[0, 0, 0]], simultaneous=True)
    assert_allclose(repeated, model.effect(cells[[0, 0, 0]]))
    with pytest.raises(ValueError, match="simultaneous"):
        model.effect(cells, simultaneous="yes")


def test_a_category_has_the_f_test_of_least_squares():
    rng = np.random.default_rng(0)
    values, site = rng.normal(size=(90, 4, 4)), np.repeat(list("abc"), 30)
    y = 0.4 * (site == "b") + rng.normal(size=90)
    summary = Regression(**UNPENALISED).fit(frame(values, site=site), y).summary()
    data = {"y": y, "site": site, "cells": values.reshape(90, 16)}
    small, large = (smf.ols(f"y ~ cells{s}", data).fit() for s in ("", " + site"))
    expected = large.compare_f_test(small)[1]
    assert summary.categories.loc["site"].tolist() == pytest.approx([2, expected], 1e-3)
    assert "Categories" in repr(summary)


def test_hundreds_of_covariates_do_not_flood_the_summary():
    rng = np.random.default_rng(0)
    flags = {f"gene{j}": rng.integers(2, size=260) for j in range(200)}
    X = frame(rng.normal(size=(260, 4, 4)), **flags)
    summary = Regression().fit(X, rng.normal(size=260)).summary()
    assert len(summary.covariates) == 200
    assert len(repr(summary).splitlines()) < 70
    assert "of 200" in repr(summary)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_held_out_error_is_that_of_tuning_and_fitting_again(family):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 4, 4))
    y, folds = rng.poisson(np.exp(2 + 0.3 * signal(values))), KFold(5)
    predicted = cross_val_predict(Regression(family=family), values, y, cv=folds)
    found = Regression(family=family, cv=folds).fit(values, y).summary().held_out
    expected = np.sqrt(np.mean((y - predicted) ** 2))
    assert found["rmse"].item() == pytest.approx(expected, rel=0.05)


def test_classes_with_no_signal_are_guessed_about_half_right():
    rng, subject = np.random.default_rng(0), np.arange(150) // 5
    values = rng.normal(size=(30, 4, 4))[subject] + rng.normal(size=(150, 4, 4))
    model = FunctionalBilinearClassifier().fit(values, subject % 2, groups=subject)
    assert 0.25 < model.summary().held_out["accuracy"].item() < 0.75


def test_limits_allow_for_noise_that_alternates_as_x_does():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = lfilter([0.6], [1, 0.8], rng.normal(size=(100, 6, 5)), axis=0)
        signal = X.mean(axis=(1, 2)) * 5
        y = signal + lfilter([0.6], [1, 0.8], rng.normal(size=100))
        model = Regression().fit(X, y, positions=np.arange(100))
        limits, true = model.effect(X[1:] - X[:-1]), np.diff(signal)
        covered.append((limits["lower"] <= true) & (true <= limits["upper"]))
    assert np.mean(covered) > 0.8

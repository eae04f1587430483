"""Ordinary studies in which a variance is near a bound, or a fold near useless."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from skfda import FDataGrid
from sklearn.preprocessing import SplineTransformer

from skfda_fblr import FunctionalBilinearRegression
from tests.estimators.test_known import draw, rmse


def test_y_may_be_constant_within_long_runs():
    rng, X, _ = draw(12)
    run = np.arange(1200) // 100
    X = (X * rng.lognormal(size=(12, 1, 1)))[run] + rng.normal(0, 0.05, (1200, 4, 3))
    model = FunctionalBilinearRegression().fit(X, 10.0 * (run % 4), groups=run)
    assert np.isfinite(model.predict_interval(X)).all()


def test_a_basis_grows_where_x_varies_evenly_only_on_the_finer_one(real_data):
    data = real_data("weather_us")
    train = np.unique(data["groups"], return_inverse=True)[1] % 5 > 0
    X, y = FDataGrid(data["X"], (data["s"], data["t"])), data["y"]
    model = FunctionalBilinearRegression().fit(X[train], y[train])
    assert model.coef_.basis.n_basis > 24 * 24
    assert model.score(X[~train], y[~train]) > 0


def test_a_signal_survives_one_group_that_holds_nearly_all_samples():
    rng, X, signal = draw(500)
    shares, groups = rng.binomial(3, expit(signal)) / 3, np.arange(200) < 3
    model = FunctionalBilinearRegression(family="binomial")
    model.fit(X[:200], shares[:200], trials=3, groups=groups)
    assert np.polyfit(signal[200:], logit(model.predict(X[200:])), 1)[0] > 0.6


@pytest.mark.parametrize("seed", range(3))
def test_folds_do_not_extrapolate_a_spline_in_time(seed):
    rng, days = np.random.default_rng(seed), np.arange(800.0)
    X = rng.normal(size=(800, 6))
    y = rng.poisson(np.exp(4 + 0.2 * np.cos(days / 30) + 0.06 * X[:, 2]))
    splines = SplineTransformer(24, include_bias=False).fit_transform(days[:, None])
    frame = pd.DataFrame(splines).add_prefix("spline ")
    frame["X"] = FDataGrid(X, range(6))
    model = FunctionalBilinearRegression(family="poisson").fit(frame, y, positions=days)
    assert model.effect(np.eye(6)[2]).estimate.item() == pytest.approx(0.06, abs=0.02)
    assert model.summary().held_out.rmse.item() < 2 * y.std()


def test_a_process_leaves_independent_noise_alone():
    covered, days = [], np.arange(50.0)
    for seed in range(8):
        rng, X, signal = draw(50, seed)
        y, *again = signal + 0.5 * rng.normal(size=(21, 50))
        model = FunctionalBilinearRegression().fit(X, y, positions=days)
        lower, upper = model.predict_interval(X, positions=days).T
        covered.append(np.mean((lower < again) & (again < upper)))
    assert np.mean(covered) > 0.88


def test_a_chance_tie_between_subjects_times_changes_nothing():
    rng, X, signal = draw(240)
    subjects, visits = np.divmod(np.arange(240), 8)
    root = np.linalg.cholesky(0.6 ** np.abs(visits[:8, None] - visits[:8]))
    y = signal + (rng.normal(size=(30, 8)) @ root.T).ravel() + rng.normal(0, 0.1, 240)
    apart = visits + rng.uniform(-0.05, 0.05, 240)
    seen, found = visits != 4, []
    for times in apart, np.where(np.arange(240) == 8, apart[0], apart):
        model = FunctionalBilinearRegression()
        model.fit(X[seen], y[seen], groups=subjects[seen], positions=times[seen])
        known = {"groups": subjects[~seen], "positions": times[~seen]}
        found.append(model.predict(X[~seen], **known))
    assert rmse(*found) < 0.05
    assert rmse(found[0], y[~seen]) < 0.85


def test_places_that_recur_have_a_shared_field_and_one_for_each_year():
    rng, X, signal = draw(480)
    places = rng.random((40, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    fields = rng.normal(size=(13, 40)) @ np.linalg.cholesky(np.exp(-distances / 0.3)).T
    y = signal + (fields[0] + fields[1:]).ravel() + rng.normal(0, 0.1, 480)
    years, where, seen = np.arange(480) // 40, np.tile(places, (12, 1)), rng.random(480)
    seen = seen < 0.8
    model = FunctionalBilinearRegression()
    model.fit(X[seen], y[seen], groups=years[seen], positions=where[seen])
    X, y, years, where = (each[~seen] for each in (X, y, years, where))
    neither, shared, both = (
        rmse(model.predict(X, **known), y)
        for known in ({}, {"positions": where}, {"positions": where, "groups": years})
    )
    assert both < 0.8 * shared < 0.8 * 0.95 * neither


def test_an_offset_is_attenuated_like_the_rest_of_a_logit():
    rng, X, signal = draw(2000)
    groups, offset = np.arange(600) // 10, rng.normal(1, 2, 2000)
    link = signal / 2 + offset
    y = rng.binomial(20, expit(link[:600] + rng.normal(0, 2, 60)[groups])) / 20
    model = FunctionalBilinearRegression(family="binomial")
    model.fit(X[:600], y, trials=20, groups=groups, offset=offset[:600])
    truth = expit(link[600:, None] + rng.normal(0, 2, 2000)).mean(axis=1)
    assert np.std(model.predict(X[600:], offset=offset[600:]) - truth) < 0.045

"""The rule by which a refinement gets weight, on data that need each part of it."""

import numpy as np
from sklearn.model_selection import KFold

from skfda_fblr import FunctionalBilinearRegression
from tests.estimators.test_known import draw, rmse
from tests.helpers import assert_close


def test_a_pooled_fit_learns_what_only_groups_differ_in():
    rng, within, _ = draw(400)
    _, between, signal = draw(80, 1)
    groups = np.arange(400) // 5
    # Within groups X is mostly an error of measurement, which hides the slope.
    X = between[groups] + 0.7 * within
    y = signal[groups] + 0.05 * rng.normal(size=400)
    model = FunctionalBilinearRegression().fit(X[:300], y[:300], groups=groups[:300])
    table = model.candidates_
    assert table.score["full, no random effects"] < table.score.max() - 10
    assert table.weight["full, no random effects"] == 1
    assert rmse(model.predict(X[300:]), y[300:]) < 0.75 * y[300:].std()


def test_random_intercepts_win_where_groups_only_add_noise():
    rng, X, signal = draw(200)
    groups = np.arange(200) // 10
    y = signal + 3 * rng.normal(size=20)[groups] + 0.1 * rng.normal(size=200)
    model = FunctionalBilinearRegression().fit(X, y, groups=groups)
    assert np.std(model.predict(X) - signal) < 0.05


def test_terms_win_where_the_coefficient_is_one_rough_term():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 12, 10))
    y = X @ rng.normal(size=10) @ rng.normal(size=12) + rng.normal(size=150)
    assert FunctionalBilinearRegression().fit(X, y).candidates_.weight["full"] == 0


def test_held_out_samples_veto_terms_that_extrapolate(real_data):
    data = real_data("battery")
    train = np.arange(len(data["y"])) % 5 > 1
    table = FunctionalBilinearRegression().fit(data["X"][train], data["y"][train])
    table = table.candidates_
    assert table.score["full"] < table.score.max() - 3
    assert table.weight["full"] == 1


def test_a_number_of_folds_is_that_k_fold():
    rng, X, signal = draw(60)
    y = signal + rng.normal(size=60)
    number, splitter, neither = (
        FunctionalBilinearRegression(cv=cv).fit(X, y).summary().held_out
        for cv in (5, KFold(5), None)
    )
    assert_close(number, splitter)
    assert not number.equals(neither)


def test_small_linear_samples_seldom_support_a_curve():
    unsupported = []
    for seed in range(12):
        rng, X, signal = draw(25, seed)
        model = FunctionalBilinearRegression(nonlinear=True)
        notes = model.fit(X, signal + 0.5 * rng.normal(size=25)).summary().notes
        unsupported.append(any("do not support a curve" in note for note in notes))
    assert sum(unsupported) >= 8

"""Times and places: how they are read, and what they do to a finding."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.model_selection import PredefinedSplit

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from tests.estimators.test_known import draw, frame
from tests.helpers import assert_close


def series(rng, *shape, memory=0.9):
    return lfilter(
        [(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=shape), axis=0
    )


def fit(X, y, **arguments):
    return FunctionalBilinearRegression(n_components=1).fit(X, y, **arguments)


def p_value(model):
    return model.summary().predictors.p_value.iloc[0]


@pytest.fixture(scope="module")
def days():
    rng, X, signal = draw(120)
    times = np.sort(rng.choice(200, 120, replace=False))
    return X, signal + series(rng, 200)[times] + 0.2 * rng.normal(size=120), times


def test_unrelated_series_are_no_finding():
    told, not_told = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y = series(rng, 150, 4, 3), series(rng, 150)
        told.append(p_value(fit(X, y, positions=np.arange(150))))
        with pytest.warns(UserWarning, match="positions="):
            not_told.append(p_value(model := fit(X, y)))
    assert np.sum(np.array(told) < 0.05) <= 1 < 6 < np.sum(np.array(not_told) < 0.05)
    assert any("correlated" in note for note in model.summary().notes)


def test_a_real_effect_is_still_found(days):
    X, y, times = days
    model = fit(X, y, positions=times)
    assert p_value(model) < 0.001
    assert "<0.001" in repr(model.summary())
    variances = model.summary().variances.iloc[0]
    assert variances["serial variance"] == pytest.approx(1, rel=0.6)
    assert variances["range"] == pytest.approx(-1 / np.log(0.9), rel=0.6)


@pytest.mark.parametrize("order", ["by y", "by class"])
def test_sorted_rows_keep_their_power_and_get_no_warning(order):
    rng, X, signal = draw(150)
    y = 0.6 * signal + rng.normal(size=150)
    model = FunctionalBilinearRegression()
    if order == "by class":
        model, y = FunctionalBilinearClassifier(), y > 0
    rows = np.argsort(y, kind="stable")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = p_value(model.fit(X[rows], y[rows]))
    assert found == pytest.approx(p_value(model.fit(X, y)), abs=0.002)
    assert found < 0.01


@pytest.mark.parametrize("kind", ["dates", "zoned", "spans", "index", "shuffled"])
def test_every_form_of_time_gives_one_fit(days, kind):
    X, y, times = days
    spans = pd.to_timedelta(times, "D")
    dates, table, rows = pd.Timestamp("2020-01-01") + spans, frame(X), np.arange(120)
    given = {"dates": dates, "zoned": dates.tz_localize("Asia/Tokyo"), "spans": spans}
    if kind == "shuffled":
        rows = np.random.default_rng(0).permutation(120)
        given[kind] = times[rows]
    if kind == "index":
        table.index = dates
    model = fit(table.iloc[rows], y[rows], positions=given.get(kind))
    assert_close(model.predict(table), fit(X, y, positions=times).predict(X), 1e-3)


def test_dates_are_not_taken_for_numbers(days):
    X, y, times = days
    with pytest.raises(ValueError, match="holds dates, but fit had numbers"):
        fit(X, y, positions=times).predict(X, positions=pd.to_datetime(times, unit="D"))


@pytest.mark.parametrize(
    ("positions", "words"),
    [
        (np.arange(119), "120 and 119"),
        (np.r_[:7, np.nan, 8:120], "sample 7"),
        (np.r_[:7, np.inf, 8:120], "sample 7"),
        (pd.to_datetime([*["2020-01-01"] * 7, *[None] * 113]), "sample 7"),
        ([*range(7), "noon", *range(112)], "'noon' in sample 7"),
        (np.ones((120, 3)), "3 columns"),
        (pd.DataFrame({"lat": np.arange(120), "lon": 0}), "latitude 91 in sample 91"),
    ],
)
def test_bad_positions_name_the_cause(days, positions, words):
    with pytest.raises(ValueError, match=words):
        fit(*days[:2], positions=positions)


def test_too_many_places_are_refused():
    rng, X, y = draw(5001)
    with pytest.raises(ValueError, match="limit is 5,000"):
        fit(X, y, positions=rng.random((5001, 2)))


def test_longitudes_join_up_on_the_sphere():
    rng, X, signal = draw(150)
    places = pd.DataFrame(
        {"lon": rng.uniform(-20, 20, 150), "lat": rng.uniform(40, 60, 150)}
    )
    y = signal + np.sin(places.lon / 6).to_numpy() + 0.2 * rng.normal(size=150)
    model = fit(X, y, positions=places)
    wrapped = places.assign(lon=places.lon % 360)[["lat", "lon"]]
    assert_close(
        model.predict(X, positions=wrapped), model.predict(X, positions=places)
    )
    assert 500 < model.summary().variances["range (km)"].iloc[0] < 10_000


def test_each_subject_of_a_panel_has_its_own_series():
    rng, X, signal = draw(300)
    subjects, visits = np.arange(300) % 20, np.arange(300) // 20
    y = signal + series(rng, 15, 20).ravel() + 0.1 * rng.normal(size=300)
    seen = rng.random(300) < 0.8
    model = fit(X[seen], y[seen], groups=subjects[seen], positions=visits[seen])
    X, y, subjects, visits = (each[~seen] for each in (X, y, subjects, visits))
    errors = [
        np.std(model.predict(X, groups=subjects, positions=given) - y)
        for given in (visits, None)
    ]
    assert errors[0] < 0.75 * errors[1]
    # The subjects share no process, so a time alone tells next to nothing.
    moved = model.predict(X, positions=visits) - model.predict(X)
    assert moved.std() < 0.3 * errors[1]


def test_limits_allow_for_a_series():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, trend = series(rng, 150, 4, 3), series(rng, 150)
        y = X.mean(axis=(1, 2)) * 3 + series(rng, 150)
        model = FunctionalBilinearRegression()
        model.fit(frame(X, trend=trend), y, positions=np.arange(150))
        limits = model.effect(X[:10] - X[-10:])
        true = 3 * (X[:10] - X[-10:]).mean(axis=(1, 2))
        inside = np.mean((limits.lower < true) & (true < limits.upper))
        covered.append([inside, model.summary().covariates.p_value.iloc[0] > 0.05])
    assert (np.mean(covered, axis=0) > 0.83).all()


def test_an_unrelated_cycle_is_no_finding_beside_a_seasonal_x():
    found, times = [], np.arange(300)
    for seed in range(20):
        rng, X, _ = draw(300, seed)
        X += 5 * np.sin(2 * np.pi * (times[:, None, None] / 40 + rng.random((4, 3))))
        y = lfilter([1], [1, -1.877, 0.9025], rng.normal(size=600))[300:]
        model = FunctionalBilinearRegression(n_components=1, smoothing_parameter=1.0)
        found.append(p_value(model.fit(X, y, positions=times)))
    assert np.sum(np.array(found) < 0.05) <= 2


def test_a_slow_signal_is_not_lost_among_flips_of_other_sizes():
    model = FunctionalBilinearRegression(n_components=1, smoothing_parameter=1.0)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = series(rng, 100, 4, 3, memory=0.95)
        y = X.sum(axis=(1, 2)) / 12**0.5 + 0.3 * series(rng, 100)
        assert p_value(model.fit(X, y, positions=np.arange(100))) < 0.05


def test_ten_blocks_of_time_are_held_out_in_five_folds(days):
    X, y, times = days
    rows = np.random.default_rng(0).permutation(120)
    own = FunctionalBilinearRegression(cv=PredefinedSplit(rows // 12 % 5))
    tables = [
        each.fit(X[rows], y[rows], positions=times[rows]).summary().held_out
        for each in (FunctionalBilinearRegression(), own)
    ]
    assert_close(*tables)


def test_near_places_do_not_flatter_the_held_out_error():
    rng = np.random.default_rng(0)
    where = rng.random((200, 2))
    # X and y are unrelated waves, but X tells where a sample lies.
    waves = np.sin(where @ rng.normal(0, 8, (2, 38)) + 7 * rng.random(38))
    X = waves[:, :30].reshape(200, 6, 5) + 0.05 * rng.normal(size=(200, 6, 5))
    y = waves[:, 30:].sum(axis=1) + 0.1 * rng.normal(size=200)
    regions, scattered = (
        FunctionalBilinearRegression(cv=cv).fit(X, y, positions=where).summary()
        for cv in (None, 5)
    )
    assert regions.held_out.rmse.iloc[0] > 1.3 * scattered.held_out.rmse.iloc[0]

"""Predictions for a group, time or place that the training samples tell of."""

import pickle

import numpy as np
import pandas as pd
import pytest
from skfda import FDataGrid
from sklearn.model_selection import GridSearchCV, cross_val_predict
from statsmodels.regression.mixed_linear_model import MixedLM

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from skfda_fblr._core.random_effects import MixedEquations
from tests.helpers import assert_close

GRIDS = np.linspace(0, 1, 4), np.linspace(0, 1, 3)
UNPENALISED = {"n_components": "full", "smoothing_parameter": (0, 0)}


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4, 3))
    return rng, X, X.sum(axis=(1, 2)) / 12**0.5


def frame(X, **columns):
    return pd.DataFrame({"scan": FDataGrid(X, GRIDS), **columns})


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@pytest.fixture(scope="module")
def subjects():
    rng, X, signal = draw(240)
    groups = np.arange(240) % 20
    y = signal + 2 * rng.normal(size=20)[groups] + 0.5 * rng.normal(size=240)
    model = FunctionalBilinearRegression().fit(X[:160], y[:160], groups=groups[:160])
    return model, X[160:], y[160:], groups[160:]


def test_variances_and_effects_are_those_of_statsmodels():
    rng, X, signal = draw(150)
    groups, age = rng.integers(15, size=150), rng.normal(size=150)
    y = signal + age + rng.normal(size=15)[groups] + 0.7 * rng.normal(size=150)
    table = frame(X, age=age)
    model = FunctionalBilinearRegression(**UNPENALISED).fit(table, y, groups=groups)
    columns = np.column_stack([age, np.ones(150), X.reshape(150, -1)])
    exact = MixedLM(y, columns, groups).fit()
    effects = np.ravel(list(exact.random_effects.values()))
    errors = np.sqrt(np.ravel(list(exact.random_effects_cov.values())))
    assert model.group_variance_ == pytest.approx(exact.cov_re.item(), 0.01)
    assert model.noise_variance_ == pytest.approx(exact.scale, 0.01)
    assert_close(model.group_effects_.estimate, effects, 0.005)
    assert_close(model.group_effects_.std_error, errors, 0.005)
    assert_close(model.covariates_.loc["age"], [exact.params[0], exact.bse[0]], 0.005)
    assert_close(model.predict(table, groups=groups), exact.fittedvalues, 0.005)


def test_crossed_variances_are_those_of_statsmodels():
    rng, X, signal = draw(200)
    groups = pd.DataFrame(
        {"site": rng.integers(12, size=200), "year": np.arange(200) % 9}
    )
    y = signal + 0.5 * rng.normal(size=200)
    y += rng.normal(size=12)[groups.site] + 2 * rng.normal(size=9)[groups.year]
    model = FunctionalBilinearRegression(**UNPENALISED).fit(X, y, groups=groups)
    cells = pd.DataFrame(X.reshape(200, -1)).add_prefix("x")
    exact = MixedLM.from_formula(
        "y ~ " + " + ".join(cells),
        groups.join(cells).assign(y=y),
        groups=np.zeros(200),
        vc_formula={"site": "0 + C(site)", "year": "0 + C(year)"},
    ).fit()
    np.testing.assert_allclose(model.group_variance_, exact.vcomp, 0.02)
    assert_close(model.group_effects_.estimate, exact.random_effects[0], 0.01)
    assert {"site variance", "year variance"} <= set(model.summary().variances)
    by_year = model.predict(X, groups=groups[["year"]])
    both = model.predict(X, groups=groups[["year", "site"]])
    assert rmse(both, y) < 0.7 * rmse(by_year, y) < 0.5 * rmse(model.predict(X), y)


def test_a_known_group_is_predicted_better_and_more_surely(subjects):
    model, X, y, groups = subjects
    assert (
        rmse(model.predict(X, groups=groups), y) < 0.7 < rmse(model.predict(X), y) / 2
    )
    low, high = model.predict_interval(X, groups=groups).T
    assert np.mean((low < y) & (y < high)) > 0.88
    assert np.mean(high - low) < np.diff(model.predict_interval(X)).mean() / 2
    assert model.score(X, y, groups=groups) > 0.9


def test_an_unseen_group_changes_nothing(subjects):
    model, X, _, groups = subjects
    assert_close(model.predict(X, True, groups=groups + 100), model.predict(X, True))


def test_the_terms_add_up_with_what_is_known(subjects):
    model, X, y, groups = subjects
    terms, known = (
        model.predict_terms(X, groups=groups),
        model.predict(X, groups=groups),
    )
    assert_close(terms.sum(axis=1), known)
    assert_close(terms["known"], known - model.predict(X))
    assert_close(model.diagnose(X, y, groups=groups).residual, y - known)


def test_a_stored_model_knows_its_groups(subjects):
    model, X, _, groups = subjects
    stored = pickle.loads(pickle.dumps(model))
    assert_close(
        stored.predict(X, True, groups=groups), model.predict(X, True, groups=groups)
    )


@pytest.mark.parametrize("convert", [str, pd.Timestamp], ids=["text", "dates"])
def test_labels_of_another_type_are_refused(subjects, convert):
    model, X, _, groups = subjects
    with pytest.raises(ValueError, match="same type"):
        model.predict(X, groups=list(map(convert, groups.tolist())))


def test_what_fit_was_not_given_is_refused(subjects):
    model, X, y, groups = subjects
    with pytest.raises(ValueError, match="without positions"):
        model.predict(X, positions=groups)
    with pytest.raises(ValueError, match="without groups"):
        FunctionalBilinearRegression().fit(X, y).predict(X, groups=groups)


@pytest.mark.parametrize("family", ["student", "poisson", "negative_binomial", "gamma"])
def test_every_family_uses_the_group(family):
    rng, X, signal = draw(300)
    groups = np.arange(300) % 15
    mean = np.exp(2 + 0.3 * signal + 0.7 * rng.normal(size=15)[groups])
    y = rng.gamma(10, mean / 10) if family == "gamma" else rng.poisson(mean)
    model = FunctionalBilinearRegression(family=family)
    model.fit(X[:200], y[:200], groups=groups[:200])
    X, y, groups, mean = X[200:], y[200:], groups[200:], mean[200:]
    assert (
        rmse(model.predict(X, groups=groups), mean) < rmse(model.predict(X), mean) / 2
    )
    low, high = model.predict_interval(X, groups=groups).T
    assert np.mean((low <= y) & (y <= high)) > 0.87
    assert np.mean(high - low) < 0.7 * np.diff(model.predict_interval(X)).mean()


def test_the_classifier_uses_the_group():
    rng, X, signal = draw(400)
    groups = np.arange(400) % 10
    chance = 1 / (1 + np.exp(-signal - 2 * rng.normal(size=10)[groups]))
    model = FunctionalBilinearClassifier().fit(
        X, rng.random(400) < chance, groups=groups
    )
    known, new = (model.predict_proba(X, groups=g)[:, 1] for g in (groups, None))
    assert rmse(known, chance) < rmse(new, chance) / 2


@pytest.mark.parametrize("n_coordinates", [1, 2])
def test_near_positions_help_and_far_ones_fade(n_coordinates):
    rng, X, signal = draw(300)
    where = rng.uniform(0, 10, (300, n_coordinates))
    y = (
        signal
        + 2 * np.sin(where / n_coordinates).sum(axis=1)
        + 0.3 * rng.normal(size=300)
    )
    model = FunctionalBilinearRegression().fit(X[:220], y[:220], positions=where[:220])
    X, y, where = X[220:], y[220:], where[220:]
    assert rmse(model.predict(X, positions=where), y) < rmse(model.predict(X), y) / 2
    low, high = model.predict_interval(X, positions=where).T
    assert np.mean((low < y) & (y < high)) > 0.88
    assert_close(model.predict(X, True, positions=where + 1e4), model.predict(X, True))


def test_named_columns_equal_arguments_and_are_no_covariates():
    rng, X, signal = draw(90)
    given = {"groups": np.arange(90) % 9, "positions": rng.random(90), "offset": signal}
    y = 2 * signal + rng.normal(size=9)[given["groups"]] + rng.normal(size=90)
    table = frame(X, subject=given["groups"], day=given["positions"], base=signal)
    named = FunctionalBilinearRegression()
    named.fit(table, y, groups="subject", positions="day", offset="base")
    plain = FunctionalBilinearRegression().fit(frame(X), y, **given)
    assert named.covariates_.empty
    assert_close(named.predict(table), plain.predict(frame(X), **given))
    marginal = named.predict(table.drop(columns=["subject", "day"]))
    assert_close(marginal, plain.predict(frame(X), offset=signal))
    with pytest.raises(ValueError, match="names the column 'patient'"):
        named.fit(table, y, groups="patient")


def test_an_offset_as_a_column_needs_no_routing():
    rng, X, signal = draw(90)
    exposure = np.exp(rng.normal(2, 1, 90))
    y, table = (
        rng.poisson(exposure * np.exp(signal / 2)),
        frame(X, log=np.log(exposure)),
    )
    model = FunctionalBilinearRegression(family="poisson")
    search = GridSearchCV(
        model, {"n_components": [1, 2]}, scoring="neg_mean_poisson_deviance", cv=3
    )
    assert -2 < search.fit(table, y, offset="log").best_score_ < 0
    held_out = cross_val_predict(model, table, y, cv=3, params={"offset": "log"})
    assert np.corrcoef(held_out, y)[0, 1] > 0.9


@pytest.mark.parametrize("has_groups", [False, True])
def test_a_site_is_known_even_if_it_tells_nothing_of_other_sites(has_groups):
    rng, X, signal = draw(60)
    sites = np.arange(60) % 10
    y = signal + 2 * rng.normal(size=10)[sites] + 0.4 * rng.normal(size=60)
    given = {"positions": sites} | ({"groups": sites} if has_groups else {})
    model = FunctionalBilinearRegression().fit(X, y, **given)
    assert rmse(model.predict(X, **given), y) < 0.5
    if has_groups:
        assert rmse(model.predict(X, groups=sites), y) < 0.5


def test_a_mean_needs_no_solve_for_each_sample(subjects, monkeypatch):
    model, X, _, groups = subjects
    expected = model.predict(X, True, groups=groups)[0]
    monkeypatch.delattr(MixedEquations, "posterior_variance")
    assert_close(model.predict(X, groups=groups), expected)


def test_a_process_counts_only_as_far_as_distant_blocks_bear_it_out():
    # Neighbours suggest a long memory, but half a cycle away the sign has turned.
    rng, X, signal = draw(400)
    times = np.arange(400)
    y = signal + 2 * np.sin(2 * np.pi * times / 40) + 0.1 * rng.normal(size=400)
    seen = times // 30 % 3 != 1
    model = FunctionalBilinearRegression().fit(X[seen], y[seen], positions=times[seen])
    X, y, times = X[~seen], y[~seen], times[~seen]
    assert rmse(model.predict(X, positions=times), y) < 1.05 * rmse(model.predict(X), y)

"""Findings with few groups, uneven noise, and covariates that separate the outcomes."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from skfda_fblr._model.report.bands import error_draws
from tests.estimators.test_known import UNPENALISED, draw, frame
from tests.estimators.test_positions import p_value

POISSON = FunctionalBilinearRegression(family="poisson")


@pytest.mark.parametrize("n_groups", [4, 6, 10, 12])
def test_a_treatment_of_whole_groups_gets_the_t_test_of_their_means(n_groups):
    rng, X, signal = draw(120, n_groups)
    groups = np.arange(120) // (120 // n_groups)
    noise = rng.normal(size=n_groups)[groups] + 0.3 * rng.normal(size=120)
    table = frame(X, treated=1.0 * (groups < n_groups // 2))
    model = FunctionalBilinearRegression().fit(table, signal + noise, groups=groups)
    exact = stats.ttest_ind(*noise.reshape(2, n_groups // 2, -1).mean(axis=2))
    row, limits = model.summary().covariates.iloc[0], exact.confidence_interval()
    assert row.upper - row.lower == pytest.approx(limits.high - limits.low, rel=0.15)
    assert row.p_value == pytest.approx(exact.pvalue, abs=0.08)


def test_uneven_noise_gives_whites_standard_error():
    rng, X, signal = draw(1500)
    dose = rng.normal(size=1500)
    y = signal + np.exp(0.5 * dose) * rng.normal(size=1500)
    model = FunctionalBilinearRegression(**UNPENALISED).fit(frame(X, dose=dose), y)
    ols = sm.OLS(y, np.column_stack([dose, np.ones(1500), X.reshape(1500, -1)])).fit()
    found = model.covariates_.std_error.iloc[0]
    assert found == pytest.approx(ols.HC3_se[0], rel=0.12)
    assert found > 1.25 * ols.bse[0]


def test_noise_that_grows_with_x_is_no_finding():
    found = []
    for seed in range(10):
        rng, X, _ = draw(120, seed)
        size = np.exp(0.7 * rng.normal(size=120))
        model = FunctionalBilinearRegression(n_components=1)
        y = np.clip(size * rng.normal(size=120), -4, 4)
        found.append(p_value(model.fit(X * size[:, None, None], y)))
    assert np.sum(np.array(found) < 0.05) <= 1


def test_one_outlier_is_no_finding():
    rng, X, _ = draw(100)
    X[0], y = 50 * X[0], np.r_[50, rng.normal(size=99)]
    assert p_value(FunctionalBilinearRegression(family="student").fit(X, y)) > 0.05


@pytest.mark.parametrize(("n_subjects", "has_test"), [(4, False), (9, True)])
def test_subjects_with_one_y_each_count_once(n_subjects, has_test):
    rng, X, _ = draw(8 * n_subjects)
    groups = np.arange(len(X)) // 8
    X = rng.normal(size=(n_subjects, 4, 3))[groups] + 0.5 * X
    model = FunctionalBilinearRegression()
    model.fit(X, rng.normal(size=n_subjects)[groups], groups=groups)
    assert p_value(model) > 0.05 if has_test else np.isnan(p_value(model))
    assert any("no test" in note for note in model.summary().notes) != has_test


def test_a_group_of_zero_counts_is_a_large_effect():
    rng, X, signal = draw(120)
    groups = np.arange(120) // 10
    y = rng.poisson(30 * np.exp(0.3 * signal)) * (groups > 0)
    model = POISSON.fit(X, y, groups=groups)
    assert model.group_variance_ > 1
    assert model.dispersion_ < 1.5
    assert model.group_effects_.estimate[0] < -3


def test_a_level_with_no_events_is_named_and_harms_nothing():
    rng, X, signal = draw(120)
    site = np.repeat(["a", "b", "c"], 40)
    kept = site != "c"
    y = rng.poisson(10 * np.exp(0.3 * signal) * rng.gamma(3, 1 / 3, 120)) * kept
    without = POISSON.fit(frame(X[kept], site=site[kept]), y[kept]).dispersion_
    model = POISSON.fit(table := frame(X, site=site, age=rng.random(120)), y)
    assert model.dispersion_ == pytest.approx(without, rel=0.1)
    # Firth's estimate gives the level half an event in all.
    assert model.predict(table)[~kept].sum() == pytest.approx(0.5, rel=0.05)
    assert model.covariates_.std_error.max() < 5
    assert any("['site']" in note for note in model.summary().notes)


def test_a_covariate_that_separates_the_classes_leaves_no_test():
    rng, X, _ = draw(80)
    marker = rng.normal(size=80)
    model = FunctionalBilinearClassifier().fit(frame(X, marker=marker), marker > 0)
    summary = model.summary()
    assert np.isnan(p_value(model))
    assert summary.covariates.upper.iloc[0] < 1000
    assert any("['marker']" in note for note in summary.notes)


def test_a_pooled_fit_is_no_surer_than_clustered_errors_allow():
    rng, within, _ = draw(1000)
    _, between, signal = draw(100, 1)
    groups = np.arange(1000) // 10
    X, dose = between[groups] + 0.3 * within, rng.normal(size=100)[groups]
    y = (signal + 0.3 * rng.normal(size=100))[groups] + 0.05 * rng.normal(size=1000)
    model = FunctionalBilinearRegression().fit(frame(X, dose=dose), y, groups=groups)
    assert model.candidates_.weight.filter(like="no random effects").sum() > 0.99
    ols = sm.OLS(y, np.column_stack([dose, np.ones(1000), X.reshape(1000, -1)]))
    clustered = ols.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse[0]
    assert model.covariates_.std_error.iloc[0] > clustered > 2 * ols.fit().bse[0]


def test_bands_have_the_tails_of_t_where_few_groups_tell_the_effect():
    rng, X, _ = draw(120)
    groups = np.arange(120) // 20
    X = (groups < 3)[:, None, None] + 1e-3 * X
    y = 20 * X.mean(axis=(1, 2)) + rng.normal(size=6)[groups]
    model = FunctionalBilinearRegression()
    model.fit(X, y + 0.3 * rng.normal(size=120), groups=groups)
    wide, narrow = (
        np.mean(high.data_matrix - low.data_matrix)
        for low, high in (model.confidence_bands(level).coef for level in (0.99, 0.5))
    )
    # Two sets of three groups leave four degrees of freedom.
    exact = stats.t.ppf(0.995, 4) / stats.t.ppf(0.75, 4)
    assert wide / narrow > 0.95 * exact


def test_bands_have_the_tails_of_t_where_few_numbers_tuned_the_prior():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3, 2))
    y = X.sum(axis=(1, 2)) + rng.normal(size=300)
    model = FunctionalBilinearRegression(n_components=1).fit(X, y)
    wide, narrow = (
        high.data_matrix - low.data_matrix
        for low, high in (model.confidence_bands(level).coef for level in (0.99, 0.5))
    )
    # A term on 3 × 2 points has four parameters.
    exact = stats.t.ppf(0.995, 4) / stats.t.ppf(0.75, 4)
    np.testing.assert_allclose(wide / narrow, exact, rtol=1e-3)


def test_a_few_far_samples_do_not_hide_an_effect():
    rng, X, signal = draw(100)
    y = signal + rng.normal(size=100)
    X[:6] = 100 * rng.normal(size=(6, 4, 3))
    model = FunctionalBilinearRegression(n_components=1, smoothing_parameter=1.0)
    assert p_value(model.fit(X, y)) < 0.01


@pytest.mark.parametrize("case", ["second grouping", "visits", "fixed penalties"])
def test_one_y_for_each_subject_counts_once_however_it_is_fitted(case):
    subjects, visits, found = np.arange(60) % 10, np.arange(60) // 10, []
    given = {
        "second grouping": {"groups": np.column_stack([visits, subjects])},
        "visits": {"groups": subjects, "positions": visits},
    }.get(case, {"groups": subjects})
    for seed in range(8):
        rng, X, _ = draw(60, seed)
        X, y = rng.normal(size=(10, 4, 3))[subjects] + 0.5 * X, rng.normal(size=10)
        model = FunctionalBilinearRegression(n_components=1)
        if case == "fixed penalties":
            with pytest.warns(UserWarning, match="never varies within a group"):
                model.set_params(smoothing_parameter=1.0).fit(X, y[subjects], **given)
        else:
            model.fit(X, y[subjects], **given)
        found.append(p_value(model))
    assert np.sum(np.array(found) < 0.05) <= 1


def test_a_process_may_be_left_with_one_site_to_test_on():
    rng, X, _ = draw(60)
    groups = np.column_stack([np.arange(60) // 10, np.arange(60) % 10])
    model = FunctionalBilinearRegression(n_components=1)
    model.fit(
        X, rng.normal(size=10)[groups[:, 1]], groups=groups, positions=groups[:, 0]
    )
    assert p_value(model) > 0.05


@pytest.mark.parametrize("seed", range(3))
def test_simultaneous_bands_allow_for_a_prior_that_was_estimated(seed):
    # With 10 samples of 120 cells, the error is mostly the prior's shrinkage.
    X = np.random.default_rng(seed).normal(size=(10, 12, 10))
    model = FunctionalBilinearRegression().fit(X, X.sum(axis=(1, 2)))
    equation, rng = model._results[0], np.random.default_rng(0)
    known = replace(equation.coefficients[0], criterion=None)
    estimated, given = (
        np.quantile(np.sum(error_draws(each, 0, 1000, rng, np.inf) ** 2, (1, 2)), 0.99)
        for each in (equation, replace(equation, coefficients=[known]))
    )
    assert estimated > 1.1**2 * given

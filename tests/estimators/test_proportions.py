"""Shares of successes, out of a known number of trials."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from sklearn.model_selection import cross_val_predict, cross_val_score

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    PACEImputer,
)
from skfda_fblr.plotting import PositionPlot, ResidualPlot, plot_summary
from tests.estimators.studies import Study, as_fdata, functions, study
from tests.estimators.test_families import unpenalised
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def binomial(**options):
    return FunctionalBilinearRegression(family="binomial", **options)


def shares(n=120, trials=(1, 40), level=0.0, excess=1.0, seed=0):
    """Return surfaces, shares, trials and the true probabilities."""
    rng = np.random.default_rng(seed)
    values, signal = functions(rng, n)
    trials, truth = rng.integers(*trials, n), expit(level + signal)
    chances = truth
    if excess > 1:
        size = (trials - excess) / (excess - 1)
        chances = rng.beta(truth * size, (1 - truth) * size)
    return as_fdata(values), rng.binomial(trials, chances) / trials, trials, truth


def with_shares(data, spread=0.0):
    """Take a Gaussian study's y for the logit."""
    rng = np.random.default_rng(1)
    trials = rng.integers(5, 30, len(data.y))
    chances = expit(data.y / 4 + rng.normal(0, spread, len(trials)))
    y = rng.binomial(trials, chances) / trials
    offset = {name: value / 4 for name, value in data.offset.items()}
    return Study("binomial", data.X, y, {**data.extras, **offset, "trials": trials})


def noisy_logits(n, spread, seed=0):
    """Return surfaces, shares of 3 to 3,000 trials, and those trials."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3, 2))
    trials = np.round(10 ** rng.uniform(0.5, 3.5, n))
    chances = expit(X.sum(axis=(1, 2)) / 4 + rng.normal(0, spread, n))
    return X, rng.binomial(trials.astype(int), chances) / trials, trials


def covered(limits, y):
    return np.mean((limits[:, 0] <= y) & (y <= limits[:, 1]))


@pytest.fixture(scope="module")
def fitted():
    X, y, trials, _ = shares()
    return binomial().fit(X, y, trials=trials), X, y, trials


@pytest.mark.parametrize("spread", [0, 1])
def test_equals_a_generalised_linear_model(spread):
    data = with_shares(study("gaussian", "covariates offset", n=300), spread)
    model, design = unpenalised(data)
    trials = data.extras["trials"]
    growth = model._results[0].family.slope * (trials - trials.mean())
    factors = 1 + growth / model.dispersion_
    weights = {"var_weights": trials / factors}
    glm = sm.GLM(data.y, design, sm.families.Binomial(), **weights, **data.offset)
    pearson = glm.fit(scale="X2").scale
    assert model.dispersion_ == (pytest.approx(pearson, rel=0.05) if spread else 1)
    other = glm.fit(tol=1e-12, scale=float(model.dispersion_))
    assert_close(data.means(model), other.mu, 1e-4)
    assert_close(model.covariates_["coef"], other.params[-3:], 1e-4)
    assert_close(model.covariates_["std_error"], other.bse[-3:], 1e-3)
    limits = model.predict_interval(data.X, 0.9, of="mean", **data.offset)
    expected = other.get_prediction(design, **data.offset).conf_int(alpha=0.1)
    assert_close(limits, expected, 5e-3)
    leverage = model.diagnose(data.X, **data.extras)["leverage"]
    assert_close(leverage, other.get_hat_matrix_diag(observed=False), 1e-3)
    summary = model.summary()
    assert summary.model.startswith("binomial family, logit link")
    left_out = np.mean(factors * (other.resid_deviance / (1 - leverage)) ** 2)
    assert summary.held_out["deviance"].item() == pytest.approx(left_out, rel=0.02)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"n_components": 1, "smoothing_parameter": 1e-3}, 1e-3), ({}, 0.03)],
)
def test_agrees_with_the_classifier_on_one_row_for_each_trial(options, tolerance):
    X, y, trials, _ = shares(100, (4, 12))
    rows = np.repeat(np.arange(100), trials)
    labels = np.concatenate(
        [np.arange(t) < round(s * t) for s, t in zip(y, trials, strict=True)]
    )
    order = np.random.default_rng(0).permutation(len(rows))
    ours = binomial(**options).fit(X, y, trials=trials)
    other = FunctionalBilinearClassifier(**options).fit(X[rows[order]], labels[order])
    assert_close(ours.predict(X), other.predict_proba(X)[:, 1], tolerance)
    box = {"s": (X.grid_points[0][0], X.grid_points[0][3])}
    assert_close(ours.effect(box), other.effect(box), 5 * tolerance)


def test_single_trials_are_the_classifier_and_need_no_argument():
    X, y, *_ = shares(trials=(1, 2))
    ours, other = binomial().fit(X, y), FunctionalBilinearClassifier().fit(X, y)
    assert_close(ours.predict(X), other.predict_proba(X)[:, 1])
    assert set(ours.predict_interval(X).ravel()) == {0, 1}
    assert not hasattr(ours, "dispersion_")


def test_whole_weights_repeat_samples_under_fixed_penalties():
    X, y, trials, _ = shares()
    model = binomial(n_components=1, smoothing_parameter=1e-6)
    assert model.fit(X, y, np.full(120, 3), trials=trials).dispersion_ == 1


@pytest.mark.parametrize(
    ("trials", "level", "excess"),
    [((20, 400), 0, 1), ((20, 400), 0, 6), ((10**7, 10**8), -14, 1)],
)
def test_intervals_hold_new_shares(trials, level, excess):
    X, y, trials, truth = shares(1200, trials, level, excess)
    model = binomial().fit(X[:200], y[:200], trials=trials[:200])
    X, y, trials, truth = X[200:], y[200:], trials[200:], truth[200:]
    assert model.dispersion_ == pytest.approx(excess, rel=0.3)
    limits = model.predict_interval(X, 0.9, trials=trials)
    assert_close(limits * trials[:, None], np.round(limits * trials[:, None]), 1e-12)
    for rows in trials < np.median(trials), trials >= np.median(trials):
        assert 0.87 < covered(limits[rows], y[rows]) < 0.97
    mean, std = model.predict(X, return_std=True, trials=trials)
    assert np.std((y - mean) / std) == pytest.approx(1, abs=0.2)
    assert np.median(np.abs(np.log(mean / truth))) < 0.06
    assert model.diagnose(X, y, trials=trials)["studentised"].std() == pytest.approx(
        1, abs=0.2
    )
    assert ResidualPlot(model, X, y, trials=trials).residuals.std() == pytest.approx(
        1, abs=0.2
    )


def test_intervals_hold_at_few_and_at_many_trials():
    X, y, trials = noisy_logits(1100, 0.3)
    model = binomial().fit(X[:300], y[:300], trials=trials[:300])
    X, y, trials = X[300:], y[300:], trials[300:]
    limits = model.predict_interval(X, 0.8, trials=trials)
    mean, std = model.predict(X, return_std=True, trials=trials)
    for rows in trials < 30, (trials >= 30) & (trials < 500), trials >= 500:
        assert 0.7 < covered(limits[rows], y[rows]) < 0.96
        assert np.std(((y - mean) / std)[rows]) == pytest.approx(1, abs=0.25)


def test_covariates_agree_with_a_glm_that_knows_the_correlation():
    rng = np.random.default_rng(0)
    X, (_, _, trials) = as_fdata(functions(rng, 600)[0]), noisy_logits(600, 0)
    dose, factors = rng.normal(size=600), 1 + (trials - 1) / 50
    mean = expit(dose / 2)
    y = rng.binomial(trials.astype(int), rng.beta(49 * mean, 49 * (1 - mean))) / trials
    model = binomial().fit(pd.DataFrame({"X": X, "dose": dose}), y, trials=trials)
    glm = sm.GLM(
        y, sm.add_constant(dose), sm.families.Binomial(), var_weights=trials / factors
    ).fit()
    coef, error = model.covariates_.loc["dose", ["coef", "std_error"]]
    assert coef == pytest.approx(glm.params[1], abs=glm.bse[1] / 2)
    assert error == pytest.approx(glm.bse[1], rel=0.15)
    assert model.dispersion_ == pytest.approx(factors.mean(), rel=0.25)


def test_a_few_samples_of_many_trials_do_not_hide_an_effect():
    X, y, trials = noisy_logits(100, 0.6)
    trials[np.argsort(trials)[-3:]] *= 10**4
    assert (
        binomial().fit(X, y, trials=trials).summary().predictors.p_value.item() < 0.01
    )


def test_a_model_stored_with_one_factor_keeps_it_at_any_trials():
    X, y, trials = noisy_logits(100, 0.5)
    state = binomial().fit(X, y, trials=trials).__getstate__()
    del state["_equations"][0]["family"]["slope"]
    model = binomial()
    model.__setstate__(state)
    mean, few = model.predict(X, return_std=True, trials=200)
    many = model.predict(X, return_std=True, trials=2000)[1]
    factors = (few**2 - many**2) / (mean * (1 - mean) * (1 / 200 - 1 / 2000))
    assert_close(
        factors / model._results[0].inflation ** 2 / model.dispersion_, 1, 0.05
    )


@pytest.fixture(scope="module")
def herds():
    """Groups that differ much, in a rare outcome whose level is in the offset."""
    rng = np.random.default_rng(0)
    values, signal = functions(rng, 1400)
    groups = np.r_[np.arange(400) // 4, np.arange(100, 1100)]
    effects = 1.5 * stats.norm.ppf((np.arange(100) + 0.5) / 100)
    effects = np.r_[rng.permutation(effects), 1.5 * rng.normal(size=1000)]
    y = rng.binomial(200, expit(signal / 2 + effects[groups] - 2)) / 200
    X = as_fdata(values)
    model = binomial().fit(X[:400], y[:400], groups=groups[:400], offset=-2, trials=200)
    return model, X, y, groups


def test_new_groups_get_their_mean_and_their_spread(herds):
    model, X, y, _ = herds
    assert model.group_variance_ == pytest.approx(1.5**2, rel=0.2)
    mean, std = model.predict(X[400:], True, offset=-2, trials=200)
    assert mean.mean() == pytest.approx(y[400:].mean(), rel=0.1)
    assert np.std((y[400:] - mean) / std) == pytest.approx(1, abs=0.1)
    assert model._results[0].inflation < 1.1
    low, high = model.predict_interval(X[400:], 0.8, offset=-2, trials=200).T
    assert 0.06 < np.mean(y[400:] < low) < 0.13
    assert 0.06 < np.mean(y[400:] > high) < 0.13


def test_known_groups_get_narrow_intervals(herds):
    model, X, y, groups = herds
    given = {"offset": -2, "trials": 200}
    known = model.predict_interval(X[:400], groups=groups[:400], **given)
    assert covered(known, y[:400]) > 0.93
    assert (
        np.ptp(known, axis=1).mean()
        < np.ptp(model.predict_interval(X[:400], **given), axis=1).mean() / 3
    )


@pytest.mark.parametrize(
    ("features", "options"),
    [
        ("several covariates groups weights", {}),
        ("positions", {}),
        ("covariates", {"nonlinear": True}),
        ("gaps", {"imputer": PACEImputer()}),
        ("", {"smoothing_parameter": "igcv"}),
        ("", {"smoothing_parameter": "cv", "n_components": 1}),
    ],
)
def test_works_with_the_rest(features, options):
    data = with_shares(study("gaussian", features, n=100))
    if features == "positions":
        data = replace(data, extras={**data.extras, "positions": np.arange(100)})
    model, trials = data.fit(**options), data.extras["trials"]
    model = pickle.loads(pickle.dumps(model))
    assert model.summary().predictors["p_value"].iloc[0] < 0.01
    assert covered(model.predict_interval(data.X, trials=trials), data.y) > 0.9
    assert model.diagnose(data.X, data.y, trials=trials)["is_outlier"].mean() < 0.03
    assert_close(expit(model.predict_terms(data.X).sum(axis=1)), model.predict(data.X))
    low, high = model.confidence_bands(predictor="X").coef
    assert (low.data_matrix < high.data_matrix).all()


def test_plots(fitted):
    model, X, y, trials = fitted
    points = plot_summary(model, X, y).axes[0].collections[0].get_offsets()
    assert any(np.allclose(column, y) for column in points.T)
    along = PositionPlot(model, X, y, trials=trials).residuals
    assert_close(along, ResidualPlot(model, X, y, trials=trials).residuals)


def test_a_named_column_is_no_covariate_and_is_read_again(fitted):
    model, X, y, trials = fitted
    frame = pd.DataFrame({"X": X, "n": trials})
    named = binomial().fit(frame, y, trials="n")
    assert named.covariates_.empty
    assert_close(
        named.predict_interval(frame), model.predict_interval(X, trials=trials)
    )
    assert_close(
        named.diagnose(frame, y)["studentised"],
        model.diagnose(X, y, trials=trials)["studentised"],
    )
    assert_close(named.predict(frame[["X"]]), model.predict(X))
    assert named.score(frame, y) == pytest.approx(model.score(X, y))
    by_name = cross_val_predict(binomial(), frame, y, cv=2, params={"trials": "n"})
    assert sklearn.metrics.r2_score(y, by_name) > 0.5


def test_trials_are_routed_without_being_asked_for(fitted):
    _, X, y, trials = fitted
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(binomial(), X, y, cv=2, params={"trials": trials})
    assert scores.min() > 0.5


def test_each_response_may_have_its_own_trials(fitted):
    model, X, y, trials = fitted
    more = np.random.default_rng(1).binomial(500, model.predict(X)) / 500
    Y, both = pd.DataFrame({"a": y, "b": more}), pd.DataFrame({"b": 500, "a": trials})
    limits = binomial().fit(X, Y, trials=both).predict_interval(X, trials=both)
    assert np.abs(limits[:, 0] - model.predict_interval(X, trials=trials)).mean() < 0.01
    assert np.ptp(limits[:, 1], axis=1).max() < 0.12


def test_a_level_with_no_successes_shares_half_of_one(fitted):
    _, X, y, trials = fitted
    is_empty = np.arange(120) % 10 == 0
    frame = pd.DataFrame({"X": X, "site": np.where(is_empty, "b", "a")})
    model = binomial().fit(frame, y * ~is_empty, trials=trials)
    assert model.predict(frame[is_empty]) @ trials[is_empty] == pytest.approx(
        0.5, rel=0.05
    )
    assert any("half a contrary" in note for note in model.summary().notes)


def test_a_sample_of_no_weight_needs_no_trials(fitted):
    _, X, y, trials = fitted
    is_kept = np.arange(120) > 0
    model = binomial().fit(
        X, np.where(is_kept, y, np.nan), 1 * is_kept, trials=trials * is_kept
    )
    assert_close(
        model.predict(X), binomial().fit(X[1:], y[1:], trials=trials[1:]).predict(X)
    )


def test_bad_input_is_named(fitted):
    model, X, y, trials = fitted
    for words, values, given in [
        ("Divide the successes", y * trials, trials),
        ("not as sample_weight", y, None),
        ("0 throughout", 0 * y, trials),
        ("1 throughout", 0 * y + 1, trials),
        ("at least 1, but holds 0", y, trials - trials.min()),
        ("whole numbers of at least 1, but holds 2.5", y, 2.5),
        ("trials has 2 columns", y, np.c_[trials, trials]),
        ("trials", y, trials[1:]),
        ("names the column 'n'", y, "n"),
    ]:
        with pytest.raises(ValueError, match=words):
            binomial().fit(X, values, trials=given)
    with pytest.raises(ValueError, match="only for the regressor with family"):
        FunctionalBilinearRegression(family="poisson").fit(X, y, trials=trials)
    with pytest.raises(ValueError, match="only for the regressor with family"):
        FunctionalBilinearRegression().fit(X, y).predict_interval(X, trials=trials)
    with pytest.raises(ValueError, match="pass trials="):
        model.predict_interval(X)
    with pytest.raises(ValueError, match="Divide the successes"):
        model.diagnose(X, y * trials, trials=trials)
    with pytest.warns(UserWarning, match="whole numbers of successes"):
        binomial().fit(X, y, trials=trials + 1)
    assert_close(
        binomial().fit(X, y.astype("float32"), trials=trials).predict(X),
        model.predict(X),
        1e-4,
    )

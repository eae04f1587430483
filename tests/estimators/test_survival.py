"""Cox's model, as a user meets it."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from skfda import FDataGrid
from skfda.representation.basis import MonomialBasis
from sklearn.model_selection import (
    GridSearchCV,
    LeaveOneOut,
    TimeSeriesSplit,
    cross_val_predict,
)
from statsmodels.duration.hazard_regression import PHReg

from skfda_fblr import FunctionalBilinearSurvival, PACEImputer
from skfda_fblr.plotting import ResidualPlot, plot_summary
from tests.helpers import assert_close

GRID = np.linspace(0, 1, 5)
WAVES = np.array([np.ones(5), np.cos(np.pi * GRID), np.cos(2 * np.pi * GRID)])


def surfaces(n, rng):
    """Return smooth surfaces, and a standard normal feature of them."""
    scores = rng.normal(size=(n, 3, 3))
    values = WAVES.T @ scores @ WAVES + 0.1 * rng.normal(size=(n, 5, 5))
    return FDataGrid(values, [GRID, GRID]), scores[:, 1, 0]


def outcomes(log_hazard, rng, visits=None):
    time, end = (
        rng.exponential(np.exp(-log_hazard)),
        rng.exponential(3, len(log_hazard)),
    )
    seen = np.minimum(time, end)
    seen = seen if visits is None else np.ceil(visits * seen)
    return pd.DataFrame({"event": time < end, "time": seen})


def study(n=200, seed=0, visits=None):
    rng = np.random.default_rng(seed)
    (X, signal), age = surfaces(n, rng), rng.normal(size=n)
    truth = signal + 0.5 * age
    return pd.DataFrame({"X": X, "age": age}), outcomes(truth, rng, visits), truth


def unpenalised(**options):
    options = {"n_components": "full", "coef_basis": MonomialBasis(n_basis=3)} | options
    return FunctionalBilinearSurvival(smoothing_parameter=0, **options)


def small(visits=None, n=120):
    """Return a study whose cells are its columns, with those columns."""
    rng = np.random.default_rng(1)
    cells, age = rng.normal(size=(n, 3, 3)), rng.normal(size=n)
    X = pd.DataFrame({"X": FDataGrid(cells, [GRID[::2]] * 2), "age": age})
    y = outcomes(cells[:, 0, 0] - cells[:, 1, 2] + age, rng, visits)
    columns = np.column_stack([age, cells.reshape(n, -1)])
    return X, y, columns - columns.mean(axis=0)


@pytest.fixture(scope="module")
def fitted():
    X, y, truth = study()
    return FunctionalBilinearSurvival().fit(X, y), X, y, truth


@pytest.mark.parametrize("visits", [None, 3])
@pytest.mark.parametrize("has_offset", [False, True])
def test_with_no_penalty_it_is_statsmodels_phreg(visits, has_offset):
    X, y, columns = small(visits)
    offset = 3 + np.sin(np.arange(len(y))) if has_offset else None
    model = unpenalised().fit(X, y, offset=offset)
    rival = PHReg(y.time, columns, y.event, ties="efron", offset=offset).fit()
    assert_allclose(model.covariates_.iloc[0], [rival.params[0], rival.bse[0]], 1e-4)
    expected = columns @ rival.params + (offset - offset.mean() if has_offset else 0)
    assert_allclose(model.predict(X, offset=offset), expected, atol=1e-4)
    effects = model.effect(np.eye(9).reshape(9, 3, 3))
    assert_allclose(effects.estimate, rival.params[1:], atol=1e-4)
    assert_allclose(effects.std_error, rival.bse[1:], rtol=1e-4)


def test_two_predictors_with_no_penalty_are_phreg_too():
    X, y, columns = small()
    more = np.random.default_rng(2).normal(size=(len(y), 3))
    X["curve"] = FDataGrid(more, GRID[::2])
    model = unpenalised().fit(X, y)
    rival = PHReg(y.time, np.hstack([columns, more]), y.event, ties="efron").fit()
    assert_allclose(model.covariates_.iloc[0], [rival.params[0], rival.bse[0]], 1e-3)
    effects = model.effect(np.eye(3), predictor="curve")
    assert_allclose(effects.std_error, rival.bse[-3:], rtol=1e-3)


def test_survival_curves_are_breslows_steps():
    X, y, columns = small()
    risks = np.exp(columns @ PHReg(y.time, columns, y.event).fit().params)
    steps = y.event / [risks[y.time >= time].sum() for time in y.time]
    times = np.sort([0, 0.3, 1.1, y.time[y.event].iloc[0], y.time.max()])
    expected = np.exp(-np.outer(risks, [steps[y.time <= t].sum() for t in times]))
    model = unpenalised().fit(X, y)
    curves = model.predict_survival_function(X)
    assert_allclose(curves(times)[..., 0], expected, atol=1e-4)
    assert_allclose(
        curves[:2](times[:2, None], aligned=False).ravel()[1], expected[1, 1], 1e-3
    )
    assert np.isnan(curves(times[-1] + 1)).all()
    for grid in times, times[2]:
        on_grid = model.predict_survival_function(X, grid)
        assert_allclose(on_grid.data_matrix, curves(grid))
    for grid in [2, 1], [-1, 1], [1e3], [], "year", [np.nan]:
        with pytest.raises(ValueError, match="ascending numbers from 0"):
            model.predict_survival_function(X, grid)


def test_weights_repeat_or_drop_samples():
    X, y, _ = small(3)
    counts = np.arange(len(y)) % 4
    rows = np.repeat(np.arange(len(y)), counts)
    repeated = unpenalised().fit(*(a.iloc[rows].reset_index(drop=True) for a in (X, y)))
    y.loc[counts == 0, "time"] = np.nan
    weighted = unpenalised().fit(X, y, counts)
    assert_allclose(weighted.covariates_, repeated.covariates_, rtol=1e-4)
    assert weighted.score(X, y, counts) == pytest.approx(
        repeated.score(X.iloc[rows], y.iloc[rows])
    )


def test_the_default_finds_the_log_hazard_and_bounds_it(fitted):
    model, X, _, truth = fitted
    assert model.predict(X).mean() == pytest.approx(0, abs=0.02)
    assert np.std(model.predict(X) - truth) < 0.35
    low, high = model.predict_interval(X).T
    assert np.mean((low < truth - truth.mean()) & (truth - truth.mean() < high)) > 0.85
    assert np.median(high - low) < 1.5
    summary = model.summary()
    assert summary.predictors.p_value.item() < 0.001
    new = model.score(*study(2000, 1)[:2])
    assert summary.held_out.concordance.item() == pytest.approx(new, abs=0.04)
    assert "events" in summary.data
    assert "finds no effect that changes with time" in summary.notes[0]


def test_only_the_order_of_the_times_counts_in_any_container(fitted):
    model, X, y, _ = fitted
    rows = np.argsort(y.time.to_numpy())
    named = np.array(
        list(zip(y.event, y.time.rank() - 1, strict=True)), [("died", "?"), ("d", "i4")]
    )
    other = FunctionalBilinearSurvival().fit(X.iloc[rows], named[rows])
    assert_allclose(other.predict(X), model.predict(X), atol=1e-4)
    swapped = y[["time", "event"]].astype(float)
    for form in named, swapped, swapped.to_records(index=False):
        assert model.score(X, form) == model.score(X, y)


def test_useless_surfaces_have_a_held_out_concordance_near_a_half():
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, y = surfaces(200, rng)[0], outcomes(np.zeros(200), rng)
        summary = FunctionalBilinearSurvival().fit(X, y).summary()
        found.append(summary.held_out.concordance.item())
    assert 0.4 < np.mean(found) < 0.55


@pytest.mark.parametrize("culprit", ["X", "arm"])
def test_an_effect_that_fades_is_named(culprit):
    rng = np.random.default_rng(1)
    (X, signal), arm = surfaces(400, rng), rng.choice(["a", "b", "c"], 400)
    risk = np.exp(1.5 * (signal if culprit == "X" else arm == "b"))
    early = rng.exponential(1 / risk)
    time = np.where(early < 0.4, early, 0.4 + rng.exponential(size=400))
    y = pd.DataFrame({"event": True, "time": time})
    model = FunctionalBilinearSurvival().fit(pd.DataFrame({"X": X, "arm": arm}), y)
    note = model.summary().notes[0]
    assert note.startswith(f"The hazards are not proportional in {culprit} (p")
    assert note.count("(p") == 1


def test_groups_share_a_frailty_that_known_groups_use_and_new_ones_average_over():
    rng = np.random.default_rng(0)
    (X, signal), groups = surfaces(600, rng), np.arange(600) // 15
    frailty = rng.normal(size=40)
    y = outcomes(signal + frailty[groups], rng)
    model = FunctionalBilinearSurvival().fit(X, y, groups=groups)
    assert model.group_variance_ == pytest.approx(frailty.var(), rel=0.3)
    assert np.corrcoef(model.group_effects_.estimate, frailty)[0, 1] > 0.9
    assert model.score(X, y, groups=groups) > model.score(X, y) + 0.05
    times = np.array([0.2, 2.0])
    hazards = np.exp(signal)[:, None] * times
    known = model.predict_survival_function(X, times, groups=groups).data_matrix[..., 0]
    assert (
        np.abs(known - np.exp(-hazards * np.exp(frailty[groups, None]))).mean() < 0.07
    )
    marginal = np.exp(-hazards[..., None] * np.exp(frailty)).mean(axis=2)
    new = model.predict_survival_function(X, times).data_matrix[..., 0]
    assert np.abs(new - marginal).mean() < 0.035


def test_hazard_ratios_are_those_within_a_group():
    slopes, groups = [], np.arange(300) // 10
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, signal = surfaces(300, rng)
        y = outcomes(signal + 1.3 * rng.normal(size=30)[groups], rng)
        model = FunctionalBilinearSurvival().fit(X, y, groups=groups)
        slopes.append(np.polyfit(signal, model.predict(X), 1)[0])
    assert np.mean(slopes) == pytest.approx(1, abs=0.15)


def test_a_hazard_that_drifts_with_the_date_of_entry_is_predicted():
    rng = np.random.default_rng(0)
    (X, signal), day = surfaces(300, rng), np.arange(300.0)
    drift = 1.5 * np.sin(day / 25)
    y = outcomes(signal + drift, rng)
    model = FunctionalBilinearSurvival().fit(X, y, positions=day)
    added = model.predict(X, positions=day) - model.predict(X)
    assert np.corrcoef(added, drift)[0, 1] > 0.9
    assert "serial variance" in model.summary().variances


def test_follow_up_that_shortens_along_the_rows_raises_no_alarm():
    rng = np.random.default_rng(0)
    time, end = rng.exponential(3, 400), np.linspace(2, 0.01, 400)
    y = pd.DataFrame({"event": time < end, "time": np.minimum(time, end)})
    model = FunctionalBilinearSurvival().fit(surfaces(400, rng)[0], y)
    assert "neighbouring rows" not in str(model.summary())


def test_replicates_share_a_frailty_only_if_most_samples_have_some():
    rng = np.random.default_rng(0)
    X, signal = surfaces(200, rng)
    log_hazard = signal + 1.5 * rng.normal(size=200)
    few, most = np.r_[0:200, 0, 0, 0, 1, 1, 1], np.arange(200) // 4
    variances = [
        FunctionalBilinearSurvival()
        .fit(X[rows], outcomes(log_hazard[rows], rng))
        .group_variance_
        for rows in (few, most)
    ]
    assert variances[0] == 0
    assert variances[1] > 0.5


def test_a_curve_in_the_value_is_learnt():
    rng = np.random.default_rng(0)
    X = surfaces(600, rng)[0]
    size = np.abs(X.data_matrix).mean(axis=(1, 2, 3))
    y = outcomes(1.5 * size / size.std() - 5, rng)
    model = FunctionalBilinearSurvival(nonlinear=True).fit(X[:300], y[:300])
    assert model.score(X[300:], y[300:]) > 0.72
    assert "The data support a curve" in " ".join(model.summary().notes)


def test_gaps_are_imputed_and_widen_the_limits(fitted):
    X, y, truth = fitted[1:]
    values = X.X.values.data_matrix[..., 0].copy()
    values[:100][np.random.default_rng(0).random((100, 5, 5)) < 0.8] = np.nan
    values[:, 2, 2] = X.X.values.data_matrix[:, 2, 2, 0]
    X = pd.DataFrame({"X": FDataGrid(values, [GRID, GRID]), "age": X.age})
    model = FunctionalBilinearSurvival(imputer=PACEImputer()).fit(X, y)
    assert np.corrcoef(model.predict(X), truth)[0, 1] > 0.8
    widths = np.ptp(model.predict_interval(X), axis=1)
    assert widths[:100].mean() > 1.3 * widths[100:].mean()
    assert (np.diff(model.predict_survival_function(X).data_matrix, axis=1) <= 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 1, "smoothing_parameter": "igcv"},
        {"n_components": 1, "smoothing_parameter": "cv"},
        {"n_components": 2},
        {"cv": TimeSeriesSplit(3)},
    ],
)
def test_other_tunings(fitted, options):
    X, y, truth = fitted[1:]
    model = FunctionalBilinearSurvival(**options).fit(X, y)
    assert np.std(model.predict(X) - truth) < 0.4
    assert 0.68 < model.summary().held_out.concordance.item() < 0.82


def test_folds_of_one_sample_cannot_tune(fitted):
    model = FunctionalBilinearSurvival(smoothing_parameter="cv", cv=LeaveOneOut())
    with pytest.raises(ValueError, match="several samples"):
        model.fit(*fitted[1:3])


def test_it_works_in_searches_with_named_columns(fitted):
    X, y, truth = fitted[1:]
    X, y = X.assign(known=0.5 * X.age).drop(columns="age"), y.to_records(index=False)
    grid = {"smoothing_parameter": [1e6, "auto"], "n_components": ["full"]}
    search = GridSearchCV(FunctionalBilinearSurvival(), grid, cv=2, error_score="raise")
    assert search.fit(X, y, offset="known").best_score_ > 0.7
    assert search.best_params_["smoothing_parameter"] == "auto"
    model, params = FunctionalBilinearSurvival(), {"offset": "known"}
    found = cross_val_predict(model, X, y, cv=2, params=params)
    assert np.corrcoef(found, truth)[0, 1] > 0.85


def test_residuals_are_martingale_ones_even_with_ties():
    X, y, columns = small(3)
    residuals = unpenalised().fit(X, y).diagnose(X, y).residual
    # They are the scores of the baseline and of the coefficients.
    assert_allclose(residuals @ np.c_[np.ones(len(y)), columns], 0, atol=1e-3)
    assert residuals.std() > 0.5


def test_diagnose_flags_a_sample_that_outlives_its_risk():
    X, y, truth = study(400)
    y.loc[truth.argmax()] = False, y.time.max()
    table = FunctionalBilinearSurvival().fit(X, y).diagnose(X, y)
    assert table.studentised.idxmin() == truth.argmax()
    assert table.is_outlier[truth.argmax()]
    assert table.is_outlier.sum() < 3


def test_plots(fitted):
    model, X, y, _ = fitted
    panel = plot_summary(model, X, y).axes[0]
    assert f"concordance {model.summary().held_out.iloc[0, 0]:.2f}" in panel.get_title()
    at_one = [np.interp(1, *line.get_data()) for line in panel.lines]
    assert at_one[0] > at_one[1] + 0.1 > at_one[2] + 0.2
    residuals = ResidualPlot(model, *study(300, 1)[:2]).residuals
    assert stats.kstest(residuals, "norm").statistic < 0.1
    plt.close("all")


def test_a_stored_model_names_no_private_class_and_answers_alike():
    X, y, _ = study(100)
    groups = np.arange(100) // 5
    model = FunctionalBilinearSurvival().fit(X, y, groups=groups)
    stored = pickle.dumps(model)
    assert b"skfda_fblr._core" not in stored
    assert b"skfda_fblr._model" not in stored
    opened = pickle.loads(stored)
    assert str(opened.summary()) == str(model.summary())
    first, second = (
        m.predict_survival_function(X, groups=groups) for m in (model, opened)
    )
    assert first.equals(second)


def test_a_level_with_no_events_has_a_finite_ratio_and_a_note(fitted):
    X, y, _ = fitted[1:]
    X = X.assign(cured=~y.event & (y.time > 1))
    summary = FunctionalBilinearSurvival().fit(X, y).summary()
    assert -8 < summary.covariates.coef.iloc[-1] < -1
    assert any("['cured'] tell some outcomes" in note for note in summary.notes)


def test_a_covariate_that_orders_the_events_brings_a_warning(fitted):
    X, y, _ = fitted[1:]
    with pytest.warns(UserWarning, match=r"\['early'\] put some events in order"):
        model = FunctionalBilinearSurvival().fit(X.assign(early=y.time < 0.2), y)
    assert np.isfinite(model.covariates_).all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(event=False), "no events"),
        (lambda y: y.assign(time=y.time - 0.1), "negative time"),
        (lambda y: y.assign(event=y.event + 1), "event must be yes or no"),
        (lambda y: y.assign(event=y.event / 2), "event must be yes or no"),
        (lambda y: y.assign(event=y.event.astype(str)), "event must be yes or no"),
        (lambda y: y.assign(event=y.event.where(y.index > 0)), "event contains NaN"),
        (lambda y: y.assign(time=y.time.where(y.index > 0)), "time contains NaN"),
        (lambda y: y.assign(time=np.inf), "time.*inf"),
        (lambda y: y.assign(time=pd.to_datetime(y.time, unit="D")), "not dates"),
        (lambda y: y.assign(time=1, event=True), "nothing to compare"),
        (lambda y: y.assign(entry=0), "Late entry"),
        (lambda y: y.rename(columns={"event": "censored"}), "'censored', 'time'"),
        (lambda y: y.to_numpy(), "no named columns"),
        (lambda y: y.time, "no named columns"),
        (lambda y: None, "no named columns"),
        (lambda y: y.to_records(index=False)[1:], "numbers of samples"),
    ],
)
def test_bad_outcomes_are_named(fitted, change, message):
    with pytest.raises(ValueError, match=message):
        FunctionalBilinearSurvival().fit(fitted[1], change(fitted[2]))


def test_outcomes_in_another_order_bring_a_warning(fitted):
    with pytest.warns(UserWarning, match="in another order"):
        FunctionalBilinearSurvival().fit(fitted[1], fitted[2][::-1])


def test_what_cannot_be_scored_or_started_is_refused(fitted):
    model, X, y, _ = fitted
    with pytest.raises(ValueError, match="no pair to score"):
        model.score(X, y.assign(event=False))
    with pytest.raises(ValueError, match="fitted already"):
        FunctionalBilinearSurvival(init=FunctionalBilinearSurvival()).fit(X, y)


@pytest.fixture(scope="module")
def tenths():
    """Surfaces, and outcomes whose times are whole tenths."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 4, 3))
    time = np.ceil(5 * rng.exponential(np.exp(-2 * X.mean(axis=(1, 2))))) / 10
    return X, pd.DataFrame({"event": time < 1.5, "time": np.minimum(time, 1.5)})


def test_times_may_be_rounded_differently_or_be_time_spans(tenths):
    (X, y), times = tenths, [0.1, 0.3, 0.7, 1.5]
    model = FunctionalBilinearSurvival().fit(X, y)
    expected = model.predict_survival_function(X, times, return_array=True)
    age = np.random.default_rng(1).uniform(20, 80, len(y)).round(1)
    for time in (age + y["time"]) - age, pd.to_timedelta(y["time"], "D"):
        model = FunctionalBilinearSurvival().fit(X, y.assign(time=time))
        assert_close(model.predict_survival_function(X)(times)[..., 0], expected)
    spans = pd.to_timedelta(times, "D")
    assert_close(model.predict_survival_function(X, spans, return_array=True), expected)


def test_a_curve_is_nan_where_it_is_not_known(tenths):
    X, y = tenths
    model = FunctionalBilinearSurvival().fit(X, y)
    steps = model.predict_survival_function(X)
    array = model.predict_survival_function(X, return_array=True)
    assert_close(array, steps(model.unique_times_)[..., 0])
    for times in 0.5, [0.5, 1]:
        found = model.predict_survival_function(X, times)([0.2, 0.5, 1.2])[..., 0]
        assert np.isnan(found[:, [0, 2]]).all()
        assert_close(found[:, 1], steps(0.5).ravel())


@pytest.mark.parametrize("spread", [0, 1])
def test_matched_sets_bring_a_warning(tenths, spread):
    rows = np.arange(120)
    y = pd.DataFrame(
        {"event": rows % 4 == 0, "time": 1 + rows // 4 + spread * (rows % 4)}
    )
    with pytest.warns(UserWarning, match="matched sets"):
        FunctionalBilinearSurvival().fit(tenths[0], y, groups=rows // 4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_predictions_are_called_useless_only_if_they_also_rank_badly():
    frame, y, _ = study(400)
    # The longest survivor has by far the highest risk, and is in every risk set.
    frame.loc[y["time"].idxmax(), "age"] = 25
    summary = FunctionalBilinearSurvival().fit(frame, y).summary()
    assert summary.held_out["r2"].item() < 0
    assert summary.held_out["concordance"].item() > 0.65
    assert "no better" not in " ".join(summary.notes)

    unrelated = outcomes(np.zeros(400), np.random.default_rng(1))
    summary = FunctionalBilinearSurvival().fit(frame, unrelated).summary()
    assert "no better" in " ".join(summary.notes)

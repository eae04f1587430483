"""A response that is a curve."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from skfda import FDataBasis, FDataGrid, FDataIrregular
from skfda.representation.basis import BSplineBasis
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from skfda_fblr import FunctionalBilinearRegression, PACEImputer
from skfda_fblr.plotting import ResidualPlot, SummaryPlot, SurfacePlot

S, T, V = np.linspace(0, 1, 9), np.linspace(0, 2, 12), np.linspace(0, 24, 25)
WAVE, SLOPE = np.sin(np.pi * V / 24), V / 12 - 1
COEF = 6 * np.einsum("s,t,v->stv", np.sin(np.pi * S), np.cos(T), WAVE)
COEF += 6 * np.einsum("s,t,v->stv", S, T - 1, SLOPE)
TRAIN, TEST = np.arange(150), np.arange(150, 450)


def integral(X, coef=COEF):
    return trapezoid(trapezoid(X[..., None] * coef, T, axis=2), S, axis=1)


def draw(n=450, seed=0):
    """Return surfaces, their mean curves, and noise that is partly smooth."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(S), len(T)))
    X += 0.2 * X.cumsum(axis=1).cumsum(axis=2)
    noise = 0.2 * rng.normal(size=(n, len(V))) + 0.3 * rng.normal(size=(n, 1))
    return X, 5 + V / 10 + integral(X), noise


def surfaces(X):
    return FDataGrid(X, (S, T), argument_names=("s", "t"))


def curves(Y):
    return FDataGrid(Y, V, argument_names=["hour"], coordinate_names=["load"])


def values(fdata):
    return fdata.data_matrix[..., 0]


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def fit(X, Y, given=None, **options):
    X = X if isinstance(X, pd.DataFrame) else surfaces(X)
    return FunctionalBilinearRegression(**options).fit(X, curves(Y), **given or {})


def covered(limits, Y):
    return (values(limits[0]) <= Y) & (values(limits[1]) >= Y)


RAW, MEAN, NOISE = draw()
Y = MEAN + NOISE


@pytest.fixture(scope="module")
def model():
    return fit(RAW[TRAIN], Y[TRAIN])


def test_predictions_are_curves_near_the_truth(model):
    predicted = model.predict(surfaces(RAW[TEST]))
    assert predicted.argument_names == ("hour",)
    assert predicted.coordinate_names == ("load",)
    assert rms(values(predicted) - MEAN[TEST]) < 0.5 * rms(NOISE)
    assert model.noise_variance_ == pytest.approx(0.13, rel=0.25)


def test_the_coefficient_has_the_responses_argument_last(model):
    assert model.coef_.argument_names == ("s", "t", "hour")
    coef = model.coef_((S, T, V), grid=True)[0, ..., 0]
    assert rms(coef - COEF) < 0.25 * rms(COEF)
    np.testing.assert_allclose(
        values(model.intercept_) + integral(RAW[TEST], coef),
        values(model.predict(RAW[TEST])),
        atol=1e-6,
    )


def test_the_coefficient_is_smooth_along_a_noisy_response():
    white = 3 * np.random.default_rng(1).normal(size=MEAN.shape)
    found = fit(RAW, MEAN + white).response_components_(V)[:2, :, 0]
    centred = MEAN + white - (MEAN + white).mean(axis=0)
    raw = np.linalg.svd(centred, full_matrices=False)[2][:2] * np.sqrt(len(V))
    assert rms(np.diff(found, 2)) < 0.5 * rms(np.diff(raw, 2))


def test_there_are_as_many_components_as_can_be_predicted(model):
    assert len(model.response_components_) <= 4
    # Each of twelve points follows its own column of X, nearly without noise.
    exact = trapezoid(RAW, S, axis=1)
    noisy = exact + 0.01 * NOISE[:, : len(T)]
    found = clone(model).fit(surfaces(RAW), FDataGrid(noisy, T))
    assert len(found.response_components_) == len(T)
    assert rms(values(found.predict(RAW)) - exact) < 0.01


def test_a_later_component_finds_a_signal_that_the_first_lacks():
    level = 10 * np.random.default_rng(2).normal(size=(len(RAW), 1))
    signal = integral(RAW, COEF - COEF.mean(axis=2, keepdims=True))
    found = fit(RAW[TRAIN], (0.4 * level + signal + NOISE)[TRAIN])
    error = values(found.predict(RAW[TEST])) - signal[TEST]
    assert rms(error - error.mean(axis=1, keepdims=True)) < 0.3 * rms(signal)
    assert found.summary().predictors["p_value"].item() < 0.01


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_hold_at_every_point(model, level):
    inside = covered(model.predict_interval(RAW[TEST], level), Y[TEST])
    assert inside.mean() == pytest.approx(level, abs=0.04)
    assert inside.mean(axis=0).min() > level - 0.1


def test_the_spread_and_the_limits_of_the_mean(model):
    predicted, std = map(values, model.predict(RAW[TEST], return_std=True))
    assert rms((Y[TEST] - predicted) / std) == pytest.approx(1, abs=0.12)
    limits = model.predict_interval(RAW[TEST], of="mean")
    assert covered(limits, MEAN[TEST]).mean() > 0.9
    assert rms(values(limits[1]) - predicted) < rms(std)


def test_intervals_allow_for_errors_that_components_share():
    # The signal sets the components, and the noise lies in the first half alone.
    noise = np.random.default_rng(3).normal(size=(len(RAW), 1)) * np.maximum(-SLOPE, 0)
    noisy = MEAN + noise + 0.2 * NOISE
    found = fit(RAW[TRAIN], noisy[TRAIN])
    assert covered(found.predict_interval(RAW[TEST]), noisy[TEST]).mean(0).min() > 0.88


def test_an_effect_is_a_curve_with_its_band(model):
    changes = RAW[TEST][:30]
    table = model.effect(surfaces(changes))
    assert table.index.names == ["change", "hour"]
    moved = values(model.predict(changes)) - values(model.predict(0 * changes))
    np.testing.assert_allclose(table["estimate"].unstack(), moved, atol=1e-8)
    truth = integral(changes).ravel()
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).mean() > 0.9
    # Standard errors come from a prior of 20 times the variance, so they err wide.
    assert 0.25 < rms((table["estimate"] - truth) / table["std_error"]) < 1.3


def test_bands_hold_the_coefficient():
    # One study's errors are so correlated that its share runs from 0.8 to 1.
    shares, factors = [], []
    for X, means, noise in (draw(150, seed) for seed in range(10)):
        model = fit(X, means + noise)
        low, high = map(values, model.confidence_bands().coef)
        lowest, highest = map(values, model.confidence_bands(simultaneous=True).coef)
        shares.append(np.mean((low <= COEF) & (high >= COEF)))
        factors.append(np.mean((highest - lowest) / (high - low)))
    assert np.mean(shares) > 0.9
    assert 1.4 < min(factors) < np.median(factors) < 3


def test_bands_surround_the_estimate(model):
    low, high = (values(each)[0] for each in model.confidence_bands().coef)
    coef = model.coef_((S, T, V), grid=True)[0, ..., 0]
    np.testing.assert_allclose((low + high) / 2, coef, atol=1e-8)
    assert np.mean((low > 0) | (high < 0)) > 0.5
    with pytest.raises(AttributeError, match="only coef"):
        _ = model.confidence_bands().alpha


def test_each_predictor_has_one_test_and_each_covariate_a_curve():
    rng = np.random.default_rng(4)
    dose, idle = rng.normal(size=(2, len(TRAIN)))
    other = FDataGrid((RAW[TRAIN] + draw(len(TRAIN), 5)[0])[:, :6])
    frame = pd.DataFrame(
        {"real": surfaces(RAW[TRAIN]), "other": other, "dose": dose, "idle": idle}
    )
    bump = np.exp(-(((V - 8) / 3) ** 2))
    found = fit(frame, Y[TRAIN] + np.outer(dose, bump))
    summary = found.summary()
    assert list(summary.predictors["p_value"] < 0.01) == [True, False]
    assert list(summary.covariates["p_value"] < 0.01) == [True, False]
    assert summary.covariates.loc["dose", "rms"] == pytest.approx(rms(bump), rel=0.15)
    own = found.covariates_.loc["dose"]
    assert (np.abs(own["coef"] - bump) < 4 * own["std_error"]).all()
    assert own["std_error"].max() < 0.1
    assert found.predictors_["real"].coef_.dim_domain == 3


def test_a_predictor_gets_no_credit_for_what_another_does_to_a_minor_component():
    p_values = []
    for seed in range(12):
        X, mean, _ = draw(150, seed)
        walks = np.random.default_rng([seed, 1]).normal(size=mean.shape).cumsum(axis=1)
        signal = np.outer(mean[:, 0] / mean[:, 0].std(), np.cos(V))
        other = surfaces(X + draw(150, 100 + seed)[0])
        found = fit(pd.DataFrame({"real": surfaces(X), "other": other}), walks + signal)
        p_values.append(found.summary().predictors["p_value"])
    real, other = np.transpose(p_values)
    assert np.median(real) < 0.01
    assert np.median(other) > 0.2


def test_groups_have_curves_of_their_own():
    groups = np.arange(len(RAW)) % 15
    own = np.random.default_rng(6).normal(size=(15, 2)) @ [WAVE, np.cos(V / 4)]
    shifted = Y + own[groups]
    found = fit(RAW[TRAIN], shifted[TRAIN], {"groups": groups[TRAIN]})
    estimates = found.group_effects_["estimate"].unstack().to_numpy()
    assert rms(estimates - (own - own.mean(axis=0))) < 0.3 * rms(own)
    known = {"groups": groups[TEST]}
    error = rms(values(found.predict(RAW[TEST], **known)) - shifted[TEST])
    assert error < 1.3 * rms(NOISE)
    assert (
        covered(found.predict_interval(RAW[TEST], **known), shifted[TEST]).mean() > 0.9
    )
    assert found.summary().variances.loc["y", "group variance"] == pytest.approx(
        own.var(axis=0, ddof=1).mean(), rel=0.3
    )


def test_positions_tell_of_neighbouring_curves():
    times = np.arange(200)
    drifting = Y[:200] + np.outer(np.sin(times / 6), np.cos(V / 4))
    seen, rest = times[times % 4 > 0], times[::4]
    found = fit(RAW[seen], drifting[seen], {"positions": seen})
    errors = [
        rms(values(found.predict(RAW[rest], positions=at)) - drifting[rest])
        for at in (rest, None)
    ]
    assert errors[0] < 0.8 * errors[1]
    assert found.summary().variances.loc["y", "serial variance"] > 0.1


def test_a_nonlinear_model_bends_in_every_component():
    bent = integral(np.abs(RAW)) * 2 + 0.3 * NOISE
    found = fit(RAW[:250], bent[:250], nonlinear=True)
    assert found.score(RAW[250:], curves(bent[250:])) > 0.8
    assert found.coef_.argument_names == ("s", "t", "value of X", "hour")
    assert found.confidence_bands().coef[0].argument_names[2:] == ("value of X", "hour")
    for table in found.candidates_[:2]:
        assert table["weight"].filter(like="curved").sum() > 0.9


def test_the_verdict_on_bending_follows_the_components_that_matter():
    X, rng = RAW[:250], np.random.default_rng(8)
    bent = integral(np.abs(X))[:, 12]
    scores = np.column_stack([4 * bent / bent.std(), X.mean(axis=1)[:, ::3]])
    waves = np.sin(np.outer(np.arange(1, 6), V) * np.pi / 24)
    found = fit(X, (scores + rng.normal(size=scores.shape)) @ waves, nonlinear=True)
    weights = [t["weight"].filter(like="curved").sum() for t in found.candidates_]
    assert np.mean(weights) < 0.5
    assert any("data support a curve" in note for note in found.summary().notes)


def test_gaps_in_x_widen_the_intervals():
    gappy = np.where(np.random.default_rng(7).random(RAW.shape) < 0.2, np.nan, RAW)
    found = fit(gappy[TRAIN], Y[TRAIN], imputer=PACEImputer())
    limits = found.predict_interval(surfaces(gappy[TEST]))
    assert covered(limits, Y[TEST]).mean() > 0.9
    whole = found.predict_interval(surfaces(RAW[TEST]))
    assert values(whole[1] - whole[0]).mean() < values(limits[1] - limits[0]).mean()


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 2},
        {"n_components": "full"},
        {"n_components": 2, "smoothing_parameter": "igcv"},
        {"n_components": 2, "smoothing_parameter": (1e-6, 1e-6)},
        {"cv": 3},
        {"fit_intercept": False},
    ],
)
def test_other_methods(options):
    centred = Y - 5 - V / 10
    found = fit(RAW[TRAIN], centred[TRAIN], **options)
    assert found.score(RAW[TEST], curves(centred[TEST])) > 0.85
    if options.get("n_components") == 2:
        assert set(found.n_components_) == {2}


def test_a_basis_comes_back(model):
    y = curves(Y[TRAIN]).to_basis(BSplineBasis((0, 24), 7))
    predicted = clone(model).fit(surfaces(RAW[TRAIN]), y).predict(RAW[TEST])
    assert isinstance(predicted, FDataBasis)
    assert predicted.basis == y.basis
    assert rms(predicted(V)[..., 0] - MEAN[TEST]) < 0.5 * rms(NOISE)


def test_units_order_and_containers_change_nothing(model):
    y = FDataGrid(1e-6 * Y[TRAIN][:, ::-1] + 1, 60 * V[::-1], domain_range=(0, 1440))
    found = clone(model).fit(surfaces(RAW[TRAIN]), pd.Series(y))
    np.testing.assert_allclose(
        1e6 * (values(found.predict(RAW[TEST])) - 1),
        values(model.predict(RAW[TEST])),
        atol=1e-3,
    )


def test_a_curve_of_no_weight_may_have_gaps(model):
    y = np.vstack([np.full(len(V), np.nan), Y[TRAIN]])
    found = fit(RAW[np.r_[-1, TRAIN]], y, {"sample_weight": np.r_[0, TRAIN * 0 + 1]})
    np.testing.assert_allclose(*(values(m.predict(RAW[TEST])) for m in (found, model)))


@pytest.mark.parametrize("shape", [0 * V, WAVE])
def test_curves_of_one_shape_or_none(shape):
    exact = 1 + np.outer(integral(RAW[TRAIN])[:, 3], shape)
    found = fit(RAW[TRAIN], exact)
    np.testing.assert_allclose(values(found.predict(RAW[TRAIN])), exact, atol=1e-3)
    assert np.isfinite(values(found.predict_interval(RAW[TEST])[0])).all()
    assert "1 smooth component" in found.summary().model
    assert not found.diagnose(RAW[TRAIN], curves(exact))["is_outlier"].any()


def test_scores_are_those_of_whole_curves(model):
    errors = Y[TEST] - values(model.predict(RAW[TEST])), Y[TEST] - Y[TEST].mean(axis=0)
    error, total = (trapezoid(each**2, V).mean() / 24 for each in errors)
    assert model.score(RAW[TEST], curves(Y[TEST])) == pytest.approx(1 - error / total)
    held_out = model.summary().held_out.loc["y"]
    assert held_out["rmse"] == pytest.approx(np.sqrt(error), rel=0.1)
    scores = cross_val_score(clone(model), surfaces(RAW[TRAIN]), curves(Y[TRAIN]), cv=3)
    assert scores.mean() == pytest.approx(held_out["r2"], abs=0.03)


def test_an_outlying_curve_is_named():
    spoilt = Y.copy()
    spoilt[[7, 160], 10] += 12
    found = fit(RAW[TRAIN], spoilt[TRAIN])
    table = found.diagnose(RAW[:200], curves(spoilt[:200]))
    assert set(table["studentised"].nlargest(2).index) == {7, 160}
    assert table["is_outlier"][[7, 160]].all()
    assert table["is_outlier"].mean() < 0.06
    assert any("sample(s) 7." in note for note in found.summary().notes)


def test_storage_and_a_later_fit_to_numbers(model):
    stored = pickle.dumps(model)
    assert b"ResponseCurves" not in stored
    found = pickle.loads(stored)
    assert found.predict_interval(RAW[:3])[0].equals(model.predict_interval(RAW[:3])[0])
    assert str(found.summary()) == str(model.summary())
    assert found.fit(RAW[TRAIN], Y[TRAIN, 0]).predict(RAW[:3]).shape == (3,)
    assert not hasattr(found, "response_components_")


def test_plots(model):
    plot = SummaryPlot(model, surfaces(RAW[:200]), curves(Y[:200]), response=1)
    titles = [ax.get_title() for ax in plot.plot().axes]
    assert f"Held out: RMSE {model.summary().held_out['rmse'].item():.3g}" in titles[1]
    assert "New samples" in titles[1]
    assert "p < 0.001" in titles[5]
    assert list(plot.is_training) == [True] * 150 + [False] * 50
    labels = [ax.get_ylabel() for ax in SurfacePlot(model, response=0).plot().axes]
    assert "component 1" in "".join(labels)
    with pytest.raises(TypeError, match="plot_summary"):
        ResidualPlot(model, RAW, curves(Y))


@pytest.mark.parametrize(
    ("y", "options", "given", "message"),
    [
        (curves(np.where(V == 3, np.nan, Y)), {}, {}, "gaps"),
        (curves(Y), {"family": "poisson"}, {}, 'family="gaussian"'),
        (curves(Y), {}, {"offset": 1.0}, "Subtract it"),
        (curves(Y[:9]), {}, {}, "450 and 9"),
        (surfaces(RAW), {}, {}, "2 argument"),
        (FDataGrid(Y[:, :3], [0, 1, 1]), {}, {}, "all different"),
        (FDataIrregular.from_fdatagrid(curves(Y[:3])), {}, {}, "to_basis"),
        (pd.DataFrame({"a": curves(Y), "b": 1}), {}, {}, "beside other columns"),
    ],
)
def test_refusals(y, options, given, message):
    with pytest.raises(ValueError, match=message):
        FunctionalBilinearRegression(**options).fit(surfaces(RAW), y, **given)


def test_later_responses_are_checked(model):
    with pytest.raises(ValueError, match="fitted to curves"):
        model.score(RAW, Y)
    with pytest.raises(ValueError, match="cover that range"):
        model.diagnose(RAW, FDataGrid(Y, V / 2))
    names = [f"day {each}" for each in TRAIN]
    X = surfaces(RAW[TRAIN]).copy(sample_names=names)
    with pytest.raises(ValueError, match="another order"):
        clone(model).fit(X, curves(Y[TRAIN]).copy(sample_names=names[::-1]))


def test_narrow_peaks_of_independent_heights_are_kept():
    rng, v = np.random.default_rng(0), np.linspace(0, 1, 1500)
    X = rng.normal(size=(160, 4, 3))
    peaks = np.exp(-(((v - np.c_[[0.311, 0.7234]]) / 0.002) ** 2) / 2)
    truth = X[:, :2].sum(axis=2) @ peaks
    y = FDataGrid(truth + 0.02 * rng.normal(size=truth.shape), v)
    predicted = FunctionalBilinearRegression().fit(X[:80], y[:80]).predict(X[80:])
    assert rms(values(predicted) - truth[80:]) < 0.1 * rms(truth)

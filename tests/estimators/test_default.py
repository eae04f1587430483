"""The default finds the structure of the truth, and knows its uncertainty."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.stats import t
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from skfda_fblr.datasets import excess_risk, make_bilinear_regression
from skfda_fblr.rkhs import MaternKernel
from tests.helpers import MODES, arrays, assert_close, model, on_grid, surfaces, weights


def errors_of_default_and_ridge(values, coef, n, noise):
    signal = np.tensordot(values, coef)
    signal /= signal.std()
    y = signal + noise * np.random.default_rng(1).normal(size=len(signal))
    fitted, flat = model().fit(values[:n], y[:n]), values.reshape(len(y), -1)
    ridge = RidgeCV(flat.var(0).sum() * np.logspace(-6, 3, 37)).fit(flat[:n], y[:n])
    predictions = fitted.predict(values[n:]), ridge.predict(flat[n:])
    return fitted, *(np.sqrt(np.mean((p - signal[n:]) ** 2)) for p in predictions)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_finds_the_rank(rank):
    rng = np.random.default_rng(rank)
    coef = rng.normal(size=(12, rank)) @ rng.normal(size=(rank, 10))
    values = rng.normal(size=(500, 12, 10))
    fitted, ours, ridge = errors_of_default_and_ridge(values, coef, 130, 0.1)
    assert fitted.candidates_.weight.idxmax().startswith(f"rank {rank}")
    assert fitted.n_components_ == rank
    assert ours < 0.6 * ridge


def test_matches_ridge_when_there_is_no_structure():
    rng = np.random.default_rng(0)
    values, coef = rng.normal(size=(500, 12, 10)), rng.normal(size=(12, 10))
    _, ours, ridge = errors_of_default_and_ridge(values, coef, 200, 0.3)
    assert ours < 1.05 * ridge


def test_keeps_an_axis_that_is_not_smooth():
    rng = np.random.default_rng(0)
    values = gaussian_filter1d(rng.normal(size=(500, 48, 40)), 4, axis=2)
    channels = rng.normal(size=48)
    coef = np.outer(channels, np.sin(np.linspace(0, 5, 40)))
    fitted, ours, ridge = errors_of_default_and_ridge(values, coef, 250, 0.3)
    assert ours < 0.5 * ridge
    alpha = fitted.alpha_(fitted.grid_points_[0])[0, :, 0]
    assert abs(np.corrcoef(alpha, channels)[0, 1]) > 0.95
    rough, smooth = (each.kernel for each in fitted.regularization_)
    assert isinstance(rough, MaternKernel)
    assert rough.length_scale < 1 / 47 < smooth.length_scale


def test_keeps_a_narrow_peak_among_500_points():
    values = np.random.default_rng(0).normal(size=(500, 500, 8))
    coef = np.outer(np.exp(-((np.arange(500) - 211) ** 2) / 8), np.ones(8))
    fitted, ours, ridge = errors_of_default_and_ridge(values, coef, 300, 0.3)
    assert ours < 0.5 * ridge
    alpha = fitted.alpha_(fitted.grid_points_[0])[0, :, 0]
    assert abs(np.abs(alpha).argmax() - 211) <= 1


def test_stays_near_the_mean_on_noise():
    risks = []
    for seed in range(8):
        X, _, truth = make_bilinear_regression(
            40, n_points=15, return_truth=True, random_state=seed
        )
        truth.coef = 0 * truth.coef
        y = np.random.default_rng(seed).normal(size=40)
        risks.append(excess_risk(model().fit(X, y), truth))
    assert np.mean(risks) < 0.05


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "fixed"])
@pytest.mark.parametrize("n", [25, 200])
def test_fits_noiseless_data(mode, n):
    X, y = surfaces(n + 50, noise=0)
    assert model(mode).fit(X[:n], y[:n]).score(X[n:], y[n:]) > 0.999


@pytest.mark.parametrize("tuning", ["auto", "igcv", (1e-6, 1e-6)])
@pytest.mark.parametrize("deflation", [False, True])
def test_auto_rank_adds_a_clear_second_term(tuning, deflation):
    rng = np.random.default_rng(0)
    values, u = rng.normal(size=(300, 10, 10)), np.linspace(0, np.pi, 10)
    coef = np.outer(np.sin(u), np.cos(u)) + np.outer(np.cos(u), np.sin(u)) / 2
    y = np.tensordot(values, coef) + 0.3 * rng.normal(size=300)
    fitted = model(smoothing_parameter=tuning, deflation=deflation).fit(values, y)
    assert fitted.n_components_ >= 2
    assert fitted.score(values, y) > 0.98


@pytest.mark.parametrize("mode", ["default", "paper", "deflation"])
def test_intervals_and_bands_cover(mode):
    responses, surface, factor = [], [], []
    for seed in range(8):
        X, y, truth = make_bilinear_regression(
            500, n_points=(20, 16), return_truth=True, random_state=seed
        )
        fitted = model(mode).fit(X[:128], y[:128])
        low, high = fitted.predict_interval(X[128:]).T
        responses.append(np.mean((low <= y[128:]) & (y[128:] <= high)))
        bands = fitted.confidence_bands()
        for shares, band, true in [
            (surface, bands.coef, truth.coef.data_matrix[0]),
            (factor, bands.alpha, truth.alpha.data_matrix[0]),
        ]:
            low, high = (edge.data_matrix[0] for edge in band)
            true = true * np.sign(np.vdot(true, low + high))
            shares.append(np.mean((low <= true) & (true <= high)))
    assert 0.92 < np.mean(responses) < 0.975
    assert np.mean(surface) > 0.88
    # A deflation's second term can be the larger, so only its sum is compared.
    assert mode == "deflation" or np.mean(factor) > 0.85


def test_band_widths_match_the_spread_over_repeated_noise():
    rng = np.random.default_rng(0)
    values, s, u = (
        rng.normal(size=(200, 6, 5)),
        np.linspace(0, 1, 6),
        np.linspace(0, 1, 5),
    )
    signal = np.tensordot(values, np.outer(1 + s, 2 - u**2))
    fits = [
        model("fixed", smoothing_parameter=1e-12).fit(
            values, signal + rng.normal(size=200)
        )
        for _ in range(120)
    ]
    bands = fits[0].confidence_bands(level=0.6827)
    for band, draws in [
        (bands.alpha, [fit.alpha_(s) for fit in fits]),
        (bands.beta, [fit.beta_(u) for fit in fits]),
        (bands.coef, [fit.coef_((s, u), grid=True) for fit in fits]),
    ]:
        std = (band[1].data_matrix - band[0].data_matrix) / 2
        std /= np.sqrt(fits[0].noise_variance_)
        np.testing.assert_allclose(std, np.std(draws, axis=0), rtol=0.25)


@pytest.mark.parametrize("mode", MODES)
def test_bands_and_intervals_surround_the_estimate(mode):
    X, y = surfaces(setting=5)
    fitted = model(mode).fit(X, y)
    narrow, wide = fitted.confidence_bands(0.5), fitted.confidence_bands()
    for name in ("alpha", "beta", "coef"):
        (low, high), (lower, upper) = getattr(narrow, name), getattr(wide, name)
        estimate = getattr(fitted, f"{name}_")
        centre = estimate(low.grid_points, grid=True)
        assert_close((low.data_matrix + high.data_matrix) / 2, centre)
        assert (lower.data_matrix <= low.data_matrix).all()
        assert (upper.data_matrix[0] > high.data_matrix[0]).all()
        assert lower.argument_names == estimate.argument_names
    mean, std = fitted.predict(X, return_std=True)
    low, high = fitted.predict_interval(X, level=0.9).T
    assert_close(mean, fitted.predict(X))
    assert_close((low + high) / 2, mean)
    assert ((high - mean) / std > t.ppf(0.95, len(y))).all()
    assert (std**2 > fitted.noise_variance_).all()


@pytest.mark.parametrize("mode", ["default", "joint"])
def test_a_level_that_the_data_cannot_tell_is_zero(mode):
    # The simulated surfaces are all but centred along both axes, as the truth is.
    X, y, truth = make_bilinear_regression(
        150, n_points=(50, 40), return_truth=True, random_state=0
    )
    fitted = model(mode).fit(X, y)
    coef, (s, t) = on_grid(fitted.coef_, X.grid_points), X.grid_points
    assert np.abs(np.r_[weights(s) @ coef, coef @ weights(t)]).max() < 1e-6
    assert np.abs(coef - truth.coef.data_matrix[0, ..., 0]).mean() < 2.5
    low, high = fitted.confidence_bands().alpha
    assert np.mean(high.data_matrix[0] - low.data_matrix[0]) < 2


def test_a_level_that_the_data_can_tell_is_kept():
    values, y, _ = arrays(200, (30, 20))
    y = y + 300 * np.average(values, axis=1, weights=weights(np.arange(30)))[:, 3]
    assert model().fit(values, y).noise_variance_ < 0.35
    assert np.var(y - model().fit(values, y).predict(values)) < 0.35


def test_more_components_than_the_data_support():
    values, y, grids = arrays()
    fitted = model(n_components=5).fit(values, y)
    assert fitted.n_components_ == len(fitted.alpha_) == len(fitted.beta_) == 5
    assert np.isfinite(fitted.confidence_bands().alpha[0].data_matrix).all()
    assert np.linalg.matrix_rank(on_grid(fitted.coef_, grids)) <= 5
    assert fitted.score(values, y) > 0.99


def test_progress_is_shown_only_when_asked(capsys):
    X, y = surfaces()
    model("paper", smoothing_parameter="cv", cv=2).fit(X, y)
    assert capsys.readouterr() == ("", "")
    model("paper", smoothing_parameter="cv", cv=2, verbose=1).fit(X, y)
    shown = capsys.readouterr().err
    assert "Projecting" in shown
    assert "Cross-validating" in shown


@pytest.mark.parametrize(
    ("name", "mode", "most"),
    [
        ("adelaide", "default", 126),
        ("sugar", "default", 1.59 * 1.03),
        ("adelaide", "paper", 128),
        ("sugar", "paper", 1.95),
        ("weather_us", "paper", 0.19),
        ("gluten", "default", 3),
    ],
)
def test_held_out_error_on_real_data(real_data, name, mode, most):
    data = real_data(name)
    folds = PredefinedSplit(np.arange(len(data["y"])) % 5)
    estimator = model(mode, grid_points=(data["s"], data["t"]))
    predicted = cross_val_predict(estimator, data["X"], data["y"], cv=folds)
    assert np.sqrt(np.mean((predicted - data["y"]) ** 2)) < most

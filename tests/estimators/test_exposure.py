"""Exposure–lag–response studies: sums over lags, effects against a reference, draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from skfda import FDataGrid
from skfda.representation.basis import BSplineBasis

from skfda_fblr import (
    FunctionalBilinearClassifier,
    FunctionalBilinearRegression,
    FunctionalBilinearSurvival,
)
from skfda_fblr.plotting import SummaryPlot
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:y has .* outlier")

LAGS = np.arange(6)
WEIGHTS = 0.6**LAGS


def curves(values, name="lag"):
    return pd.DataFrame({"x": FDataGrid(values, LAGS, argument_names=[name])})


def linear_study(n=400):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, len(LAGS)))
    return values, values @ WEIGHTS + 0.3 * rng.normal(size=n)


def log_risk(values):
    return 0.02 * np.exp(values) @ WEIGHTS


@pytest.fixture(scope="module")
def deaths():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1500, len(LAGS)))
    X, y = curves(values), rng.poisson(300 * np.exp(log_risk(values)))
    model = FunctionalBilinearRegression(family="poisson", nonlinear=True)
    return model.fit(X, y), X, y


@pytest.mark.parametrize(
    ("name", "integration", "is_summed"),
    [
        *[(name, "auto", True) for name in ("lag", "Lags", "lag_days", "timeLag")],
        *[(name, "auto", False) for name in ("flag", "lagoon", None)],
        ("day", "sum", True),
        ("day", {"x": ("sum",)}, True),
        ("lag", "trapezoid", False),
    ],
)
def test_a_sum_gives_the_first_point_its_own_effect(name, integration, is_summed):
    values, y = linear_study()
    X = curves(values, name)
    model = FunctionalBilinearRegression(integration=integration).fit(X, y)
    cells = np.ones(6) if is_summed else np.r_[0.5, 1, 1, 1, 1, 0.5]
    slopes = model.coef_(LAGS).ravel() * cells
    np.testing.assert_allclose(slopes, WEIGHTS, atol=0.08)
    assert_close(model.intercept_ + values @ slopes, model.predict(X))


def test_each_axis_has_its_own_rule_whatever_its_spacing():
    rng, grids = np.random.default_rng(0), ([0, 2, 4, 10], [0, 1, 3])
    values = rng.normal(size=(60, 4, 3))
    X, y = FDataGrid(values, grids), values.sum(axis=(1, 2)) + rng.normal(size=60)
    model = FunctionalBilinearRegression(integration=("sum", "trapezoid")).fit(X, y)
    cells = model.coef_(grids, grid=True)[0, ..., 0] * [0.5, 1.5, 1]
    stored = pickle.loads(pickle.dumps(model))
    assert_close(model.intercept_ + np.tensordot(values, cells), stored.predict(X))


def test_integration_names_what_it_takes():
    values, y = linear_study(40)
    with pytest.raises(ValueError, match=r"'integration'.*'trapezoid' or 'sum'"):
        FunctionalBilinearRegression(integration="simpson").fit(curves(values), y)
    X = pd.DataFrame({"x": FDataGrid(values, LAGS).to_basis(BSplineBasis(n_basis=4))})
    with pytest.raises(ValueError, match="to_grid"):
        FunctionalBilinearRegression(integration="sum").fit(X, y)


def test_the_risk_is_followed_into_the_tail_with_limits_that_widen(deaths):
    sizes = np.array([1, 2, 3.0])
    effects = deaths[0].effect({}, 0.999, size=sizes, reference=0)
    true = log_risk(sizes[:, None] + 0 * LAGS) - log_risk(0 * LAGS)
    assert ((effects["lower"] < true) & (true < effects["upper"])).all()
    np.testing.assert_allclose(effects["estimate"][1:], true[1:], rtol=0.25)
    assert (np.diff(effects["std_error"]) > 0).all()
    low, high = (side([0, 3])[0].ravel() for side in deaths[0].confidence_bands().gamma)
    assert high[1] - low[1] > 2 * (high[0] - low[0])


def test_the_effects_of_single_lags_add_up(deaths):
    boxes, given = [{"lag": lag} for lag in LAGS], {"size": 2, "reference": -0.5}
    whole = deaths[0].effect({}, **given)["estimate"].item()
    assert deaths[0].effect(boxes, **given)["estimate"].sum() == pytest.approx(whole)


@pytest.mark.parametrize("reference", [None, np.nan, "cold", np.zeros((2, 6))])
def test_a_nonlinear_effect_needs_one_reference(deaths, reference):
    with pytest.raises(ValueError, match="reference="):
        deaths[0].effect({}, reference=reference)


@pytest.mark.parametrize("size", [np.inf, "1", [], [[1]], None])
def test_sizes_are_finite_numbers(deaths, size):
    with pytest.raises(ValueError, match="size must be"):
        deaths[0].effect({}, size=size, reference=0)


@pytest.mark.parametrize(("reference", "size"), [(0, 9), (-9, 9)])
def test_a_value_beyond_the_range_brings_a_warning(deaths, reference, size):
    with pytest.warns(UserWarning, match="beyond the training range"):
        deaths[0].effect({}, size=size, reference=reference)


def test_a_linear_effect_is_in_proportion_to_its_size():
    values, y = linear_study()
    model = FunctionalBilinearRegression().fit(curves(values), y)
    one = model.effect((0, 2)).to_numpy()
    effects = model.effect((0, 2), size=[3, -1], reference=5).to_numpy()
    assert_close(effects, np.vstack([3 * one, one[:, [0, 1, 3, 2]] * [-1, 1, -1, -1]]))


@pytest.mark.parametrize("kind", ["classes", "survival", "curves"])
def test_every_kind_of_response_has_effects_and_draws(kind):
    values, signal = linear_study(150)
    model, y = FunctionalBilinearRegression, FDataGrid(np.outer(signal, [1, 2, 3]))
    if kind == "classes":
        model, y = FunctionalBilinearClassifier, np.digitize(signal, [-0.5, 0.5])
    elif kind == "survival":
        model = FunctionalBilinearSurvival
        times = np.random.default_rng(1).exponential(np.exp(-signal))
        y = pd.DataFrame({"event": True, "time": times})
    model = model(nonlinear=True).fit(curves(values), y)
    assert model.effect({}, size=[0.5, 1], reference=0)["estimate"].iloc[-1] > 0
    draws = model.sample_coef(500, 0)
    draws = draws[-1] if kind == "classes" else draws
    spread = draws.coefficients.std(axis=0)
    distance = draws.coefficients.mean(axis=0) - model.coef_.coefficients[-1]
    assert (np.abs(distance) <= 0.25 * spread).all()


def test_draws_scatter_as_an_effect_s_error_says(deaths):
    model = deaths[0]
    draws = model.sample_coef(4000, random_state=0)
    sums = draws((LAGS, [0, 2]), grid=True).sum(axis=(1, 3))
    effect = model.effect({}, size=2, reference=0).iloc[0]
    risks = sums[:, 1] - sums[:, 0]
    assert risks.mean() == pytest.approx(effect.estimate, abs=0.1 * effect.std_error)
    assert risks.std() == pytest.approx(effect.std_error, rel=0.1)
    assert model.sample_coef(3, 1).equals(model.sample_coef(3, 1))
    with pytest.raises(ValueError, match="n_draws"):
        model.sample_coef(0)


def test_the_pattern_leaves_out_a_season_that_a_smooth_holds():
    rng, days = np.random.default_rng(0), np.arange(1100)
    season = np.cos(2 * np.pi * days / 365.25)
    values = 3 * season[:, None] + rng.normal(size=(len(days), len(LAGS)))
    X = curves(values).assign(date=pd.date_range("2001", periods=len(days)))
    y = values[:, 0] + 5 * season + rng.normal(size=len(days))
    model = FunctionalBilinearRegression(smooth=["date"]).fit(X, y)
    np.testing.assert_allclose(model.pattern_(LAGS).ravel(), np.eye(6)[0], atol=0.2)


def test_the_summary_draws_and_returns_the_cumulative_curve(deaths):
    plot = SummaryPlot(*deaths, reference=0.25, simultaneous=False)
    curve = plot.exposure_response["x"]
    sizes = curve.grid_points[0] - 0.25
    expected = deaths[0].effect({}, size=sizes, reference=0.25)
    assert_close(curve.data_matrix[..., 0].T, expected[list(curve.sample_names)].values)
    drawn = plot.plot().axes[plot.n_subplots - 1].lines[0].get_ydata()
    assert_close(drawn, np.exp(expected["estimate"].to_numpy()))

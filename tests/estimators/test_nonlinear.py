"""A curve in X's value: what it means, and what it finds."""

import tracemalloc

import numpy as np
import pytest
from skfda.representation.basis import MonomialBasis

from skfda_fblr import FunctionalBilinearRegression
from tests.estimators.studies import GRIDS, as_fdata, functions
from tests.helpers import assert_close, integral

UNITS = np.array([1, 100, 0.01, 5, 1000])
WEIGHT = np.outer(1 + GRIDS[0], 14 - GRIDS[1])


def simulate(curve, n=120, seed=0):
    rng = np.random.default_rng(seed)
    values = functions(rng, n)[0]
    signal = integral(curve(values), WEIGHT, GRIDS)
    return values, signal + 0.1 * signal.std() * rng.normal(size=n)


@pytest.fixture(scope="module", params=["plain", "mask", "channels mask"])
def fitted(request):
    values, y = simulate(np.square)
    if "channels" in request.param:
        values = (values + 3) * UNITS
    if "mask" in request.param:
        values[:, 0, :2] = np.nan
    model = FunctionalBilinearRegression(nonlinear=True).fit(as_fdata(values), y)
    assert model.gamma_.dim_codomain == (5 if "channels" in request.param else 1)
    return model, values, y


def curves_at(model, values):
    """Return each term's curve at each cell, on that cell's channel."""
    gamma = model.gamma_
    found = gamma(np.nan_to_num(values).ravel()).reshape(len(gamma), *values.shape, -1)
    if gamma.dim_codomain > 1:
        return np.einsum("rnstt->rnst", found) * ~model.mask_
    return found[..., 0] * ~model.mask_


def test_predictions_are_the_integral_of_the_three_factors(fitted):
    model, values, _ = fitted
    values = np.concatenate([values[:6], 3 * values[:3]])
    alpha, beta = model.alpha_(GRIDS[0])[..., 0], model.beta_(GRIDS[1])[..., 0]
    cells = np.einsum("rs,rt,rnst->nst", alpha, beta, curves_at(model, values))
    assert_close(model.intercept_ + integral(cells, 1, GRIDS), model.predict(values))


def test_predictions_are_the_integral_of_the_coefficient(fitted):
    model, values, _ = fitted
    points = np.broadcast_arrays(GRIDS[0][:, None], GRIDS[1], values[:4])
    inside = ~np.isnan(values[:4])
    cells = np.zeros(inside.shape)
    cells[inside] = model.coef_(np.stack(points, axis=-1)[inside]).ravel()
    expected = model.intercept_ + integral(cells, 1, GRIDS)
    assert_close(expected, model.predict(values[:4]))


def test_each_curve_is_centred_and_scaled(fitted):
    model, values, _ = fitted
    curves = curves_at(model, values)
    area = integral(1.0 * ~model.mask_, 1, GRIDS)
    assert np.abs(integral(curves, 1, GRIDS).mean(axis=1) / area).max() < 1e-6
    size = np.sqrt(integral(curves[0] ** 2, 1, GRIDS).mean() / area)
    assert size == pytest.approx(1, abs=0.2)


def test_beyond_the_range_it_is_flat_and_flagged(fitted):
    model, values, _ = fitted
    high, span = np.nanmax(values, axis=(0, 1)), np.nanstd(values, axis=(0, 1))
    far = 0 * values[:2] + high + span * np.array([20, 2000])[:, None, None]
    assert np.ptp(model.predict(far)) < 1e-8
    one_cell = values[:1].copy()
    one_cell[0, 3, 2] = high[2] + 4 * span[2]
    table = model.diagnose(np.concatenate([far, one_cell, values]))
    assert table["is_novel"][:3].all()
    assert (table["beyond_range"][:3] > 0.1).all()
    assert table["beyond_range"][3:].max() < 1e-9


def test_it_finds_the_u_and_says_so(fitted):
    model, values, _ = fitted
    standard = values / UNITS - 3 if model.gamma_.dim_codomain > 1 else values
    inside = ~np.isnan(values)
    found = curves_at(model, values)[0][inside]
    assert abs(np.corrcoef(found, standard[inside] ** 2)[0, 1]) > 0.9
    assert any("data support a curve" in note for note in model.summary().notes)
    low, high = (side.data_matrix for side in model.confidence_bands().gamma)
    assert_close((low + high) / 2, model.gamma_.data_matrix)
    assert (high[0] > low[0]).all()


def test_it_finds_a_curve_that_saturates():
    values, y = simulate(lambda x: np.tanh(2 * x))
    model = FunctionalBilinearRegression(nonlinear=True).fit(values, y)
    found = model.gamma_(values.ravel())[0].ravel()
    assert abs(np.corrcoef(found, np.tanh(2 * values).ravel())[0, 1]) > 0.98


def test_an_effect_is_a_difference_of_predictions(fitted):
    model, values, _ = fitted
    change, sizes = np.nan_to_num(values[1:3] - values[0]), [0.4, 1]
    effects = model.effect(change, size=sizes, reference=values[0])
    moved = [values[0] + size * one for one in change for size in sizes]
    expected = model.predict(np.array(moved)) - model.predict(values[:1])
    assert_close(effects["estimate"].to_numpy(), expected)
    assert list(effects.index) == [(0, 0.4), (0, 1), (1, 0.4), (1, 1)]
    assert (effects["lower"] < effects["upper"]).all()


def test_the_test_finds_an_effect_that_is_purely_curved(fitted):
    assert fitted[0].summary().predictors["p_value"].item() < 0.01


def test_a_linear_truth_keeps_the_linear_fit():
    (values, y), (new, y_new) = (simulate(lambda x: x, seed=s) for s in (0, 1))
    linear = FunctionalBilinearRegression().fit(values, y)
    model = FunctionalBilinearRegression(nonlinear=True).fit(values, y)
    assert 1 - model.score(new, y_new) < 1.3 * (1 - linear.score(new, y_new))
    assert any("do not support a curve" in note for note in model.summary().notes)
    with pytest.raises(AttributeError, match="nonlinear=True"):
        _ = linear.gamma_


def test_x_of_two_values():
    values, y = simulate(np.sign, n=60)
    model = FunctionalBilinearRegression(nonlinear=True).fit(values > 0, y)
    assert model.score(values > 0, y) > 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"smoothing_parameter": 0.1},
        {"covariance": np.minimum, "n_components": "full"},
        {"fit_intercept": False},
    ],
)
def test_options_that_say_nothing_of_the_value_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.*nonlinear=True"):
        FunctionalBilinearRegression(nonlinear=True, **options).fit(*simulate(abs, 20))


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_x_is_never_expanded_whole():
    rows = np.random.default_rng(0).normal(size=(300, 150, 1)).astype(np.float32)
    values = np.repeat(rows, 150, axis=2)
    y = (rows**2).mean(axis=(1, 2))
    bases = MonomialBasis(n_basis=2)
    model = FunctionalBilinearRegression(
        nonlinear=True, n_components="full", coef_basis=bases
    )
    tracemalloc.start()
    score = model.fit(values, y).score(values, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.9
    # Ten knots in double precision would take twenty times X.
    assert peak < 3 * values.nbytes

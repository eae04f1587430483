"""Each channel's curves mean what they say, in any units and either order of axes."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.stats import zscore
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearClassifier, FunctionalBilinearRegression
from tests.helpers import assert_close

NAMES, HOURS = ["rain", "heat", "wind"], np.linspace(0, 22, 12)
UNITS = np.c_[[100, 1, 0.01]]


def labelled(values):
    coords = {"weather": NAMES, "hour": HOURS}
    return xr.DataArray(values, coords, ("sample", "weather", "hour"))


@pytest.fixture(scope="module")
def study():
    """The first two channels have the same effect for their size; the last has none."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3, 12))
    truth = np.outer([1, 1, 0], np.sin(HOURS / 7))
    y = trapezoid(values * truth, HOURS).sum(axis=1) + 0.3 * rng.normal(size=200)
    X = labelled((values + 1e6) * UNITS)
    return FunctionalBilinearRegression().fit(X, y), X, y, truth


def test_the_curves_are_the_true_ones_and_give_the_predictions(study):
    model, X, _, truth = study
    coef = model.channel_curves().coef
    assert (list(coef.sample_names), coef.argument_names) == (NAMES, ("hour",))
    assert_close(coef.data_matrix[..., 0] * UNITS, truth, 0.06)
    change = (X - X[0]).to_numpy() * coef.data_matrix[..., 0]
    predicted = model.predict(X)
    assert_close(trapezoid(change, HOURS).sum(axis=1), predicted - predicted[0], 1e-6)


def test_the_band_is_that_of_the_effect_of_one_cell(study):
    # Fixed penalties are not undersmoothed, so effects and bands share one posterior.
    model = FunctionalBilinearRegression(n_components="full", smoothing_parameter=1e-9)
    model, change = model.fit(study[1] / UNITS, study[2]), np.zeros((3, 3, 12))
    change[range(3), range(3), 5] = 1 / 2
    effect = model.effect(labelled(change), 0.8)
    band = [side.data_matrix[:, 5, 0] for side in model.channel_curves(0.8).band]
    assert_allclose(band, effect[["lower", "upper"]].T, 1e-6)


def test_the_pattern_is_in_each_channels_standard_deviations(study):
    model, X, *_ = study
    curves, std = model.channel_curves(), np.sqrt(X.var("sample").mean("hour"))
    assert_allclose(curves.std[NAMES], std, 1e-6)
    standard = ((X - X.mean("sample")) / std).to_numpy().reshape(200, -1)
    slopes = np.polyfit(zscore(model.predict(X)), standard, 1)[0]
    assert_close(curves.pattern.data_matrix.ravel(), slopes, 1e-6)


def test_a_weighted_pattern_has_no_unit_for_any_response(study):
    _, X, y, _ = study
    counts = np.where(np.abs(y) > y.std(), 4, 1)
    model = FunctionalBilinearRegression(n_components=1)
    model.fit(X, np.c_[y, 5 - 1e6 * y], sample_weight=counts)
    repeated = X[np.repeat(range(200), counts)]
    std = np.sqrt(repeated.var("sample").mean("hour"))
    standard = ((repeated - repeated[0]) / std).to_numpy().reshape(len(repeated), -1)
    predictions = zscore(model.predict(repeated)).T
    for curves, predicted in zip(model.channel_curves(), predictions, strict=True):
        slopes = np.polyfit(predicted, standard, 1)[0]
        assert_close(curves.pattern.data_matrix.ravel(), slopes, 1e-6)


def test_the_order_of_the_axes_and_storage_change_nothing(study):
    model, X, y, _ = study
    turned = FunctionalBilinearRegression().fit(X.transpose("sample", "hour", ...), y)
    found = pickle.loads(pickle.dumps(turned)).channel_curves(width=0.1)
    expected = model.channel_curves(width=0.1)
    assert_close(found.pattern.data_matrix, expected.pattern.data_matrix, 1e-2)
    for one, other in zip(found.band, expected.band, strict=True):
        assert_close(*(x.data_matrix[..., 0] * UNITS for x in (one, other)), 1e-2)


def test_weights_masked_cells_and_a_constant_channel(study):
    _, X, y, _ = study
    X, weights = X.copy(), np.arange(200) % 3
    X[:, 0, :4], X[:, 2] = np.nan, 0.1
    model = FunctionalBilinearRegression(n_components=1)
    curves = model.fit(X, y, sample_weight=weights).channel_curves()
    repeated = X.to_numpy().repeat(weights, axis=0)
    variances = np.nanmean(repeated.var(axis=0), axis=1)
    assert_allclose(curves.std**2, [*variances[:2], 0], 1e-6)
    assert not curves.pattern.data_matrix[2].any()


def test_of_two_labelled_axes_the_one_with_the_units_is_split(study):
    _, X, y, _ = study
    X = X.assign_coords(hour=list("abcdefghijkl")).transpose("sample", "hour", ...)
    model = FunctionalBilinearRegression(n_components=1).fit(X, y)
    assert list(model.channel_curves().std.index) == NAMES


def test_each_class_gets_its_own_curves(study):
    _, X, y, _ = study
    model = FunctionalBilinearClassifier(n_components=1)
    low, _, high = model.fit(X, pd.qcut(y, 3, labels=False)).channel_curves()
    for name in "coef", "pattern":
        middle = [getattr(each, name).data_matrix[1, 5, 0] for each in (low, high)]
        assert middle[0] < 0 < middle[1]


def test_a_model_without_channels_says_how_to_get_them(study):
    model, X, y, _ = study
    plain = FunctionalBilinearRegression(n_components=1)
    with pytest.raises(ValueError, match="text labels"):
        plain.fit(X.to_numpy() / UNITS, y).channel_curves()
    frame = pd.DataFrame({"curve": FDataGrid(X[:, 1].to_numpy())})
    with pytest.raises(ValueError, match="has one axis"):
        plain.fit(frame, y).channel_curves(predictor="curve")
    old = pickle.loads(pickle.dumps(model))
    axes = old._schema.predictors[0].axes
    axes[0] = replace(axes[0], deviations=None)
    with pytest.raises(ValueError, match="Fit it again"):
        old.channel_curves()

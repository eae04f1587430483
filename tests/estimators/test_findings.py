"""Effects, bands, patterns, terms and diagnoses, against direct calculations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from skfda.representation.basis import MonomialBasis

from tests.estimators.studies import GRIDS, as_fdata, estimator, study, with_x
from tests.helpers import assert_close, integral, on_grid, weights


@pytest.fixture(scope="module")
def fitted():
    data = study("gaussian", "several covariates groups", n=80)
    return data.fit(), data


@pytest.fixture(scope="module")
def plain():
    """A fit with no penalty, and the least squares covariance of its coefficient."""
    data = study()
    bases = tuple(MonomialBasis(n_basis=3, domain_range=g[[0, -1]]) for g in GRIDS)
    model = data.fit(n_components="full", smoothing_parameter=0, coef_basis=bases)
    basis = np.kron(*(np.vander(grid - grid.mean(), 3) for grid in GRIDS))
    areas = np.kron(*map(weights, GRIDS))
    design = data.X.data_matrix.reshape(60, -1) * areas @ basis
    design -= design.mean(axis=0)
    covariance = model.noise_variance_ * np.linalg.inv(design.T @ design)
    return model, basis @ covariance @ basis.T, areas, stats.t.ppf(0.975, 50)


def test_an_effect_is_the_change_in_the_prediction(fitted):
    model, data = fitted
    changes = np.random.default_rng(0).normal(size=(3, 7, 5))
    before = data.X.iloc[:3]
    after = with_x(before, as_fdata(before["X"].array.data_matrix[..., 0] + changes))
    expected = model.predict(after) - model.predict(before)
    for form in changes, as_fdata(changes), list(changes):
        assert_close(model.effect(form, predictor="X")["estimate"], expected)


@pytest.mark.parametrize(
    "box",
    [
        ((0, 1), (11, 13)),
        [[0, 1], [11, 13]],
        np.array([[0, 1], [11, 13]]),
        {"s": (0, 1), "t": (11, np.inf)},
        {"t": slice(11, None), 0: np.array([-np.inf, 1])},
        np.outer(GRIDS[0] <= 1, GRIDS[1] >= 11),
        np.outer(GRIDS[0] <= 1, GRIDS[1] >= 11).tolist(),
    ],
)
def test_a_box_has_the_error_of_least_squares(plain, box):
    model, covariance, areas, quantile = plain
    row = areas * np.kron(GRIDS[0] <= 1, GRIDS[1] >= 11)
    estimate = row @ on_grid(model.coef_, GRIDS).ravel()
    error = np.sqrt(row @ covariance @ row)
    expected = estimate, error, estimate - quantile * error, estimate + quantile * error
    assert_close(model.effect(box).to_numpy(), [expected], 1e-5)


def test_boxes_add_up_and_a_curve_takes_one_pair(fitted):
    model, _ = fitted
    parts = model.effect([(0, 10), (11, 24), (0, 24)], predictor="w")["estimate"]
    assert parts[0] + parts[1] == pytest.approx(parts[2])
    assert_close(model.effect((0, 10), predictor="w")["estimate"], parts[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"day": (0, 1)}, "names the axis 'day'"),
        ({"s": (5, 6)}, "no grid point"),
        ({"s": (1, 0)}, "no grid point"),
        ({"s": (0, 1, 2)}, "side of a box"),
        ((0, 1), "for each of the 2 axes"),
        (np.full((7, 5), np.nan), "NaN"),
    ],
)
def test_bad_changes(plain, change, message):
    with pytest.raises(ValueError, match=message):
        plain[0].effect(change)


def test_a_box_by_a_channels_label():
    data = study()
    cube = xr.DataArray(
        data.X.data_matrix[..., 0], {"gas": list("vwxyz")}, ("sample", "hour", "gas")
    )
    model = estimator("gaussian").fit(cube, data.y)
    expected = model.predict(cube + (cube.gas == "x")) - model.predict(cube)
    assert model.effect({"gas": "x"})["estimate"].item() == pytest.approx(expected[0])


@pytest.mark.parametrize("width", [0, 0.15])
def test_smoothed_bands_are_those_of_least_squares(plain, width):
    model, covariance, _, quantile = plain
    windows = [
        stats.norm.pdf(g[:, None], g, (width or 1e-6) * np.ptp(g)) * weights(g)
        for g in GRIDS
    ]
    smoother = np.kron(*(w / w.sum(axis=1, keepdims=True) for w in windows))
    centre = smoother @ on_grid(model.coef_, GRIDS).ravel()
    covariance = smoother @ covariance @ smoother.T
    errors = np.sqrt(covariance.diagonal())
    low, high = (
        x.data_matrix.ravel() for x in model.confidence_bands(width=width).coef
    )
    assert_close([low, high], centre + np.outer([-1, 1], quantile * errors), 1e-5)

    whole = model.confidence_bands(simultaneous=True, width=width).coef[1]
    law = stats.multivariate_t(0 * centre, covariance, 50, allow_singular=True, seed=0)
    inside = np.abs(law.rvs(5000)) < whole.data_matrix.ravel() - centre
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.02)


def test_the_pattern_is_the_slope_of_x_on_the_prediction_given_covariates(fitted):
    model, data = fitted
    covariates = pd.get_dummies(data.X.drop(columns=list(model.predictors_)))
    table = np.c_[model.predict(data.X), np.ones(len(data.X)), covariates].astype(float)
    for name, results in model.predictors_.items():
        values = data.X[name].array.data_matrix
        expected = np.tensordot(np.linalg.pinv(table, 1e-10)[0], values, 1)
        assert_close(results.pattern_.data_matrix[0], expected)


def test_a_pattern_has_weights_a_mask_and_the_link():
    data = study("poisson", "weights mask offset")
    model, given = data.fit(), data.extras["sample_weight"]
    linear = np.log(model.predict(data.X, offset=0))
    values = np.nan_to_num(data.X.data_matrix).reshape(60, -1)
    expected = np.polyfit(linear, values, 1, w=given**0.5)[0]
    assert_close(model.pattern_.data_matrix.ravel(), expected)


def test_each_term_is_its_own_integral(fitted):
    model, data = fitted
    table, results = model.predict_terms(data.X), model.predictors_["X"]
    values = data.X["X"].array.data_matrix[..., 0]
    alpha, beta = results.alpha_(GRIDS[0])[0], results.beta_(GRIDS[1])[0]
    first = integral(values - values.mean(axis=0), alpha * beta.T, GRIDS)
    assert_close(table["X", "term 1"], first)
    age = data.X["age"] - data.X["age"].mean()
    assert_close(table["age"], model.covariates_["coef"]["age"] * age)
    assert table["site"].nunique() == 3
    assert results.terms_["share"].sum() == pytest.approx(1)


def test_predictions_are_the_sum_of_the_predictors_integrals(fitted):
    model, data = fitted
    total = model.intercept_ + sum(
        pd.get_dummies(data.X[["age", "site"]])[name] * coef
        for name, coef in model.covariates_["coef"].items()
    )
    for name, results in model.predictors_.items():
        X = data.X[name].array
        coef = on_grid(results.coef_, X.grid_points)
        total += integral(X.data_matrix[..., 0], coef, X.grid_points)
    assert_close(total, model.predict(data.X))


def test_with_several_predictors_results_need_a_name(fitted):
    model, _ = fitted
    with pytest.raises(AttributeError, match=r"predictors_\['X'\].coef_"):
        _ = model.coef_
    with pytest.raises(ValueError, match=r"'predictor'.*\['X', 'Z', 'w'\]"):
        model.confidence_bands()


@pytest.mark.parametrize("kind", ["gaussian", "binary", "classes"])
def test_an_irrelevant_predictor_is_shrunk_away(kind):
    data = study(kind, n=240)
    X = pd.DataFrame({"X": data.X, "noise": study(n=240, seed=5).X})
    model = replace(data, X=X).fit()
    table = model.predict_terms(X)
    table = table[0] if kind == "classes" else table
    assert table["noise"].sum(axis=1).var() < 0.3 * table["X"].sum(axis=1).var()
    p_values = model.summary().predictors["p_value"]
    assert p_values["X"] < 1e-3 < 0.02 < p_values["noise"]


def test_novel_samples_are_flagged_and_ordinary_ones_are_not():
    data, new = study(n=150), study(n=200, seed=1).X.data_matrix[..., 0] + 10
    model = replace(data, X=as_fdata(data.X.data_matrix[..., 0] + 10)).fit()
    assert model.diagnose(new)["is_novel"].mean() < 0.04
    spike = new[0] + 6 * np.outer(np.arange(7) == 3, np.arange(5) == 2)
    table = model.diagnose(np.array([0 * new[0], 10 * new[0], spike]))
    assert table["is_novel"].all()
    assert table["q"][2] > 1


def test_a_covariate_far_out_of_range_is_novel(fitted):
    model, data = fitted
    X = data.X.iloc[[0, 0]].assign(age=[55, 400])
    assert model.diagnose(X)["is_novel"].tolist() == [False, True]


def test_tables_keep_the_samples_labels(fitted):
    model, data = fitted
    X = data.X.iloc[:3].set_axis(list("pqr"))
    assert (
        list(model.diagnose(X).index) == list(model.predict_terms(X).index) == [*"pqr"]
    )


def test_html_is_escaped():
    data = study()
    model = replace(data, X=pd.DataFrame({"<b>X": data.X})).fit()
    assert "<b>X" not in model.summary()._repr_html_()


@pytest.mark.parametrize("kind", ["poisson", "gamma", "binary", "classes"])
def test_a_response_that_the_model_all_but_rules_out_is_an_outlier(kind):
    data = study(kind, n=150)
    model = data.fit()
    table = model.diagnose(data.X, data.y)
    assert table["is_outlier"].sum() <= 1
    assert 0.3 < np.mean(table["studentised"] ** 2) < 1.4
    X, y = data.X.data_matrix[..., 0], [1000]
    if kind in ("binary", "classes"):
        X, y = 5 * X[[data.means(model)[:, 0].argmin()]], ["a"]
    assert model.diagnose(X[:1], y)["is_outlier"].item()


def test_curves_join_up_along_a_cyclic_axis():
    rng, hours = np.random.default_rng(0), np.arange(24)
    waves = np.exp(2j * np.pi * np.outer(np.arange(5), hours) / 24)
    values = ((rng.normal(size=(80, 4, 5, 2)) @ [1, 1j] / np.arange(1, 6)) @ waves).real
    y = values.mean(axis=1) @ np.sin(2 * np.pi * hours / 24)
    y += 0.2 * y.std() * rng.normal(size=80)
    model = estimator("gaussian").fit(as_fdata(values, (np.arange(4), hours)), y)
    beta = model.beta_(hours)[0, :, 0]
    assert abs(beta[0] - beta[-1]) < 1.3 * np.abs(np.diff(beta)).max()
    assert any("cyclic along 't'" in note for note in model.summary().notes)

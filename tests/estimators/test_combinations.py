"""Every kind of response, with each feature, gives results that fit together."""

import pickle

import numpy as np
import pytest
from sklearn.base import is_classifier

from skfda_fblr import PACEImputer
from tests.estimators.studies import FAMILIES, study
from tests.helpers import MODES, assert_close
from tests.pickles.store import behaviour, private_names

OPTIONS = MODES | {
    "nonlinear": {"nonlinear": True},
    "imputer": {"imputer": PACEImputer()},
    "folds": {"cv": 3},
    "cv": {"n_components": "full", "smoothing_parameter": "cv", "cv": 2},
    "squared": {"loss": "squared"},
    "origin": {"fit_intercept": False},
}
CASES = [
    ("gaussian", "several covariates groups offset weights", "default"),
    ("gaussian", "responses covariates mask", "deflation"),
    ("gaussian", "curve groups", "folds"),
    ("binary", "covariates weights", "nonlinear"),
    ("student", "groups covariates", "default"),
    ("poisson", "offset responses", "joint"),
    ("poisson", "gaps offset", "imputer"),
    ("negative_binomial", "groups mask covariates", "full origin"),
    ("gamma", "groups offset", "paper"),
    ("gamma", "curve weights", "nonlinear"),
    ("binary", "groups offset", "default"),
    ("classes", "several covariates groups", "default"),
    ("classes", "mask weights", "nonlinear"),
    ("classes", "gaps", "imputer cv"),
    ("classes", "covariates", "squared full"),
]


@pytest.fixture(scope="module", params=CASES, ids=", ".join)
def case(request):
    kind, features, modes = request.param
    data = study(kind, features)
    options = {k: v for mode in modes.split() for k, v in OPTIONS[mode].items()}
    return data.fit(**options), data


def each(result):
    return result if isinstance(result, list) else [result]


def test_it_finds_the_signal(case):
    model, data = case
    least = 1 / len(model.classes_) + 0.15 if is_classifier(model) else 0.2
    assert model.score(data.X, data.y, **data.offset) > least


def test_one_row_is_predicted_as_it_is_among_others(case):
    model, data = case
    one = data.rows([7])
    predict = getattr(model, "decision_function", model.predict)
    assert_close(predict(one.X, **one.offset), predict(data.X, **data.offset)[[7]])
    whole = model.diagnose(data.X, data.y, **data.offset).astype(float)
    alone = model.diagnose(one.X, one.y, **one.offset).astype(float)
    assert np.isfinite(whole.to_numpy()).all()
    assert_close(alone.to_numpy(), whole.to_numpy()[[7]])


def test_the_terms_add_up_to_the_prediction(case):
    model, data = case
    tables = each(model.predict_terms(data.X, **data.offset))
    totals = np.column_stack([table.sum(axis=1) for table in tables]).squeeze()
    if is_classifier(model):
        expected = model.decision_function(data.X, **data.offset)
        expected = expected + 0.5 * (model.loss == "squared")
    else:
        link = np.log if data.kind in FAMILIES[2:] else np.asarray
        expected = link(model.predict(data.X, **data.offset))
    assert_close(totals, expected)


def test_intervals_are_nested_about_the_prediction(case):
    model, data = case
    if not hasattr(model, "predict_interval"):
        assert model.loss == "squared"
        return
    means = data.means(model)
    means = means[:, 1] if data.kind == "binary" else means
    narrow, wide = (
        model.predict_interval(data.X, level, of="mean", **data.offset)
        for level in (0.8, 0.99)
    )
    order = [wide[..., 0], narrow[..., 0], means, narrow[..., 1], wide[..., 1]]
    assert (np.diff(order, axis=0) > 0).all()
    if not is_classifier(model):
        low, high = np.moveaxis(model.predict_interval(data.X, **data.offset), -1, 0)
        assert np.mean((low <= data.y) & (data.y <= high)) > 0.9
        again, std = model.predict(data.X, return_std=True, **data.offset)
        assert_close(again, means)
        assert (std > 0).all()
        assert np.median((high - low) / std) == pytest.approx(3.9, rel=0.35)


def test_the_summary_has_every_predictor_and_covariate(case):
    model, data = case
    summary = model.summary()
    assert set(summary.predictors.index.get_level_values(-1)) == set(model.predictors_)
    assert summary.predictors["p_value"].between(0, 1).all()
    assert summary.predictors["p_value"].min() < 0.05
    assert summary.covariates["p_value"].between(0, 1).all()
    assert np.isfinite(summary.held_out.to_numpy()).all()
    assert ("groups" in summary.data) == ("groups" in data.extras)
    assert "nan" not in str(summary).replace("nant", "")
    assert summary._repr_html_().count("<table") >= 2


def test_bands_and_effects_surround_the_coefficient(case):
    model, _ = case
    for name, results in model.predictors_.items():
        pointwise = each(model.confidence_bands(predictor=name))
        whole = each(model.confidence_bands(simultaneous=True, predictor=name))
        for index, (inner, outer) in enumerate(zip(pointwise, whole, strict=True)):
            low, high = (side.data_matrix for side in inner.coef)
            coef = results.coef_[index](inner.coef[0].grid_points, grid=True)
            assert_close((low + high) / 2, coef.reshape(low.shape), 1e-5)
            assert (outer.coef[1].data_matrix >= high).all()
        assert np.isfinite(results.pattern_.data_matrix).all()
        assert all(len(terms) for terms in each(results.terms_))
        if not model.nonlinear:
            effect = model.effect({}, predictor=name)
            assert len(effect) == len(pointwise)
            assert effect.eval("lower <= estimate <= upper").all()


def test_a_pickle_keeps_every_result_and_names_nothing_private(case):
    model, data = case
    stored = pickle.dumps(model)
    assert not private_names(model)
    before = behaviour(model, data.X, data.y, **data.offset)
    after = behaviour(pickle.loads(stored), data.X, data.y, **data.offset)
    assert before.keys() == after.keys()
    for name, values in before.items():
        np.testing.assert_allclose(after[name], values, 1e-9, 1e-12, err_msg=name)

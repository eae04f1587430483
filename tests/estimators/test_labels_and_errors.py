"""Labelled samples, frames, and what is said of bad input."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.exceptions import NotFittedError

from skfda_fblr import baselines
from tests.estimators.studies import GRIDS, as_fdata, estimator, study
from tests.helpers import FIXED, PAPER, assert_close

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
)
N = 30
NAMES = [f"id{i}" for i in range(N)]
SHUFFLE = np.random.default_rng(0).permutation(N)
DATA = study("poisson", "groups offset weights", n=N, seed=1)
VALUES = DATA.X.data_matrix[..., 0]
QUICK = FIXED | {"n_components": "full"}
LABELLED = {
    "FData": as_fdata(VALUES, sample_names=NAMES),
    "frame": pd.DataFrame({"X": DATA.X}).set_axis(NAMES),
    "xarray": xr.DataArray(VALUES, {"sample": NAMES}, ("sample", "s", "t")),
}


def quick(kind="gaussian"):
    return estimator(kind, **QUICK)


@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.parametrize("name", ["y", "sample_weight", "groups", "offset"])
def test_nothing_may_come_in_another_order(form, name):
    X, given = LABELLED[form], {"y": DATA.y, **DATA.extras}
    given = {key: pd.Series(values, NAMES) for key, values in given.items()}
    model = quick().fit(X, **given)
    given[name] = given[name].iloc[SHUFFLE]
    calls = [lambda: quick().fit(X, **given)]
    if name != "groups":
        calls.append(
            lambda: model.score(X, **{k: given[k] for k in given if k != "groups"})
        )
    if name in ("y", "offset"):
        calls.append(lambda: model.diagnose(X, given["y"], offset=given["offset"]))
    if name == "offset":
        calls.append(lambda: model.predict(X, offset=given["offset"]))
    for call in calls:
        with pytest.raises(ValueError, match=f"{name} is labelled.*another order"):
            call()


@pytest.mark.parametrize(
    "model", [quick(), quick("binary"), baselines.GMRFRegression()]
)
def test_y_and_weights_must_agree_beside_a_bare_array(model):
    y, weights = pd.Series(1 * (DATA.y > 2), NAMES), pd.Series(1.0, NAMES).iloc[SHUFFLE]
    model.fit(VALUES, y)
    for method in model.score, model.fit:
        with pytest.raises(ValueError, match="another order"):
            method(VALUES, y, weights)


@pytest.mark.parametrize(
    ("x_index", "y_index"),
    [
        (range(N), SHUFFLE),
        (SHUFFLE, range(N)),
        (SHUFFLE, SHUFFLE[::-1]),
        (range(N), range(5, N + 5)),
        (SHUFFLE // 2, range(N)),
        (NAMES, SHUFFLE),
        (SHUFFLE.astype(str), range(N)),
        (1.0 * SHUFFLE, range(N)),
        (SHUFFLE.astype(object), range(N)),
        (range(N), SHUFFLE.astype(str)),
    ],
)
def test_plain_row_numbers_bring_a_warning_at_most(x_index, y_index):
    X, y = pd.DataFrame({"X": DATA.X}).set_axis(x_index), pd.Series(DATA.y, y_index)
    expected = quick().fit(DATA.X, DATA.y).score(DATA.X, DATA.y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*another order")
        assert quick().fit(X, y, 0 * y + 1).score(X, y) == pytest.approx(expected)


def test_shuffled_row_numbers_are_pointed_out_at_the_callers_line():
    X, y = pd.DataFrame({"X": DATA.X}), pd.Series(DATA.y).iloc[SHUFFLE]
    model = quick()
    for method in model.fit, model.score, model.diagnose:
        with pytest.warns(UserWarning, match="another order") as caught:
            method(X, y)
        assert [warning.filename for warning in caught] == [__file__]


def test_numbered_samples_still_score_against_row_numbers():
    X = as_fdata(VALUES, sample_names=list(map(str, range(N))))
    model = quick().fit(X, DATA.y)
    with pytest.warns(UserWarning, match="another order"):
        model.score(X, pd.Series(DATA.y, SHUFFLE))
    with pytest.raises(ValueError, match="another order"):
        model.fit(X, pd.Series(DATA.y, SHUFFLE))


def test_two_columns_with_their_samples_in_different_orders():
    other = as_fdata(VALUES, sample_names=NAMES[::-1])
    with pytest.raises(ValueError, match=r"column 'Z'.*another order"):
        quick().fit(pd.DataFrame({"X": LABELLED["FData"], "Z": other}), DATA.y)


def test_dates_that_name_a_column_are_positions_beside_samples_of_no_weight():
    days, weights = pd.date_range("2024-01-01", periods=N), np.arange(N) % 5 > 0
    X = pd.DataFrame({"X": as_fdata(VALUES, sample_names=list(days))})
    expected = quick().fit(DATA.X, DATA.y, weights, positions=days)
    assert_close(
        quick().fit(X, DATA.y, weights).predict(X, positions=days),
        expected.predict(DATA.X, positions=days),
    )


def test_named_responses_are_matched_by_name():
    y = pd.DataFrame({"u": DATA.y, "v": -3 * DATA.y})
    offset = pd.DataFrame({"u": DATA.extras["offset"], "v": 5.0})
    model = quick().fit(DATA.X, y, offset=offset[["v", "u"]])
    expected = quick().fit(DATA.X, y, offset=offset.to_numpy())
    expected = expected.predict(DATA.X, offset=offset.to_numpy())
    assert_close(model.predict(DATA.X, offset=offset[["v", "u"]]), expected)
    for method in model.score, model.diagnose:
        assert_close(
            np.array(method(DATA.X, y[["v", "u"]], offset=offset), float),
            np.array(method(DATA.X, y, offset=offset), float),
        )


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (["b", "a", "c"], ["v_b", "v_c"]),
        (["b ", "a", " c", "b", "c", "a"], ["v_b", "v_c"]),
        (pd.Categorical(list("bac"), list("zcba")), ["v_b", "v_a"]),
        (pd.Categorical([2, 1, 3]), ["v_2", "v_3"]),
        (pd.array(["b", "a", "c"], "string"), ["v_b", "v_c"]),
        ([True, False, False], ["v"]),
        (pd.array([True, False, False], "boolean"), ["v"]),
        (pd.array([1, 0, 0], "Int64"), ["v"]),
        ([Decimal("1.5"), Decimal(0), Decimal(0)], ["v"]),
    ],
)
@pytest.mark.parametrize("model", [quick(), baselines.GMRFRegression()])
def test_covariates_of_any_kind(model, column, names):
    X = pd.DataFrame(
        {"X": DATA.X, "v": pd.Series(column).array[np.arange(N) % len(column)]}
    )
    moved = 100.0 * (np.arange(N) % 3 == 0)
    before = model.fit(X, DATA.y).predict(X)
    assert_close(model.fit(X, DATA.y + moved).predict(X), before + moved, 1e-4)
    assert_close(model.predict(X[3:4]), model.predict(X)[3:4])
    assert_close(model.predict(X.iloc[3]), model.predict(X)[3:4])
    assert_close(model.predict(X[["v", "X"]]), model.predict(X))
    assert (model.n_features_in_, list(model.feature_names_in_)) == (2, ["X", "v"])
    if hasattr(model, "covariates_"):
        assert list(model.covariates_.index) == names


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.assign(site="east"), "'site' has the level 'east'"),
        (lambda X: X.assign(site=None), "'site' contains NaN"),
        (lambda X: X.assign(age="old"), "'age' must hold real numbers"),
        (lambda X: X.drop(columns="age"), r"fitted with \['age', 'site'\]"),
        (lambda X: X.drop(columns="Z"), r"fitted with \['X', 'Z', 'w'\]"),
        (lambda X: X["X"].array, r"fitted with \['X', 'Z', 'w'\]"),
        (lambda X: X.assign(Z=X["w"]), "Column 'Z'"),
        (lambda X: X[:0], "no samples|has none"),
    ],
)
def test_bad_frames_at_predict(change, message):
    data = study("gaussian", "several covariates", n=N)
    model = data.fit(n_components="full", smoothing_parameter=1.0)
    with pytest.raises(ValueError, match=message):
        model.predict(change(data.X))


def test_a_model_of_one_column_does_not_take_another_for_it():
    model = quick().fit(pd.DataFrame({"left": DATA.X}), DATA.y)
    assert_close(model.predict(DATA.X), model.predict(VALUES))
    with pytest.warns(UserWarning, match="'right'.*'left'"):
        model.predict(pd.DataFrame({"right": DATA.X}))


@pytest.mark.parametrize(
    ("kind", "y", "extras", "message"),
    [
        ("poisson", DATA.y - 1, {}, "'poisson'.*negative value -1"),
        ("negative_binomial", -DATA.y, {}, "negative value"),
        ("poisson", 0 * DATA.y, {}, "all zeros"),
        ("poisson", np.c_[DATA.y, 0 * DATA.y], {}, "[Cc]olumn 1.*all zeros"),
        ("gamma", DATA.y, {}, "must be positive, but holds 0"),
        ("gaussian", DATA.y, {"groups": np.arange(5)}, "X and groups.*30 and 5"),
        ("gaussian", DATA.y, {"groups": [None, *NAMES[1:]]}, "groups contains NaN"),
        ("gaussian", DATA.y, {"offset": np.ones((N, 2))}, "2 columns for 1"),
        ("poisson", DATA.y, {"offset": np.full(N, -np.inf)}, "offset contains inf"),
        ("poisson", DATA.y, {"offset": 400.0 * np.arange(N)}, "log of"),
        ("classes", np.arange(N) % 3, {"offset": 1}, "two classes; y has 3"),
        ("binary", np.c_[DATA.y, DATA.y] > 2, {}, "one value per sample"),
    ],
)
def test_bad_responses(kind, y, extras, message):
    with pytest.raises(ValueError, match=message):
        quick(kind).fit(DATA.X, y, **extras)


@pytest.mark.parametrize("kind", ["poisson", "binary"])
@pytest.mark.parametrize(
    "method", ["predict", "predict_interval", "predict_terms", "diagnose"]
)
def test_an_offset_is_given_both_times_or_never(kind, method):
    y = 1 * (DATA.y > 2)
    with pytest.raises(ValueError, match="fitted with an offset"):
        getattr(quick(kind).fit(DATA.X, y, offset=0.1), method)(DATA.X)
    with pytest.raises(ValueError, match="without an offset"):
        getattr(quick(kind).fit(DATA.X, y), method)(DATA.X, offset=0.1)
    with pytest.raises(NotFittedError):
        getattr(quick(kind), method)(DATA.X)


@pytest.mark.parametrize(("kind", "y"), [("poisson", -DATA.y), ("gamma", 0 * DATA.y)])
def test_diagnose_takes_an_impossible_response_for_an_outlier(kind, y):
    model = quick(kind).fit(DATA.X, DATA.y + 1)
    assert model.diagnose(DATA.X, y)["is_outlier"][DATA.y > 0].all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tol", {"tol": 1e-3}),
        ("covariance", {"covariance": np.minimum}),
        ("cv", PAPER | {"cv": 3}),
        ("init", {"init": "ridge", "n_components": "full"}),
        ("n_jobs", {"n_jobs": 2}),
    ],
)
def test_a_parameter_with_no_effect_brings_a_warning(name, options):
    with pytest.warns(UserWarning, match=f"^{name} has no effect") as caught:
        estimator("gaussian", **options).fit(DATA.X, DATA.y)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("family", "bernoulli"),
        ("nonlinear", "yes"),
        ("imputer", "pace"),
        ("n_components", {"Y": 1}),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=f"'{name}' parameter"):
        estimator("gaussian").set_params(**{name: value}).fit(DATA.X, DATA.y)


def test_one_group_is_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="groups has one label"):
        model = quick().fit(DATA.X, DATA.y, groups=np.zeros(N))
    assert_close(model.predict(DATA.X), quick().fit(DATA.X, DATA.y).predict(DATA.X))


def test_rates_are_not_taken_for_counts_in_silence():
    with pytest.warns(UserWarning, match=r"whole counts.*offset"):
        quick("poisson").fit(DATA.X, DATA.y / 1000)


def test_labels_that_only_look_alike_bring_a_warning():
    with pytest.warns(UserWarning, match=r"\['wet', 'wet '\] differ only"):
        quick("classes").fit(DATA.X, ["wet", "wet ", "dry"] * 10)


def test_a_fill_value_in_a_covariate_is_named():
    X = pd.DataFrame({"X": DATA.X, "age": np.where(np.arange(N) == 7, -999, SHUFFLE)})
    with pytest.warns(UserWarning, match="'age' holds -999 in sample 7"):
        quick().fit(X, DATA.y)


def test_an_exposure_is_rejected_for_its_log_at_predict_too():
    model = quick("poisson").fit(DATA.X, DATA.y, offset=np.log(2000))
    with pytest.raises(ValueError, match="log of an exposure"):
        model.predict(DATA.X, offset=2000)


def test_two_coefficients_cannot_share_a_name():
    X = pd.DataFrame({"X": DATA.X, "v": list("ab") * 15, "v_b": SHUFFLE})
    with pytest.raises(ValueError, match="named 'v_b'"):
        quick().fit(X, DATA.y)


def test_parameters_by_column():
    data = study("gaussian", "several")
    model = data.fit(
        n_components={"X": 2, "Z": 1},
        smoothing_parameter={"Z": (1, 2)},
        init=baselines.GMRFRegression(),
    )
    results = model.predictors_
    assert [result.n_components_ for result in results.values()] == [2, 1, 1]
    assert results["Z"].smoothing_parameter_ == (1, 2)


def test_the_error_for_nan_recommends_the_imputer():
    data = study("gaussian", "gaps")
    with pytest.raises(ValueError, match=r"imputer=PACEImputer\(\)"):
        data.fit()
    with pytest.raises(ValueError, match=r"imputer=PACEImputer\(\)"):
        quick().fit(DATA.X, DATA.y).predict(data.X)


def test_a_refit_that_fails_leaves_the_model_as_it_was():
    model = quick("binary").fit(DATA.X, DATA.y > 2)
    before = model.predict_proba(DATA.X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(as_fdata(np.where(VALUES > 2, np.nan, VALUES), GRIDS), SHUFFLE % 3)
    assert_close(model.predict_proba(DATA.X), before)

"""A model gives the same results, whichever library holds its data."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from joblib import parallel_config
from skfda import FDataGrid
from sklearn.inspection import permutation_importance
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from skfda_fblr import (
    FunctionalBilinearClassifier,
    PACEImputer,
    baselines,
    surfaces_from_frame,
)
from tests.helpers import FIXED, assert_close, model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N, RNG = 40, np.random.default_rng(0)
SCANS, PULSES = RNG.normal(size=(N, 5, 4)), RNG.normal(size=(N, 6))
AGES, SITES = RNG.normal(size=N), RNG.choice(["east", "west"], N)
Y = 5 * SCANS.mean(axis=(1, 2)) + AGES + 0.1 * RNG.normal(size=N)
COLUMNS = {"scan": SCANS, "pulse": PULSES, "age": AGES, "site": SITES}
NAMES = [f"id{row}" for row in range(N)]


def fdata(values, **options):
    grids = [np.linspace(0, 1, size) for size in values.shape[1:]]
    return FDataGrid(values, grids, **options)


def in_pandas(columns):
    return pd.DataFrame({k: fdata(v) if v.ndim > 1 else v for k, v in columns.items()})


def in_arrow(columns):
    return pa.table({name: values.tolist() for name, values in columns.items()})


def in_tensors(columns):
    tensor = pa.FixedShapeTensorArray.from_numpy_ndarray
    return pa.table({k: tensor(v) if v.ndim > 1 else v for k, v in columns.items()})


def in_xarray(columns):
    return xr.Dataset(
        {
            name: (("case", *(f"{name}{i}" for i in range(1, values.ndim))), values)
            for name, values in columns.items()
        }
    )


FRAMES = {
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": in_arrow,
    "tensors": in_tensors,
    "pandas on arrow": lambda c: in_arrow(c).to_pandas(types_mapper=pd.ArrowDtype),
    "xarray": in_xarray,
}
SERIES = {
    "polars": pl.Series,
    "polars frame": lambda values: pl.LazyFrame({"a": values}),
    "arrow": pa.array,
    "chunks": lambda values: pa.chunked_array([values[:7], values[7:]]),
    "xarray": xr.DataArray,
    "dataset": lambda values: in_xarray({"a": values}),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_of_surfaces_curves_and_covariates(kind):
    X, plain = FRAMES[kind](COLUMNS), in_pandas(COLUMNS)
    fitted, expected = (model(n_components=1).fit(table, Y) for table in (X, plain))
    reordered = FRAMES[kind](dict(reversed(COLUMNS.items())))
    assert_close(fitted.predict(reordered), expected.predict(plain))
    pd.testing.assert_frame_equal(fitted.covariates_, expected.covariates_)
    assert fitted.feature_names_in_.tolist() == list(COLUMNS)


@pytest.mark.parametrize("kind", FRAMES)
def test_responses_and_offsets_are_matched_by_name(kind):
    y, offset = {"a": Y, "b": 5 - 2 * Y}, {"a": AGES, "b": -2 * AGES}
    frame = FRAMES[kind]
    fitted = model("fixed").fit(SCANS, frame(y), offset=frame(offset))
    y, offset = (frame(dict(reversed(named.items()))) for named in (y, offset))
    expected = model("fixed").fit(SCANS, Y - AGES).predict(SCANS) + AGES
    assert_close(fitted.predict(SCANS, offset=offset)[:, 0], expected)
    assert fitted.score(SCANS, y, offset=offset) > 0.95
    assert not fitted.diagnose(SCANS, y, offset=offset)["is_outlier"].any()


def test_the_columns_of_a_data_array_are_matched_by_name():
    y = xr.DataArray(np.c_[Y, 5 - 2 * Y], {"kind": ["a", "b"]}, ("sample", "kind"))
    fitted = model("fixed").fit(SCANS, y)
    assert fitted.score(SCANS, y[:, ::-1]) == pytest.approx(
        fitted.score(SCANS, y.to_numpy()), rel=1e-12
    )


def test_a_response_that_moved_beside_a_renamed_one_brings_a_warning():
    y = pl.DataFrame({"a": Y, "b": 5 - 2 * Y})
    fitted = model("fixed").fit(SCANS, y)
    assert fitted.score(SCANS, y.rename({"a": "c"})) == fitted.score(SCANS, y)
    with pytest.warns(UserWarning, match="taken by position"):
        fitted.score(SCANS, y.select("b", c="a"))


@pytest.mark.parametrize("row", [0, 3])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_null_surface_is_named(frame, row):
    scans = SCANS.tolist()
    scans[row] = None
    with pytest.raises(ValueError, match=f"'scan' has no surface .* sample {row}"):
        model().fit(frame({"scan": scans, "age": AGES}), Y)


def test_a_frame_without_rows():
    X = pl.DataFrame({"scan": SCANS, "age": AGES})
    with pytest.raises(ValueError, match="no samples"):
        model("fixed").fit(X, Y).predict(X[:0])


def test_a_column_of_records_is_no_covariate():
    X = pl.DataFrame({"scan": SCANS, "place": [{"site": site} for site in SITES]})
    with pytest.raises(ValueError, match="'place' has dtype object"):
        model().fit(X, Y)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["1,5", "2,5", "3"], "looks like numbers.*'1,5'"),
        (["1", "2", "3", "?"], r"looks like numbers.*'\?'"),
        (["east", "East", "west"], "'East' and 'east'"),
        (["east", "west", "N/A"], "'N/A', which was read as a class"),
    ],
)
def test_text_that_may_not_mean_classes_brings_a_warning(entries, message):
    X = in_pandas({"scan": SCANS, "dose": np.resize(entries, N)})
    with pytest.warns(UserWarning, match=message):
        model("fixed").fit(X, Y)
    fitted = model("fixed").fit(X.astype({"dose": "category"}), Y)
    assert len(fitted.covariates_) == len(entries) - 1


def test_the_word_among_numbers_is_quoted():
    spoilt = np.array([*map(str, AGES[:-1]), "unknown"])
    with pytest.raises(ValueError, match="such as 'unknown'"):
        model().fit(in_pandas({"scan": SCANS, "age": spoilt}), Y)
    with pytest.raises(ValueError, match="values like 'unknown'"):
        model().fit(SCANS, pl.Series(spoilt))


@pytest.mark.parametrize("cell", ["４６.5", "46,5", "−46.5", "1,046.5", " "])
def test_the_cell_that_made_numbers_text_is_quoted(cell):
    X = in_pandas({"scan": SCANS, "age": np.array([*map(str, AGES[:-1]), cell])})
    with pytest.raises(ValueError, match=f"looks like numbers.*{cell!r}.*decimal="):
        model().fit(X, Y)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_an_empty_column_is_to_be_dropped_not_its_samples(frame):
    with pytest.raises(ValueError, match=r"'notes' is empty\. Drop that column"):
        model().fit(frame({"scan": SCANS.tolist(), "notes": [None] * N}), Y)


def test_a_dict_of_columns_is_not_called_ragged():
    with pytest.raises(ValueError, match="X is a dict"):
        model().fit(COLUMNS, Y)


def test_integers_too_wide_for_numpy():
    X = pl.DataFrame({"scan": SCANS, "visits": np.arange(N) % 7})
    wide = X.cast({"visits": pl.Int128})
    assert_close(*(model("fixed").fit(Z, Y).predict(Z) for Z in (X, wide)))


@pytest.mark.filterwarnings("error")
def test_dask_responses_are_matched_by_name_and_checked_by_label():
    y = pd.DataFrame({"a": Y, "b": 5 - 2 * Y}, NAMES)
    X = fdata(SCANS, sample_names=NAMES)
    fitted = model("fixed").fit(X, dd.from_pandas(y, 2, sort=False))
    assert fitted.score(X, y[["b", "a"]]) == fitted.score(X, y.to_numpy())
    with pytest.raises(ValueError, match="another order"):
        model("fixed").fit(X, dd.from_pandas(y["a"][::-1], 2, sort=False))


@pytest.mark.parametrize("kind", SERIES)
def test_columns_without_labels_follow_any_index(kind):
    X = in_pandas({"scan": SCANS}).set_axis(np.arange(N)[::-1])
    given = {"y": Y, "sample_weight": 1.0 + (AGES > 0), "offset": AGES}
    groups = np.array(NAMES[:10] * 4)
    expected = model("fixed").fit(X, **given, groups=groups).score(X, **given)
    given = {name: SERIES[kind](values) for name, values in given.items()}
    fitted = model("fixed").fit(X, **given, groups=SERIES[kind](groups))
    assert fitted.score(X, **given) == pytest.approx(expected)


def test_labels_survive_the_conversion():
    y = pd.Series(Y, NAMES)[::-1]
    dataset = in_xarray({"scan": SCANS, "age": AGES}).assign_coords(case=NAMES)
    stored = pd.DataFrame({"scan": SCANS.tolist()}, NAMES)
    for X in dataset, pa.Table.from_pandas(stored):
        with pytest.raises(ValueError, match="another order"):
            model("fixed").fit(X, y)


def test_a_dataset_needs_a_dimension_of_samples():
    with pytest.raises(ValueError, match=r"\['scan', 'crs'\] share no dimension"):
        model().fit(in_xarray({"scan": SCANS}).assign(crs=0), Y)


def test_an_enum_sets_the_reference_level():
    site = pl.Series(SITES).cast(pl.Enum(["west", "east"]))
    fitted = model("fixed").fit(pl.DataFrame({"scan": SCANS, "site": site}), Y)
    assert fitted.covariates_.index.tolist() == ["site_east"]


def test_a_polars_frame_of_numbers_holds_curves():
    fitted = baselines.RKHSLinearRegression().fit(pl.DataFrame(PULSES), Y)
    expected = baselines.RKHSLinearRegression().fit(PULSES, Y).predict(PULSES)
    assert_close(fitted.predict(pl.DataFrame(PULSES)), expected)


def test_a_polars_column_is_an_array_of_surfaces():
    assert list(model("fixed").fit(pl.Series("scan", SCANS), Y).predictors_) == ["X"]


def test_cross_validation_on_polars():
    columns = {"scan": SCANS, "age": AGES}
    assert_close(
        cross_val_predict(model("fixed"), pl.DataFrame(columns), pl.Series(Y), cv=2),
        cross_val_predict(model("fixed"), in_pandas(columns), Y, cv=2),
    )


@pytest.mark.parametrize("kind", ["polars", "arrow", "xarray"])
@pytest.mark.parametrize("is_inside", [False, True])
def test_gaps_in_a_column_of_arrays(kind, is_inside):
    gaps = np.random.default_rng(1).random(SCANS.shape) < 0.1
    columns = {"scan": np.where(gaps, np.nan, SCANS), "age": AGES}
    steps = make_pipeline(PACEImputer(), model("fixed"))
    steps = model("fixed", imputer=PACEImputer()) if is_inside else steps
    actual, expected = (
        steps.fit(X, Y).predict(X) for X in (FRAMES[kind](columns), in_pandas(columns))
    )
    assert_close(actual, expected)


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("unit", ["D", "us"])
def test_a_long_table(kind, unit):
    times = np.arange("2021-03-01", "2021-03-05", dtype="M8[D]").astype(f"M8[{unit}]")
    columns = {"sample": np.array(list("baba")), "time": times, "value": Y[:4]}
    columns["rain"] = np.array([2.0, 1, 2, 1])
    X, y = surfaces_from_frame(FRAMES[kind](columns), time="time", y="rain")
    assert (X.sample_names, y.tolist()) == (("a", "b"), [1, 2])
    assert X.data_matrix[[1, 0, 1, 0], range(59, 63), 0, 0].tolist() == Y[:4].tolist()


def test_arrow_dates_in_the_index_of_a_long_table():
    days = pd.array([pd.Timestamp("2021-01-03").date()], "date32[pyarrow]")
    table = pd.DataFrame({"sample": "a", "value": 7.0}, pd.Index(days, name="day"))
    assert surfaces_from_frame(table, time="day").data_matrix[0, 2, 0, 0] == 7


def test_a_data_array_is_a_long_table():
    table = xr.DataArray(SCANS[:2], {"sample": ["b", "a"]}, ("sample", "s", "t"))
    X, y = surfaces_from_frame(table, y=table[:, 0, 0])
    assert_close(X.data_matrix[..., 0], SCANS[[1, 0]])
    assert_close(y, SCANS[[1, 0], 0, 0])
    with pytest.raises(TypeError, match="which value belongs to which sample"):
        surfaces_from_frame(table, y=pl.Series([1.0, 2.0]))


@pytest.mark.parametrize("index", [NAMES, None])
def test_permutation_importance_on_named_samples(index):
    plain = in_pandas({"scan": SCANS, "pulse": PULSES, "age": AGES})
    columns = {k: fdata(COLUMNS[k], sample_names=NAMES) for k in ("scan", "pulse")}
    named = pd.DataFrame(columns | {"age": AGES}, index)
    fitted, y = model(n_components=1).fit(plain, Y), pd.Series(Y, NAMES)
    actual, expected = (
        permutation_importance(fitted, *pair, n_repeats=2, random_state=0).importances
        for pair in [(named, y), (plain, Y)]
    )
    assert_close(actual, expected)
    with pytest.raises(ValueError, match="another order"):
        permutation_importance(fitted, named, y[::-1])
    named["scan"] = columns["scan"][::-1]
    with pytest.raises(ValueError, match="another order"):
        fitted.predict(named)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_permutation_importance_in_parallel(backend):
    X = pd.DataFrame({"scan": fdata(SCANS, sample_names=NAMES), "age": AGES}, NAMES)
    fitted = model("fixed").fit(X, Y)
    with parallel_config(backend):
        actual, expected = (
            permutation_importance(fitted, X, Y, n_jobs=n_jobs, random_state=0)
            for n_jobs in (2, 1)
        )
    assert_close(actual.importances, expected.importances)


LABELS = {
    "intervals": pd.cut(pd.Series(Y), 3),
    "objects": pd.Series(Y > 0).astype(int).astype(object),
    "nullable": pd.Series(Y > 0).astype("Int64"),
    "booleans": pd.Series(Y > 0, dtype="boolean"),
    "fractions": pd.Series(0.5 + (Y > 0)),
    "dates": pd.Series(pd.to_datetime(1 * (Y > 0), unit="D")),
    "tuples": pd.Series([(value > 0, "a") for value in Y]),
    "bytes": pd.Series(np.where(Y > 0, b"up", b"down")),
    "digits": pd.Series(np.where(Y > 0, "1", "0")),
    "polars": pl.Series(np.where(Y > 0, "up", "down")).cast(pl.Categorical),
}


@pytest.mark.parametrize("kind", LABELS)
def test_the_classifier_scores_any_labels_that_it_fits(kind):
    y, weights = LABELS[kind], np.arange(N)
    fitted = FunctionalBilinearClassifier(**FIXED).fit(SCANS, y)
    right = [a == b for a, b in zip(y, fitted.predict(SCANS), strict=True)]
    assert fitted.score(SCANS, y) == np.mean(right) > 0.6
    assert fitted.score(SCANS, y, weights) == np.average(right, weights=weights)


@pytest.mark.parametrize("kind", LABELS)
def test_the_classifier_weighs_any_labels_that_it_fits(kind):
    y = LABELS[kind]
    # These labels are nearly separable, so a light penalty is slow to converge.
    options = FIXED | {"smoothing_parameter": 1.0, "n_components": "full"}
    weighted = FunctionalBilinearClassifier(**options, class_weight={y[0]: 3})
    weights = [3 if label == y[0] else 1 for label in y]
    expected = FunctionalBilinearClassifier(**options).fit(SCANS, y, weights)
    assert_close(
        weighted.fit(SCANS, y).predict_proba(SCANS), expected.predict_proba(SCANS)
    )


def test_a_label_of_no_weight_may_be_missing_but_not_of_another_kind():
    y, weights = pd.Series([None, *np.where(Y > 0, "1", "0")[1:]]), np.arange(N) > 0
    fitted = FunctionalBilinearClassifier(**FIXED).fit(SCANS, y, weights)
    assert fitted.score(SCANS, y, weights) == fitted.score(SCANS[1:], y[1:])
    with pytest.raises(ValueError, match="kind of label"):
        fitted.score(SCANS, 1 * (Y > 0))

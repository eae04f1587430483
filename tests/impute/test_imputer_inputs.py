"""Frames, xarray, masks and scikit-learn's conventions."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataBasis, FDataGrid
from skfda.representation import FDataIrregular
from skfda.representation.basis import MonomialBasis
from sklearn.pipeline import make_pipeline

from skfda_fblr import FunctionalBilinearRegression, PACEImputer
from skfda_fblr._impute.imputer import completer_of
from skfda_fblr.datasets import make_bilinear_regression, make_sparse
from skfda_fblr.plotting import ImputationPlot

S, T = np.arange(6.0), np.linspace(10, 20, 11)
NAMES = [f"n{i}" for i in range(30)]
DENSE = make_bilinear_regression(30, r_c=2, n_points=(6, 11), random_state=0)[0]
DENSE = DENSE.data_matrix[..., 0]
SPARSE = make_sparse(DENSE, 5, noise=0.05, random_state=0)
SPARSE.flags.writeable = False


def values(surfaces):
    return getattr(surfaces, "array", surfaces).data_matrix[..., 0]


def irregular(array, *grids):
    sample, *cells = np.nonzero(~np.isnan(array))
    points = np.column_stack([g[i] for g, i in zip(grids, cells, strict=True)])
    starts = np.searchsorted(sample, np.arange(len(array)))
    return FDataIrregular(starts, points, array[~np.isnan(array)])


def labelled(array=SPARSE):
    coordinates = {"sample": NAMES, "channel": list("fedcba"), "hour": T}
    return xr.DataArray(array, coordinates, list(coordinates))


@pytest.fixture(scope="module")
def expected():
    return values(PACEImputer().fit_transform(FDataGrid(SPARSE, (S, T))))


@pytest.fixture(scope="module")
def frame():
    columns = {
        "age": np.arange(30),
        "grid": FDataGrid(SPARSE, (S, T)),
        "site": pd.Categorical(["a", "b", None] * 10),
        "points": irregular(SPARSE, S, T),
        "curve": FDataGrid(SPARSE[:, 0], T),
        "basis": FDataBasis(MonomialBasis(n_basis=2), np.ones((30, 2))),
    }
    return pd.DataFrame(columns).set_axis(NAMES)


@pytest.fixture(scope="module")
def on_frame(frame):
    return PACEImputer().fit(frame)


def test_functional_columns_are_filled_and_the_rest_pass(frame, on_frame, expected):
    filled, std = pickle.loads(pickle.dumps(on_frame)).transform(frame, return_std=True)
    assert list(filled) == list(frame) == list(on_frame.get_feature_names_out())
    assert list(std) == list(on_frame.imputers_) == ["grid", "points", "curve"]
    assert list(filled.index) == list(std.index) == NAMES
    pd.testing.assert_frame_equal(filled[["age", "site"]], frame[["age", "site"]])
    assert isinstance(filled["basis"].array, FDataBasis)
    for name in "grid", "points":
        assert_allclose(values(filled[name]), expected, atol=1e-8)
    assert np.mean((values(filled["curve"]) - DENSE[:, 0]) ** 2) < 0.1 * DENSE.var()
    assert np.isnan(values(frame["grid"])).any()
    assert (on_frame.n_features_in_, list(on_frame.feature_names_in_)) == (6, [*frame])


def test_columns_are_matched_by_name(frame, on_frame, expected):
    filled = on_frame.transform(frame.iloc[3:5, ::-1])
    assert (list(filled), list(filled.index)) == (list(frame), NAMES[3:5])
    assert_allclose(values(filled["points"]), expected[3:5], atol=1e-8)
    with pytest.raises(ValueError, match=r"lacks the columns \['curve'\]"):
        on_frame.transform(frame.drop(columns="curve"))
    with pytest.raises(ValueError, match="Pass a DataFrame"):
        on_frame.transform(SPARSE)
    with pytest.raises(ValueError, match="holds curves, but fit saw surfaces"):
        on_frame.transform(frame.assign(grid=frame["curve"]))


@pytest.mark.parametrize("name", ["grid", "points"])
def test_shuffled_rows_and_columns_of_objects(name, frame, on_frame, expected):
    order = np.random.default_rng(0).permutation(30)
    column = frame[name].array
    objects = np.fromiter((column[i] for i in range(30)), dtype=object)
    X = frame.assign(**{"points": frame["grid"], name: objects})
    filled = on_frame.transform(X.iloc[order])
    for key in "grid", "points":
        assert_allclose(values(filled[key]), expected[order], atol=1e-8)


def test_parameters_by_column(frame):
    X = frame[["grid", "curve"]]
    filled = PACEImputer(output_points={"curve": 7}).fit_transform(X)
    assert [values(filled[name]).shape for name in X] == [(30, 6, 11), (30, 7)]
    with pytest.raises(ValueError, match="output_points names"):
        PACEImputer(output_points={"curves": 7}).fit(X)
    with pytest.raises(ValueError, match="column 'grid': n_components"):
        PACEImputer(n_components=99).fit(X)


def test_one_column_and_bare_surfaces_are_interchangeable(frame, expected):
    X = frame[["age", "grid"]]
    imputer = PACEImputer().fit(X)
    assert imputer.sigma2_ == imputer.imputers_["grid"].sigma2_
    assert_allclose(values(imputer.transform(SPARSE)), expected)
    assert_allclose(values(imputer.fit(X["grid"].array).transform(X)["grid"]), expected)
    assert not hasattr(imputer, "feature_names_in_")


def test_curves_on_a_grid_or_not():
    curves, weights = SPARSE[:, 2], np.eye(11)
    imputer = PACEImputer().fit(X := FDataGrid(curves, T))
    mean, std = map(values, imputer.transform(X, return_std=True))
    other = PACEImputer().fit_transform(irregular(curves, T))
    assert_allclose(values(other), mean, atol=1e-8)
    completer, surfaces = completer_of(imputer, X)
    variances = np.einsum("nii->ni", completer.sum_covariance(surfaces, weights))
    assert_allclose(variances, std**2, atol=1e-9)


def test_y_in_another_order_than_the_index(frame):
    with pytest.raises(ValueError, match="order"):
        PACEImputer().fit(frame, pd.Series(np.arange(30), NAMES).sort_index())


def test_the_domain_is_kept_unless_the_grid_leaves_some_out():
    X = FDataGrid(SPARSE, (S, T), domain_range=[(-1, 6), (9, 21)])
    assert PACEImputer().fit_transform(X).domain_range == X.domain_range
    part = PACEImputer(output_points=T[2:5]).fit_transform(X)
    assert part.domain_range == ((-1, 6), (12, 14))


@pytest.mark.parametrize("hold", [list, lambda a: da.from_array(a, (7, -1, -1))])
def test_a_mask_means_missing_in_any_container(hold, expected):
    masked = np.ma.masked_equal(np.nan_to_num(SPARSE, nan=-9999), -9999)
    result = PACEImputer(grid_points=(S, T)).fit_transform(hold(masked))
    assert_allclose(values(result), expected)


@pytest.mark.parametrize("fill", [-9999, 9.96921e36])
def test_a_fill_value_is_named(fill):
    X = SPARSE.copy()
    X[17, 3, 4] = fill
    with pytest.warns(UserWarning, match=r"sample 17, cell \(3, 4\)"):
        imputer = PACEImputer(grid_points=(S, T)).fit(X)
    with pytest.warns(UserWarning, match=r"sample 17, at the point \(3.0, 14.0\)"):
        imputer.transform(irregular(X, S, T))


def test_xarray_is_matched_by_name_and_value(expected):
    imputer = pickle.loads(pickle.dumps(PACEImputer().fit(labelled())))
    moved = labelled().sortby("channel").isel(hour=slice(None, None, -1)).transpose()
    result = imputer.transform(moved)
    assert result.argument_names == ("channel", "hour")
    assert list(result.sample_names) == NAMES
    assert_allclose(values(result), expected, atol=1e-8)
    fewer = SPARSE.copy()
    fewer[:, 1] = np.nan
    assert_allclose(
        values(imputer.transform(labelled().drop_sel(channel="e"))),
        values(imputer.transform(fewer)),
    )
    with pytest.raises(ValueError, match="rename"):
        imputer.transform(labelled().rename(hour="depth"))


def test_set_output(expected):
    imputer = PACEImputer(grid_points=(S, T)).set_output(transform="pandas")
    result = imputer.fit_transform(SPARSE)
    assert list(result) == ["X"]
    assert_allclose(values(result["X"]), expected)
    assert imputer.n_features_in_ == 6


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_covariates_and_return_std_pass_through_a_pipeline(output, frame):
    X, y = frame[["grid", "age"]], DENSE.mean(axis=(1, 2)) + 3 * np.arange(30)
    with sklearn.config_context(enable_metadata_routing=True):
        model = FunctionalBilinearRegression().set_predict_request(return_std=True)
        pipeline = make_pipeline(PACEImputer(), model).set_output(transform=output)
        assert pipeline.fit(X, y).predict(X, return_std=True)[1].shape == (30,)
    assert pipeline[-1].covariates_["coef"]["age"] == pytest.approx(3, abs=0.05)


def test_return_std_is_routed_to_the_imputer(expected):
    with sklearn.config_context(enable_metadata_routing=True):
        imputer = PACEImputer(grid_points=(S, T)).set_transform_request(return_std=True)
        pipeline = make_pipeline(imputer).fit(SPARSE)
        mean, std = pipeline.transform(SPARSE, return_std=True)
    assert_allclose(values(mean), expected)
    assert values(std).min() > 0


def test_the_plot_takes_the_same_inputs(frame, on_frame, expected):
    plot = ImputationPlot(on_frame, frame, sample="n4", column="points")
    assert_allclose(values(plot.imputed)[0], expected[4], atol=1e-8)
    with pytest.raises(ValueError, match=r"column=, from \['grid', 'points'\]"):
        ImputationPlot(on_frame, frame)
    imputer = PACEImputer().fit(labelled()).set_output(transform="pandas")
    other = ImputationPlot(imputer, labelled().transpose(), sample="n4")
    assert_array_equal(other.points, plot.points)
    assert_allclose(values(other.imputed), values(plot.imputed), atol=1e-8)

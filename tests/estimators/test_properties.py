"""The same data, in another order, unit or container, give the same predictions."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearRegression
from skfda_fblr.rkhs import PeriodicKernel, SobolevKernel
from tests.estimators.studies import FAMILIES, GRIDS, KINDS, study, with_x
from tests.helpers import assert_close

# Searches stop near an optimum, not on it.
TOLERANCE = 0.02


@pytest.fixture(
    scope="module",
    params=[
        ("gaussian", "several covariates groups"),
        ("student", "covariates offset"),
        ("poisson", "covariates groups offset"),
        ("binary", "covariates groups"),
        ("classes", "covariates"),
    ],
    ids=", ".join,
)
def fitted(request):
    data = study(*request.param, n=72)
    return data, data.means(data.fit())


def test_the_order_of_samples_and_columns(fitted):
    data, expected = fitted
    other = data.rows(np.random.default_rng(0).permutation(72))
    other = replace(other, X=other.X.iloc[:, ::-1])
    assert_close(data.means(other.fit()), expected, TOLERANCE)


def test_units_and_labels(fitted):
    data, expected = fitted
    X = data.X["X"].array
    X = X.copy(
        data_matrix=1e-5 * X.data_matrix + 3,
        grid_points=[60 * grid - 7 for grid in GRIDS],
        domain_range=[60 * grid[[0, -1]] - 7 for grid in GRIDS],
    )
    sites = data.X["site"].map({"north": "z", "south": "y", "west": "x"})
    frame = with_x(data.X, X).assign(age=1e6 * data.X["age"], site=sites)
    y, extras = data.y, dict(data.extras)
    if "groups" in extras:
        extras["groups"] = [f"g{99 - label}" for label in extras["groups"]]
    if data.kind in FAMILIES[:2]:
        y, expected = 1e8 * y, 1e8 * expected
        extras |= {name: 1e8 * values for name, values in data.offset.items()}
    elif data.kind not in FAMILIES:
        y, expected = -np.unique(y, return_inverse=True)[1], expected[:, ::-1]
    other = replace(data, X=frame, y=y, extras=extras)
    assert_close(other.means(other.fit()), expected, TOLERANCE)


@pytest.mark.parametrize(
    ("kind", "features", "options"),
    [
        *((kind, "covariates offset", {}) for kind in KINDS),
        ("gaussian", "several groups weights", {}),
        ("gaussian", "covariates mask responses", {}),
        ("gaussian", "curve", {}),
        ("gaussian", "covariates", {"n_components": 2}),
        ("gaussian", "covariates", {"n_components": "full"}),
    ],
    ids=str,
)
def test_one_surface_added_to_every_sample(kind, features, options):
    data, rng = study(kind, features), np.random.default_rng(1)
    X = data.X["X"].array
    surface = 50 * rng.normal(size=X.data_matrix.shape[1:])
    other = replace(data, X=with_x(data.X, X.copy(data_matrix=X.data_matrix + surface)))
    new = np.arange(60) % 5 == 0
    plain, moved = (each.rows(~new).fit(**options) for each in (data, other))
    assert_close(other.means(moved), data.means(plain), 1e-4)
    for name in "coef_", "pattern_":
        found, expected = (getattr(x.predictors_["X"], name) for x in (moved, plain))
        grids = X.grid_points
        assert_close(found(grids, grid=True), expected(grids, grid=True), 1e-4)
    if kind in FAMILIES:
        assert_close(
            moved.predict_interval(other.X, of="mean", **data.offset),
            plain.predict_interval(data.X, of="mean", **data.offset),
            1e-4,
        )


def test_a_sample_of_zero_weight_may_hold_anything(fitted):
    data, expected = fitted
    padded = data.rows(np.r_[0, :72])
    first = np.arange(73) == 0
    X = padded.X["X"].array
    X = X.copy(data_matrix=np.where(first[:, None, None, None], np.nan, X.data_matrix))
    frame = with_x(padded.X.reset_index(drop=True), X)
    frame.loc[0, ["age", "site"]] = np.nan, "east"
    extras = {name: np.where(first, np.nan, x) for name, x in padded.extras.items()}
    y = pd.Series(padded.y).mask(first)
    padded = replace(data, X=frame, y=y, extras=extras | {"sample_weight": ~first})
    assert_close(data.means(padded.fit()), expected)


@pytest.mark.parametrize(
    ("kind", "features", "options"),
    [
        ("poisson", "groups offset responses", {"n_components": "full"}),
        ("classes", "mask weights", {}),
        ("gaussian", "mask", {"nonlinear": True}),
    ],
)
def test_a_lazy_transposed_cube(kind, features, options):
    data = study(kind, features, n=40)
    model = data.fit(**options)
    coords = {"sample": np.arange(40), "s": GRIDS[0], "t": GRIDS[1]}
    cube = xr.DataArray(data.X.data_matrix[..., 0], coords).chunk(sample=15)
    y = xr.DataArray(data.y, dims=("sample", "response")[: data.y.ndim])
    extras = {name: xr.DataArray(x, dims="sample") for name, x in data.extras.items()}
    other = replace(data, X=cube, y=y, extras=extras).fit(**options)
    turned = cube.transpose("t", "sample", "s").isel(s=slice(None, None, -1))
    assert_close(replace(data, X=turned).means(other), data.means(model), 1e-3)
    assert_close(other.pattern_.data_matrix, model.pattern_.data_matrix, 1e-3)
    assert_close(
        other.diagnose(turned, y, **data.offset).to_numpy(float),
        model.diagnose(data.X, data.y, **data.offset).to_numpy(float),
        1e-2,
    )


def test_more_responses_need_no_more_passes_over_x():
    data, reads = study("gaussian", "responses"), []
    lazy = da.from_array(data.X.data_matrix[..., 0])
    lazy = lazy.map_blocks(lambda block: reads.append(1) or block, dtype=float)
    counts = []
    for y in data.y[:, 0], data.y:
        reads.clear()
        replace(data, X=lazy, y=y).fit(n_components="full").predict(lazy)
        counts.append(len(reads))
    assert counts[0] == counts[1] > 0


def axis_study(kind):
    """Return surfaces whose first axis is of some kind, a response, and the grids."""
    rng, size = np.random.default_rng(0), 4 if kind == "channels" else 20
    s, t = np.arange(size) / size, np.linspace(0, 1, 6)
    distances = np.abs(s[:, None] - s)
    if kind == "circle":
        distances = np.sin(np.pi * distances) ** 2 / 2
    root = np.linalg.cholesky(np.exp(-distances / 0.3) + 0.01 * np.eye(size))
    X = root @ rng.normal(size=(60, size, 6)) @ np.triu(np.ones((6, 6)))
    X = (X + X[..., ::-1]) / 2
    y = np.sin(5 * s) @ X @ (1 + t)
    y = y / y.std() + 0.4 * rng.normal(size=60)
    return X * np.c_[[1, 30, 0.2, 4]] if kind == "channels" else X, y, (s, t)


def kinds_and_predictions(X, y, grids, **options):
    X = FDataGrid(X, grids)
    model = FunctionalBilinearRegression(**options).fit(X, y)
    kinds = [
        "circle" if axis.period else "channels" if axis.is_channels else "line"
        for axis in model._schema.predictors[0].axes
    ]
    return kinds, model.predict(X)


@pytest.fixture(scope="module", params=["line", "circle", "channels"])
def on_axis(request):
    data = axis_study(request.param)
    kinds, predictions = kinds_and_predictions(*data)
    assert kinds == [request.param, "line"]
    return data, kinds, predictions


def hump(s):
    return 100 * np.exp(-(((s[:, None] - 0.5) / 0.2) ** 2))


CHANGES = {
    "add a hump": lambda X, s, t: (X + hump(s), s, t),
    "add a rough surface": lambda X, s, t: (X + 50 * X[0] ** 2, s, t),
    "scale X": lambda X, s, t: (-1e-40 * X, s, t),
    "number the points": lambda X, s, t: (X, np.arange(len(s)), 1e3 * t - 40),
    "reverse the first axis": lambda X, s, t: (X[:, ::-1], s, t),
    "reverse the second axis": lambda X, s, t: (X[..., ::-1], s, t),
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_kind_of_axis_under_a_change_of_x(on_axis, change):
    (X, y, grids), kinds, expected = on_axis
    X, *grids = CHANGES[change](X, *grids)
    found, predictions = kinds_and_predictions(X, y, grids)
    assert found == kinds
    assert_close(predictions, expected, 1e-4)


def test_swapping_the_axes(on_axis):
    (X, y, grids), kinds, expected = on_axis
    found, predictions = kinds_and_predictions(X.transpose(0, 2, 1), y, grids[::-1])
    assert found == kinds[::-1]
    assert_close(predictions, expected, TOLERANCE)


def test_shifting_scaling_and_shuffling_y(on_axis):
    (X, y, grids), kinds, expected = on_axis
    order = np.random.default_rng(0).permutation(len(y))
    found, predictions = kinds_and_predictions(X[order], 1e4 - 7 * y[order], grids)
    assert found == kinds
    assert_close((1e4 - predictions) / 7, expected[order], TOLERANCE)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_each_channel_may_have_its_own_origin_and_unit(nonlinear):
    X, y, grids = axis_study("channels")

    def predictions(values):
        return kinds_and_predictions(values, y, grids, nonlinear=nonlinear)[1]

    expected = predictions(X)
    assert_close(predictions(X + np.c_[[273, 0, -5, 1e4]]), expected, 1e-4)
    assert_close(predictions(X * np.c_[[1e3, 1, 1e-3, 5]]), expected, TOLERANCE)


def test_a_kernel_overrules_what_x_shows(on_axis):
    data = on_axis[0]
    kernels = SobolevKernel(), PeriodicKernel()
    assert kinds_and_predictions(*data, regularization=kernels)[0] == ["line", "circle"]


def test_channels_in_one_unit_show_by_moving_against_each_other():
    X, y, grids = axis_study("line")
    X, grids = X[:, :4], (grids[0][:4], grids[1])
    assert kinds_and_predictions(X, y, grids)[0] == ["line", "line"]
    X = X * np.c_[[1, 1, -1, 1]]
    assert kinds_and_predictions(X, y, grids)[0] == ["channels", "line"]

"""An imputer inside the model, whose uncertainty reaches the predictions."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from skfda.representation import FDataGrid, FDataIrregular

from skfda_fblr import FunctionalMultilinearRegression, PACEImputer
from tests.estimators.studies import GRIDS, as_fdata, estimator, study, with_x
from tests.helpers import assert_close

NEW = study(n=200, seed=1)
WHOLE = NEW.X.data_matrix[..., 0]
# Each sample keeps three of its 35 cells.
SPARSE = np.where(
    np.random.default_rng(0).random((200, 35)).argsort().reshape(WHOLE.shape) < 3,
    WHOLE,
    np.nan,
)


@pytest.fixture(scope="module")
def model():
    return study(n=100).fit(imputer=PACEImputer())


def test_intervals_allow_for_what_was_not_observed(model):
    assert not hasattr(model.imputer, "mean_")
    low, high = model.predict_interval(SPARSE).T
    assert 0.88 < np.mean((low < NEW.y) & (NEW.y < high)) < 0.995
    filled = model.imputer_.transform(SPARSE)
    (mean, std), (same, narrow) = (model.predict(X, True) for X in (SPARSE, filled))
    assert_close(mean, same, 0.02)
    errors = mean - model.predict(WHOLE)
    assert np.mean(errors**2) == pytest.approx(np.mean(std**2 - narrow**2), rel=0.35)


def test_complete_samples_fit_much_as_with_no_imputer(model):
    plain = study(n=100).fit()
    assert_close(model.predict_interval(WHOLE), plain.predict_interval(WHOLE), 0.08)


def test_gaps_in_any_container(model):
    values = SPARSE[:5]
    sample, s, t = np.nonzero(~np.isnan(values))
    irregular = FDataIrregular(
        np.arange(0, 15, 3),
        np.column_stack([GRIDS[0][s], GRIDS[1][t]]),
        values[sample, s, t],
        domain_range=NEW.X.domain_range,
    )
    cube = xr.DataArray(values, {"s": GRIDS[0], "t": GRIDS[1]}, ("sample", "s", "t"))
    for X in (
        as_fdata(values),
        irregular,
        pd.DataFrame({"X": irregular}),
        np.ma.masked_array(np.nan_to_num(values), np.isnan(values)),
        cube.transpose("sample", "t", "s"),
    ):
        assert_close(model.predict(X, True), model.predict(values, True), 1e-4)


@pytest.mark.parametrize("kind", ["binary", "classes"])
def test_gaps_make_probabilities_less_sure(kind):
    model = study(kind, n=80).fit(imputer=PACEImputer())
    gaps, filled = SPARSE[:20], model.imputer_.transform(SPARSE[:20])
    assert (model.predict_proba(gaps).max(1) < model.predict_proba(filled).max(1)).all()
    widths = [np.diff(model.predict_interval(X)).mean() for X in (gaps, filled)]
    assert widths[0] > 1.2 * widths[1]


def test_sparser_training_samples_count_for_less():
    values = np.concatenate([WHOLE[:50], SPARSE[50:100]])
    model = estimator("gaussian", imputer=PACEImputer(), grid_points=GRIDS)
    model.fit(values, NEW.y[:100])
    std = model.predict(WHOLE[100:], return_std=True)[1]
    error = np.sqrt(np.mean((model.predict(WHOLE[100:]) - NEW.y[100:]) ** 2))
    assert std.mean() == pytest.approx(error, rel=0.3)
    weights = model._results[0].validation.weights
    assert weights[50:].mean() < 0.7 * weights[:50].mean()


@pytest.mark.parametrize("kind", ["gaussian", "binary"])
def test_a_sample_of_zero_weight_does_not_reach_the_imputer(kind):
    data = study(kind, "gaps covariates", n=40)
    options = {
        "imputer": PACEImputer(),
        "n_components": "full",
        "smoothing_parameter": 1,
    }
    padded = data.rows(np.r_[0, :40])
    values = padded.X["X"].array.data_matrix[..., 0].copy()
    values[0] = 1000
    weights = {"sample_weight": np.arange(41) > 0}
    padded = replace(padded, X=with_x(padded.X, as_fdata(values)), extras=weights)
    assert_close(data.means(padded.fit(**options)), data.means(data.fit(**options)))


@pytest.mark.parametrize("weights", [None, np.arange(40) > 2], ids=["all", "some"])
def test_a_cube_with_gaps_keeps_its_labels(weights):
    data = study("gaussian", "gaps", n=40)
    coords = {"id": [f"id{i}" for i in range(40)], "s": -GRIDS[0], "gas": list("xvzwy")}
    cube = xr.DataArray(data.X.data_matrix[..., 0], coords)
    model = estimator("gaussian", imputer=PACEImputer(), n_components="full")
    y = xr.DataArray(data.y, {"id": coords["id"]})
    model.fit(cube.transpose("s", "id", "gas"), y, weights)
    assert model.score(cube, y) > 0.7
    assert_close(model.predict(cube.sortby("gas"), True), model.predict(cube, True))
    assert model.diagnose(cube).index[0] == "id0"
    assert_close(model.effect({"gas": "z"}), model.effect({"gas": 2}))


def as_grid(volumes):
    return FDataGrid(volumes, [np.arange(size) for size in volumes.shape[1:]])


@pytest.mark.parametrize("hold", [np.array, xr.DataArray, as_grid])
def test_volumes_pass_the_imputer_or_are_told_that_it_cannot_fill_them(hold):
    volumes = np.random.default_rng(0).normal(size=(20, 4, 5, 3))
    gaps, y = volumes.copy(), volumes.sum(axis=(1, 2, 3))
    gaps[2, 1, 1, 1] = np.nan
    options = {"n_components": "full", "smoothing_parameter": 1}
    plain = FunctionalMultilinearRegression(**options).fit(hold(volumes), y)
    model = FunctionalMultilinearRegression(imputer=PACEImputer(), **options)
    assert_close(model.fit(hold(volumes), y).intercept_, plain.intercept_)
    for call in model.predict, lambda X: model.fit(X, y):
        with pytest.raises(ValueError, match="Volumes are not imputed") as caught:
            call(hold(gaps))
        assert "PACEImputer" not in str(caught.value)
    with pytest.raises(ValueError, match="only surfaces and curves are imputed"):
        PACEImputer().fit(hold(gaps))


def test_scattered_volumes_are_not_sent_to_the_imputer():
    points = np.random.default_rng(0).random((60, 3))
    X = FDataIrregular(np.arange(0, 60, 3), points, points[:, 0])
    with pytest.raises(ValueError, match="Volumes are not imputed"):
        FunctionalMultilinearRegression(imputer=PACEImputer()).fit(X, points[:20, 0])


def dropout(n, seed):
    """Return surfaces that end early, a noisy reading of their signal, and y."""
    rng = np.random.default_rng(seed)
    lags = np.abs(np.arange(5)[:, None] - np.arange(5))
    root = np.linalg.cholesky(0.5**lags)
    values = root @ rng.normal(size=(n, 5, 5)) @ root.T
    signal = values[:, :, 2:].sum(axis=(1, 2)) / 7.8
    seen = np.where(np.arange(5) < rng.integers(1, 6, (n, 1, 1)), values, np.nan)
    X = as_fdata(seen, (np.arange(5.0),) * 2)
    z, y = signal + rng.normal(size=(2, n)) * [[0.7], [0.3]]
    return pd.DataFrame({"X": X, "z": z}), y


QUICK = {"n_components": "full", "smoothing_parameter": 1e-6}


def test_a_covariate_is_not_credited_with_what_was_not_observed():
    (X, y), (new, truth) = dropout(300, 0), dropout(200, 1)
    fitted = estimator("gaussian", imputer=PACEImputer(), **QUICK).fit(X, y)
    alone = with_x(X, fitted.imputer_.transform(X["X"].array))
    plain = estimator("gaussian", **QUICK).fit(alone, y)
    assert plain.covariates_.loc["z"].iloc[0] > 0.35
    assert abs(fitted.covariates_.loc["z"].iloc[0]) < 0.15
    low, high = fitted.predict_interval(new).T
    assert 0.88 < np.mean((low < truth) & (truth < high)) < 0.99
    stored = pickle.loads(pickle.dumps(fitted))
    assert_close(stored.predict_interval(new[:5]), np.column_stack([low, high])[:5])


@pytest.mark.parametrize("options", [{}, {"assume_noisy": False}, {"axis": 0}], ids=str)
def test_a_covariate_moves_only_what_was_not_observed(options):
    """A normal variable's mean moves by its variance over that of its reading."""
    X, y = dropout(100, 0)
    fitted = estimator("gaussian", imputer=PACEImputer(**options), **QUICK).fit(X, y)
    values = X["X"].array.data_matrix[..., 0]
    sizes = np.isfinite(values).sum(axis=(1, 2))
    pair = X.iloc[[sizes.argmin(), sizes.argmax()]]
    moves = fitted.predict(pair.assign(z=pair["z"] + 1)) - fitted.predict(pair)
    sparse, whole = moves - fitted.covariates_.loc["z"].iloc[0]
    assert sparse == pytest.approx(1 / (1 + 0.7**2), abs=0.3)
    assert abs(whole) < 0.15


def test_unrelated_covariates_leave_the_gaps_much_as_they_were():
    (X, y), (new, _) = dropout(120, 0), dropout(100, 1)
    noise = np.random.default_rng(2).normal(size=(220, 30))
    X, new = (
        frame[["X"]].join(pd.DataFrame(part).add_prefix("u"))
        for frame, part in ((X, noise[:120]), (new, noise[120:]))
    )
    fitted = estimator("gaussian", imputer=PACEImputer(), **QUICK).fit(X, y)
    alone = with_x(new, fitted.imputer_.transform(new["X"].array))
    assert np.std(fitted.predict(new) - fitted.predict(alone)) < 0.25 * y.std()


@pytest.mark.parametrize("case", ["irregular", "mask", "weights", "nonlinear", "curve"])
def test_covariates_inform_the_gaps_of_any_input(case):
    X, y = dropout(50, 0)
    options, weights, surfaces = {"imputer": PACEImputer()}, None, X["X"].array
    if case == "irregular":
        values = surfaces.data_matrix[..., 0]
        sample, *points = np.nonzero(np.isfinite(values))
        starts, seen = np.searchsorted(sample, range(50)), values[(sample, *points)]
        X = with_x(X, FDataIrregular(starts, 1.0 * np.column_stack(points), seen))
    elif case == "mask":
        surfaces.data_matrix[:, 0, 0] = np.nan
    elif case == "weights":
        weights = np.arange(50) > 2
    elif case == "curve":
        X["w"] = FDataGrid(surfaces.data_matrix[:, 0, :, 0], np.arange(5.0))
    options |= {"nonlinear": True} if case == "nonlinear" else QUICK
    fitted = estimator("gaussian", **options).fit(X, y, weights)
    means, std = fitted.predict(X, True)
    moves = fitted.predict(X.assign(z=X["z"] + 1)) - means
    assert np.isfinite(std).all()
    assert np.ptp(moves) > 0.1

"""A Dataset's samples and coordinates, and arguments that could be misread."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from skfda_fblr import FunctionalBilinearRegression, PACEImputer
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, ROWS = np.random.default_rng(0), np.arange(60)
VALUES, SUBJECT, SITE = RNG.normal(size=(60, 5, 4)), ROWS // 5, ROWS % 4
Y = 4 * VALUES.mean(axis=(1, 2)) + 0.3 * RNG.normal(size=60)
GROUPED = Y + RNG.normal(size=12)[SUBJECT] + RNG.normal(size=4)[SITE]
MAPS = xr.DataArray(VALUES, {"day": ROWS, "site": ("day", SITE)}, ("day", "a", "b"))
DATASET = xr.Dataset({"u": MAPS, "v": MAPS**2})


def fit(X, y=Y, **given):
    return FunctionalBilinearRegression().fit(X, y, **given)


@pytest.mark.parametrize(
    "y", [xr.DataArray(Y, dims="day"), pd.Series(Y).rename_axis("day")]
)
def test_the_samples_run_along_y_and_then_beside_the_fitted_axes(y):
    moved, expected = DATASET.transpose("a", "b", "day"), fit(DATASET).predict(DATASET)
    model = fit(moved, y)
    for X in moved, DATASET, moved.rename(day="hour"):
        assert_close(model.predict(X), expected)
    filled = PACEImputer().fit(moved, y).transform(moved)
    assert filled["u"].array.data_matrix.shape == (60, 5, 4, 1)


@pytest.mark.parametrize("X", [DATASET, MAPS, DATASET[["u"]]])
def test_arguments_may_name_coordinates_which_predict_reads_too(X):
    named = fit(X, GROUPED, groups="site", positions="day")
    given = {"groups": SITE, "positions": ROWS}
    assert_close(named.predict(X), fit(X, GROUPED, **given).predict(X, **given))
    assert named.summary().covariates.empty


@pytest.mark.parametrize(("stored", "flag"), [("i1", "true"), ("u1", "false")])
def test_the_sign_of_bytes_is_read_as_xarray_reads_it(stored, flag):
    numbers = np.arange(1200).reshape(60, 5, 4).astype(stored)
    X = MAPS.copy(data=numbers).assign_attrs(_Unsigned=flag)
    model, decoded = fit(VALUES), xr.decode_cf(X.to_dataset(name="X"))["X"]
    assert (decoded != numbers).any()
    assert_close(model.predict(X), model.predict(decoded.to_numpy()))


@pytest.mark.parametrize("dtype", [float, int])
def test_a_range_that_hides_ordinary_values_brings_a_warning(dtype):
    celsius = (8 + 4 * MAPS).astype(dtype).assign_attrs(valid_min=0)
    with pytest.warns(UserWarning, match="hides values that look ordinary"):
        PACEImputer().fit(celsius)


def test_groupings_may_be_a_tuple_and_are_matched_by_name():
    frame = pd.DataFrame({"id": SUBJECT, "site": SITE})
    model = fit(VALUES, GROUPED, groups=(frame["id"], frame["site"]))
    expected = fit(VALUES, GROUPED, groups=frame).predict(VALUES, groups=frame)
    for groups in (SUBJECT, SITE), (frame["site"], frame["id"]), frame[["site", "id"]]:
        assert_close(model.predict(VALUES, groups=groups), expected)
    one = model.predict(VALUES[:1], groups=(SUBJECT[:1], SITE[:1]))
    assert_close(one, expected[:1])
    with pytest.raises(ValueError, match=r"columns \['Site', 'ID'\], but fit had"):
        model.predict(VALUES, groups=pd.DataFrame({"Site": SITE, "ID": SUBJECT}))


def test_numpy_s_strings_are_names_of_groupings_too():
    model = fit(VALUES, GROUPED, groups=pd.DataFrame({"id": SUBJECT, "site": SITE}))
    names = pd.Index(list(np.array(["Site", "ID"])), dtype=object)
    groups = pd.DataFrame(np.c_[SITE, SUBJECT], columns=names)
    with pytest.raises(ValueError, match="but fit had"):
        model.predict(VALUES, groups=groups)


def test_successes_of_none_or_one_are_not_silently_shares():
    model = FunctionalBilinearRegression(family="binomial")
    with pytest.warns(UserWarning, match="pass y / trials"):
        model.fit(VALUES, Y > 0, trials=20)

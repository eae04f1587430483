"""Values that a file's attributes declare missing or packed."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skfda_fblr import PACEImputer
from skfda_fblr._input.containers import read_rows
from skfda_fblr._input.frames import as_long_table, as_pandas
from skfda_fblr._input.surfaces import read_surfaces
from tests.helpers import arrays, assert_close, model
from tests.input import containers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DIMS, NAN = ("sample", "s", "t"), np.nan
VALUES, Y, _ = arrays(40, (6, 7))


def read(X):
    values = read_surfaces(X, None, 2).values
    return read_rows(values, np.arange(values.shape[0]))


def labelled(values, attrs, folder=None):
    return xr.DataArray(values, dims=DIMS, attrs=attrs)


def hdf5(values, attrs, folder):
    with pytest.importorskip("h5py").File(folder / "X.h5", "w") as store:
        store.create_dataset("X", data=values).attrs.update(attrs)
    return pytest.importorskip("h5py").File(folder / "X.h5")["X"]


def opened(values, attrs, folder=None):
    """As open_dataset gives it: all is decoded but the valid range."""
    return xr.decode_cf(labelled(values, attrs).to_dataset(name="X"))["X"]


HOLDERS = {
    "DataArray": labelled,
    "Dataset": lambda *given: labelled(*given).to_dataset(name="X"),
    "samples last": lambda *given: labelled(*given).transpose("s", "t", "sample"),
    "Dask": lambda *given: labelled(*given).chunk(s=1),
    "list": lambda *given: list(labelled(*given)),
    "HDF5": hdf5,
    "opened": opened,
}
PACKING = {"scale_factor": np.float32(0.1), "add_offset": np.float32(270)}
# The type, the attributes, four stored numbers, and what they stand for.
CASES = {
    "fill": ("u1", {"_FillValue": 255}, [0, 255, 254, 7], [0, NAN, 254, 7]),
    "fill of zero": ("i2", {"_FillValue": 0}, [0, -1, 1, 7], [NAN, -1, 1, 7]),
    "several": ("i2", {"missing_value": [-1, 3]}, [-1, 2, 3, 4], [NAN, 2, NAN, 4]),
    "range": ("u1", {"valid_range": [1, 200]}, [0, 1, 200, 201], [NAN, 1, 200, NAN]),
    "least": ("f8", {"valid_min": 0}, [-0.1, 0, 1, 2], [NAN, 0, 1, 2]),
    "greatest": ("f4", {"valid_max": 0.1}, [0, 0.1, 0.11, -1], [0, 0.1, NAN, -1]),
    "packed": (
        "i2",
        PACKING | {"_FillValue": np.int16(-32768)},
        [-32768, 0, 10, -5],
        [NAN, 270, 271, 269.5],
    ),
    "packed range": (
        "i2",
        PACKING | {"valid_range": np.int16([-3, 7])},
        [-4, -3, 7, 8],
        [NAN, 269.7, 270.7, NAN],
    ),
    "unpacked range": (
        "i2",
        PACKING | {"valid_range": np.float32([269.7, 270.7])},
        [-4, -3, 7, 8],
        [NAN, 269.7, 270.7, NAN],
    ),
    "packed floats": (
        "f4",
        PACKING | {"valid_range": np.float32([-3, 7])},
        [-4, -3, 7, 8],
        [NAN, 269.7, 270.7, NAN],
    ),
    "negative scale": (
        "i2",
        {"scale_factor": -2.0, "valid_min": np.int16(1)},
        [0, 1, 2, 3],
        [NAN, -2, -4, -6],
    ),
    "unsigned": (
        "i1",
        {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_max": np.int8(-6)},
        [-1, -5, -6, 3],
        [NAN, NAN, 250, 3],
    ),
    "unsigned and packed": (
        "i2",
        {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": np.int16([0, -6])},
        [0, -5, -6, 3],
        [0, NAN, 32765, 1.5],
    ),
}


def cube(numbers, dtype=float):
    return np.array([numbers, numbers[::-1]], dtype).reshape(2, 2, 2)


@pytest.mark.filterwarnings("ignore:variable .* multiple fill values")
@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("case", CASES)
def test_attributes_are_followed(case, holder, tmp_path):
    dtype, attrs, stored, meant = CASES[case]
    values = cube(stored, dtype)
    assert_allclose(read(HOLDERS[holder](values, attrs, tmp_path)), cube(meant), 1e-6)
    assert_array_equal(values, cube(stored, dtype))


@pytest.mark.parametrize(
    ("dtype", "code"),
    [("f4", 1e20), ("f8", 1e20), ("f4", "1e20"), ("f4", b"-1, 1e+20")],
)
def test_a_code_in_another_type_than_the_values(dtype, code):
    values = cube([1e20, 0, 1, 2], "f4").astype(dtype)
    actual = read(labelled(values, {"missing_value": code}))
    assert_array_equal(actual, cube([NAN, 0, 1, 2]))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.5}])
def test_a_zarr_array_that_xarray_wrote(version, packing, tmp_path):
    zarr, values = pytest.importorskip("zarr", "3"), cube([NAN, 0, 1.5, 2])
    labelled(values, {}).rename("X").to_zarr(
        tmp_path / "X",
        encoding={"X": packing | {"_FillValue": -9999}},
        zarr_format=version,
        consolidated=False,
    )
    stored = zarr.open(tmp_path / "X", mode="r")["X"]
    assert stored[0, 0, 0] == -9999
    assert_array_equal(read(stored), values)


def test_a_mask_beside_attributes():
    values = containers.dask(containers.masked(cube([NAN, 5, 1, 2])), 1)
    assert_array_equal(
        read(labelled(values, {"_FillValue": 5})), cube([NAN, NAN, 1, 2])
    )


def packed(values, scale):
    stored = np.where(np.isnan(values), -32768, np.round(values / scale)).astype("i2")
    return labelled(stored, {"scale_factor": scale, "_FillValue": -32768})


def test_files_that_are_packed_differently_give_one_prediction():
    values = VALUES.copy()
    values[:, 0, :2] = NAN
    step = np.nanmax(np.abs(values)) / 30000
    expected = model("fixed").fit(values, Y).predict(values)
    fitted = model("fixed").fit(packed(values, step).chunk(sample=9), Y)
    assert fitted.mask_.sum() == 2
    one_by_one = [packed(values, step * (1 + i % 2))[i] for i in range(len(values))]
    for X in values, packed(values, 2 * step), one_by_one:
        assert_close(fitted.predict(X), expected, 1e-3)


@pytest.mark.parametrize("weights", [None, np.arange(40) % 9 > 0])
def test_declared_gaps_are_imputed(weights):
    is_gap = np.random.default_rng(0).random(VALUES.shape) < 0.05
    coded = labelled(np.where(is_gap, 77, VALUES), {"valid_max": 70})
    actual, expected = (
        model("fixed", imputer=PACEImputer()).fit(X, Y, weights).predict(X)
        for X in (coded, np.where(is_gap, NAN, VALUES))
    )
    assert_close(actual, expected)
    with pytest.raises(ValueError, match=r"NaN.*imputer=.*valid_range"):
        model("fixed").fit(coded, Y)


def test_a_response_is_decoded_too():
    y = xr.DataArray(np.round(100 * Y), dims="sample", attrs={"scale_factor": 0.01})
    expected = model("fixed").fit(VALUES, np.round(Y, 2)).predict(VALUES)
    assert_close(model("fixed").fit(VALUES, y).predict(VALUES), expected)
    y.attrs["_FillValue"] = y[3].item()
    with pytest.raises(ValueError, match=r"NaN|missing"):
        model("fixed").fit(VALUES, y)


def test_a_dataset_is_decoded_whether_wide_or_long():
    age = xr.DataArray(np.arange(40), dims="sample", attrs={"scale_factor": 0.5})
    X = xr.Dataset({"scan": labelled(VALUES, {}), "age": age})
    assert_array_equal(as_pandas(X)["age"], np.arange(40) / 2)
    X["age"].attrs["_FillValue"] = 3
    with pytest.raises(ValueError, match="age"):
        model("fixed").fit(X, Y)
    for readings in X["age"], X[["age"]]:
        assert_array_equal(as_long_table(readings)["age"][1:5], [0.5, 1, NAN, 2])


@pytest.mark.parametrize("attrs", [{"valid_min": 0}, {"valid_range": [185, 331]}])
def test_a_range_that_anomalies_inherited_is_ignored_with_a_warning(attrs):
    with pytest.warns(UserWarning, match="valid range .* ignored"):
        assert_array_equal(read(labelled(VALUES, attrs)), VALUES)


def test_a_range_holds_where_most_cells_are_flags_or_few_are_outliers():
    rng = np.random.default_rng(0)
    shape = 4, 30, 30
    for share, bad in (0.8, rng.integers(2, 9, shape)), (0.1, 2 + rng.random(shape)):
        is_bad = rng.random(shape) < share
        X = labelled(np.where(is_bad, bad, rng.random(shape)), {"valid_max": 1})
        assert_array_equal(np.isnan(read(X)), is_bad)


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"missing_value": "none"}, "missing_value='none' was ignored"),
        ({"valid_range": [0]}, "valid_range.* should be 2 number"),
        ({"scale_factor": 1.0}, "unpacked already"),
    ],
)
def test_doubtful_attributes_bring_a_warning(attrs, message):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(labelled(VALUES, attrs)), VALUES)

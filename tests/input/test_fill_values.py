"""Numbers that stand for a missing value."""

import numpy as np
import pytest

from skfda_fblr._input import containers
from skfda_fblr._input.fill_values import check_fill_values
from skfda_fblr._input.reader import Reader
from skfda_fblr._input.surfaces import read_surfaces
from tests.helpers import model
from tests.input.containers import CONTAINERS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NOISE = np.random.default_rng(0).normal(size=(30, 6, 5))
Y = NOISE.mean(axis=(1, 2))


def filled(value, index=(17, 3, 4), values=NOISE):
    values = values.copy()
    values[index] = value
    return values


def one_warning(call, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("scale", [1e-6, 1, 100])
@pytest.mark.parametrize(
    "value",
    [-999, -999.9, -9999, 9999, 99999, -32768, 65535, 1e20, 9.96921e36, -3.4028235e38],
)
def test_the_usual_codes_are_named(value, scale, dtype):
    values = filled(value, values=scale * NOISE).astype(dtype)
    values[2, 1] = np.nan
    one_warning(lambda: check_fill_values(values), r"sample 17, cell \(3, 4\)")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (filled(-9999) - 273.15, "-10272.15 in sample 17"),
        (filled(-99), "-99 in sample 17"),
        (filled(-9999, values=30000 + 5000 * NOISE), "-9999 in sample 17"),
        (filled(-9999, (slice(None), 0)), r"sample 0, cell \(0, 0\).* 30 sample"),
        (filled(-9999, slice(4, None)), "sample 4, .* 26 sample"),
        (filled(1e20, (3, 0, 0), filled(-1e20)), "1e.20 in sample"),
        (np.full((1, 3, 3), 9.97e36), "sample 0"),
        (filled(-32768, values=(100 * NOISE).astype(np.int16)), "-32768 in sample 17"),
    ],
)
def test_other_ways_to_hold_one(values, message):
    one_warning(lambda: check_fill_values(values), message)


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_data_bring_no_warning(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(20, 8, 8))
    for values in [
        1e20 * noise,
        1e4 * noise,
        np.exp(2 * noise),
        rng.standard_t(2, noise.shape),
        noise > 2,
        255 * (noise > 0),
        rng.poisson(0.01, noise.shape),
        rng.integers(0, 100, noise.shape),
        noise * np.logspace(-3, 6, 8),
        np.zeros_like(noise),
        np.full_like(noise, np.nan),
    ]:
        check_fill_values(values)
        check_fill_values(values[:1])
    # A sensor that saturates ends on a code, but its other readings come close.
    check_fill_values(np.clip(2e4 * noise, -32768, 32767).astype(np.int16))


def test_real_data_bring_no_warning(data_folder):
    for path in data_folder.glob("*.npz"):
        with np.load(path) as arrays:
            for key in {"X", "X2"} & set(arrays):
                check_fill_values(arrays[key])


@pytest.mark.parametrize("form", CONTAINERS)
def test_a_reader_warns_once_and_names_the_original_sample(form, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "_CELLS_PER_CHUNK", 100)
    values = filled(np.nan, (slice(None), 0, 0), filled(1e20))
    surfaces = read_surfaces(CONTAINERS[form](values, tmp_path), None, 2)

    def read_twice():
        reader = Reader(surfaces, rows=np.arange(1, 30, 2))
        reader.project([None, None])
        reader.project([None, None])

    one_warning(read_twice, r"1e\+20 in sample 17, cell \(3, 4\)")


def test_at_fit_and_at_predict_but_not_outside_the_domain():
    grids = np.arange(6.0)[::-1], np.arange(5.0)
    one_warning(lambda: model().fit(filled(-9999), Y), "sample 17")
    land = (slice(None), 0, 1)
    fitted = model(grid_points=grids).fit(filled(np.nan, land), Y)
    fitted.predict(filled(1e20, land))
    both = filled(-9999, values=filled(-1e20, land))
    one_warning(lambda: fitted.predict(both), r"-9999 in sample 17, cell \(3, 4\)")


def test_a_value_that_overflows_is_named():
    reader = Reader(read_surfaces(filled(np.finfo(float).max), None, 2))
    with pytest.raises(ValueError, match=r"too large.*sample 17, cell \(3, 4\)"):
        reader.project([np.full((6, 1), 2.0), None])

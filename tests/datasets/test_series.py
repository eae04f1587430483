"""The fetchers of time series, on made-up files laid out as their sources are."""

import io
from urllib.error import HTTPError

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_fblr.datasets import fetch_chicago_deaths, fetch_enso_sst

URLOPEN = "skdatasets.repositories.base.urlopen"


def r_table(values):
    return pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1)).rename(columns=str)


@pytest.fixture(scope="module")
def pacific(tmp_path_factory, write_rda):
    """Each value is its month + its longitude + its latitude / 64."""
    folder = tmp_path_factory.mktemp("STRbook")
    places = [(x, y) for y in range(-29, 30, 2) for x in range(124, 291, 2)]
    places = np.random.default_rng(0).permutation(places).astype(np.int32)
    write_rda(folder, "SSTlonlat", r_table(places))
    write_rda(folder, "SSTlandmask", r_table((places[:, :1] == 126).astype(np.int32)))
    write_rda(
        folder, "SSTdata", r_table(np.add.outer(places @ [1, 1 / 64], range(399)))
    )
    return folder


def chicago_table():
    """Each value is its day's number, from 0, + 10,000 times its column's."""
    names = ["death", "cvd", "resp", "temp", "dptp", "rhum", "pm10", "o3"]
    table = r_table(np.add.outer(np.arange(5114.0), 1e4 * np.arange(8)))
    table = table.set_axis(names, axis=1).assign(date=6209.0 + np.arange(5114))
    table.loc[5114, "pm10"] = np.nan
    return table.astype({"death": np.int32})


def test_maps_and_their_later_index(pacific):
    enso = fetch_enso_sst(folder=pacific)
    latitude, longitude = enso.data.grid_points
    expected = np.add.outer(range(390), np.add.outer(latitude / 64, longitude))
    expected[:, :, longitude == 126] = np.nan
    assert_array_equal(enso.data.data_matrix[..., 0], expected)
    assert_allclose(enso.targets, np.add.outer(range(390), [6, 3, 9]) + 215)


def test_windows_of_lags(tmp_path, write_rda):
    write_rda(tmp_path, "chicagoNMMAPS", chicago_table())
    chicago = fetch_chicago_deaths(folder=tmp_path)
    days = np.subtract.outer(np.arange(114, 5114), np.arange(28))[:, None]
    assert_array_equal(chicago.data.data_matrix[..., 0], days + np.c_[[3e4, 4e4, 7e4]])
    expected = days + np.c_[[6e4, 5e4]]
    expected[-1, 0, 0] = np.nan
    assert_array_equal(chicago.other_data.data_matrix[..., 0], expected)
    assert_array_equal(chicago.targets, days[:, :, 0] + [0, 1e4, 2e4])


def test_files_that_hold_something_else_are_refused(tmp_path, write_rda):
    write_rda(tmp_path, "chicagoNMMAPS", chicago_table()[:-1])
    with pytest.raises(OSError, match="each day from 1987 to 2000"):
        fetch_chicago_deaths(folder=tmp_path)
    np.savez(tmp_path / "enso_sst.npz", X=np.ones(3))
    with pytest.raises(OSError, match=r"enso_sst\.npz does not hold"):
        fetch_enso_sst(folder=tmp_path)


def test_a_download_is_kept_unless_it_failed(pacific, monkeypatch):
    def serve(url, length=None):
        content = (pacific / url.rsplit("/", 1)[1]).read_bytes()
        response = io.BytesIO(content[:length])
        response.length = len(content)
        return response

    def busy(url):
        raise HTTPError(url, 503, "busy", None, None)

    for answer, cause in [(busy, "503"), (lambda url: serve(url, 99), "does not hold")]:
        monkeypatch.setattr(URLOPEN, answer)
        with pytest.raises(OSError, match=f"Could not download .*{cause}"):
            fetch_enso_sst()
    monkeypatch.setattr(URLOPEN, serve)
    first = fetch_enso_sst().target
    monkeypatch.setattr(URLOPEN, busy)
    assert_array_equal(fetch_enso_sst(return_X_y=True)[1], first)


@pytest.mark.parametrize(
    ("fetch", "name", "peak"),
    [
        # Six months before the El Niño of 1997 to 1998, and the heat wave of 1995.
        (fetch_enso_sst, "enso_sst", ("1997-05-01", "1997-07-01")),
        (fetch_chicago_deaths, "chicago_deaths", ("1995-07-13", "1995-07-16")),
    ],
)
def test_prepared_files(fetch, name, peak, real_data, data_folder):
    expected, bunch = real_data(name), fetch(folder=data_folder)
    assert_array_equal(bunch.data.data_matrix[..., 0], expected["X"])
    assert_array_equal(bunch.target, expected["y"])
    assert bunch.target.dtype == expected["y"].dtype
    assert_array_equal(bunch.groups, expected["groups"])
    for grid, key in zip(bunch.data.grid_points, "st", strict=True):
        assert_array_equal(grid, expected[key])
    assert peak[0] <= str(bunch.dates[bunch.target.argmax()].date()) <= peak[1]
    assert bunch.positions.equals(bunch.dates)
    pytest.importorskip("xarray")
    X, _ = fetch(folder=data_folder, as_xarray=True, return_X_y=True)
    assert X.dims == ("time", *bunch.data.argument_names)
    assert_array_equal(X, expected["X"])

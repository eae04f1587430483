"""The fetchers of survival and of curves, on made-up sources and on prepared files."""

import io
import tarfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_fblr.datasets import fetch_pbc_visits, fetch_victoria_demand

URLOPEN = "skdatasets.repositories.base.urlopen"
MARKERS = ["bili", "albumin", "alk.phos", "ast", "platelet", "protime"]
MIDNIGHT = pd.Timestamp("2011-12-31T14:00Z").timestamp()


def pbc_table():
    """Patient 2 dies before the landmark. Marker k is (k + 1) times the level."""
    rows = [
        # id, futime, status, trt, age, sex, day, level
        (1, 1461, 2, 1, 50, "f", 0, 1),
        (1, 1461, 2, 1, 50, "f", 170, 2),
        (1, 1461, 2, 1, 50, "f", 200, 4),
        (1, 1461, 2, 1, 50, "f", 900, 5),
        (1, 1461, 2, 1, 50, "f", 920, 99),
        (2, 900, 2, 1, 60, "f", 0, 99),
        (3, 2922, 1, 0, 40, "m", 0, 6),
        (3, 2922, 1, 0, 40, "m", 380, 7),
    ]
    names = ["id", "futime", "status", "trt", "age", "sex", "day", "level"]
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1), names)
    table[MARKERS] = np.outer(table.pop("level"), np.arange(1.0, 7))
    table.loc[8, "platelet"] = np.nan
    return table.astype({"sex": "category"})


def victoria_table():
    """Temperature counts half hours from the first standard midnight, as does demand.

    Like the source it starts an hour earlier, at midnight in summer time.
    """
    steps = np.arange(-2.0, 1096 * 48 - 2)
    columns = {
        "Time": MIDNIGHT + 1800 * steps,
        "Demand": 1000 * steps,
        "Temperature": steps,
        "Holiday": (steps + 2) // 48 == 25,
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, len(steps) + 1))


def test_visits_are_pooled_before_the_landmark(tmp_path, write_rda):
    write_rda(tmp_path, "pbcseq", pbc_table(), file="pbc")
    pbc = fetch_pbc_visits(folder=tmp_path)
    levels = np.array([[1, 3, np.nan, 5], [6, np.nan, 7, np.nan]])
    expected = np.log(levels[:, None] * np.arange(1, 7)[:, None])
    expected[1, 4, 2] = np.nan
    assert_allclose(pbc.data.data_matrix[..., 0], expected, rtol=1e-6)
    assert pbc.target.tolist() == [(True, 1.5), (False, 5.5)]
    assert pbc.covariates.to_dict("list") == {
        "age": [50, 40],
        "treated": [1, 0],
        "female": [1, 0],
    }


def test_days_are_cut_in_standard_time(tmp_path, write_rda):
    write_rda(tmp_path, "vic_elec", victoria_table())
    victoria = fetch_victoria_demand(folder=tmp_path)
    steps = np.add.outer(48 * np.arange(6, 1095), np.arange(48))
    assert_array_equal(victoria.target.data_matrix[..., 0], steps)
    lagged = steps[:, None] - 48 * np.arange(7)[:, None]
    assert_array_equal(victoria.data.data_matrix[..., 0], lagged)
    days = {
        name: victoria.positions[on == 1] for name, on in victoria.covariates.items()
    }
    assert list(days["holiday"]) == [pd.Timestamp("2012-01-26")]
    assert set(days["saturday"].day_name()) == {"Saturday"}
    assert set(days["sunday"].day_name()) == {"Sunday"}


def test_files_that_hold_something_else_are_refused(tmp_path, write_rda):
    write_rda(tmp_path, "pbcseq", pbc_table().drop(columns="ast"), file="pbc")
    with pytest.raises(OSError, match=r"the columns .*Replace them from .* survival"):
        fetch_pbc_visits(folder=tmp_path)
    write_rda(tmp_path, "vic_elec", victoria_table()[:-100])
    with pytest.raises(OSError, match="each half hour of 2012 to 2014"):
        fetch_victoria_demand(folder=tmp_path)


def test_a_missing_file_goes_by_its_own_name(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"pbc\.rda is not in.*data/pbc\.rda"):
        fetch_pbc_visits(folder=tmp_path)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_object_is_downloaded_in_a_file_of_another_name(
    tmp_path, write_rda, monkeypatch
):
    def serve(url):
        assert url.endswith("/survival_3.5-3.tar.gz")
        response = io.BytesIO()
        with tarfile.open(fileobj=response, mode="w:gz") as package:
            package.add(tmp_path / "pbc.rda", "survival/data/pbc.rda")
        response.length = response.tell()
        response.seek(0)
        return response

    write_rda(tmp_path, "pbcseq", pbc_table(), file="pbc")
    monkeypatch.setattr(URLOPEN, serve)
    assert fetch_pbc_visits().target.tolist() == [(True, 1.5), (False, 5.5)]


@pytest.mark.parametrize(
    ("fetch", "name", "first", "credit"),
    [
        (fetch_pbc_visits, "pbc_visits", "sample", "Murtaugh"),
        (fetch_victoria_demand, "victoria_demand", "time", "Market Operator"),
    ],
)
def test_prepared_surfaces(fetch, name, first, credit, real_data, data_folder):
    expected, bunch = real_data(name), fetch(folder=data_folder)
    assert_array_equal(bunch.data.data_matrix[..., 0], expected["X"])
    for grid, key in zip(bunch.data.grid_points, "st", strict=True):
        assert_array_equal(grid, expected[key])
    assert_array_equal(bunch.covariates, expected["Z"])
    assert credit in bunch.DESCR
    pytest.importorskip("xarray")
    X, _ = fetch(folder=data_folder, as_xarray=True, return_X_y=True)
    assert X.dims == (first, *bunch.data.argument_names)
    assert_array_equal(X, expected["X"])


def test_prepared_survival(real_data, data_folder):
    expected, y = real_data("pbc_visits"), fetch_pbc_visits(folder=data_folder).target
    assert y.dtype == np.dtype([("event", bool), ("time", float)])
    assert_array_equal(y["event"], expected["event"])
    assert_array_equal(y["time"], expected["time"])


def test_prepared_curves(real_data, data_folder):
    expected = real_data("victoria_demand")
    victoria = fetch_victoria_demand(folder=data_folder)
    assert_array_equal(victoria.target.data_matrix[..., 0], expected["Y"])
    assert_array_equal(victoria.target.grid_points[0], expected["v"])
    assert_array_equal(victoria.groups, expected["groups"])
    # Demand peaked in the heat wave of January 2014.
    peak = victoria.positions[expected["Y"].max(axis=1).argmax()]
    assert "2014-01-14" <= str(peak.date()) <= "2014-01-17"

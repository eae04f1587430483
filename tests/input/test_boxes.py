"""Which points a box holds: across seams, beyond an axis, and in dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from skfda_fblr import PACEImputer
from skfda_fblr._input.boxes import read_changes
from skfda_fblr._input.surfaces import read_surfaces
from tests.helpers import model
from tests.input.test_labelled import ThirtyDayMonths

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GLOBE, REGION = np.arange(0, 360, 60), [340, 350, 0, 10, 20]
DAYS = pd.date_range("2001-02-26", periods=6)
HALF_DAYS = pd.date_range("2001-02-26", periods=6, freq="12h")
IN_TOKYO = DAYS.tz_localize("Asia/Tokyo")
LAGS = pd.to_timedelta(np.arange(0, 30, 6), "h")
MODEL_DAYS = [ThirtyDayMonths(2001, 2, day) for day in (28, 29, 30)]


def cube(name, points):
    values = np.random.default_rng(0).normal(size=(30, len(points), 3))
    return xr.DataArray(values, {name: points}, ("sample", name, "level"))


def held(name, points, side):
    """Return the places, among the points as given, that a side holds."""
    domain = read_surfaces(cube(name, points), None, 2).domain
    by_name, by_place = (
        read_changes(box, domain)
        for box in ({name: side}, (side, None) if np.ndim(side) else {0: side})
    )
    np.testing.assert_array_equal(by_name, by_place)
    return sorted(np.argsort(domain.given_grids[0])[by_name[0, :, 0] > 0])


@pytest.mark.parametrize(
    ("points", "side", "places"),
    [
        (GLOBE, (-60, 60), [0, 1, 5]),
        (GLOBE, (300, 60), [0, 1, 5]),
        (GLOBE, (300, 420), [0, 1, 5]),
        (GLOBE, (170, -110), [3, 4]),
        (GLOBE, (-180, 180), [0, 1, 2, 3, 4, 5]),
        (GLOBE, -60, [5]),
        (GLOBE, slice(None, 360), [0, 1, 2, 3, 4, 5]),
        (GLOBE - 180, (120, 240), [0, 1, 5]),
        (REGION, (-10, 10), [1, 2, 3]),
        (REGION, (350, 10), [1, 2, 3]),
        (REGION, (335, 350), [0, 1]),
        (REGION, (350, None), [1, 2, 3, 4]),
        (np.float32([359.8, 359.9, 0, 0.1]), (-0.1, 0.1), [1, 2, 3]),
    ],
)
def test_a_box_runs_east_in_either_convention(points, side, places):
    assert held("lon", points, side) == places


@pytest.mark.parametrize(
    ("name", "points", "side", "places"),
    [
        ("hour", np.arange(24), (22, 26), [22, 23]),
        ("angle", GLOBE, (-60, 60), [0, 1]),
        ("lon", REGION, (300, 350), [0, 1]),
        ("lon", REGION, (10, 40), [3, 4]),
        ("lon", REGION, (20, -20), [0, 4]),
        ("time", DAYS, ("2001-03-02", "2001-04-01"), [4, 5]),
        ("lag", LAGS, ("18h", "2D"), [3, 4]),
    ],
)
def test_a_box_beyond_its_axis_brings_a_warning(name, points, side, places):
    with pytest.warns(UserWarning, match=f"beyond the axis '{name}'"):
        assert held(name, points, side) == places


@pytest.mark.parametrize(
    "side", [(-90, 90), (None, None), (-np.inf, 60), slice(-60, None)]
)
def test_open_ends_and_the_edges_of_cells_bring_none(side):
    assert held("lat", [-60, 0, 60], side) == [0, 1, 2]


@pytest.mark.parametrize(
    ("points", "side", "places"),
    [
        (DAYS, (DAYS[1], DAYS[3]), [1, 2, 3]),
        (DAYS, DAYS[[1, 3]], [1, 2, 3]),
        (DAYS, DAYS.to_numpy()[[1, 3]], [1, 2, 3]),
        (DAYS, (datetime.date(2001, 2, 27), datetime.datetime(2001, 3, 1)), [1, 2, 3]),
        (DAYS, ("2001-02-27", "2001-03-01"), [1, 2, 3]),
        (DAYS, (11380, 11382), [1, 2, 3]),
        (DAYS, slice(None, "2001-02"), [0, 1, 2]),
        (DAYS, pd.Period("2001-03"), [3, 4, 5]),
        (DAYS, DAYS[2], [2]),
        (HALF_DAYS, "2001-02-27", [2, 3]),
        (HALF_DAYS, ("2001-02-26 12:00", "2001-02-27 00:00"), [1, 2]),
        (IN_TOKYO, (IN_TOKYO[1], "2001-02-28 00:00+09:00"), [1, 2]),
        (LAGS, ("6h", "12h"), [1, 2]),
        (LAGS, (np.timedelta64(6, "h"), datetime.timedelta(hours=12)), [1, 2]),
        (LAGS, (0.25, 0.5), [1, 2]),
        (MODEL_DAYS, (MODEL_DAYS[1], MODEL_DAYS[2]), [1, 2]),
    ],
)
def test_a_box_in_dates_or_time_spans(points, side, places):
    assert held("time", points, side) == places


@pytest.mark.parametrize(
    ("points", "side", "message"),
    [
        (np.arange(24), (LAGS[0], LAGS[1]), "holds numbers"),
        (np.arange(24), (None, DAYS[1]), "holds numbers"),
        (DAYS, (LAGS[0], LAGS[1]), "holds dates"),
        (DAYS, ("soon", None), "ends at 'soon'"),
        (DAYS, (pd.NaT, None), "ends at NaT"),
        (LAGS, (DAYS[0], DAYS[1]), "holds time spans"),
        (IN_TOKYO, (DAYS[1], DAYS[2]), "dates with a time zone"),
        (MODEL_DAYS, ("2001-02-28", None), "360_day calendar"),
        (np.arange(24), (22, 2), "two boxes"),
    ],
)
def test_an_end_of_another_kind_is_rejected(points, side, message):
    with pytest.raises(ValueError, match=message):
        held("time", points, side)


@pytest.mark.parametrize("imputer", [None, PACEImputer(assume_noisy=False)])
def test_a_model_takes_a_box_in_dates(imputer):
    X = cube("time", DAYS)
    fitted = model("fixed", imputer=imputer).fit(X, X.sum(("time", "level")).data)
    expected = fitted.predict(X + (X.time <= DAYS[2])) - fitted.predict(X)
    actual = fitted.effect({"time": ("2001-02-26", "2001-02-28")})["estimate"]
    assert actual.item() == pytest.approx(expected[0])

"""A map gives one model, whichever convention its longitudes are written in."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataGrid

from skfda_fblr import PACEImputer
from skfda_fblr._input.longitudes import unwrapped
from skfda_fblr._input.surfaces import read_surfaces
from skfda_fblr.baselines import MarginalFPCRegression
from tests.helpers import assert_close, model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LATITUDES = np.arange(30.0, 55, 6)
ATLANTIC, PACIFIC = np.arange(-30.0, 21, 10), np.arange(160.0, 211, 10)
GLOBE = np.arange(0.0, 360, 30)


def from_zero(longitudes):
    return longitudes % 360


def about_zero(longitudes):
    return (longitudes + 180) % 360 - 180


REGIONS = [(ATLANTIC, from_zero), (PACIFIC, about_zero)]


def maps(longitudes):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, len(LATITUDES), len(longitudes)))
    y = values.sum(axis=1) @ np.arange(len(longitudes)) + rng.normal(size=40)
    coords = {"lat": LATITUDES, "lon": longitudes}
    return xr.DataArray(values, coords, ("time", "lat", "lon")), y


def rewritten(X, convention):
    return X.assign_coords(lon=convention(X.lon)).sortby("lon")


def as_fdata(X):
    grids = X.lat.to_numpy(), X.lon.to_numpy()
    return FDataGrid(X.to_numpy(), grids, argument_names=("Latitude", "Longitude"))


def by_units(X):
    X = X.rename(lon="x")
    return X.assign_coords(x=X.x.assign_attrs(units="degrees_east"))


@pytest.mark.parametrize("hold", [lambda X: X, as_fdata, by_units, list])
@pytest.mark.parametrize(("longitudes", "convention"), REGIONS)
def test_a_region_across_a_seam(longitudes, convention, hold):
    X, y = maps(longitudes)
    expected = model("fixed").fit(X, y)
    actual = model("fixed").fit(hold(cut := rewritten(X, convention)), y)
    actual, grids = pickle.loads(pickle.dumps(actual)), (LATITUDES, longitudes)
    assert_close(actual.coef_(grids, grid=True), expected.coef_(grids, grid=True))
    for new in hold(X), hold(cut), cut.to_numpy():
        assert_close(actual.predict(new), expected.predict(X))


@pytest.mark.parametrize(("longitudes", "convention"), [*REGIONS, (GLOBE, about_zero)])
def test_results_are_evaluated_in_either_convention(longitudes, convention):
    X, y = maps(longitudes)
    fitted = model("fixed").fit(by_units(rewritten(X, convention)), y)
    baseline = MarginalFPCRegression().fit(rewritten(X, convention), y)
    both = from_zero(longitudes), about_zero(longitudes)
    for surface in fitted.coef_, fitted.pattern_, baseline.coef_:
        assert_close(*(surface((LATITUDES, east), grid=True) for east in both))
    assert_close(*map(pickle.loads(pickle.dumps(fitted.beta_)), both))
    assert fitted.alpha_.extrapolation is None


@pytest.mark.parametrize("hold", [lambda X: X, as_fdata])
def test_a_globe_is_matched_in_the_other_convention(hold):
    X, y = maps(GLOBE)
    fitted = model("fixed").fit(hold(X), y)
    assert_close(fitted.predict(hold(rewritten(X, about_zero))), fitted.predict(X.data))


def test_a_region_is_picked_from_a_globe_and_another_is_rejected():
    X, y = maps(np.arange(0.0, 360, 10))
    region = X.sel(lon=from_zero(ATLANTIC))
    fitted = model("fixed").fit(region, y)
    assert_close(fitted.predict(X), fitted.predict(region))
    for other in maps(PACIFIC)[0], as_fdata(maps(ATLANTIC[2:])[0]):
        with pytest.raises(ValueError, match="fitted"):
            fitted.predict(other)


@pytest.mark.parametrize("hold", [lambda X: X, as_fdata, by_units])
def test_gaps_keep_their_place_across_a_seam(hold):
    X, y = maps(ATLANTIC)
    X = X.where(np.random.default_rng(1).random(X.shape) > 0.1)
    cut = hold(rewritten(X, from_zero))
    fitted = model("fixed", imputer=PACEImputer()).fit(cut, y)
    assert fitted.coef_.domain_range[1] == (-30, 20)
    # The coefficient rises eastward, so a gap in the east leaves the more doubt.
    west, east = (
        hold(rewritten(maps(ATLANTIC)[0].where(X.lon != gap), from_zero))
        for gap in (-30, 10)
    )
    spreads = [fitted.predict(Z, return_std=True)[1].mean() for Z in (west, east)]
    assert spreads[1] > 1.2 * spreads[0]


def test_any_region_is_put_together_and_a_globe_is_left_alone():
    rng = np.random.default_rng(0)
    for _ in range(200):
        region = rng.uniform(-180, 360) + np.cumsum(rng.uniform(1, 10, 25))
        for convention in from_zero, about_zero:
            assert_allclose(np.diff(unwrapped(convention(region))), np.diff(region))
    single = np.arange(0, 360, 0.1, "f4").astype(float)
    for globe in single, np.arange(0.0, 361, 30), np.array([0.0, 5, 90, 200, 360]):
        assert_array_equal(unwrapped(globe), globe)


def test_what_cannot_be_fixed_is_named():
    values = np.zeros((2, 2, 6))
    with pytest.warns(UserWarning, match="Axis 1 .* longitudes .* from -30 to 20"):
        read_surfaces(values, ([0, 1], from_zero(ATLANTIC)), 2)
    read_surfaces(values, ([0, 1], [0, 10, 20, 300, 310, 320]), 2)
    twice = maps(np.array([-180.0, -170, 170, 180]))[0]
    with pytest.raises(ValueError, match="-180 and 180, which are the same meridian"):
        read_surfaces(twice, None, 2)

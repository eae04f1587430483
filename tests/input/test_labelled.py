"""xarray as input."""

import datetime
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataGrid
from sklearn.model_selection import cross_val_predict

from skfda_fblr._input.matching import labelled_as_fdata
from skfda_fblr._input.reader import Reader
from skfda_fblr._input.surfaces import read_surfaces
from tests.helpers import arrays, assert_close, model

xr = pytest.importorskip("xarray")

VALUES, Y, _ = arrays(40, shape=(7, 7))
EX, EM = np.linspace(250, 310, 7), np.array([300.0, 305, 320, 340, 350, 380, 400])
LETTERS, NAMES = list("qwertyu"), [f"s{i}" for i in range(40)]
CUBE = xr.DataArray(VALUES, {"run": NAMES, "ex": EX, "em": EM}, ("run", "ex", "em"))
SHUFFLE = [3, 0, 6, 1, 5, 2, 4]


def domain_of(X, grid_points=None):
    return Reader(read_surfaces(X, grid_points, 2)).domain


def seen_by(domain, X):
    """Return the values that a model with this domain is given."""
    return Reader(read_surfaces(X, None, 2, fitted=domain), domain).project([None] * 2)


def test_names_and_coordinates_become_arguments_and_grids():
    fitted = model().fit(CUBE, Y)
    assert fitted.coef_.argument_names == ("ex", "em")
    assert_array_equal(fitted.grid_points_, [EX, EM])
    assert read_surfaces(CUBE, None, 2).sample_names == tuple(NAMES)
    expected = model(grid_points=(EX, EM)).fit(VALUES, Y).predict(VALUES)
    fitted = pickle.loads(pickle.dumps(fitted))
    assert_close(fitted.predict(CUBE.transpose("run", "em", "ex")), expected)


@pytest.mark.parametrize(
    "em",
    [
        EM,
        EM[::-1],
        LETTERS,
        pd.Categorical(LETTERS),
        pd.date_range("2020-02-26", periods=7),
        pd.to_timedelta(EM, unit="min"),
    ],
)
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X.transpose("em", "run", "ex"),
        lambda X: X.isel(ex=slice(None, None, -1), em=SHUFFLE).transpose(),
        lambda X: X.isel(em=SHUFFLE).chunk(run=9, ex=3).transpose(),
        lambda X: X.expand_dims(depth=[5.0]),
        lambda X: X.to_dataset(name="light"),
        lambda X: X.reindex(ex=[200, *EX, 400], fill_value=-9999),
        lambda X: X.assign_coords(ex=(EX + 1e-6).astype(np.float32)),
        lambda X: X.drop_vars(["ex", "em"]),
        lambda X: X.to_numpy(),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_dimensions_and_points_are_matched_by_name_and_value(em, change):
    X = CUBE.assign_coords(em=em)
    domain = domain_of(X)
    expected = VALUES[..., np.argsort(domain.given_grids[1])]
    assert_array_equal(seen_by(domain, change(X)), expected)


def test_a_list_of_samples_is_lined_up():
    samples = list(CUBE)
    samples[5] = samples[5].isel(em=SHUFFLE).transpose()
    assert_array_equal(seen_by(domain_of(CUBE), samples[5:]), VALUES[5:])
    samples[6] = samples[6].assign_coords(ex=EX + 7)
    domain = domain_of(samples)
    assert_array_equal(domain.given_grids, [np.linspace(0, 1, 7), EM])
    assert_array_equal(seen_by(domain, samples), VALUES)
    with pytest.raises(ValueError, match="differ in their dimensions"):
        domain_of([CUBE[0], CUBE[1, 1:]])


def test_cross_validation_splits_the_first_dimension():
    actual = cross_val_predict(model("fixed"), CUBE, Y, cv=3)
    expected = cross_val_predict(model("fixed", grid_points=(EX, EM)), VALUES, Y, cv=3)
    assert_close(actual, expected)


def test_one_sample():
    assert_array_equal(seen_by(domain_of(CUBE), CUBE.sel(run="s3").T), VALUES[3:4])
    one = CUBE.rename(run="sample").sel(sample="s3")
    assert_array_equal(seen_by(domain_of(VALUES), one), VALUES[3:4])
    assert read_surfaces(one, None, 2).sample_names == ("s3",)


@pytest.mark.parametrize(
    ("name", "y"),
    [
        ("sample", None),
        ("run", xr.DataArray(Y, dims="run")),
        ("run", pd.Series(Y).rename_axis("run")),
    ],
)
def test_the_samples_need_not_come_first(name, y):
    X = CUBE.rename(run=name).transpose("ex", "em", name)
    surfaces = read_surfaces(X, None, 2, y=y)
    assert surfaces.domain.names == ("ex", "em")
    assert_array_equal(Reader(surfaces).project([None, None]), VALUES)


class ThirtyDayMonths:
    """As much of a cftime date as is used."""

    calendar = "360_day"

    def __init__(self, year, month, day, **clock):
        self.days = 360 * year + 30 * month + day

    def replace(self, **fields):
        return ThirtyDayMonths(**fields)

    def __sub__(self, other):
        return datetime.timedelta(self.days - other.days)


@pytest.mark.parametrize(
    ("coordinate", "grid"),
    [
        (["Mon", "Tue"], [0, 1]),
        ([b"b", b"a"], [0, 1]),
        (["10", "2.5"], [10, 2.5]),
        (pd.to_datetime(["1970-01-02 12:00", "1971-01-01 00:00"]), [1.5, 365]),
        (
            pd.to_datetime(["1970-01-02 06:00+06:00", "1970-01-03 12:00+06:00"]),
            [1, 2.25],
        ),
        ([datetime.date(1969, 12, 31), datetime.date(1970, 2, 1)], [-1, 31]),
        (pd.period_range("1970-01", periods=2, freq="M"), [0, 31]),
        (pd.to_timedelta(["6h", "2D"]), [0.25, 2]),
        (pd.interval_range(0, 4, 2), [1, 3]),
        ([ThirtyDayMonths(1970, 2, 30), ThirtyDayMonths(1971, 1, 1)], [59, 360]),
    ],
)
def test_what_a_coordinate_becomes(coordinate, grid):
    X = CUBE.isel(em=[0, 1]).assign_coords(em=coordinate)
    assert_allclose(domain_of(X).given_grids[1], grid)


def test_grid_points_place_a_coordinate_which_is_still_matched():
    X = CUBE.assign_coords(em=LETTERS)
    domain = domain_of(X, (EX / 10, EM))
    assert_array_equal(domain.given_grids, [EX / 10, EM])
    assert_array_equal(seen_by(domain, X.isel(ex=SHUFFLE, em=SHUFFLE)), VALUES)


def test_models_of_other_containers_take_xarray_and_the_reverse():
    turned = CUBE.isel(em=SHUFFLE).transpose("run", "em", "ex")
    named = FDataGrid(VALUES, (EX, EM), argument_names=("ex", "em"))
    unnamed = FDataGrid(VALUES, (EX, EM), domain_range=[(200, 500)] * 2)
    for domain in domain_of(named), domain_of(unnamed), domain_of(VALUES, (EX, EM)):
        assert_array_equal(seen_by(domain, turned), VALUES)
        assert_array_equal(seen_by(domain, xr.DataArray(VALUES)), VALUES)
    assert_array_equal(seen_by(domain_of(VALUES), CUBE), VALUES)
    for X in named, unnamed, VALUES, xr.DataArray(VALUES):
        assert_array_equal(seen_by(domain_of(CUBE), X), VALUES)


def test_a_model_stored_without_coordinates_reads_xarray_as_it_did():
    stored = replace(domain_of(VALUES, (EX / 10, EM / 10)), placed=())
    assert_array_equal(seen_by(stored, CUBE), VALUES)


def test_another_grid_is_interpolated():
    def plane(ex, em):
        values = np.arange(3)[:, None, None] * np.add.outer(ex, 2 * em)
        return xr.DataArray(values, {"ex": ex, "em": em}, ("run", "ex", "em"))

    finer = plane(np.linspace(313, 247, 20), np.linspace(300, 400, 9)).transpose()
    assert_close(seen_by(domain_of(plane(EX, EM)), finer), plane(EX, EM).to_numpy())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.rename(ex="nm"), "'nm', 'em'.*fitted on.*rename"),
        (lambda X: X.assign_coords(ex=EX + 10), "'ex' .* domain.*units"),
        (lambda X: X.isel(ex=slice(4)), "'ex' .* leaves out"),
        (lambda X: X.isel(em=slice(1, None)), "'em' of X lacks 'q'"),
        (lambda X: X.assign_coords(em=EM), "'em' of X lacks 'q'"),
        (lambda X: X.assign_coords(ex=LETTERS), "'ex' .* no numeric coordinate"),
        (lambda X: X.isel(ex=slice(4)).drop_vars("ex"), "'ex' .* 4 points"),
        (lambda X: X.isel(em=[0, 0, 1]), "'em' .* repeated points .*q"),
        (lambda X: X.isel(em=0), "Expected surfaces"),
        (lambda X: xr.Dataset({"a": X, "b": X}), r"variables \['a', 'b'\]"),
    ],
)
def test_what_cannot_be_matched_is_named(change, message):
    X = CUBE.assign_coords(em=LETTERS)
    with pytest.raises(ValueError, match=message):
        seen_by(domain_of(X), change(X))


def test_loading_whole_keeps_gaps_and_lines_up():
    X = CUBE.where(CUBE > 0).assign_coords(em=LETTERS)
    first, domain = labelled_as_fdata(X)
    again, _ = labelled_as_fdata(X.isel(em=SHUFFLE).transpose(), fitted=domain)
    for fdata in first, again:
        assert_array_equal(fdata.data_matrix[..., 0], X)
        assert (fdata.argument_names, fdata.sample_names[1]) == (("ex", "em"), "s1")
    part, _ = labelled_as_fdata(X.sel(em=["y", "w"]), fitted=domain)
    assert_array_equal(part.grid_points[1], [1, 5])
    assert_array_equal(part.data_matrix[..., 0], X[..., [1, 5]])

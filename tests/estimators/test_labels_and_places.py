"""Groups and positions are matched with those of the fit, or refused."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from skfda import FDataGrid

from skfda_fblr import FunctionalBilinearClassifier
from tests.estimators.test_known import GRIDS, draw, frame
from tests.estimators.test_positions import series
from tests.helpers import assert_close, model

RNG, X, SIGNAL = draw(60)
GROUPS, DAYS = np.arange(60) % 10, pd.date_range("2020", periods=60)
Y = SIGNAL + 2 * RNG.normal(size=10)[GROUPS] + 0.4 * RNG.normal(size=60)
PLACES = pd.DataFrame(RNG.uniform(0, 20, (10, 2))[GROUPS], columns=["x", "y"])
SPANS = pd.to_timedelta(GROUPS, "D")
MIXED = [label if label < 5 else str(label - 5) for label in GROUPS.tolist()]


def fit(X=X, y=Y, **arguments):
    return model("fixed").fit(X, y, **arguments)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (MIXED, MIXED),
        (SPANS.as_unit("ns"), SPANS.as_unit("s")),
        (DAYS[GROUPS], list(DAYS[GROUPS].date)),
        (
            DAYS[GROUPS].tz_localize("UTC"),
            DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")[GROUPS],
        ),
        (pd.Categorical(GROUPS, range(20, -1, -1)), 1.0 * GROUPS),
    ],
    ids=["mixed list", "spans", "dates", "zones", "categories"],
)
def test_equal_labels_are_one_group_and_no_others(fitted, given):
    expected = fit(groups=GROUPS).predict(X, groups=GROUPS)
    assert_close(fit(groups=fitted).predict(X, groups=given), expected)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (["other" if g == 9 else g for g in GROUPS.tolist()], GROUPS.astype(str)),
        (GROUPS.astype(str), [0, *GROUPS[1:].astype(str)]),
        (np.float32(GROUPS / 10), GROUPS / 10),
        (SPANS.as_unit("ns"), GROUPS),
        (DAYS[GROUPS].tz_localize("Asia/Tokyo"), DAYS[GROUPS]),
    ],
    ids=["mixed", "one number", "precision", "spans", "zone"],
)
def test_labels_that_differ_in_type_alone_are_no_new_groups(fitted, given):
    with pytest.raises(ValueError, match="same type"):
        fit(groups=fitted).predict(X, groups=given)


def test_a_missing_label_in_a_list_of_text_is_no_group():
    with pytest.raises(ValueError, match="sample 59"):
        fit(groups=[*"ab" * 29, "a", np.nan])


def test_dates_without_a_zone_are_not_taken_for_utc():
    with pytest.raises(ValueError, match="fit had dates with a time zone"):
        fit(positions=DAYS.tz_localize("Asia/Tokyo")).predict(X, positions=DAYS)


def test_dates_may_be_centuries_old():
    y, days = SIGNAL + np.sin(np.arange(60) / 5), np.arange(60)
    old = np.datetime64("1500-01-01") + days
    assert_close(
        fit(X, y, positions=old).predict(X, positions=old),
        fit(X, y, positions=days).predict(X, positions=days),
    )


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_positions_whose_squares_do_not_exist_are_refused(unit):
    with pytest.raises(ValueError, match="another unit"):
        fit(positions=unit * GROUPS)


@pytest.mark.parametrize("form", ["dict", "polars", "upper", "one renamed"])
def test_places_are_matched_by_name(form):
    fitted, swapped = fit(positions=PLACES), PLACES[["y", "x"]]
    given = {
        "dict": lambda: dict(swapped.items()),
        "polars": lambda: pytest.importorskip("polars").from_dict(
            swapped.to_dict("list")
        ),
        "upper": lambda: swapped.rename(columns=str.upper),
        "one renamed": lambda: swapped.rename(columns={"x": "east"}),
    }[form]()
    assert_close(
        fitted.predict(X, positions=given), fitted.predict(X, positions=PLACES)
    )


@pytest.mark.parametrize(
    ("names", "column"),
    [
        (["lat_deg", "lon_deg"], "range (km)"),
        (["decimalLongitude", "decimalLatitude"], "range (km)"),
        (["Site LAT", "Site LONG"], "range (km)"),
        (["lateral", "along"], "range"),
    ],
)
def test_latitude_and_longitude_may_be_part_of_a_name(names, column):
    assert column in fit(positions=PLACES.set_axis(names, axis=1)).summary().variances


def test_named_places_are_read_whole_from_any_number_of_rows():
    table = frame(X, **PLACES)
    fitted = fit(table, positions=["x", "y"])
    two = fitted.predict(table[:2], positions=["x", "y"])
    assert_close(two, fitted.predict(table)[:2])
    with pytest.raises(ValueError, match=r"X has only \['x'\]"):
        fitted.predict(table.drop(columns="y"))
    with pytest.raises(ValueError, match="names the column 'east'"):
        fit(table, positions=["east", "north"])


def test_dated_surfaces_keep_their_dates_in_a_frame():
    dated = FDataGrid(X, GRIDS, sample_names=list(DAYS))
    y = SIGNAL + series(np.random.default_rng(0), 60)
    found = fit(pd.DataFrame({"scan": dated}), y).predict(frame(X))
    assert_close(found, fit(frame(X), y, positions=DAYS).predict(frame(X)))


def test_one_position_for_all_is_named_and_hides_no_other_warning():
    y = SIGNAL + np.sin(np.arange(60) / 5)
    with pytest.warns(UserWarning, match="positions") as caught:
        fit(X, y, positions=[datetime.date(2020, 1, 1)] * 60)
    assert "same for every sample" in str(caught[0].message)
    assert "neighbouring rows" in str(caught[1].message)


def test_residuals_that_alternate_bring_the_warning():
    rng, X, signal = draw(150)
    with pytest.warns(UserWarning, match=r"correlated \(-0"):
        fit(X, signal + series(rng, 150, memory=-0.8))


@pytest.mark.parametrize("cause", ["groups", "covariate", "classes"])
def test_alternation_that_the_design_causes_brings_none(cause):
    rng, X, signal = draw(200)
    pairs = np.arange(200) // 2
    y = signal + 3 * rng.normal(size=100)[pairs] + rng.normal(size=200)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if cause == "classes":
            FunctionalBilinearClassifier().fit(X, np.arange(200) % 2)
        elif cause == "groups":
            fit(X, y, groups=pairs)
        else:
            fit(frame(X, pair=pd.Categorical(pairs)), y)


def test_groups_have_their_variance_where_x_is_constant():
    means = np.bincount(GROUPS, Y) / 6
    within = np.sum((Y - means[GROUPS]) ** 2) / 50
    fitted = model().fit(np.ones_like(X), Y, groups=GROUPS)
    assert fitted.group_variance_ == pytest.approx(means.var(ddof=1) - within / 6, 0.01)


def test_columns_in_a_dict_must_follow_the_samples():
    with pytest.raises(ValueError, match="another order"):
        fit(frame(X).set_axis(DAYS), groups={"site": pd.Series(GROUPS, DAYS)[::-1]})

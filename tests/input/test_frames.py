import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_fblr import surfaces_from_frame


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "sample": rng.choice(["oslo", "bergen", "alta"], 60),
            "s": rng.choice([1, 2, 10], 60),
            "t": rng.choice(np.linspace(0, 1, 7), 60),
            "value": rng.standard_normal(60),
        }
    )
    return table.assign(rain=table["sample"].str.len())


def cells(table, **arguments):
    return surfaces_from_frame(table, **arguments).data_matrix[..., 0]


def fold(times, readings, **arguments):
    """Return the observed cells of one folded sample, keyed by their points."""
    table = pd.DataFrame({"sample": "a", "when": times, "value": readings})
    X = surfaces_from_frame(table, time="when", **arguments)
    (days, hours), surface = X.grid_points, X.data_matrix[0, ..., 0]
    return {(days[i], hours[j]): surface[i, j] for i, j in np.argwhere(surface > 0)}


def test_matches_a_pivot_table(table):
    before = table.copy()
    X = surfaces_from_frame(table)
    expected = table.pivot_table("value", ["sample", "s"], "t", dropna=False)
    assert_allclose(X.data_matrix.reshape(expected.shape), expected)
    assert X.sample_names == ("alta", "bergen", "oslo")
    assert (X.argument_names, X.coordinate_names) == (("s", "t"), ("value",))
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.reindex(range(-3, 70)),
        lambda d: pd.concat([d, pd.DataFrame(" ", [0, 1], d.columns)]),
        lambda d: d.astype(str),
        lambda d: d.astype(str).astype("category"),
        lambda d: d.convert_dtypes().reindex(range(65)),
        lambda d: d.set_index(["sample", "s"]),
        lambda d: d.assign(t=[f" {t!r} " if t < 0.5 else t for t in d.t.tolist()]),
    ],
)
def test_the_form_of_the_table_does_not_matter(change, table):
    X, y = surfaces_from_frame(change(table), y="rain")
    assert_array_equal(X.data_matrix[..., 0], cells(table))
    assert y.tolist() == [4, 6, 4]


def test_a_sample_without_values_keeps_its_place(table):
    table.loc[table["sample"] == "bergen", "value"] = np.nan
    assert np.isnan(cells(table)).all(axis=(1, 2)).tolist() == [False, True, False]
    X = surfaces_from_frame(table, irregular=True)
    assert np.isnan(X[1].values).all()
    assert_array_equal(X[2].values[:, 0], cells(table)[2][~np.isnan(cells(table)[2])])


def test_responses_follow_the_samples(table):
    keyed = {"oslo": 3, "elsewhere": 9, "alta": 1, "bergen": 2}
    for y in keyed, pd.Series(keyed):
        assert surfaces_from_frame(table, y=y)[1].tolist() == [1, 2, 3]
    assert surfaces_from_frame(table, y="sample")[1].tolist() == [
        "alta",
        "bergen",
        "oslo",
    ]


def test_numbered_samples_survive_empty_rows(table):
    table["sample"] = table["sample"].map({"oslo": 0, "bergen": 1, "alta": 2})
    X, y = surfaces_from_frame(table.reindex(range(62)), y=pd.Series([7, 8, 9]))
    assert (list(map(str, X.sample_names)), y.tolist()) == (["0", "1", "2"], [7, 8, 9])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, 2, 3]}, "which value belongs to which sample"),
        ({"y": pd.Series([1, 2, 3])}, "indexed by row number"),
        ({"y": {"oslo": 1, "alta": 2}}, "no value .* 'bergen'"),
        ({"y": "value"}, "several values"),
        ({"value": "temp"}, "no column 'temp'"),
        ({"s": "sample", "t": "sample"}, "Column 'sample' .* not numbers"),
        ({"time": "s"}, "Column 's' .* not timestamps"),
        ({"time": "s", "t": "t"}, "one or the other"),
        ({"time": "s", "fold": "month"}, "fold must be"),
        ({"time": "s", "resolution": "7h"}, "resolution must"),
        ({"time": "s", "resolution": 1}, "resolution must"),
    ],
)
def test_bad_arguments_are_explained(arguments, message, table):
    with pytest.raises((TypeError, ValueError), match=message):
        surfaces_from_frame(table, **arguments)


@pytest.mark.parametrize(
    ("column", "entry", "message"),
    [
        ("value", "1,5", "Column 'value' .* '1,5'"),
        ("value", "inf", "Column 'value' contains infinity"),
        ("s", None, "Column 's' is empty in 1 row"),
        ("sample", "", "Column 'sample' is empty in 1 row"),
    ],
)
def test_bad_entries_name_their_column(column, entry, message, table):
    table = table.astype(object)
    table.loc[5, column] = entry
    with pytest.raises(ValueError, match=message):
        surfaces_from_frame(table)


def test_scattered_points_need_the_irregular_form():
    points = np.random.default_rng(0).random((3, 3000))
    table = pd.DataFrame(dict(zip(["s", "t", "value"], points, strict=True)))
    table["sample"] = np.arange(3000) % 30
    with pytest.raises(ValueError, match="irregular=True"):
        surfaces_from_frame(table)
    X = surfaces_from_frame(table, irregular=True)
    assert_array_equal(X[7].values[:, 0], table[7::30].sort_values("s")["value"])


def test_each_year_counts_once():
    times = ["1969-01-02 05:10", "1969-01-02 05:50", "2021-01-02 05:00"]
    assert fold(times, [1, 3, 10]) == {(2, 5): 6}


def test_leap_days_do_not_shift_the_calendar():
    times = ["2020-02-28", "2020-02-29", "2020-03-01", "2021-03-01", "2020-12-31"]
    expected = {(59, 0): 2, (60, 0): 6, (365, 0): 9}
    assert fold(pd.to_datetime(times), [1, 3, 5, 7, 9]) == expected


@pytest.mark.parametrize("convert", [pd.Series, lambda times: times.astype(str)])
def test_clock_changes_follow_the_wall_clock(convert):
    def night(date):
        return convert(pd.date_range(date, periods=4, freq="h", tz="Europe/Oslo"))

    spring, autumn = (
        fold(night(d), [1, 2, 3, 4]) for d in ("2021-03-28", "2021-10-31")
    )
    assert spring == {(87, 0): 1, (87, 1): 2, (87, 3): 3, (87, 4): 4}
    assert autumn == {(304, 0): 1, (304, 1): 2, (304, 2): 3.5}


def test_weekday_by_time_of_day():
    times = ["2024-01-01T08:40Z", "2024-01-08 08:30", "2024-01-07 23:59:59", None]
    actual = fold(times, [1, 3, 5, None], fold="week", resolution="30min")
    assert actual == {(0, 8.5): 2, (6, 23.5): 5}


def test_ambiguous_dates_are_rejected():
    with pytest.raises(ValueError, match=r"Column 'when' .* '01/02/2021'"):
        fold(["01/02/2021"], [1])

"""Tables as people and spreadsheets write them."""

import datetime
import io
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skfda_fblr import surfaces_from_frame

pytestmark = pytest.mark.filterwarnings("error")


def table(**columns):
    plain = {"sample": list("aabb"), "s": [1, 2] * 2, "t": [1, 2] * 2, "value": 1.0}
    return pd.DataFrame(plain | columns)


def cells(times, **arguments):
    """Return the day of the year and the hour at which each time is placed."""
    rows = pd.DataFrame({"sample": range(len(times)), "time": times, "value": 1.0})
    X = surfaces_from_frame(rows, time="time", **arguments)
    days, hours = X.grid_points
    return [(days[i], hours[j]) for _, i, j, _ in np.argwhere(X.data_matrix == 1)]


def values(entries, **arguments):
    rows = pd.DataFrame({"sample": "a", "s": range(len(entries)), "t": 0})
    X = surfaces_from_frame(rows.assign(value=entries), **arguments)
    return X.data_matrix.ravel()


def classes(labels, **arguments):
    rows = pd.DataFrame({"sample": range(len(labels)), "s": 0, "t": 0, "value": 1.0})
    return surfaces_from_frame(rows.assign(y=labels), y="y", **arguments)[1].tolist()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%f+1",
        "%Y-%m-%d %H:%M -0330",
        "%Y-%m-%d %H:%M:%S,000 GMT+1",
        "%Y-%m-%dT%H:%M+01:00[Europe/Oslo]",
        "%Y%m%dT%H%M%SZ",
        "%Y/%m/%d %I:%M %p",
        "%d/%m/%Y %H:%M",
        "%d.%m.%y, %H:%M:%S CET",
        "%d-%m-%Y %H:%M",
        "%m/%d/%Y %I:%M:%S\u202f%p EST",
        "%m/%d/%y %I%p",
        "%d-%b-%y %H:%M",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S +0100",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M %d/%m/%Y",
    ],
)
def test_every_spelling_of_a_time_is_the_same_time(form):
    hours = np.random.default_rng(0).integers(0, 8760, 100)
    times = pd.Timestamp("2018-01-01") + pd.to_timedelta([0, 12, *hours], unit="h")
    assert cells(times.strftime(form)) == list(
        zip(times.day_of_year, times.hour, strict=True)
    )


@pytest.mark.parametrize(
    ("form", "zones"),
    [
        ("%Y-%m-%d %H-%M", [""]),
        ("%Y-%m-%d %H-%M%z", ["+0100", "-05:00", "Z"]),
        ("%Y-%m-%d %Hh%M %Z", ["CET", "CEST", "Europe/Oslo"]),
        ("%Y-%m-%d %H:%M UTC", [""]),
        ("%Y-%m-%dT%H:%M+01:00", [""]),
        ("%Y-%m-%dT%H:%M:%SZ", [""]),
        ("%Y-%m-%d  %H:%M", [""]),
        ("%H:%M %Y %d-%m", [""]),
        ("%a %b %d %H:%M:%S %z %Y", ["+0100", "+0200"]),
        ("%a %b %d %H:%M:%S %Z %Y", ["CET", "CEST"]),
        ("%d/%m/%Y %I:%M %p %Z%z", ["GMT+0100", "GMT+0200"]),
    ],
)
def test_a_time_is_read_by_the_format_that_wrote_it(form, zones):
    times = pd.date_range("2018-03-01", periods=30, freq="1530min")
    text = [
        time.strftime(re.sub("(%[zZ])+", zone, form))
        for time, zone in zip(times, itertools.cycle(zones))
    ]
    expected = list(zip(times.day_of_year, times.hour + times.minute / 60, strict=True))
    assert cells(text, time_format=form, resolution="30min") == expected


@pytest.mark.parametrize(
    ("times", "arguments", "expected"),
    [
        (["2018-12-31T24:00:00", "31/01/2018 24:00"], {}, [(1, 0), (32, 0)]),
        (["2016-12-31 23:59:60"], {}, [(365, 23)]),
        (["1/13/2018 12:05 a.m.", "1/2/2018 6:00pm"], {}, [(13, 0), (2, 18)]),
        (["01/01/2018", "02/02/2018"], {}, [(1, 0), (33, 0)]),
        (["01/02/2018"], {"dayfirst": True}, [(32, 0)]),
        (["01/02/2018"], {"dayfirst": False}, [(2, 0)]),
        ([datetime.datetime(2018, 1, 2, 3), "25-01-2018"], {}, [(2, 3), (25, 0)]),
        (["18.01.02 06.30"], {"time_format": "%y.%m.%d %H.%M"}, [(2, 6)]),
        (["18.01.02 06:30+01"], {"time_format": "%y.%m.%d %H:%M"}, [(2, 6)]),
        (["2018-01-02"], {"time_format": "%Y-%m-%d%z"}, [(2, 0)]),
        ([2018010206], {"time_format": "%Y%m%d%H"}, [(2, 6)]),
        ([1032021, 11032021], {"time_format": "%d%m%Y"}, [(60, 0), (70, 0)]),
        ([1032021.0], {"time_format": "%d%m%Y"}, [(60, 0)]),
        ([20215], {"time_format": "%Y%j", "fold": "week"}, [(1, 0)]),
        (["31.01.18 24:00"], {"time_format": "%d.%m.%y %H:%M"}, [(32, 0)]),
        (["31.01.18 06:24:00"], {"time_format": "%d.%m.%y %H:%M:%S"}, [(31, 6)]),
        (["31.01. 06"], {"time_format": "%d.%m. %H"}, [(31, 6)]),
        (
            [datetime.datetime(2018, 1, 2, 3), "25.01.18 06"],
            {"time_format": "%d.%m.%y %H"},
            [(2, 3), (25, 6)],
        ),
        (["44197,25"], {"time_format": "spreadsheet"}, [(1, 6)]),
        ([86400 + 7200], {"time_format": "unix"}, [(2, 2)]),
        (["2018-01-01 05:59:59.7", "2018-01-01 05:59:58"], {}, [(1, 5), (1, 5)]),
    ],
)
def test_particular_times(times, arguments, expected):
    assert cells(times, **arguments) == expected


@pytest.mark.parametrize("decimals", [5, 8, 15])
def test_fractions_of_a_day_fall_in_their_own_hour(decimals):
    days = np.round(44197 + np.arange(48) / 24, decimals)
    times = pd.to_datetime(days, unit="D", origin="1899-12-30")
    expected = [(day, hour) for day in (1, 2) for hour in range(24)]
    assert cells(times) == cells(times.astype(str)) == expected
    assert cells(days, time_format="spreadsheet") == expected


@pytest.mark.parametrize(
    ("times", "arguments", "message"),
    [
        (["01/02/2018 06:00"], {}, "'01/02/2018'.*dayfirst=True"),
        (["13/01/2018", "01/14/2018"], {}, "mixes.*'13/01/2018'.*'01/14/2018'"),
        (["13/01/2018"], {"dayfirst": False}, "does not fit dayfirst=False"),
        ([44197.25], {}, "time_format='spreadsheet'"),
        ([1.6e12], {"time_format": "unix"}, "1600000000000.*unit='ms'"),
        ([20210301], {"time_format": "spreadsheet"}, "too large"),
        ([1.6e18], {"time_format": "unix"}, "too large"),
        (["31.01. 06"], {"time_format": "%d.%m. %H", "fold": "week"}, "has no year"),
        (["31.01.18 24:30"], {"time_format": "%d.%m.%y %H:%M"}, "not timestamps"),
        (["2018-01-01"], {"time_format": "excel"}, "time_format must be"),
        (["2018-01-01"], {"dayfirst": "yes"}, "dayfirst must be"),
        *(
            (["2018-01-01", text], {}, f"not timestamps, such as '{text}'.*time_format")
            for text in [
                "now",
                "06:00",
                "Jan 2018",
                "2 Jan 06:00",
                "44197.25",
                "31/02/2018",
                "2018-01-01 24:30",
                "2018-01-01 06:61",
                "2018-01-01 06-30",
                "2018-01-01 13:00 AM",
            ]
        ),
    ],
)
def test_unclear_times_are_explained(times, arguments, message):
    with pytest.raises(ValueError, match=message):
        cells(times, **arguments)


@pytest.mark.parametrize(
    ("entries", "decimal", "expected"),
    [
        (["1,5", "2,250", "4", "-1,5E-01"], None, [1.5, 2.25, 4, -0.15]),
        (["0,125", "1,250"], None, [0.125, 1.25]),
        (["1.234,5", "1.234", "1\u00a0234,5"], None, [1234.5, 1234, 1234.5]),
        (["1,234.5", "1,234", "1'234"], None, [1234.5, 1234, 1234]),
        (["1.234", "−2", "+3", "#N/A"], None, [1.234, -2, 3, np.nan]),
        (["1,234", "1,500"], ".", [1234, 1500]),
        (["1,234", 1.234, "1.234"], ",", [1.234, 1.234, 1234]),
    ],
)
def test_numbers_as_text(entries, decimal, expected):
    assert_array_equal(values(entries, decimal=decimal), expected)


@pytest.mark.parametrize(
    ("entries", "decimal", "message"),
    [
        (["1,234", "7"], None, "'1,234' may mark.*decimal=','"),
        (["1,5", "2.5"], None, "mixes.*'1,5'.*'2.5'"),
        (["1,5"], ".", "not numbers, such as '1,5'"),
        (["1,5", "1,2,3"], None, "not numbers, such as '1,2,3'"),
        (["3 mm"], None, "not numbers, such as '3 mm'"),
        (["1"], ";", "decimal must be"),
    ],
)
def test_unclear_numbers_are_explained(entries, decimal, message):
    with pytest.raises(ValueError, match=message):
        values(entries, decimal=decimal)


@pytest.mark.parametrize("column", ["t", "y"])
@pytest.mark.parametrize("options", [{}, {"dtype": str}])
def test_points_for_thousands_beside_decimal_commas(column, options):
    text = table(value="2,5", y=1).assign(**{column: ["250", "250", "1.300", "1.300"]})
    text = text.to_csv(index=False, sep=";")
    rows = pd.read_csv(io.StringIO(text), sep=";", **options)
    with pytest.warns(UserWarning, match=f"column '{column}'.*1.300.*thousands='.'"):
        surfaces_from_frame(rows, y="y")
    fixed = pd.read_csv(io.StringIO(text), sep=";", decimal=",", thousands=".")
    X, y = surfaces_from_frame(fixed, y="y")
    assert list(y if column == "y" else X.grid_points[1]) == [250, 1300]


@pytest.mark.parametrize(
    ("t", "value", "decimal", "expected"),
    [
        ([0.5, 1.3], "2,5", None, [0.5, 1.3]),
        ([1.3, 2.0625], "2,5", None, [1.3, 2.0625]),
        ([1.3, 1000.5], "2,5", None, [1.3, 1000.5]),
        ([1.3, 250], "1,002.5", None, [1.3, 250]),
        ([1.3, 250], "1,002", ".", [1.3, 250]),
        (["250", "1.300"], "2,5", ",", [250, 1300]),
    ],
)
def test_points_that_are_not_in_doubt(t, value, decimal, expected):
    X = surfaces_from_frame(table(t=t * 2, value=value), decimal=decimal)
    assert X.grid_points[1].tolist() == expected


def grid_of(points):
    rows = pd.DataFrame({"sample": "a", "s": points, "t": 0, "value": 1.0})
    return surfaces_from_frame(rows).grid_points[0]


@pytest.mark.parametrize("start", [-0.3, 250])
@pytest.mark.parametrize(
    "again",
    [
        lambda grid: grid[0] + np.cumsum(np.diff(grid, prepend=grid[0]) * 3) / 3,
        lambda grid: grid.astype(np.float32),
        lambda grid: [float(f"{point:.8g}") for point in grid],
    ],
)
def test_points_that_differ_by_rounding_are_one(start, again):
    grid = start + np.arange(60) / 3
    actual = grid_of([*grid, *np.asarray(again(grid), float)])
    np.testing.assert_allclose(actual, grid, rtol=1e-7)


def test_the_plainest_of_them_is_kept():
    assert grid_of([0.1 * 3, 0.3, 0.1 * 3 - 0.3, 0, 1]).tolist() == [0, 0.3, 1]


@pytest.mark.parametrize(
    "points",
    [
        np.logspace(-20, 0, 21),
        1.6e9 + np.array([0, 1, 2, 864000, 864001]),
        1.6e9 + np.arange(50) / 10,
        np.sort(np.random.default_rng(0).random(3000)),
    ],
)
def test_points_that_are_only_close_stay_apart(points):
    assert_array_equal(grid_of(points), points)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["none", "mild"], ["none", "mild"]),
        (["1", "2", "2a"], ["1", "2", "2a"]),
        ([1, 2.0, "none"], ["1", "2", "none"]),
        ([" very\u00a0wet", "very  wet\u200b"], ["very wet"] * 2),
        (["\u00f6", "o\u0308"], ["\u00f6"] * 2),
        (["1,5", "２"], [1.5, 2]),
        (["ｗｅｔ", "wet\0"], ["wet"] * 2),
        (pd.Series([True, False], dtype=object), [True, False]),
    ],
)
def test_responses_as_text(labels, expected):
    assert classes(labels) == expected


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1.5", "2.5", "3 mm"], "not numbers, such as '3 mm'"),
        (["1.5", "2.5", "None"], "no value"),
        (["1", "2", "NA"], "no value"),
        (["wet", "dry", "nan"], "no value"),
        (["nan", ""], "no value"),
    ],
)
def test_a_gap_or_a_slip_in_the_responses_is_no_class(labels, message):
    with pytest.raises(ValueError, match=message):
        classes(labels)


def test_a_word_for_nothing_beside_a_response_is_a_gap():
    _, y = surfaces_from_frame(table(y=["wet", "None", "none", "none"]), y="y")
    assert y.tolist() == ["wet", "none"]


@pytest.mark.parametrize(
    ("labels", "y", "names"),
    [
        (["\u00f6", "o\u0308 ", "b", " b"], {"o\u0308": 6, "b ": 5}, ("b", "\u00f6")),
        ([7, "7", 8.0, 8], {"8": 6, 7: 5}, (7, 8)),
        (["NA", "NA", "none", "none"], {"NA": 5, "none": 6}, ("NA", "none")),
        ([2001, 2001, 2002, 2002], {2003: 7, 2002: 6, 2001: 5}, (2001, 2002)),
        ([1, 1, 2, 2], pd.Series([7, 6, 5], range(3, 0, -1)), (1, 2)),
        ([1, 1, 2, 2], {0: 7, 1: 5, 2: 6}, (1, 2)),
    ],
)
def test_one_sample_in_two_spellings(labels, y, names):
    X, y = surfaces_from_frame(table(sample=labels), y=y)
    assert (X.sample_names, y.tolist()) == (names, [5, 6])


def test_untidy_and_repeated_headings():
    rows = table(value=[1, 2, 3, 4])
    untidy = rows.set_axis(["\ufeffsample", " s", "t ", "Value"], axis=1)
    heading = pd.DataFrame([untidy.columns], columns=untidy.columns)
    X = surfaces_from_frame(pd.concat([untidy[:2], heading, untidy[2:]]))
    assert_array_equal(X.data_matrix, surfaces_from_frame(rows).data_matrix)


@pytest.mark.parametrize(
    "total",
    [
        {"sample": "Total"},
        {"sample": "a", "s": "TOTAL", "t": 1},
        {"note": "Grand total:"},
    ],
)
def test_a_row_of_totals_is_left_out_with_a_warning(total):
    rows = pd.concat([table(y=3), pd.DataFrame([total | {"value": 4.0, "y": 12}], [9])])
    with pytest.warns(UserWarning, match="totals.*row 9"):
        X, y = surfaces_from_frame(rows, y="y")
    assert_array_equal(X.data_matrix, surfaces_from_frame(table()).data_matrix)
    assert y.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"sample": ["a", "a", "Total", "Total"]}, "sample called 'Total'"),
        ({"sample": ["Oslo", "OSLO", "b", "b"]}, "'OSLO' and 'Oslo'"),
        ({"y": ["wet", "wet", "Wet", "Wet"]}, "'wet' and 'Wet'"),
        ({"y": ["EU", "EU", "NA", "NA"]}, "'NA', which was read as a class"),
        ({"y": ["wet", "wet", "#REF!", "#REF!"]}, "'#REF!', which was read as a class"),
        ({"sample": ["a", "a", "#N/A", "#N/A"]}, "'#N/A', which was read as a sample"),
        ({"s": [0.333, 1, 0.3333, 1]}, "0.333 and 0.3333"),
        ({"value": [1, 2, -9999, 3]}, "-9999 .*sample b, s 1, t 1"),
    ],
)
def test_what_may_be_a_mistake_brings_a_warning(columns, message):
    with pytest.warns(UserWarning, match=message):
        surfaces_from_frame(table(**{"y": 0} | columns), y="y")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sample;s;t;value\na;1;1;2", "sep=';'"),
        ("sample\ts\tt\tvalue\na\t1\t1\t2", r"sep='\\t'"),
        ("Readings,,,\nsample,s,t,value\na,1,1,2", "skiprows"),
        ("Readings\nsample,s,t,value\na,1,1,2", "skiprows"),
        ("sample,s,t,value\n", "no rows"),
        ("sample,s,t,value\n,nm,nm,mV\na,1,1,2", "'mV'.*row of units"),
        ("sample,s,t,value\na,1,1,2\n,1,2,3", "empty in 1 row.*row 1"),
    ],
)
def test_a_file_that_was_read_wrongly_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        surfaces_from_frame(pd.read_csv(io.StringIO(text)))

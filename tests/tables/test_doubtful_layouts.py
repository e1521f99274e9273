"""Tables that resemble another layout, and the options that give release 0.1.0's reading of one."""

import re

import numpy as np
import pandas as pd
import pytest

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
WATER_YEAR = MONTHS[9:] + MONTHS[:9]
DAYS = pd.date_range("2020-01-01", periods=6)


def text(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def grid(corner, rows, columns):
    """Its cells count along the rows."""
    cells = np.arange(len(rows) * len(columns)).reshape(len(rows), -1)
    return pd.DataFrame(cells, pd.Index(rows, name=corner), columns).to_csv()


@pytest.mark.parametrize("labels", ["aaabbb", "aabbcc", "aabbaa", "Aaabbb"])
@pytest.mark.parametrize("options", [{}, {"columns": "y"}])
def test_labels_that_follow_one_another_are_one_series(noted, labels, options):
    content = text(date=DAYS, sensor=list(labels), y=range(6))
    frame, notes = noted(content, **options)
    assert (frame.to_dict("list"), list(frame.index), notes) == ({"y": [*range(6)]}, list(DAYS), "")
    assert list(noted(content, by="sensor")[0]) == sorted(set(labels))
    assert list(noted(content, series="b")[0].index) == list(DAYS[np.array(list(labels)) == "b"])


@pytest.mark.parametrize(("corner", "rows"), [("sample", range(8)), ("class", "aabbccdd")])
def test_wavelengths_are_no_years(noted, corner, rows):
    frame, notes = noted(grid(corner, list(rows), [1900, 1950, 2000, 2050]), header=1)
    np.testing.assert_array_equal(frame, np.arange(32).reshape(8, 4))
    assert "seem to be times" not in notes


def test_years_over_rows_with_no_names_are_told(noted):
    content = grid("code", [4, 8, 30], [2000, 2001])
    frame, notes = noted(content)
    assert len(frame) == 3
    assert re.search("seem to be times.*`by`", notes)
    assert noted(content, by="code")[0].to_dict("list") == {"4": [0, 1], "8": [2, 3], "30": [4, 5]}


def test_a_series_is_picked_from_beside_two_of_one_name(noted):
    content = grid("place", ["other", "a", "other"], [2000, 2001])
    assert noted(content, series="a")[0].to_dict("list") == {"a": [2, 3]}


@pytest.mark.parametrize(
    ("content", "start", "frequency"),
    [
        (grid("Year", [2020, 2021], WATER_YEAR), "2019-10", "MS"),
        (grid("Year", [2020, 2021], ["Q3", "Q4", "Q1", "Q2"]), "2019-07", "QS"),
        (text(Month=WATER_YEAR, **{"2020": range(12), "2021": range(12, 24)}), "2019-10", "MS"),
    ],
    ids=["months", "quarters", "months down"],
)
def test_a_year_that_begins_in_the_one_before_is_in_order(noted, content, start, frequency):
    frame, notes = noted(content)
    assert list(frame["value"]) == list(range(len(frame)))
    assert list(frame.index) == list(pd.date_range(start, periods=len(frame), freq=frequency))
    assert "calendar year before" in notes


def test_months_in_another_order_stay_in_their_year(noted):
    for months in (MONTHS[::-1], sorted(MONTHS)):
        frame, notes = noted(grid("Year", [2020], months))
        assert list(frame.index) == list(pd.date_range("2020", periods=12, freq="MS"))
        assert "year before" not in notes


def test_hours_that_pass_midnight_are_told(noted):
    frame, notes = noted(grid("date", DAYS[:2], ["12:00", "18:00", "00:00", "06:00"]))
    assert frame.shape == (2, 4)
    assert "past 24:00" in notes
    joined, _ = noted(grid("date", DAYS[:2], ["12:00", "18:00", "24:00", "30:00"]))
    assert list(joined["value"]) == list(range(8))
    assert list(joined.index) == list(pd.date_range("2020-01-01 12:00", periods=8, freq="6h"))


@pytest.mark.parametrize(
    "parts",
    ["DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ", "Winter Spring Summer Fall", "H1 H2"],
)
def test_the_seasons_of_a_year_are_one_series(noted, parts):
    parts = parts.split()
    count = 3 * len(parts)
    content = text(SEAS=3 * parts, YR=np.repeat([2001, 2002, 2003], len(parts)), ANOM=np.arange(count) / 2)
    frame, notes = noted(content)
    assert frame.to_dict("list") == {"ANOM": list(np.arange(count) / 2)}
    assert re.search("Row 2, column 'SEAS'.*part of the time.*`by`", notes)
    apart, notes = noted(content, by="SEAS")
    assert (list(apart), notes) == (parts, "")


def test_seasons_out_of_order_are_told_and_stations_are_not(noted):
    columns = {"year": [2001, 2002, 2001, 2002], "y": [1.5, 2, 3, 4]}
    assert "each part became a series" in noted(text(half=["H1", "H1", "H2", "H2"], **columns))[1]
    assert noted(text(station=["H1", "H1", "H2", "H2"], **columns))[1] == ""


@pytest.mark.parametrize("year", [2120, 1920])
def test_a_mistyped_year_is_named_with_its_row(noted, year):
    times = [f"{year if second == 3 else 2020}-01-01 00:00:0{second}" for second in range(8)]
    with pytest.raises(ValueError, match=f"Row 5, column 'time', holds '{year}.*mistyped"):
        noted(text(time=times, y=range(8)), fill_gaps=True)


def test_a_stray_time_is_named_even_if_its_gap_can_be_filled(noted):
    assert re.search("Row 5.*'20003'", noted(text(year=[2000, 2001, 2002, 20003], y=1), fill_gaps=True)[1])
    assert noted(text(year=[2000, 2001, 2002, 2009], y=1), fill_gaps=True)[1] == ""


Y = [5.5, 3.5, 8.5, 1.5, 2.5, 7.5]
# The text, the options, and the columns and first time that release 0.1.0 gave with none.
EARLIER = {
    "id": (text(date=DAYS, id=range(1, 7), y=Y), {"columns": ["id", "y"]}, ["id", "y"], DAYS[0]),
    "timestamp": (
        text(date=DAYS, timestamp=DAYS.as_unit("s").asi8, y=Y),
        {"columns": ["timestamp", "y"]},
        ["timestamp", "y"],
        DAYS[0],
    ),
    "a grid": (grid("Year", range(2000, 2006), MONTHS), {"by": "none"}, MONTHS, 2000),
    "years across": (grid("id", range(1, 7), [2000, 2001]), {"by": "none"}, ["2000", "2001"], 1),
    "labels in turn": (text(date=DAYS, sensor=list("ababab"), y=Y), {"by": "none"}, ["y"], DAYS[0]),
    "weeks": (text(year=2020, week=range(1, 7), y=Y), {"time": "week"}, ["year", "y"], 1),
    "falling years": (text(k=range(2005, 1999, -1), y=Y), {"time": "none"}, ["k", "y"], 0),
    "months from 0": (text(year=2020, month=range(6), y=Y), {}, ["year", "y"], 0),
}


@pytest.mark.parametrize("name", EARLIER)
def test_the_first_releases_reading_can_be_asked_for(noted, name):
    content, options, columns, first = EARLIER[name]
    frame, _ = noted(content, **options)
    assert (list(frame), len(frame), frame.index[0]) == (columns, 6, first)


def test_a_grid_of_years_that_span_two_is_read_as_it_stands(noted):
    assert noted(grid("Year", ["2000/01", "2001/02"], WATER_YEAR))[0].shape == (2, 12)

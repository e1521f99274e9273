"""What the command takes from a table."""

import warnings

import numpy as np
import pytest

from smcjax.cli._data import load_data
from smcjax.cli._settings import Settings

LONG = "place,year,y,u\na,2001,1,5\na,2002,2,6\nb,2002,3,6\nb,2003,4,7\n"
PLAIN = "year,y,z\n2001,1,2\n2002,3,4\n"


@pytest.fixture
def data_of(tmp_path):
    def data_of(content, several=False, **options):
        (tmp_path / "table").write_text(content)
        return load_data(Settings(data=tmp_path / "table", **options), several=several)

    return data_of


def test_several_series_need_a_choice(data_of):
    with pytest.raises(ValueError, match=r"2 series, named by 'place': 'a', 'b'.*`series` to all"):
        data_of(LONG)
    with pytest.raises(ValueError, match=r"2 columns of numbers.*`columns`"):
        data_of(LONG, series=["a"])
    one = data_of(LONG, series=["b"], inputs=["u"])
    assert (one.frame.to_dict(), list(one.inputs)) == ({"b": {2002: 3, 2003: 4}}, [6, 7])
    for options in ({"series": ["all"]}, {"several": True}, {"series": ["a,b"], "by": ["place"]}):
        both = data_of(LONG, inputs=["u"], **options)
        np.testing.assert_array_equal(both.observations, [[1, np.nan], [2, 3], [np.nan, 4]])
        assert (both.panel, list(both.inputs)) == (True, [5, 6, 7])
    with pytest.raises(ValueError, match=r"Row 4.*different input.*`series`"):
        data_of(LONG.replace("3,6", "3,9"), inputs=["u"], several=True)


def test_the_columns_of_a_plain_table_are_no_panel(data_of):
    for options in ({"several": True}, {"series": ["all"]}, {"series": ["y", "z"]}):
        data = data_of(PLAIN, **options)
        assert (list(data.frame.columns), data.panel) == (["y", "z"], False)


@pytest.mark.parametrize(
    ("name", "first", "day"),
    [
        ("unix", 1704067200, 86400),
        ("openTime", 1704067200000, 86400000),
        ("ts", 1704067200.0, 86400),
        ("Date", 45292, 1),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_counted_times_stay_numbers_unless_the_calendar_is_needed(data_of, tmp_path, name, first, day):
    data = data_of(f"{name},y\n{first + 2 * day},3\n{first + day},1\n{first},2\n", inputs=["gap"])
    assert (data.frame.index[0], list(data.observations), list(data.inputs[1:])) == (
        first,
        [2, 1, 3],
        [day, day],
    )
    dated = load_data(Settings(data=tmp_path / "table"), needs_calendar=True)
    assert list(dated.frame.index.strftime("%F")) == ["2024-01-01", "2024-01-02", "2024-01-03"]


def test_percentages_beside_a_value_are_taken_only_by_name(data_of):
    table = "t,y,change\n1,10,0%\n2,12,20%\n3,9,-25%\n"
    with pytest.warns(UserWarning, match="left out: 'change'"):
        assert list(data_of(table).observations) == [10, 12, 9]
    assert list(data_of(table, columns=["change"]).observations) == [0, 20, -25]


def test_sensors_may_be_the_series_of_a_long_table(data_of, tmp_path):
    (tmp_path / "places").write_text("name,x,y\nb,0,1\na,2,3\n")
    data = data_of(LONG, columns=["y"], positions=tmp_path / "places")
    assert data.positions.to_numpy().tolist() == [[2, 3], [0, 1]]


def test_the_command_observes_no_label_but_python_keeps_it(data_of, load):
    content = "station,date,month,y\n7,2024-01-01,1,5\n7,2024-02-01,2,3\n"
    assert list(data_of(content).frame.columns) == ["y"]
    assert list(load(content).columns) == ["station", "month", "y"]


def test_labels_beside_times_that_never_repeat_need_no_choice(data_of):
    replaced, in_turn = (
        "t,sensor,y\n" + "".join(f"{at},{label},{at}.5\n" for at, label in enumerate(labels, 3))
        for labels in ("aabb", "abab")
    )
    with warnings.catch_warnings(action="error"):
        assert list(data_of(replaced, columns=["y"]).observations) == [3.5, 4.5, 5.5, 6.5]
        assert list(data_of(replaced, several=True, separately=True).frame) == ["a", "b"]
    with pytest.warns(UserWarning, match="one series, whatever their 'sensor'.*`series`"):
        assert list(data_of(in_turn).observations) == [3.5, 4.5, 5.5, 6.5]


def test_gaps_between_numbered_weeks_have_a_unit_that_is_told(data_of):
    weeks = "year,week,y\n2021,1,5\n2021,2,6\n2021,3,4\n2021,5,7\n"
    with pytest.warns(UserWarning, match="in days, and the usual one is 7.*`gap_unit` to steps"):
        assert list(data_of(weeks, inputs=["gap"]).inputs) == [7, 7, 7, 14]
    with warnings.catch_warnings(action="error"):
        assert list(data_of(weeks, inputs=["gap"], gap_unit="steps").inputs) == [1, 1, 1, 2]
        assert list(data_of(weeks, inputs=["gap"], gap_unit="days").inputs) == [7, 7, 7, 14]
        assert list(data_of("date,y\n2021-01-01,5\n2021-01-08,6\n", inputs=["gap"]).inputs) == [7, 7]
    with pytest.raises(ValueError, match="days needs dates"):
        data_of(PLAIN, columns=["y"], inputs=["gap"], gap_unit="days")

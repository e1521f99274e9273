import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as sj
from smcjax.filters._forecast import Forecast
from smcjax.tables._horizon import continue_labels

KEY, COUNT = jax.random.key(0), 20_000
MODEL = sj.models.LocalLevel(state_variance=2, observation_variance=3, initial_variance=1e4)
Y = pd.Series([101.0, 103, 102, 106], pd.date_range("2023-10-01", periods=4, freq="MS", name="month"))


@pytest.fixture(scope="module")
def filtered():
    return sj.filter(MODEL, Y, sj.Kalman())


def draw(state, key=KEY):
    return sj.forecast(MODEL, state, 3, key=key, num_samples=COUNT, after=Y)


@pytest.fixture(scope="module")
def forecast(filtered):
    return draw(filtered.state)


def test_means_and_intervals_are_the_exact_ones_on_the_next_dates(filtered, forecast):
    mean, scale = float(filtered.mean[-1]), np.sqrt(float(filtered.variance[-1]) + 2 * np.arange(1, 4) + 3)
    frame, error = forecast.to_frame(level=0.8), scale / np.sqrt(COUNT)
    assert list(frame.index) == list(pd.to_datetime(["2024-02-01", "2024-03-01", "2024-04-01"]))
    assert np.all(np.abs(frame["mean"] - mean) < 4 * error)
    # The error of a normal's decile is 1.71 times that of its mean.
    for end, side in (("lower", -1), ("upper", 1)):
        assert np.all(np.abs(frame[end] - (mean + side * 1.28155 * scale)) < 4 * 1.71 * error)
    assert_array_equal(frame[["lower", "upper"]].T, forecast.interval(0.8))
    assert str(forecast).splitlines()[-1].split()[:2] == ["2024-04-01", f"{forecast.mean[-1]:.5g}"]
    assert "2024-04-01" in forecast._repr_html_()


def test_it_is_still_a_pair_and_opens_the_file_of_one(forecast, tmp_path):
    states, observations = forecast
    assert isinstance(forecast, tuple)
    assert forecast[0] is forecast.states is states
    assert forecast[-1] is forecast.observations is observations
    sj.save(tmp_path / "pair", (states, observations))
    sj.save(tmp_path / "forecast", forecast)
    assert_array_equal(sj.load(tmp_path / "forecast", (states, states))[1], observations)
    loaded = sj.load(tmp_path / "pair", jax.tree.map(np.zeros_like, forecast))
    for copy in (loaded, pickle.loads(pickle.dumps(forecast))):
        pd.testing.assert_frame_equal(copy.to_frame(), forecast.to_frame())


def test_it_passes_through_jit_and_vmap(filtered, forecast):
    batch = jax.jit(jax.vmap(lambda key: draw(filtered.state, key)))(jax.random.split(KEY))
    assert jax.tree.structure(batch) == jax.tree.structure(forecast)
    second = jax.tree.map(lambda leaf: leaf[1], batch)
    assert_allclose(batch.mean[1], second.to_frame()["mean"])
    traced = jax.jit(lambda one: (one.mean, *one.interval()))(second)
    assert_allclose(traced, (batch.mean[1], *(end[1] for end in batch.interval())), rtol=1e-5)
    assert str(batch).splitlines()[-1].split()[:3] == ["[1]", "2024-04-01", f"{second.mean[-1]:.5g}"]
    assert "float32[3,20000]" in repr(jax.eval_shape(lambda: forecast))
    with pytest.raises(ValueError, match="batch of forecasts"):
        batch.to_frame()


def test_entries_are_named_by_a_frames_columns_or_by_their_place():
    counts = np.broadcast_to(np.arange(1, 101)[:, None] * [1, 10], (2, 100, 2))
    past = pd.DataFrame({"east": [0, 0], "north": [0, 0]}, index=[1990, 1995])
    frame = Forecast((counts, counts)).to_frame(after=past)
    assert list(frame.loc[2005, ["lower.east", "upper.east", "mean.north"]]) == [5, 95, 505]
    assert "upper.north" in str(Forecast((counts, counts), _labels=continue_labels(past, 2)))
    named = Forecast((counts, {"cases": counts}))
    assert named.to_frame().loc[2, "upper.cases[1]"] == 950
    assert "upper.cases[1]" in str(named)
    with pytest.raises(ValueError, match="level must be"):
        named.interval(90)


@pytest.mark.parametrize(
    "whole",
    [
        pd.DatetimeIndex(list(pd.date_range("2023-10-31", periods=7, freq="ME"))),
        pd.DatetimeIndex(list(pd.bdate_range("2024-01-04", periods=7))),
        pd.date_range("2024-03-26", periods=7, tz="Europe/Paris"),
        pd.period_range("2020Q3", periods=7, freq="Q"),
        pd.period_range("2020-01", periods=7, freq="2M"),
        pd.timedelta_range(0, periods=7, freq="90min"),
        pd.RangeIndex(7),
        pd.Index(1871 + 5 * np.arange(7), name="year"),
        pd.Index(1960 + np.arange(7) / 4),
    ],
)
def test_an_index_is_continued(whole):
    for past in (whole[:5], pd.Series(0.0, whole[:5]), {"y": pd.Series(0.0, whole[:5])}):
        times = continue_labels(past, 2).times
        assert (list(times), times.dtype, times.name) == (list(whole[5:]), whole.dtype, whole.name)


def test_plain_dates_and_a_column_of_dates_are_continued():
    days = [datetime.date(2024, 2, day) for day in (26, 27, 28)]
    for past in (pd.Index(days), pd.Series(pd.to_datetime(days))):
        assert continue_labels(past, 1).times[0] == pd.Timestamp("2024-02-29")


@pytest.mark.parametrize(
    ("past", "message"),
    [
        (pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-09"]), "asfreq"),
        (pd.PeriodIndex(["2020", "2021", "2023"], freq="Y"), "not evenly spaced"),
        (pd.Index([0.0, 1.0, 2.5]), "not evenly spaced"),
        (pd.Index([3, 2, 1]), "times that increase"),
        (pd.Index([7]), "no spacing"),
        (pd.Index(["a", "b"]), "to_datetime"),
        (np.arange(3), r"pandas\.Index"),
    ],
)
def test_times_that_cannot_be_continued_name_the_fix(filtered, past, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.forecast(MODEL, filtered.state, 3, key=KEY, after=past)


def test_with_no_dates_a_vmapped_forecast_is_a_plain_pair(filtered):
    def paths(key):
        return sj.forecast(MODEL, filtered.state, 3, key=key, num_samples=5)

    states, observations = jax.vmap(paths, out_axes=(0, 1))(jax.random.split(KEY))
    assert (states.shape, observations.shape) == ((2, 3, 5), (3, 2, 5))


def few_paths(state, key):
    return sj.forecast(MODEL, state, 3, key=key, num_samples=5)


def test_an_eager_forecast_has_the_structure_of_a_jitted_one(filtered):
    eager, jitted = few_paths(filtered.state, KEY), jax.jit(few_paths)(filtered.state, KEY)
    jax.tree.map(lambda one, other: assert_allclose(one, other, rtol=1e-6), eager, jitted)
    assert list(jitted.to_frame(after=Y).index.month) == [2, 3, 4]
    assert jax.tree.structure(tuple(jitted)) == jax.tree.structure((0, 0))


@pytest.mark.parametrize("start_as", [lambda forecast: forecast, tuple], ids=["forecast", "pair"])
def test_a_forecast_is_a_loops_carry(filtered, start_as):
    keys = jax.random.split(KEY)
    start, expected = start_as(few_paths(filtered.state, KEY)), few_paths(filtered.state, keys[-1])
    scanned, _ = jax.lax.scan(lambda _, key: (few_paths(filtered.state, key), None), start, keys)
    looped = jax.lax.fori_loop(
        0, jax.numpy.int32(2), lambda at, _: few_paths(filtered.state, keys[at]), start
    )
    assert_allclose([scanned[1], looped[1]], [expected[1]] * 2, rtol=1e-6)


@pytest.mark.parametrize("method", [None, sj.Kalman(), sj.ParticleFilter(20)])
def test_other_results_have_one_structure_inside_and_outside_jit(method):
    def run(y):
        return sj.filter(MODEL, y, method, key=KEY)

    assert jax.tree.structure(run(Y.to_numpy())) == jax.tree.structure(jax.eval_shape(run, Y.to_numpy()))

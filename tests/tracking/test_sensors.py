"""Every run here has the same shapes, so the tracker compiles once."""

import jax
import numpy as np
import pytest

import smcjax as sj
from smcjax.tracking import SensorField, ospa, track_sensors

MODEL = sj.models.ConstantVelocity(0.5, initial_scale=[1, 2, 1, 2])
GRID = np.stack(np.meshgrid(np.arange(10), np.arange(10)), axis=-1).reshape(-1, 2)
POSITIONS = 1000 + 12 * (GRID + np.random.default_rng(0).uniform(-0.3, 0.3, GRID.shape))
STARTS = np.array([[1020, 2, 1020, 1], [1090, -1, 1085, -2.0]])
TIMES = np.arange(12)[:, None, None]


@pytest.fixture(scope="module")
def field():
    return SensorField(
        POSITIONS, radius=25, intensity_mean=50, intensity_scale=20, noise_scale=0.01, height=1
    )


def paths_of(starts):
    """Four targets in straight lines, the later ones absent."""
    starts = np.vstack([starts, np.full((4 - len(starts), 4), np.nan)])
    return starts[None, :, ::2] + TIMES * starts[None, :, 1::2]


def sense(field, paths):
    return np.array(field.sense(paths, 60, key=jax.random.key(1)))


def track(field, readings, starts=STARTS):
    """In two calls, the second resuming the first."""
    state, parts = None, []
    options = {"position": (0, 2), "starts": starts, "max_targets": 3, "key": jax.random.key(2)}
    for half in np.split(readings, 2):
        parts.append(track_sensors(MODEL, half, field, sj.ParticleFilter(2000), state=state, **options))
        state = parts[-1].state
    return jax.tree.map(lambda *leaves: np.concatenate([np.atleast_1d(leaf) for leaf in leaves]), *parts)


def errors(tracks, paths):
    return np.linalg.norm(tracks.positions[:, :2] - paths[:, :2], axis=-1)


def test_targets_are_followed_on_the_sensors_of_their_factors(field):
    paths = paths_of(STARTS)
    tracks = track(field, sense(field, paths))
    assert errors(tracks, paths).max() < 0.5
    assert np.all(tracks.identities == [0, 1, -1])
    assert np.isnan(tracks.mean[:, 2]).all()
    assert tracks.matched[:, :2].all()
    assert np.linalg.norm(POSITIONS[tracks.sensors[:, :2]] - paths[:, :2, None], axis=-1).max() < 25
    for awake, sensors in zip(tracks.awake, tracks.sensors, strict=True):
        assert set(np.flatnonzero(awake)) == set(sensors.ravel()) - {-1}


def test_a_sleeping_sensor_does_not_touch_the_estimates(field):
    readings = sense(field, paths_of(STARTS))
    tracks = track(field, readings)
    # A negative offset changes no covariance and looks like no target, so the same sensors wake.
    np.testing.assert_array_equal(
        track(field, readings - 0.1 * ~tracks.awake.any(axis=0)).mean[:, :2], tracks.mean[:, :2]
    )
    assert not np.allclose(
        track(field, readings - 0.1 * tracks.awake.any(axis=0)).mean[:, :2], tracks.mean[:, :2]
    )


def test_targets_appear_and_leave_and_wait_for_a_free_slot(field):
    paths = paths_of(np.vstack([STARTS, [[1020, 1, 1090, -1], [1090, -1, 1020, 1]]]))
    paths[:3, 2] = paths[:5, 3] = paths[7:, 0] = np.nan
    tracks = track(field, sense(field, paths))
    expected = [[0, 1, -1]] * 3 + [[0, 1, 2]] * 5 + [[3, 1, 2]] * 4
    np.testing.assert_array_equal(tracks.identities, expected)
    assert np.max(ospa(tracks.positions[9:], paths[9:], cutoff=10)) < 0.3


def test_dead_stuck_and_patchy_sensors_are_worked_around(field):
    paths, random = paths_of(STARTS), np.random.default_rng(1)
    readings = sense(field, paths)
    dead, stuck = np.argsort(np.linalg.norm(POSITIONS - paths[5, 0], axis=1))[:2]
    readings[3:, :, dead], readings[3:, :, stuck] = np.nan, 0.0
    readings[:, :, random.random(100) < 0.2] = np.nan
    readings[random.random(readings.shape) < 0.1] = readings[8] = np.nan
    tracks = track(field, readings)
    assert np.all(tracks.identities == [0, 1, -1])
    assert errors(tracks, paths).max() < 2
    assert not tracks.awake[3:, [dead, stuck]].any()


def test_targets_that_cross_on_top_of_a_sensor_keep_their_tracks(field):
    velocities = np.array([[3.0, 0.0], [0.0, 3.0]])
    starts = np.stack([POSITIONS[44] - 5 * velocities, velocities], axis=-1).reshape(2, 4)
    paths = paths_of(starts)
    tracks = track(field, sense(field, paths), starts)
    assert np.all(tracks.identities == [0, 1, -1])
    assert errors(tracks, paths).max() < 2
    assert np.isfinite(tracks.variance[:, :2]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"readings": np.zeros((5, 100))}, "readings in a step"),
        ({"position": (0, 4)}, "position must list 2"),
        ({"position": 0}, "position must list 2"),
        ({"starts": None}, "max_targets="),
        ({"max_targets": 1}, "at least 2"),
        ({"forgetting": 1.5}, "forgetting"),
        ({"field": POSITIONS}, "SensorField"),
    ],
)
def test_bad_arguments_are_named(field, changes, message):
    arguments = {"readings": np.zeros((5, 9, 100)), "field": field, "position": (0, 2), "starts": STARTS}
    with pytest.raises((TypeError, ValueError), match=message):
        track_sensors(MODEL, method=sj.Kalman(), **arguments | changes)

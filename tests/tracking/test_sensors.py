"""Every run here has the same shapes, so the tracker compiles once for each response."""

import warnings

import jax
import jax.numpy as jnp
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


def track(field, readings, starts=STARTS, model=MODEL, **changes):
    """In two calls, the second resuming the first."""
    state, parts = None, []
    options = {"position": (0, 2), "starts": starts, "max_targets": 3, "key": jax.random.key(2)} | changes
    for half in np.split(readings, 2):
        parts.append(track_sensors(model, half, field, sj.ParticleFilter(2000), state=state, **options))
        state = parts[-1].state
    return jax.tree.map(lambda *leaves: np.concatenate([np.atleast_1d(leaf) for leaf in leaves]), *parts)


def errors(tracks, paths):
    return np.linalg.norm(tracks.positions[:, :2] - paths[:, :2], axis=-1)


@pytest.mark.slow
def test_targets_are_followed_on_the_sensors_of_their_factors(field):
    paths = paths_of(STARTS)
    tracks = track(field, sense(field, paths))
    assert errors(tracks, paths).max() < 0.5
    assert np.all(tracks.identities == [0, 1, -1])
    assert np.isnan(tracks.mean[:, 2]).all()
    assert tracks.matched[:, :2].all()
    assert np.linalg.norm(POSITIONS[tracks.sensors[:, :2]] - paths[:, :2, None], axis=-1).max() < 25
    used = (tracks.sensors[..., None] == np.arange(100)).any(axis=(1, 2))
    assert tracks.awake[used].all()
    assert tracks.awake.sum() < 1.25 * used.sum()  # the search for new targets wakes few others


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


@pytest.mark.parametrize(("patience", "freed"), [(None, 7), (2, 8), (3, 9)])
def test_targets_appear_and_leave_and_wait_for_a_free_slot(field, patience, freed):
    paths = paths_of(np.vstack([STARTS, [[1020, 1, 1090, -1], [1090, -1, 1020, 1]]]))
    paths[:3, 2] = paths[:5, 3] = paths[7:, 0] = np.nan
    tracks = track(field, sense(field, paths), patience=patience)
    expected = [[0, 1, -1]] * 3 + [[0, 1, 2]] * (freed - 3) + [[3, 1, 2]] * (12 - freed)
    np.testing.assert_array_equal(tracks.identities, expected)
    assert np.max(ospa(tracks.positions[9:], paths[9:], cutoff=10)) < 0.3


def test_patience_carries_a_track_through_its_targets_silence(field):
    paths = paths_of(STARTS)
    paths[4, 0] = np.nan
    readings = sense(field, paths)
    assert np.all(track(field, readings, patience=2).identities == [0, 1, -1])
    assert track(field, readings).identities[:, 0].tolist() == [0] * 4 + [-1] + [2] * 7


def test_patience_without_max_targets_is_reported(field, monkeypatch):
    monkeypatch.setattr("smcjax.tracking._sensors._run", lambda *_: pytest.fail("It ran with no warning."))
    with warnings.catch_warnings():
        warnings.simplefilter("error", sj.SmcjaxWarning)
        with pytest.raises(sj.SmcjaxWarning, match="no effect without max_targets"):
            track(field, np.zeros((12, 60, 100)), max_targets=None, patience=2)


def turnover_paths(random):
    """Three targets that wander as MODEL says. One appears late, and one leaves early."""
    pushes = 0.5 * random.normal(size=(12, 3, 2))
    velocities = random.normal(size=(3, 2)) + pushes.cumsum(axis=0)
    paths = random.uniform(1030, 1080, (3, 2)) + np.cumsum(velocities - pushes / 2, axis=0)
    paths[: random.integers(2, 10), 0] = paths[random.integers(2, 10) :, 1] = np.nan
    return paths


def assert_unknown_targets_are_found(field, simulate, length=1.0):
    """Over 12 scenes. A `length` is the unit of the positions."""
    model = sj.models.ConstantVelocity(0.5 * length, initial_scale=length * np.array([1, 2, 1, 2]))
    random, scores = np.random.default_rng(3), []
    for _ in range(12):
        paths = length * turnover_paths(random)
        tracks = track(field, simulate(paths), None, model=model)
        is_right = np.sum(tracks.identities >= 0, axis=1) == np.isfinite(paths[..., 0]).sum(axis=1)
        distance = np.mean(ospa(tracks.positions / length, paths / length, cutoff=10))
        scores.append((is_right.mean(), (tracks.identities.max() + 1) / 3, distance))
    right_count, tracks_per_target, distance = np.mean(scores, axis=0)
    assert right_count > 0.9
    assert tracks_per_target < 1.15
    assert distance < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(("length", "loudness"), [(1.0, 1.0), (1e-3, 1e6), (1e3, 1e-6)])
def test_unknown_targets_get_one_track_each_in_any_units(length, loudness):
    field = SensorField(
        length * POSITIONS,
        radius=25 * length,
        intensity_mean=50 * loudness * length**2,
        intensity_scale=20 * loudness * length**2,
        noise_scale=0.01 * loudness,
        height=length,
    )
    assert_unknown_targets_are_found(field, lambda paths: sense(field, paths), length)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_response_of_another_shape_is_tracked():
    """It is elongated, its peak lies to one side, and its gain depends on where the sensor stands."""

    def lobe(sensor, target, xp=jnp):
        offset = (target - sensor - xp.array([3.0, -2.0])) / xp.array([14.0, 9.0])
        return (1.5 + xp.sin(sensor[0])) * xp.exp(-xp.sum(offset**2, axis=-1) / 2)

    def simulate(paths):
        random = np.random.default_rng(4)
        gains = np.nan_to_num(np.stack([lobe(sensor, paths, np) for sensor in POSITIONS], axis=-1))
        return random.normal(random.normal(50, 20, (12, 60, 3)) @ gains, 0.5)

    field = SensorField(
        POSITIONS, radius=25, intensity_mean=50, intensity_scale=20, noise_scale=0.5, response=lobe
    )
    assert_unknown_targets_are_found(field, simulate)


def test_a_track_keeps_its_number_through_a_turn_that_its_filter_cannot_follow(field):
    paths = paths_of(STARTS)
    paths[5:, 0, 1] += 3.5 * np.arange(1, 8)
    tracks = track(field, sense(field, paths))
    assert np.all(tracks.identities == [0, 1, -1])
    assert errors(tracks, paths).max() < 0.5


def test_a_noisy_sensor_with_an_offset_begins_no_track(field):
    paths = paths_of(STARTS)
    readings = sense(field, paths)
    readings[:, :, 71] += np.random.default_rng(2).normal(2.0, 1.0, (12, 60))
    tracks = track(field, readings)
    assert np.all(tracks.identities == [0, 1, -1])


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
        ({"patience": 0, "max_targets": 2}, "patience"),
        ({"forgetting": 1.5}, "forgetting"),
        ({"field": POSITIONS}, "SensorField"),
    ],
)
def test_bad_arguments_are_named(field, changes, message):
    arguments = {"readings": np.zeros((5, 9, 100)), "field": field, "position": (0, 2), "starts": STARTS}
    with pytest.raises((TypeError, ValueError), match=message):
        track_sensors(MODEL, method=sj.Kalman(), **arguments | changes)

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax.filters._states import ParticleState
from smcjax.model._target import BoundModel
from smcjax.tracking import JPDA, track_detections
from smcjax.tracking._marginals import marginals
from smcjax.tracking._newborn import newborn
from tests.tracking.jpda_reference import Gaussians, Grid, enumerate_matchings, multi_bernoulli

propagate = jax.jit(marginals)


def beliefs(paired, missed, unclaimed):
    found = propagate(*(np.float32(one) for one in (paired, missed, unclaimed)))
    return np.column_stack([found.missed, found.paired]), found.unclaimed


@pytest.mark.parametrize(("spread", "odds"), [(1, 0), (4, 10), (1, 110)])
def test_belief_propagation_is_exact_on_a_tree_at_any_odds(spread, odds):
    links = np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 1, 0], [0, 0, 0, 1, 0]], bool)
    random = np.random.default_rng(0)
    for _ in range(5):
        paired = np.where(links, odds + spread * random.normal(size=links.shape), -np.inf)
        logs = paired, spread * random.normal(size=4), spread * random.normal(size=5)
        for found, exact in zip(beliefs(*logs), enumerate_matchings(*map(np.exp, logs)), strict=True):
            np.testing.assert_allclose(found, exact, atol=5e-5)


def test_on_loops_the_beliefs_are_the_stationary_point_of_the_bethe_energy_and_nearly_exact():
    random = np.random.default_rng(1)
    for _ in range(5):
        logs = 1 + random.normal(size=(4, 5)), random.normal(size=4), random.normal(size=5)
        table, unclaimed = beliefs(*logs)
        paired, odds = table[:, 1:], np.exp(logs[0] - logs[1][:, None] - logs[2])
        np.testing.assert_allclose(paired * (1 - paired), odds * np.outer(table[:, 0], unclaimed), rtol=2e-3)
        np.testing.assert_allclose(paired.sum(axis=0) + unclaimed, 1, atol=1e-3)
        np.testing.assert_allclose(table, enumerate_matchings(*map(np.exp, logs))[0], atol=0.1)


MODEL = sj.models.ConstantVelocity(0.5, 0.7, initial_scale=[1, 0.5, 2, 0.5])
START, SPREAD = np.array([100.0, 1, -50, 0]), np.array([8.0, 1, 6, 1])
GAPS = np.array([1, 0.5, 2, 1, 1.5, 1])


def scans_of(*offsets):
    return [START[::2] + np.reshape(scan, (-1, 2)) for scan in offsets]


# With one track, or with one detection in a scan, the pairs form a tree.
CROWDED = scans_of([0, 1, -2, 0, 9, 9], [1, 0, 0, 2], [], [4, np.nan, 3, 1, 6, -2], [5, 0], [-9, 9])
SPARSE = scans_of([0, 1, 2, 0, -8, 5], [1, 0.5], [], [3, 1], [-6, 4], [5, 0])


def plane(**changes):
    settings = {"detection_probability": 0.8, "survival_probability": 0.9, "birth_rate": 0.0, "max_tracks": 7}
    clutter = {"clutter_rate": 3.0, "clutter": sj.Uniform(START[::2] - 10, START[::2] + 10)}
    return JPDA(**settings | clutter | {"birth": sj.Normal(START, SPREAD), "threshold": 0.0} | changes)


def plane_reference(scans, *, noise_scale=0.7, **changes):
    settings = {
        "starts": [(START, np.diag([1, 0.25, 4, 0.25]))],
        "birth": (START, np.diag(SPREAD**2)),
        "detection": lambda x: 0.8,
        "survival": 0.9,
        "clutter": lambda y: 3 / 20 ** np.isfinite(y).sum(),
        "initial_count": 0,
        "birth_rate": 0,
    }
    return multi_bernoulli(Gaussians(0.5, noise_scale), scans, GAPS, **settings | changes)


def track_plane(scans, jpda, *, model=MODEL, **options):
    return track_detections(model, scans, sj.Kalman(), association=jpda, **{"inputs": GAPS} | options)


def assert_same_tracks(tracks, history):
    for step, expected in enumerate(history):
        expected = sorted((one for one in expected if one[0] > 1e-3), key=lambda one: -one[0])
        slots = np.argsort(-tracks.existence[step])[: np.sum(tracks.existence[step] > 1e-3)]
        np.testing.assert_allclose(tracks.existence[step, slots], [r for r, _ in expected], rtol=1e-3)
        np.testing.assert_allclose(tracks.mean[step, slots], [law[0] for _, law in expected], atol=2e-3)
        variances = [np.diag(law[1]) for _, law in expected]
        np.testing.assert_allclose(tracks.variance[step, slots], variances, rtol=2e-3)


def detection(x, u=None):
    return 0.9 / (1 + (x[0] - START[0]) ** 2 / 50)


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def slope_and_tracks(noise_scale, scans, survival):
    model = eqx.tree_at(lambda model: model.observation_scale, MODEL, noise_scale)
    chances = {"detection_probability": detection, "survival_probability": survival}
    jpda = plane(**chances, birth_rate=None, birth=None, max_tracks=2)
    tracks = track_plane(scans, jpda, model=model, starts=START[None])
    return tracks.existence[-1, 0] + tracks.mean[-1, 0, 1], tracks


@pytest.mark.slow
@pytest.mark.exhaustive(but=["whole-Bernoulli", "partly missing-PDA", "partly missing-Bernoulli"])
@pytest.mark.parametrize("survival", [1.0, 0.9], ids=["PDA", "Bernoulli"])
@pytest.mark.parametrize("entry", [-49.0, np.nan], ids=["whole", "partly missing"])
def test_one_target_follows_the_exact_filter_and_its_gradient(survival, entry):
    scans = [np.nan_to_num(scan, nan=entry) for scan in CROWDED]
    slope, tracks = slope_and_tracks(0.7, scans, survival)
    below, exact, above = (
        plane_reference(scans, noise_scale=0.7 + h, detection=detection, survival=survival)
        for h in (-1e-5, 0, 1e-5)
    )
    assert_same_tracks(tracks, exact)
    ends = [r + law[0][1] for r, law in (below[-1][0], above[-1][0])]
    np.testing.assert_allclose(slope, (ends[1] - ends[0]) / 2e-5, rtol=2e-3)
    assert tracks.assignments[[0, 2, 5], 0].tolist() == [0, -1, -1]
    assert np.all(tracks.existence[:, 0] == 1) == (survival == 1)


@pytest.mark.slow
def test_births_follow_the_exact_filter_across_a_resumption():
    jpda = plane(birth_rate=0.5, initial_count=2.0)
    scans = np.array([np.pad(one, ((3 - len(one), 0), (0, 0)), constant_values=np.nan) for one in SPARSE])
    first = track_plane(scans[:3], jpda, starts=START[None], inputs=GAPS[:3])
    rest = track_plane(scans[3:], jpda, starts=START[None], inputs=GAPS[3:], state=first.state)
    history = plane_reference(SPARSE, birth_rate=0.5, initial_count=2.0)
    assert_same_tracks(first, history[:3])
    assert_same_tracks(rest, history[3:])
    assert sorted(first.identities[0]) == [-1, -1, -1, 0, 1, 2, 3]
    assert np.all(rest.identities[:, 0] == 0)


@pytest.mark.slow
def test_the_user_is_told_when_slots_run_out_and_when_the_model_breaks():
    scans = START[::2] + np.array([[0, 0], [8, 8], [-8, 8]]) + 5 * np.arange(3)[:, None, None]
    jpda = plane(detection_probability=0.3, birth_rate=5.0, initial_count=5.0)
    with pytest.warns(sj.ModelWarning, match=r"7 slots for tracks ran out.*first at row 2.*max_tracks=\d+"):
        tracks = track_plane(scans, jpda, inputs=GAPS[:3])
    assert tracks.overflow[:2].tolist() == [0, 0]
    with pytest.raises(ValueError, match="NaN at row 1"):
        track_plane(scans, jpda, inputs=np.array([1, np.nan, 1]))


class Heading(sj.Model):
    def initial(self):
        return sj.WrappedNormal(0.0, 0.3)

    def transition(self, x, u):
        return sj.WrappedNormal(x + u, 0.2)

    def observation(self, x, u):
        return sj.WrappedNormal(x + 0.4 * jnp.sin(x), 0.15)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_guided_particles_follow_the_exact_filter_on_a_circle_under_jit_and_vmap():
    scans, turns = [[2.9, -2.8, 0.5], [-3.1], [], [1.3], [-2.5]], np.array([0, 0.3, 0.1, 0.2, 0.1])
    rates, laws = {"initial_count": 2.0, "birth_rate": 0.3}, Grid(0.2, 0.15)
    clutter = {"clutter_rate": lambda u: 2.0, "clutter": sj.Uniform(-np.pi, np.pi)}
    birth = sj.Mixture([0.5, 0.5], [sj.WrappedNormal(1.0, 0.8), sj.WrappedNormal(2.5, 1.0)])
    jpda = JPDA(0.7, survival_probability=0.95, birth=birth, max_tracks=7, threshold=0, **rates, **clutter)
    method = sj.ParticleFilter(500, proposal=sj.proposals.Linearised())

    def run(key):
        options = {"starts": [2.8], "association": jpda, "inputs": turns, "key": key}
        return track_detections(Heading(), scans, method, **options)

    tracks = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 24))
    given = {"starts": [laws.normal(2.8, 0.3)], "birth": (laws.normal(1, 0.8) + laws.normal(2.5, 1)) / 2}
    chances = {"detection": lambda x: 0.7, "survival": 0.95, "clutter": lambda y: 1 / np.pi}
    history = multi_bernoulli(laws, scans, turns, **given, **chances, **rates)
    # Sums over the tracks, which do not depend on their slots.
    for function in (np.ones_like, np.sin, np.cos):
        found = np.nansum(tracks.existence**2 * function(tracks.mean), axis=2)
        exact = [sum(r**2 * function(laws.mean(law)) for r, law in step) for step in history]
        errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
        assert np.all(errors < 0.01)
        assert np.all(np.abs(found.mean(axis=0) - exact) < 4 * errors)


class Radar(sj.Model):
    """A place in a square about the sensor, and a kind that never changes."""

    has_kind: bool = eqx.field(static=True)

    def _with_kind(self, place, chances):
        return sj.Product({"place": place} | ({"kind": sj.Categorical(chances())} if self.has_kind else {}))

    def initial(self):
        return self._with_kind(sj.Uniform(np.full(2, -1000), 1000), lambda: [0.25, 0.75])

    def transition(self, x, u):
        return self._with_kind(sj.Normal(x["place"], 1.0), lambda: jax.nn.one_hot(x["kind"], 2))

    def observation(self, x, u):
        polar = jnp.array([jnp.arctan2(*x["place"][::-1]), jnp.hypot(*x["place"])])
        return sj.WrappedNormal(polar, np.array([0.005, 2.0]), period=np.array([2 * np.pi, np.inf]))


SCAN = np.array([[3.14, 900], [-3.14, 300], [0.8, 1300], [-1.0, 60]])
PLACES = SCAN[:, 1:] * np.column_stack([np.cos(SCAN[:, 0]), np.sin(SCAN[:, 0])])
SPREADS = 4 + (0.005 * SCAN[:, 1]) ** 2
DENSITIES = SCAN[:, 1] / 2000**2  # the uniform one, in polar coordinates


@pytest.mark.slow
def test_a_sharp_radar_begins_tracks_anywhere_in_a_wide_scene_and_nowhere_else():
    clutter = {"clutter_rate": 1, "clutter": sj.Uniform([-4, 0], [4, 2000])}
    jpda = JPDA(0.9, **clutter, birth_rate=1, max_tracks=5, threshold=0)
    scans = [np.vstack([SCAN, [0.0, 1300]]), SCAN]
    tracks = track_detections(Radar(has_kind=False), scans, sj.UnscentedKalman(), association=jpda)
    slots = np.asarray(tracks.probabilities[0].argmax(axis=0))[:4]
    np.testing.assert_allclose(tracks.existence[0, slots], 1 / (1 + 1 / (0.9 * 16000 * DENSITIES)), rtol=0.01)
    assert np.count_nonzero(tracks.existence[0]) == 4
    np.testing.assert_allclose(tracks.mean["place"][:, slots], [PLACES, PLACES], atol=0.1)
    np.testing.assert_allclose(tracks.variance["place"][0, slots].sum(axis=1), SPREADS, rtol=0.01)
    assert tracks.assignments[1, slots].tolist() == [0, 1, 2, 3]


@pytest.mark.slow
def test_new_particles_are_guided_beside_an_integer_part():
    model, count = Radar(has_kind=True), 4000
    blank = ParticleState.placeholder(model.initial().layout, count)

    def begin(y):
        return newborn(model.initial(), BoundModel(model, None).at(0, y, None), blank, jax.random.key(0))

    states, log_densities = jax.jit(jax.vmap(begin))(SCAN)
    error, places = 4 / np.sqrt(0.8 * count), np.asarray(states.particles["place"])
    np.testing.assert_allclose(np.exp(log_densities), DENSITIES, rtol=0.01)
    assert np.all(np.linalg.norm(places.mean(axis=1) - PLACES, axis=1) < error * np.sqrt(SPREADS))
    np.testing.assert_allclose(places.var(axis=1).sum(axis=1), SPREADS, rtol=error * np.sqrt(2))
    np.testing.assert_allclose(np.mean(states.particles["kind"], axis=1), 0.75, atol=error * np.sqrt(3 / 16))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"detection_probability": 1.1}, "detection_probability must be from 0 to 1"),
        ({"survival_probability": [0.5, 0.5]}, "one number"),
        ({"clutter_rate": -1}, "not negative"),
        ({"clutter": None}, "both clutter_rate"),
        ({"clutter": 0.01}, "must give a distribution"),
        ({"birth_rate": None}, "no target is ever born"),
        ({"birth_rate": None, "birth": None}, "nothing to track"),
        ({"birth": sj.Normal(np.zeros(2), 1)}, "birth gives shape"),
        ({"max_tracks": 0}, "max_tracks"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        track_plane(SPARSE, plane(**changes))


def test_bad_arguments_are_named():
    call = functools.partial(
        track_detections, MODEL, SPARSE, starts=np.stack([START, START]), key=jax.random.key(0)
    )
    with pytest.raises(TypeError, match="association must be"):
        call(sj.Kalman(), association="JPDA")
    with pytest.raises(ValueError, match="there are 2 starts"):
        call(sj.Kalman(), association=plane(max_tracks=1))
    move = sj.moves.DriftHomotopy(sj.kernels.RandomWalk(), weighted=False)
    with pytest.raises(TypeError, match="gives no likelihood"):
        call(sj.ParticleFilter(10, move=move), association=plane())
    with pytest.raises(ValueError, match="one row for each detection"):
        track_plane([np.zeros((3, 2)), np.zeros(2)], plane())
    with pytest.raises(ValueError, match="birth_rate"):
        call(sj.Kalman(), starts=None)

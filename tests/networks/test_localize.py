import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.networks.scenes import EDGES, ORIGINS, Wanderer, centralised, localize, offsets_of, readings

LENGTH = np.linalg.norm(offsets_of(ORIGINS), axis=1).mean()


@pytest.fixture(scope="module")
def series():
    return readings(3000)


def halves(series):
    return ([part[rows] for part in series] for rows in (slice(1500), slice(1500, None)))


@pytest.mark.slow
def test_it_learns_from_zero_and_resumes(series):
    first, second = halves(series)
    resumed = localize(*second, sj.Kalman(), state=localize(*first, sj.Kalman()).state)
    whole = localize(*series, sj.Kalman())
    assert np.linalg.norm(whole.offsets - offsets_of(ORIGINS), axis=1).max() < 0.015 * LENGTH
    assert_allclose(whole.positions, ORIGINS, atol=0.015 * LENGTH)
    assert_allclose(resumed.trace, whole.trace[1500:], atol=1e-4)
    assert_allclose(resumed.mean, whole.mean[1500:], atol=1e-3)


def test_a_blind_relay_is_not_located_and_a_late_node_is(series):
    y, sensors = next(halves(series))
    y = y.copy()
    y[:, 3], y[:1000, 5] = np.nan, np.nan
    result = localize(y, sensors, sj.Kalman())
    assert result.located.tolist() == [True, True, True, False, True, True]
    assert np.isnan(result.offsets).any(axis=1).tolist() == [3 in edge for edge in EDGES]
    assert_allclose(np.delete(result.positions, 3, 0), np.delete(ORIGINS, 3, 0), atol=0.04 * LENGTH)


def test_a_constant_step_follows_the_exact_gradient_of_each_edge():
    y, sensors = readings(20)
    origins = ORIGINS + np.outer(np.arange(6), [0.2, -0.3])
    result = localize(y, sensors, sj.Kalman(), offsets=offsets_of(origins), step_size=1e-4)
    # Column e is how the nodes move with edge e, while node 0 stays.
    moves = np.vstack([np.zeros(5), np.linalg.inv(offsets_of(np.eye(6))[:, 1:])])
    ahead, behind = (
        [
            centralised(y, sensors, origins + np.outer(move, h)).log_likelihood
            for move in moves.T
            for h in step
        ]
        for step in (np.eye(2), -np.eye(2))
    )
    gradient = np.subtract(ahead, behind).reshape(5, 2) / 2
    assert_allclose((result.offsets - offsets_of(origins)) / 1e-4, gradient, atol=0.02 * abs(gradient).max())


def test_nan_from_the_model_names_the_row(series):
    y, sensors = next(halves(series))
    with pytest.raises(ValueError, match="NaN at row 17"):
        localize(
            np.nan_to_num(y),
            np.where(np.arange(1500)[:, None, None, None] == 17, np.nan, sensors),
            sj.Kalman(),
        )


@pytest.mark.parametrize(
    ("method", "used", "ignored"),
    [(sj.EM(), "max_iterations", "window"), (sj.Kalman(), "window", "max_iterations")],
)
def test_an_option_of_the_other_method_is_warned_of(method, used, ignored, monkeypatch):
    monkeypatch.setattr("smcjax.networks._localize._run", lambda *_: SimpleNamespace(failed_at=np.array(-1)))
    with pytest.warns(sj.SmcjaxWarning) as caught:
        localize(*readings(4), method, **{used: 50, ignored: 50})
    assert [str(warning.message).split()[0] for warning in caught] == [ignored]
    with warnings.catch_warnings(action="error", category=sj.SmcjaxWarning):
        localize(*readings(4), method, **{used: 50})


class Radar(sj.Model):
    """A dict for a state and for a reading, in units of `metre`."""

    metre: jax.Array = sj.positive()

    def initial(self):
        return sj.Product(
            {
                "place": sj.Normal(self.metre * jnp.array([5.0, 4.0]), 5 * self.metre),
                "drift": self._drift(0.0),
            }
        )

    def transition(self, x, u):
        return sj.Product(
            {
                "place": sj.Normal(0.98 * x["place"] + x["drift"], self.metre),
                "drift": self._drift(0.8 * x["drift"]),
            }
        )

    def observation(self, x, u):
        east, north = x["place"]
        bearing, distance = jnp.arctan2(north, east), jnp.hypot(east, north)
        return sj.Product(
            {"bearing": sj.WrappedNormal(bearing, 0.05), "range": sj.Normal(distance, 0.3 * self.metre)}
        )

    def _drift(self, mean):
        return sj.Normal(mean + jnp.zeros(2), self.metre)


@pytest.mark.slow
def test_biases_are_learnt_in_any_units_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    place, drift, places = np.array([5.0, 4.0]), np.zeros(2), []
    for _ in range(2000):
        place, drift = 0.98 * place + drift + rng.normal(size=2), 0.8 * drift + rng.normal(size=2)
        places.append(place)
    relative = (np.array(places)[:, None] - ORIGINS) @ [1, 1j]
    biases = np.array([[0, 0], [0.2, 1.0], [-0.15, 0.5], [0.1, -0.8], [0.3, 0.0], [-0.25, 0.6]])
    bearings = np.angle(relative) + biases[:, 0] + 0.05 * rng.normal(size=relative.shape)
    ranges = np.abs(relative) + biases[:, 1] + 0.3 * rng.normal(size=relative.shape)

    def run(metre):
        y, is_biased = {"bearing": bearings, "range": metre * ranges}, np.tile(np.arange(6)[:, None] > 0, 2)
        result = sj.networks.self_localize(
            Radar(metre), y, EDGES, sj.Kalman(), position=(2, 3), bias=is_biased
        )
        return result.offsets / metre, result.bias / jnp.array([1, metre])

    for offsets, found in zip(*jax.jit(jax.vmap(run))(jnp.array([1e-4, 1.0, 1e5])), strict=True):
        assert_allclose(offsets, offsets_of(ORIGINS), atol=0.015 * LENGTH)
        assert_allclose(found[:, 0], biases[:, 0], atol=0.01)
        assert_allclose(found[:, 1], biases[:, 1], atol=0.1)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"edges": EDGES[:-1]}, ValueError, "disconnected: no path joins node 0 to node 5"),
        ({"edges": [*EDGES, (2, 2)]}, ValueError, "self-edge"),
        ({"edges": [*EDGES, (2, 6)]}, ValueError, "unknown node"),
        ({"observations": np.zeros(4)}, ValueError, r"\(time, node, ...\)"),
        ({"observations": np.zeros((4, 6, 3))}, ValueError, "Each observation has shape"),
        ({"position": (0, 3)}, ValueError, "from 0 to 2"),
        ({"position": (0, 0)}, ValueError, "distinct"),
        ({"inputs": np.zeros((4, 2, 3))}, ValueError, r"here \(4, 6, ...\)"),
        ({"offsets": np.zeros((6, 2))}, ValueError, r"shape \(5, 2\)"),
        ({"new_target": [0, 2]}, ValueError, "4 booleans"),
        ({"bias": [0, 1]}, ValueError, "booleans of shape"),
        ({"num_rounds": 0}, ValueError, "at least 1"),
        ({"step_size": 0.0}, ValueError, "positive and finite"),
        ({"step_size": [0.1, 0.2]}, ValueError, "one number"),
        ({"step_size": 0.1, "window": 20}, ValueError, "neither window nor"),
        ({"step_size": 0.1, "method": sj.EM()}, ValueError, "neither window nor"),
        ({"state": "mine"}, ValueError, "does not belong"),
        ({"method": sj.UnscentedKalman()}, TypeError, r"must be sj.Kalman\(\)"),
        ({"method": sj.ParticleFilter(10)}, ValueError, "Pass key="),
        ({"method": sj.ParticleFilter(10, look_ahead=print)}, ValueError, "before the messages arrive"),
    ],
)
def test_bad_arguments_are_explained(changes, error, message):
    y, sensors = readings(4)
    arguments = {
        "observations": y,
        "edges": EDGES,
        "method": sj.Kalman(),
        "position": (0, 2),
        "inputs": sensors,
    }
    with pytest.raises(error, match=message):
        sj.networks.self_localize(Wanderer(), **arguments | changes)

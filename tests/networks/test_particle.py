import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.networks.scenes import EDGES, ORIGINS, centralised, embed, localize, offsets_of, readings


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (sj.networks.Centralized(sj.ParticleFilter(3000)), 0.15),
        (sj.networks.BeliefPropagation(sj.ParticleFilter(1000), num_kernels=200), 0.5),
    ],
    ids=["centralised", "messages"],
)
@pytest.mark.slow
@pytest.mark.exhaustive(but=["centralised"])
def test_the_filters_and_the_score_are_close_to_the_exact_ones(method, tolerance):
    y, sensors = readings(20)
    # Messages live on positions, so these sensors do not read the other entry.
    y -= np.einsum("tvm,t->tvm", sensors[..., 1], centralised(y, sensors, ORIGINS).smoothed_mean[:, 1])
    sensors[..., 1] = 0.0
    origins = ORIGINS + np.outer(np.arange(6) > 2, [0.6, -0.5])
    result = localize(y, sensors, method, offsets=offsets_of(origins), learn=False, key=jax.random.key(0))
    exact = centralised(y, sensors, origins)
    errors = (result.mean + embed(origins) - exact.mean[:, None]) / np.sqrt(exact.variance[:, None])
    assert np.sqrt(np.mean(errors**2)) < tolerance
    assert abs(np.mean(result.variance / exact.variance[:, None]) - 1) < tolerance / 2

    # Edge (3, 1) carries nodes 3, 4 and 5, which are the ones misplaced.
    moves = [np.outer(np.arange(6) > 2, step) for step in np.eye(2)]
    ahead, behind = (
        [centralised(y, sensors, origins + sign * move).log_likelihood for move in moves] for sign in (1, -1)
    )
    assert_allclose(result.score[0], np.subtract(ahead, behind) / 2, rtol=tolerance / 2)


class Hopper(sj.Model):
    """An integer in the state, a transition with no density, and heavy-tailed readings in one dimension."""

    def initial(self):
        return sj.Product({"mode": sj.Categorical([0.5, 0.5]), "place": sj.Normal(0.0, 3.0)})

    def transition(self, x, u):
        def draw(key):
            flip_key, noise_key = jax.random.split(key)
            mode = jnp.where(jax.random.bernoulli(flip_key, 0.1), 1 - x["mode"], x["mode"])
            return {"mode": mode, "place": x["place"] + mode - 0.5 + 0.5 * jax.random.normal(noise_key)}

        return sj.Simulator(draw)

    def observation(self, x, u):
        return sj.StudentT(3.0, x["place"], 0.4)


@pytest.mark.parametrize("gradient", [None, sj.gradients.PathSpace()], ids=["mean", "weights"])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_particles_learn_from_zero_on_a_model_that_cannot_be_linearised(gradient):
    rng = np.random.default_rng(0)
    modes = np.cumsum(rng.uniform(size=800) < 0.1) % 2
    places = np.cumsum(modes - 0.5 + 0.5 * rng.normal(size=800))
    y = places[:, None] - ORIGINS[:, 0] + 0.4 * rng.standard_t(3, size=(800, 6))
    y[:, 2] = np.nan
    method = sj.networks.BeliefPropagation(sj.ParticleFilter(100, gradient=gradient), num_kernels=24)
    result = sj.networks.self_localize(Hopper(), y, EDGES, method, position=[1], key=jax.random.key(0))
    assert result.located.tolist() == [True, True, False, True, True, True]
    assert_allclose(np.delete(result.positions[:, 0], 2), np.delete(ORIGINS[:, 0], 2), atol=0.15)
    # The blind node tracks from its neighbour's messages alone.
    blind = np.asarray(result.mean["place"][400:, 2] - result.trace[400:, 2, 0] + ORIGINS[1, 0])
    assert np.sqrt(np.mean((blind - places[400:]) ** 2)) < 0.4

"""A recurrent state beside a proposal, and an observation that is only scored."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import Autoregression, assert_mean_close, exact_gaussian, keys, slope

Y = np.array([1.0, 2.0, np.nan, 2.5, -0.5])
KEY = jax.random.key(0)
AT = np.array([0.6, 0.7, 0.8])


class Recurrent(sj.Model):
    """h' = memory h + z, z' ~ N(gain h', scale^2), y ~ N(z + h / 2, 1): a VRNN with an exact answer."""

    memory: jax.Array = sj.real()
    gain: jax.Array = sj.real()
    scale: jax.Array = sj.positive()

    def initial(self):
        return sj.Product({"h": sj.Deterministic(self.memory), "z": sj.Normal(0, 1)})

    def transition(self, x, u):
        h = self.memory * x["h"] + x["z"]
        return sj.Product({"h": sj.Deterministic(h), "z": sj.Normal(self.gain * h, self.scale)})

    def observation(self, x, u):
        return sj.Normal(x["z"] + x["h"] / 2, 1)


def guide(model, x, y, u):
    h = model.memory * x["h"] + x["z"]
    return sj.Product({"h": sj.Deterministic(h), "z": sj.Normal(0.4 * h + 0.3 * y, 0.9)})


def exact(point):
    memory, gain, scale = point
    F = [[memory, 1], [gain * memory, gain]]
    start, noise = np.diag([0, 1]), np.diag([0, scale**2])
    return exact_gaussian(Y, [memory, 0], start, F, noise, [[0.5, 1]], 1).log_likelihood


@pytest.mark.parametrize(
    "options",
    [
        {"proposal": guide},
        pytest.param({}, marks=[pytest.mark.slow, pytest.mark.exhaustive]),
        pytest.param(
            {"proposal": sj.proposals.Linearised()}, marks=[pytest.mark.slow, pytest.mark.exhaustive]
        ),
    ],
    ids=["guided", "bootstrap", "linearised"],
)
def test_the_likelihood_and_its_gradient_pass_through_a_recurrence(options):
    def estimate(point, key):
        return sj.log_likelihood(Recurrent(*point), Y, sj.ParticleFilter(100, **options), key=key)

    values, scores = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(AT, keys(2000))
    ratios = np.exp(values - exact(AT))
    assert_mean_close(ratios, 1.0)
    assert_mean_close(ratios[:, None] * scores, slope(exact, AT))


def test_a_kalman_filter_takes_a_deterministic_part():
    assert_allclose(sj.log_likelihood(Recurrent(*AT), Y), exact(AT), rtol=1e-5)


def test_what_needs_a_transition_density_refuses_by_name():
    model, method = Recurrent(*AT), sj.ParticleFilter(10)
    with pytest.raises(TypeError, match=r"FFBS.*sj\.Deterministic.*lag="):
        sj.smooth(model, Y, method, key=KEY)
    paris = sj.ParticleFilter(10, gradient=sj.gradients.PaRIS())
    with pytest.raises(TypeError, match=r"PaRIS.*sj\.Deterministic"):
        jax.eval_shape(jax.grad(lambda model: sj.log_likelihood(model, Y, paris, key=KEY)), model)

    def noisy(model, x, y, u):
        return sj.Product({"h": sj.Normal(x["h"], 1), "z": sj.Normal(y, 1)})

    with pytest.raises(TypeError, match=r"must have sj\.Deterministic"):
        sj.filter(model, Y, sj.ParticleFilter(10, proposal=noisy), key=KEY)


class Scored(Autoregression):
    """The normal density of the first reading, less its constant; the second has a law."""

    def observation(self, x, u):
        score = sj.Potential(lambda y: -0.5 * (y - x) ** 2 / self.r)
        return sj.Product({"image": score, "sensor": sj.Normal(x, 2)})


READINGS = {"image": Y, "sensor": np.array([0.0, np.nan, 1.0, 3.0, 1.0])}


def test_a_potential_weighs_the_particles_and_has_a_gradient():
    def exact(point):
        y, noise = np.column_stack(list(READINGS.values())), np.diag([point[2], 4])
        normalised = exact_gaussian(y, 0, 1, *point[:2], [[1], [1]], noise).log_likelihood
        return normalised + np.isfinite(Y).sum() * np.log(2 * np.pi * point[2]) / 2

    def estimate(point, key):
        return sj.log_likelihood(Scored(*point), READINGS, sj.ParticleFilter(100), key=key)

    values, scores = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(AT, keys(2000))
    ratios = np.exp(values - exact(AT))
    assert_mean_close(ratios, 1.0)
    assert_mean_close(ratios[:, None] * scores, slope(exact, AT))


def test_what_needs_a_draw_or_a_moment_refuses_a_potential_by_name():
    with pytest.raises(TypeError, match=r"draws, and sj\.Potential"):
        sj.simulate(Scored(), 3, key=KEY)
    with pytest.raises(TypeError, match=r"sj\.Potential"):
        sj.filter(Scored(), READINGS, sj.Kalman())
    assert jnp.isnan(sj.Potential(jnp.sum).observed_log_prob(jnp.array([1.0, jnp.nan])))

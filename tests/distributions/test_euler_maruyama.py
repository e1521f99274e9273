import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from tests.reference import assert_mean_close, exact_gaussian, keys, slope

GAPS = np.array([1.0, 0.2, 1.5, 0.0, 0.7])
Y = np.array([0.4, 1.3, -0.6, -0.2, 1.0])


class Reverting(sj.Model):
    rate: jax.Array = sj.positive()
    scale: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, u):
        return sj.EulerMaruyama(x, lambda x: -self.rate * x, self.scale, duration=u, num_substeps=3)

    def observation(self, x, u):
        return sj.Normal(x, 0.3)


def exact_log_likelihood(parameters):
    decay = 1 - parameters[0] * GAPS / 3
    variance = parameters[1] ** 2 * GAPS / 3 * (1 + decay**2 + decay**4)
    return exact_gaussian(
        Y, 0.0, 1.0, decay[:, None, None] ** 3, variance[:, None, None], 1.0, 0.09
    ).log_likelihood


@pytest.mark.slow
def test_the_laplace_filter_gives_the_likelihood_and_score_over_irregular_gaps():
    method = sj.ParticleFilter(500, proposal=sj.proposals.Laplace())
    run = jax.value_and_grad(lambda model, key: sj.log_likelihood(model, Y, method, key=key, inputs=GAPS))
    values, scores = jax.jit(jax.vmap(run, (None, 0)))(Reverting(0.8, 1.2), keys(60))
    assert_mean_close(np.exp(values - exact_log_likelihood([0.8, 1.2])), 1.0)
    assert_mean_close(
        np.stack([scores.rate, scores.scale], 1), slope(exact_log_likelihood, [0.8, 1.2]), slack=0.01
    )


def test_kalman_is_exact_on_a_linear_equation():
    found = sj.log_likelihood(Reverting(0.8, 1.2), Y, sj.Kalman(), inputs=GAPS)
    assert found == pytest.approx(exact_log_likelihood([0.8, 1.2]), abs=1e-4)


def test_noise_that_depends_on_the_state_is_taken_in_the_sense_of_ito():
    law = sj.EulerMaruyama(
        {"price": 2.0, "clock": 0.0},
        lambda x: {"price": 0.3 * x["price"], "clock": 1.0},
        lambda x: {"price": 0.5 * x["price"], "clock": 0.0},
        duration=2.0,
        num_substeps=8,
    )
    draws = jax.device_get(jax.jit(jax.vmap(lambda key: law.sample(key)))(keys(20_000)))
    np.testing.assert_allclose(draws["clock"], 2.0)
    assert_mean_close(draws["price"], 2 * 1.075**8)
    assert_mean_close(draws["price"] ** 2, 4 * (1.075**2 + 0.25 / 4) ** 8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.EulerMaruyama(0.0, jnp.sin), "either a scale or factor"),
        (lambda: sj.EulerMaruyama(0.0, 1.0, 1.0), "function of the state"),
        (lambda: sj.EulerMaruyama(0.0, jnp.sin, 1.0, duration=-1), "not negative"),
        (lambda: sj.EulerMaruyama(np.zeros(2), lambda x: jnp.ones(3), 1.0).mean, "shaped like the state"),
        (lambda: sj.EulerMaruyama(np.zeros(2), jnp.sin, factor=np.eye(3)).mean, "a row for each"),
        (lambda: sj.EulerMaruyama(0.0, jnp.sin, 1.0).log_prob(0.0), "Laplace"),
    ],
)
def test_misuse_is_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()

"""Forecasts of models that read their own past observations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj

KEY = jax.random.key(0)
MOVES, INTERCEPTS = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([1.0, -2.0])
SLOPES = np.array([[0.5, 0.3], [-0.6, 0.1]])


class SwitchingAutoregression(sj.Model):
    """Its input is the last two observations, the latest first."""

    def initial(self):
        return sj.Categorical(logits=jnp.zeros(2))

    def transition(self, x, u):
        return sj.Categorical(logits=jnp.log(MOVES)[x])

    def observation(self, x, u):
        return sj.Normal(jnp.asarray(INTERCEPTS)[x] + jnp.asarray(SLOPES)[x] @ u, 0.5)


def shift(u, y):
    return jnp.append(y, u[:-1])


def test_a_switching_autoregression_against_all_its_regimes():
    y = np.array([0.3, 2.0, 2.2, -3.0, 0.1, 0.9])
    lags, model = np.column_stack([y[1:], y[:-1]]), SwitchingAutoregression()
    state = sj.filter(model, y[2:], sj.FiniteState(), inputs=lags[:-1]).state
    forecast = sj.forecast(model, state, 3, key=KEY, inputs=lags[-1:], feedback=shift, num_samples=20_000)
    exact = np.zeros(3)
    for regimes in itertools.product([0, 1], repeat=4):
        chance, past = state.probabilities[regimes[0]] * np.prod(MOVES[regimes[:-1], regimes[1:]]), list(y)
        for regime in regimes[1:]:
            past.append(INTERCEPTS[regime] + SLOPES[regime] @ past[:-3:-1])
        exact += float(chance) * np.array(past[-3:])
    assert np.all(np.abs(forecast.mean - exact) < 4 * forecast.observations.std(axis=1) / np.sqrt(20_000))


class Driven(sj.Model):
    gain: jax.Array = sj.real()

    def initial(self):
        return sj.Normal(0.0, 1e-6)

    def transition(self, x, u):
        return sj.Normal(self.gain * u["last"] + u["push"], 1e-6)

    def observation(self, x, u):
        return sj.Normal(x, 1e-6)


def test_the_other_inputs_keep_their_rows_and_the_gradient_passes_through():
    def simulate(gain):
        inputs = {"last": np.zeros(4), "push": np.array([9.0, 1.0, 2.0, 4.0])}
        return sj.simulate(Driven(gain), 4, key=KEY, inputs=inputs, feedback=lambda u, y: {"last": y})[1]

    values, slopes = jax.jvp(simulate, (0.5,), (1.0,))
    assert_allclose(values, [0, 1, 2.5, 5.25], atol=1e-4)
    assert_allclose(slopes, [0, 0, 1, 3], atol=1e-4)


@pytest.mark.parametrize(
    ("inputs", "feedback", "message"),
    [
        (None, shift, "Pass the first as inputs"),
        (np.zeros((1, 2)), lambda u, y: y, "like the one that it takes"),
        (np.zeros((1, 2), int), shift, "pass the inputs as floats"),
        (np.zeros((2, 2)), shift, "2 rows, but there are 3 steps"),
    ],
)
def test_a_feedback_that_does_not_fit_is_named(inputs, feedback, message):
    with pytest.raises(ValueError, match=message):
        sj.simulate(SwitchingAutoregression(), 3, key=KEY, inputs=inputs, feedback=feedback)

"""Inflation must not widen what no analysis narrows. The exact variances are the Kalman filter's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj

KEYS = jax.random.split(jax.random.key(0), 16)


class Walks(sj.Model):
    loadings: jax.Array

    def initial(self):
        return sj.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, u):
        return sj.Normal(x, 0.1)

    def observation(self, x, u):
        return sj.Normal(self.loadings @ x, 1.0)


@jax.jit
def last_variances(model, y, method):
    return jax.vmap(lambda key: sj.filter(model, y, method, key=key).variance[-1])(KEYS).mean(axis=0)


def with_and_without(model, y, **options):
    return [last_variances(model, y, sj.EnsembleKalman(40, factor, **options)) for factor in (1.05, 1.0)]


def assert_unharmed(found, plain, exact):
    """Chance correlations among 40 members leave the variance too small, with no inflation or with it."""
    assert 0.95 * plain < found < 1.15 * exact


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"update": "transform", "localisation": np.eye(2)}, marks=pytest.mark.slow),
    ],
    ids=["perturbed", "local"],
)
def test_a_walk_that_is_seen_once_keeps_its_own_variance(options):
    y = np.zeros((101, 2))
    y[1:, 1] = np.nan
    found, plain = with_and_without(Walks(np.eye(2)), y, **options)
    assert_unharmed(found[1], plain[1], exact=0.5 + 100 * 0.01)
    # The steady state of the walk that is seen, with inflation: P = V / (1 + V) and V = 1.05^2 (P + 0.01).
    np.testing.assert_allclose(found[0], 0.154, rtol=0.15)


def test_the_difference_of_two_walks_whose_sum_is_seen_is_not_inflated():
    found, plain = with_and_without(Walks(np.ones((2, 2))), np.zeros((101, 2)))
    assert_unharmed(found.mean(), plain.mean(), exact=(1 + 100 * 0.01) / 2 + 0.012)

"""Fits in which the scatter of the scores is a very poor guess at the Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj

pytestmark = pytest.mark.filterwarnings("error::smcjax.SmcjaxWarning")
REGIME = np.cumsum(np.random.default_rng(0).random(200) < 0.1) % 2
NOISE = np.random.default_rng(1).normal(size=200)


class Regimes(sj.Model):
    matrix: jax.Array = sj.simplex(default=((0.8, 0.2), (0.2, 0.8)))
    means: jax.Array = sj.real(default=(1, 4))
    scales: jax.Array = sj.positive(default=(1, 1))

    def initial(self):
        return sj.Categorical(jnp.full(2, 0.5))

    def transition(self, x, u):
        return sj.Categorical(self.matrix[x])

    def observation(self, x, u):
        return sj.Normal(self.means[x], self.scales[x])


@pytest.mark.parametrize(
    "optimizer", [None, pytest.param(sj.EM(), marks=pytest.mark.slow)], ids=["bhhh", "em"]
)
@pytest.mark.parametrize(
    ("means", "scales"),
    [((0, 5), (1e-4, 1)), ((0, 5), (1e-7, 1)), ((-1, 5), (1e-3, 1)), ((0, 5), (1e-4, 1e-3))],
)
def test_a_tight_cluster_gets_its_own_mean_and_scale(means, scales, optimizer):
    y = (np.take(means, REGIME) + np.take(scales, REGIME) * NOISE).astype(np.float32)
    result = sj.fit(Regimes(), y, sj.FiniteState(), optimizer=optimizer)
    # The clusters do not overlap, so each has the estimates of a normal sample.
    centres, spreads, counts = (
        np.array([statistic(y[regime == REGIME].astype(float)) for regime in (0, 1)])
        for statistic in (np.mean, np.std, len)
    )
    assert result.converged
    assert_allclose(result.model.scales, spreads, rtol=3e-3)
    assert_allclose((result.model.means - centres) / spreads, 0, atol=3e-3)
    assert_allclose(result.standard_error.scales, spreads / np.sqrt(2 * counts), rtol=0.02)


class Gauges(sj.Model):
    means: jax.Array = sj.real(default=(1, 1))
    scales: jax.Array = sj.positive(default=(1, 1))

    def initial(self):
        return sj.Normal(0, 0)

    def transition(self, x, u):
        return sj.Normal(x, 0)

    def observation(self, x, u):
        return sj.Normal(x + self.means, self.scales)


def test_scales_ten_orders_apart_are_both_found():
    y = NOISE.reshape(100, 2) * [1e-6, 1e4]
    result = sj.fit(Gauges(), y, sj.Kalman())
    assert result.converged
    assert_allclose(result.model.scales, y.std(axis=0), rtol=3e-3)

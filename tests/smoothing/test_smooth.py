import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import (
    Autoregression,
    Drifting,
    TwoStates,
    assert_mean_close,
    drifting_series,
    exact_autoregression,
    exact_drifting,
    keys,
    slope,
)

KEY = jax.random.key(0)


def test_the_known_smoothed_values():
    result = sj.smooth(Autoregression(), [1, 2, 3], sj.UnscentedKalman())
    assert_allclose(result.mean, [0.923077, 1.769231, 2.384615], rtol=1e-5)
    assert_allclose(result.variance, [0.384615, 0.461538, 0.615385], rtol=1e-5)
    bits = sj.smooth(TwoStates(), [1, 0, 1], sj.ParticleFilter(100_000), key=KEY)
    assert_allclose(bits.mean, [0.753056, 0.669438, 0.753056], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.Kalman(), sj.ParticleFilter(5000)], ids=["kalman", "particles"])
def test_paths_have_the_exact_joint_moments(method):
    y, u = drifting_series()
    exact = exact_drifting(y, u)
    results = jax.jit(
        jax.vmap(lambda key: sj.smooth(Drifting(), y, method, key=key, inputs=u, num_paths=500))
    )(keys(60))
    assert_mean_close(results.mean, exact.smoothed_mean, slack=1e-3)
    assert_mean_close(results.variance, exact.smoothed_variance, slack=3e-3)
    errors = (results.paths - exact.smoothed_mean[:, None]).transpose(0, 2, 1, 3).reshape(60, 500, 12)
    assert_mean_close(np.einsum("rpi,rpj->rij", errors, errors) / 500, exact.smoothed_covariance, slack=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.Kalman(), sj.ParticleFilter(5000)], ids=["kalman", "particles"])
def test_a_fixed_lag_sees_only_so_far(method):
    y, u = drifting_series()
    exact = [exact_drifting(y[: step + 3], u[: step + 3]) for step in range(6)]
    results = jax.jit(jax.vmap(lambda key: sj.smooth(Drifting(), y, method, key=key, inputs=u, lag=2)))(
        keys(60)
    )
    assert_mean_close(results.mean, [exact[step].smoothed_mean[step] for step in range(6)], slack=1e-3)
    assert_mean_close(
        results.variance, [exact[step].smoothed_variance[step] for step in range(6)], slack=1e-3
    )


@pytest.mark.slow
def test_backward_sampling_keeps_the_early_steps_diverse():
    y = np.random.default_rng(0).normal(size=1000)
    paths = sj.smooth(Autoregression(0.5), y, sj.ParticleFilter(200, threshold=1), key=KEY).paths
    assert len(np.unique(paths[0])) > 50


@pytest.mark.slow
def test_smoothed_means_have_their_derivative():
    def first_mean(point, key):
        return sj.smooth(Autoregression(*point), [1, 2, 3], sj.ParticleFilter(3000), key=key).mean[0]

    slopes = jax.jit(jax.vmap(jax.grad(first_mean), (None, 0)))(jnp.ones(3), keys(60))
    exact = slope(lambda point: exact_autoregression([1, 2, 3], *point).smoothed_mean[0, 0], np.ones(3))
    assert_mean_close(slopes, exact, slack=1e-3)


@pytest.mark.slow
def test_a_simulator_falls_back_to_its_lines_and_says_so():
    class Simulated(Autoregression):
        def transition(self, x, u):
            return sj.Simulator(lambda key: x + jax.random.normal(key))

    with pytest.warns(UserWarning, match="lag="):
        result = sj.smooth(Simulated(), [1, 2, 3], sj.ParticleFilter(100_000), key=KEY)
    assert_allclose(result.mean, [0.923077, 1.769231, 2.384615], atol=0.03)
    with pytest.raises(TypeError, match="cannot smooth"):
        sj.smooth(Simulated(), [1, 2, 3], sj.EnsembleKalman(10), key=KEY)

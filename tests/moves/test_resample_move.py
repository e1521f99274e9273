import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from tests.reference import Drifting, assert_mean_close, drifting_series, exact_drifting, keys


@pytest.mark.slow
def test_means_and_likelihood_are_right_with_gaps_and_inputs():
    y, u = drifting_series()
    exact = exact_drifting(y, u)
    method = sj.ParticleFilter(200, move=sj.kernels.HMC())
    results = jax.vmap(lambda key: sj.filter(Drifting(), y, method, key=key, inputs=u))(keys(200))
    assert_mean_close(np.exp(results.log_likelihood - exact.log_likelihood), 1.0)
    assert_mean_close(results.mean, exact.mean, slack=0.01)
    assert_mean_close(results.variance, exact.variance, slack=0.01)
    assert 0.6 < results.diagnostics["acceptance"][:, -1].mean() < 0.95
    assert len(np.unique(results.state.particles[0, :, 0])) > 170


def test_a_transition_that_can_only_be_simulated_is_refused():
    class Simulated(Drifting):
        def transition(self, x, u):
            return sj.Simulator(lambda key: x + jax.random.normal(key, (2,)))

    method = sj.ParticleFilter(10, move=sj.kernels.MALA())
    with pytest.raises(TypeError, match=r"Simulated\.transition, which has none.*no move"):
        sj.filter(Simulated(), jnp.zeros((2, 2)), method, key=jax.random.key(0), inputs=jnp.zeros(2))

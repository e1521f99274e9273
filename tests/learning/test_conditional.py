import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax.filters.particle._conditional import conditional_smc
from tests.reference import TwoStates, assert_mean_close, keys


@pytest.mark.slow
@pytest.mark.exhaustive(but=["prior-True", "prior-False"])
@pytest.mark.parametrize("ancestor_sampling", [True, False])
@pytest.mark.parametrize(
    "proposal", [None, lambda model, x, y, u: sj.Categorical([0.8, 0.2])], ids=["prior", "own"]
)
def test_two_particles_reach_the_smoothed_probabilities(ancestor_sampling, proposal):
    model, y = TwoStates(), jnp.array([1.0, 0.0, 1.0])

    def chain(key):
        def step(index, path):
            step_key = jax.random.fold_in(key, index)
            return conditional_smc(
                model,
                sj.ParticleFilter(2, proposal=proposal),
                sj.Series(y),
                path,
                step_key,
                ancestor_sampling=ancestor_sampling,
            )

        return jax.lax.fori_loop(0, 60 if proposal is None else 600, step, jnp.zeros(3, int))

    paths = jax.jit(jax.vmap(chain))(keys(3000))
    assert_mean_close(paths, np.array([0.753056, 0.669438, 0.753056]))

import jax.numpy as jnp
import numpy as np
from scipy.linalg import circulant

import smcjax as sj
from smcjax.kernels._density import Density
from tests.kernels.invariance import assert_invariant


def test_it_leaves_a_skewed_correlated_target_invariant():
    assert_invariant(sj.kernels.GeneralisedHMC(decay=0.7, step_size=0.15, num_leapfrog_steps=8))


def test_the_coupling_is_the_circulant_of_the_thesis():
    metric = sj.kernels.GeneralisedHMC(decay=0.3).metric
    coupling = metric.preconditioner(Density(jnp.sum), jnp.zeros(5)).root
    np.testing.assert_allclose(coupling, circulant(np.exp(-0.3 * np.arange(5))).T, rtol=1e-6)

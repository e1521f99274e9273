"""The samplers' scalar forms, in a kernel, under the tests of the vector forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from smcjax._fused import _series
from smcjax._numerics import samplers
from tests.test_samplers import BINOMIALS, KEY, RATES, SIZE, assert_fits

NUM_THREADS = 200


@functools.partial(jax.jit, static_argnums=(0, 1))
def draws(sampler, size, *parameters):
    """(L, size) draws from L laws. Draw number i of a law is the sampler's at `index=i`."""

    def thread(start, *parameters):
        def step(state, _):
            return (state[0] + 1, *state[1:]), sampler(KEY, *state[1:], index=state[0])

        return _series.scan(step, (start, *parameters), jnp.zeros(size // NUM_THREADS))[1]

    starts = jnp.arange(0, size, size // NUM_THREADS)
    return jax.vmap(lambda *own: jax.vmap(lambda start: thread(start, *own))(starts).ravel())(*parameters)


def laws(dtype):
    counts, chances = np.array([law[0] for law in BINOMIALS]), np.array([law[1] for law in BINOMIALS], dtype)
    return [
        (samplers.binomial, stats.binom, (counts, chances)),
        (samplers.poisson, stats.poisson, (np.array([*RATES, 0.99, 1.0, 511.0, 512.0], dtype),)),
        (samplers.gamma, stats.gamma, (np.array([0.3, 1.0, 2.5, 40.0, 1e4], dtype),)),
    ]


@pytest.mark.slow
@pytest.mark.exhaustive(but=["float32"])
def test_they_fit(dtype):
    for sampler, family, parameters in laws(dtype):
        for found, *own in zip(draws(sampler, SIZE, *parameters), *parameters, strict=True):
            assert_fits(found, family(*(value.item() for value in own)))


def test_they_give_the_draws_of_the_vector_forms():
    size = 2000
    for sampler, _, parameters in laws(np.float32):
        vector = jax.vmap(
            lambda *own, f=sampler: jax.vmap(lambda at: f(KEY, *own, index=at))(jnp.arange(size))
        )
        is_same = np.isclose(
            draws(sampler, size, *parameters), jax.jit(vector)(*parameters), rtol=1e-5, atol=0
        )
        # Rounding may tip a draw that lies on a boundary.
        assert is_same.mean(axis=1).min() > 0.998


def test_parameters_out_of_range_give_the_marks_of_failure():
    bad = np.array([-1.0, np.nan, np.inf], np.float32)
    assert np.all(draws(samplers.poisson, NUM_THREADS, bad) == np.iinfo(np.int32).min)
    assert np.isnan(draws(samplers.gamma, NUM_THREADS, bad)).all()

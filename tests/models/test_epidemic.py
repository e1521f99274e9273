import jax
import numpy as np
import pytest
from scipy.stats import binom

import smcjax as sj
from tests.reference import assert_mean_close, keys


def test_two_substeps_match_the_enumerated_chain():
    model = sj.models.SIR(2.5, 0.6, 0.5, population=50, initial_infected=4, num_substeps=2)
    start = model.initial().sample(jax.random.key(0))
    states = jax.device_get(jax.jit(jax.vmap(model.transition(start, None).sample))(keys(4000)))
    infections, recoveries = np.meshgrid(np.arange(47), np.arange(5))
    mass = binom.pmf(infections, 46, -np.expm1(-1.25 * 4 / 50)) * binom.pmf(recoveries, 4, -np.expm1(-0.3))
    infected = 4 + infections - recoveries
    later = (46 - infections) * -np.expm1(-1.25 * infected / 50)
    assert_mean_close(states["cases"], np.sum(mass * (infections + later)))
    assert_mean_close(states["infected"], np.sum(mass * (infected * np.exp(-0.3) + later)))
    np.testing.assert_array_equal(states["susceptible"] + states["cases"], 46)


def test_impossible_counts_are_refused():
    with pytest.raises(ValueError, match="initial_infected must be a whole number from 1 to the population"):
        sj.models.SIR(1, 1, 0.5, population=5)
    with pytest.raises(ValueError, match="16,777,216 in float32"):
        sj.models.SIR(1, 1, 0.5, population=8e7)

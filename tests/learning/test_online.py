import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import smcjax as sj
from tests.reference import Autoregression, exact_autoregression, slope

KEY = jax.random.key(0)


def noisy_autoregression(num_steps, a, q, r, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, num_steps))
    return lfilter([np.sqrt(q)], [1, -a], noise[0]) + np.sqrt(r) * noise[1]


@pytest.mark.parametrize("method", [sj.Kalman(), sj.ParticleFilter(200)], ids=["kalman", "particles"])
@pytest.mark.slow
@pytest.mark.exhaustive(but=["kalman"])
def test_all_three_parameters_are_recovered_and_a_change_is_followed(method):
    y = noisy_autoregression(50_000, 0.8, 0.5, 1.0)
    result = sj.fit_online(Autoregression(0.2, 2, 3), y, method, key=KEY)
    assert_allclose(jax.tree.leaves(result.model), [0.8, 0.5, 1.0], atol=0.05)

    y = noisy_autoregression(50_000, 0.8, 0.5, 1.0, seed=1)
    y[40_000:] = noisy_autoregression(10_000, 0.95, 0.5, 1.0, seed=2)
    result = sj.fit_online(result.model, y, method, key=KEY, state=result.state, window=500)
    assert_allclose(
        [result.trace.parameters["a"][35_000:40_000].mean(), result.model.a], [0.8, 0.95], atol=0.06
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_resuming_gives_the_unbroken_run():
    y, model, method = noisy_autoregression(200, 0.8, 0.5, 1.0), Autoregression(), sj.ParticleFilter(50)
    first = sj.fit_online(model, y[:100], method, key=KEY, frozen=["r"])
    second = sj.fit_online(model, y[100:], method, key=KEY, frozen=["r"], state=first.state)
    whole = sj.fit_online(model, y, method, key=KEY, frozen=["r"])
    assert_allclose(jax.tree.leaves(second.model), jax.tree.leaves(whole.model), rtol=1e-5)
    assert second.model.r == model.r
    with pytest.raises(ValueError, match="does not belong"):
        sj.fit_online(model, y, method, key=KEY, state=first.state)


@pytest.mark.usefixtures("float64")
def test_tiny_steps_add_up_to_the_exact_score():
    y = [1, np.nan, 3, 2]
    result = sj.fit_online(Autoregression(), y, sj.Kalman(), optimizer=optax.sgd(1e-8))
    exact = slope(lambda point: exact_autoregression(y, *point).log_likelihood, np.ones(3))
    assert_allclose([(result.trace.parameters[name][-1] - 1) / 1e-8 for name in "aqr"], exact, rtol=1e-5)


def test_an_impossible_step_changes_nothing_and_is_named():
    y = noisy_autoregression(50_000, 0.8, 0.5, 1.0)
    y[300] = 1e30
    with pytest.warns(UserWarning, match="At step 300"):
        result = sj.fit_online(Autoregression(0.2, 2, 3), y, sj.Kalman())
    assert result.trace.parameters["a"][300] == result.trace.parameters["a"][299]
    assert_allclose(jax.tree.leaves(result.model), [0.8, 0.5, 1.0], atol=0.05)

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from smcjax.resampling import _moments, _weights
from tests.reference import (
    Autoregression,
    Drifting,
    TwoStates,
    assert_mean_close,
    drifting_series,
    exact_drifting,
    keys,
)

KEY = jax.random.key(0)


class Window(Autoregression):
    def observation(self, x, u):
        return sj.Uniform(x - 1, x + 1)


def wide_guess(model, x, y, u):
    return sj.StudentT(5, model.transition(x, u).mean + 0.3, 0.9)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("name", ["systematic", "stratified", "multinomial", "residual"])
@pytest.mark.slow(but=["systematic-0.5"])
@pytest.mark.exhaustive(but=["systematic-0", "systematic-1", "stratified-0", "multinomial-0", "residual-0"])
def test_the_likelihood_is_unbiased_with_eight_particles(name, threshold):
    method = sj.ParticleFilter(8, resampler=getattr(sj.resampling, name), threshold=threshold)
    estimates = jax.jit(jax.vmap(lambda key: sj.log_likelihood(TwoStates(), [1, 0, 1], method, key=key)))(
        keys(50_000)
    )
    assert_mean_close(np.exp(estimates), 0.0818)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"proposal": wide_guess},
        {"look_ahead": sj.proposals.mean_look_ahead, "threshold": 0.8},
        {
            "proposal": sj.proposals.Linearised(),
            "look_ahead": sj.proposals.linearised_look_ahead,
            "threshold": 1,
        },
    ],
    ids=["bootstrap", "own", "auxiliary", "adapted"],
)
@pytest.mark.slow
@pytest.mark.exhaustive(but=["bootstrap", "own"])
def test_each_variant_is_properly_weighted(options):
    y, u = drifting_series()
    method, exact = sj.ParticleFilter(100, **options), exact_drifting(y, u)
    results = jax.jit(jax.vmap(lambda key: sj.filter(Drifting(), y, method, key=key, inputs=u)))(keys(2000))
    ratios = np.exp(results.log_likelihood - exact.log_likelihood)
    assert_mean_close(ratios, 1)
    assert_mean_close(ratios[:, None] * (results.mean[:, -1] - exact.mean[-1]), 0)


def test_tiny_weights_do_not_underflow():
    mean, _ = _moments.moments(
        _weights.exponentiate(jnp.array([-1000.0, -1001.0])), jnp.array([0.0, 1.0]), None
    )
    assert mean == pytest.approx(0.268941, rel=1e-5)


@pytest.mark.slow
def test_an_impossible_observation_spares_the_rest_of_a_batch():
    batch = np.array([[-0.5, np.nan, np.nan], [-0.5, 50, 0.0]])
    result = jax.jit(jax.vmap(lambda y: sj.filter(Window(), y, sj.ParticleFilter(100_000), key=KEY)))(batch)
    assert_allclose(result.log_likelihood, [-1.163703, -np.inf], atol=0.01)
    assert result.failed_at.tolist() == [-1, 1]
    assert np.isfinite(result.mean).all()


@pytest.mark.slow
def test_the_history_gives_the_reported_means_and_the_exact_quantiles():
    result = sj.filter(Autoregression(), [1, 2, 3], sj.ParticleFilter(100_000), key=KEY, history=True)
    assert set(result.diagnostics["resampled"].tolist()) == {True, False}
    history = result.history
    assert_allclose(np.sum(np.exp(history.log_weights) * history.particles, axis=1), result.mean, rtol=1e-4)
    exact = stats.norm([0.5, 1.4, 2.384615], np.sqrt([0.5, 0.6, 0.615385])).ppf([[0.05], [0.5], [0.95]])
    assert_allclose(history.quantiles([0.05, 0.5, 0.95]), exact, atol=0.04)
    kalman = sj.filter(Autoregression(), [1, 2, 3], sj.Kalman(), history=True)
    assert_allclose(kalman.history.quantiles([0.05, 0.5, 0.95]), exact, atol=1e-5)


@pytest.mark.slow
def test_a_pytree_state_with_foreign_parts_and_a_simulator():
    class Mixed(sj.Model):
        def initial(self):
            return sj.Product({"bit": TwoStates().initial(), "level": numpyro.Normal(0.0, 1.0)})

        def transition(self, x, u):
            level = sj.Simulator(lambda key: x["level"] + jax.random.normal(key))
            return sj.Product({"bit": TwoStates().transition(x["bit"], u), "level": level})

        def observation(self, x, u):
            return sj.Product((TwoStates().observation(x["bit"], u), numpyro.Normal(x["level"], 1.0)))

    y = (np.array([1, 0, 1]), np.array([1, np.nan, 3]))
    result = sj.filter(Mixed(), y, sj.ParticleFilter(200_000), key=KEY)
    assert_allclose(result.log_likelihood, np.log(0.0818) - 3.953689, atol=0.02)
    assert_allclose(result.mean["bit"][-1], 0.753056, atol=0.01)
    with pytest.raises(TypeError, match=r"integers.*sj\.ParticleFilter"):
        sj.filter(Mixed(), y, sj.Kalman())


@pytest.mark.slow
def test_simulate_and_forecast_have_the_models_moments():
    model = Autoregression(0.5, 2, 3)
    states, observations = jax.jit(jax.vmap(lambda key: sj.simulate(model, 2, key=key)))(keys(20_000))
    assert_mean_close(np.concatenate([states, observations], axis=1) ** 2, [1, 2.25, 4, 5.25])
    state = sj.filter(Autoregression(), [1, 2, 3], sj.Kalman()).state
    states, observations = sj.forecast(Autoregression(), state, 2, key=KEY, num_samples=20_000)
    assert_mean_close(states.T, 2.384615)
    assert_mean_close((observations.T - 2.384615) ** 2, [2.615385, 3.615385])


def test_a_float32_total_does_not_drift_over_a_long_series():
    result = sj.filter(Autoregression(0.5), np.full(1_000_000, 0.7), sj.Kalman())
    assert result.log_likelihood == pytest.approx(np.sum(result.log_likelihood_increments.tolist()), rel=2e-7)


@pytest.mark.slow
def test_a_million_particles_take_little_memory_however_long_the_series():
    model, method = sj.models.StochasticVolatility(-1, 0.9, 0.3), sj.ParticleFilter(1_000_000)
    compiled = jax.jit(lambda y: sj.filter(model, y, method, key=KEY)).lower(np.zeros(1000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6

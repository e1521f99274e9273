import jax
import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from tests.reference import assert_mean_close, keys

BASIS = np.array([[1.0, 0.5], [0.0, 2.0], [-1.0, 1.0]])
FAILURES = np.array([[0.1, 0.4], [0.0, 0.0], [0.5, 0.2]])
STATE = np.array([3.0, -12.0, 0.5, 1.0, -2.0], np.float32)


def field():
    return sj.models.TemperatureField([2.0, 0.5], 1.5, basis=BASIS, failure_probabilities=FAILURES)


def test_temperatures_follow_their_new_rates_exactly():
    x = jax.jit(lambda model, key: model.transition(STATE, None).sample(key))(field(), keys(1)[0])
    np.testing.assert_allclose(x[:3], STATE[:3] + BASIS @ np.asarray(x[3:]), atol=1e-5)


def test_each_sensor_fails_on_its_own():
    y = np.array([[2.0, -9.0], [-11.0, np.nan], [10.5, 0.0]])

    @jax.jit
    def probe(model):
        law = model.observation(STATE, None)
        return law.observed_log_prob(y), jax.vmap(law.sample)(keys(20_000)), law.mean, law.covariance

    log_prob, draws, mean, covariance = jax.device_get(probe(field()))
    densities = (1 - FAILURES) * stats.norm.pdf(y, STATE[:3, None], 1.5) + FAILURES * stats.uniform.pdf(
        y, -10, 20
    )
    assert log_prob == pytest.approx(np.nansum(np.log(densities)), rel=1e-5)
    assert_mean_close(draws, mean)
    deviations = (draws - mean).reshape(-1, 6)
    assert_mean_close(deviations[:, :, None] * deviations[:, None, :], covariance)


def test_the_rugged_drift_is_minus_the_slope_of_its_potential():
    def potential(x):
        return x**4 - 2 * x**2 + 0.1 * (np.cos(x / 0.02) + np.sin(x / 0.02))

    x = np.linspace(-1.5, 1.5, 31)
    drift = jax.jit(sj.models.DoubleWell.drift)(sj.models.DoubleWell(roughness=0.1), x)
    np.testing.assert_allclose(drift, (potential(x - 1e-6) - potential(x + 1e-6)) / 2e-6, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": np.eye(3)}, "basis of shape"),
        ({"failure_probabilities": [0.1, 1.0]}, "below 1"),
        ({"failure_probabilities": np.zeros((3, 2))}, "sensors at"),
    ],
)
def test_a_bad_field_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        sj.models.TemperatureField([1.0, 1.0], 1.0, **options)

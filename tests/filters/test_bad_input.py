import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from tests.reference import Autoregression, Drifting

KEY = jax.random.key(0)
MODEL, PARTICLES = Autoregression(), sj.ParticleFilter(100)


class ScaledByInput(Autoregression):
    def transition(self, x, u):
        return sj.Normal(x, u)


class Widening(Autoregression):
    def transition(self, x, u):
        return sj.Normal(jnp.zeros(2) + x, 1)


class Simulated(Autoregression):
    def transition(self, x, u):
        return sj.Simulator(lambda key: x + jax.random.normal(key))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Autoregression(q=-1), "Autoregression.q must be finite and positive"),
        (lambda: sj.filter(MODEL, [1, 2], PARTICLES), r"Pass key="),
        (lambda: sj.filter(MODEL, [1, np.inf], sj.Kalman()), "infinite at row 1.*NaN"),
        (lambda: sj.filter(MODEL, [], sj.Kalman()), "empty"),
        (lambda: sj.filter(MODEL, ["one"], sj.Kalman()), "must be numbers"),
        (lambda: sj.filter(MODEL, np.ones((3, 2)), sj.Kalman()), r"shape \(2,\).*describes shape \(\)"),
        (
            lambda: sj.filter(Drifting(), np.ones(3), sj.Kalman(), inputs=np.ones(3)),
            r"describes shape \(2,\)",
        ),
        (lambda: sj.filter(Drifting(), np.ones((3, 2)), sj.Kalman(), inputs=np.ones(2)), "2 rows.*3 steps"),
        (lambda: sj.filter(Drifting(), np.ones((3, 2)), sj.Kalman()), "pass inputs="),
        (lambda: sj.filter(Widening(), [1, 2], sj.Kalman()), "initial gives.*transition gives"),
        (lambda: sj.filter(Autoregression, [1], sj.Kalman()), "Pass an instance"),
        (lambda: sj.filter(MODEL, [1], sj.Kalman), "must be an instance"),
        (lambda: sj.filter(Simulated(), [1, 2], sj.Kalman()), r"needs `mean`.*sj\.ParticleFilter"),
        (lambda: sj.filter(MODEL, [1], sj.Kalman(), state=PARTICLES.init(MODEL)), "does not belong"),
        (lambda: sj.ParticleFilter(0), "at least 1"),
        (lambda: sj.ParticleFilter(100, threshold=50), "from 0 to 1"),
    ],
)
def test_the_message_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("method", [PARTICLES, sj.Kalman()], ids=["particles", "kalman"])
def test_nan_from_the_model_is_traced_to_its_step(method):
    with pytest.raises(ValueError, match=r"ScaledByInput\.transition gave NaN at step 2.*scale of Normal"):
        sj.filter(ScaledByInput(), [1, 2, 3], method, key=KEY, inputs=[1.0, 1.0, -1.0])


@pytest.mark.slow
@pytest.mark.exhaustive(but=["particles"])
@pytest.mark.parametrize("method", [PARTICLES, sj.Kalman()], ids=["particles", "kalman"])
def test_a_step_back_in_time_is_refused(method):
    message = r"at step 2.*time step must be at least 0.*it is -1"
    steps, y = np.array([1.0, 1.0, -1.0]), np.ones((3, 2))
    with pytest.raises(ValueError, match=message):
        sj.filter(sj.models.ConstantVelocity(0.5), y, method, key=KEY, inputs=steps)
    radar = sj.models.BearingsRange(0.5, 1.0, 1.0, [1, 0, 1, 0], 1.0)
    with pytest.raises(ValueError, match=message):
        sj.filter(radar, y, method, key=KEY, inputs={"time_step": steps})


def test_a_time_step_may_be_zero_and_the_first_is_not_read():
    model, y = sj.models.ConstantVelocity(0.5), np.array([[1.0, 2.0], [2.0, 4.0]])
    result = sj.filter(model, y, sj.Kalman(), inputs=[np.nan, 0.0])
    # Two readings of one position, each as precise as the prior at zero.
    np.testing.assert_allclose(result.mean[-1], [1, 0, 2, 0], atol=1e-5)


def test_a_ready_made_model_names_the_field_of_a_wrong_shape():
    with pytest.raises(ValueError, match=r"acceleration_scale must be .* each of the 2 axes"):
        sj.models.ConstantVelocity([1.0, 2.0, 3.0])
    eye = np.eye(2)
    model = sj.models.LinearGaussian(eye, eye, eye, eye, np.zeros(2), eye, input_matrix=np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"input_matrix has shape \(2, 3\).*shape \(2, 1\)"):
        sj.filter(model, np.ones((4, 2)), sj.Kalman(), inputs=np.ones(4))


def test_a_column_of_observations_is_the_same_as_a_vector():
    column = sj.log_likelihood(MODEL, np.array([[1.0], [2.0], [3.0]]), sj.Kalman())
    assert column == pytest.approx(-5.231598)


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"history of 1,000,000 steps needs about 12,000\.\d GB.*lag="):
        sj.filter(MODEL, np.zeros(10**6), sj.ParticleFilter(10**6), key=KEY, history=True)
    with pytest.raises(MemoryError, match="fewer particles"):
        sj.filter(MODEL, [1], sj.ParticleFilter(10**12), key=KEY)

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from tests.control.problems import Gain, Plant, Pointing, quadratic
from tests.devices.lowering import assert_lowers
from tests.models.test_compartments import Regions

KEY = jax.random.key(0)
PARTICLES = sj.ParticleFilter(100)
TARGET = sj.models.ConstantVelocity(1.0)
FIELD = sj.tracking.SensorField(
    np.indices((3, 3)).reshape(2, -1).T,
    radius=1.5,
    height=1,
    intensity_mean=1,
    intensity_scale=0.5,
    noise_scale=0.01,
)
VERBS = {
    "schedule": lambda key: sj.control.schedule(Pointing(), np.ones((3, 2)), key=key).actions,
    "risk_sensitive": lambda key: (
        sj.control.risk_sensitive(Plant(), Gain(0), quadratic, risk=0.001, key=key).cost
    ),
    "policy_gradient": lambda key: sj.control.policy_gradient(Plant(), Gain(0), quadratic, key=key).cost,
    "smooth": lambda key: sj.smooth(Plant(), np.ones(3), PARTICLES, key=key, inputs=np.ones(3)).mean,
    "self_localize": lambda key: (
        sj.networks.self_localize(TARGET, np.ones((3, 2, 2)), [(0, 1)], sj.Kalman(), position=(0, 2)).offsets
    ),
    "track_sensors": lambda key: (
        sj.tracking.track_sensors(
            TARGET, np.ones((2, 5, 9)), FIELD, PARTICLES, position=(0, 2), starts=np.ones((1, 4)), key=key
        ).mean
    ),
}


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_the_planners_and_applications_lower(verb):
    assert_lowers(jax.jit(verb), KEY)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["PathSpace", "Pathwise", "PaRIS"])
@pytest.mark.parametrize("name", ["PathSpace", "Pathwise", "PaRIS", "Marginal"])
def test_gradients_lower_with_full_precision(name):
    model = sj.models.LinearGaussian(np.eye(5), np.eye(5), np.eye(5), np.eye(5), 0, np.eye(5))
    method = sj.ParticleFilter(100, gradient=getattr(sj.gradients, name)())
    score = jax.grad(lambda model: sj.log_likelihood(model, np.ones((3, 5)), method, key=KEY))
    products = assert_lowers(jax.jit(score), model)
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["False"])
@pytest.mark.parametrize("parallel", [False, True])
def test_the_diffuse_likelihood_lowers_with_full_precision(parallel):
    y = np.arange(40.0)
    score = jax.grad(lambda model: sj.log_likelihood(model, y, sj.Kalman(parallel=parallel)))
    products = assert_lowers(jax.jit(score), sj.models.Structural.from_data(y, seasonal=6))
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_host_callback_does_not_pass_as_lowered():
    with pytest.raises((AssertionError, NotImplementedError, ValueError), match="callback"):
        assert_lowers(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), jnp.ones(()))


EYE = np.eye(5)
READY_MADE = {
    "BearingsOnly": lambda: sj.models.BearingsOnly(TARGET, bearing_scale=0.05),
    "BearingsRange": lambda: sj.models.BearingsRange(0.3, 0.02, 5.0, [500, 2, 500, -1], 1.0),
    "Compartments": lambda: Regions(lead_time=1),
    "ConstantVelocity": lambda: TARGET,
    "DoubleWell": sj.models.DoubleWell,
    "GaussianField": lambda: sj.models.GaussianField.on_grid(9),
    "JumpMarkovTarget": lambda: sj.models.JumpMarkovTarget(0.5, 1.0, 0.8, [30, 10, 30, 10], [30, 2, 30, 2]),
    "LinearGaussian": lambda: sj.models.LinearGaussian(EYE, EYE, EYE, EYE, 0, EYE),
    "LocalLevel": lambda: sj.models.LocalLevel(1, 1),
    "SARIMA": lambda: sj.models.SARIMA(
        variance=1, ar=[0.5], seasonal_ma=[0.3], differences=1, period=4, diffuse=False
    ),
    "Structural": lambda: sj.models.Structural.from_data(
        np.arange(20.0), seasonal=12, harmonics=3, autoregressive=2, diffuse=False
    ),
    "SIR": lambda: sj.models.SIR(1.5, 0.5, 0.5, population=100),
    "SkewedTField": lambda: sj.models.SkewedTField.on_grid(9),
    "StochasticVolatility": lambda: sj.models.StochasticVolatility(0, 0.9, 0.3),
    "TemperatureField": lambda: sj.models.TemperatureField(np.ones(5), 1.0),
}


class Heading(sj.models.LocalLevel):
    def transition(self, x, u):
        return sj.Mixture([0.5, 0.5], [sj.WrappedNormal(x, self.state_variance), sj.WrappedNormal(-x, 1)])


@pytest.mark.slow
@pytest.mark.exhaustive(but=["SARIMA", "LocalLevel"])
@pytest.mark.parametrize(
    "name", [*(name for name in sj.models.__all__ if name not in ("Flow", "Covariates")), "angles"]
)
def test_every_product_in_a_ready_made_model_has_full_precision(name):
    model = Heading(1, 1) if name == "angles" else READY_MADE[name]()
    inputs = np.ones((3, 1, 2)) if name == "BearingsOnly" else None

    def total(model, key):
        y = sj.simulate(model, 3, key=key, inputs=inputs)[1]
        result = sj.filter(model, y, PARTICLES, key=key, inputs=inputs, history=True)
        return result.log_likelihood, (result.mean, result.history.quantiles([0.5]))

    run = total if name in ("SIR", "Compartments") else eqx.filter_grad(total, has_aux=True)
    assert all("HIGHEST" in line for line in assert_lowers(jax.jit(lambda key: run(model, key)), KEY))

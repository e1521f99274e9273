import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import solve_discrete_are

import smcjax as sj
from tests.control.problems import Gain, Plant, exact_risk_cost, quadratic
from tests.reference import assert_mean_close, slope

KEY = jax.random.key(0)


def learn(risk, gain=0.0, **plant):
    return sj.control.risk_sensitive(
        Plant(**plant), Gain(gain), quadratic, risk=risk, key=KEY, num_iterations=200
    )


@pytest.mark.slow
@pytest.mark.exhaustive(but=["-0.01-0--1.2863", "-0.001-5--1.4523", "0-0--1.4735"])
@pytest.mark.parametrize(
    ("risk", "start", "best"),
    [(-0.01, 0, -1.2863), (-0.001, 5, -1.4523), (0, 0, -1.4735), (0.001, 5, -1.4954), (0.005, 0, -1.5900)],
)
def test_the_risk_sensitive_gain_is_found_from_an_unstable_start(risk, start, best):
    result = learn(risk, start)
    assert result.policy.gain == pytest.approx(best, abs=0.005)
    assert abs(result.cost - exact_risk_cost(best, risk)) < 4 * result.standard_error
    assert result.converged


@pytest.mark.parametrize(
    ("risk", "plant", "message"),
    [
        (0.01, {}, "cost is infinite"),
        # No one step's weights are extreme here: the cost builds up along slow excursions.
        (2 * 0.1**2 / 64, {"growth": 0.9, "authority": 0}, "cost is infinite"),
        (0, {"growth": 1.2, "authority": 0}, "policy diverges"),
        (0, {"growth": 1.0, "authority": 0}, "policy diverges"),
        # The risk-seeking cost is finite here, though the plant is not.
        (-0.01, {"growth": 1.2, "authority": 0}, "best gamble"),
    ],
)
def test_an_infinite_cost_or_a_diverging_policy_is_no_answer(risk, plant, message):
    with pytest.raises(ValueError, match=message):
        learn(risk, **plant)


def test_a_loop_that_outlasts_the_window_is_flagged():
    with pytest.warns(UserWarning, match="Raise num_steps"):
        assert not learn(0, growth=0.98, authority=0).converged


@pytest.mark.slow
def test_a_failure_under_jit_leaves_no_policy():
    @jax.jit
    def judge(gain):
        options = {"risk": 0.001, "key": KEY, "num_iterations": 0, "num_particles": 50}
        return sj.control.risk_sensitive(Plant(), Gain(gain), quadratic, **options)

    assert judge(-1.5).policy.gain == -1.5
    result = judge(-0.6)
    assert result.diagnostics["diverged"]
    assert result.cost == np.inf
    assert np.isnan(result.policy.gain)


@pytest.mark.slow
def test_lqg_is_learnt_through_the_kalman_filter():
    result = sj.control.policy_gradient(Plant(), Gain(0), quadratic, key=KEY, method=sj.Kalman())
    curvature, predicted = solve_discrete_are(1.7, 1, 4, 1).item(), solve_discrete_are(1.7, 1, 16, 9).item()
    filtered = 9 * predicted / (9 + predicted)

    def exact(gain):
        return (2 + gain**2 / 2) * (predicted - filtered) / (1 - (1.7 + gain) ** 2) + 2 * filtered

    best = exact(-1.7 * curvature / (1 + curvature))
    assert exact(result.policy.gain) < 1.002 * best
    assert abs(result.cost - best) < 4 * result.standard_error
    assert result.converged


class Machine(sj.Model):
    """It wears out (x = 1) unless it is repaired (u = 1), and an alarm is right with probability 0.8."""

    def initial(self):
        return sj.Categorical([0.6, 0.4])

    def transition(self, x, u):
        worn = jnp.where(u == 1, 0.1, jnp.where(x == 1, 0.9, 0.3))
        return sj.Categorical(jnp.stack([1 - worn, worn]))

    def observation(self, x, u):
        return sj.Categorical(jnp.where(jnp.arange(2) == x, 0.8, 0.2))


class Repair(eqx.Module):
    eagerness: jax.Array
    offset: jax.Array

    def __call__(self, worn):
        return sj.Categorical(logits=jnp.stack([0.0, self.eagerness * worn + self.offset]))


def exact_repair_cost(eagerness, prior=0.4, num_steps=4):
    """Sum over every sequence of alarms and actions."""
    total = 0.0
    for if_worn in (0.8, 0.2) if num_steps else ():
        chance = prior * if_worn + (1 - prior) * (1 - if_worn)
        worn = prior * if_worn / chance
        repair = 1 / (1 + np.exp(1 - eagerness * worn))
        later = [exact_repair_cost(eagerness, ahead, num_steps - 1) for ahead in (0.1, 0.3 + 0.6 * worn)]
        total += chance * (3 * worn + 0.5 * repair + 0.8 * (repair * later[0] + (1 - repair) * later[1]))
    return total


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_random_discrete_policy_has_the_exact_discounted_gradient():
    # An optimizer that adds up the gradients, too faintly to change them.
    result = sj.control.policy_gradient(
        Machine(),
        Repair(jnp.array(0.0), jnp.array(-1.0)),
        lambda x, u: 3 * x + 0.5 * u,
        key=KEY,
        method=sj.ParticleFilter(100),
        discount=0.8,
        frozen="offset",
        num_steps=4,
        num_simulations=128,
        num_iterations=100,
        optimizer=optax.sgd(1e-4),
    )
    gradients = -np.diff(result.trace["parameters"]["eagerness"]) / 1e-4
    assert_mean_close(gradients, slope(lambda at: np.log(exact_repair_cost(at[0])), [0.0])[0], slack=0.001)
    assert abs(result.cost - exact_repair_cost(0.0)) < 4 * result.standard_error
    assert result.policy.offset == -1


class Shaky(Gain):
    def __call__(self, x):
        return sj.Normal(self.gain * x, 1.0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"policy": lambda x: -x}, TypeError, "Equinox module"),
        ({"policy": Shaky(0)}, TypeError, "takes a random policy"),
        ({"cost": lambda x, u: jnp.stack([x, u])}, ValueError, "Sum it"),
        ({"risk": np.inf}, ValueError, "finite"),
        ({"frozen": "gian"}, ValueError, "of Gain. Did you mean 'gain'"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    arguments = {"model": Plant(), "policy": Gain(0), "cost": quadratic, "risk": 0, "key": KEY}
    with pytest.raises(error, match=message):
        sj.control.risk_sensitive(**arguments | options)

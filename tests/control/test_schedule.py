import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import poisson

import smcjax as sj
from tests.control.problems import START, Pointing, exact_pointing
from tests.reference import assert_mean_close, slope

KEY = jax.random.key(0)
GUESS = np.array([[0.3, 0.2], [1.0, -0.3], [-0.5, 0.5], [0.8, 1.5]])
METHOD = sj.ParticleFilter(200, gradient=sj.gradients.Pathwise())
TRACES = []


class Leash(eqx.Module):
    """With no slack the actions stand still, so one compiled planner also samples its gradient."""

    anchor: jax.Array
    slack: jax.Array

    def __call__(self, controls):
        return self.anchor + self.slack * controls


class Counted(Pointing):
    def observation(self, x, u):
        TRACES.append(1)
        return super().observation(x, u)


def plan(controls=0 * GUESS, *, slack=1.0, unit=1.0, estimator="pathwise", **options):
    leash = Leash(jnp.asarray(unit * GUESS), jnp.asarray(np.float32(slack)))
    options = {"estimator": estimator, "num_iterations": 200, "num_simulations": 16} | options
    return sj.control.schedule(Counted(unit), controls, key=KEY, method=METHOD, to_actions=leash, **options)


@pytest.mark.parametrize("estimator", ["pathwise", "control_variates", "score"])
@pytest.mark.slow
@pytest.mark.exhaustive(but=["pathwise"])
def test_each_estimator_has_the_exact_gradient_and_finds_the_optimum(estimator):
    gradients = plan(slack=0, estimator=estimator, discount=0.8).trace["gradient"]
    exact = slope(lambda actions: exact_pointing(actions, 0.8), GUESS.ravel()).reshape(4, 2)
    assert_mean_close(gradients, exact, slack=0.01)

    # The plain score is so noisy that 16 simulations come within 2% for only half of all keys.
    found = plan(estimator=estimator, num_simulations=256 if estimator == "score" else 16)
    cost = exact_pointing(np.asarray(found.actions))
    assert cost < 1.02 * minimize(exact_pointing, GUESS.ravel()).fun
    assert found.converged
    assert found.cost == pytest.approx(cost, rel=0.02)
    error = found.diagnostics["squared_error_standard_error"]
    assert abs(found.diagnostics["squared_error"] - cost) < 4 * error


@pytest.mark.slow
def test_control_variates_and_then_the_pathwise_gradient_cut_the_noise():
    score, variates, pathwise = (
        plan(slack=0, estimator=name).trace["gradient"].var(axis=0).sum()
        for name in ("score", "control_variates", "pathwise")
    )
    assert score > 10 * variates > 100 * pathwise


@pytest.mark.slow
def test_the_steps_grow_to_the_units_of_the_actions():
    found = plan(unit=300.0)
    assert (
        exact_pointing(np.asarray(found.actions) / 300) < 1.02 * minimize(exact_pointing, GUESS.ravel()).fun
    )


def test_planning_again_keeps_the_past_and_does_not_recompile():
    current = plan()
    draws = np.random.default_rng(0).normal(size=(200, 2)) * [0.3, 3.0]
    state = METHOD.init(Counted()).replace(particles=jnp.asarray(draws + np.array([28, -14])))
    TRACES.clear()
    for taken in (1, 2, 3):
        before = np.asarray(current.controls)
        current = plan(current.controls, state=state.replace(step=jnp.int32(taken)), num_taken=taken)
        np.testing.assert_array_equal(current.controls[:taken], before[:taken])

        def remaining(actions):
            return exact_pointing(actions, covariance=np.cov(draws.T, bias=True))

        cost = remaining(np.asarray(current.actions)[taken:])
        assert cost < 1.02 * minimize(remaining, (GUESS + before)[taken:].ravel()).fun
        assert current.cost == pytest.approx(cost, rel=0.1)
    assert not TRACES


@pytest.mark.slow
def test_a_particle_planner_continues_a_kalman_filter_and_measures_a_quantity():
    state = sj.Kalman().init(Pointing())
    state = state.replace(
        mean=jnp.array([28.0, -14.0]), factor=2 * jnp.linalg.cholesky(START), step=state.step + 9
    )
    found = sj.control.schedule(
        Pointing(), GUESS, key=KEY, state=state, quantity=lambda x: {"gap": x[0] - 2 * x[1]}, num_iterations=0
    )
    np.testing.assert_array_equal(found.actions, GUESS.astype(np.float32))
    assert found.cost == pytest.approx(exact_pointing(GUESS, weights=[1, -2], covariance=4 * START), rel=0.02)


@pytest.mark.slow
def test_the_information_of_a_kalman_filter_under_jit_and_vmap(float64):
    def cost(actions):
        options = {"criterion": "information", "discount": 0.7, "num_iterations": 0, "num_trials": 2000}
        found = sj.control.schedule(Pointing(), actions, key=KEY, method=sj.Kalman(), **options)
        return found.cost, found.standard_error

    batch = np.stack([GUESS, GUESS[::-1]])
    costs, errors = jax.jit(jax.vmap(cost))(batch)
    exact = np.array([exact_pointing(actions, 0.7, information=True) for actions in batch])
    assert costs.dtype == np.float64
    assert np.all(np.abs(costs - exact) < 4 * errors)


class Flicker(sj.Model):
    """A bit that the action disturbs, seen by counts. Nothing in it has a pathwise derivative."""

    def initial(self):
        return sj.Categorical([0.3, 0.7])

    def transition(self, x, u):
        flip = jax.nn.sigmoid(u["power"] - 1)
        return sj.Categorical(jnp.where(jnp.arange(2) == x, 1 - flip, flip))

    def observation(self, x, u):
        return sj.Poisson(u["background"] + jnp.exp(u["power"]) * x)


def exact_flicker_information(power, background):
    first, second = (
        poisson.pmf(np.arange(30)[:, None], level + np.exp(gain) * np.arange(2))
        for gain, level in zip(power, background, strict=True)
    )
    flip = 1 / (1 + np.exp(1 - power[1]))
    moves, total = np.array([[1 - flip, flip], [flip, 1 - flip]]), 0.0
    for one, two in itertools.product(first, second):
        joint = (np.array([0.3, 0.7]) * one)[:, None] * moves * two
        total += np.sum(joint * np.log(one[:, None] * two / joint.sum()))
    return total


@pytest.mark.slow
@pytest.mark.exhaustive
def test_counts_fall_back_to_the_score_and_integer_actions_stay():
    power, background = np.array([0.8, 0.3]), np.array([1, 2])
    found = sj.control.schedule(
        Flicker(),
        {"power": power, "background": background},
        key=KEY,
        method=sj.ParticleFilter(200),
        criterion="information",
        to_actions=lambda controls: {**controls, "power": power + 0 * controls["power"]},
    )
    exact = slope(lambda power: -exact_flicker_information(power, background), power)
    assert_mean_close(found.trace["gradient"]["power"], exact, slack=0.003)
    assert_mean_close(found.trace["cost"], -exact_flicker_information(power, background), slack=0.005)
    np.testing.assert_array_equal(found.controls["background"], background)


@pytest.mark.slow
def test_a_gradient_that_is_not_finite_is_an_error():
    with pytest.raises(ValueError, match="NaN at step 0"):
        plan(slack=np.nan)


class Gate(Pointing):
    def observation(self, x, u):
        return sj.Uniform(x[0] - u[0] ** 2 - 1, x[0] + 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "pathwize"}, "Did you mean 'pathwise'"),
        ({"criterion": "information", "quantity": abs}, "whole state"),
        ({"discount": 1.5}, "from 0 to 1"),
        ({"actions": np.zeros((4, 2), int)}, "no real numbers"),
        ({"actions": np.nan * GUESS}, "finite"),
        ({"num_taken": 1}, "needs state="),
        ({"num_taken": 4}, "0 to 3"),
        ({"model": Gate()}, "support of Gate.observation moves"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.control.schedule(**{"model": Pointing(), "actions": GUESS, "key": KEY, "method": METHOD} | options)


def test_observers_follow_their_saturated_accelerations():
    observers = sj.control.Observers(
        [[50, -250], [0, 7]], max_acceleration=[3, 0.5], velocity=[1, -2], time_step=3
    )
    controls = np.random.default_rng(0).normal(size=(5, 2, 2)) * 10
    position, velocity = np.array([[50.0, -250], [0, 7]]), np.array([1.0, -2])
    for control, found in zip(controls, observers(controls), strict=True):
        acceleration = np.array([3, 0.5]) * np.arctan(control) * 2 / np.pi
        position, velocity = position + 3 * velocity + 4.5 * acceleration, velocity + 3 * acceleration
        np.testing.assert_allclose(found, position, atol=1e-3)
    with pytest.raises(ValueError, match="one row of that shape"):
        observers(controls[:, 0])
    with pytest.raises(ValueError, match="max_acceleration"):
        dataclasses.replace(observers, max_acceleration=-1)

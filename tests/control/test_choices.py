"""Schedules of discrete actions, against every sequence's cost by the Riccati recursion."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from tests.control.problems import Gain, Plant, quadratic

KEY, NUM_STEPS = jax.random.key(0), 8


class Gauges(sj.Model):
    """Sensor u reads entry u of the state."""

    dynamics: jax.Array
    shaking: jax.Array
    noise: jax.Array

    def initial(self):
        return sj.Normal(jnp.zeros(len(self.noise)), 1.0)

    def transition(self, x, u):
        return sj.Normal(self.dynamics @ x, self.shaking)

    def observation(self, x, u):
        return sj.Normal(x[u], self.noise[u])


class Warped(Gauges):
    """The same information, in a form that no Kalman filter can use."""

    def observation(self, x, u):
        return sj.LogNormal(x[u], self.noise[u])


def problem(seed, kind=Gauges, size=3):
    random = np.random.default_rng(seed)
    dynamics = np.diag(random.uniform(0.8, 1.2, size)) + 0.25 * random.normal(size=(size, size))
    return kind(dynamics, random.uniform(0.1, 0.8, size), np.exp(random.uniform(-1.5, 1, size)))


def exact_costs(model, sequences):
    """(n, T) traces of the posterior covariance."""
    dynamics, rows, costs = np.asarray(model.dynamics), np.arange(len(sequences)), []
    covariance = np.tile(np.eye(len(dynamics)), (len(rows), 1, 1))
    for u in np.transpose(sequences):
        cross = covariance[rows, u]
        spread = cross[rows, u] + np.asarray(model.noise)[u] ** 2
        covariance = covariance - cross[:, :, None] * cross[:, None] / spread[:, None, None]
        costs.append(np.trace(covariance, axis1=1, axis2=2))
        covariance = dynamics @ covariance @ dynamics.T + np.diag(model.shaking**2)
    return np.transpose(costs)


def enumerate_costs(model, num_steps=NUM_STEPS):
    sequences = np.array(list(itertools.product(range(len(model.noise)), repeat=num_steps)))
    return sequences, exact_costs(model, sequences)


def plan(model, guess=(0,) * NUM_STEPS, **options):
    return sj.control.schedule(model, np.array(guess), **{"choices": 3, "key": KEY} | options)


def test_linear_problems_that_defeat_a_greedy_choice_come_within_two_percent_of_the_best():
    count = 0
    for model in map(problem, range(40)):
        costs = enumerate_costs(model)[1]
        best, greedy = costs.sum(axis=1).min(), costs[np.lexsort(costs.T[::-1])[0]].sum()
        if greedy > 1.03 * best:
            found, count = plan(model), count + 1
            own = exact_costs(model, [found.actions]).sum()
            assert own < 1.02 * best
            assert found.cost == pytest.approx(own, rel=1e-4)
            assert found.converged
    assert count >= 8


@pytest.mark.slow
@pytest.mark.exhaustive
def test_particles_find_it_on_a_nonlinear_model():
    for seed in range(2):
        model = problem(seed, Warped)
        found = plan(model, (0,) * 6, method=sj.ParticleFilter(300), num_iterations=40, num_trials=64)
        assert (
            exact_costs(model, [found.actions]).sum() < 1.02 * enumerate_costs(model, 6)[1].sum(axis=1).min()
        )


class Numbered(Gauges):
    def observation(self, x, u):
        return sj.Normal(x[u["sensor"][0]], u["blur"] * self.noise[u["sensor"][0]])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_planning_again_keeps_the_rows_taken_and_the_real_leaves():
    model, guess = problem(1, Numbered), {"sensor": np.full((6, 1), 2), "blur": np.ones(6)}
    past = jax.tree.map(lambda leaf: leaf[:2], guess)
    state = sj.filter(model, np.zeros(2), sj.Kalman(), inputs=past).state
    found = sj.control.schedule(model, guess, choices=3, key=KEY, state=state, num_taken=2)
    sequences, costs = enumerate_costs(model, 6)
    totals = np.where((sequences[:, :2] == 2).all(axis=1), costs[:, 2:].sum(axis=1), np.inf)
    np.testing.assert_array_equal(found.actions["sensor"][:, 0], sequences[totals.argmin()])
    np.testing.assert_array_equal(found.actions["blur"], 1)
    assert found.cost == pytest.approx(totals.min(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guess": [0, 3]}, "whole number from 0 to 2, but entry .1. is 3"),
        ({"guess": [0.5, 1]}, "whole number"),
        ({"choices": 0}, "choices must be an integer"),
        ({"choices": None}, "pass choices=k"),
        ({"optimizer": "adam"}, "Leave out optimizer"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        plan(problem(0), **options)


@pytest.mark.slow
def test_a_cost_sees_the_estimate_only_if_it_requires_it():
    def judged(cost):
        options = {"method": sj.Kalman(), "num_iterations": 0, "pathwise": False}
        return sj.control.policy_gradient(Plant(), Gain(-1.5), cost, key=KEY, **options)

    # In the steady state the filter's variance P solves P = 9 V / (9 + V), with V = 1.7^2 P + 16.
    variance = np.roots([1.7**2, 25 - 9 * 1.7**2, -144]).max()
    found = judged(lambda x, u, estimate: (x - estimate.mean) ** 2 + 10 * estimate.variance)
    assert abs(found.cost - 11 * variance) < 4 * found.standard_error < 1
    assert (
        sj.control._loops.stage_cost(lambda x, u, weight=2: weight * quadratic(x, u), 1, 2, "estimate") == 8
    )
    with pytest.raises(TypeError, match="risk_sensitive has no filter"):
        sj.control.risk_sensitive(Plant(), Gain(-1.5), lambda x, u, estimate: x, risk=0, key=KEY)

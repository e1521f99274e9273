"""Derivatives where a support moves, or where noise is singular."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose
from numpyro import distributions as numpyro

import smcjax as sj
from smcjax.distributions._foreign import as_distribution
from tests.reference import Autoregression, assert_mean_close, exact_gaussian, keys, slope

KEY = jax.random.key(0)


class Own:
    def __init__(self, x, q, log_density):
        self.x, self.q, self.log_density = x, q, log_density

    def sample(self, key):
        return self.x + self.q * jax.random.uniform(key, minval=-1)

    def log_prob(self, value):
        return self.log_density(value, self.x, self.q)


def box(value, x, q):
    return jnp.where(jnp.abs(value - x) <= q, -jnp.log(2 * q), -jnp.inf)


@pytest.mark.parametrize(
    ("log_density", "moves"),
    [
        (box, True),
        (lambda value, x, q: stats.uniform.logpdf(value, x - q, 2 * q), True),
        (lambda value, x, q: jnp.log((jnp.abs(value - x) <= q) / (2 * q)), True),
        (lambda value, x, q: jnp.log(jnp.where((value > x - q) & (value < x + q), 0.5 / q, 0)), True),
        (lambda value, x, q: -jnp.log(2 * q) - 1e10 * (jnp.abs(value - x) > q), True),
        (lambda value, x, q: jax.lax.cond(value < x, lambda: -jnp.inf, lambda: x - value), True),
        (lambda value, x, q: stats.expon.logpdf(value, x, q), True),
        (lambda value, x, q: stats.logistic.logpdf(value, x, q), False),
        (lambda value, x, q: stats.t.logpdf(value, 4, x, q), False),
        (lambda value, x, q: stats.gamma.logpdf(value, x, scale=q), False),
        (lambda value, x, q: jnp.where(value < x, value - x, 2 * (x - value)) / q, False),
        (lambda value, x, q: jnp.where(value > 0, -value / q, -jnp.inf), False),
    ],
)
def test_a_moving_edge_is_found_from_the_trace(log_density, moves):
    found = []
    jax.eval_shape(
        lambda x, q: found.append(as_distribution(Own(x, q, log_density), "").has_fixed_support), 1.0, 1.0
    )
    assert found == [not moves]


def walk(law):
    class Walk(Autoregression):
        def transition(self, x, u):
            return law(x, self.q)

    return Walk(q=1.5)


@pytest.mark.slow
def test_a_users_uniform_has_the_score_of_ours():
    ours, own = walk(lambda x, q: sj.Uniform(x - q, x + q)), walk(lambda x, q: Own(x, q, box))
    y, method = sj.simulate(ours, 50, key=KEY)[1], sj.ParticleFilter(1000)
    score = jax.jit(
        jax.vmap(jax.grad(lambda model, key: sj.log_likelihood(model, y, method, key=key)), (None, 0))
    )
    assert_mean_close(score(own, keys(60)).q - score(ours, keys(60, 1)).q, 0)


@pytest.mark.parametrize("law", [lambda x, q: Own(x, q, box), lambda x, q: numpyro.Uniform(x - q, x + q)])
def test_a_moving_support_behind_a_proposal_is_refused(law):
    method = sj.ParticleFilter(10, proposal=lambda model, x, y, u: sj.Normal(x, 1))
    with pytest.raises(TypeError, match="moves with its parameters"):
        jax.grad(sj.log_likelihood)(walk(law), [1, 2], method, key=KEY)


@pytest.mark.slow
def test_an_observed_edge_that_a_parameter_moves_is_told():
    class Boxed(Autoregression):
        def observation(self, x, u):
            return sj.Uniform(x - self.r, x + self.r)

    def total(a, r):
        return sj.log_likelihood(Boxed(a, 1, r), [1, 2], sj.ParticleFilter(200), key=KEY)

    with pytest.warns(sj.ModelWarning, match="cannot feel an edge"):
        jax.grad(total, 1)(1.0, 2.0)
    with warnings.catch_warnings(action="error"):
        jax.grad(total, 0)(1.0, 2.0)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "gradient", [sj.gradients.PaRIS(), sj.gradients.Marginal()], ids=["paris", "marginal"]
)
def test_noise_that_is_singular_only_by_its_values_has_its_score(gradient):
    model = sj.models.LinearGaussian([[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]], [[1, 0]], [[1]], 0, np.eye(2))
    method = sj.ParticleFilter(500, gradient=gradient)
    score = jax.grad(lambda model, key: sj.log_likelihood(model, [np.nan, 1], method, key=key))
    assert_mean_close(
        jax.jit(jax.vmap(score, (None, 0)))(model, keys(100)).transition_matrix[:, 0], -0.213018
    )


@pytest.mark.slow
@pytest.mark.exhaustive(but=["1-0-observation--2"])
@pytest.mark.parametrize(
    ("q", "r", "name", "expected"), [(0, 1, "transition", 2.25), (1, 0, "observation", -2)]
)
def test_kalman_has_the_one_sided_derivative_at_no_noise(q, r, name, expected):
    model = sj.models.LinearGaussian([[1]], [[q]], [[1]], [[r]], 0, [[1]])
    score = jax.grad(sj.log_likelihood)(model, [1, 2, 3], sj.Kalman())
    assert_allclose(getattr(score, f"{name}_covariance"), expected, rtol=1e-5)
    if r:
        with pytest.warns(sj.ModelWarning, match="misses any change of its rank"):
            jax.grad(sj.log_likelihood)(model, [1, 2, 3], sj.ParticleFilter(100), key=KEY)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["2"])
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("size", [2, 5])
def test_every_derivative_of_a_singular_model_matches_differences(size):
    rng = np.random.default_rng(size)
    y, matrix, sensor = (
        rng.normal(size=(5, 2)),
        0.4 * rng.normal(size=(size, size)),
        rng.normal(size=(2, size)),
    )
    y[2, 0] = np.nan
    singular = [
        np.outer(root, root) for root in (rng.normal(size=size), rng.normal(size=2), rng.normal(size=size))
    ]

    def moved(at):
        return [one + step * np.eye(len(one)) for one, step in zip(singular, at, strict=True)]

    def ours(at):
        q, r, p = moved(at)
        results = sj.filter(
            sj.models.LinearGaussian(matrix, q, sensor, r, 0, p), sj.Panel([y[:2], y]), sj.Kalman()
        )
        return jnp.stack([results[1].log_likelihood, results[1].mean[3, 0], results[1].variance[3, 1]])

    def exact(at):
        q, r, p = moved(at)
        found = exact_gaussian(y, np.zeros(size), p, matrix, q, sensor, r)
        return np.array([found.log_likelihood, found.mean[3, 0], found.variance[3, 1]])

    assert_allclose(
        jax.jit(jax.jacrev(ours))(np.zeros(3)).T, slope(exact, np.zeros(3), 1e-8), rtol=1e-3, atol=1e-5
    )

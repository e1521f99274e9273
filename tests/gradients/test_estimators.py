import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import (
    Autoregression,
    Drifting,
    TwoStates,
    assert_mean_close,
    drifting_series,
    exact_autoregression,
    exact_drifting,
    exact_gaussian,
    keys,
    slope,
)

SCORE = [1.408284, 0.124260, -0.550296]


def weighted_scores(log_likelihood, at, exact_value, count=2000):
    """The score times the likelihood ratio, whose mean is the exact score at any number of particles."""
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))(
        jnp.array(at), keys(count)
    )
    return np.exp(values - exact_value)[:, None] * scores


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gradient": sj.gradients.Pathwise(), "threshold": 1},
        {"gradient": sj.gradients.Marginal(block_size=8)},
        {"gradient": sj.gradients.PaRIS()},
        {"proposal": sj.proposals.Linearised(), "look_ahead": sj.proposals.mean_look_ahead, "threshold": 1},
    ],
    ids=["default", "pathwise", "marginal", "paris", "auxiliary"],
)
@pytest.mark.slow(but=["default"])
@pytest.mark.exhaustive(but=["pathwise", "paris"])
def test_each_estimator_gives_the_score_in_parameters_and_inputs(options):
    y, u = drifting_series()
    method = sj.ParticleFilter(30, **options)

    def arguments(point):
        return point[3] * u, (point[0], point[1] * np.array([[0.5, 0.2], [0.2, 0.3]]), point[2])

    def estimate(point, key):
        inputs, parameters = arguments(point)
        return sj.log_likelihood(Drifting(*parameters), y, method, key=key, inputs=inputs)

    def exact(point):
        inputs, parameters = arguments(point)
        return exact_drifting(y, inputs, *parameters).log_likelihood

    at = [0.8, 1.0, 0.9, 1.0]
    assert_mean_close(weighted_scores(estimate, at, exact(at), 6000), slope(exact, at))


@pytest.mark.slow
def test_naive_differentiation_is_biased_where_the_default_is_not():
    def scores(gradient):
        method = sj.ParticleFilter(300, threshold=1, gradient=gradient)
        return weighted_scores(
            lambda p, key: sj.log_likelihood(Autoregression(*p), [1, 2, 3], method, key=key),
            [1.0] * 3,
            -5.231598,
        )

    assert_mean_close(scores(None), SCORE)
    with pytest.raises(AssertionError):
        assert_mean_close(scores(sj.gradients.Naive()), SCORE, num_errors=10)


@pytest.mark.slow
def test_filtered_means_have_their_derivative_and_keep_their_values():
    y = [1, np.nan, 2, 3]

    def last_mean(point, key):
        return sj.filter(Autoregression(*point), y, sj.ParticleFilter(5000, threshold=1), key=key).mean[-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last_mean), (None, 0)))(jnp.ones(3), keys(100))
    assert_mean_close(
        slopes, slope(lambda point: exact_autoregression(y, *point).mean[-1, 0], np.ones(3)), slack=1e-3
    )
    assert_allclose(values, jax.jit(jax.vmap(last_mean, (None, 0)))(jnp.ones(3), keys(100)), rtol=1e-5)


@pytest.mark.slow
def test_a_discrete_state_has_a_score():
    def exact(point):
        terms = []
        for path in itertools.product([0, 1], repeat=3):
            stays, rights = np.diff(path) == 0, np.equal(path, [1, 0, 1])
            terms.append(
                np.where(stays, point[0], 1 - point[0]).prod()
                * np.where(rights, point[1], 1 - point[1]).prod()
            )
        return np.log(0.5 * sum(terms))

    def estimate(point, key):
        return sj.log_likelihood(TwoStates(*point), [1, 0, 1], sj.ParticleFilter(8, threshold=1), key=key)

    assert_mean_close(weighted_scores(estimate, [0.9, 0.8], np.log(0.0818), 20_000), slope(exact, [0.9, 0.8]))


@pytest.mark.slow
def test_a_simulator_is_differentiated_pathwise():
    class Simulated(Autoregression):
        def transition(self, x, u):
            return sj.Simulator(lambda key: self.a * x + jnp.sqrt(self.q) * jax.random.normal(key))

    def estimate(point, key):
        return sj.log_likelihood(
            Simulated(*point), [1, np.nan, 3], sj.ParticleFilter(100, threshold=1), key=key
        )

    assert_mean_close(weighted_scores(estimate, [1.0] * 3, -3.953689), [1.163265, 0.224490, -0.163265])
    method = sj.ParticleFilter(10, gradient=sj.gradients.PaRIS())
    with pytest.raises(TypeError, match="needs a transition with a density"):
        jax.eval_shape(
            jax.grad(lambda model: sj.log_likelihood(model, [1, 2], method, key=keys(1)[0])), Simulated()
        )


@pytest.mark.slow
def test_singular_noise_is_differentiated_pathwise():
    F, Q, y = np.array([[1.0, 1], [0, 1]]), np.array([[0.25, 0.5], [0.5, 1]]), [0.5, 2.0, 5.0]

    def estimate(point, key):
        model = sj.models.LinearGaussian(point[0] * F, point[1] * Q, [[1, 0]], [[1]], [0, 0], np.eye(2))
        return sj.log_likelihood(model, y, sj.ParticleFilter(100), key=key)

    def exact(point):
        return exact_gaussian(y, [0, 0], np.eye(2), point[0] * F, point[1] * Q, [[1, 0]], 1).log_likelihood

    assert_mean_close(weighted_scores(estimate, [1.0, 1.0], exact([1, 1])), slope(exact, [1, 1]))


def test_simulated_integers_refuse_a_gradient_rather_than_give_zero():
    class Coin(TwoStates):
        def transition(self, x, u):
            return sj.Simulator(lambda key: jnp.where(jax.random.bernoulli(key, self.stay), x, 1 - x))

    score = eqx.filter_grad(
        lambda model: sj.log_likelihood(model, [1, 0], sj.ParticleFilter(10), key=keys(1)[0])
    )
    with pytest.raises(TypeError, match="no log_prob"):
        jax.eval_shape(score, Coin())


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_optimal_transport_gives_a_smooth_objective_near_the_true_one():
    method = sj.ParticleFilter(200, resampler=sj.resampling.OptimalTransport(), threshold=1)
    both = jax.jit(
        jax.value_and_grad(
            lambda point, key: sj.log_likelihood(Autoregression(*point), [1, 2, 3], method, key=key)
        )
    )
    key = jax.random.key(0)
    assert_allclose(
        both(np.ones(3), key)[1], slope(lambda point: both(point, key)[0], np.ones(3), 1e-4), rtol=1e-5
    )
    assert_mean_close([both(np.ones(3), key)[1] for key in keys(16)], SCORE, slack=0.05)


@pytest.mark.slow
def test_a_long_gradient_takes_little_memory():
    score = jax.grad(lambda model, y: sj.log_likelihood(model, y, sj.ParticleFilter(10_000), key=keys(1)[0]))
    compiled = jax.jit(score).lower(Autoregression(), np.zeros(10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6


@pytest.mark.slow
def test_segments_give_the_same_gradient(monkeypatch):
    y = np.sin(np.arange(37))
    monkeypatch.setattr("smcjax._numerics._loop._TAPE_BYTES", 0)
    gradient = jax.jit(jax.grad(lambda point: sj.log_likelihood(Autoregression(*point), y, sj.Kalman())))(
        jnp.ones(3)
    )
    assert_allclose(
        gradient, slope(lambda point: exact_autoregression(y, *point).log_likelihood, np.ones(3)), rtol=1e-4
    )

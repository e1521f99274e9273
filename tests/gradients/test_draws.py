"""Draws from a weighted cloud keep its derivative, where the law is not Gaussian too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from tests.reference import Autoregression, assert_mean_close, exact_gaussian, keys, slope

KEY = jax.random.key(0)


class Gained(sj.Model):
    damping: jax.Array = sj.real()
    scale: jax.Array = sj.positive()
    gain: jax.Array = sj.real()

    def initial(self):
        return sj.Normal(0, 1)

    def transition(self, x, u):
        return sj.Normal(self.damping * x, self.scale)

    def observation(self, x, u):
        return sj.Normal(self.gain * x, 0.7)


@pytest.mark.parametrize(
    "num_samples", [2000, pytest.param(1, marks=[pytest.mark.slow, pytest.mark.exhaustive])]
)
def test_the_mean_of_a_forecast_has_the_kalman_filters_gradient(num_samples):
    y, at = [1, 2, 1.5, 2.5, 2], np.array([0.8, 0.6, 1.0])

    @jax.jit
    @jax.grad
    def gradient(point, key):
        state = sj.filter(Gained(*point), y, sj.ParticleFilter(5000), key=key).state
        return sj.forecast(Gained(*point), state, 1, key=key, num_samples=num_samples).mean[0]

    def exact(point):
        return (
            point[2] * exact_gaussian([*y, np.nan], 0, 1, point[0], point[1] ** 2, point[2], 0.49).mean[-1, 0]
        )

    assert_allclose(slope(exact, at), [2.93, 0.68, 0.42], atol=0.01)
    assert_mean_close([gradient(at, key) for key in keys(400)], slope(exact, at), slack=0.01)


def test_draws_and_quantiles_of_a_skewed_cloud_follow_its_weights():
    """Fixed points, weighted to a gamma law whose shape is the parameter."""
    points = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, 2, scale=2).astype(np.float32)

    def summaries(shape):
        log_weights = jax.nn.log_softmax((shape - 2) * jnp.log(points) - points / 2)
        state = sj.ParticleState.placeholder(jax.ShapeDtypeStruct((), np.float32), len(points))
        state = state.replace(particles=jnp.asarray(points), log_weights=log_weights)
        draws = state.sample(KEY, 100_000)
        return jnp.array([jnp.sin(draws).mean(), *state.quantiles(np.array([0.1, 0.9]))])

    def exact(shape):
        return np.array([((1 - 1j) ** -shape[0]).imag, *stats.gamma.ppf([0.1, 0.9], shape[0])])

    assert_allclose(jax.jit(jax.jacrev(summaries))(3.0), slope(exact, [3.0])[0], rtol=0.03)


class Switching(sj.Model):
    """Two regimes, seen through noise with outliers."""

    stay: jax.Array = sj.interval(0, 1)
    outliers: jax.Array = sj.interval(0, 1)

    def initial(self):
        return sj.Categorical([0.5, 0.5])

    def transition(self, x, u):
        return sj.Categorical(jnp.where(jnp.arange(2) == x, self.stay, 1 - self.stay))

    def observation(self, x, u):
        shares = jnp.array([1 - self.outliers, self.outliers])
        return sj.Mixture(shares, [sj.Normal(3.0 * x, 1), sj.Normal(-2, 2)])


@pytest.mark.slow
def test_a_forecast_keeps_the_derivative_of_its_discrete_choices():
    y, at = np.array([0.5, 2.5]), np.array([0.8, 0.2])

    @jax.jit
    @jax.grad
    def gradient(point, key):
        state = sj.filter(Switching(*point), y, sj.FiniteState()).state
        return sj.forecast(Switching(*point), state, 2, key=key).mean[1]

    def exact(point):
        (stay, outliers), paths = point, np.array(list(itertools.product([0, 1], repeat=4)))
        seen = (1 - outliers) * stats.norm.pdf(y, 3 * paths[:, :2]) + outliers * stats.norm.pdf(y, -2, 2)
        weights = np.where(np.diff(paths) == 0, stay, 1 - stay).prod(axis=1) * seen.prod(axis=1)
        return (1 - outliers) * 3 * np.average(paths[:, -1], weights=weights) - 2 * outliers

    assert_mean_close([gradient(at, key) for key in keys(200)], slope(exact, at), slack=0.01)


class Counted(Autoregression):
    def observation(self, x, u):
        return sj.Poisson(jnp.exp(x))


def test_integers_and_ranks_are_told_that_they_have_no_derivative():
    method = sj.ParticleFilter(10)

    def forecast(model):
        return sj.forecast(model, method.init(model), 1, key=KEY).mean[0]

    def residual(model):
        return sj.diagnostics.residuals(model, [1, 0], method, key=KEY)[1]

    with pytest.warns(sj.ModelWarning, match="integers, which have no derivative"):
        jax.eval_shape(jax.grad(forecast), Counted())
    with pytest.raises(TypeError, match="ranks among draws"):
        jax.eval_shape(jax.grad(residual), Counted())

"""Small models, and exact answers from code that shares nothing with the package."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

import smcjax as sj


class Autoregression(sj.Model):
    """x_1 ~ N(0, 1), x_t ~ N(a x_{t-1}, q), y_t ~ N(x_t, r)."""

    a: jax.Array = sj.real(default=1)
    q: jax.Array = sj.positive(default=1)
    r: jax.Array = sj.positive(default=1)

    def initial(self):
        return sj.Normal(0, 1)

    def transition(self, x, u):
        return sj.Normal(self.a * x, jnp.sqrt(self.q))

    def observation(self, x, u):
        return sj.Normal(x, jnp.sqrt(self.r))


class TwoStates(sj.Model):
    """A hidden bit that stays with probability `stay`, and is seen rightly with probability `correct`."""

    stay: jax.Array = sj.interval(0, 1, default=0.9)
    correct: jax.Array = sj.interval(0, 1, default=0.8)

    def initial(self):
        return sj.Categorical([0.5, 0.5])

    def transition(self, x, u):
        return sj.Categorical(jnp.where(jnp.arange(2) == x, self.stay, 1 - self.stay))

    def observation(self, x, u):
        return sj.Categorical(jnp.where(jnp.arange(2) == x, self.correct, 1 - self.correct))


class Drifting(sj.Model):
    """Linear and Gaussian, but not easy: it varies in time, lies far from zero and has correlated noise.

    u is a number for each step. The state and the observation both have two entries.
    """

    damping: jax.Array = sj.real(default=0.8)
    noise: jax.Array = sj.covariance(default=((0.5, 0.2), (0.2, 0.3)))
    sensor_scale: jax.Array = sj.positive(default=0.9)

    def initial(self):
        return sj.MultivariateNormal([100.0, -20.0], [[2.0, 0.6], [0.6, 1.0]])

    def transition(self, x, u):
        centre = jnp.array([100.0, -20.0])
        matrix = jnp.array([[self.damping, u], [-0.1, 0.7]])
        return sj.MultivariateNormal(centre + matrix @ (x - centre), self.noise)

    def observation(self, x, u):
        matrix = jnp.array([[1.0, 0.5], [u, -1.0]])
        return sj.MultivariateNormal(matrix @ x, self.sensor_scale**2 * jnp.array([[1.0, 0.4], [0.4, 2.0]]))


class Exact(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # (T, d), filtered
    variance: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_variance: np.ndarray
    smoothed_covariance: np.ndarray  # (T d, T d)


def exact_gaussian(y, initial_mean, initial_covariance, F, Q, H, R, offset=0.0, *, filtered=True):
    """Condition the joint Gaussian of all states and observations, with no recursion.

    y is (T,) or (T, m), with NaN where missing. F, Q, H, R and the transition's offset may have a time axis.
    """
    y = np.asarray(y, float).reshape(len(y), -1)
    (steps, m), d = y.shape, np.size(initial_mean)
    F, Q = (np.broadcast_to(np.asarray(matrix, float), (steps, d, d)) for matrix in (F, Q))
    H, R = np.broadcast_to(H, (steps, m, d)), np.broadcast_to(R, (steps, m, m))
    differences = np.eye(steps * d)
    for t in range(1, steps):
        differences[t * d : (t + 1) * d, (t - 1) * d : t * d] = -F[t]
    paths = np.linalg.inv(differences)
    mean = paths @ np.concatenate([np.ravel(initial_mean), np.broadcast_to(offset, (steps, d))[1:].ravel()])
    covariance = paths @ block_diag(np.reshape(initial_covariance, (d, d)), *Q[1:]) @ paths.T

    def given(count):
        seen = ~np.isnan(y.ravel()) & (np.arange(y.size) < count * m)
        if not seen.any():
            return 0.0, mean, covariance
        sensor = block_diag(*H)[seen]
        spread = sensor @ covariance @ sensor.T + block_diag(*R)[np.ix_(seen, seen)]
        gain = np.linalg.solve(spread, sensor @ covariance).T
        residual = y.ravel()[seen] - sensor @ mean
        log_likelihood = multivariate_normal.logpdf(residual, cov=spread)
        return log_likelihood, mean + gain @ residual, covariance - gain @ sensor @ covariance

    # Conditioning on every prefix is slow for a long series.
    posteriors = [given(t + 1) for t in range(steps)] if filtered else [given(steps)] * steps
    means = np.array([posterior[1].reshape(steps, d) for posterior in posteriors])
    variances = np.array([np.diag(posterior[2]).reshape(steps, d) for posterior in posteriors])
    now = np.arange(steps)
    log_likelihood, _, joint = posteriors[-1]
    moments = (means[now, now], variances[now, now]) if filtered else (None, None)
    return Exact(log_likelihood, *moments, means[-1], variances[-1], joint)


def exact_flat(y, initial_mean, initial_covariance, flat, F, Q, H, R):
    """The same with a flat law on some entries of the first state, by generalised least squares."""
    y = np.asarray(y, float).reshape(len(y), -1)
    (steps, m), d, seen = y.shape, np.size(initial_mean), ~np.isnan(y.ravel())

    def prior(mean):
        return exact_gaussian(np.nan * y, mean, initial_covariance, F, Q, H, R, filtered=False)

    proper = prior(initial_mean)
    mean, covariance = proper.smoothed_mean.ravel(), proper.smoothed_covariance
    loadings = np.column_stack([prior(np.eye(d)[entry]).smoothed_mean.ravel() for entry in flat])
    sensor = block_diag(*np.broadcast_to(H, (steps, m, d)))[seen]
    spread = (
        sensor @ covariance @ sensor.T + block_diag(*np.broadcast_to(R, (steps, m, m)))[np.ix_(seen, seen)]
    )
    design, residual = sensor @ loadings, y.ravel()[seen] - sensor @ mean
    uncertainty = np.linalg.inv(design.T @ np.linalg.solve(spread, design))
    best = uncertainty @ design.T @ np.linalg.solve(spread, residual)
    volume = np.linalg.slogdet(2 * np.pi * uncertainty)[1] / 2
    log_likelihood = multivariate_normal.logpdf(residual - design @ best, cov=spread) + volume
    gain = np.linalg.solve(spread, sensor @ covariance).T
    left = loadings - gain @ design
    joint = covariance - gain @ sensor @ covariance + left @ uncertainty @ left.T
    means = (mean + gain @ residual + left @ best).reshape(steps, d)
    return Exact(log_likelihood, None, None, means, np.diag(joint).reshape(steps, d), joint)


def exact_autoregression(y, a=1.0, q=1.0, r=1.0):
    return exact_gaussian(y, 0.0, 1.0, a, q, 1.0, r)


def exact_drifting(y, u, damping=0.8, noise=((0.5, 0.2), (0.2, 0.3)), sensor_scale=0.9):
    centre = np.array([100.0, -20.0])
    F = np.array([[[damping, row], [-0.1, 0.7]] for row in u])
    H = np.array([[[1.0, 0.5], [row, -1.0]] for row in u])
    R = sensor_scale**2 * np.array([[1.0, 0.4], [0.4, 2.0]])
    return exact_gaussian(y, centre, [[2.0, 0.6], [0.6, 1.0]], F, noise, H, R, centre - F @ centre)


def exact_volatility(returns, mean, persistence, scale):
    """The log-likelihood of the stochastic volatility model, by quadrature on a grid."""
    spread = scale / np.sqrt(1 - persistence**2)
    grid, width = np.linspace(mean - 8 * spread, mean + 8 * spread, 400, retstep=True)
    kernel = width * norm.pdf(grid[:, None], mean + persistence * (grid - mean), scale)
    masses, total = width * norm.pdf(grid, mean, spread), 0.0
    for likelihoods in norm.pdf(returns[:, None], 0, np.exp(grid / 2)):
        total += np.log(masses @ likelihoods)
        masses = kernel @ (masses * likelihoods) / (masses @ likelihoods)
    return total


def drifting_series():
    """Six observations for `Drifting`, with a missing entry and a missing step, and their inputs."""
    u = np.array([0.3, -0.4, 0.5, 0.1, -0.2, 0.6])
    errors = np.array([[1.2, -0.7], [0.4, np.nan], [-1.5, 1.9], [np.nan, np.nan], [2.1, 0.3], [0.8, -1.4]])
    return np.stack([np.full(6, 90.0), 100 * u + 20], axis=1) + errors, u


def slope(function, at, step=1e-5):
    """The gradient of a NumPy function by central differences."""
    at = np.asarray(at, float)
    return np.array([(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(len(at))])


def assert_mean_close(draws, expected, *, num_errors=4.5, slack=0.0):
    """The mean over the leading axis is within `num_errors` standard errors, plus `slack` for known bias."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    gap = np.abs(draws.mean(axis=0) - expected)
    assert np.all(gap <= num_errors * error + slack), f"mean {draws.mean(axis=0)} ± {error}, not {expected}"


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)

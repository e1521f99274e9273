"""A posterior over two parameters of a linear Gaussian model, and its exact answers on a grid."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import smcjax as sj

Y = np.array([0.4, 2.1, 1.2, np.nan, 3.3, 1.9, -0.2, 1.5])
U = np.array([0.0, 1.0, -0.5, 0.8, 1.2, -1.0, -0.7, 0.6])


class Driven(sj.Model):
    """x_t ~ N(a x_{t-1} + u_t, q), y_t ~ N(x_t, r). The parameter `slope` is a, measured in `unit`."""

    slope: jax.Array = sj.real()
    r: jax.Array = sj.positive()
    q: jax.Array = sj.positive(default=0.7)
    unit: jax.Array = sj.positive(default=1)

    def initial(self):
        return sj.Normal(0, jnp.sqrt(1 + self.r))

    def transition(self, x, u):
        return sj.Normal(self.slope * self.unit * x + u, jnp.sqrt(self.q))

    def observation(self, x, u):
        return sj.Normal(x, jnp.sqrt(self.r))


SETTINGS = {"inputs": U, "frozen": ("q", "unit")}


def log_prior(model):
    """a ~ N(0.3, 0.5^2) and r ~ Gamma(2, 1)."""
    return -2 * (model.slope * model.unit - 0.3) ** 2 + jnp.log(model.r) - model.r


def sample_prior(key):
    noise = sj.Normal(jnp.zeros(5), 1).sample(key)
    return Driven(0.3 + 0.5 * noise[0], jnp.sum(noise[1:] ** 2) / 2)


class Exact(NamedTuple):
    log_evidence: np.ndarray  # (T,)
    moments: np.ndarray  # (T, 4): the running posterior means of a, r, a^2 and r^2
    path: np.ndarray  # (T,), the posterior mean of the states


@functools.cache
def exact(restart=None):
    """With `restart`, a second, independent series begins at that row."""
    slopes, log_variances = np.linspace(-2.7, 3.3, 301), np.linspace(-9, 4, 261)
    a, r = np.meshgrid(slopes, np.exp(log_variances))
    mass = norm.pdf(a, 0.3, 0.5) * r**2 * np.exp(-r) * np.diff(slopes)[0] * np.diff(log_variances)[0]
    mean, variance, evidence, moments, steps = 0 * a, 1 + r, [], [], []
    for t, y in enumerate(Y):
        if t:
            mean, variance = a * mean + U[t], a**2 * variance + 0.7
        predicted = mean, variance
        if t == restart:
            mean, variance, predicted = 0 * a, 1 + r, (0, np.inf)
        if not np.isnan(y):
            mass = mass * norm.pdf(y, mean, np.sqrt(variance + r))
            mean, variance = mean + variance / (variance + r) * (y - mean), variance * r / (variance + r)
        evidence.append(mass.sum())
        moments.append([np.average(value, weights=mass) for value in (a, r, a**2, r**2)])
        steps.append((mean, variance, *predicted))
    smoothed = [mean]
    for (mean, variance, *_), (*_, next_mean, next_variance) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        smoothed.insert(0, mean + variance * a / next_variance * (smoothed[0] - next_mean))
    path = [np.average(value, weights=mass) for value in smoothed]
    return Exact(np.log(evidence), np.array(moments), np.array(path))

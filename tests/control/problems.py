"""Control problems, and their exact answers from code that shares nothing with the package."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj

DYNAMICS = np.array([[0.9, 0.3], [-0.2, 0.8]])
START = np.array([[2.0, 0.5], [0.5, 1.0]])


class Pointing(sj.Model):
    """A sensor looks along the angle u[0] with effort u[1], which sharpens it but shakes the state."""

    unit: jax.Array = sj.positive(default=1)

    def initial(self):
        return sj.MultivariateNormal([30.0, -10.0], START)

    def transition(self, x, u):
        _, effort = u / self.unit
        return sj.Normal(DYNAMICS @ x + 0.2 * effort, 0.5 * jnp.sqrt(1 + effort**2))

    def observation(self, x, u):
        angle, effort = u / self.unit
        offset = x - jnp.array([28.0, -14.0])
        seen = jnp.cos(angle) * offset[0] + jnp.sin(angle) * offset[1]
        return sj.Normal(seen, jnp.sqrt(0.5 + 0.5 * (effort - 1) ** 2))


def exact_pointing(actions, discount=1.0, weights=((1, 0), (0, 1)), information=False, covariance=None):
    """By the Riccati recursion. `covariance` is that of a filter which the actions continue."""
    actions, weights, total = np.reshape(actions, (-1, 2)), np.atleast_2d(weights), 0.0
    for angle, effort in actions:
        shaking = 0.25 * (1 + effort**2) * np.eye(2)
        covariance = START if covariance is None else DYNAMICS @ covariance @ DYNAMICS.T + shaking
        direction, noise = np.array([np.cos(angle), np.sin(angle)]), 0.5 + 0.5 * (effort - 1) ** 2
        cross = covariance @ direction
        spread = direction @ cross + noise
        covariance = covariance - np.outer(cross, cross) / spread
        cost = -0.5 * np.log(spread / noise) if information else np.trace(weights @ covariance @ weights.T)
        total = discount * total + cost
    return total


class Plant(sj.Model):
    """The unstable plant of Kantas's section 5.5."""

    growth: jax.Array = sj.real(default=1.7)
    authority: jax.Array = sj.real(default=1)
    noise: jax.Array = sj.positive(default=4)
    sensor_noise: jax.Array = sj.positive(default=3)

    def initial(self):
        return sj.Normal(0.0, self.noise)

    def transition(self, x, u):
        return sj.Normal(self.growth * x + self.authority * u, self.noise)

    def observation(self, x, u):
        return sj.Normal(x, self.sensor_noise)


class Gain(eqx.Module):
    gain: jax.Array = sj.real()

    def __call__(self, x):
        return self.gain * x


def quadratic(x, u):
    return 2 * x**2 + u**2 / 2


def exact_risk_cost(gain, risk, growth=1.7, authority=1.0):
    """Iterate the risk-sensitive Riccati equation, which blows up where the cost is infinite."""
    curvature = 0.0
    for _ in range(2000):
        if 16 * risk * curvature >= 1:
            return np.inf
        curvature = 4 + gain**2 + (growth + authority * gain) ** 2 * curvature / (1 - 16 * risk * curvature)
    return -np.log1p(-16 * risk * curvature) / (2 * risk) if risk else 8 * curvature

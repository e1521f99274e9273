"""Proposals for parameters, and how they learn the shape of a posterior during warm-up.

Haario, Saksman and Tamminen 2001, An Adaptive Metropolis Algorithm; Andrieu and Thoms 2008, A Tutorial on
Adaptive MCMC, Algorithm 4.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _random
from smcjax._numerics._linalg import matmul, solve_lower, triangular

_DEGREES_OF_FREEDOM = 5


class Shape(NamedTuple):
    """A (d,) mean and a (d, d) triangular factor of a covariance."""

    mean: Array
    factor: Array

    def whiten(self, offset: Array) -> Array:
        return solve_lower(self.factor, offset)

    def draw(self, key: Array) -> Array:
        """A multivariate Student-t draw. Its tails are heavier than those of most posteriors."""
        normal_key, radius_key = _random.split(key)
        spread = jnp.sqrt(jnp.mean(_random.normal(radius_key, (_DEGREES_OF_FREEDOM,)) ** 2))
        return self.mean + matmul(self.factor, _random.normal(normal_key, self.mean.shape)) / spread

    def log_density(self, position: Array) -> Array:
        """That of `draw`, up to a constant."""
        distance = jnp.sum(self.whiten(position - self.mean) ** 2)
        return -0.5 * (_DEGREES_OF_FREEDOM + len(position)) * jnp.log1p(distance / _DEGREES_OF_FREEDOM)

    def absorb(self, positions: Array, count: Array) -> Self:
        """Take in the chains' (C, d) positions after `count` others. Late ones weigh most, like count^3."""
        gain = 4 / (count + 50 + 10 * len(self.mean))
        offsets = positions - self.mean[None]
        factor = triangular(jnp.sqrt(1 - gain) * self.factor, jnp.sqrt(gain / len(positions)) * offsets.T)
        return type(self)(self.mean + gain * offsets.mean(axis=0), factor)


class Steps(NamedTuple):
    """A random-walk step size for each coordinate on its own. It crosses ten decades in about 50 updates."""

    log_sizes: Array  # (d,)
    crossings: Array  # (d,), how often the acceptance has passed from one side of its target to the other
    last_error: Array  # (d,)

    @classmethod
    def around(cls, position: Array) -> Self:
        zeros = jnp.zeros_like(position)
        return cls(jnp.log(jnp.maximum(jnp.abs(position), 1.0)) + math.log(0.1), zeros, zeros)

    def draw(self, key: Array, position: Array, coordinate: Array) -> Array:
        step = jnp.exp(self.log_sizes) * _random.normal(key)
        return position + jnp.where(jnp.arange(len(position)) == coordinate, step, 0.0)

    def adapt(self, coordinates: Array, acceptances: Array, target: float) -> Self:
        """Learn from the chains' (C,) moves. The gain falls only when the error changes sign (Kesten)."""
        moved = coordinates[:, None] == jnp.arange(len(self.log_sizes))[None]
        visits = moved.sum(axis=0)
        error = jnp.where(moved, acceptances[:, None] - target, 0.0).sum(axis=0) / jnp.maximum(visits, 1)
        crossings = self.crossings + (error * self.last_error < 0)
        log_sizes = self.log_sizes + 3 * error / (1 + crossings) ** 0.75
        return type(self)(log_sizes, crossings, jnp.where(visits > 0, error, self.last_error))

"""Stochastic volatility (Taylor 1982; Kim, Shephard and Chib 1998)."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax.distributions import Normal
from smcjax.model._model import Model
from smcjax.model._parameters import interval, positive, real

__all__ = ["StochasticVolatility"]


class StochasticVolatility(Model):
    """The stochastic volatility (SV) model (Taylor 1982; Kim, Shephard and Chib 1998).

    Returns are Gaussian with mean zero. The state is their log variance, a stationary AR(1).

    Args:
        mean: The stationary mean of the log variance.
        persistence: The AR(1) coefficient, between -1 and 1.
        scale: The s.d. of the log variance's innovations.
    """

    mean: Array = real()
    persistence: Array = interval(-1, 1)
    scale: Array = positive()

    def initial(self) -> Normal:
        return Normal(self.mean, self.scale / jnp.sqrt(1 - self.persistence**2))

    def transition(self, x: Array, u: PyTree) -> Normal:
        return Normal(self.mean + self.persistence * (x - self.mean), self.scale)

    def observation(self, x: Array, u: PyTree) -> Normal:
        return Normal(0.0, jnp.exp(x / 2))

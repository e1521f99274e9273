"""A model for reverting.toml."""

import jax.numpy as jnp
from jax import Array

import smcjax as sj


class Reverting(sj.Model):
    """An Ornstein-Uhlenbeck process, seen in noise at any times."""

    mean: Array = sj.real()
    time_scale: Array = sj.positive()
    state_scale: Array = sj.positive()
    observation_scale: Array = sj.positive()

    def initial(self) -> sj.Normal:
        return sj.Normal(self.mean, self.state_scale)

    def transition(self, x: Array, u: dict[str, Array]) -> sj.Normal:
        kept = jnp.exp(-u["elapsed"] / self.time_scale)
        return sj.Normal(self.mean + kept * (x - self.mean), self.state_scale * jnp.sqrt(1 - kept**2))

    def observation(self, x: Array, u: dict[str, Array]) -> sj.Normal:
        return sj.Normal(x, self.observation_scale)

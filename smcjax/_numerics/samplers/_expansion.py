"""Counts with a large variance in float32, from one normal draw and with no rejection.

A count is the nearest whole number to a smooth variable whose cumulants are its own less Sheppard's
corrections. That variable's quantile is a series in 1 / deviation (Cornish and Fisher 1938), as in Giles
2016, Algorithm 955. From `EXPANSION_FROM` on, what the series leaves out is below the rounding of float32.
"""

import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _random
from smcjax._numerics.samplers._batch import Seed
from smcjax._numerics.samplers._limits import to_integer


def draw(seed: Seed, mean: Array, probability: Array | float) -> Array:
    """With a probability of 0 it is Poisson."""
    whole = jnp.floor(mean)
    offset = quantile(_random.normal_of(*seed), mean * (1 - probability), probability)
    return to_integer(whole) + to_integer(jnp.floor(offset + (mean - whole + 0.5)))


def quantile(normal: Array, variance: Array, probability: Array | float) -> Array:
    """The smooth variable's departure from the mean, at a normal score."""
    skew, share, square = 1 - 2 * probability, probability * (1 - probability), normal**2
    deviation = jnp.sqrt(variance)
    step = 1 / deviation
    first = skew * (square - 1) * (1 / 6)
    second = normal * ((14 * share - 2) - (1 + 2 * share) * square) * (1 / 72)
    third = skew * (2 + share) * (square * (3 * square + 7) - 16) * (1 / 1620)
    return deviation * normal + (first + step * (second + step * third))

"""Arithmetic that the samplers share."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of coefficients[i] x^i, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total

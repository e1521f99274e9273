"""Arithmetic on coordinates that may be angles.

A `period` is None when no coordinate is an angle. Otherwise it is an array, infinite at the others.
"""

import math

import jax.numpy as jnp
from jax import Array


def wrap(value: Array, period: Array | None) -> Array:
    """The equivalent of `value` within half a period of zero."""
    if period is None:
        return value
    is_angle, finite_period = _finite(period)
    return jnp.where(is_angle, value - finite_period * jnp.round(value / finite_period), value)


def circular_mean(weights: Array, values: Array, period: Array) -> Array:
    """The direction of the weighted resultant over the leading axis; zero where there is no angle."""
    is_angle, finite_period = _finite(period)
    radians = jnp.where(is_angle[None], values, 0.0) * (2 * math.pi / finite_period[None])
    sine = jnp.tensordot(weights, jnp.sin(radians), 1)
    cosine = jnp.tensordot(weights, jnp.cos(radians), 1)
    return jnp.arctan2(sine, cosine) * finite_period / (2 * math.pi)


def unwrap(weights: Array, rows: Array, period: Array | None) -> Array:
    """The (N, d) rows, with each angle within half a period of its weighted mean direction."""
    if period is None:
        return rows
    direction = circular_mean(weights, rows, period)[None]
    return jnp.where(jnp.isfinite(period)[None], direction + wrap(rows - direction, period[None]), rows)


def _finite(period: Array) -> tuple[Array, Array]:
    is_angle = jnp.isfinite(period)
    return is_angle, jnp.where(is_angle, period, 1.0)

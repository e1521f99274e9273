"""Exact integer arithmetic for resampling, in the forms that are fast on CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics._linalg import matmul
from smcjax._numerics._platform import by_platform

_BLOCK = 16
_FLOAT32_INTEGERS = 2**24


@functools.partial(jax.jit, static_argnums=1, inline=True)
def prefix_sum(values: Array, bound: int) -> Array:
    """The int32 running totals of whole numbers that are not negative. No total may exceed `bound`."""

    def as_integers(values: Array) -> Array:
        return values if values.dtype == np.int32 else nearest_integer(values, 0, bound)

    def on_cpu(values: Array) -> Array:
        # Float products are the faster, and are exact while every total is a float32 integer.
        if bound > _FLOAT32_INTEGERS:
            return _in_blocks(as_integers(values))
        return nearest_integer(_in_blocks(values.astype(np.float32)), 0, bound)

    return by_platform(
        values, cpu=on_cpu, accelerator=lambda values: jnp.cumsum(as_integers(values), dtype=np.int32)
    )


def nearest_integer(values: Array, low: int, high: int) -> Array:
    """Floats from `low` to `high`, rounded to int32."""
    # An accelerator needs no trick, and in float64 XLA's GPU compiler gets this one wrong (JAX 0.11.2).
    return by_platform(
        values,
        cpu=lambda values: from_low_bits(values, low, high),
        accelerator=lambda values: jnp.round(values).astype(np.int32),
    )


def from_low_bits(values: Array, low: int, high: int) -> Array:
    """`nearest_integer` with no cast, which would guard against overflow one entry at a time.

    Adding a large constant leaves the integer in the low bits instead, and runs in vector instructions.
    """
    span = 2 ** jnp.finfo(values.dtype).nmant
    if high - low >= span:
        upper = jnp.floor(values * 2.0**-15)
        lower = from_low_bits(values - upper * 2.0**15, 0, 2**15)
        return (from_low_bits(upper, -(2**16), 2**16) << 15) + lower
    constant = np.array(span - low, values.dtype)
    integer = np.dtype(f"int{8 * constant.itemsize}")
    return (lax.bitcast_convert_type(values + constant, integer) - constant.view(integer)).astype(np.int32)


def _in_blocks(values: Array) -> Array:
    """Blocks times a triangular matrix, which on CPU takes a fraction of the time of `cumsum`."""
    size = len(values)
    if size <= 4 * _BLOCK:
        return matmul(values, np.tri(size, dtype=values.dtype).T)
    blocks = jnp.pad(values, (0, -size % _BLOCK)).reshape(-1, _BLOCK)
    within = matmul(blocks, np.tri(_BLOCK, dtype=values.dtype).T)
    totals = within[:, -1]
    return (within + (_in_blocks(totals) - totals)[:, None]).ravel()[:size]

"""Exact prefix sums of integers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._linalg import matmul

_BLOCK = 16
_FLOAT32_INTEGERS = 2**24


def prefix_sum(values: Array, bound: int) -> Array:
    """The running totals of int32 `values` that are not negative. No total may exceed `bound`."""

    def on_cpu(values: Array) -> Array:
        # Float products are the faster, and are exact while every total is a float32 integer.
        working_type = np.float32 if bound <= _FLOAT32_INTEGERS else np.int32
        return _in_blocks(values.astype(working_type)).astype(np.int32)

    return lax.platform_dependent(
        values, cpu=on_cpu, default=lambda values: jnp.cumsum(values, dtype=np.int32)
    )


def _in_blocks(values: Array) -> Array:
    """Blocks times a triangular matrix, which on CPU takes a fraction of the time of `cumsum`."""
    size = len(values)
    if size <= 4 * _BLOCK:
        return matmul(values, np.tri(size, dtype=values.dtype).T)
    blocks = jnp.pad(values, (0, -size % _BLOCK)).reshape(-1, _BLOCK)
    within = matmul(blocks, np.tri(_BLOCK, dtype=values.dtype).T)
    totals = within[:, -1]
    return (within + (_in_blocks(totals) - totals)[:, None]).ravel()[:size]

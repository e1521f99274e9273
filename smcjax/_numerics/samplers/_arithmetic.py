"""Arithmetic that the samplers share, in forms that run in vector instructions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._trees import as_float
from smcjax._numerics.cpu import nearest_integer


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of coefficients[i] x^i, by Horner's rule."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def largest_integer() -> int:
    """The largest count that the default integer type holds."""
    return int(np.iinfo(jnp.result_type(int)).max)


def to_integer(whole: Array) -> Array:
    """Floats that are whole numbers within range, in the default integer type. 2^31 wraps round in int32."""
    return nearest_integer(whole, -(2**31), 2**31) if whole.dtype == np.float32 else whole.astype(int)


def as_count(value: Any) -> Array:
    """Counts in the default integer type with all their digits; negative where the value is no such count."""
    if is_concrete(value):
        host = np.asarray(value)
        if host.dtype.kind in "biu":
            host = host.astype(np.int64)
            fits = host <= largest_integer()
        else:
            host = host.astype(float)
            fits = (host < largest_integer() + 1.0) & (np.floor(host) == host)
        return jnp.asarray(np.where(fits & (host >= 0), host, -1).astype(jnp.result_type(int)))
    value = jax.lax.stop_gradient(jnp.asarray(value))
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(int)
    value = as_float(value)
    fits = (value >= 0) & (value < largest_integer() + 1.0) & (jnp.floor(value) == value)
    return jnp.where(fits, to_integer(value), -1)

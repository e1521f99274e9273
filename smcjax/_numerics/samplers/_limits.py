"""Counts in the default integer type: keeping their digits, and refusing those that do not fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._checks import check_values, is_concrete
from smcjax._numerics._trees import as_float
from smcjax._numerics.cpu import from_low_bits
from smcjax._numerics.cpu._compile import is_compiling


def largest_integer() -> int:
    """The largest count that the default integer type holds."""
    return int(np.iinfo(jnp.result_type(int)).max)


def to_integer(whole: Array) -> Array:
    """Floats that are whole numbers within range, in the default integer type. 2^31 wraps round in int32."""
    return from_low_bits(whole, -(2**31), 2**31) if whole.dtype == np.float32 else whole.astype(int)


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


def split_count(value: Any) -> tuple[Array, Array]:
    """Counts as floats, and what integers lose by that rounding. Floats alone can be differentiated."""
    if is_concrete(value):
        host = np.asarray(value)
        nearest = host.astype(jnp.result_type(float))
        lost = host.astype(np.longdouble) - nearest
        return as_float(nearest), as_float(lost.astype(float))
    value = jnp.asarray(value)
    rounded = as_float(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        return rounded, jnp.zeros_like(rounded)
    return rounded, as_float(value.astype(int) - to_integer(rounded))


def join_count(rounded: Array, lost: Array) -> Array:
    """The integers that `split_count` took apart; negative where they are no counts that fit."""
    rounded, lost = jax.lax.stop_gradient((rounded, lost))
    # The largest integers round up to just past the range.
    is_count = (fits(rounded) | ((rounded == largest_integer() + 1.0) & (lost < 0))) & (
        jnp.floor(rounded) == rounded
    )
    return jnp.where(is_count, to_integer(rounded) + to_integer(lost), -1)


def reach(mean: Array, concentration: Array | None = None) -> Array:
    """What a Poisson or negative binomial count exceeds with a probability under 1e-8. NaN if mean < 0."""
    scale = 0.0 if concentration is None else mean / concentration
    return mean + 7 * jnp.sqrt(mean) * jnp.sqrt(1 + scale) + 20 * (1 + scale)


def fits(count: Array) -> Array:
    """Whether a float lies in the range of counts that the integer type holds."""
    return (count >= 0) & (count < largest_integer() + 1.0)


def refuse_overflow(name: str, count: Any, lost: Any = 0) -> None:
    """Raise if a count is known to be too large for the integer type.

    Not while compiling, since a law is also traced only to learn its shape, and its density has no limit.
    """
    if not is_concrete((count, lost)) or is_compiling():
        return
    exact = np.asarray(count, float) + np.asarray(lost)
    check_values(name, exact, lambda count: ~(count > largest_integer()), overflow_remedy())


def overflow_remedy() -> str:
    """The limit on a count and the way round it, to follow "must be" in a message."""
    dtype = jnp.result_type(int)
    wider = 'call jax.config.update("jax_enable_x64", True) first, or ' if dtype == np.int32 else ""
    return f"at most {largest_integer():,} to fit {dtype} ({wider}use sj.Normal for counts so large)"


def invalid_unless(is_valid: Array, counts: Array) -> Array:
    """An integer cannot be NaN, so a draw that failed is as far from any count as it can be."""
    return jnp.where(is_valid, counts, -largest_integer() - 1)

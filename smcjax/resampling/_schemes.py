"""Unbiased resamplers: `resampler(key, weights, num_samples)` returns the ancestors' indices.

`weights` has shape (N,), is not negative, and need not sum to 1. `num_samples` defaults to N. Memory
is O(N), and a particle of weight zero is never chosen. The schemes are those compared by Douc, Cappé
and Moulines (2005, Comparison of Resampling Schemes for Particle Filtering).

A float32 running total stops registering small weights long before ten million particles. So weights
are rounded at random, without bias, to integers, and everything after that is exact.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._settings import verb
from smcjax._numerics.cpu import by_platform, materialise, nearest_integer, prefix_sum

__all__ = ["multinomial", "residual", "stratified", "systematic"]

_TOTAL_BITS = 30
# Totals that float32 holds exactly are summed faster, and still divide an offspring into 64 parts or more.
_FLOAT_BITS, _FLOAT_SIZE = 23, 2**17
_MAX_SAMPLES = 2**28
_GOLDEN_STEP = np.uint32(0x9E3779B9)


@verb
def systematic(key: Array, weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Systematic resampling: evenly spaced points with one random offset.

    Unbiased, and the fastest scheme. See Douc, Cappé and Moulines (2005).

    Args:
        key: A JAX key.
        weights: (N,) finite weights, not negative, with any positive sum. A weight of zero is never chosen.
        num_samples: How many to draw. None means N. Neither may exceed 2^28.

    Returns:
        (num_samples,) int32 indices of the ancestors, sorted.
    """
    weights, num_samples = _prepare(weights, num_samples)
    offset, dither = materialise(lambda: _random.bits(_random.as_key(key), ()))
    return _systematic(weights, num_samples, offset, dither)


@verb
def stratified(key: Array, weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Stratified resampling: one independent point in each of `num_samples` equal strata.

    Unbiased. See Douc, Cappé and Moulines (2005).

    Args:
        key: A JAX key.
        weights: (N,) finite weights, not negative, with any positive sum. A weight of zero is never chosen.
        num_samples: How many to draw. None means N. Neither may exceed 2^28.

    Returns:
        (num_samples,) int32 indices of the ancestors, sorted.
    """
    weights, num_samples = _prepare(weights, num_samples)
    offset_key, dither_key = _random.split(_random.as_key(key))
    shift = _fraction_bits(num_samples, len(weights))
    totals = _running_totals(weights, num_samples << shift, _random.bits(dither_key, ())[0])
    # Only the point of the stratum in which a total ends decides how many points lie below it.
    offsets, _ = _random.threefry(offset_key, (totals >> shift).astype(np.uint32), jnp.uint32(0))
    return _ancestors((totals + _top_bits(offsets, shift)) >> shift, num_samples)


@verb
def multinomial(key: Array, weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Multinomial resampling: independent draws by weight.

    Unbiased. A binary search makes it the slowest scheme. See Douc, Cappé and Moulines (2005).

    Args:
        key: A JAX key.
        weights: (N,) finite weights, not negative, with any positive sum. A weight of zero is never chosen.
        num_samples: How many to draw. None means N. Neither may exceed 2^28.

    Returns:
        (num_samples,) int32 indices of the ancestors, in no order.
    """
    weights, num_samples = _prepare(weights, num_samples)
    point_key, dither_key = _random.split(_random.as_key(key))
    totals = _running_totals(weights, 2**_TOTAL_BITS, _random.bits(dither_key, ())[0])
    points = _top_bits(_random.bits(point_key, (num_samples,))[0], _TOTAL_BITS)
    search = functools.partial(jnp.searchsorted, totals, points, side="right")
    return by_platform(cpu=search, accelerator=lambda: search(method="scan_unrolled")).astype(np.int32)


@verb
def residual(key: Array, weights: ArrayLike, num_samples: int | None = None) -> Array:
    """Residual resampling: the whole part of each expected count, then multinomial draws on the fractions.

    Unbiased. See Douc, Cappé and Moulines (2005).

    Args:
        key: A JAX key.
        weights: (N,) finite weights, not negative, with any positive sum. A weight of zero is never chosen.
        num_samples: How many to draw. None means N. Neither may exceed 2^28.

    Returns:
        (num_samples,) int32 indices of the ancestors: the whole parts, sorted, and then the draws.
    """
    weights, num_samples = _prepare(weights, num_samples)
    expected = weights / weights.sum() * num_samples
    whole = jnp.floor(expected)
    ends = prefix_sum(whole.astype(np.int32), 2 * num_samples)
    fractions = expected - whole
    drawn = multinomial(key, jnp.where(fractions.sum() > 0, fractions, weights), num_samples)
    return jnp.where(jnp.arange(num_samples) < ends[-1], _ancestors(ends, num_samples), drawn)


def _prepare(weights: ArrayLike, num_samples: int | None) -> tuple[Array, int]:
    check_values("Each weight", weights, lambda w: np.isfinite(w) & (w >= 0), "finite and not negative")
    weights = lax.stop_gradient(_trees.as_float(weights))
    if weights.ndim != 1:
        raise ValueError(f"The weights must be one vector, but they have shape {weights.shape}.")
    check_values("The sum of the weights", weights.sum(), lambda total: total > 0, "positive")
    num_samples = check_count("num_samples", len(weights) if num_samples is None else num_samples)
    if max(num_samples, len(weights)) > _MAX_SAMPLES:
        raise ValueError(f"Resampling takes at most {_MAX_SAMPLES:,} particles. Use fewer.")
    return weights, num_samples


def _systematic(weights: Array, num_samples: int, offset: Array, dither: Array) -> Array:
    shift = _fraction_bits(num_samples, len(weights))
    totals = _running_totals(weights, num_samples << shift, dither)
    return _ancestors((totals + _top_bits(offset, shift)) >> shift, num_samples)


def _fraction_bits(num_samples: int, num_weights: int) -> int:
    """How finely one expected offspring can be divided within the integer total."""
    size = max(num_samples, num_weights)
    return (_FLOAT_BITS if size <= _FLOAT_SIZE else _TOTAL_BITS) - (num_samples - 1).bit_length()


def _top_bits(words: Array, count: int) -> Array:
    return (words >> np.uint32(32 - count)).astype(np.int32)


def _running_totals(weights: Array, total: int, dither: Array) -> Array:
    """Integer running totals, proportional to the weights, that end exactly at `total`."""

    def rounded() -> Array:
        scaled = weights / weights.sum() * total
        whole = jnp.floor(scaled)
        # Each threshold is uniform, so the rounding is unbiased; in sequence they cancel each other's errors.
        thresholds = _top_bits(dither + lax.iota(np.uint32, len(weights)) * _GOLDEN_STEP, 24) * 2.0**-24
        return whole + (thresholds < scaled - whole)

    # The most by which rounding, to whole numbers and in the weights' sum, can make the totals miss.
    slack = len(weights) + (total >> 8) + 1
    totals = prefix_sum(materialise(rounded, everywhere=True), total + slack)
    # The stretch depends on the running total alone, so a zero weight still adds nothing.
    shortfall = (total - totals[-1]).astype(weights.dtype)
    return totals + nearest_integer(totals.astype(weights.dtype) * (shortfall / totals[-1]), -slack, slack)


def _ancestors(ends: Array, num_samples: int) -> Array:
    """Particle i has the offspring from ends[i - 1] up to ends[i]: a slot counts the ends it has passed."""
    marks = jnp.zeros(num_samples, np.int32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    # A GPU would otherwise add up the marks again in each gather, and in a reduction that has few threads.
    return materialise(lambda: prefix_sum(marks, len(ends)), everywhere=True)

"""The effective sample size of chains that may be very short, and may share their starting points."""

import jax.numpy as jnp
from jax import Array, lax


def chain_ess(trace: Array, starts: Array, num_sweeps: int) -> Array:
    """An estimate for each entry, from a (1 + L, C, d) trace whose first row is the last of the warm-up.

    Along a chain it is Geyer's (1992) initial monotone sequence. Chains with equal (C,) `starts` also
    remember each other, by the correlation of one sweep raised to the `num_sweeps` that each has made.
    """
    kept = trace[1:]
    length, num_chains, _ = kept.shape
    before, after = (rows - rows.mean(axis=(0, 1), keepdims=True) for rows in (trace[:-1], kept))
    variance = jnp.mean(after**2, axis=(0, 1))
    lag_one = jnp.mean(before * after, axis=(0, 1)) / jnp.sqrt(variance) / before.std(axis=(0, 1))
    siblings = jnp.sum(jnp.bincount(starts, length=length * num_chains) ** 2.0) / num_chains - 1
    inflation = 1 + siblings * jnp.minimum(jnp.nan_to_num(lag_one, nan=1.0) ** 2, 1.0) ** num_sweeps
    if length > 1:
        power = jnp.mean(jnp.abs(jnp.fft.rfft(after, 2 * length, axis=0)) ** 2, axis=1)
        correlations = jnp.fft.irfft(power, axis=0)[: length + length % 2] / (length * variance[None])
        pairs = lax.cummin(correlations[::2] + correlations[1::2], axis=0)
        inflation *= jnp.maximum(2 * jnp.maximum(pairs, 0.0).sum(axis=0) - 1, 1.0)
    moved = jnp.any(kept != kept[:1, :1], axis=(0, 1))
    return jnp.where(moved, jnp.maximum(length * num_chains / inflation, 1.0), 1.0)

"""The covariance recursion of a Kalman filter, in square-root form, with its derivative in covariance form.

A block of outputs and the next state are `matrix` x + noise. One QR factorisation gives their joint factor
[[S, 0], [B, L]]: S is the innovations' factor, B S^-1 the gain and L the next state's factor. The derivative
is a linear recursion, whose transpose is the disturbance smoother (Koopman and Shephard 1992). So a score
costs one backward pass however many parameters there are, and holds where a covariance is singular.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from smcjax._numerics._linalg import gram, matmul, solve_lower, triangular


class Gains(NamedTuple):
    """For each of C blocks, with r observed entries and a state of size d."""

    whitener: Array  # (C, r, r): S^-1
    gain: Array  # (C, d, r)
    covariance: Array  # (C, d, d), of the state that follows the block
    factor: Array  # the same, with no derivative
    cross: Any  # (C, d, r + d), of x with the innovations and with the next state's error; or None


def row_of(array: Array, index: Array, rank: int = 2) -> Array:
    """One block's part of an array that may be shared by them all."""
    return array if array.ndim == rank else array[index]


def gains(matrix: Array, noise: tuple[Array, Array], start: tuple[Array, Array], is_live: Array) -> Gains:
    """Each pair is a factor and its covariance. `is_live`, (C, r + d), is false for a missing entry."""
    return _gains(False, matrix, noise[1], start[1], noise[0], start[0], is_live)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gains(
    with_cross: bool,
    matrix: Array,
    noise: Array,
    start: Array,
    noise_factor: Array,
    factor: Array,
    is_live: Array,
) -> Gains:
    size, count = len(factor), is_live.shape[1]
    seen = count - size

    def step(factor: Array, index: Array) -> tuple[Array, Any]:
        live = is_live[index]
        wide = jnp.hstack([matmul(row_of(matrix, index), factor), row_of(noise_factor, index)])
        # A missing entry becomes an independent standard normal.
        wide = jnp.hstack([jnp.where(live[:, None], wide, 0.0), jnp.diag(~live)[:, :seen].astype(wide.dtype)])
        # Found as a product, the cross term would cancel to nothing after a wide start.
        lower = triangular(jnp.vstack([wide, jnp.eye(size, wide.shape[1])]) if with_cross else wide)
        following = lower[seen:count, seen:count]
        whitener = solve_lower(lower[:seen, :seen], jnp.eye(seen))
        cross = None
        if with_cross:
            shares = lower[count:]
            cross = matmul(factor, jnp.hstack([shares[:, :seen], matmul(shares[:, seen:count], following.T)]))
        return following, (whitener, matmul(lower[seen:count, :seen], whitener), following, cross)

    whitener, gain, factors, cross = lax.scan(step, factor, jnp.arange(len(is_live)))[1]
    return Gains(whitener, gain, gram(factors), factors, cross)


def _gains_jvp(with_cross: bool, primals: Any, tangents: Any) -> tuple[Gains, Gains]:
    """It reads the covariances' tangents, and calls the function, so it can be differentiated in turn."""
    (matrix, _, start, _, _, is_live), (d_matrix, d_noise, d_start) = primals, tangents[:3]
    moves = not isinstance(d_matrix, SymbolicZero)
    found = _gains(with_cross or moves, *primals)
    size, seen = found.gain.shape[1:]
    weights = jnp.where(is_live[:, None, :seen], jnp.concatenate([found.whitener, -found.gain], axis=1), 0.0)

    def to_errors(outputs: Array) -> Array:
        """From a block's outputs to its standardised innovations and the next state's error."""
        following = jnp.where(
            is_live[:, seen:, None], outputs[..., seen:, :].reshape(-1, size, outputs.shape[-1]), 0.0
        )
        return matmul(weights, outputs[..., :seen, :]) + jnp.pad(following, ((0, 0), (seen, 0), (0, 0)))

    response, forcing = to_errors(matrix), jnp.zeros((len(is_live), seen + size, seen + size))
    if not isinstance(d_noise, SymbolicZero):
        forcing = to_errors(to_errors(d_noise).mT)
    if moves:
        half = matmul(to_errors(d_matrix), found.cross)
        forcing += half + half.mT

    def step(change: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(matmul(row[0], change), row[0].T) + row[1], change

    first = jnp.zeros_like(start) if isinstance(d_start, SymbolicZero) else (d_start + d_start.T) / 2
    last, before = lax.scan(step, first, (response[:, seen:], forcing[:, seen:, seen:]))
    change = forcing[:, :, :seen] + matmul(matmul(response, before), response[:, :seen].mT)
    halved = np.tril(np.ones((seen, seen)), -1) + np.eye(seen) / 2
    d_whitener = -matmul(change[:, :seen] * halved[None].astype(change.dtype), found.whitener)
    d_gain = matmul(change[:, seen:], found.whitener)
    d_covariance = jnp.concatenate([before[1:], last[None]])

    d_cross = None
    if with_cross:
        covariance = jnp.concatenate([start[None], found.covariance[:-1]])
        d_weights = jnp.where(is_live[:, None, :seen], jnp.concatenate([d_whitener, -d_gain], axis=1), 0.0)
        d_response = matmul(d_weights, matrix[..., :seen, :]) + (to_errors(d_matrix) if moves else 0.0)
        d_cross = matmul(before, response.mT) + matmul(covariance, d_response.mT)
    return (
        found._replace(cross=found.cross if with_cross else None),
        Gains(d_whitener, d_gain, d_covariance, jnp.zeros_like(found.factor), d_cross),
    )


_gains.defjvp(_gains_jvp, symbolic_zeros=True)

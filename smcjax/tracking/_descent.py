"""Coordinate descent for one sparse factor: Proposition 3.1 of the drift homotopy thesis.

The cost of a vector h is the sum over linked pairs (j, k), the diagonal included, of
(M[j, k] - h[j] h[k])^2, plus `penalty` times the sum of |h[j]|.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _loop


class Block(NamedTuple):
    """The problem on `size` sensors, padded to K."""

    matrix: Array  # (K, K), zero where there is no link
    links: Array  # (K, K) of 0 and 1, with a zero diagonal
    size: Array


def descend(
    block: Block, start: Array, penalty: Array, max_sweeps: int, tolerance: Array
) -> tuple[Array, Array]:
    """Sweep until no entry moves by more than `tolerance`. Returns the factor and whether that happened."""

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, count = carry
        after = lax.fori_loop(0, block.size, lambda j, h: update_entry(block, h, j, penalty), before)
        return after, jnp.abs(after - before).max() <= tolerance, count + 1

    factor, converged, _ = _loop.while_loop(
        lambda carry: ~carry[1] & (carry[2] < max_sweeps), sweep, (start, jnp.array(False), jnp.array(0))
    )
    return factor, converged


def update_entry(block: Block, factor: Array, j: Array, penalty: Array) -> Array:
    """Put entry j at its global minimum. Sensor j needs its own row and its neighbours' entries alone."""
    heard = block.links[j] * factor
    quadratic = 2 * (jnp.sum(heard**2) - block.matrix[j, j])
    linear = 4 * jnp.sum(block.matrix[j] * heard)
    return factor.at[j].set(minimise_quartic(quadratic, linear, penalty))


def cost_change(block: Block, factor: Array, penalty: Array) -> Array:
    """The cost of the factor, less the cost of a zero one."""
    fit = (block.links + jnp.eye(len(factor))) * jnp.outer(factor, factor)
    return jnp.sum(fit * (fit - 2 * block.matrix)) + penalty * jnp.abs(factor).sum()


def minimise_quartic(quadratic: Array, linear: Array, penalty: Array) -> Array:
    """The h that minimises h^4 + quadratic h^2 - linear h + penalty |h|.

    It has the sign of `linear`, and on that side the only local minimum is the derivative's largest
    root. So of the proposition's candidates, that root and zero are all that need comparing.
    """
    pull = jnp.abs(linear) - penalty
    root = _largest_root(quadratic / 2, -pull / 4)
    is_lower = (root > 0) & (root * (root**2 + quadratic) < pull)
    return jnp.where(is_lower, jnp.where(linear < 0, -root, root), 0.0)


def _largest_root(p: Array, q: Array) -> Array:
    """Of h^3 + p h + q."""
    discriminant = q**2 / 4 + p**3 / 27
    # Cardano's A + B, written as (A^3 + B^3) / (A^2 - A B + B^2), in which nothing cancels.
    square = jnp.cbrt(jnp.abs(q) / 2 + jnp.sqrt(jnp.maximum(discriminant, 0.0))) ** 2
    square = jnp.where(square > 0, square, 1.0)
    single = -q / (square + p / 3 + p**2 / (9 * square))
    radius = jnp.sqrt(jnp.where(discriminant < 0, -p / 3, 1.0))
    largest_of_three = 2 * radius * jnp.cos(jnp.arccos(jnp.clip(-q / (2 * radius**3), -1, 1)) / 3)
    return jnp.where(discriminant < 0, largest_of_three, single)

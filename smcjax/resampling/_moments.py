"""Summaries of weighted particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._angles import circular_mean, unwrap, wrap
from smcjax._numerics._autodiff import stop_gradient, with_derivative
from smcjax._numerics._spaces import Space, as_space
from smcjax._numerics.cpu import weighted_sum
from smcjax.resampling._weights import Weights, exponentiate


def moments(weights: Weights, particles: PyTree, space: Space | Array | None) -> tuple[PyTree, PyTree]:
    """The mean and variance of each entry, in a space or with these periods.

    An angle gets its circular mean, and an element of a group its barycentre. The variance is of the tangent
    vectors from there.
    """
    space = as_space(space)

    def of_leaf(values: Array, period: Array | None, group: Any) -> tuple[Array, Array]:
        relative = weights.relative.reshape((-1,) + (1,) * (values.ndim - 1))
        # A particle that overflowed has weight zero, and must not turn the sum into NaN.
        values = jnp.where(relative == 0, 0.0, _trees.as_float(values))
        if group is not None:
            elements = values.reshape(len(values), -1, group.size)
            mean = jax.vmap(group._mean, (None, 1))(weights.relative / weights.total, elements)
            mean = mean.reshape(values.shape[1:])
            return mean, weighted_sum(relative, group.minus(values, mean) ** 2) / weights.total
        mean = weighted_sum(relative, values) / weights.total
        if period is not None:
            mean = jnp.where(jnp.isfinite(period), circular_mean(weights.relative, values, period), mean)
        deviations = wrap(values - mean[None], None if period is None else period[None])
        return mean, weighted_sum(relative, deviations**2) / weights.total

    structure: Any
    leaves, structure = jax.tree.flatten(particles)
    layout = _trees.layout_of(leaves, drop_axes=1)
    periods = [None] * len(leaves) if space.periods is None else _trees.unflatten(space.periods, layout)
    means, variances = zip(*map(of_leaf, leaves, periods, space.groups_of(layout)), strict=True)
    return structure.unflatten(means), structure.unflatten(variances)


@jax.jit
def quantiles(log_weights: Array, particles: PyTree, levels: Array, period: Array) -> PyTree:
    """For each entry, the least particle at which the cumulative weight reaches each of the (L,) levels.

    An angle is unwrapped about its circular mean, so its quantiles are ordered but may pass a half turn.
    The entries of a rotation or a pose, whose period is given as -inf, have none.
    """
    weights = exponentiate(log_weights)
    layout = _trees.layout_of(particles, drop_axes=1)
    values = jax.vmap(_trees.flatten)(particles)
    values = lax.cond(
        jnp.isfinite(period).any(), lambda: unwrap(weights.relative, values, period), lambda: values
    )
    found = lax.map(
        lambda column: jax.vmap(lambda level: _quantile(weights, column, level))(levels), values.T
    )
    found = jnp.where((period == -jnp.inf)[:, None], jnp.nan, found)
    # The quantile of an integer is a step function of the parameters.
    return jax.tree.map(
        lambda leaf, like: leaf if _trees.is_real(like) else lax.stop_gradient(leaf),
        _trees.unflatten(found.T, layout),
        layout,
    )


def quantile_window(level: Any, sample_size: Any, xp: Any = jnp) -> Any:
    """The half-width of the range of levels over which a quantile's derivative is averaged.

    The derivative of a single particle would not settle as their number grows. This range narrows while the
    number of particles in it grows.
    """
    return xp.minimum(xp.minimum(level, 1 - level), sample_size ** (-1 / 3)) / 2


def _quantile(weights: Weights, values: Array, level: Array) -> Array:
    held: Weights = stop_gradient(weights)
    reach = quantile_window(level, held.ess)
    low, high = jax.vmap(lambda own: _bisect(held, values, own))(jnp.stack([level - reach, level + reach]))
    # The mean of the values, clipped to a range, moves as the quantiles in that range do, times its share.
    is_inside, shares = (values >= low) & (values <= high), weights.relative / weights.total
    clipped = jnp.where(is_inside, values, jnp.where(values < low, low, high)) - low
    surrogate = jnp.sum(shares * clipped) / lax.stop_gradient(jnp.sum(shares, where=is_inside))
    return with_derivative(_bisect(held, values, level), surrogate)


def _bisect(weights: Weights, values: Array, level: Array) -> Array:
    """Bisect on the values' bit patterns, which is exact and, on CPU, several times faster than a sort."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")

    def flip(words: Array) -> Array:
        # Makes the integers ordered as the floats are. It is its own inverse.
        return jnp.where(words < 0, words ^ np.iinfo(integer).max, words)

    ranks = flip(lax.bitcast_convert_type(lax.stop_gradient(values), integer))
    alive = weights.relative > 0

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        reached = jnp.where(ranks <= middle, weights.relative, 0.0).sum() >= level * weights.total
        return jnp.where(reached, low, jnp.minimum(middle + 1, high)), jnp.where(reached, middle, high)

    lowest = ranks.min(where=alive, initial=np.iinfo(integer).max)
    highest = ranks.max(where=alive, initial=np.iinfo(integer).min)
    _, rank = lax.fori_loop(0, 8 * integer.itemsize, halve, (lowest, highest))
    return lax.bitcast_convert_type(flip(rank), values.dtype)

"""The weights of a cloud from one level to the next, and the choice of that level."""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import check_count, check_values
from smcjax.moves._bridge import Level, Terms
from smcjax.moves._rows import resample_rows
from smcjax.resampling import _weights

_SHORTEST_STEP = math.exp(-30)
_NUM_BISECTIONS = 12


def as_levels(name: str, levels: int | ArrayLike) -> Array:
    """The (L,) levels of the argument `name`, from a number of steps or from a user's own."""
    if isinstance(levels, numbers.Number):
        count = check_count(f"{name}, as a number of steps,", levels)
        return _trees.as_float(np.arange(1, count + 1) / count)
    array = _trees.as_float(levels)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a number of steps or a vector, but it has shape {array.shape}.")
    check_values(name, array, lambda e: (e >= 0) & (np.diff(e, prepend=-1) > 0), "at least 0 and increasing")
    check_values(f"The last of {name}", array[-1], lambda last: np.isclose(last, 1), "1")
    return array


def log_increments(terms: Terms, old: Level, new: Level, *, is_coupled: bool) -> Array:
    """The annealed importance weights, log density at `new` less that at `old`, with no cancellation."""
    step, rise = new.drift - old.drift, new.power - old.power
    # Where the power stands still, a likelihood of zero must not give 0 times infinity.
    if is_coupled:
        return jnp.where(step > 0, terms.log_ratio(old.drift, step), 0.0)
    return terms.of_drift().log_ratio(old.drift, step) + jnp.where(rise > 0, rise * terms.log_likelihood, 0.0)


def resample(
    key: Array, log_weights: Array, rows: PyTree, threshold: float, mesh: Mesh | None
) -> tuple[PyTree, Array]:
    """Rows, and log weights of the same total. Only an ESS fraction below the threshold changes them."""
    count, weights = len(log_weights), _weights.exponentiate(log_weights)
    needed = weights.ess < threshold * count
    chances = jnp.where(needed, weights.relative, 1.0)
    return (
        lax.cond(needed, lambda: resample_rows(key, chances, rows, mesh), lambda: rows),
        jnp.where(needed, weights.log_total - math.log(count), log_weights),
    )


def level_by_ess(terms: Terms, log_weights: Array, level: Array, ess_fraction: Array) -> Array:
    """The furthest level whose conditional ESS is the given fraction, by bisection on the log of the step."""
    # No step is short enough to save a particle of likelihood zero, so those do not count.
    alive = (log_weights > -jnp.inf) & (terms.log_likelihood > -jnp.inf)
    log_weights = jax.nn.log_softmax(jnp.where(alive, log_weights, -jnp.inf))

    def is_short(step: Array) -> Array:
        log_ratios = jnp.where(alive, terms.log_ratio(level, step), 0.0)
        once, twice = (jax.nn.logsumexp(log_weights + power * log_ratios) for power in (1, 2))
        return 2 * once - twice >= jnp.log(ess_fraction)

    rest = 1 - level
    shortest = jnp.maximum(_SHORTEST_STEP, 4 * jnp.finfo(level.dtype).eps * level)
    step = _weights.tempering_step(is_short, shortest, rest, _NUM_BISECTIONS)
    return jnp.where(step == rest, 1.0, jnp.minimum(level + step, 1.0))

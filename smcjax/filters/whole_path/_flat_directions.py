"""Whether the likelihood fails to decay along a direction of a diffuse start, so that it has no integral."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._recurrences import congruence
from smcjax.filters.whole_path import _sweeps
from smcjax.filters.whole_path._mode import Mode, follow
from smcjax.filters.whole_path._problem import PathProblem

# A direction is flat if the cost changes by less than this at both distances, in posterior deviations.
_FLAT_CHANGE = 0.5
_DISTANCES = np.array([5.0, 10.0])
_ROUNDINGS = 100  # an eigenvalue of a scaled precision under so many roundings may be zero


def has_flat_direction(problem: PathProblem, mode: Mode) -> Array:
    """A flag for each series.

    The likelihood may level off, as for counts that are all zero, and then Newton's steps head that way for
    ever. Or it may be level throughout, along the axis of least precision. The cost is tried far out along
    both, with the later positions following.
    """
    series, here, flat = problem.series, mode.closing, np.flatnonzero(problem.is_flat)
    assert here is not None
    starts, eps = series._starts, jnp.finfo(here.costs.dtype).eps
    precisions = jax.vmap(congruence)(here.gains.control[starts][..., flat].mT, here.gains.onward[starts])

    def widest_axis(precision: Array) -> tuple[Array, Array]:
        scales = jnp.sqrt(jnp.where(jnp.diagonal(precision) > 0, jnp.diagonal(precision), 1.0))
        values, vectors = jnp.linalg.eigh(precision / jnp.outer(scales, scales))
        return vectors[:, 0] / scales / jnp.sqrt(jnp.maximum(values[0], _ROUNDINGS * eps)), values[0]

    def total(rows: Array) -> Array:
        return jax.ops.segment_sum(rows, series._restarts.cumsum() - 1, len(starts))

    def is_level(change: Array) -> Array:
        shift = jnp.zeros_like(here.direction.shift).at[starts[:, None], flat[None]].set(change)
        # A first step that is singular has no feedback, and needs none.
        gains = here.gains._replace(feedback=jnp.nan_to_num(here.gains.feedback))
        _, costs = follow(
            problem, here._replace(gains=gains, direction=here.direction._replace(shift=shift)), 1.0
        )
        return jnp.abs(total(costs - here.costs)) < _FLAT_CHANGE + 8 * eps * total(jnp.abs(here.costs))

    # Each direction is one deviation long.
    axes, least = jax.vmap(widest_axis)(precisions)
    steps = here.direction.shift[starts][:, flat]
    steps /= jnp.sqrt(jnp.sum(steps * _sweeps.apply(precisions, steps), axis=1, keepdims=True))
    changes = _trees.as_float(_DISTANCES)[:, None, None, None] * jnp.stack([steps, axes, -axes])[None]
    is_flat = jax.vmap(jax.vmap(is_level))(changes).all(axis=0).any(axis=0)
    # A singular precision can stop the search on a slope, where no direction looks level.
    return is_flat | ((mode.is_found == 0) & (jnp.abs(least) < _ROUNDINGS * eps))

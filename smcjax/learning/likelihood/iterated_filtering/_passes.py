"""The passes of iterated filtering, for several swarms side by side, and the walks that perturb them.

The first round cools an uncorrelated walk, as in IF2. A later one first lets the walk take the second moment
of the swarm about its last centre, as CMA-ES does (Hansen and Ostermeier 2001). That settles near the inverse
information, so the swarm moves as fast along a ridge as across it. The round then cools that walk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _random, _trees
from smcjax._numerics.cpu import tuned_jit
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.iterated_filtering._swarm_filter import filter_swarm
from smcjax.learning.likelihood.search._ascent import Ascent

# Shares of a round.
_ADAPTING = 0.5
_AVERAGING = 0.3
_LATER_COOLING = 0.25
_NARROWEST = 1e-5  # of the first pass's walk


class Swarm(NamedTuple):
    """One start's state. Several have a leading axis."""

    coordinates: Array  # (N, p)
    axes: Array  # (p, p): the learnt walk's principal axes as columns, widest first, in units of the scales
    estimate: Array  # (p,): the mean of the centres late in the round
    trace: Ascent

    @classmethod
    def at(cls, start: Array, count: int, num_passes: int) -> "Swarm":
        size = len(start)
        return cls(
            jnp.broadcast_to(start, (count, size)), jnp.eye(size), start, Ascent.start(start, num_passes)
        )


class Round(NamedTuple):
    """The passes from `first` up to `end`."""

    first: Array
    end: Array
    scales: Array  # (p,), 0 where a coordinate is held
    cooling: Array


@tuned_jit
def advance(
    problem: Problem, method: ParticleFilter, swarms: Swarm, plan: Round, index: Array, key: Array
) -> Swarm:
    """Pass number `index` of every swarm. One in which the model is nowhere valid stays, with a NaN value."""
    length, left = _trees.as_float((plan.end - plan.first, plan.end - index))
    elapsed, is_first = (length - left) / jnp.maximum(length - 1, 1), plan.first == 0
    late = jnp.maximum(elapsed - _ADAPTING, 0) / (1 - _ADAPTING)
    heat = jnp.where(is_first, plan.cooling**elapsed, _LATER_COOLING**late)
    num_averaged = jnp.maximum(jnp.ceil(_AVERAGING * length) - left + 1, 1)

    def one(number: Array, swarm: Swarm) -> Swarm:
        factor = heat * plan.scales[:, None] * jnp.where(is_first, jnp.eye(len(plan.scales)), swarm.axes)
        own_key = _random.fold_in(_random.fold_in(key, index), number)
        moved, value = filter_swarm(problem, method, factor, own_key, swarm.coordinates)
        # An impossible observation is common far from the maximum, so only NaN is a failure.
        moved = jnp.where(jnp.isnan(value), swarm.coordinates, moved)
        offsets = (moved - swarm.trace.coordinates[None]) / jnp.where(plan.scales > 0, plan.scales, 1.0)[None]
        axes = jnp.where(is_first | (late == 0), _adapted(swarm.axes, offsets), swarm.axes)
        centre = moved.mean(axis=0)
        estimate = swarm.estimate + (centre - swarm.estimate) / num_averaged
        return Swarm(moved, axes, estimate, swarm.trace.record(centre, value, swarm.trace.coordinates, {}))

    return jax.vmap(one)(jnp.arange(len(swarms.axes)), swarms)


def _adapted(axes: Array, offsets: Array) -> Array:
    """A running mean of second moments, by square roots so that float32 can hold a narrow ridge."""
    count, size = offsets.shape
    # A swarm with one ancestor shows one direction, so more directions need a longer memory.
    rate = 2 / (size + 4)
    rows = jnp.concatenate([(1 - rate) ** 0.5 * axes.T, (rate / count) ** 0.5 * offsets])
    _, widths, directions = jnp.linalg.svd(rows, full_matrices=False)
    return directions.T * jnp.clip(widths, _NARROWEST, 1.0)[None]

"""A check of a noisy maximum that needs no gradient: a look along given axes for a higher point.

A swarm can creep along a narrow ridge, and look settled. Its walk has learnt the ridge's direction, so the
likelihood is tried along the walk's widest axes, at several distances.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics.cpu import quick_jit
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._replicates import evaluate

_DISTANCES = np.outer([1.0, 3.0, 9.0, 27.0], [1, -1]).ravel()  # in the lengths of the axes
_MAX_AXES = 6


class Point(NamedTuple):
    """Coordinates, with their replicated log-likelihood and its standard error."""

    coordinates: Array
    value: Array
    error: Array

    @classmethod
    def at(cls, problem: Problem, coordinates: Array, key: Array) -> "Point":
        return cls(coordinates, *evaluate(problem, coordinates, key)[:2])

    def is_above(self, other: "Point") -> Array:
        """Whether it is higher by more than the noise, and by enough to matter."""
        return self.value > other.value + 0.1 + 2 * jnp.hypot(self.error, other.error)


def best_neighbour(problem: Problem, centre: Array, axes: Array, key: Array) -> Point:
    """The highest point tried along the leading columns of the (p, p) `axes`."""
    trials, (try_key, confirm_key) = _trials(centre, axes), _random.split(key)

    def attempt(done: tuple[Array, Array]) -> tuple[Array, Array]:
        index, values = done
        return index + 1, values.at[index].set(evaluate(problem, trials[index], try_key, 1).value)

    blank = (jnp.int32(0), jnp.zeros(len(trials)))
    _, values = _loop.repeat(attempt, blank, until=lambda done: done[0] >= len(trials))
    # Fresh runs, since the best of many noisy values is too high.
    return Point.at(problem, trials[jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))], confirm_key)


@quick_jit
def _trials(centre: Array, axes: Array) -> Array:
    offsets = _trees.as_float(_DISTANCES)[:, None, None] * axes.T[None, :_MAX_AXES]
    return centre[None] + offsets.reshape(-1, len(centre))

"""A check of a noisy maximum that needs no gradient, and that climbs on if the check fails.

A swarm whose walk is too wide for a narrow ridge creeps along it, and looks settled. The swarm's own path
shows the ridge's direction, so the likelihood is tried along the path's principal axes, at several distances.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics.cpu import quick_jit
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood._replicates import evaluate

_DISTANCES = np.outer([1.0, 3.0, 9.0, 27.0], [1, -1]).ravel()  # in the path's standard deviations
_MAX_AXES = 6
_MAX_ROUNDS = 8
_LEAST_GAIN = 0.1


class Climb(NamedTuple):
    """Where the search stands."""

    point: Array
    value: Array
    error: Array
    num_rounds: Array
    is_settled: Array  # the last round found nothing higher


def climb(problem: Problem, start: Array, path: Array, key: Array) -> Climb:
    """Try the axes of the (K, p) path from `start`, and move while some point is clearly higher."""
    offsets = _offsets(path)

    def one_round(last: Climb) -> Climb:
        try_key, confirm_key = _random.split(_random.fold_in(key, last.num_rounds + 1))

        def attempt(done: tuple[Array, Array]) -> tuple[Array, Array]:
            index, values = done
            return index + 1, values.at[index].set(
                evaluate(problem, last.point + offsets[index], try_key, 1).value
            )

        _, values = _loop.repeat(
            attempt, (jnp.int32(0), jnp.zeros(len(offsets))), until=lambda done: done[0] >= len(offsets)
        )
        trial = last.point + offsets[jnp.argmax(jnp.nan_to_num(values, nan=-jnp.inf))]
        # Fresh runs, since the best of many noisy values is too high.
        found = evaluate(problem, trial, confirm_key)
        is_higher = found.value > last.value + _LEAST_GAIN + 2 * jnp.hypot(found.error, last.error)
        kept = _trees.select(is_higher, (trial, found.value, found.error), last[:3])
        return Climb(*kept, num_rounds=last.num_rounds + 1, is_settled=~is_higher)  # type: ignore[misc]

    value, error, _ = evaluate(problem, start, _random.fold_in(key, 0))
    first = Climb(start, value, error, jnp.int32(0), jnp.array(False))
    return _loop.repeat(
        one_round, first, until=lambda last: last.is_settled | (last.num_rounds >= _MAX_ROUNDS)
    )


@quick_jit
def _offsets(path: Array) -> Array:
    deviations = jnp.nan_to_num(path - path.mean(axis=0)[None])
    units = deviations.std(axis=0)
    _, strengths, axes = jnp.linalg.svd(
        deviations / jnp.where(units > 0, units, 1.0)[None], full_matrices=False
    )
    axes = (strengths[:, None] * axes * units[None])[:_MAX_AXES] / len(path) ** 0.5
    return (_trees.as_float(_DISTANCES)[:, None, None] * axes[None]).reshape(-1, path.shape[1])

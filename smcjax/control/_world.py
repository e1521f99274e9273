"""Simulate the true state and its observation, so that an expected cost can be differentiated.

A draw carries its derivative in its value (pathwise) or in a log probability (the score), as its law
allows. The gradient of a cost is then its own derivative plus the cost times that of the log probability.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._dependence import depends_on
from smcjax.control._blend import either
from smcjax.distributions._base import Distribution, nan_unless
from smcjax.filters._method import Method
from smcjax.model._target import BoundModel, Target


class WorldStep(NamedTuple):
    """One step of the world. Only the derivative of `log_probability` has a meaning."""

    x: PyTree
    y: PyTree
    log_probability: Array


def draw(distribution: Distribution, key: Array, *, pathwise: Array | bool) -> tuple[PyTree, Array]:
    """A draw, and the term that carries whatever derivative its value does not."""
    drawn = distribution.sample(key)
    value, term = either(
        pathwise, lambda way: distribution.differentiate_at(drawn, pathwise=way, own_draw=True)
    )
    return value, nan_unless(distribution.is_valid, term)


def step_world(target: Target, key: Array, parent: PyTree, *, pathwise: Array | bool) -> WorldStep:
    """The successor of `parent`, or the initial state at step 0, and its observation."""
    state_key, observation_key = _random.split(key)

    def move(target: Target) -> tuple[PyTree, Array]:
        x, term = draw(target.prior(parent), state_key, pathwise=pathwise)
        return _trees.cast_like(x, target.layout), term

    x, state_term = target.branch(move)
    y, observation_term = draw(target.observation(x), observation_key, pathwise=pathwise)
    return WorldStep(x, jax.tree.map(_trees.as_float, y), state_term + observation_term)


def require_smooth_likelihood(bound: BoundModel, method: Method, u: PyTree) -> None:
    """Raise if the likelihood jumps at an edge that moves: weighted particles cannot feel such an edge."""
    if not method.is_random:
        return

    def edges(arguments: tuple[PyTree, PyTree]) -> list[Array]:
        return jax.tree.leaves(list(bound.call("observation", *arguments)._bounded_parts()))

    if depends_on(edges, _trees.zeros((bound.state_layout, u))):
        raise ValueError(
            f"The support of {type(bound.model).__name__}.observation moves with the state or the action, as "
            f"that of sj.Uniform does, so {type(method).__name__} has no derivative in the action. "
            "Use a smooth density, or sj.UnscentedKalman(), which needs only its moments."
        )


def others_total(values: Array) -> Array:
    """For each row, the sum of the other rows. A baseline made of it is independent of that simulation."""
    return jnp.sum(values, axis=0, keepdims=True) - values


def mean_and_error(values: Array) -> tuple[Array, Array]:
    """The mean of independent values, and its standard error."""
    return values.mean(), values.std(ddof=1) / math.sqrt(len(values))

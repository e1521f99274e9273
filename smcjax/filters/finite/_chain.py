"""One step of the chain, in logarithms, so that no probability underflows however small it gets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax.filters.finite._values import log_masses
from smcjax.model._target import Target

# As for the sum of a Categorical's probabilities.
_TOLERANCE = 1e-3


class Moves(NamedTuple):
    """The law of a step's state and its parent, before the observation."""

    log_joint: Array  # (K, K), with a row for each parent
    escapes: Array  # whether a possible parent can move to a value that is not listed


def log_moves(target: Target, values: PyTree, log_parents: Array) -> Moves:
    """The moves of a branched target, from the (K,) log probabilities of the parents."""
    parents = only_possible(values, log_parents)
    rows, escapes = jax.vmap(lambda parent: log_masses(target.prior(parent), values))(parents)
    is_short = jnp.exp(lax.stop_gradient(rows)).sum(axis=1) < 1 - _TOLERANCE
    return Moves(log_parents[:, None] + rows, jnp.any(escapes | is_short))


def only_possible(values: PyTree, log_probabilities: Array) -> PyTree:
    """The values, with a possible one in place of each that is not. The model need not be valid at those."""
    is_possible = log_probabilities > -jnp.inf
    return _trees.take(values, jnp.where(is_possible, jnp.arange(len(is_possible)), jnp.argmax(is_possible)))


def log_total(logs: Array) -> Array:
    """`logsumexp` over the first axis, with a zero derivative where every term is -inf."""
    peak = lax.stop_gradient(logs.max(axis=0))
    is_empty = peak == -jnp.inf
    total = jnp.exp(logs - jnp.where(is_empty, 0.0, peak)[None]).sum(axis=0)
    return peak + jnp.log(jnp.where(is_empty, 1.0, total))


def normalised(logs: Array) -> Array:
    """Log probabilities along the first axis. Terms that are all -inf stay so."""
    total = log_total(logs)
    return logs - jnp.where(total == -jnp.inf, 0.0, total)[None]

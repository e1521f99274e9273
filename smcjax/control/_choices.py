"""Search among sequences of discrete actions, whose expected cost can only be simulated.

It is a (mu + lambda) evolution strategy. An iteration's candidates are simulated side by side with common
random numbers, so that their differences are far less noisy than their costs. Each iteration has new random
numbers, so no sequence survives by suiting one sample, and those that survive are known ever better.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics import _random
from smcjax.control._world import mean_and_error

_NUM_PARENTS, _NUM_CHILDREN = 4, 12
_NUM_LATE_LEADERS = 4
_LONGEST_CYCLE = 6


class Search(NamedTuple):
    """A run. A sequence is a (T, m) matrix of choices."""

    answer: Array
    converged: Array
    leaders: Array  # the best sequence of each iteration
    costs: Array  # and its cost there


class _Parents(NamedTuple):
    """The sequences that are kept, best first."""

    sequences: Array
    scores: Array  # mean costs, less what each iteration's random numbers added to all of them
    counts: Array  # of the iterations behind those means


def search_choices(
    cost_of: Callable[[Array, Array], Array],
    guess: Array,
    num_choices: int,
    num_taken: Array,
    key: Array,
    *,
    num_simulations: int,
    num_iterations: int,
    num_trials: int,
) -> Search:
    """Lower the mean of `cost_of(sequence, key)`. The first `num_taken` rows stay as they are."""
    if not num_iterations:
        return Search(guess, jnp.array(False), guess[None][:0], jnp.zeros(0))
    start_key, search_key, final_key = _random.split(key, 3)
    is_taken = (jnp.arange(len(guess)) < num_taken)[:, None]

    def costs_of(sequences: Array, key: Array) -> Array:
        costs = jax.vmap(cost_of, (0, None))(sequences, key)
        return jnp.where(jnp.isnan(costs), jnp.inf, costs)

    def iterate(parents: _Parents, iteration: Array) -> tuple[_Parents, Any]:
        change_key, world_key = _random.split(_random.fold_in(search_key, iteration))
        children = jax.vmap(
            lambda index: _child(parents.sequences, index, num_choices, num_taken, change_key)
        )(jnp.arange(_NUM_CHILDREN))
        sequences = jnp.concatenate([parents.sequences, jnp.where(is_taken[None], guess[None], children)])
        keys = jax.random.split(world_key, num_simulations)
        costs = jax.vmap(costs_of, (None, 0))(sequences, keys)
        parents, leader = _select(parents, sequences, costs)
        return parents, (sequences[leader], costs[:, leader].mean())

    # The first parents are the guess, all the choices in turn, and sequences drawn at random.
    in_turn = np.add.outer(*map(np.arange, guess.shape)) % num_choices
    drawn = _below(num_choices, _random.uniform(start_key, (_NUM_PARENTS - 2, *guess.shape)))
    others = jnp.concatenate([jnp.asarray(in_turn[None]), drawn]).astype(guess.dtype)
    first = jnp.concatenate([guess[None], jnp.where(is_taken[None], guess[None], others)])
    parents = _Parents(first, *jnp.zeros((2, _NUM_PARENTS)))
    parents, (leaders, costs) = lax.scan(iterate, parents, jnp.arange(num_iterations))

    # The last parents meet the guess, and some leaders of the last quarter, on many more simulations.
    rows = np.linspace(3 * num_iterations // 4, num_iterations - 1, _NUM_LATE_LEADERS, endpoint=False)
    finalists = jnp.concatenate([guess[None], leaders[rows.astype(int)], parents.sequences])
    trials = lax.map(lambda key: costs_of(finalists, key), jax.random.split(final_key, num_trials))
    winner = jnp.argmin(trials.mean(axis=0))
    gain, error = mean_and_error(trials[:, 1] - trials[:, winner])
    converged = (gain - 3 * error <= 0.01 * jnp.abs(trials[:, winner].mean())) & (num_iterations > 4)
    return Search(finalists[winner], converged, leaders, costs)


def _select(parents: _Parents, sequences: Array, costs: Array) -> tuple[_Parents, Array]:
    """The next parents and the row of the best, from (simulation, sequence) costs. The parents come first."""
    means = costs.mean(axis=0)
    luck = means[:_NUM_PARENTS] - parents.scores
    luck = jnp.nan_to_num(luck.mean(where=jnp.isfinite(luck)))
    scores, counts = (jnp.pad(known, (0, _NUM_CHILDREN)) for known in (parents.scores, parents.counts))
    scores, counts = (counts * scores + means - luck) / (counts + 1), counts + 1
    # One standard error counts against each, or the luckiest child would keep displacing a proven parent.
    noise = jnp.nanmedian((costs[:, 1:_NUM_PARENTS] - costs[:, :1]).std(axis=0)) / (2 * len(costs)) ** 0.5
    bounds = scores + jnp.nan_to_num(noise) / jnp.sqrt(counts)
    is_copy = jnp.tril((sequences[:, None] == sequences[None]).all(axis=(2, 3)), -1).any(axis=1)
    best = jnp.argsort(jnp.where(is_copy, jnp.inf, bounds))[:_NUM_PARENTS]
    return _Parents(sequences[best], scores[best], counts[best]), best[0]


def _child(parents: Array, index: Array, num_choices: int, num_taken: Array, key: Array) -> Array:
    """One parent, changed in one of several ways, at or between two rows.

    A good schedule often takes its sensors in turn. A change of one entry breaks such a cycle, so most of the
    changes move, repeat or relabel a whole stretch.
    """
    parent, (num_steps, width) = parents[index % _NUM_PARENTS], parents.shape[1:]
    draws = iter(_random.uniform(key, (10,), index))

    def below(count: Array | int) -> Array:
        return _below(count, next(draws))

    one, other = (num_taken + below(num_steps - num_taken) for _ in range(2))
    first, last = jnp.minimum(one, other), jnp.maximum(one, other)
    rows, in_column = jnp.arange(num_steps), (jnp.arange(width) == below(width))[None]
    is_between, is_later = (rows >= first) & (rows <= last), rows >= first

    def set_entry(sequence: Array, row: Array) -> Array:
        shifted = (sequence + 1 + below(num_choices - 1)) % num_choices
        return jnp.where((rows == row)[:, None] & in_column, shifted, sequence)

    changed, direction = set_entry(parent, one), jnp.sign(other - one)
    old, new = (jnp.sum(sequence[one] * in_column[0]) for sequence in (parent, changed))
    relabelled = jnp.where(parent == old, new, jnp.where(parent == new, old, parent))
    options = [
        changed,
        set_entry(changed, other),
        # Exchange the two rows.
        parent[rows.at[one].set(other).at[other].set(one)],
        # Move one of them to the other's place, which shifts those between.
        parent[jnp.where(is_between, rows + direction, rows).at[other].set(one)],
        # Insert a row, or delete one, which shifts all that follow.
        changed[jnp.where(rows > one, rows - 1, rows)].at[one + 1].set(parent[one], mode="drop"),
        parent[jnp.minimum(rows + is_later, num_steps - 1)],
        # Repeat a short cycle to the end.
        changed[jnp.where(is_later, first + (rows - first) % (1 + below(_LONGEST_CYCLE)), rows)],
        # Exchange two choices for each other, from a row on.
        jnp.where(is_later[:, None], relabelled, parent),
        # Take a stretch from another parent.
        jnp.where(is_between[:, None], parents[below(_NUM_PARENTS)], parent),
    ]
    return jnp.stack(options)[below(len(options))].astype(parent.dtype)


def _below(count: Array | int, uniform: Array) -> Array:
    """A whole number from 0 to `count` - 1."""
    return jnp.minimum(uniform * count, jnp.maximum(count - 1, 0)).astype(jnp.int32)

"""Smoothing, backward sampling and the Viterbi path, in one sweep back over the filter's probabilities.

Given all the data, the path is a Markov chain that runs backwards, by the law of x_t given x_{t+1} and the
past. Summing over that chain smooths it, and maximising over it is Viterbi's algorithm.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax.filters._results import Filtered, SmoothResult
from smcjax.filters.finite._chain import log_moves, log_total, normalised
from smcjax.filters.finite._state import moments
from smcjax.filters.finite._values import list_values
from smcjax.model._model import Model
from smcjax.model._target import BoundModel


class FiniteSmoothResult(SmoothResult):
    """A `SmoothResult` from `sj.FiniteState`.

    Attributes:
        probabilities: (T, ...) smoothed probabilities, with one axis for each entry of the flat state.
        most_probable_path: The (T, ...) states of the Viterbi path.
    """

    probabilities: Array = eqx.field(kw_only=True)
    most_probable_path: PyTree = eqx.field(kw_only=True)


def smooth(model: Model, filtered: Filtered, key: Array | None, num_paths: int) -> FiniteSmoothResult:
    """The smoother over a history of `CategoricalState`."""
    history, inputs, num_steps = filtered.history, filtered.series.inputs, filtered.series.num_steps
    bound = BoundModel(model, _trees.take(inputs, 0))
    values = list_values(history._sizes, bound.state_layout)
    count = _trees.length(values)

    def step(later: tuple[Array, Array, Any], row: tuple[Array, Array, PyTree, Array, Array]) -> Any:
        (log_smoothed, scores, drawn), (log_filtered, index, u, is_last, position) = later, row
        # At the end of a series, the next row belongs to another and says nothing.
        backward = lax.cond(
            is_last,
            lambda: jnp.broadcast_to(log_filtered[:, None], (count, count)),
            lambda: normalised(log_moves(bound.at(index, None, u), values, log_filtered).log_joint),
        )
        log_pairs, candidates = backward + log_smoothed[None], backward + scores[None]
        log_smoothed, scores = normalised(log_total(log_pairs.T)), candidates.max(axis=1)
        if key is not None:
            drawn = _draw(key, position, backward.T[drawn])
        rows = (log_smoothed, log_pairs, candidates.argmax(axis=1), drawn)
        return (log_smoothed, scores - scores.max(), drawn), rows

    rows = (
        history.log_probabilities.reshape(num_steps, count),
        history.step,
        jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), inputs),
        jnp.roll(history.step, -1) != history.step + 1,
        jnp.arange(num_steps),
    )
    flat = normalised(jnp.zeros(count))
    end = (flat, flat, None if key is None else jnp.zeros(num_paths, int))
    (_, scores, _), (log_smoothed, log_pairs, successors, drawn) = lax.scan(step, end, rows, reverse=True)
    _, best = lax.scan(lambda now, following: (following[now], now), scores.argmax(), successors)

    probabilities = jnp.exp(log_smoothed)
    log_pairs = jnp.concatenate([(flat[:, None] + log_smoothed[0][None])[None], log_pairs[:-1]])
    weights = jnp.exp(log_pairs).reshape(num_steps, count**2)
    # A pair of no weight may have no density either, so another stands in for it.
    pairs = jnp.where(weights > 0, jnp.arange(count**2)[None], weights.argmax(axis=1, keepdims=True))
    return FiniteSmoothResult(
        *jax.vmap(moments, (0, None))(probabilities, values),
        paths=None if drawn is None else _trees.take(values, drawn),
        pairs=(_trees.take(values, pairs // count), _trees.take(values, pairs % count)),
        pair_weights=weights,
        probabilities=probabilities.reshape(history.log_probabilities.shape),
        most_probable_path=_trees.take(values, best),
    )


def _draw(key: Array, position: Array, log_probabilities: Array) -> Array:
    """One index for each row of (M, K) log probabilities."""
    totals = jnp.cumsum(jnp.exp(log_probabilities), axis=1)
    points = _random.uniform(key, (len(totals), 1), position) * totals[:, -1:]
    return jnp.argmax((points <= totals) & (log_probabilities > -jnp.inf), axis=1)

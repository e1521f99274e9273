"""Distributed recursive maximum likelihood (Kantas 2009, Algorithms 6.1, 7.2 and 8.2), for any tracker."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax.networks import _steps
from smcjax.networks._scene import Readings, Scene, Track, Tracker


class NetworkState(eqx.Module):
    """All that the nodes need to go on. Its size does not depend on the number of steps."""

    step: Array
    filters: PyTree
    knowledge: _steps.RMLState


class NetworkRun(NamedTuple):
    """A run over one batch of readings."""

    state: NetworkState
    tracks: Track  # (time, node, ...), with means in each node's own frame
    path: Array  # (steps or iterations, node, q), of the unknowns
    score: Array  # (node, q), summed over time
    converged: Array | None


def run_online(
    scene: Scene,
    tracker: Tracker,
    state: NetworkState,
    series: Readings,
    key: Array | None,
    window: Array,
    constant_step: _steps.ConstantStep | None,
    learn: bool,
) -> NetworkRun:
    """Filter, and after each step move the unknowns along the score of that step's readings."""

    def step(
        carry: tuple[NetworkState, Array], readings: Readings
    ) -> tuple[tuple[NetworkState, Array], tuple[Track, Array]]:
        state, score = carry
        unknowns = state.knowledge.unknowns
        step_key = None if key is None else _random.fold_in(key, state.step)
        doubt = _steps.doubt(scene, state.knowledge) if learn and constant_step is None else None
        filters, track, evidence = tracker.step(scene, state.filters, unknowns, readings, step_key, doubt)
        knowledge, motion = _steps.learn(scene, state.knowledge, evidence, readings.seen, window)
        if not learn:
            knowledge = knowledge._replace(unknowns=unknowns)
        elif constant_step is None:
            filters = tracker.follow(scene, filters, motion, readings.u)
        else:
            knowledge = knowledge._replace(unknowns=unknowns + constant_step.change(scene, evidence.score))
        state = NetworkState(state.step + 1, filters, knowledge)
        return (state, score + evidence.score), (in_own_frames(scene, track, unknowns), knowledge.unknowns)

    start = (state, jnp.zeros_like(state.knowledge.unknowns))
    (state, score), (tracks, path) = _loop.scan(step, start, series)
    return NetworkRun(state, tracks, path, score, None)


def in_own_frames(scene: Scene, track: Track, unknowns: Array) -> Track:
    """One step's track, with each node's mean taken from the shared frame into its own."""
    means = jax.tree.map(_trees.as_float, track.mean)
    return track._replace(mean=jax.vmap(scene.shift)(means, -unknowns[:, : scene.num_axes]))

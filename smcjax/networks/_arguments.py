"""Checks of the arguments of `self_localize`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import check_count, check_values, is_concrete
from smcjax._numerics._warnings import SmcjaxWarning, warn
from smcjax.filters.gaussian._kalman import Kalman
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.learning.likelihood.search._em import EM
from smcjax.model import _data
from smcjax.networks._graph import Network
from smcjax.networks._kalman import KalmanTracker
from smcjax.networks._particle import BeliefPropagation
from smcjax.networks._scene import Tracker


def as_tracker(method: Any) -> Tracker:
    if isinstance(method, Kalman | EM):
        return KalmanTracker()
    if isinstance(method, ParticleFilter):
        return BeliefPropagation(method)
    if not isinstance(method, Tracker):
        raise TypeError(
            "method must be sj.Kalman(), sj.EM(), sj.ParticleFilter(n), sj.networks.BeliefPropagation(...) "
            f"or sj.networks.Centralized(sj.ParticleFilter(n)), but it is {method!r}."
        )
    return method


def as_iterations(method: Any, max_iterations: int | None, window: Any) -> int | None:
    """The most iterations of EM, or None for RML. It warns of an option that only the other one reads."""
    if isinstance(method, EM):
        if window is not None:
            warn(
                "window has no effect with sj.EM(), which weighs the whole batch equally. Leave it out, and "
                "pass only the recent readings; or use sj.Kalman().",
                SmcjaxWarning,
            )
        return 50 if max_iterations is None else check_count("max_iterations", max_iterations)
    if max_iterations is not None:
        warn(
            "max_iterations has no effect on recursive maximum likelihood, which reads the data once. Leave "
            "it out, or use sj.EM().",
            SmcjaxWarning,
        )
    return None


def as_step_size(step_size: Any, method: Any, window: Any) -> Array | None:
    if step_size is None:
        return None
    if isinstance(method, EM) or window is not None:
        raise ValueError(
            "step_size gives recursive maximum likelihood a constant step, which sets its own memory. It "
            "goes with neither window nor sj.EM(). Leave one of them out."
        )
    size = _trees.as_float(step_size)
    if size.ndim:
        raise ValueError(f"step_size must be one number, but it has shape {size.shape}.")
    check_values("step_size", step_size, lambda size: (size > 0) & (size < np.inf), "positive and finite")
    return size


def as_network(edges: Any, observations: PyTree) -> Network:
    counts = {leaf.shape[1:2] for leaf in jax.tree.leaves(observations)}
    if len(counts) > 1 or min(counts) < (2,):
        raise ValueError(
            "Every array in the observations must have shape (time, node, ...), with the same two or more "
            f"nodes, but the shapes are {_trees.describe(observations)}."
        )
    return Network(edges.edges if isinstance(edges, Network) else edges, counts.pop()[0])


def as_node_inputs(inputs: Any, leading: tuple[int, int]) -> PyTree:
    """Leaves of shape (time, node, ...). Either axis may have size 1, for a value that all share."""

    def spread(leaf: Array) -> Array:
        if leaf.ndim < 2 or any(
            size not in (1, full) for size, full in zip(leaf.shape, leading, strict=False)
        ):
            raise ValueError(
                f"Every array in the inputs must have shape (time, node, ...), here ({leading[0]}, "
                f"{leading[1]}, ...), but one has shape {leaf.shape}. An axis of size 1 is shared."
            )
        return jnp.broadcast_to(leaf, leading + leaf.shape[2:])

    return jax.tree.map(spread, _data.as_inputs(inputs, None))


def as_position(position: Any, layout: PyTree) -> tuple[int, ...]:
    if not is_concrete(position):
        raise TypeError("position fixes array shapes, so it cannot be traced. Mark it as static in jax.jit.")
    entries, size = np.atleast_1d(np.asarray(position, object)).tolist(), _trees.size(layout)
    valid = all(
        isinstance(entry, numbers.Integral) and not isinstance(entry, bool) and 0 <= int(entry) < size
        for entry in entries
    )
    if not entries or not valid or len(set(entries)) < len(entries):
        raise ValueError(
            f"position must list distinct entries of the flattened state, from 0 to {size - 1}, such as "
            f"(0, 2) for (x, vx, y, vy). It is {position!r}."
        )
    leaves = jax.tree.leaves(layout)
    is_real = np.repeat([_trees.is_real(leaf) for leaf in leaves], [leaf.size for leaf in leaves])
    if not is_real[entries].all():
        raise ValueError(
            f"position={position!r} names an integer of the state {_trees.describe(layout)}. Entries are "
            "counted in the order of jax.tree.leaves, which sorts a dict by its keys."
        )
    return tuple(map(int, entries))


def as_free(bias: Any, num_nodes: int, num_axes: int, reading_size: int) -> Array:
    """For each node, 1 at each unknown and 0 at each bias that is known to be zero."""
    if bias is False:
        return jnp.ones((num_nodes, num_axes))
    mask, shape = jnp.asarray(bias), (num_nodes, reading_size)
    if mask.dtype != bool or mask.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"bias must be True, or booleans of shape {shape[1:]} or {shape} that mark the biased entries "
            f"of a reading. It has shape {mask.shape} and type {mask.dtype}."
        )
    return jnp.concatenate([jnp.ones((num_nodes, num_axes)), jnp.broadcast_to(mask, shape)], axis=1)


def as_offsets(offsets: Any, shape: tuple[int, int]) -> Array:
    if offsets is None:
        return jnp.zeros(shape)
    check_values("Each offset", offsets, np.isfinite, "finite")
    offsets = _trees.as_float(offsets)
    if offsets.shape != shape:
        raise ValueError(
            f"offsets must have shape {shape}, a row for each edge and a column for each entry of position, "
            f"but it has shape {offsets.shape}."
        )
    return offsets


def as_starts(new_target: Any, num_steps: int) -> Array:
    starts = jnp.zeros(num_steps, bool) if new_target is None else jnp.asarray(new_target)
    if starts.dtype != bool or starts.shape != (num_steps,):
        raise ValueError(
            f"new_target must be {num_steps} booleans, true at each target's first step, but it has shape "
            f"{starts.shape} and type {starts.dtype}."
        )
    return starts

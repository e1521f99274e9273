"""What a filter's state keeps so that a move can reach back over the last few steps.

A particle's line is an anchor, the state before the window, and the coordinates of each step since. The
window fills from its first slot, and once it is full its oldest step becomes the anchor.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax.model import _data, _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target

_REMEDY = "Give the move inputs_like=inputs, with the shapes and types of those that the filter gets."


class Lines(NamedTuple):
    """The part of each particle's path that a kernel moves, and the state on which it hangs."""

    anchors: PyTree  # (N, ...)
    positions: Array  # (N, k)

    def padded_like(self, other: "Lines") -> "Lines":
        room = other.positions.shape[1] - self.positions.shape[1]
        return self._replace(positions=jnp.pad(self.positions, ((0, 0), (0, room))))


class Record(NamedTuple):
    """The data of the steps in the window, oldest first."""

    steps: Array  # (L - 1,) step numbers; -1 in an empty slot
    observations: PyTree
    inputs: PyTree
    fingerprint: Array  # of the model that took these steps

    @property
    def length(self) -> Array:
        return jnp.sum(self.steps >= 0, dtype=jnp.int32)

    @property
    def is_full(self) -> Array:
        return self.steps[-1] >= 0

    def seen_from(self, target: Target, holds: Array | bool = True) -> "Record":
        """Empty unless it `holds` and the model is the same: under another, the lines mean something else."""
        given, kept = _trees.layout_of(target.u), _trees.layout_of(self.inputs, drop_axes=1)
        if given != kept:
            raise ValueError(
                f"The move's window has room for inputs like {kept}, but a row of them is {given}. {_REMEDY}"
            )
        fingerprint = _fingerprint(target.model)
        is_kept = (self.steps >= 0) & (fingerprint == self.fingerprint) & holds & (not target.is_first)
        blank = (-1, _missing(target.y), target.u)
        steps, observations, inputs = _trees.select(is_kept, self[:3], self._in_every_slot(blank))
        return Record(steps, observations, inputs, fingerprint)

    def after(self, target: Target, is_possible: Array) -> "Record":
        """With this step in. The filter goes on without an impossible observation, and so does the window."""
        y = _trees.select(is_possible, target.y, _missing(target.y))
        steps, observations, inputs = jax.tree.map(self.append, self[:3], (target.index, y, target.u))
        return Record(steps, observations, inputs, self.fingerprint)

    def append(self, slots: Array, newest: Array) -> Array:
        """One more row in the slots, at the cost of the oldest if there is no room."""
        kept = jnp.where(self.is_full, jnp.roll(slots, -1, axis=0), slots)
        return kept.at[jnp.minimum(self.length, len(slots) - 1)].set(jnp.asarray(newest, slots.dtype))

    def _in_every_slot(self, row: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, self.steps.shape + jnp.shape(leaf)), row)


class Window(NamedTuple):
    """The `tuning` of a move that reaches back."""

    step_size: Array
    record: Record | None = None
    lines: Lines | None = None  # with room for the widest coordinates that the steps can have
    pilots: tuple[PyTree, Lines] | None = None  # the particles and lines of a filter that tunes the kernel


def read_inputs_like(inputs: Any) -> _layout.Form:
    """The shapes and types of one row of the option `inputs_like=`."""
    inputs = _data.as_inputs(inputs, None)
    if any(leaf.ndim == 0 for leaf in jax.tree.leaves(inputs)):
        raise ValueError("inputs_like needs a time axis first, like the inputs of sj.filter. Pass those.")
    return _layout.Form.of(_trees.layout_of(inputs, drop_axes=1))


def open_window(model: Model, inputs_like: _layout.Form, size: int, count: int, step_size: Array) -> Window:
    """An empty window of `size` steps for `count` particles."""
    u = _trees.zeros(inputs_like.structure.unflatten(inputs_like.leaves))
    try:
        target = BoundModel(model, u).at(jnp.ones((), jnp.int32), None, u)
    except _layout.MissingInputs as error:
        raise TypeError(
            f"{type(model).__name__} needs inputs, and a window must make room for them. {_REMEDY}"
        ) from error
    x = _trees.zeros(target.layout)
    leaves, structure = target.bound._layouts[1]
    if not leaves:
        raise TypeError(
            f"A window must make room for the observations, but {type(model).__name__}.observation cannot be "
            "sampled, so their shape is unknown. Give that distribution a `sample`."
        )
    y = jax.tree.map(_trees.as_float, _trees.zeros(structure.unflatten(leaves), (size - 1,)))
    first, later = (
        max(law.noise_size or 0, _trees.size(x)) for law in (target.bound.call("initial"), target.prior(x))
    )
    record = Record(jnp.full(size - 1, -1, jnp.int32), y, _trees.zeros(u, (size - 1,)), jnp.uint32(0))
    positions = jnp.zeros((count, max(first, later) + (size - 2) * later))
    return Window(step_size, record, Lines(_trees.zeros(x, (count,)), positions))


def _missing(y: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), jnp.nan), y)


def _fingerprint(model: Model) -> Array:
    """A hash of the model's numbers."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(model) if eqx.is_array_like(leaf)]
    numbers = [jnp.real(leaf) for leaf in leaves if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)]
    words = lax.stop_gradient(_trees.flatten((numbers, 0.0))).view(np.uint32)
    return _random.threefry(jax.random.key(0), words, lax.iota(np.uint32, len(words)))[0].sum(dtype=np.uint32)

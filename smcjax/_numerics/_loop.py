"""The one time loop."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._platform import by_platform

Carry = TypeVar("Carry")
Step = Callable[[Any, Any], tuple[Any, Any]]

_KEPT = "smcjax.kept"
_TAPE_BYTES = 2**27
_MAX_UNROLL = 32


def keep(tree: PyTree) -> PyTree:
    """Mark values that a backward pass should store rather than compute again, such as random draws."""

    def mark(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: checkpoint_name(leaf, _KEPT), tree)

    return by_platform(tree, cpu=mark, accelerator=lambda tree: _flip(mark(_flip(tree))))


def scan(step: Step, carry: PyTree, rows: PyTree, *, later: Step | None = None) -> tuple[Any, Any]:
    """`lax.scan` whose reverse-mode derivative has bounded memory, and whose step is one graph on a GPU.

    A backward pass stores each step's carry and what the step marked with `keep`. If the carries would
    pass 128 MB, it stores one for each of about sqrt(T) segments, and runs each segment again.

    `later` is a form of `step` that holds from the second row on. An accelerator loops over that.
    """
    return by_platform(
        cpu=lambda: _checkpointed(step, carry, rows, _trees.num_bytes(carry)),
        accelerator=lambda: _in_graphs(step, carry, rows, later),
    )


def _in_graphs(step: Step, carry: PyTree, rows: PyTree, later: Step | None) -> tuple[Any, Any]:
    """A plain copy to or from row t is made by the host, which cuts the step's CUDA graph in two.

    So rows and stored values are flipped on the way, and outputs go where a counter of our own says.
    """
    num_steps, first_row = _trees.length(rows), _trees.take(rows, 0)
    if later is None:
        outputs = _trees.zeros(jax.eval_shape(step, carry, first_row)[1], (num_steps,))
    else:
        carry, output = step(carry, first_row)
        outputs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_steps, *jnp.shape(leaf))), output)
        rows = _trees.slice_rows(rows, 1)
    one = lax.optimization_barrier(jnp.int32(1))

    def advance(state: tuple[PyTree, Array, PyTree], row: PyTree) -> tuple[Any, None]:
        carry, place = keep(state[:2])
        carry, output = (later or step)(carry, _flip(row))
        outputs = jax.tree.map(
            lambda stack, leaf: lax.dynamic_update_index_in_dim(
                stack, leaf, place, 0, allow_negative_indices=False
            ),
            state[2],
            output,
        )
        return (carry, place + one, outputs), None

    start = (carry, jnp.int32(later is not None), outputs)
    (carry, _, outputs), _ = _checkpointed(advance, start, _flip(rows), _trees.num_bytes(carry))
    return carry, outputs


def _flip(tree: PyTree) -> PyTree:
    """Its own inverse, which the compiler cancels wherever nothing is stored in between."""

    def flip(leaf: Array) -> Array:
        if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return jnp.negative(leaf)
        return leaf if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key) else jnp.invert(leaf)

    return jax.tree.map(flip, tree)


def _is_kept(primitive: Any, /, *_: Any, **settings: Any) -> bool:
    """JAX's `save_only_these_names` fails on an operation with a setting named `prim`, as Equinox's have."""
    return primitive.name == "name" and settings["name"] == _KEPT


def _checkpointed(step: Step, carry: PyTree, rows: PyTree, bytes_per_step: int) -> tuple[Any, Any]:
    step = jax.checkpoint(step, policy=_is_kept, prevent_cse=False)
    num_steps = _trees.length(rows)
    if num_steps * bytes_per_step <= _TAPE_BYTES or num_steps < 16:
        return lax.scan(step, carry, rows)

    # A length that divides the series leaves no remainder to compile a second time.
    root = math.isqrt(num_steps)
    length = min(range(root // 2, 2 * root), key=lambda n: (num_steps % n != 0, abs(n - root)))
    covered = num_steps - num_steps % length
    segments = jax.tree.map(
        lambda leaf: leaf[:covered].reshape(covered // length, length, *leaf.shape[1:]), rows
    )
    run_segment = jax.checkpoint(lambda carry, segment: lax.scan(step, carry, segment), prevent_cse=False)
    carry, outputs = lax.scan(run_segment, carry, segments)
    outputs = jax.tree.map(lambda leaf: leaf.reshape(covered, *leaf.shape[2:]), outputs)
    if covered == num_steps:
        return carry, outputs
    carry, rest = lax.scan(step, carry, jax.tree.map(lambda leaf: leaf[covered:], rows))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


def repeat(step: Callable[[Carry], Carry], carry: Carry, *, until: Callable[[Carry], Any]) -> Carry:
    """A loop that runs in Python while its values are concrete, and compiles where they are traced.

    In Python a compiled `step` is shared with other loops, and can report progress or be interrupted.
    """
    while is_concrete((carry, done := until(carry))):
        if done:
            return carry
        carry = step(carry)
    return while_loop(lambda carry: jnp.logical_not(until(carry)), step, carry)


def while_loop(goes_on: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`lax.while_loop` with its test computed once, in the body, and carried as a flag.

    Under `vmap` JAX computes the test twice: to go round again, and to choose which rows change. Where the
    two round differently, the loop goes round for ever and changes nothing.
    """

    def body(flagged: tuple[Array, Carry]) -> tuple[Array, Carry]:
        carry = step(flagged[1])
        return jnp.asarray(goes_on(carry), bool), carry

    return lax.while_loop(lambda flagged: flagged[0], body, (jnp.asarray(goes_on(carry), bool), carry))[1]


@jax.custom_batching.custom_vmap
def in_whole_batch(holds: Array) -> Array:
    """One answer under `vmap`, where a branch on many answers would run both of its sides."""
    return holds


@in_whole_batch.def_vmap
def _all_in_batch(size: int, is_batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return in_whole_batch(holds.all()), False


def short_scan(step: Step, carry: PyTree, rows: PyTree) -> tuple[Any, Any]:
    """`lax.scan` inside a time step. On an accelerator it is written out, to stay in the step's graph."""
    return by_platform(
        cpu=lambda: lax.scan(step, carry, rows),
        accelerator=lambda: lax.scan(step, carry, rows, unroll=_MAX_UNROLL),
    )

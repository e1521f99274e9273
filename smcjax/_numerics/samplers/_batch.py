"""Run a sampler on a whole batch at once, so that it can skip work that no entry needs.

Under plain `vmap` a branch runs both of its sides, and every entry repeats a trial until the unluckiest has
succeeded. Here all mapped axes are laid end to end as lanes, each with a seed of its own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics.cpu import materialise, prefix_sum
from smcjax._numerics.samplers import _tuning

# Marks a lane with no draw yet. A compiled loop has one output on CPU, so a separate flag would double it.
PENDING = np.inf


class Seed(NamedTuple):
    """64 random bits for each lane: either one uniform draw, or the key of a stream of them."""

    first: Array
    second: Array

    @classmethod
    def of(cls, key: Array, shape: tuple[int, ...], index: ArrayLike) -> "Seed":
        return cls(*_random.bits(key, shape, index))

    def uniform(self) -> Array:
        """A draw in (0, 1] that uses 62 bits, so that events far rarer than rounding keep their chance."""
        return (_random.leading(self.first, 31) + _fraction(self.second)) * 2.0**-31

    def stream(self, trial: Array, count: int) -> tuple[list[Array], Array]:
        """A trial's `count` uniform draws in (0, 1], and a fair coin."""
        is_single = jnp.result_type(float) == np.float32
        blocks = [
            Seed(*_random.encrypt(*self, trial, jnp.uint32(block)))
            for block in range(-(-count // 2) if is_single else count)
        ]
        coin = blocks[0].first & 1 == 1
        if is_single:
            return [_fraction(word) for block in blocks for word in block][:count], coin
        return [block.uniform() for block in blocks], coin


def _fraction(word: Array) -> Array:
    return (_random.leading(word, 31) + 0.5) * 2.0**-31


def over_lanes(sampler: Callable[..., Array]) -> Callable[..., Array]:
    """Turn `sampler(seed, *parameters)` on vectors into one on any shape, which sees through every `vmap`."""
    flat = jax.jit(sampler)

    @jax.custom_batching.custom_vmap
    def whole(*arrays: Array) -> Array:
        first, second, *parameters = (array.ravel() for array in arrays)
        return flat(Seed(first, second), *parameters).reshape(arrays[0].shape)

    @whole.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return whole(*jnp.broadcast_arrays(*arrays)), True

    @functools.wraps(sampler)
    def call(seed: Seed, *parameters: Array) -> Array:
        return whole(*jnp.broadcast_arrays(*seed, *lax.stop_gradient(parameters)))

    return call


def until_accepted(attempt: Callable[..., Array], draws: Array, *lanes: Seed | Array) -> Array:
    """Fill each pending draw with the first of `attempt(trial, *lanes)` that is not `PENDING` itself."""

    def repeat(trial: Array, draws: Array, lanes: tuple, leave: int) -> tuple[Array, Array]:
        def goes_on(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < _tuning.MAX_TRIALS) & (_count_pending(carry[1]) > leave)

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            trial, draws = carry
            return trial + 1, jnp.where(draws == PENDING, attempt(trial, *lanes), draws)

        return _loop.while_loop(goes_on, step, (trial, draws))

    size = len(draws)
    capacity = int(size * _tuning.BUFFER_SHARE) if size >= _tuning.BUFFER_FROM else 0
    trial, draws = repeat(jnp.uint32(0), draws, lanes, capacity)
    if not capacity:
        return draws

    def in_a_buffer() -> Array:
        is_pending = draws == PENDING
        slots = materialise(
            lambda: jnp.where(is_pending, prefix_sum(is_pending.astype(np.int32), size) - 1, capacity)
        )
        # A slot left empty points past the end.
        rows = jnp.full(capacity, size, np.int32)
        rows = rows.at[slots].set(lax.iota(np.int32, size), mode="drop", wrap_negative_indices=False)
        waiting = jnp.where(rows < size, PENDING, jnp.zeros((), draws.dtype))
        _, found = repeat(trial, waiting, _trees.take(lanes, rows), 0)
        return draws.at[rows].set(found, mode="drop", wrap_negative_indices=False)

    return lax.cond(_count_pending(draws) > 0, in_a_buffer, lambda: draws)


def _count_pending(draws: Array) -> Array:
    return jnp.sum(draws == PENDING, dtype=np.int32)

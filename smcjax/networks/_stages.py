"""Progressive correction: sharp readings are weighed in by stages.

A new target's prediction may be a hundred times as wide as its readings allow. All at once they would leave a
handful of particles, with the wrong velocity, and the filter would lag for many steps.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _loop, _random, _trees
from smcjax.filters.particle._filter import ParticleFilter

Clouds = TypeVar("Clouds")
Weighed = TypeVar("Weighed")

_MAX_STAGES = 12


def weigh_in_stages(
    method: ParticleFilter,
    weigh: Callable[[Clouds, Array, Array], tuple[Weighed, Array]],
    renew: Callable[[Weighed, Array], Clouds],
    clouds: Clouds,
    key: Array,
) -> tuple[Weighed, Array]:
    """The last stage's result, and the likelihood's total power, which is 1 unless the stages ran out.

    `weigh(clouds, left, key)` weighs in some of the power that is left, and also returns how much.
    `renew(weighed, key)` resamples between two stages. That parts a particle from its weight's derivative,
    so a filter with a `gradient` has one stage only.
    """

    def unless_done(run: Callable[[], tuple[Weighed, Array]], carry: tuple[Weighed, Array]) -> tuple:
        # Branches rather than a `while` loop, which could not be differentiated in reverse mode.
        return lax.cond(_loop.in_whole_batch(~(carry[1] > 0)), lambda: carry, run)

    def stage(number: Array, carry: tuple[Weighed, Array]) -> tuple[Weighed, Array]:
        def run() -> tuple[Weighed, Array]:
            renew_key, weigh_key = _random.split(_random.fold_in(key, number))
            weighed, taken = weigh(renew(carry[0], renew_key), carry[1], weigh_key)
            return _trees.select(carry[1] > 0, (weighed, carry[1] - taken), carry)

        return unless_done(run, carry)

    weighed, taken = weigh(clouds, jnp.ones(()), _random.fold_in(key, 0))
    if method.gradient is not None:
        return weighed, taken
    first = (weighed, 1 - taken)
    weighed, left = unless_done(lambda: lax.fori_loop(1, _MAX_STAGES, stage, first), first)
    return weighed, 1 - left

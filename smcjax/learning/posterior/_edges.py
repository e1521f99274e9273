"""Priors with mass nearer to an end of a parameter's range than a float can be.

In float32 a tenth of Beta(0.1, 0.1) rounds to 1, and most of Gamma(0.001, 0.001) to 0. The unconstrained
coordinates still tell such values apart. So the model is given the value at a margin just inside the range,
and the prior is continued beyond the margin as a power of the distance to the end, which for those families,
and for the Dirichlet, is exact.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics import _loop, _random, _trees
from smcjax.learning._space import ParameterSpace
from smcjax.model._parameters import Interval, Positive, Simplex

Values = dict[str, Array]
Prior = Callable[[Values], Array]

_DEPTH = 16  # the power is measured between a margin and a point so many times further from the end


class _Bounded(NamedTuple):
    """Free entries of one array, each in an interval. An entry's level is its coordinate in that interval."""

    number: int  # among the slots of the parameter space
    slot: Any
    interval: Interval

    def margins(self, depth: float = 1.0) -> Array:
        """The (2,) lowest and highest values that the model is given, or those `depth` times further in."""
        limits, low, high = jnp.finfo(jnp.result_type(float)), self.interval.low, self.interval.high
        least = float(limits.tiny) ** 0.8  # a density may yet divide the value by a scale

        def inside(end: float, inwards: int) -> float:
            if np.isinf(end):
                return -inwards / (depth * least)
            gap = max(16 * float(limits.eps) * abs(end), least)
            return end + inwards * depth * min(gap, (high - low) / (4 * _DEPTH))

        return _trees.as_float([inside(low, 1), inside(high, -1)])

    def read(self, values: Values) -> Array:
        return self.slot.pick(values[self.slot.name])

    def write(self, values: Values, entries: Array) -> Values:
        whole = values[self.slot.name]
        return values | {
            self.slot.name: whole.ravel().at[self.slot.entries].set(entries).reshape(whole.shape)
        }


def _bounded(space: ParameterSpace) -> Iterator[_Bounded]:
    for index, slot in enumerate(space._slots):
        if isinstance(slot.constraint, Positive | Simplex):
            yield _Bounded(index, slot, Interval(0.0, np.inf))
        elif isinstance(slot.constraint, Interval):
            yield _Bounded(index, slot, slot.constraint)


def values_at(space: ParameterSpace, positions: Array) -> Values:
    """The free parameters by name, from (..., size) positions. None is on an end of its range."""
    return _within_margins(space, space.values(positions))


def _within_margins(space: ParameterSpace, values: Values) -> Values:
    for part in _bounded(space):
        own = values[part.slot.name]
        is_free = np.broadcast_to(space.is_free(part.slot.name), own.shape)
        values = values | {part.slot.name: jnp.where(is_free, jnp.clip(own, *part.margins()), own)}
    return values


def log_prior(prior: Prior, space: ParameterSpace, position: Array) -> Array:
    """The prior's log density at the exact values of a position, which may lie beyond the margins."""
    values, parts, pieces = values_at(space, position), list(_bounded(space)), list(space._pieces(position))

    def excess_of(part: _Bounded) -> Array:
        slot, _, levels = pieces[part.number]
        if isinstance(slot.constraint, Simplex):
            levels = slot.constraint._log_entries(levels) + jnp.log(part.read(values).sum(-1, keepdims=True))
        return levels - jnp.clip(levels, *part.interval.unconstrain(part.margins()))

    excesses = [excess_of(part) for part in parts]
    slopes = _slopes(prior, values, parts, [jnp.sign(excess) for excess in excesses])
    return prior(values) + sum(jnp.sum(one * two) for one, two in zip(slopes, excesses, strict=True))


def position_of_draw(prior: Prior, space: ParameterSpace, drawn: Any, key: Array) -> Array:
    """The coordinates of a model from the prior. An entry beyond a margin is drawn again, in the tail."""
    leaves, parts = jax.tree.leaves(drawn), list(_bounded(space))
    raw = {slot.name: _trees.as_float(leaves[slot.position]) for slot in space._slots}
    pieces = [slot.constraint.unconstrain(slot.pick(raw[slot.name])) for slot in space._slots]
    values = _within_margins(space, raw)
    all_sides = [jnp.sign(part.read(raw) - part.read(values)) for part in parts]
    for part, sides, slopes in zip(parts, all_sides, _slopes(prior, values, parts, all_sides), strict=True):
        # The density of a level falls exponentially. The Jacobian adds 1 to the rate, or -1 towards infinity.
        low, high = part.interval.low, part.interval.high
        rates = jnp.where(jnp.isinf(jnp.where(sides < 0, low, high)), -1.0, 1.0) - sides * slopes
        depths = -jnp.log(_random.uniform(key, sides.shape, part.number)) / jnp.where(
            rates > 0, rates, jnp.nan
        )
        levels = part.interval.unconstrain(part.read(values)) + jnp.where(sides == 0, 0.0, sides * depths)
        if isinstance(part.slot.constraint, Simplex):
            levels = levels[..., :-1] - lax.cumlogsumexp(levels[..., 1:], levels.ndim - 1, reverse=True)
        is_in_range = jnp.all((part.read(raw) >= low) & (part.read(raw) <= high))
        pieces[part.number] = jnp.where(is_in_range & sides.any(), levels, pieces[part.number])
    return _trees.flatten(pieces)


def _slopes(prior: Prior, values: Values, parts: list[_Bounded], sides: list[Array]) -> list[Array]:
    """The log prior's slope in the level of each entry whose side is -1 or 1, and 0 for the others.

    They come from differences, since the derivative in the value itself would overflow. The loop makes one
    trip for each such entry, and so usually none.
    """
    if not parts:
        return []
    values, sides = lax.stop_gradient((values, sides))

    def at_margin(chosen: list[Array], depth: float) -> tuple[Values, Array]:
        moved, level = values, jnp.zeros(())
        for part, side, is_chosen in zip(parts, sides, chosen, strict=True):
            lowest, highest = part.margins(depth)
            margin = jnp.where(side < 0, lowest, highest)
            moved = part.write(moved, jnp.where(is_chosen > 0, margin, part.read(values)))
            level += jnp.sum(is_chosen * part.interval.unconstrain(margin))
        return moved, level

    def measure_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        is_left, slopes = carry
        is_next = jnp.arange(len(is_left)) == jnp.argmax(is_left)
        chosen = _trees.unflatten(_trees.as_float(is_next), sides)
        moved, levels = jax.tree.map(
            lambda *two: jnp.stack(two), at_margin(chosen, 1), at_margin(chosen, _DEPTH)
        )
        slope = jnp.diff(jax.vmap(prior)(moved)) / jnp.diff(levels)
        return is_left & ~is_next, jnp.where(is_next, slope, slopes)

    flat = _trees.flatten(sides)
    start = (jnp.abs(flat) == 1, jnp.zeros_like(flat))
    return _trees.unflatten(_loop.while_loop(lambda carry: carry[0].any(), measure_next, start)[1], sides)

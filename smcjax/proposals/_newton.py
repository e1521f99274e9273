"""A safeguarded Newton search for the mode of a density.

Line-search Newton with conjugate gradients (Nocedal and Wright 2006, Numerical Optimization, section 7.1).
It forms no Hessian. Coordinates are taken to be whitened, so that a length of 1 is a prior deviation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _loop

Energy = Callable[[Array], Array]

# The Newton decrement is the squared distance to the mode, in posterior standard deviations.
_TOLERANCE = 1e-3
# Rounding can stall a search before that. This near, it has still found what a proposal needs.
_NEAR_ENOUGH = 0.1
_SHORTEST_STEP = 1e-12


class Search(NamedTuple):
    """Where a search stands."""

    position: Array
    decrement: Array  # before the last step; infinite where the curvature was not positive
    num_iterations: Array
    stalled: Array

    @property
    def converged(self) -> Array:
        return self.decrement < _NEAR_ENOUGH


class _Conjugate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    iteration: Array
    is_convex: Array


def minimise(energy: Energy, start: Array, max_iterations: int) -> Search:
    """Descend from the (k,) `start`. The energy never rises by more than its rounding error."""

    def unfinished(search: Search) -> Array:
        return (search.decrement > _TOLERANCE) & ~search.stalled & (search.num_iterations < max_iterations)

    def iterate(search: Search) -> Search:
        (value, gradient), differential = jax.linearize(jax.value_and_grad(energy), search.position)
        step, is_convex = _newton_step(lambda vector: differential(vector)[1], gradient)
        descent = -jnp.sum(gradient * step)
        usable = jnp.isfinite(value) & jnp.isfinite(descent)
        length = _backtrack(lambda length: energy(search.position + length * step), value, descent, usable)
        moved = usable & (length >= _SHORTEST_STEP)
        position = jnp.where(moved, search.position + length * step, search.position)
        decrement = jnp.where(usable & is_convex, descent, jnp.inf)
        return Search(position, decrement, search.num_iterations + 1, jnp.all(position == search.position))

    first = Search(start, jnp.full((), jnp.inf, start.dtype), jnp.zeros((), jnp.int32), jnp.array(False))
    return _loop.while_loop(unfinished, iterate, first)


def _newton_step(hessian_times: Callable[[Array], Array], gradient: Array) -> tuple[Array, Array]:
    """A direction of descent, and whether every curvature met on the way was positive."""

    def unfinished(state: _Conjugate) -> Array:
        # The prior makes the curvature about 1 or more, so the residual bounds what is left to gain.
        worthwhile = jnp.sum(state.residual**2) > -0.01 * jnp.sum(gradient * state.step)
        return worthwhile & state.is_convex & (state.iteration < 2 * len(gradient))

    def iterate(state: _Conjugate) -> _Conjugate:
        product = hessian_times(state.direction)
        curvature, squared = jnp.sum(state.direction * product), jnp.sum(state.residual**2)
        # With no minimum along this direction, go one prior deviation down it.
        length = jnp.where(curvature > 0, squared / curvature, 1 / jnp.linalg.norm(state.direction))
        residual = state.residual - length * product
        direction = residual + jnp.sum(residual**2) / squared * state.direction
        step = state.step + length * state.direction
        return _Conjugate(step, residual, direction, state.iteration + 1, curvature > 0)

    first = _Conjugate(jnp.zeros_like(gradient), -gradient, -gradient, jnp.int32(0), jnp.array(True))
    last = _loop.while_loop(unfinished, iterate, first)
    return last.step, last.is_convex


def _backtrack(energy_at: Energy, value: Array, descent: Array, usable: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... that meets Armijo's condition. NaN and overflow do not meet it."""
    rounding = 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)

    def too_long(length: Array) -> Array:
        sufficient = energy_at(length) <= value - 0.1 * length * descent + rounding
        return usable & ~sufficient & (length >= _SHORTEST_STEP)

    return _loop.while_loop(too_long, lambda length: length / 2, jnp.ones_like(value))

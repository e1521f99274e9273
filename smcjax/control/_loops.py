"""A closed loop, and the gradient of its cost over one window of steps."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax.control._blend import blend
from smcjax.control._world import others_total
from smcjax.filters._states import Estimate

Cost = Callable[..., Array]  # of (x, u), or of (x, u, estimate)

# Even on the edge of stability, 1% in a gain changes the cost by only about 1% for each step.
_WILDEST = 2.0


class Stage(NamedTuple):
    """One step of B independent runs of a closed loop."""

    cost: Array  # (B,), whose mean over time is to be minimised
    log_probability: Array  # (B,), of the draws whose values carry no derivative
    path_costs: Array  # the plain cost on each of some paths, which are independent at risk 0


class ClosedLoop(eqx.Module):
    """A plant, and all that stands between it and a policy.

    If `pathwise` is an array, the gradient is taken both ways and blended.
    """

    pathwise: Array | bool = eqx.field(kw_only=True)

    @abc.abstractmethod
    def start(self, policy: Any) -> PyTree:
        """The state before the first step."""

    @abc.abstractmethod
    def stepper(self, policy: Any, risk: Array) -> Callable[[PyTree, Array], tuple[PyTree, Stage]]:
        """The function from a state and a key to the next state."""

    def run(
        self, policy: Any, risk: Array, state: PyTree, key: Array, num_steps: int, reach: Array | None = None
    ) -> tuple[PyTree, Stage]:
        """The last state, and the stages with a leading time axis. It stands still from step `reach`."""
        advance = self.stepper(policy, risk)

        def step(state: PyTree, index: Array) -> tuple[PyTree, Stage]:
            moved, stage = advance(state, _random.fold_in(key, index))
            return (moved if reach is None else _trees.select(index < reach, moved, state)), stage

        return _loop.scan(step, state, jnp.arange(num_steps))


class Window(NamedTuple):
    """What one iteration hands to the next."""

    state: PyTree
    reach: Array  # how many steps to take: fewer while the derivative over more is of no use
    level: Array  # the size of the last cost
    squares: Array  # of each estimator's gradients


def needs_estimate(cost: Cost) -> bool:
    """Whether the cost must be given a third argument. One that has a default is the user's own option."""
    try:
        parameters = inspect.signature(cost).parameters.values()
    except ValueError:  # a built-in function
        return False
    positional = [one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 2 and positional[2].default is inspect.Parameter.empty


def stage_cost(cost: Cost, x: PyTree, u: PyTree, estimate: Estimate | None = None) -> Array:
    """The user's cost, as a scalar."""
    value = _trees.as_float(cost(x, u, estimate) if needs_estimate(cost) else cost(x, u))
    if value.size != 1:
        raise ValueError(f"cost must give one number, but it gives shape {value.shape}. Sum it.")
    return value.reshape(())


def window_gradient(
    loop: ClosedLoop,
    policy_at: Callable[[Array], Any],
    vector: Array,
    window: Window,
    key: Array,
    *,
    risk: Array,
    discount: Array | None,
    num_steps: int,
) -> tuple[Array, Window, Array]:
    """The gradient of the cost divided by its size, the next window, and the cost.

    A discounted cost runs from the initial law. An average cost goes on from the last window, and counts
    only the second half, by when the derivative of the loop's law has forgotten that it began at zero.
    """
    steps, reach = jnp.arange(num_steps), window.reach
    if discount is None:
        weights = ((steps >= reach // 2) & (steps < reach)) / (reach - reach // 2)
    else:
        weights = jnp.where(steps < reach, discount**steps, 0.0)

    def surrogate(vector: Array, loop: ClosedLoop) -> tuple[Array, tuple[PyTree, Array, Array, Array]]:
        state, stages = loop.run(policy_at(vector), risk, window.state, key, num_steps, reach)
        costs = weights[:, None] * stages.cost
        to_go = stop_gradient(jnp.cumsum(costs[::-1], axis=0)[::-1])
        advantage = to_go - others_total(to_go.T).T / max(to_go.shape[1] - 1, 1)
        sizes = jnp.abs(stages.cost).mean(axis=1)
        level = stop_gradient(jnp.sum(weights * sizes))
        # The last window's level is independent of this one's noise, so dividing by it adds no bias.
        divisor = jnp.where((level < 2 * window.level) & (window.level < 2 * level), window.level, level)
        total = jnp.sum(costs + advantage * stages.log_probability, axis=0).mean()
        return total / jnp.where(divisor > 0, divisor, 1.0), (state, sizes, level, costs.sum(axis=0).mean())

    def differentiate(pathwise: Array) -> tuple[Array, Any]:
        chosen = loop if isinstance(loop.pathwise, bool) else dataclasses.replace(loop, pathwise=pathwise)
        return jax.grad(surrogate, has_aux=True)(vector, chosen)

    gradients, runs = lax.map(differentiate, jnp.arange(len(window.squares)) == 0)
    state, sizes, level, cost = _trees.take(runs, 0)
    gradient, squares = blend(gradients, window.squares)
    # Near overflow the reciprocal of the level is flushed to zero, which would pass for a flat cost.
    finite = jnp.isfinite(gradient).all() & (level < 1e-6 * jnp.finfo(level.dtype).max)
    # A chaotic loop whose noise has no density has no score to fall back on, so only a short window helps.
    elasticity = jnp.linalg.norm(gradient * jnp.where(vector.any(), vector, 1.0))
    usable = finite & ((elasticity < _WILDEST * num_steps) | (reach <= 2))
    quarters = 4 * steps // reach
    growing = sizes.mean(where=quarters == 3) > 2 * sizes.mean(where=quarters == 1)
    state = _trees.select(usable & ~growing & (discount is None), state, loop.start(policy_at(vector)))
    reach = jnp.where(usable, reach + 1 + reach // 16, jnp.maximum(reach // 2, 2))
    return (
        jnp.where(usable, gradient, jnp.nan),
        Window(state, jnp.minimum(reach, num_steps), level, squares),
        cost,
    )

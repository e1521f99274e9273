"""Recursive maximum likelihood (Le Gland and Mevel 1997; Kantas 2009, section 3.5.3)."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._display._printed import Printed
from smcjax._numerics import _loop, _trees
from smcjax._numerics._checks import check_values, is_concrete
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import ConvergenceWarning, warn
from smcjax._numerics.cpu import tuned_jit
from smcjax.filters import _filter
from smcjax.filters._method import Method, advance
from smcjax.filters._states import FilterState
from smcjax.gradients._backward import PaRISWherePossible
from smcjax.learning._optax import check_optimizer, optax
from smcjax.learning._printing import online_table
from smcjax.learning._space import ParameterSpace
from smcjax.learning.likelihood._natural_gradient import natural_gradient
from smcjax.learning.likelihood.reporting._result import Trace
from smcjax.learning.likelihood.search._ascent import MAX_TRACED
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel

__all__ = ["OnlineResult", "fit_online"]

Carry = TypeVar("Carry")


class OnlineState(eqx.Module):
    """All that an online fit needs to go on. Its size does not depend on the number of steps."""

    filter: FilterState
    derivative: PyTree  # of the filter's real arrays, with a leading axis over the coordinates
    coordinates: Array
    average: Array
    optimizer: PyTree
    failed_at: Array  # the first step whose score was not finite, or -1
    names: tuple[str, ...] = eqx.field(static=True, kw_only=True)  # of the coordinates, in order
    culprits: Array  # (p,), the coordinates to blame for that


class OnlineResult(Printed):
    """The estimates of `sj.fit_online`.

    Attributes:
        model: The model with the averaged parameters.
        trace: For each of this call's T steps, the log predictive density of y_t in `log_likelihood`, and the
            latest `parameters` by name (empty past 1000 numbers).
        state: All that the fit needs to go on. Its size does not depend on the number of steps.
        failed_at: The first step that was left out because its score was not finite, or -1.
    """

    model: Any
    trace: Trace
    state: OnlineState
    failed_at: Array

    _table = online_table


@verb
def fit_online(
    model: Model,
    observations: Any,
    method: Method,
    *,
    key: Array | None = None,
    inputs: Any = None,
    frozen: str | Iterable[str] = (),
    optimizer: "optax.GradientTransformation | None" = None,
    state: OnlineState | None = None,
    window: float | None = None,
) -> OnlineResult:
    """Recursive maximum likelihood (RML; Le Gland and Mevel 1997; Kantas 2009, section 3.5.3).

    It updates the parameters after each observation, along the score of its predictive density. The filter's
    derivative runs forwards beside it, so p free numbers cost about p filters. The result's `model` averages
    the iterates, with most weight on the late ones (Polyak and Juditsky 1992).

    A step whose score is not finite changes no parameter, and the first such step is named in a warning.

    Args:
        model: The model, with its parameters at their starting values.
        observations: One series of (T, ...) arrays, with NaN where missing.
        method: A method that has a likelihood.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`.
        frozen: Names of parameters to hold at their values in `model`, as in `sj.fit`.
        optimizer: An optax optimiser, which gets minus each step's score in unconstrained coordinates. The
            default is a natural gradient with a falling gain.
        state: A result's `state`. With the new observations and the same other arguments, this call continues
            that run.
        window: To follow parameters that change, about how many steps the default optimiser and the average
            remember; at least 10. By default there is no limit.
    """
    series, key = _filter.prepare(model, observations, method, inputs, key)
    _filter.require_likelihood(method)
    check_optimizer(optimizer)
    memory = _trees.as_float(np.inf if window is None else window)
    check_values("window, a number of steps,", memory, lambda steps: steps >= 10, "at least 10")
    space, method = ParameterSpace(model, frozen), method._preferring(PaRISWherePossible())
    start = space.coordinates(model)
    result = _learn_from_series(model, method, space, _Static(optimizer), start, state, series, key, memory)
    if is_concrete(result.failed_at) and result.failed_at >= (0 if state is None else state.filter.step):
        names = [
            name for name, bad in zip(space.names, np.asarray(result.state.culprits), strict=True) if bad
        ]
        what = f"score for {', '.join(names[:5])}" if names else "log-likelihood"
        warn(
            f"At step {result.failed_at} the {what} was not finite, and such steps change no parameter. Look "
            "for an impossible observation, a root or log at zero, or too large a learning rate.",
            ConvergenceWarning,
        )
    return dataclasses.replace(result, model=eqx.combine(result.model, model))


class _Static(eqx.Module):
    optimizer: "optax.GradientTransformation | None" = eqx.field(static=True)


def push_derivative(
    step: Any, coordinates: Array, carry: Carry, derivative: PyTree
) -> tuple[Carry, PyTree, Array, Array]:
    """One step of a recursion `step(coordinates, carry) -> (carry, value)`, and of its derivative.

    Returns the new carry and its derivative, the value, and the value's (p,) gradient.
    """
    reals, others = eqx.partition(carry, eqx.is_inexact_array)

    def on_reals(coordinates: Array, reals: PyTree) -> tuple[Any, Any]:
        carry, value = step(coordinates, eqx.combine(reals, others))
        return (eqx.filter(carry, eqx.is_inexact_array), value), (carry, value)

    def along(direction: Array, tangent: PyTree) -> tuple[Any, Any]:
        return jax.jvp(on_reals, (coordinates, reals), (direction, tangent), has_aux=True)[1:]

    (derivative, gradient), (carry, value) = jax.vmap(along, out_axes=(0, None))(
        jnp.eye(len(coordinates)), derivative
    )
    return carry, derivative, value, gradient


def zero_derivative(carry: PyTree, size: int) -> PyTree:
    """The derivative of a carry that depends on none of the `size` coordinates."""
    return _trees.zeros(eqx.filter(carry, eqx.is_inexact_array), (size,))


@tuned_jit
def _learn_from_series(
    model: Model,
    method: Method,
    space: ParameterSpace,
    chosen: _Static,
    start: Array,
    given: OnlineState | None,
    series: Series,
    key: Array | None,
    window: Array,
) -> OnlineResult:
    optimizer = chosen.optimizer or natural_gradient(space.is_constrained, window)
    first = method.init(model)
    never, nobody = jnp.full((), -1, jnp.int32), jnp.zeros(space.size, bool)
    fresh = OnlineState(
        first,
        zero_derivative(first, space.size),
        start,
        start,
        optimizer.init(start),
        never,
        nobody,
        names=tuple(space.names),
    )
    if given is not None and not _trees.same_shapes(given, fresh):
        raise ValueError(
            "The state does not belong to this fit. Pass the `.state` of an online fit with the same model, "
            "order of fields, method, frozen parameters and optimizer."
        )

    def step(state: OnlineState, row: tuple[PyTree, PyTree]) -> tuple[OnlineState, Any]:
        def predict(coordinates: Array, before: FilterState) -> tuple[FilterState, Any]:
            after, estimate = advance(
                method, BoundModel(space.model(model, coordinates), row[1]), before, *row, key
            )
            return after, estimate.log_likelihood_increment

        after, derivative, value, score = push_derivative(
            predict, state.coordinates, state.filter, state.derivative
        )
        change, tuned = optimizer.update(-score, state.optimizer, state.coordinates)
        good = jnp.isfinite(value) & jnp.isfinite(score).all() & jnp.isfinite(change).all()
        coordinates, tuned = _trees.select(
            good, (state.coordinates + change, tuned), (state.coordinates, state.optimizer)
        )
        # The filter forgets, so it recovers from a derivative set to zero, and from a step left out.
        derivative = jax.tree.map(lambda leaf: jnp.where(good, leaf, 0.0), derivative)
        after = _trees.select(~jnp.isfinite(value), state.filter.replace(step=after.step), after)
        average = state.average + jnp.maximum(4 / (after.step + 3.0), 1 / window) * (
            coordinates - state.average
        )
        failure = _trees.select(
            ~good & (state.failed_at < 0),
            (state.filter.step, jnp.isfinite(value) & ~jnp.isfinite(score)),
            (state.failed_at, state.culprits),
        )
        state = OnlineState(after, derivative, coordinates, average, tuned, *failure, names=state.names)
        return state, (value, coordinates if space.size <= MAX_TRACED else None)

    state, (values, path) = _loop.scan(
        step, _trees.cast_like(given or fresh, fresh), (series.observations, series.inputs)
    )
    trace = Trace(values, {} if path is None else space.values(path))
    fitted = eqx.filter(space.model(model, state.average), eqx.is_array)  # a function cannot leave `jit`
    return OnlineResult(fitted, trace, state, state.failed_at)

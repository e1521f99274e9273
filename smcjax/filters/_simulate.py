"""The verbs `simulate` and `forecast`, which run a model with no observations to condition on."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._autodiff import on_derivative
from smcjax._numerics._checks import check_count, is_batched, is_concrete
from smcjax._numerics._memory import require_memory
from smcjax._numerics._settings import verb
from smcjax._numerics._spaces import Space, Span
from smcjax._numerics._warnings import ModelWarning, warn
from smcjax._numerics.cpu import filter_jit
from smcjax.distributions._base import Distribution
from smcjax.distributions._choices import with_choices
from smcjax.distributions._diffuse import diffuse_entries
from smcjax.filters._advice import describe_undetermined
from smcjax.filters._failure import explain_nan, first_nan
from smcjax.filters._forecast import Forecast
from smcjax.filters._results import SmoothResult
from smcjax.filters._states import FilterState, ParticleState
from smcjax.model import _layout, _series
from smcjax.model._feedback import Feedback, next_input, read_fed_inputs
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target, draw_each
from smcjax.resampling._draws import move_paths

__all__ = ["forecast", "simulate"]

# Keeps a simulation independent of a filter that was given the same key.
_SIMULATION_STREAM = 2**32 - 1
# Fewer paths than this say too little of how their weights change, so they take the filter's own velocity.
_MIN_WEIGHTED = 100


@verb
def simulate(
    model: Model, num_steps: int, *, key: Array, inputs: Any = None, feedback: Feedback | None = None
) -> tuple[PyTree, PyTree]:
    """Simulate one series from the model.

    Args:
        model: The state-space model.
        num_steps: The length T of the series.
        key: A JAX key.
        inputs: (T, ...) arrays, as in `sj.filter`.
        feedback: For a model that reads its own past observations, as in `sj.forecast`.

    Returns:
        `(states, observations)`, each of shape (T, ...).
    """
    _layout.check_model(model)
    return _draw_paths(model, None, num_steps, key, inputs, 1, feedback)[0]


@verb
def forecast(
    model: Model,
    state: FilterState | SmoothResult,
    num_steps: int,
    *,
    key: Array,
    inputs: Any = None,
    num_samples: int = 1000,
    after: Any = None,
    feedback: Feedback | None = None,
) -> Any:
    """Draw future paths from the predictive distribution that follows a filter's state.

    The real entries of the draws can be differentiated once, in the model and through the filter that made
    the state. That is consistent for any function of one entry, such as its mean or an end of its interval.
    From weighted particles, a function of several entries has the right derivative if the forecast is
    Gaussian, and otherwise an approximate one.

    Args:
        model: The model that was filtered.
        state: The `state` of one filter's result; or, for a whole-path method, a result of `sj.smooth` with
            paths.
        num_steps: The forecast horizon, in steps.
        key: A JAX key.
        inputs: (num_steps, ...) arrays, with one row for each future step.
        num_samples: How many paths to draw.
        after: The pandas series or frame that was filtered, or its index. The forecast continues its dates,
            periods or evenly spaced numbers.
        feedback: For a model that reads its own past observations from its inputs, a function `(u, y)` from
            a step's input and its drawn observation to the next step's input. Each path then has its own.
            `inputs` needs only its first row. If the input is a dict, the function may return some of its
            entries, and the others come from the rows of `inputs`.

    Returns:
        `(states, observations)`, each of shape (num_steps, num_samples, ...). The draws are unweighted, and
        column j is one path. The pair also has the observations' `mean`, `interval(level)` and
        `to_frame()`, and prints as a table; under `vmap`, only if `after` is given.
    """
    _layout.check_model(model)
    if isinstance(state, SmoothResult):
        state = _ends_of(state)
    if not isinstance(state, FilterState) or jnp.ndim(state.step) != 0:
        raise TypeError(
            f"state must be the `.state` of one filter's result, but it is {type(state).__name__}. "
            "Use jax.vmap for a batch of states."
        )
    is_flat = getattr(state, "_is_flat", np.False_)
    if is_concrete(is_flat) and np.asarray(is_flat).any():
        raise ValueError(describe_undetermined(model))
    labels = None
    if after is not None:
        from smcjax.tables._horizon import continue_labels

        labels = continue_labels(after, check_count("num_steps", num_steps))
    paths, spans = _draw_paths(
        model, state, num_steps, key, inputs, check_count("num_samples", num_samples), feedback
    )
    # `vmap` matches a pair of `out_axes` only against a plain pair.
    return paths if labels is None and is_batched(paths) else Forecast(paths, _labels=labels, _spans=spans)


def _ends_of(smoothed: SmoothResult) -> ParticleState:
    if smoothed.paths is None:
        raise ValueError(
            "A forecast from a smoother goes on from its paths. Pass key= to sj.smooth, and no lag."
        )
    ends = jax.tree.map(lambda leaf: leaf[-1], smoothed.paths)
    start = ParticleState.placeholder(_trees.layout_of(ends, 1), _trees.length(ends))
    return start.replace(particles=ends, step=jnp.int32(_trees.length(smoothed.paths)))


def _draw_paths(
    model: Model,
    state: FilterState | None,
    num_steps: int,
    key: Any,
    inputs: Any,
    num_samples: int,
    feedback: Feedback | None,
) -> tuple[tuple[PyTree, PyTree], tuple[Span, ...]]:
    """The states and the observations, and where those hold rotations or poses."""
    num_steps = check_count("num_steps", num_steps)
    if feedback is None:
        inputs = _series.read_inputs(model, inputs, num_steps)
    else:
        inputs = read_fed_inputs(model, inputs, num_steps)
    paths, log_validity, observed = _run(
        model, state, num_steps, _random.as_key(key), inputs, num_samples, feedback
    )
    row = first_nan(paths, log_validity) if is_concrete((paths, log_validity)) else None
    if row is not None:
        start = ParticleState.placeholder(_layout.state_layout(model), num_samples)
        before = start if state is None else state
        if row > 0:
            particles = jax.tree.map(
                lambda leaf, like: leaf[row - 1].reshape(like.shape), paths[0], start.particles
            )
            before = start.replace(particles=particles, step=before.step + row)
        explain_nan(model, before, None, _trees.take(inputs, row))
    return paths, observed.spans


@filter_jit
def _run(
    model: Model,
    state: FilterState | None,
    num_steps: int,
    key: Array,
    inputs: PyTree,
    num_samples: int,
    feedback: Feedback | None,
) -> tuple[tuple[PyTree, PyTree], Array, Space]:
    bound = BoundModel(model, _trees.take(inputs, 0))
    observed = bound.observation_space
    require_memory(
        num_steps * num_samples * _trees.num_bytes(bound.state_layout),
        "The simulation",
        "Ask for fewer steps or samples.",
    )
    start_key, path_key = _random.split(_random.fold_in(key, jnp.uint32(_SIMULATION_STREAM)))
    start, steps = _trees.zeros(bound.state_layout, (num_samples,)), jnp.arange(num_steps, dtype=jnp.int32)
    log_weights = jnp.zeros(num_samples)
    if state is not None:
        if num_samples < _MIN_WEIGHTED and _trees.is_real(start):
            drawn = state.sample(start_key, num_samples)
        else:
            drawn, log_weights = state._weighted_sample(start_key, num_samples)
        if _trees.describe(drawn) != _trees.describe(start):
            raise ValueError(
                f"The filter's state has shape {_trees.describe(_trees.layout_of(drawn, 1))}, but "
                f"{type(model).__name__} has {_trees.describe(bound.state_layout)}. "
                "Forecast with the filtered model."
            )
        start, steps = _trees.cast_like(drawn, start), steps + state.step

    # A diffuse start has no draws, and a forecast never goes back to it.
    is_under_way = state is not None and len(diffuse_entries(_layout.call(model, "initial"))) > 0

    def step(carry: tuple[PyTree, PyTree], row: tuple[Array, PyTree, PyTree]) -> tuple[PyTree, Any]:
        # With feedback each path has an input of its own. Otherwise that is None, and they share the row's.
        (parents, own_inputs), (index, u, following) = carry, row
        target = bound.at(index, None, u)
        state_key, observation_key = _random.split(_random.fold_in(path_key, target.index))

        def seen_by(target: Target, own_input: PyTree) -> Target:
            return target if own_input is None else dataclasses.replace(target, u=own_input)

        def move(target: Target) -> tuple[PyTree, Array, Array]:
            def prior(path: tuple[PyTree, PyTree]) -> Distribution:
                return seen_by(target, path[1]).prior(path[0])

            drawn = draw_each(prior, state_key, (parents, own_inputs))
            states = _trees.cast_like(drawn.values, target.layout)
            return *note_choices(prior, (parents, own_inputs), states), drawn.log_validity

        def observation(path: tuple[PyTree, PyTree]) -> Distribution:
            return seen_by(target, path[1]).observation(path[0])

        states, state_choices, log_validity = move(target) if is_under_way else target.branch(move)
        drawn = draw_each(observation, observation_key, (states, own_inputs))
        observations, observed_choices = note_choices(observation, (states, own_inputs), drawn.values)
        log_validity = jnp.sum(log_validity + drawn.log_validity)
        if feedback is not None:
            feed = functools.partial(next_input, feedback)
            own_inputs = jax.vmap(feed, (0, 0, None))(own_inputs, observations, following)
        return (states, own_inputs), ((states, observations), log_validity, state_choices, observed_choices)

    def note_choices(law_at: Any, conditions: PyTree, draws: PyTree) -> tuple[PyTree, Array]:
        """A simulation is one path, which has no others to share a weight with."""
        return (draws, jnp.zeros(1)) if state is None else with_choices(law_at, conditions, draws)

    first_inputs = following = None
    if feedback is not None:
        first_inputs = _trees.take(inputs, jnp.zeros(num_samples, int))
        following = jax.tree.map(lambda rows: jnp.roll(rows, -1, axis=0), inputs)
    _, outputs = _loop.scan(step, (start, first_inputs), (steps, inputs, following))
    paths, log_validity, state_choices, observed_choices = outputs
    if state is None:
        return jax.tree.map(lambda leaf: leaf[:, 0], paths), log_validity, observed
    # The paths are weighted draws until here, so that nothing is assumed of the laws on the way.
    log_weights += state_choices.sum(axis=0)
    if any(map(_trees.is_real, jax.tree.leaves(paths[1]))):
        log_weights += observed_choices.sum(axis=0)
    if not _trees.is_real(paths[1]):
        log_validity += on_derivative(log_weights + observed_choices, _warn_of_counts).sum(axis=1)
    period = _period_of_pair(bound.at(steps[0], None, _trees.take(inputs, 0)), paths)
    return move_paths(paths, log_weights, period), log_validity, observed


def _warn_of_counts() -> None:
    warn(
        "The forecast's observations are integers, which have no derivative, so the gradient of their mean "
        "is zero. Differentiate the observation's own mean at the forecast's `states` instead.",
        ModelWarning,
    )


def _period_of_pair(target: Target, paths: tuple[PyTree, PyTree]) -> Array | None:
    """The periods of a state and its observation, laid end to end."""
    periods = (target._space.periods, target.observation(_trees.zeros(target.layout))._space.periods)
    if all(period is None for period in periods):
        return None
    sizes = (_trees.size(_trees.layout_of(part, drop_axes=2)) for part in paths)
    return jnp.concatenate(
        [jnp.full(size, jnp.inf) if own is None else own for own, size in zip(periods, sizes, strict=True)]
    )

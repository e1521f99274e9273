"""The Kalman filter by associative scans, in a number of sequential operations that grows as log T.

Särkkä and García-Fernández 2021, Temporal Parallelization of Bayesian Smoothers; the square-root form is that
of Yaghoobi, Corenflos, Hassan and Särkkä 2022. One scan gives the covariances and another the means. Every
step then takes the ordinary update side by side, so it reports what the sequential filter does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._linalg import matmul, nonzero_pivots, solve_lower, triangular
from smcjax._numerics._loop import in_whole_batch
from smcjax._numerics._recurrences import prefixes, recur_in_parallel, scan_segments
from smcjax.distributions._conditioning import JointGaussian, condition
from smcjax.filters._method import Method, advance
from smcjax.filters._results import FilterResult
from smcjax.filters._states import GaussianState
from smcjax.filters.gaussian import _diffuse, _linear_system
from smcjax.filters.gaussian._diffuse import DiffuseState
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target


class _Span(NamedTuple):
    """A run of steps, given its observations and the state x before it."""

    matrix: Array  # how the last state's mean moves with x
    factor: Array  # of the last state's covariance
    information: Array  # a factor of the observations' information about x


def _join(first: _Span, second: _Span) -> _Span:
    identity, overlap = jnp.eye(len(first.matrix)), matmul(first.factor.T, second.information)
    narrowed = solve_lower(triangular(overlap, identity), first.factor.T).T
    root = triangular(overlap.T, identity)
    blurred = solve_lower(root, second.information.T)
    gain = matmul(first.factor, solve_lower(root, overlap.T).T)
    return _Span(
        matmul(second.matrix, first.matrix - matmul(gain, matmul(blurred, first.matrix))),
        triangular(matmul(second.matrix, narrowed), second.factor),
        triangular(matmul(blurred, first.matrix).T, first.information),
    )


def _closed_loop(target: Target, matrix: Array, factor: Array) -> tuple[_Span, Array]:
    """The span of a step that predicts `matrix` x + `factor` z, and whether its innovation has a density."""
    sensor, y = _linear_system.observation_at(target), _trees.flatten(target.y)
    update = condition(JointGaussian(sensor.offset, factor, matmul(sensor.matrix, factor), sensor.factor), y)
    slope = jnp.where(jnp.isnan(y)[:, None], 0.0, matmul(sensor.matrix, matrix))
    information = triangular(solve_lower(update.innovation_factor, slope).T)
    span = _Span(matrix - matmul(update.gain, slope), update.factor, information)
    return span, nonzero_pivots(update.innovation_factor).all()


def run(
    method: Method,
    bound: BoundModel,
    series: Series,
    start: GaussianState,
    in_turn: Callable[[], FilterResult],
) -> FilterResult:
    """`in_turn` serves if a step's observation is exact given the state before it: no span can hold that."""
    restarts = series._restarts
    steps = start.step + jnp.arange(series.num_steps) - series._starts[restarts.cumsum() - 1]
    rows = (steps.astype(jnp.int32), series.observations, series.inputs)
    columns, factor = _conditional(start)

    def over_steps(function: Callable[..., Any], *others: Any) -> Any:
        return jax.vmap(lambda row, *own: function(bound.at(*row), *own))(rows, *others)

    def earlier(values: Any, first: Any) -> Any:
        shifted = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), values)
        return jax.vmap(_trees.select, (0, None, 0))(restarts, first, shifted)

    def slope(target: Target, restart: Array) -> Array:
        def matrix(now: Target) -> Array:
            return jnp.zeros_like(factor) if now.is_first else _linear_system.transition_at(now).matrix

        return jnp.where(restart, 0.0, target.branch(matrix))

    def span_of(target: Target, restart: Array, matrix: Array) -> tuple[_Span, Array]:
        return _closed_loop(
            target, matrix, _diffuse.predict(target, columns, jnp.where(restart, factor, 0.0))[1]
        )

    def loop_of(target: Target, matrix: Array, factor: Array) -> Array:
        return _closed_loop(target, matrix, _diffuse.predict(target, columns, factor)[1])[0].matrix

    def advanced(target: Target, columns: Array, factor: Array) -> tuple[Any, ...]:
        return _diffuse.correct(target, *_diffuse.predict(target, columns, factor))

    matrices = over_steps(slope, restarts)

    def at_once() -> FilterResult:
        spans = over_steps(span_of, restarts, matrices)[0]
        factors = earlier(prefixes(_join, spans).factor, factor)
        loops = over_steps(loop_of, matrices, factors)

        def refine(means: Array, _: None) -> tuple[Array, None]:
            defects = over_steps(advanced, earlier(means, columns), factors)[0] - means
            return means + recur_in_parallel(loops, defects), None

        # The second pass corrects the rounding of means that lie far from zero.
        means = lax.scan(refine, jnp.zeros((series.num_steps, *columns.shape)), length=2)[0]
        means = earlier(means, columns)
        before: GaussianState
        if isinstance(start, DiffuseState):
            news = over_steps(advanced, means, factors)[2]
            news = jax.vmap(
                lambda own, restart: _trees.select(
                    restart, start._evidence, _trees.zeros(start._evidence)
                ).merge(own)[0]
            )(news, restarts)
            evidence = scan_segments(lambda one, other: one.merge(other)[0], news, restarts)
            before = jax.vmap(start.given)(means, factors, earlier(evidence, start._evidence))[0]
            before = jax.vmap(_trees.select, (0, None, 0))(restarts, start, before)
        else:
            before = jax.vmap(
                lambda mean, factor: start.replace(
                    mean=_trees.unflatten(mean[:, 0], start.mean), factor=factor
                )
            )(means, factors)
        return _report(method, bound, series, start, before.replace(step=rows[0]))

    is_regular = stop_gradient(over_steps(span_of, restarts, matrices)[1]).all()
    return lax.cond(in_whole_batch(is_regular), at_once, in_turn)


def _conditional(state: GaussianState) -> tuple[Array, Array]:
    """The columns of the mean and the factor, given the flat part if there is one."""
    if isinstance(state, DiffuseState):
        return state._columns, state._conditional_factor
    return _trees.flatten(state.mean)[:, None], state.factor


def _report(
    method: Method, bound: BoundModel, series: Series, start: GaussianState, before: GaussianState
) -> FilterResult:
    """Each step's update from the state before it, with the running totals."""
    history, estimates = jax.vmap(lambda state, y, u: advance(method, bound, state, y, u, None))(
        before, series.observations, series.inputs
    )
    increments, restarts = estimates.log_likelihood_increment, series._restarts
    history = history.replace(
        log_likelihood=start.log_likelihood + scan_segments(jnp.add, increments, restarts),
        failed_at=scan_segments(
            lambda first, then: jnp.where(first >= 0, first, then), history.failed_at, restarts
        ),
        _compensation=jnp.zeros(series.num_steps),
    )
    return FilterResult._of_steps(_trees.take(history, series.num_steps - 1), estimates, history)

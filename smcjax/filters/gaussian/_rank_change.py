"""The derivative of a Kalman filter in a singular covariance, towards one of higher rank.

A factor's derivative is infinite there, so the square-root filter misses that part. It is linear in the
missing part of the covariances' derivatives, and is carried here in covariance form, beside the filter's own
run.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _trees
from smcjax._numerics._autodiff import stop_gradient, with_derivative
from smcjax._numerics._linalg import gram, matmul, solve_lower, triangular
from smcjax._numerics._loop import in_whole_batch
from smcjax._numerics._spaces import Space
from smcjax.distributions._base import Distribution
from smcjax.distributions._conditioning import linearise
from smcjax.filters._results import FilterResult
from smcjax.filters._states import GaussianState
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target


def with_rank_changes(
    model: Model, series: Series, start: GaussianState, result: FilterResult
) -> FilterResult:
    """The same values, with the missing part added to their derivatives."""
    bound = BoundModel(model, _trees.take(series.inputs, 0))
    size, x = len(start.factor), _trees.zeros(bound.state_layout)

    def laws(u: PyTree) -> list[Distribution]:
        return [
            bound.call("initial"),
            bound.call("transition", x, u),
            bound.call("observation", x, u),
        ]

    if all(law._rank_change is None for law in laws(_trees.take(series.inputs, 0))):
        return result

    def is_regular(row: tuple[PyTree, Array]) -> Array:
        flags = [jnp.asarray(law.has_density) for law in laws(row[0]) if law._rank_change is not None]
        return jnp.stack(flags).all()

    def step(carry: tuple[Array, Array], row: tuple[Any, ...]) -> tuple[Any, Any]:
        before, y, u, is_first = row
        target = bound.at(jnp.where(is_first, 0, before.step), y, u)
        shift, excess, increment = _correct(target, *target.branch(lambda now: _predict(now, before, *carry)))
        return (shift, excess), (increment, shift, jnp.diagonal(excess))

    def changes() -> tuple[Array, Array, Array]:
        history = jax.tree.map(
            lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), start, result.history
        )
        rows = (stop_gradient(history), series.observations, series.inputs, result.history.step == 1)
        return _loop.scan(step, (jnp.zeros(size), jnp.zeros((size, size))), rows)[1]

    def nothing() -> tuple[Array, Array, Array]:
        return jnp.zeros(series.num_steps), *jnp.zeros((2, series.num_steps, size))  # type: ignore[return-value]

    regular = jax.vmap(is_regular)((series.inputs, jnp.arange(series.num_steps)))
    increments, shifts, variances = lax.cond(in_whole_batch(regular.all()), nothing, changes)

    def add(value: Array, change: Array) -> Array:
        return with_derivative(value, value + change)

    moved = jax.vmap(Space(None, start._spans).shift)(jax.vmap(_trees.flatten)(result.mean), shifts)
    # Each series' total starts afresh.
    totals = jnp.concatenate([own.cumsum() for own in jnp.split(increments, series._starts[1:])])
    history = result.history.replace(log_likelihood=add(result.history.log_likelihood, totals))
    return dataclasses.replace(
        result,
        log_likelihood=add(_trees.as_float(result.log_likelihood), totals[-1]),
        log_likelihood_increments=add(_trees.as_float(result.log_likelihood_increments), increments),
        mean=jax.tree.map(with_derivative, result.mean, _trees.unflatten(moved, bound.state_layout)),
        variance=jax.tree.map(add, result.variance, _trees.unflatten(variances, bound.variance_layout)),
        history=history,
    )


def _excess(law: Distribution, size: int) -> Array:
    return jnp.zeros((size, size)) if law._rank_change is None else law._rank_change


def _predict(target: Target, before: GaussianState, shift: Array, excess: Array) -> tuple[Array, ...]:
    """The predicted mean and factor, and the changes of the mean and the covariance, which are zeros."""
    still, size = stop_gradient(target), len(shift)
    joint = linearise(
        lambda x: still.prior(_trees.unflatten(x, still.layout)),
        _trees.flatten(before.mean),
        jnp.eye(size),
        Space(None, before._spans),
    )
    slope = joint.output_factor
    excess = matmul(matmul(slope, excess), slope.T) + _excess(target.prior(before.mean), size)
    return (
        joint.mean,
        triangular(matmul(slope, before.factor), joint.noise_factor),
        matmul(slope, shift),
        excess,
    )


def _correct(
    target: Target, mean: Array, factor: Array, shift: Array, excess: Array
) -> tuple[Array, Array, Array]:
    """The changes of the updated mean, of its covariance and of the log-likelihood, to first order."""
    still, y = stop_gradient(target), stop_gradient(_trees.flatten(target.y))
    joint = linearise(
        lambda x: still.observation(_trees.unflatten(x, still.layout)),
        mean,
        jnp.eye(len(shift)),
        Space(None, still.bound.state_spans),
    )
    residual, seen = joint.space.residual(y, joint.mean)
    slope, noise = (jnp.where(seen[:, None], part, 0.0) for part in (joint.output_factor, joint.noise_factor))
    root = triangular(matmul(slope, factor), noise, jnp.diag(~seen).astype(y.dtype))
    precision = gram(solve_lower(root, jnp.diag(seen).astype(y.dtype)).T)
    pull = matmul(precision, residual)
    gain = matmul(matmul(gram(factor), slope.T), precision)
    own = _excess(target.observation(_trees.unflatten(mean, target.layout)), len(seen))
    spread = matmul(matmul(slope, excess), slope.T) + own
    increment = (
        jnp.sum(pull * matmul(slope, shift)) + jnp.sum((jnp.outer(pull, pull) - precision) * spread) / 2
    )
    kept = jnp.eye(len(shift)) - matmul(gain, slope)
    shift = matmul(kept, shift) + matmul(matmul(excess, slope.T) - matmul(gain, spread), pull)
    return shift, matmul(matmul(kept, excess), kept.T) + matmul(matmul(gain, own), gain.T), increment

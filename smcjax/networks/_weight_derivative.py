"""The particle filter derivative (Kantas 2009, sections 8.5.2 and 8.5.3), on any of `sj.gradients`.

Row i of an (N, j) derivative is that of particle i's log weight: equation 8.25 over the weight. No unknown
enters the transition, so the particles themselves have none.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._linalg import matmul
from smcjax.filters._states import ParticleState
from smcjax.filters.particle._filter import Children


def predict(
    draw: Callable[[ParticleState], Children], state: ParticleState, derivative: Array
) -> tuple[Children, Array]:
    """The children, and the derivative that the estimator in `draw` gives their weights (equation 8.24)."""

    def log_weights(change: Array) -> tuple[Array, Children]:
        moved = with_derivative(state.log_weights, matmul(derivative, change))
        children = draw(state.replace(log_weights=moved))
        return children.log_weights, children

    predicted, children = jax.jacfwd(log_weights, has_aux=True)(jnp.zeros(derivative.shape[1]))
    return children, predicted


def update(
    before: Array, weights: Array, derivative: Array, own: Array, in_motions: Array, power: Array
) -> tuple[Array, Array]:
    """The new derivative (equation 8.25) and the score (8.26), from the weights before and after a reading.

    `own` and `in_motions` are the log-likelihood's gradients at each particle, and `power` is its tempering.
    """
    has_weight = weights[:, None] > 0
    direct = jnp.where(has_weight, jnp.concatenate([own, power * in_motions], axis=1), 0.0)
    score = matmul(weights - before, derivative) + matmul(weights, direct)
    derivative = jnp.where(has_weight, derivative + power * jnp.concatenate([own, in_motions], axis=1), 0.0)
    return derivative - matmul(weights, derivative)[None], score


def of_mean(weights: Array, values: Array, derivative: Array) -> Array:
    """The (k, j) derivative of the weighted mean of (N, k) values."""
    values = jnp.where(weights[:, None] > 0, values, 0.0)
    return matmul((values - matmul(weights, values)[None]).T * weights[None], derivative)

"""What a schedule minimises at one step: a posterior variance, or minus the information gained."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax.filters._states import Estimate, FilterState, GaussianState, ParticleState
from smcjax.gradients._base import Cloud
from smcjax.model._target import Target
from smcjax.resampling import _moments, _weights

Quantity = Callable[[PyTree], PyTree]


def variance_and_error(
    quantity: Quantity | None, target: Target, state: FilterState, estimate: Estimate, x: PyTree
) -> tuple[Array, Array]:
    """The summed posterior variance of the quantity, and the squared error of its mean at the true x."""
    if quantity is None:
        error = target._space.minus(_trees.flatten(x), _trees.flatten(estimate.mean))
        return _trees.flatten(estimate.variance).sum(), jnp.sum(error**2)
    points, log_weights = _cloud(target, state)
    values = jax.vmap(lambda point: _trees.flatten(quantity(point)))(points)
    mean, variance = _moments.moments(_weights.exponentiate(log_weights), values, None)
    return variance.sum(), jnp.sum((_trees.flatten(quantity(x)) - mean) ** 2)


def information(target: Target, state: FilterState, estimate: Estimate) -> Array:
    """The divergence of the posterior from the prediction, in nats. Its mean is the mutual information."""
    points, log_weights = _cloud(target, state)
    log_likelihoods = jnp.where(log_weights == -jnp.inf, 0.0, jax.vmap(target.log_likelihood)(points))
    assert estimate.log_likelihood_increment is not None
    return jnp.sum(jnp.exp(log_weights) * log_likelihoods) - estimate.log_likelihood_increment


def _cloud(target: Target, state: FilterState) -> Cloud:
    """The particles; for a Gaussian, the cubature points, which are exact to the third degree."""
    if isinstance(state, GaussianState):
        size = len(state.factor)
        offsets = math.sqrt(size) * jnp.concatenate([state.factor.T, -state.factor.T])
        points = _trees.unflatten(_trees.flatten(state.mean)[None] + offsets, target.layout)
        return Cloud(points, jnp.full(2 * size, -math.log(2 * size)))
    if isinstance(state, ParticleState) and _trees.layout_of(state.particles, 1) == target.layout:
        return Cloud(state.particles, state.log_weights)
    raise TypeError(
        f"A quantity, or the information, cannot be taken from a {type(state).__name__}. "
        "Use sj.ParticleFilter or a Kalman filter."
    )

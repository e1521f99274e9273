"""Parting the copies that resampling makes (Liu and West 2001).

Tracking models have so little noise that copies would otherwise hardly part. A cloud that has lost its spread
in any entry, such as the velocity, lags behind its readings, which looks like a network that is too large.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._linalg import matmul
from smcjax.filters._states import ParticleState
from smcjax.model._target import Target
from smcjax.networks import _spread
from smcjax.networks._scene import Scene, move


def jittered_copies(
    scene: Scene, target: Target, state: ParticleState, ancestors: Array, key: Array
) -> PyTree:
    """Copies of the ancestors, partly redrawn, with the mean and the precision of the weighted cloud.

    Discrete entries stay as they are. The others keep their regression on those, and the rest is redrawn.
    """
    count, cloud = len(ancestors), _spread.spread(state, target.period)
    unbounded = is_unbounded(scene, target.u, _trees.take(state.particles, 0))
    is_free = unbounded | _is_continuous(state.particles)
    predicted = matmul(cloud.deviations, _spread.regression(cloud.factor, ~is_free).T)
    residuals = jnp.where(is_free[None], cloud.deviations - predicted, 0.0)
    # A sample's precision is too high on average, by this factor (the mean of an inverse Wishart matrix). The
    # excess would compound from step to step, until the filter lagged.
    num_free = _trees.as_float(is_free.sum())
    inflation = 1 + (num_free + 2) * jnp.sum(cloud.weights**2)
    factor = jnp.sqrt(inflation) * _spread.sample_factor(cloud.weights, residuals)
    copies, deviations, residuals = _trees.take((state.particles, cloud.deviations, residuals), ancestors)

    share = count ** (-2 / (num_free + 4))  # of the variance, by Scott's rule
    noise = matmul(_random.bulk_normal(key, residuals.shape), factor.T)
    redrawn = jnp.sqrt(1 - share) * residuals + jnp.sqrt(share) * noise
    # Chance errors in the moments would stay in the filter for many steps, so they are taken out.
    redrawn -= redrawn.mean(axis=0, keepdims=True)
    whitener = _spread.whitener(_spread.sample_factor(jnp.full(count, 1 / count), redrawn))
    moved = deviations - residuals + matmul(redrawn, matmul(factor, whitener).T)

    # An entry may have limits, as a rate has. All that is known to be allowed is the cloud's own range.
    low, high = cloud.deviations.min(axis=0, keepdims=True), cloud.deviations.max(axis=0, keepdims=True)
    reflected = jnp.clip(2 * jnp.clip(moved, low, high) - moved, low, high)
    changes = jnp.where(unbounded[None], moved, reflected) - deviations
    return jax.vmap(move)(copies, jnp.where(is_free[None], changes, 0.0))


def is_unbounded(scene: Scene, u: PyTree, x: PyTree) -> Array:
    """Which entries of the flat state the model shows to take any value: the position, and Gaussian ones."""
    unbounded = jnp.asarray(np.isin(np.arange(_trees.size(x)), scene.position))
    transition = scene.bound.call("transition", x, u)
    if not transition.is_gaussian:
        return unbounded
    return unbounded | (transition.factor != 0).any(axis=1) | scene.bound.call("initial").is_gaussian


def _is_continuous(particles: PyTree) -> Array:
    """Which entries are real numbers with no atoms. A mode that is coded as a float shows itself by ties."""
    flat, one = jax.vmap(_trees.flatten)(particles), jax.tree.leaves(_trees.take(particles, 0))
    is_real = np.repeat([_trees.is_real(leaf) for leaf in one], [leaf.size for leaf in one])
    return (jnp.sum(flat[1:] == flat[:-1], axis=0) < 2) & is_real

"""One node's likelihood at many states, with its gradients. It needs only a density and a sampler."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import gram, matmul
from smcjax.model._target import Target, draw_each
from smcjax.networks._derivative import Curvature
from smcjax.networks._scene import Scene, move

_LARGEST_SCORE = 50.0  # of a simulated reading, whose square varies widely even on a Gaussian sensor
_LARGEST_GRADIENT = 12.0  # of the real reading


def sense(scene: Scene, target: Target, unknowns: Array, free: Array, states: PyTree) -> tuple[Array, Array]:
    """A node's log-likelihood at N states, and its (N, q) gradient in the node's unknowns."""
    values, _, gradients = jax.vmap(lambda x: _gradients(scene, target, target.y, unknowns, free, x))(states)
    return values, _capped(gradients, gradients[:, : scene.num_axes], _LARGEST_GRADIENT)


def remainders(scene: Scene, gradients: Array, motions: Array, positions: Array) -> Array:
    """(N, z): the log-likelihood's change when the target makes each motion along with the network."""
    return matmul(gradients, motions) - scene.along_motions(gradients[:, : scene.num_axes], positions)


def information(
    scene: Scene, target: Target, unknowns: Array, free: Array, states: PyTree, key: Array
) -> Array:
    """A node's Fisher information over the state and then its unknowns, from simulated readings."""
    drawn = draw_each(lambda x: scene.sensor(target, unknowns, x), key, states).values

    def score(x: PyTree, y: PyTree) -> Array:
        y = jax.tree.map(lambda real, simulated: jnp.where(jnp.isnan(real), real, simulated), target.y, y)
        return jnp.concatenate(_gradients(scene, target, scene.add_bias(y, unknowns), unknowns, free, x)[1:])

    scores = jax.vmap(score)(states, drawn)
    scores = _capped(scores, scores[:, scene.position], _LARGEST_SCORE)
    return gram(scores.T) / len(scores)


def curvature_terms(information: Array, motions: Array) -> Curvature:
    """One node's terms of the sums over the network, from its `information` and its (q, z) motions."""
    size = len(information) - len(motions)
    complete = matmul(motions.T, matmul(information[size:, size:], motions))
    return Curvature(information[:size, :size], matmul(information[:size, size:], motions), complete)


def _gradients(
    scene: Scene, target: Target, y: PyTree, unknowns: Array, free: Array, x: PyTree
) -> tuple[Array, ...]:
    value, (slope, gradient) = jax.value_and_grad(
        lambda change, unknowns: scene.log_likelihood(target, y, unknowns, move(x, change)), (0, 1)
    )(jnp.zeros(_trees.size(x)), unknowns)
    usable = (value != -jnp.inf) & target.is_observed
    return value, jnp.where(usable, slope, 0.0), jnp.where(usable, gradient * free, 0.0)


def _capped(rows: Array, slopes: Array, ratio: float) -> Array:
    """The rows, shortened where the slope's square is over `ratio` times its geometric mean.

    A bearing's slope has a pole at the sensor. One particle there would throw the node far, or stall it.
    """
    squares = jnp.sum(slopes**2, axis=1)
    logs = jnp.log(jnp.where(squares > 0, squares, 1.0))
    limit = math.log(ratio) + logs.sum() / jnp.maximum(jnp.sum(squares > 0), 1)
    return rows * jnp.exp(0.5 * jnp.minimum(limit - logs, 0.0))[:, None]

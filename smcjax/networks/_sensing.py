"""One node's likelihood at many states, with its gradients. It needs only a density and a sampler.

A gradient is over the (d,) state and then the node's q unknowns. A full one goes on to the z motions.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import gram, matmul
from smcjax.model._target import Target, draw_each
from smcjax.networks._scene import Scene, move

_LARGEST_SCORE = 50.0  # of a simulated reading, whose square varies widely even on a Gaussian sensor
_LARGEST_GRADIENT = 12.0  # of the real reading
_LEAST_CURVATURE = 1e-6  # a smaller relative change in a squared slope is taken for rounding


def sense(scene: Scene, target: Target, unknowns: Array, free: Array, states: PyTree) -> tuple[Array, Array]:
    """A node's log-likelihood at N states, and its (N, d + q) gradients."""
    values, gradients = jax.vmap(lambda x: _gradient(scene, target, target.y, unknowns, free, x))(states)
    return values, _capped(gradients, gradients[:, scene.position], _LARGEST_GRADIENT)


def remainders(scene: Scene, gradients: Array, motions: Array, positions: Array) -> Array:
    """(N, z): the log-likelihood's change when the target makes each motion along with the network."""
    own = gradients[:, -len(motions) :]
    return matmul(own, motions) - scene.along_motions(own[:, : scene.num_axes], positions)


def mean_gradient(scene: Scene, weights: Array, gradients: Array, motions: Array, deviations: Array) -> Array:
    """The weighted mean of the full gradients, as the (N, k) deviations from a centre make each motion too.

    Were the deviations held still, the score would read the cloud's Monte Carlo noise as a change of scale.
    """
    gradients, deviations = (jnp.where(weights[:, None] > 0, rows, 0.0) for rows in (gradients, deviations))
    mean = matmul(weights, gradients)
    moments = matmul(deviations.T * weights[None], gradients[:, scene.position])
    return jnp.concatenate(
        [mean, matmul(mean[-len(motions) :], motions).at[-moments.size :].add(moments.ravel())]
    )


def information(
    scene: Scene, target: Target, unknowns: Array, free: Array, states: PyTree, centre: Array, key: Array
) -> Array:
    """A node's Fisher information: the mean square of the full gradients of simulated readings."""
    motions = scene.motions(unknowns, free)

    def score(x: PyTree, y: PyTree) -> Array:
        _, gradient = _gradient(scene, target, y, unknowns, free, x)
        return mean_gradient(scene, jnp.ones(1), gradient[None], motions, (scene.locate(x) - centre)[None])

    scores = jax.vmap(score)(states, _simulated(scene, target, unknowns, states, key))
    scores = _capped(scores, scores[:, scene.position], _LARGEST_SCORE)
    return gram(scores.T) / len(scores)


def largest_pull(
    scene: Scene, target: Target, unknowns: Array, free: Array, states: PyTree, key: Array
) -> Array:
    """A bound on how sharply a misplaced node can draw these states towards itself, from simulated readings.

    It is the divergence between two states' readings, which heavy tails keep far below what the Fisher
    information suggests. It is zero for a linear sensor, which tells as much wherever the target is.
    """
    others = jax.tree.map(lambda leaf: jnp.roll(leaf, len(leaf) // 2, axis=0), states)
    own, with_same_noise = (_simulated(scene, target, unknowns, x, key) for x in (states, others))
    pairs = jax.tree.map(
        lambda *rows: jnp.stack(rows), (own, states), (own, others), (with_same_noise, others)
    )
    values, gradients = jax.vmap(jax.vmap(lambda y, x: _gradient(scene, target, y, unknowns, free, x)))(
        *pairs
    )
    slopes = gradients[..., scene.position]
    is_curved = jnp.sum((slopes[0] - slopes[2]) ** 2) > _LEAST_CURVATURE * jnp.sum(slopes[0] ** 2)
    return jnp.where(is_curved, jnp.fmax(jnp.mean(values[0] - values[1]), 1.0), 0.0)


def blocks(scene: Scene) -> tuple[slice, slice, slice]:
    """Where the state, the unknowns and the motions lie in a full gradient."""
    size = _trees.size(scene.bound.state_layout)
    return slice(size), slice(size, -scene.num_motions), slice(-scene.num_motions, None)


def _simulated(scene: Scene, target: Target, unknowns: Array, states: PyTree, key: Array) -> PyTree:
    """A reading at each state, which lacks the entries that the real one lacks."""

    def as_read(y: PyTree) -> PyTree:
        y = jax.tree.map(lambda real, simulated: jnp.where(jnp.isnan(real), real, simulated), target.y, y)
        return scene.add_bias(y, unknowns)

    return jax.vmap(as_read)(draw_each(lambda x: scene.sensor(target, unknowns, x), key, states).values)


def _gradient(
    scene: Scene, target: Target, y: PyTree, unknowns: Array, free: Array, x: PyTree
) -> tuple[Array, Array]:
    value, (slope, gradient) = jax.value_and_grad(
        lambda change, unknowns: scene.log_likelihood(target, y, unknowns, move(x, change)), (0, 1)
    )(jnp.zeros(_trees.size(x)), unknowns)
    usable = (value != -jnp.inf) & target.is_observed
    return value, jnp.where(usable, jnp.concatenate([slope, gradient * free]), 0.0)


def _capped(rows: Array, slopes: Array, ratio: float) -> Array:
    """The rows, shortened where the slope's square is over `ratio` times its geometric mean.

    A bearing's slope has a pole at the sensor. One particle there would throw the node far, or stall it.
    """
    squares = jnp.sum(slopes**2, axis=1)
    logs = jnp.log(jnp.where(squares > 0, squares, 1.0))
    limit = math.log(ratio) + logs.sum() / jnp.maximum(jnp.sum(squares > 0), 1)
    return rows * jnp.exp(0.5 * jnp.minimum(limit - logs, 0.0))[:, None]

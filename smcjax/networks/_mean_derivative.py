"""The score of a particle filter that carries only the derivative of its mean.

The filter's derivative is taken to be a shift of the whole cloud, updated as a Gaussian's would be. The score
is then the Kalman filter's, with the readings' gradients averaged over the weighed cloud in place of a
linearisation. For an exact filter it has mean zero at the truth, whatever the shift and the model: each
gradient and the mean's correction have, and their coefficients are fixed before the readings are seen.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul
from smcjax.model._target import Target
from smcjax.networks._derivative import Curvature, correct, score_of
from smcjax.networks._scene import move


def predict(target: Target, parents: PyTree, derivative: Array, key: Array) -> Array:
    """The (d, j) derivative of the children's mean, as a few parents all shift at fixed noise."""

    def mean(change: Array) -> Array:
        children = target.sample_prior(key, jax.vmap(move, (0, None))(parents, change)).values
        return jax.vmap(_trees.flatten)(children).mean(axis=0)

    return matmul(jax.jacfwd(mean)(jnp.zeros(len(derivative))), derivative)


def at_prediction(gradient: Array, information: Array, correction: Array) -> Array:
    """A node's mean gradient under the weighed cloud, carried back over the mean's correction.

    An error in that mean changes both terms alike, so most of the Monte Carlo error cancels. That matters:
    the score for the scale of a network of bearings is a small difference of large terms.
    """
    return gradient + matmul(information[:, : len(correction)], correction)


def update(
    factor: Array, derivative: Array, gradient: Array, expected: Curvature, found: Curvature
) -> tuple[Array, Array, Array]:
    """The new derivative, the (j + z,) score, and the (z, z) collective information.

    `gradient` is from `at_prediction`. The `expected` curvature is the predicted cloud's, and the one `found`
    is the weighed cloud's. Through that, the derivative in the network's scale remembers the mean's
    corrections: those that persist say that the network is too large.
    """
    planned = correct(factor, derivative, expected)
    score, _ = score_of(planned, derivative, *jnp.split(gradient, [len(factor)]))
    return correct(factor, derivative, found).derivative, score, planned.collective_information

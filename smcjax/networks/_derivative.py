"""How a filter's mean follows the unknowns (Kantas 2009, equations 7.22 to 7.24), for every tracker."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smcjax._numerics._linalg import gram, matmul, solve_lower


class Curvature(NamedTuple):
    """The Fisher information of one step's readings, over the (d,) state, j unknowns and z motions."""

    precision: Array  # (d, d)
    cross: Array  # (d, j + z)
    complete: Array  # (z, z)


class Correction(NamedTuple):
    """What the readings do to a Gaussian prediction, whatever their values."""

    factor: Array  # (d, d), of the new covariance
    log_shrinkage: Array  # the log determinant of the old factor over the new
    derivative: Array  # (d, j + z), of the new mean
    coupling: Array  # (d, j + z): the score falls by this for each unit by which the mean is corrected
    collective_information: Array  # (z, z)


def correct(factor: Array, derivative: Array, curvature: Curvature) -> Correction:
    """Update a prediction's factor, which may be singular, and its mean's derivative."""
    precision, cross, complete = curvature
    # Rounding can leave a sum of singular precisions indefinite, which a diffuse prior would magnify.
    rounding = 4 * jnp.finfo(factor.dtype).eps * jnp.abs(jnp.diagonal(precision))
    relative = matmul(factor.T, matmul(precision + jnp.diag(rounding), factor))
    lower = jnp.linalg.cholesky(jnp.eye(len(factor)) + relative)
    factor = solve_lower(lower, factor.T).T
    coupling = matmul(precision, derivative) + cross
    explained = matmul(factor.T, coupling)
    motions = slice(-len(complete), None)
    information = (
        complete
        + matmul(derivative[:, motions].T, coupling[:, motions])
        + matmul(cross[:, motions].T, derivative[:, motions])
        - gram(explained[:, motions].T)
    )
    log_shrinkage = jnp.log(jnp.diagonal(lower)).sum()
    return Correction(factor, log_shrinkage, derivative - matmul(factor, explained), coupling, information)


def score_of(correction: Correction, derivative: Array, pull: Array, direct: Array) -> tuple[Array, Array]:
    """The score and the change of the mean, from the log-likelihood's gradients at the predicted mean.

    `pull` is that in the state, `direct` that in the unknowns and motions, and `derivative` the prediction's.
    """
    shift = matmul(correction.factor, matmul(pull, correction.factor))
    return direct + matmul(pull, derivative) - matmul(shift, correction.coupling), shift

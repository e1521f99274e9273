"""The first two moments of weighted particles, whose covariance may be singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import cholesky, gram, matmul, solve_lower
from smcjax.filters._states import ParticleState
from smcjax.resampling import _moments, _weights


class Spread(NamedTuple):
    """A cloud about its mean."""

    weights: Array
    mean: PyTree
    deviations: Array  # (N, d); zero for a particle with no weight
    factor: Array  # (d, d)


def spread(state: ParticleState, period: Array | None) -> Spread:
    weights = jnp.exp(state.log_weights)
    mean, _ = _moments.moments(_weights.exponentiate(state.log_weights), state.particles, period)
    deviations = jax.vmap(lambda x: wrap(_trees.flatten(x) - _trees.flatten(mean), period))(state.particles)
    deviations = jnp.where(weights[:, None] > 0, deviations, 0.0)
    return Spread(weights, mean, deviations, sample_factor(weights, deviations))


def sample_factor(weights: Array, deviations: Array) -> Array:
    """A triangular factor of the covariance of (N, d) deviations. It is 0.01% too wide."""
    return _factor(matmul(deviations.T * weights[None], deviations))


def whitener(lower: Array) -> Array:
    """The inverse of a `sample_factor`, with zeros for the entries that do not vary."""
    varies = _trees.as_float(jnp.diagonal(lower) > 0)
    return solve_lower(lower + jnp.diag(1 - varies), jnp.diag(varies))


def regression(factor: Array, is_given: Array) -> Array:
    """The (d, d) matrix that predicts a deviation from those of its entries that are given."""
    given = factor * is_given[:, None]
    return matmul(matmul(factor, given.T), gram(whitener(_factor(gram(given))).T))


def _factor(covariance: Array) -> Array:
    varies = jnp.diagonal(covariance) > 0
    scales = jnp.sqrt(jnp.where(varies, jnp.diagonal(covariance), 1.0))
    correlations = covariance / scales[:, None] / scales[None, :]
    return (varies * scales)[:, None] * cholesky(correlations + 1e-4 * jnp.eye(len(scales)))

"""A Kalman step from one Cholesky factorisation, for covariances whose squares lose few digits.

The factor of the joint covariance of y and x is [[S, 0], [B, L]]. S is the innovation's factor, B S^-1 is
the gain, and L is the factor of the new covariance. That takes under half the time of the QR form.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._dependence import with_own_matrix
from smcjax._numerics._linalg import gram, matmul, solve_lower, standard_log_density
from smcjax._numerics._loop import in_whole_batch
from smcjax._numerics.cpu import materialise
from smcjax.distributions._conditioning import Innovation
from smcjax.model._target import Target

# The flat mean, the triangular factor, the observation's log-likelihood, and its innovation.
Posterior = tuple[Array, Array, Array, Innovation]


def condition_jointly(
    target: Target, mean: Array, covariance: Array, otherwise: Callable[[], Posterior]
) -> Posterior:
    """Condition the flat prediction on the entries of y that are not NaN, expanding about its mean.

    If a pivot loses over a third of its digits to cancellation, the result is that of `otherwise`.
    """

    def predict(x: Array) -> Array:
        return _trees.flatten(target.observation(_trees.unflatten(x, target.layout)).mean)

    def blocks(lower: Array) -> tuple[Array, Array, Array]:
        return lower[:size, :size], lower[size:, :size].T, lower[size:, size:]

    y, observation = _trees.flatten(target.y), target.observation(_trees.unflatten(mean, target.layout))
    seen, size = ~jnp.isnan(y), len(y)
    predicted, differential = jax.linearize(with_own_matrix(predict, mean), mean)
    residual = jnp.where(seen, wrap(jnp.where(seen, y, 0.0) - predicted, observation.period), 0.0)
    cross = jnp.where(seen[None], jax.vmap(differential)(covariance), 0.0)
    # On CPU, a product whose left side is transposed takes a slower routine.
    by_row = materialise(lambda: cross.T)
    innovation = jax.vmap(differential)(by_row) + gram(observation.factor)
    # A missing entry becomes an independent standard normal, seen at zero and left out of the count.
    innovation = jnp.where(seen[:, None] & seen[None], innovation, jnp.eye(size))
    joint = jnp.block([[innovation, by_row], [cross, covariance]])
    trial = lax.linalg.cholesky(lax.stop_gradient(joint).T, symmetrize_input=False)
    found = blocks(trial)

    def from_factor() -> Posterior:
        # The derivative is taken inside the branch, where the factor is known to be finite.
        root, response, factor = map(with_derivative, found, blocks(jnp.linalg.cholesky(joint)))
        standard = solve_lower(root, residual)
        log_likelihood = standard_log_density(standard, root, seen.sum())
        return (
            mean + matmul(standard, response),
            factor,
            log_likelihood,
            Innovation(standard, jnp.diagonal(root)),
        )

    variances = lax.stop_gradient(jnp.concatenate([jnp.diagonal(innovation), jnp.diagonal(covariance)]))
    is_accurate = jnp.all(jnp.diagonal(trial) ** 2 > jnp.finfo(joint.dtype).eps ** (1 / 3) * variances)
    return lax.cond(in_whole_batch(is_accurate), from_factor, otherwise)

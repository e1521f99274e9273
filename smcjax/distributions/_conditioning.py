"""Gaussian conditioning in square-root form, shared by the Kalman filters and the proposals."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._dependence import with_own_matrix
from smcjax._numerics._linalg import matmul, solve_lower, standard_log_density, triangular
from smcjax._numerics._loop import in_whole_batch
from smcjax.distributions._base import Distribution, nan_unless


class JointGaussian(NamedTuple):
    """A Gaussian x = m + `state_factor` z and its output y.

    y = `mean` + `output_factor` z + `noise_factor` e, where z and e are standard normal vectors.
    Linearisation, sigma points and ensembles all give this form.
    """

    mean: Array  # (m,)
    state_factor: Array  # (d, k)
    output_factor: Array  # (m, k)
    noise_factor: Array  # (m, j)
    period: Array | None  # (m,), where y holds angles


class Innovation(NamedTuple):
    """An observation against its prediction, entry by entry, each given those before it."""

    standard: Array  # (m,) residuals in standard deviations; zero where missing
    deviation: Array  # (m,)


class Update(NamedTuple):
    """The effect of an observation on the Gaussian."""

    shift: Array  # (d,), added to the mean
    factor: Array  # (d, d), of the new covariance
    gain: Array  # (d, m), zero in the columns of missing entries
    log_likelihood: Array
    innovation: Innovation
    innovation_factor: Array  # (m, m), lower triangular; the identity where missing


class GaussianTree(Distribution):
    """A Gaussian over a pytree, which may hold angles. Its density is that of the nearest turn."""

    loc: PyTree
    root: Array  # (d, k), a factor of the flat covariance
    periods: Array | None

    _has_no_moving_edge: ClassVar[bool] = True

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        return self.from_noise(_random.normal(key, self.root.shape[1:], index))

    def log_prob(self, value: PyTree) -> Array:
        return nan_unless(~_trees.has_nan(value), self.observed_log_prob(value))

    def observed_log_prob(self, value: PyTree) -> Array:
        nothing = jnp.zeros((len(self.root), 1))
        joint = JointGaussian(_trees.flatten(self.loc), jnp.zeros((1, 1)), nothing, self.root, self.periods)
        return condition(joint, value).log_likelihood

    @property
    def mean(self) -> PyTree:
        return self.loc

    @property
    def factor(self) -> Array:
        return self.root

    @property
    def period(self) -> Array | None:
        return self.periods

    @property
    def is_gaussian(self) -> bool:
        return True


def linearise(distribution_at: Callable[[Array], Distribution], mean: Array, factor: Array) -> JointGaussian:
    """N(mean, factor factor') and its output, under a first-order expansion about the mean."""
    at_mean = distribution_at(mean)
    mean_at = with_own_matrix(lambda x: _trees.flatten(distribution_at(x).mean), mean)
    value, differential = jax.linearize(mean_at, mean)
    output = jax.vmap(differential, in_axes=1, out_axes=1)(factor)
    return JointGaussian(value, factor, output, at_mean.factor, at_mean.period)


def condition(joint: JointGaussian, y: PyTree) -> Update:
    """Condition on the entries of y that are not NaN.

    The covariance update is Joseph's sum of squares, taken on factors, so it cannot lose definiteness.
    """
    y = _trees.flatten(y)
    seen = ~jnp.isnan(y)
    residual = jnp.where(seen, wrap(jnp.where(seen, y, 0.0) - joint.mean, joint.period), 0.0)
    output = jnp.where(seen[:, None], joint.output_factor, 0.0)
    noise = jnp.where(seen[:, None], joint.noise_factor, 0.0)
    # A missing entry becomes an independent standard normal, seen at zero and left out of the count.
    innovation = triangular(output, noise, jnp.diag(~seen).astype(y.dtype))
    gain = solve_lower(
        innovation, matmul(solve_lower(innovation, output), joint.state_factor.T), transposed=True
    ).T
    left = jnp.concatenate([joint.state_factor - matmul(gain, output), -matmul(gain, noise)], axis=1)
    left -= _rounding_along_innovation(*lax.stop_gradient((left, innovation, output, noise, seen)))
    standard = solve_lower(innovation, residual)
    return Update(
        shift=matmul(gain, residual),
        factor=triangular(left),
        gain=gain,
        log_likelihood=standard_log_density(standard, innovation, seen.sum()),
        innovation=Innovation(standard, jnp.diagonal(innovation)),
        innovation_factor=innovation,
    )


def _rounding_along_innovation(
    left: Array, innovation: Array, output: Array, noise: Array, seen: Array
) -> Array:
    """What an update leaves is independent of the innovation. After a wide prior, its rounding is not."""

    def project() -> Array:
        rows = solve_lower(innovation, jnp.concatenate([output, noise], axis=1))
        return matmul(matmul(left, rows.T), rows)

    if len(left) == 1:  # cheaper than a branch
        return project()
    is_wide = jnp.any(seen & (jnp.diagonal(innovation) ** 2 > 1e4 * jnp.sum(noise**2, axis=1)))
    return lax.cond(in_whole_batch(~is_wide), lambda: jnp.zeros_like(left), project)

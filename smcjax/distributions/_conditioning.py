"""Gaussian conditioning in square-root form, shared by the Kalman filters and the proposals."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._dependence import with_own_matrix
from smcjax._numerics._linalg import matmul, solve_lower, standard_log_density, triangular
from smcjax._numerics._loop import in_whole_batch
from smcjax._numerics._spaces import FLAT, Space, Span, push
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
    space: Space = FLAT  # of y. Where it holds rotations, the factors' rows are those of a tangent vector

    @property
    def period(self) -> Array | None:
        return self.space.period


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
    space: Space = FLAT

    _has_no_moving_edge: ClassVar[bool] = True

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        return self.from_noise(_random.normal(key, self.root.shape[1:], index))

    def log_prob(self, value: PyTree) -> Array:
        return nan_unless(~_trees.has_nan(value), self.observed_log_prob(value))

    def observed_log_prob(self, value: PyTree) -> Array:
        nothing = jnp.zeros((len(self.root), 1))
        joint = JointGaussian(_trees.flatten(self.loc), jnp.zeros((1, 1)), nothing, self.root, self.space)
        return condition(joint, value).log_likelihood

    @property
    def mean(self) -> PyTree:
        return self.loc

    @property
    def factor(self) -> Array:
        return self.root

    @property
    def _spans(self) -> tuple[Span, ...]:
        return self.space.spans

    @property
    def _space(self) -> Space:
        return self.space

    @property
    def period(self) -> Array | None:
        return self.space.period

    @property
    def is_gaussian(self) -> bool:
        return True


def linearise(
    distribution_at: Callable[[Array], Distribution], mean: Array, factor: Array, space: Space = FLAT
) -> JointGaussian:
    """N(mean, factor factor') in this space and its output, under a first-order expansion about the mean."""
    at_mean = distribution_at(mean)

    def mean_at(x: Array) -> Array:
        return _trees.flatten(distribution_at(x).mean)

    if space.spans or at_mean._spans:
        # The error-state form: from a small motion of the state to the small motion of the output.
        value = _trees.flatten(at_mean.mean)
        output = push(
            lambda v: at_mean._space.minus(mean_at(space.shift(mean, v)), value),
            jnp.zeros(len(factor)),
            factor,
        )
    else:
        value, differential = jax.linearize(with_own_matrix(mean_at, mean), mean)
        output = jax.vmap(differential, in_axes=1, out_axes=1)(factor)
    return JointGaussian(value, factor, output, at_mean.factor, at_mean._space)


def condition(joint: JointGaussian, y: PyTree) -> Update:
    """Condition on the entries of y that are not NaN.

    The covariance update is Joseph's sum of squares, taken on factors, so it cannot lose definiteness.
    """
    y = _trees.flatten(y)
    residual, seen = joint.space.residual(y, joint.mean)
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

"""Gaussian conditioning in square-root form, shared by the Kalman filters and the proposals."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import _trees
from smcjax._angles import wrap
from smcjax._linalg import matmul, solve_lower, standard_log_density, triangular
from smcjax.distributions._base import Distribution


class Image(NamedTuple):
    """A Gaussian x = m + `before` z seen through a distribution: y = `mean` + `after` z + `noise` e.

    z and e are standard normal vectors. Linearisation, sigma points and ensembles all give this form.
    """

    mean: Array  # (m,)
    before: Array  # (d, k)
    after: Array  # (m, k)
    noise: Array  # (m, j)
    period: Array | None  # (m,), where y holds angles


class Update(NamedTuple):
    """The effect of an observation on the Gaussian."""

    shift: Array  # (d,), added to the mean
    factor: Array  # (d, d), of the new covariance
    gain: Array  # (d, m), zero in the columns of missing entries
    log_likelihood: Array


def linearise(distribution_at: Callable[[Array], Distribution], mean: Array, factor: Array) -> Image:
    """The image of N(mean, factor factor') under a first-order expansion about the mean."""
    at_mean = distribution_at(mean)
    value, differential = jax.linearize(lambda x: _trees.flatten(distribution_at(x).mean), mean)
    after = jax.vmap(differential, in_axes=1, out_axes=1)(factor)
    return Image(value, factor, after, at_mean.factor, at_mean.period)


def condition(image: Image, y: PyTree) -> Update:
    """Condition on the entries of y that are not NaN.

    The covariance update is Joseph's sum of squares, taken on factors, so it cannot lose definiteness.
    """
    y = _trees.flatten(y)
    seen = ~jnp.isnan(y)
    residual = jnp.where(seen, wrap(jnp.where(seen, y, 0.0) - image.mean, image.period), 0.0)
    after = jnp.where(seen[:, None], image.after, 0.0)
    noise = jnp.where(seen[:, None], image.noise, 0.0)
    # A missing entry becomes an independent standard normal, seen at zero and left out of the count.
    innovation = triangular(after, noise, jnp.diag(~seen).astype(y.dtype))
    cross = matmul(solve_lower(innovation, after), image.before.T)
    gain = solve_lower(innovation, cross, transposed=True).T
    return Update(
        shift=matmul(gain, residual),
        factor=triangular(image.before - matmul(gain, after), matmul(gain, noise)),
        gain=gain,
        log_likelihood=standard_log_density(solve_lower(innovation, residual), innovation, seen.sum()),
    )

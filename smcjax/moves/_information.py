"""The Fisher information of a distribution whose parameters depend on a vector."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul, solve_lower, triangular
from smcjax.distributions import Normal, Product, StudentT
from smcjax.distributions._base import Distribution, Entrywise
from smcjax.kernels._density import LinearMap


def fisher_product(distribution_at: Callable[[Array], Distribution], y: PyTree, position: Array) -> LinearMap:
    """The product with the information in the entries of y that are not missing.

    It is exact for normal, Student-t and count entries. Any other law counts as a Gaussian with its mean
    and a fixed covariance.
    """
    here = distribution_at(position)
    _, forwards = jax.linearize(lambda at: _standardise(distribution_at(at), here, y), position)
    backwards = jax.linear_transpose(forwards, position)
    return lambda vector: backwards(forwards(vector))[0]


def precision(distribution: Distribution) -> Array:
    """The inverse covariance, or for Student-t entries, which may have none, the location's information."""
    if isinstance(distribution, Entrywise):
        return jnp.diag(distribution._full(_location_unit(distribution)).ravel() ** -2)
    if isinstance(distribution, Product):
        return jax.scipy.linalg.block_diag(*map(precision, distribution._leaves))
    lower = triangular(distribution.factor)
    whitener = solve_lower(lower, jnp.eye(len(lower)))
    return matmul(whitener.T, whitener)


def _location_unit(distribution: Entrywise) -> Array:
    if isinstance(distribution, StudentT):
        return distribution.scale * jnp.sqrt((distribution.df + 3) / (distribution.df + 1))
    return distribution._deviation


def _standardise(near: Distribution, here: Distribution, y: PyTree) -> Array:
    """The parameters of `near`, in units in which the information of `here` is the identity."""
    if isinstance(here, Product) and isinstance(near, Product):
        parts = zip(near._leaves, here._paired(y), strict=True)
        return jnp.concatenate([_standardise(part, *pair) for part, pair in parts])
    seen = ~jnp.isnan(_trees.flatten(y))
    mean = _trees.flatten(near.mean)
    if not isinstance(here, Entrywise):
        lower = triangular(jnp.where(seen[:, None], here.factor, 0.0), jnp.diag(~seen).astype(mean.dtype))
        return solve_lower(lower, jnp.where(seen, mean, 0.0))

    def in_units(value: Array, unit: Array) -> Array:
        value, unit = here._full(value).ravel(), here._full(unit).ravel()
        usable = seen & (unit > 0)
        return jnp.where(usable, value, 0.0) / jnp.where(usable, unit, 1.0)

    location = in_units(mean.reshape(here.shape), _location_unit(here))
    if not (isinstance(here, Normal | StudentT) and isinstance(near, Normal | StudentT)):
        return location
    tails = jnp.sqrt(1 + 3 / here.df) if isinstance(here, StudentT) else 1.0
    return jnp.concatenate([location, in_units(near.scale, here.scale * tails / math.sqrt(2))])

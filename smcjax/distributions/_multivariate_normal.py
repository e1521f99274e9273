"""The multivariate normal distribution, regular or singular."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._linalg import (
    factorise,
    matmul,
    nonzero_pivots,
    solve_lower,
    standard_log_density,
    triangular,
)
from smcjax._numerics.cpu import compiled
from smcjax.distributions._base import Distribution, finite, nan_unless, rank_change

__all__ = ["MultivariateNormal"]


class MultivariateNormal(Distribution):
    """The multivariate normal (Gaussian) distribution of a (d,) vector.

    The covariance may be singular. Such a distribution can be sampled and Kalman-filtered, and can be
    differentiated through, but it has no density: `log_prob` is NaN. Within a run of a verb, a covariance
    that depends on neither the state nor the inputs is factorised once.

    Args:
        loc: The (d,) mean, or one number for all the entries.
        covariance: A (d, d) symmetric matrix with no negative eigenvalue.
        factor: A (d, k) matrix L such that L L' is the covariance, in place of `covariance`.
    """

    loc: Array
    _factor: Array
    _cholesky: Array  # the identity where singular, so that unused terms stay finite
    _whitener: Array
    _regular: Array
    _excess: Array | None  # see `_rank_change`

    _has_no_moving_edge: ClassVar[bool] = True

    def __init__(
        self, loc: ArrayLike, covariance: ArrayLike | None = None, *, factor: ArrayLike | None = None
    ) -> None:
        if (covariance is None) == (factor is None):
            raise TypeError("MultivariateNormal takes either a covariance or factor=, and not both.")
        name = "covariance" if factor is None else "factor"
        matrix = finite(f"The {name} of MultivariateNormal", covariance if factor is None else factor)
        loc = finite("The loc of MultivariateNormal", loc)
        is_matrix = matrix.ndim == 2 and (factor is not None or matrix.shape[0] == matrix.shape[1])
        if not is_matrix or loc.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"MultivariateNormal needs a loc of shape (d,) and a {name} of shape "
                f"{'(d, d)' if factor is None else '(d, k)'}, but they have shapes {loc.shape} and "
                f"{matrix.shape}. For independent entries use sj.Normal(loc, scale)."
            )
        if factor is None:
            self._factor, self._regular = factorise(matrix)
            lower = self._factor
        else:
            lower = triangular(matrix)
            self._factor, self._regular = matrix, nonzero_pivots(lower).all()
        if is_concrete(self._factor) and jnp.isnan(self._factor).any():
            raise ValueError(
                "The covariance of MultivariateNormal must be symmetric with no negative eigenvalue. "
                "If you have a square root of it, pass that as factor=."
            )
        identity = jnp.eye(len(matrix))
        self._excess = rank_change(matrix, self._factor, self._regular) if factor is None else None
        self.loc = jnp.broadcast_to(loc, matrix.shape[:1])
        self._cholesky = jnp.where(self._regular, lower, identity)
        self._whitener = solve_lower(self._cholesky, identity)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return self.loc + matmul(self._factor, _random.normal(key, self._factor.shape[1:], index))

    def log_prob(self, value: ArrayLike) -> Array:
        # A product, unlike a select, makes the derivative NaN too.
        return self._log_density(self._conform(value)) * nan_unless(self._regular, 1.0)

    @compiled
    def observed_log_prob(self, value: ArrayLike) -> Array:
        value = self._conform(value)
        seen = ~jnp.isnan(value)
        value = jnp.where(seen, value, 0.0)

        def marginal() -> Array:
            lower = triangular(
                jnp.where(seen[:, None], self._factor, 0.0), jnp.diag(~seen).astype(value.dtype)
            )
            residual = solve_lower(lower, jnp.where(seen, value - self.loc, 0.0))
            return nan_unless(nonzero_pivots(lower).all(), standard_log_density(residual, lower, seen.sum()))

        return lax.cond(seen.all(), lambda: self.log_prob(value), marginal)

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def factor(self) -> Array:
        return self._factor

    @property
    def _rank_change(self) -> Array | None:
        return self._excess

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def has_density(self) -> Array | bool:
        rows, columns = self._factor.shape
        return False if columns < rows else self._regular

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        held = lax.stop_gradient(value)

        def at_fixed_noise() -> tuple[Array, Array]:
            if own_draw:
                return value, jnp.zeros(())
            factor = lax.stop_gradient(self._factor)
            units = jnp.abs(factor).max(axis=1)
            units = jnp.where(units > 0, units, 1.0)
            noise = matmul(
                jnp.linalg.pinv(factor / units[:, None]), lax.stop_gradient(held - self.loc) / units
            )
            return with_derivative(held, self.loc + matmul(self._factor, noise)), jnp.zeros(())

        if pathwise or self.has_density is False:
            return at_fixed_noise()
        return lax.cond(self._regular, lambda: (held, self._log_density(held)), at_fixed_noise)

    def _log_density(self, value: Array) -> Array:
        return standard_log_density(matmul(self._whitener, value - self.loc), self._cholesky, len(value))

    def _conform(self, value: ArrayLike) -> Array:
        value = _trees.as_float(value)
        if value.shape != self.loc.shape:
            raise ValueError(
                f"MultivariateNormal has shape {self.loc.shape}, but the value has shape {value.shape}. "
                "Pass one vector, and use jax.vmap for many."
            )
        return value

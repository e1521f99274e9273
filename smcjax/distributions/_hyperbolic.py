"""The generalised hyperbolic family, in the parameters of Septier and Peters' equation 51."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._checks import check_values
from smcjax._numerics._linalg import matmul, solve_lower, standard_log_density, triangular
from smcjax.distributions._base import Distribution, finite, nan_unless, nonnegative, positive
from smcjax.distributions._inverse_gaussian import log_normaliser, log_quantile, quantile_table
from smcjax.distributions._multivariate_normal import MultivariateNormal

__all__ = ["GeneralisedHyperbolic", "SkewedT"]


class GeneralisedHyperbolic(Distribution):
    """The generalised hyperbolic (GH) distribution, in the parameters of Septier and Peters' equation 51.

    A draw is the (d,) vector `loc` + W `skew` + sqrt(W) N(0, `dispersion`), with one W for all its entries. W
    is generalised inverse Gaussian, with density proportional to
    w^(`order` - 1) exp(-(`chi` / w + `psi` w) / 2).

    The noise of a draw is d + 1 standard normal numbers, of which the last sets W through a table of
    quantiles that is good to about 1e-5.

    Args:
        loc: (d,), or one number for all the entries.
        dispersion: The (d, d) covariance given W = 1.
        skew: (d,), or one number; 0 makes the law symmetric.
        order: One number. -1/2 gives the normal inverse Gaussian law.
        chi: One number, 0 or more. 0 gives the variance gamma law, and needs `order` > 0.
        psi: One number, 0 or more. 0 gives the skewed t, and needs `order` < 0.
    """

    skew: Array
    order: Array
    chi: Array
    psi: Array
    _normal: MultivariateNormal
    _whitened_skew: Array
    _log_normaliser: Array
    _quantiles: Array

    _has_no_moving_edge: ClassVar[bool] = True

    def __init__(
        self,
        loc: ArrayLike,
        dispersion: ArrayLike,
        skew: ArrayLike = 0.0,
        *,
        order: ArrayLike,
        chi: ArrayLike,
        psi: ArrayLike,
    ) -> None:
        name = type(self).__name__
        self.order = finite(f"The order of {name}", order)
        self.chi, self.psi = nonnegative(f"The chi of {name}", chi), nonnegative(f"The psi of {name}", psi)
        skew, dispersion = (
            finite(f"The skew of {name}", skew),
            finite(f"The dispersion of {name}", dispersion),
        )
        shapes, row = (_trees.as_float(loc).shape, skew.shape), dispersion.shape[:1]
        if dispersion.shape != row * 2 or not row or not set(shapes) <= {(), row}:
            raise ValueError(
                f"{name} needs a dispersion of shape (d, d), and a loc and a skew of shape (d,) or (), but "
                f"they have shapes {dispersion.shape}, {shapes[0]} and {shapes[1]}."
            )
        if self.order.ndim or self.chi.ndim or self.psi.ndim:
            raise ValueError(
                f"The entries of {name} share one mixing law, so give each of its parameters one number."
            )
        self._log_normaliser = log_normaliser(self.order, self.chi, self.psi)
        check_values(
            f"{name} needs order < 0 if psi is 0, and order > 0 if chi is 0: its log normaliser",
            self._log_normaliser,
            np.isfinite,
            "finite",
        )
        self._normal = MultivariateNormal(loc, dispersion)
        self.skew = jnp.broadcast_to(skew, row)
        self._whitened_skew = matmul(self._normal._whitener, self.skew)
        self._quantiles = quantile_table(self.order, self.chi, self.psi)

    @property
    def noise_size(self) -> int:
        return len(self.skew) + 1

    def from_noise(self, noise: Array) -> Array:
        root = jnp.exp(log_quantile(self._quantiles, noise[-1]) / 2)
        return self._normal.loc + root * (root * self.skew + matmul(self._normal.factor, noise[:-1]))

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return self.from_noise(_random.normal(key, (self._as_written("noise_size"),), index))

    def log_prob(self, value: ArrayLike) -> Array:
        return nan_unless(self.has_density, self._regular_log_prob(value))

    def observed_log_prob(self, value: ArrayLike) -> Array:
        value = self._normal._conform(value)
        seen = ~jnp.isnan(value)
        value = jnp.where(seen, value, 0.0)

        def marginal() -> Array:
            factor = jnp.where(seen[:, None], self._normal.factor, 0.0)
            lower = triangular(factor, jnp.diag(~seen).astype(value.dtype))
            residual, skew = (
                solve_lower(lower, jnp.where(seen, vector, 0.0))
                for vector in (value - self._normal.loc, self.skew)
            )
            return self._log_density(residual, skew, lower, seen.sum())

        return lax.cond(seen.all(), lambda: self.log_prob(value), marginal)

    @property
    def mean(self) -> Array:
        return self._normal.loc + jnp.where(self.skew == 0, 0.0, self._moment(1)) * self.skew

    @property
    def factor(self) -> Array:
        mean = self._moment(1)
        variance = jnp.where(jnp.all(self.skew == 0), 1.0, self._moment(2) - mean**2)
        spread = jnp.sqrt(jnp.maximum(variance, jnp.finfo(mean.dtype).tiny)) * self.skew
        return jnp.concatenate([jnp.sqrt(mean) * self._normal.factor, spread[:, None]], axis=1)

    @property
    def has_density(self) -> Array | bool:
        return self._normal.has_density

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        held = lax.stop_gradient(value)
        if not own_draw:
            return held, self.log_prob(held)
        follows = jnp.logical_not(self.has_density) | pathwise
        term = jnp.where(follows, 0.0, self._regular_log_prob(held))
        return with_derivative(held, jnp.where(follows, value, 0.0)), term

    def _moment(self, power: int) -> Array:
        """Of W; infinite if there is none."""
        return jnp.exp(log_normaliser(self.order + power, self.chi, self.psi) - self._log_normaliser)

    def _regular_log_prob(self, value: ArrayLike) -> Array:
        residual = matmul(self._normal._whitener, self._normal._conform(value) - self._normal.loc)
        return self._log_density(residual, self._whitened_skew, self._normal._cholesky, len(residual))

    def _log_density(self, residual: Array, skew: Array, lower: Array, count: Array | int) -> Array:
        """Given the value, W keeps its family, so the density is a ratio of that family's constants."""
        updated = log_normaliser(
            self.order - count / 2, self.chi + jnp.sum(residual**2), self.psi + jnp.sum(skew**2)
        )
        constant = standard_log_density(jnp.zeros(()), lower, count)
        return updated - self._log_normaliser + jnp.sum(residual * skew) + constant


class SkewedT(GeneralisedHyperbolic):
    """The generalised hyperbolic (GH) skewed t: W is inverse gamma, with shape and scale `df` / 2.

    Args:
        df: The degrees of freedom, one positive number. With a skew, the mean needs df > 2 and the variance
            df > 4.
        loc: (d,), or one number for all the entries.
        dispersion: The (d, d) covariance given W = 1.
        skew: (d,), or one number; 0 gives the multivariate Student t.
    """

    def __init__(self, df: ArrayLike, loc: ArrayLike, dispersion: ArrayLike, skew: ArrayLike = 0.0) -> None:
        df = positive("The df of SkewedT", df)
        super().__init__(loc, dispersion, skew, order=-df / 2, chi=df, psi=0.0)

"""Continuous distributions with independent entries."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from smcjax._numerics import _random
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._checks import check_values, is_concrete
from smcjax.distributions._base import Entrywise, finite, nan_unless, nonnegative, positive

__all__ = ["Normal", "StudentT", "Uniform"]


def normal_log_density(residual: Array, scale: Array) -> Array:
    """Entry by entry. With scale 0 it is -inf off the mean, and NaN on it."""
    standard = residual / scale
    log_density = -0.5 * standard**2 - jnp.log(scale) - 0.5 * math.log(2 * math.pi)
    return jnp.where(jnp.isinf(standard), -jnp.inf, log_density)


def reparameterise(value: Array, loc: Array, scale: Array) -> Array:
    """`value`, moving with a location and a scale as a draw does when its noise is held fixed."""
    noise = stop_gradient((value - loc) / jnp.where(scale > 0, scale, jnp.inf))
    return with_derivative(value, loc + scale * noise)


class Normal(Entrywise):
    """Independent normal (Gaussian) entries. The arguments broadcast to the shape of a draw.

    Args:
        loc: The mean.
        scale: The standard deviation; 0 makes an entry deterministic.
    """

    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.loc = finite("The loc of Normal", loc)
        self.scale = nonnegative("The scale of Normal, a standard deviation,", scale)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return self.loc + self._deviation * _random.normal(key, self.shape, index)

    def from_noise(self, noise: Array) -> Array:
        return self.loc + self._deviation * noise.reshape(self.shape)

    def _log_probs(self, value: Array) -> Array:
        return normal_log_density(value - self.loc, self.scale)

    @property
    def mean(self) -> Array:
        return self._full(self.loc)

    @property
    def _deviation(self) -> Array:
        return nan_unless(self.scale >= 0, self.scale)

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def noise_size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_density(self) -> Array:
        return jnp.all(self.scale > 0)

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        if pathwise:
            return reparameterise(value, self.loc, self.scale), jnp.zeros(())
        random = self.scale > 0
        log_probs = normal_log_density(stop_gradient(value) - self.loc, jnp.where(random, self.scale, 1.0))
        value = with_derivative(value, jnp.where(random, 0.0, self.loc))
        return value, jnp.where(random, log_probs, 0.0).sum()


class StudentT(Entrywise):
    """Independent Student-t entries. The arguments broadcast to the shape of a draw.

    Args:
        df: The degrees of freedom, positive. The variance, scale^2 df / (df - 2), needs df > 2.
        loc: The centre.
        scale: Positive, in the units of `loc`.
    """

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        self.df = positive("The df of StudentT", df)
        self.loc = finite("The loc of StudentT", loc)
        self.scale = positive("The scale of StudentT", scale)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        # Bailey's polar form (1994) needs no rejection loop, and is smooth in df.
        radius_key, angle_key = _random.split(key)
        log_uniform = jnp.log(_random.uniform(radius_key, self.shape, index))
        radius = jnp.sqrt(self.df * jnp.expm1(-2 * log_uniform / self.df))
        standard = radius * jnp.cos(math.pi * _random.uniform(angle_key, self.shape, index))
        return self.loc + nan_unless((self.scale > 0) & (self.df > 0), self.scale) * standard

    def _log_probs(self, value: Array) -> Array:
        half = self.df / 2
        # For large df the two log-gammas cancel to nothing in float32; their difference has a series.
        small, few = 1 / jnp.maximum(half, 25.0), jnp.minimum(half, 26.0)
        series = -small * (1 / 8 - small**2 * (1 / 192 - small**2 / 640))
        ratio = jnp.where(half > 25, series, gammaln(few + 0.5) - gammaln(few) - 0.5 * jnp.log(few))
        tail = (half + 0.5) * jnp.log1p(((value - self.loc) / self.scale) ** 2 / self.df)
        return ratio - 0.5 * math.log(2 * math.pi) - jnp.log(self.scale) - tail

    @property
    def mean(self) -> Array:
        return self._full(self.loc)

    @property
    def _deviation(self) -> Array:
        check_values("For a finite variance, the df of StudentT", self.df, lambda df: df > 2, "above 2")
        return nan_unless(self.scale > 0, self.scale) * jnp.sqrt(self.df / (self.df - 2))

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        if pathwise and own_draw:
            return value, jnp.zeros(())
        return super().differentiate_at(value, pathwise=pathwise, own_draw=own_draw)


class Uniform(Entrywise):
    """Independent uniform entries. The arguments broadcast to the shape of a draw.

    Args:
        low: The lower end, finite.
        high: The upper end, finite and above `low`.
    """

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = finite("The low of Uniform", low)
        self.high = finite("The high of Uniform", high)
        if is_concrete((low, high)):
            with jax.ensure_compile_time_eval():
                positive("The width of Uniform, high - low,", jnp.asarray(high) - jnp.asarray(low))

    @property
    def _width(self) -> Array:
        return nan_unless(self.high > self.low, self.high - self.low)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return jnp.minimum(self.low + self._width * _random.uniform(key, self.shape, index), self.high)

    def _log_probs(self, value: Array) -> Array:
        outside = (value < self.low) | (value > self.high)
        return nan_unless(~jnp.isnan(value), jnp.where(outside, -jnp.inf, 0.0)) - jnp.log(self._width)

    @property
    def mean(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def _deviation(self) -> Array:
        return self._width / math.sqrt(12)

    @property
    def has_fixed_support(self) -> bool:
        return False

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        # The support moves with the parameters, which the derivative of the density does not see.
        return reparameterise(value, self.low, self._width), jnp.zeros(())

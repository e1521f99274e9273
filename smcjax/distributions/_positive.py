"""Distributions of positive numbers and of shares, with independent entries."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from smcjax._numerics import _random, samplers
from smcjax.distributions._base import Entrywise, finite, nan_unless, positive
from smcjax.distributions._continuous import normal_log_density
from smcjax.distributions._saddle_point import deviance, log_peak

__all__ = ["Beta", "Exponential", "Gamma", "LogNormal"]


class Reparameterised(Entrywise):
    """A law whose own draws are smooth in its parameters."""

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        if pathwise and own_draw:
            return value, jnp.zeros(())
        return super().differentiate_at(value, pathwise=pathwise, own_draw=own_draw)


def on_support(value: Array, is_inside: Array, log_density: Array, is_valid: Array) -> Array:
    """-inf off the support, and NaN for a NaN value or parameters out of range."""
    return nan_unless(is_valid & ~jnp.isnan(value), jnp.where(is_inside, log_density, -jnp.inf))


def above_zero(draw: Array) -> Array:
    """A draw that underflows would have no density."""
    return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)


def log_ratio(share: Array, factor: Array) -> Array:
    """The log of a product of positive numbers, even if that underflows."""
    product = share * factor
    is_normal = (product > 1e-15) & (product < 1e15)
    return jnp.where(is_normal, jnp.log(jnp.where(is_normal, product, 1.0)), jnp.log(share) + jnp.log(factor))


class Gamma(Reparameterised):
    """Independent gamma entries. The arguments broadcast to the shape of a draw.

    The value 0 is off the support, unless the concentration is 1.

    Args:
        concentration: The shape, positive. The coefficient of variation is its inverse square root.
        rate: The inverse of the scale, positive. The mean is concentration / rate.
    """

    concentration: Array
    rate: Array

    def __init__(self, concentration: ArrayLike, rate: ArrayLike) -> None:
        self.concentration = positive("The concentration of Gamma", concentration)
        self.rate = positive("The rate of Gamma", rate)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        standard = samplers.gamma(key, self._full(self.concentration), index=index)
        return nan_unless(self.rate > 0, above_zero(standard / self.rate))

    def _log_probs(self, value: Array) -> Array:
        # A traced rate is infinite where a model divides by a mean of zero.
        shape, is_inside = self.concentration, (value > 0) & (value * self.rate < jnp.inf)
        safe, rate = jnp.where(is_inside, value, 1.0), jnp.where(self.rate < jnp.inf, self.rate, 1.0)
        fall = deviance(shape, rate * safe - shape, log_ratio(safe, rate / shape))
        is_edge = (value == 0) & (shape == 1)
        log_density = jnp.where(is_edge, jnp.log(rate), log_peak(shape) - fall - jnp.log(safe))
        return on_support(value, is_inside | is_edge, log_density, (shape > 0) & (self.rate > 0))

    @property
    def mean(self) -> Array:
        return self.concentration / self.rate

    @property
    def _deviation(self) -> Array:
        return jnp.sqrt(self.concentration) / nan_unless(self.rate > 0, self.rate)


class Exponential(Reparameterised):
    """Independent exponential entries, 0 or more.

    Args:
        rate: The inverse of the mean, positive, shaped like a draw.
    """

    rate: Array

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = positive("The rate of Exponential", rate)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return -jnp.log(_random.uniform(key, self.shape, index)) * self._deviation

    def _log_probs(self, value: Array) -> Array:
        is_inside = (value >= 0) & (value * self.rate < jnp.inf)
        log_density = jnp.log(self.rate) - self.rate * jnp.where(is_inside, value, 0.0)
        return on_support(value, is_inside, log_density, self.rate > 0)

    @property
    def mean(self) -> Array:
        return 1 / self.rate

    @property
    def _deviation(self) -> Array:
        return nan_unless(self.rate > 0, 1 / self.rate)


class LogNormal(Reparameterised):
    """Independent positive entries whose logarithms are normal. The arguments broadcast to a draw's shape.

    Args:
        loc: The mean of the logarithm, which is the logarithm of the median.
        scale: The standard deviation of the logarithm, positive.
    """

    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        self.loc = finite("The loc of LogNormal", loc)
        self.scale = positive("The scale of LogNormal", scale)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        draw = jnp.exp(self.loc + self.scale * _random.normal(key, self.shape, index))
        return nan_unless(self.scale > 0, above_zero(draw))

    def _log_probs(self, value: Array) -> Array:
        # A traced loc is -inf where a model takes the logarithm of zero.
        is_inside = (value > 0) & (value < jnp.inf) & ~jnp.isinf(self.loc)
        logarithm = jnp.log(jnp.where(is_inside, value, 1.0))
        log_density = normal_log_density(jnp.where(is_inside, logarithm - self.loc, 0.0), self.scale)
        return on_support(value, is_inside, log_density - logarithm, self.scale > 0)

    @property
    def mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    @property
    def _deviation(self) -> Array:
        return nan_unless(self.scale > 0, self.mean * jnp.sqrt(jnp.expm1(self.scale**2)))


def beta_log_odds(key: Array, a: Array, b: Array, index: ArrayLike) -> Array:
    """The log odds of a beta draw, which keep both of its ends precise."""
    first, second = samplers.log_gamma(key, jnp.stack([a, b]), index=index)
    return first - second


class Beta(Reparameterised):
    """Independent beta entries, between 0 and 1. The arguments broadcast to the shape of a draw.

    The value 0 is off the support unless `a` is 1, and the value 1 unless `b` is.

    Args:
        a: The concentration towards 1, positive. The mean is a / (a + b).
        b: The concentration towards 0, positive.
    """

    a: Array
    b: Array

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a = positive("The a of Beta", a)
        self.b = positive("The b of Beta", b)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        log_odds = beta_log_odds(key, self._full(self.a), self._full(self.b), index)
        draw = jnp.where(log_odds < 0, jax.nn.sigmoid(log_odds), 1 - jax.nn.sigmoid(-log_odds))
        return jnp.minimum(above_zero(draw), 1 - jnp.finfo(draw.dtype).epsneg)

    def _log_probs(self, value: Array) -> Array:
        a, b, total, is_inside = self.a, self.b, self.a + self.b, (value > 0) & (value < 1)
        share = jnp.where(is_inside, value, 0.5)
        excess = b * share - a * (1 - share)
        fall = deviance(a, excess, log_ratio(share, total / a))
        fall += deviance(b, -excess, log_ratio(1 - share, total / b))
        inside = log_peak(a) + log_peak(b) - log_peak(total) - fall - jnp.log(share) - jnp.log1p(-share)
        is_edge = ((value == 0) & (a == 1)) | ((value == 1) & (b == 1))
        log_density = jnp.where(is_edge, jnp.log(jnp.where(value == 0, b, a)), inside)
        return on_support(value, is_inside | is_edge, log_density, (a > 0) & (b > 0))

    @property
    def mean(self) -> Array:
        return self.a / (self.a + self.b)

    @property
    def _deviation(self) -> Array:
        total = self.a + self.b
        return jnp.sqrt(self.a) * jnp.sqrt(self.b) / total / jnp.sqrt(total + 1)

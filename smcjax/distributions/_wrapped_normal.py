"""The normal distribution on a circle."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._checks import check_values
from smcjax.distributions._base import Entrywise, finite, nan_unless, nonnegative
from smcjax.distributions._continuous import normal_log_density

__all__ = ["WrappedNormal"]

# At this scale, as a fraction of the period, both series below are exact to 1e-10.
_WIDE = 0.14


class WrappedNormal(Entrywise):
    """Independent wrapped normal entries, for angles. A draw lies within half a period of zero.

    Every method treats a state or observation with this distribution as an angle. `mean` and `covariance` are
    those of the normal before wrapping. The arguments broadcast to the shape of a draw.

    Args:
        loc: The mean before wrapping.
        scale: The standard deviation before wrapping; 0 makes an entry deterministic.
        period: One full turn: the default is for radians, and 360 for degrees. An infinite period leaves its
            entry unwrapped, so one vector can hold a range and a bearing.
    """

    loc: Array
    scale: Array
    periods: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike, *, period: ArrayLike = 2 * math.pi) -> None:
        self.loc = finite("The loc of WrappedNormal", loc)
        self.scale = nonnegative("The scale of WrappedNormal, a standard deviation,", scale)
        check_values("The period of WrappedNormal", period, lambda x: x > 0, "positive")
        self.periods = _trees.as_float(period)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return wrap(self.loc + self._deviation * _random.normal(key, self.shape, index), self.periods)

    def _log_probs(self, value: Array) -> Array:
        return _log_density(value - self.loc, self.scale, self.periods)

    @property
    def mean(self) -> Array:
        return self._full(self.loc)

    @property
    def _deviation(self) -> Array:
        return nan_unless(self.scale >= 0, self.scale)

    @property
    def period(self) -> Array:
        return self._full(self.periods).ravel()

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
        if pathwise and own_draw:
            return value, jnp.zeros(())
        random = self.scale > 0
        residual = lax.stop_gradient(value) - self.loc
        log_probs = _log_density(residual, jnp.where(random, self.scale, 1.0), self.periods)
        value = with_derivative(value, jnp.where(random, 0.0, self.loc))
        return value, jnp.where(random, log_probs, 0.0).sum()


@functools.partial(jax.jit, inline=True)
def _log_density(residual: Array, scale: Array, period: Array) -> Array:
    is_angle = jnp.isfinite(period)
    residual = wrap(residual, period)
    period = jnp.where(is_angle, period, 1.0)

    # A narrow density needs only the nearer of its two images.
    image = jnp.exp(jnp.minimum(-period * (period / 2 - jnp.abs(residual)) / scale**2, 0.0))
    narrow = normal_log_density(residual, scale) + jnp.where(is_angle, jnp.log(1 + image), 0.0)
    is_wide = is_angle & (scale > _WIDE * period)

    def with_fourier_series() -> Array:
        spread = 2 * math.pi * jnp.maximum(scale / period, _WIDE)
        waves = sum(
            jnp.exp(-0.5 * (order * spread) ** 2) * jnp.cos(2 * math.pi * order * residual / period)
            for order in range(1, 9)
        )
        return jnp.where(is_wide, jnp.log1p(2 * waves) - jnp.log(period), narrow)

    return lax.cond(jnp.any(is_wide), with_fourier_series, lambda: narrow)

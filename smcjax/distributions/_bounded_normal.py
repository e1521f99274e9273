"""Normal distributions that are truncated or censored at bounds.

Differences of the normal distribution function lose every digit in a far tail or a narrow interval. So masses
and moments come from Gauss-Legendre quadrature of the density relative to its highest point in the interval.
"""

import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.typing import ArrayLike

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._checks import check_values, is_concrete
from smcjax.distributions._base import Distribution, finite, nan_unless, positive
from smcjax.distributions._continuous import normal_log_density
from smcjax.distributions._positive import Reparameterised, on_support

__all__ = ["CensoredNormal", "TruncatedNormal"]

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class _BoundedNormal(Reparameterised):
    """A normal law and an interval."""

    loc: Array
    scale: Array
    low: Array
    high: Array
    _has_constant_bounds: bool = eqx.field(static=True)

    def __init__(
        self, loc: ArrayLike, scale: ArrayLike, low: ArrayLike = -math.inf, high: ArrayLike = math.inf
    ) -> None:
        name = type(self).__name__
        self.loc = finite(f"The loc of {name}", loc)
        self.scale = positive(f"The scale of {name}", scale)
        check_values(f"The low of {name}", low, lambda bound: bound < np.inf, "a number or -inf")
        check_values(f"The high of {name}", high, lambda bound: bound > -np.inf, "a number or inf")
        self.low, self.high = _trees.as_float(low), _trees.as_float(high)
        self._has_constant_bounds = is_concrete((low, high))
        if self._has_constant_bounds:
            width = np.asarray(high, self.high.dtype) - np.asarray(low, self.low.dtype)
            check_values(f"The width of {name}, high - low,", width, lambda width: width > 0, "positive")

    @property
    def has_fixed_support(self) -> bool:
        return self._has_constant_bounds

    def _bounded_parts(self) -> Iterator[Distribution]:
        if not self.has_fixed_support:
            # Only the bounds move the support.
            yield eqx.tree_at(lambda law: (law.loc, law.scale), self, replace_fn=stop_gradient)

    @property
    def _is_in_range(self) -> Array:
        return (self.scale > 0) & (self.high > self.low) & ~jnp.isnan(self.loc)

    @property
    def _mode(self) -> Array:
        """Of the part inside. Any point would do as the integrals' origin, so it needs no derivative."""
        return stop_gradient(self._full(jnp.clip(self.loc, self.low, self.high)))

    def _steps(self, origin: Array, point: Array) -> Array:
        """In scales. An infinite bound has no derivative."""
        is_infinite = jnp.isinf(point)
        return jnp.where(is_infinite, point, (jnp.where(is_infinite, origin, point) - origin) / self.scale)

    def _nodes(self, peak: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Along a new first axis: steps from the interval's highest point, and masses at a peak of 1."""
        drop, count = (18.0, 24) if peak.dtype == np.float32 else (38.0, 48)
        slope = self._steps(self.loc, peak)
        reach = stop_gradient(2 * drop / (jnp.hypot(slope, math.sqrt(2 * drop)) + jnp.abs(slope)))
        first, last = jnp.maximum(self._steps(peak, low), -reach), jnp.minimum(self._steps(peak, high), reach)
        points, weights = (
            _trees.as_float(column).reshape(-1, *[1] * peak.ndim)
            for column in np.polynomial.legendre.leggauss(count)
        )
        half = (last - first)[None] / 2
        steps = first[None] + half * (1 + points)
        return steps, half * weights * jnp.exp(-steps * (steps / 2 + slope[None]))

    def _inside(self) -> tuple[Array, Array, Array]:
        """The interval's mass at a peak of 1, and its mean and variance, all in scales from the mode."""
        steps, masses = self._nodes(self._mode, self.low, self.high)
        total = masses.sum(axis=0)
        shares = masses / total[None]
        mean = jnp.sum(shares * steps, axis=0)
        return total, mean, jnp.sum(shares * (steps - mean[None]) ** 2, axis=0)


class TruncatedNormal(_BoundedNormal):
    """Independent normal entries, given that they lie between bounds. The arguments broadcast.

    It keeps its precision however far out or narrow the interval is.

    Args:
        loc: The mean before truncation. It may lie outside the bounds.
        scale: The standard deviation before truncation, positive.
        low: The lower bound, or -inf.
        high: The upper bound, above `low`, or inf.
    """

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        uniform = _random.uniform(key, self.shape, index)
        return nan_unless(self._is_in_range, self._following(_quantile(stop_gradient(self), uniform)))

    def _log_probs(self, value: Array) -> Array:
        is_inside = (value >= self.low) & (value <= self.high) & ~jnp.isinf(value)
        steps = jnp.where(is_inside, value - self._mode, 0.0) / self.scale
        fall = steps * (steps / 2 + self._steps(self.loc, self._mode))
        return on_support(
            value, is_inside, -fall - jnp.log(self._inside()[0] * self.scale), self._is_in_range
        )

    @property
    def mean(self) -> Array:
        return self._mode + self.scale * self._inside()[1]

    @property
    def _deviation(self) -> Array:
        return nan_unless(self._is_in_range, self.scale * jnp.sqrt(self._inside()[2]))

    def _tail(self, value: Array) -> tuple[Array, Array]:
        """Whether the mode lies below a value, and the mass on the value's other side over its density."""
        is_upper = (value >= self._mode) & (self._mode < self.high)
        ends = jnp.where(is_upper, value, self.low), jnp.where(is_upper, self.high, value)
        return is_upper, self.scale * self._nodes(value, *ends)[1].sum(axis=0)

    def _following(self, value: Array) -> Array:
        """The value, moving with the parameters at a fixed quantile (Figurnov, Mohamed and Mnih 2018)."""
        held = stop_gradient(value)
        (is_upper, ratio), log_density = self._tail(held), self._log_probs(held)
        mass = ratio * jnp.exp(log_density - stop_gradient(log_density))
        return with_derivative(held, jnp.where(is_upper, mass, -mass))

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        if self.has_fixed_support and not pathwise:
            return super().differentiate_at(value, pathwise=False, own_draw=own_draw)
        # Another law's draw may lie outside, where its weight is zero.
        inside = self._following(jnp.clip(value, self.low, self.high))
        return with_derivative(value, inside), jnp.zeros(())


@jax.jit
def _quantile(law: TruncatedNormal, uniform: Array) -> Array:
    """Newton's method on the log of a tail's mass, from the usual formula or an exponential law."""
    mode, slope = law._mode, law._steps(law.loc, law._mode)
    low, high = law._steps(law.loc, law.low), law._steps(law.loc, law.high)
    below = (1 - uniform) * ndtr(low) + uniform * ndtr(high)
    above = (1 - uniform) * ndtr(-low) + uniform * ndtr(-high)
    usual = law.loc + law.scale * jnp.where(below < above, 1.0, -1.0) * ndtri(jnp.minimum(below, above))

    width, rate = law._steps(law.low, law.high), jnp.maximum(jnp.abs(slope), 1e-6)
    width = jnp.where(jnp.isinf(law.low), jnp.inf, width)
    near, far = jnp.where(slope < 0, 1 - uniform, uniform), jnp.where(slope < 0, uniform, 1 - uniform)
    left = far + near * jnp.exp(-rate * width)
    depth = -jnp.where(left < 0.5, jnp.log(left), jnp.log1p(near * jnp.expm1(-rate * width)))
    steps = 2 * depth / (rate + jnp.sqrt(rate**2 + 2 * depth * (rate > 8) * (rate * width > 20)))
    rough = jnp.where(slope < 0, mode - law.scale * steps, law.low + law.scale * steps)

    def improve(_: Array, value: Array) -> Array:
        is_upper, ratio = law._tail(value)
        excess = jnp.log(ratio / jnp.where(is_upper, 1 - uniform, uniform)) + law._log_probs(value)
        step = jnp.where(ratio > 0, jnp.where(is_upper, ratio, -ratio) * excess, 0.0)
        return jnp.clip(value + step, law.low, law.high)

    guess = jnp.clip(jnp.where((rate > 8) | (width < 0.02), rough, usual), law.low, law.high)
    return jax.lax.fori_loop(0, 2 if uniform.dtype == np.float32 else 4, improve, guess)


class CensoredNormal(_BoundedNormal):
    """Independent normal entries that are recorded as a bound when they pass it (the Tobit model).

    The arguments broadcast. At a bound `log_prob` is the log of the mass beyond it, so record a reading under
    a detection limit as the limit itself. As a transition it takes no Gaussian proposal and no move.

    Args:
        loc: The mean before censoring.
        scale: The standard deviation before censoring, positive.
        low: The lower bound, or -inf.
        high: The upper bound, above `low`, or inf.
    """

    _is_singular: ClassVar[bool] = True

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        draw = self.loc + self.scale * _random.normal(key, self.shape, index)
        return nan_unless(self._is_in_range, jnp.clip(draw, self.low, self.high))

    def _log_probs(self, value: Array) -> Array:
        is_inside = (value >= self.low) & (value <= self.high) & ~jnp.isinf(value)
        residual = jnp.where(is_inside, value - self.loc, 0.0)
        log_mass = _log_cdf(jnp.where(value == self.low, residual, -residual) / self.scale)
        is_censored = (value == self.low) | (value == self.high)
        log_prob = jnp.where(is_censored, log_mass, normal_log_density(residual, self.scale))
        return on_support(value, is_inside, log_prob, self._is_in_range)

    def _moments(self) -> tuple[Array, Array]:
        """In scales from the mode: a mixture of the two bounds and the part between them."""
        total, centre, spread = self._inside()
        mass = total * jnp.exp(-(self._steps(self.loc, self._mode) ** 2) / 2 - _LOG_ROOT_TWO_PI)
        parts = [(mass, centre)]
        for side, bound in ((1, self.low), (-1, self.high)):
            safe = jnp.where(jnp.isinf(bound), self._mode, bound)
            beyond = jnp.where(jnp.isinf(bound), 0.0, ndtr(side * self._steps(self.loc, safe)))
            parts.append((beyond, self._steps(self._mode, safe)))
        mean = sum((share * place for share, place in parts), jnp.zeros(()))
        return mean, sum((share * (place - mean) * (place - mean) for share, place in parts), mass * spread)

    @property
    def mean(self) -> Array:
        return self._mode + self.scale * self._moments()[0]

    @property
    def _deviation(self) -> Array:
        # Far beyond a bound the variance underflows, where its root would have no derivative.
        variance = jnp.maximum(self._moments()[1], jnp.finfo(self.scale.dtype).tiny ** 0.5)
        return nan_unless(self._is_in_range, self.scale * jnp.sqrt(variance))


def _log_cdf(standard: Array) -> Array:
    """Far out, JAX's derivative is the exponential of a difference of two huge numbers."""
    limit = -10.0 if standard.dtype == np.float32 else -100.0
    is_far = standard < limit
    far = jnp.where(is_far, standard, limit)
    small = (1 / far) ** 2
    series = jnp.log1p(-small * (1 - 3 * small * (1 - 5 * small * (1 - 7 * small))))
    asymptote = series - far**2 / 2 - jnp.log(-far) - _LOG_ROOT_TWO_PI
    return jnp.where(is_far, asymptote, log_ndtr(jnp.where(is_far, 0.0, standard)))

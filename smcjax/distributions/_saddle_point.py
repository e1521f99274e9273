"""Terms of gamma-like log densities about their peak (Loader 2000).

The textbook terms grow like a log(a) and cancel, which leaves nothing of them in float32 at a large shape a.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from smcjax._numerics.samplers._arithmetic import STIRLING, polynomial


def log_peak(shape: Array) -> Array:
    """log(a^a exp(-a) / gamma(a)), for a positive shape a."""
    is_large = shape > (4 if shape.dtype == np.float32 else 12)
    small, inverse = jnp.where(is_large, 1.0, shape), 1 / jnp.where(is_large, shape, 1.0)
    series = inverse * polynomial(STIRLING[:6], inverse**2)
    direct = (small + 1) * jnp.log(small) - small - gammaln(small + 1)
    return jnp.where(
        is_large, 0.5 * jnp.log(jnp.where(is_large, shape, 1.0) / (2 * math.pi)) - series, direct
    )


def log_count_peak(count: Array) -> Array:
    """The log Poisson mass of a count at its own rate."""
    safe = jnp.where(count > 0, count, 1.0)
    return jnp.where(count > 0, log_peak(safe) - jnp.log(safe), 0.0)


def deviance(shape: Array, excess: Array, log_ratio: Array) -> Array:
    """a log(a / m) + m - a, from m - a and log(m / a), which the caller knows to more digits than m."""
    is_near = jnp.abs(excess) < 0.25 * shape
    near = jnp.where(is_near, excess, 0.0)
    # The series of the logarithm as an inverse hyperbolic tangent, less its first term.
    ratio = near / jnp.where(is_near, 2 * shape + near, 1.0)
    terms = [2 / (2 * power + 3) for power in range(4 if ratio.dtype == np.float32 else 9)]
    series = ratio * (near - shape * ratio**2 * polynomial(terms, ratio**2))
    return jnp.where(is_near, series, excess - shape * log_ratio)


def count_deviance(count: Array, mean: Array, excess: Array) -> Array:
    """`deviance` where the count or its mean may be 0. It is infinite if only the mean is."""
    is_regular = (count > 0) & (mean != 0)
    safe_count, safe_mean = (jnp.where(is_regular, value, 1.0) for value in (count, mean))
    regular = deviance(safe_count, excess, jnp.log(safe_mean / safe_count))
    return jnp.where(is_regular, regular, jnp.where(count > 0, jnp.inf, mean))

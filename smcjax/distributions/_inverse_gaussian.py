"""The generalised inverse Gaussian law, and the Bessel function K, which is its normalising constant.

The density of s = log W is proportional to exp(order s - (chi exp(-s) + psi exp(s)) / 2). That exponent is
concave and entire, so the trapezoidal rule about its peak converges geometrically at any order (Trefethen
and Weideman 2014, The Exponentially Convergent Trapezoidal Rule). The nodes are held fixed under
differentiation, which then gives the same rule for every derivative.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri
from jax.typing import ArrayLike

from smcjax._numerics import _trees
from smcjax.distributions._base import finite, nan_unless, positive

__all__ = ["log_bessel_k"]

# The table of quantiles covers standard normal numbers up to this size, a probability of 1 - 3e-12.
_REACH = 7.0
_NUM_KNOTS = 225
_NUM_CELLS = 256


def log_bessel_k(order: ArrayLike, x: ArrayLike) -> Array:
    """The log of the modified Bessel function of the second kind, K.

    The arguments broadcast, and it has derivatives in both. It does not overflow at high orders.

    Args:
        order: Any real numbers.
        x: Positive numbers.
    """
    order, x = jnp.broadcast_arrays(finite("The order of log_bessel_k", order), positive("x", x))
    values = jax.vmap(log_normaliser)(order.ravel(), x.ravel(), x.ravel()).reshape(x.shape)
    return nan_unless(x > 0, values - math.log(2))


class _Exponent(NamedTuple):
    """The exponent as a function of t = s - `mode`."""

    order: Array
    mode: Array
    falling: Array  # chi exp(-mode) / 2
    rising: Array  # psi exp(mode) / 2

    @classmethod
    def of(cls, order: Array, chi: Array, psi: Array) -> "_Exponent":
        log_sum = jnp.log(jnp.abs(order) + jnp.hypot(order, jnp.sqrt(chi) * jnp.sqrt(psi)))
        mode = lax.stop_gradient(jnp.where(order > 0, log_sum - jnp.log(psi), jnp.log(chi) - log_sum))
        return cls(order, mode, chi * jnp.exp(-mode) / 2, psi * jnp.exp(mode) / 2)

    @property
    def peak(self) -> Array:
        return self.order * self.mode - self.falling - self.rising

    def below_peak(self, t: Array) -> Array:
        # Far out, a coefficient of zero must not meet an overflow.
        limit = math.log(jnp.finfo(t.dtype).max) - 8
        growth = jnp.clip(t, -limit, limit)
        # JAX 0.10 on CPU miscompiles a large sum that holds both expm1(growth) and expm1(-growth).
        up = jnp.expm1(growth)
        down = -up * jnp.exp(-growth)
        return self.order * t - self.falling * down - self.rising * up

    def ends(self, drop: float) -> Array:
        """The two values of t at which the exponent has fallen by `drop`."""
        fixed = lax.stop_gradient(self)
        steep = drop / jnp.stack([fixed.falling, fixed.rising])
        gentle = steep[::-1]
        bound = jnp.minimum(jnp.sqrt(2 * steep), jnp.log(2 + 2 * steep))
        t = jnp.array([-1.0, 1.0]) * jnp.minimum(bound, (gentle + jnp.sqrt(gentle * (gentle + 8))) / 2)
        # From outside, Newton's steps on a concave function stay outside.
        for _ in range(2):
            value, slope = jax.jvp(fixed.below_peak, (t,), (jnp.ones(2),))
            t -= (value + drop) / slope
        return t


@jax.jit
def log_normaliser(order: Array, chi: Array, psi: Array) -> Array:
    """The log integral of w^(order - 1) exp(-(chi / w + psi w) / 2), for scalars. It may be infinite."""
    exists = ((chi > 0) | (order > 0)) & ((psi > 0) | (order < 0))
    order = jnp.where(exists, order, jnp.where(chi > 0, -1.0, 1.0))
    exponent = _Exponent.of(order, chi, psi)
    drop, num_nodes = (20.0, 96) if chi.dtype == np.float32 else (40.0, 256)
    low, high = exponent.ends(drop)
    spacing = (high - low) / (num_nodes - 1)
    total = jnp.exp(exponent.below_peak(low + spacing * jnp.arange(num_nodes, dtype=float))).sum()
    # The gamma and inverse gamma limits have a tail too long for the nodes when their shape is small.
    is_limit = ((chi == 0) | (psi == 0)) & (jnp.abs(order) < 1)
    shape = jnp.where(is_limit, jnp.abs(order), 1.0)
    limit = gammaln(shape) - shape * jnp.log((chi + psi) / 2)
    return jnp.where(exists, jnp.where(is_limit, limit, exponent.peak + jnp.log(total * spacing)), jnp.inf)


@jax.jit
def quantile_table(order: Array, chi: Array, psi: Array) -> Array:
    """Log W and its slope, as functions of the standard normal number with the same quantile: (2, knots)."""
    exponent = _Exponent.of(order, chi, psi)
    unit = lax.stop_gradient(jnp.minimum((exponent.falling + exponent.rising) ** -0.5, 1.0))
    low, high = jnp.arcsinh(exponent.ends(38.0) / unit)
    edges = unit * jnp.sinh(jnp.linspace(low, high, _NUM_CELLS + 1))
    points, weights = map(_trees.as_float, np.polynomial.legendre.leggauss(4))
    halves = jnp.diff(edges)[:, None] / 2
    inside = edges[:-1, None] + halves * (1 + points[None])
    masses = jnp.sum(halves * weights[None] * jnp.exp(exponent.below_peak(inside)), axis=1)
    total = masses.sum()
    # Each tail is summed from its own end, which keeps its small probabilities precise.
    below, above = jnp.cumsum(masses)[:-1], jnp.cumsum(masses[::-1])[::-1][1:]
    normals = jnp.where(below < above, 1.0, -1.0) * ndtri(jnp.where(below < above, below, above) / total)

    def slope(normal: Array, t: Array) -> Array:
        return total / math.sqrt(2 * math.pi) * jnp.exp(-(normal**2) / 2 - exponent.below_peak(t))

    # As a constant: fused into the sum below, `jnp.linspace` breaks XLA's GPU compiler in JAX 0.10.
    knots = _trees.as_float(np.linspace(-_REACH, _REACH, _NUM_KNOTS))
    cells = jnp.clip(jnp.sum(normals[None, :] <= knots[:, None], axis=1) - 1, 0, _NUM_CELLS - 3)
    widths = normals[cells + 1] - normals[cells]
    table = jnp.stack([edges[1:-1], slope(normals, edges[1:-1])])
    t = _hermite(table, cells, (knots - normals[cells]) / widths, widths)
    return jnp.stack([exponent.mode + t, slope(knots, t)])


def log_quantile(table: Array, normal: Array) -> Array:
    """Log W for one standard normal number. Past the table's ends it goes on in a straight line."""
    spacing = 2 * _REACH / (_NUM_KNOTS - 1)
    within = jnp.where(jnp.abs(normal) <= _REACH, normal, jnp.sign(normal) * _REACH)
    place = (within + _REACH) / spacing
    cell = jnp.clip(jnp.floor(place), 0, _NUM_KNOTS - 2)
    beyond = (normal - within) * jnp.where(normal < 0, table[1, 0], table[1, -1])
    return _hermite(table, cell.astype(jnp.int32), place - cell, spacing) + beyond


def _hermite(table: Array, cell: Array, fraction: Array, width: ArrayLike) -> Array:
    """The cubic that has the table's values and slopes at both ends of a cell."""
    (left, left_slope), (right, right_slope) = table[:, cell], table[:, cell + 1]
    rise = right - left
    bulge = (1 - fraction) * (width * left_slope - rise) - fraction * (width * right_slope - rise)
    return left + fraction * (rise + (1 - fraction) * bulge)

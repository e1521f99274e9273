"""Rotations in space, as unit quaternions."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._angles import bearing
from smcjax._numerics._linalg import matmul
from smcjax._numerics.samplers._arithmetic import polynomial
from smcjax.manifolds._group import Group, trigonometric_series

_SMALL_SQUARED_SINE = 1e-3
_ARCTANGENT_SERIES = [(-1) ** j / (2 * j + 1) for j in range(5)]
_NORM_TOLERANCE = 1e-2
_SQUARINGS = 6


class SO3(Group):
    """Rotations in space. An element is a unit quaternion (x, y, z, w), as in SciPy.

    q and -q are the same rotation, and a result may hold either. A tangent vector is a rotation vector: its
    axis times its angle in radians.
    """

    size: ClassVar[int] = 4
    dimension: ClassVar[int] = 3
    _point_size: ClassVar[int] = 3
    _angles: ClassVar[slice] = slice(0, 3)

    def _exp(self, v: Array) -> Array:
        half_squared = jnp.sum(v**2) / 4
        return jnp.append(
            v / 2 * trigonometric_series(1, half_squared), trigonometric_series(0, half_squared)
        )

    def _log(self, x: Array, turns: int = 0) -> Array:
        x = jnp.where(x[3] < 0, -x, x)
        axis, cosine, squared_sine = x[:3], x[3], jnp.sum(x[:3] ** 2)
        is_small = squared_sine < _SMALL_SQUARED_SINE
        sine, near_one = jnp.sqrt(jnp.where(is_small, 1.0, squared_sine)), jnp.where(is_small, cosine, 1.0)
        by_series = polynomial(_ARCTANGENT_SERIES, squared_sine / near_one**2) / near_one
        shortest = 2 * axis * jnp.where(is_small, by_series, bearing(cosine, sine) / sine)
        return shortest + 2 * math.pi * turns * axis / jnp.sqrt(squared_sine) if turns else shortest

    def _compose(self, x: Array, y: Array) -> Array:
        axis = x[3] * y[:3] + y[3] * x[:3] + jnp.cross(x[:3], y[:3])
        return _normalised(jnp.append(axis, x[3] * y[3] - jnp.sum(x[:3] * y[:3])))

    def _inverse(self, x: Array) -> Array:
        return jnp.append(-x[:3], x[3])

    def _apply(self, x: Array, point: Array) -> Array:
        x = _normalised(x)
        swing = 2 * jnp.cross(x[:3], point)
        return point + x[3] * swing + jnp.cross(x[:3], swing)

    def _log_volume(self, v: Array) -> Array:
        return jnp.log(2 * trigonometric_series(2, jnp.sum(v**2)))

    def _rough_mean(self, weights: Array, elements: Array) -> Array:
        """The leading eigenvector of the second moments (Markley and others 2007), which ignores signs."""
        moments = matmul(elements.T, weights[:, None] * elements)
        for _ in range(_SQUARINGS):
            moments = matmul(moments, moments)
            moments /= jnp.maximum(jnp.trace(moments), jnp.finfo(moments.dtype).tiny)
        leading = _normalised(moments[jnp.argmax(jnp.diagonal(moments))])
        return jnp.where(leading[3] < 0, -leading, leading)

    def _is_element(self, x: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.norm(x, axis=-1) - 1) < _NORM_TOLERANCE


def _normalised(x: Array) -> Array:
    """Rounding would otherwise make a long product drift. Zeros, as in a placeholder, become the identity."""
    x = jnp.where(jnp.all(x == 0), jnp.eye(4)[3], x)
    return x / jnp.sqrt(jnp.sum(x**2))

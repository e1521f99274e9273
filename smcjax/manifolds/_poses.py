"""Poses: a position and an orientation, in the plane or in space."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._angles import circular_mean, wrap
from smcjax._numerics._linalg import matmul
from smcjax.manifolds._group import Group, trigonometric_series
from smcjax.manifolds._rotations import SO3

_ROTATIONS = SO3()


class SE2(Group):
    """Poses in the plane. An element is (x, y, heading), with the heading in radians.

    A tangent vector is (forward, leftward, turn): moving so at a steady rate traces an arc.
    """

    size: ClassVar[int] = 3
    dimension: ClassVar[int] = 3
    _point_size: ClassVar[int] = 2
    _angles: ClassVar[slice] = slice(2, 3)

    def _exp(self, v: Array) -> Array:
        along, across = trigonometric_series(1, v[2] ** 2), v[2] * trigonometric_series(2, v[2] ** 2)
        return _planar_pose(_turned(v[:2], along, across), v[2])

    def _log(self, x: Array, turns: int = 0) -> Array:
        angle = x[2] + 2 * math.pi * turns
        along = trigonometric_series(1, angle**2) / (2 * trigonometric_series(2, angle**2))
        return jnp.append(_turned(x[:2], along, -angle / 2), angle)

    def _compose(self, x: Array, y: Array) -> Array:
        return _planar_pose(self._apply(x, y[:2]), x[2] + y[2])

    def _inverse(self, x: Array) -> Array:
        return _planar_pose(-_turned(x[:2], jnp.cos(x[2]), -jnp.sin(x[2])), -x[2])

    def _apply(self, x: Array, point: Array) -> Array:
        return x[:2] + _turned(point, jnp.cos(x[2]), jnp.sin(x[2]))

    def _log_volume(self, v: Array) -> Array:
        return jnp.log(2 * trigonometric_series(2, v[2] ** 2))

    def _rough_mean(self, weights: Array, elements: Array) -> Array:
        heading = circular_mean(weights, elements[:, 2], jnp.asarray(2 * math.pi))
        return jnp.append(matmul(weights, elements[:, :2]), heading)


def _planar_pose(position: Array, heading: Array) -> Array:
    return jnp.append(position, wrap(heading, jnp.asarray(2 * math.pi)))


def _turned(point: Array, cosine: Array, sine: Array) -> Array:
    return jnp.stack([cosine * point[0] - sine * point[1], sine * point[0] + cosine * point[1]])


class SE3(Group):
    """Poses in space. An element is a position and then a unit quaternion: (x, y, z, qx, qy, qz, qw).

    A tangent vector is a translation and then a rotation vector: moving so at a steady rate traces a screw.
    """

    size: ClassVar[int] = 7
    dimension: ClassVar[int] = 6
    _point_size: ClassVar[int] = 3
    _angles: ClassVar[slice] = slice(3, 6)

    def _exp(self, v: Array) -> Array:
        squared = jnp.sum(v[3:] ** 2)
        position = _screwed(v[:3], v[3:], trigonometric_series(2, squared), trigonometric_series(3, squared))
        return jnp.concatenate([position, _ROTATIONS._exp(v[3:])])

    def _log(self, x: Array, turns: int = 0) -> Array:
        rotation = _ROTATIONS._log(x[3:], turns)
        second, third, fourth = (trigonometric_series(order, jnp.sum(rotation**2)) for order in (2, 3, 4))
        return jnp.concatenate(
            [_screwed(x[:3], rotation, -0.5, (third - 2 * fourth) / (2 * second)), rotation]
        )

    def _compose(self, x: Array, y: Array) -> Array:
        return jnp.concatenate([self._apply(x, y[:3]), _ROTATIONS._compose(x[3:], y[3:])])

    def _inverse(self, x: Array) -> Array:
        rotation = _ROTATIONS._inverse(x[3:])
        return jnp.concatenate([-_ROTATIONS._apply(rotation, x[:3]), rotation])

    def _apply(self, x: Array, point: Array) -> Array:
        return x[:3] + _ROTATIONS._apply(x[3:], point)

    def _log_volume(self, v: Array) -> Array:
        return 2 * _ROTATIONS._log_volume(v[3:])

    def _rough_mean(self, weights: Array, elements: Array) -> Array:
        return jnp.concatenate(
            [matmul(weights, elements[:, :3]), _ROTATIONS._rough_mean(weights, elements[:, 3:])]
        )

    def _is_element(self, x: np.ndarray) -> np.ndarray:
        return np.isfinite(x).all(axis=-1) & _ROTATIONS._is_element(x[..., 3:])


def _screwed(translation: Array, rotation: Array, first: Array | float, second: Array) -> Array:
    """(I + first W + second W^2) times the translation, where W is the cross product with the rotation."""
    swing = jnp.cross(rotation, translation)
    return translation + first * swing + second * jnp.cross(rotation, swing)

"""What the Lie groups share. The notation is that of Solà, Deray and Atchuthan 2018, A Micro Lie Theory."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from smcjax._numerics import _trees
from smcjax._numerics.samplers._arithmetic import polynomial

_SMALL_SQUARED_ANGLE, _SERIES_TERMS = 0.01, 5
_MEAN_ITERATIONS = 3


@dataclasses.dataclass(frozen=True)
class Group(abc.ABC):
    """A Lie group, whose elements and tangent vectors are plain arrays.

    Every operation broadcasts over leading axes, and has finite derivatives at the identity and at a half
    turn. A tangent vector is in the element's own frame, the body frame.

    Attributes:
        size: The number n of entries in an element.
        dimension: The number k of entries in a tangent vector.
    """

    size: ClassVar[int]
    dimension: ClassVar[int]
    _point_size: ClassVar[int]
    _angles: ClassVar[slice]  # the entries of a tangent vector that turn

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def identity(self) -> Array:
        """The (n,) element that changes nothing."""
        return self._exp(jnp.zeros(self.dimension))

    def plus(self, x: ArrayLike, v: ArrayLike) -> Array:
        """x exp(v): the element reached from x by a motion v in its own frame.

        Args:
            x: (..., n) elements.
            v: (..., k) tangent vectors.
        """
        return self._each(lambda x, v: self._compose(x, self._exp(v)), (x, self.size), (v, self.dimension))

    def minus(self, y: ArrayLike, x: ArrayLike) -> Array:
        """log(inverse(x) y): the tangent vector that `plus` takes from x to y, with the least turn.

        Args:
            y: (..., n) elements.
            x: (..., n) elements.
        """
        return self._each(
            lambda y, x: self._log(self._compose(self._inverse(x), y)), (y, self.size), (x, self.size)
        )

    def compose(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The product x y, which applies y and then x.

        Args:
            x: (..., n) elements.
            y: (..., n) elements.
        """
        return self._each(self._compose, (x, self.size), (y, self.size))

    def inverse(self, x: ArrayLike) -> Array:
        """The element that undoes x.

        Args:
            x: (..., n) elements.
        """
        return self._each(self._inverse, (x, self.size))

    def apply(self, x: ArrayLike, point: ArrayLike) -> Array:
        """A point of x's own frame, in the world's frame. For the other way, apply the inverse.

        Args:
            x: (..., n) elements.
            point: (..., 3) coordinates, or (..., 2) in the plane.
        """
        return self._each(self._apply, (x, self.size), (point, self._point_size))

    def _each(self, function: Callable[..., Array], *operands: tuple[Any, int]) -> Array:
        """Apply a function of single vectors to arrays of them, each of which has its stated last axis."""
        arrays = [_trees.as_float(array) for array, _ in operands]
        if [array.shape[-1:] for array in arrays] != [(size,) for _, size in operands]:
            raise ValueError(
                f"This operation of {type(self).__name__} takes arrays whose last axes have the lengths "
                f"{[size for _, size in operands]}, but their shapes are {[array.shape for array in arrays]}."
            )
        leading = jnp.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        for _ in leading:
            function = jax.vmap(function)
        return function(*(jnp.broadcast_to(array, leading + array.shape[-1:]) for array in arrays))

    def _mean(self, weights: Array, elements: Array) -> Array:
        """Where the tangent vectors of (N, n) elements average to zero, by weights that sum to 1.

        Each iteration shrinks the error by about the cloud's variance in radians (Pennec and Arsigny 2012).
        """
        mean = self._rough_mean(*jax.lax.stop_gradient((weights, elements)))
        for _ in range(_MEAN_ITERATIONS):
            mean = self.plus(mean, jnp.sum(weights[:, None] * self.minus(elements, mean), axis=0))
        return mean

    @abc.abstractmethod
    def _exp(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def _log(self, x: Array, turns: int = 0) -> Array:
        """The tangent vector that has so many whole turns more than the shortest."""

    @abc.abstractmethod
    def _compose(self, x: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def _inverse(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _apply(self, x: Array, point: Array) -> Array: ...

    @abc.abstractmethod
    def _log_volume(self, v: Array) -> Array:
        """The log determinant of the derivative of exp, which turns a density of v into one on the group."""

    @abc.abstractmethod
    def _rough_mean(self, weights: Array, elements: Array) -> Array:
        """A start for `_mean` that turns as the world does."""

    def _is_element(self, x: np.ndarray) -> np.ndarray:
        return np.isfinite(x).all(axis=-1)


def trigonometric_series(order: int, squared_angle: Array) -> Array:
    """The sum over j of (-a^2)^j / (2 j + order)!, which is cos a, sin(a) / a, (1 - cos a) / a^2, and so on.

    Near zero the closed forms lose their digits and their derivatives, so there the sum itself is taken.
    """
    is_small = squared_angle < _SMALL_SQUARED_ANGLE
    squared = jnp.where(is_small, 1.0, squared_angle)
    angle = jnp.sqrt(squared)
    closed = [jnp.cos(angle), jnp.sin(angle) / angle, 2 * jnp.sin(angle / 2) ** 2 / squared]
    closed += [(1 - closed[1]) / squared, (0.5 - closed[2]) / squared]
    terms = [(-1) ** j / math.factorial(2 * j + order) for j in range(_SERIES_TERMS)]
    return jnp.where(is_small, polynomial(terms, squared_angle), closed[order])

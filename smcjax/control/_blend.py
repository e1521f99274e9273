"""Weigh the pathwise gradient against the score's.

The pathwise one has far less noise in a loop that contracts. In a chaotic loop its noise grows exponentially
with the window, and the score's does not (Parmas, Rasmussen, Peters and Doya 2018, PIPPS).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax.gradients import PathSpace, Pathwise
from smcjax.gradients._base import Cloud, Estimator, Generation
from smcjax.model._target import Target

_MEMORY = 0.8


def either(pathwise: Array | bool, differentiate: Callable[[bool], Any]) -> Any:
    """`differentiate(pathwise)`, where the choice may be traced, so that both ways share one compilation."""
    if isinstance(pathwise, bool):
        return differentiate(pathwise)

    def choose(first: Array, second: Array) -> Array:
        return with_derivative(first, jnp.where(pathwise, first, second)) if _trees.is_real(first) else first

    return jax.tree.map(choose, differentiate(True), differentiate(False))


class Either(Estimator):
    """`Pathwise` or `PathSpace`."""

    pathwise: Array

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        return either(
            self.pathwise,
            lambda pathwise: (Pathwise() if pathwise else PathSpace()).differentiate(target, key, generation),
        )


def blend(gradients: Array, squares: Array) -> tuple[Array, Array]:
    """Weigh (K, size) estimates inversely to their running squared norms, (K,), which are also returned."""
    squares = _MEMORY * squares + (1 - _MEMORY) * jnp.sum(gradients**2, axis=1)
    squares = jnp.where(jnp.isnan(squares), jnp.inf, squares)
    least = squares.min()
    weights = jnp.where(squares == least, 1.0, least / squares)[:, None]
    gradient = jnp.where(weights > 0, weights * gradients, 0.0).sum(axis=0) / weights.sum()
    # The cap lets an estimator back in soon after it has stopped exploding.
    return gradient, jnp.where(jnp.isfinite(least), jnp.minimum(squares, 1e3 * least), 0.0)

"""Stochastic gradient descent on a vector whose units are not known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees

# (vector, carry, fraction of the run done, key) -> (gradient, carry, record)
GradientEstimate = Callable[[Array, Any, Array, Array], tuple[Array, Any, PyTree]]


class Descent(NamedTuple):
    """A run, with a leading axis of iterations on all but `answer`."""

    answer: Array  # the mean of the last quarter of the iterates
    vectors: Array
    gradients: Array
    records: PyTree

    @property
    def is_broken(self) -> Array:
        """Whether most of the last gradients were not finite, and so were skipped."""
        skipped = ~jnp.isfinite(_tail(self.gradients)).all(axis=1)
        return 2 * skipped.sum() > len(skipped)

    def is_stationary(self, units: Array, level: Array | float) -> Array:
        """Whether a move of a tenth of each entry's scale would surely gain less than 1% of `level`."""
        if len(_tail(self.gradients)) < 2:
            return jnp.array(False)
        moves = 0.1 * (units + jnp.abs(self.answer - self.vectors[0]))
        gradients = _tail(self.gradients) * moves[None] / jnp.where(level == 0, 1.0, level)
        finite = jnp.isfinite(gradients)
        error = gradients.std(axis=0, where=finite) / jnp.sqrt(finite.sum(axis=0))
        slopes = jnp.maximum(jnp.abs(gradients.mean(axis=0, where=finite)) - 3 * error, 0.0)
        return jnp.linalg.norm(slopes) <= 0.01


def units_of(values: Array) -> Array:
    """For every entry, the root mean square of them all; 1 if they are all zero."""
    size = jnp.sqrt(jnp.mean(values**2))
    return jnp.full_like(values, jnp.where(size > 0, size, 1.0))


def relative_adam(
    start: Array, units: Array, num_iterations: int, *, rate: float, memory: float
) -> optax.GradientTransformation:
    """Adam with a cosine decay. An entry's step is `rate` times its unit plus the distance it has come.

    So steps grow geometrically while the optimum is far, as in Ivgi, Hinder and Carmon's DoG (2023).
    """
    adam = optax.adam(optax.cosine_decay_schedule(rate, max(num_iterations, 1)), b1=0.8, b2=memory, eps=1e-15)

    def normalise(gradient: Any, size: Any, vector: Any = None) -> tuple[Array, Array]:
        # Adam squares the gradient, which in odd units would leave the range of float32.
        size = jnp.where(size > 0, size, jnp.abs(gradient).max())
        return gradient / jnp.where(size > 0, size, 1.0), size

    def stretch(updates: Any, vector: Any) -> Array:
        return updates * (units + jnp.abs(vector - start))

    return optax.chain(
        optax.GradientTransformation(lambda _: jnp.zeros(()), normalise), adam, optax.stateless(stretch)
    )


def descend(
    estimate: GradientEstimate,
    start: Array,
    carry: Any,
    optimizer: optax.GradientTransformation,
    num_iterations: int,
    key: Array,
) -> Descent:
    """Follow the estimates downhill, and skip any that is not finite."""

    def step(state: tuple[Array, Any, Any], iteration: Array) -> tuple[Any, Any]:
        vector, moments, carry = state
        progress = iteration / max(num_iterations, 1)
        gradient, carry, record = estimate(vector, carry, progress, _random.fold_in(key, iteration))
        updates, new_moments = optimizer.update(gradient, moments, vector)
        moved = _trees.select(
            jnp.isfinite(gradient).all(),
            (optax.apply_updates(vector, updates), new_moments),
            (vector, moments),
        )
        return (*moved, carry), (vector, gradient, record)

    state = (start, optimizer.init(start), carry)
    (last, _, _), (vectors, gradients, records) = lax.scan(step, state, jnp.arange(num_iterations))
    # Averaging the changes leaves an entry that never moved exactly as it was.
    changes = jnp.concatenate([vectors[1:], last[None]]) - start[None]
    return Descent(start + _tail(changes).mean(axis=0), vectors, gradients, records)


def _tail(rows: Array) -> Array:
    return rows[3 * len(rows) // 4 :]

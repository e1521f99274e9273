"""A distribution over finitely many states."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import weighted_total
from smcjax._numerics._names import named_leaves
from smcjax.filters._states import FilterState
from smcjax.filters.finite._chain import log_moves
from smcjax.filters.finite._values import list_values
from smcjax.model._model import Model
from smcjax.model._target import BoundModel
from smcjax.resampling._draws import draw_rows


class CategoricalState(FilterState):
    """The probability of each value of the state.

    Attributes:
        log_probabilities: With one axis for each entry of the flat state.
    """

    log_probabilities: Array
    _structure: Any = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)  # so that a saved state tells the order of its axes

    @classmethod
    def uniform(cls, sizes: tuple[int, ...], layout: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(layout)
        shapes, names = tuple(leaf.shape for leaf in leaves), tuple(named_leaves(layout))
        return cls(jnp.zeros(sizes) - _trees.as_float(np.log(sizes).sum()), structure, shapes, names)

    @property
    def probabilities(self) -> Array:
        """With one axis for each entry of the flat state, after the time axis in a history."""
        return jnp.exp(self.log_probabilities)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return self.log_probabilities.shape[self.step.ndim :]

    @property
    def _layout(self) -> PyTree:
        return self._structure.unflatten(
            jax.ShapeDtypeStruct(shape, jnp.result_type(int)) for shape in self._shapes
        )

    def sample(self, key: Array, num_samples: int) -> PyTree:
        return CategoricalState._weighted_sample(self, key, num_samples)[0]

    def _weighted_sample(self, key: Array, num_samples: int) -> tuple[PyTree, Array]:
        values = list_values(self._sizes, self._layout)
        return draw_rows(key, values, self.log_probabilities.ravel(), num_samples)

    def _quantiles(self, levels: Array) -> PyTree:
        def of_entry(axis: int) -> Array:
            masses = jnp.moveaxis(self.probabilities, axis, 0).reshape(self._sizes[axis], -1).sum(axis=1)
            totals = jnp.cumsum(masses)
            return jnp.argmax((totals[None] >= levels[:, None] * totals[-1]) & (masses[None] > 0), axis=1)

        found = jnp.stack([of_entry(axis) for axis in range(len(self._sizes))], axis=1)
        return _trees.unflatten(_trees.as_float(found), self._layout)

    def _explain_nan(self, model: Model, u: PyTree) -> None:
        target = BoundModel(model, u).at(self.step, None, u)
        values = list_values(self._sizes, target.layout)
        if target.branch(lambda target: log_moves(target, values, self.log_probabilities.ravel()).escapes):
            method = "transition" if self.step else "initial"
            raise ValueError(
                f"At step {self.step}, {type(model).__name__}.{method} can give a value that sj.FiniteState "
                f"has not listed: the state's entries run from 0 to {[size - 1 for size in self._sizes]}. "
                "Let the initial law cover every value, if only with probability 0, or pass a larger "
                "num_values=. If the values have no bound, use sj.ParticleFilter."
            )


def moments(probabilities: Array, values: PyTree) -> tuple[PyTree, PyTree]:
    """The mean and the variance of each entry, from the (K,) probabilities of the (K, ...) values."""
    values = jax.tree.map(_trees.as_float, values)
    mean = jax.tree.map(lambda leaf: weighted_total(probabilities, leaf), values)
    return mean, jax.tree.map(
        lambda leaf, centre: weighted_total(probabilities, (leaf - centre[None]) ** 2), values, mean
    )

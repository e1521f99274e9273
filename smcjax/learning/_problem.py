"""The log-likelihood of one or several series, as a function of unconstrained coordinates."""

from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax import _layout, _series, _trees
from smcjax._checks import is_concrete
from smcjax._target import BoundModel
from smcjax.filters import _filter
from smcjax.filters._method import Method, check_method
from smcjax.gradients._backward import PaRISWherePossible
from smcjax.learning._space import ParameterSpace
from smcjax.model import Model


class Problem(eqx.Module):
    """A model, a method and data. Several series lie end to end, and `restarts` marks their first rows."""

    template: Model
    method: Method
    space: ParameterSpace
    observations: PyTree
    inputs: PyTree
    restarts: Array | None

    @classmethod
    def prepare(
        cls,
        model: Model,
        observations: Any,
        method: Method,
        inputs: Any,
        key: Any,
        frozen: str | Iterable[str],
    ) -> tuple[Self, Array]:
        """Check a verb's arguments. Returns the problem and a key, which is arbitrary if none is needed."""
        _layout.check_model(model)
        key = check_method(method, key)
        _filter.require_likelihood(method)
        space, restarts = ParameterSpace(model, frozen), None
        if _is_several(model, observations, inputs):
            observations, inputs, restarts = _join(observations, inputs)
        else:
            observations, inputs, _ = _filter.prepare(model, observations, method, inputs, key)
        data = jax.tree.map(jnp.asarray, (observations, inputs, restarts))
        problem = cls(model, method._preferring(PaRISWherePossible()), space, *data)
        return problem, jax.random.key(0) if key is None else key

    @property
    def num_rows(self) -> int:
        return _trees.length(self.observations)

    def first_rows(self) -> Array:
        """The (T,) booleans that mark where each series begins."""
        return jnp.arange(self.num_rows) == 0 if self.restarts is None else self.restarts

    def model(self, coordinates: Array) -> Any:
        return self.space.model(self.template, coordinates)

    def filter(self, coordinates: Array, key: Array, *, history: bool = False) -> _filter.FilterResult:
        model, start = self.model(coordinates), self.method.init(self.template)
        return _filter.run(
            model, self.method, start, self.observations, self.inputs, key, history, self.restarts
        )

    def increments(self, coordinates: Array, key: Array) -> Array:
        """The (T,) terms of the log-likelihood."""
        increments = self.filter(coordinates, key).log_likelihood_increments
        assert increments is not None
        return increments

    def log_likelihood(self, coordinates: Array, key: Array) -> Array:
        return self.increments(coordinates, key).sum()

    def explain_nan(self, coordinates: Array, key: Array) -> None:
        """Raise the filter's own error, if the model gives NaN on some series."""
        starts = [0] if self.restarts is None else np.flatnonzero(self.restarts).tolist()
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            observations, inputs = _trees.slice_rows((self.observations, self.inputs), start, stop)
            _filter.filter(self.model(coordinates), observations, self.method, key=key, inputs=inputs)


def _is_several(model: Model, observations: Any, inputs: Any) -> bool:
    """Whether a list holds whole series rather than the rows of one: its items have one axis too many."""
    if not isinstance(observations, list) or not observations:
        return False
    items = observations if np.ndim(observations[0]) or not np.isscalar(observations[0]) else []
    shapes = [
        tuple(leaf.shape for leaf in jax.tree.leaves(_series.as_observations(item, has_time_axis=False)))
        for item in items
        if item is not None
    ]
    if not shapes or () in shapes[0]:
        return False
    if len(set(shapes)) > 1 or len(shapes[0]) > 1:
        return True
    # Items of one shape are rows if the model accepts them as rows.
    try:
        u = _trees.take(_series.as_inputs(inputs, len(observations)), 0)
        y = _series.as_observations(observations[0], has_time_axis=False)
        eqx.filter_eval_shape(lambda: BoundModel(model, u).at(jnp.zeros((), int), y, u).y)
    except (TypeError, ValueError, IndexError):
        return True
    return False


def _join(series: list[Any], inputs: Any) -> tuple[PyTree, PyTree, np.ndarray]:
    if inputs is not None and (not isinstance(inputs, list) or len(inputs) != len(series)):
        raise ValueError(f"There are {len(series)} series, so inputs must be a list with one item for each.")
    parts = []
    for position, own in enumerate(series):
        try:
            observations = _series.as_observations(own)
            parts.append(
                (observations, _series.as_inputs(inputs and inputs[position], _trees.length(observations)))
            )
        except ValueError as error:
            raise ValueError(f"In series {position}: {error}") from None
    rows = sorted({_trees.describe(_trees.layout_of(part, drop_axes=1)) for part in parts})
    if len(rows) > 1:
        raise ValueError(
            f"All series need one shape of (observation, input), but there are {rows[0]} and {rows[1]}."
        )
    concatenate = np.concatenate if is_concrete(parts) else jnp.concatenate
    restarts = np.concatenate([np.arange(_trees.length(part)) == 0 for part in parts])
    observations, inputs = jax.tree.map(lambda *leaves: concatenate(leaves), *parts)
    return observations, inputs, restarts

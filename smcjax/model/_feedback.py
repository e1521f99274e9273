"""Inputs that a simulation makes from its own observations, as an autoregression's lags are."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax.model._data import as_inputs, is_pandas
from smcjax.model._model import Model
from smcjax.model._series import read_inputs

Feedback = Callable[[PyTree, PyTree], PyTree]


def read_fed_inputs(model: Model, inputs: Any, num_steps: int) -> PyTree:
    """A row for each step. A single row is repeated."""
    leaves = [inputs] if is_pandas(inputs) else jax.tree.leaves(as_inputs(inputs, None))
    if not leaves:
        raise ValueError(
            "feedback makes each input from the one before. Pass the first as inputs, in one row."
        )
    if any(leaf.shape[:1] != (1,) for leaf in leaves):
        return read_inputs(model, inputs, num_steps)
    return jax.tree.map(lambda leaf: jnp.repeat(leaf, num_steps, axis=0), read_inputs(model, inputs, 1))


def next_input(feedback: Feedback, u: PyTree, y: PyTree, given: PyTree) -> PyTree:
    """The input that follows one path's u and y. `given` is the user's own row for that step."""
    fed = feedback(u, y)
    following = {**given, **fed} if isinstance(given, Mapping) and isinstance(fed, Mapping) else fed
    following = jax.tree.map(jnp.asarray, following)

    def keeps_its_kind(new: Any, old: Any) -> bool:
        return _trees.is_real(old) or not _trees.is_real(new)

    if not _trees.same_shapes(following, u) or not jax.tree.all(jax.tree.map(keeps_its_kind, following, u)):
        raise ValueError(
            f"feedback must return an input like the one that it takes, of shape {_trees.describe(u)} and "
            f"with integers where that has them, but it returns {_trees.describe(following)}. If it feeds "
            "real numbers back, pass the inputs as floats."
        )
    return _trees.cast_like(following, u)

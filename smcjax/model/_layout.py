"""The shapes that a model gives to its states and observations, and the checks that they agree."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._names import path_name
from smcjax._numerics._settings import full_precision
from smcjax.distributions._base import Distribution
from smcjax.distributions._foreign import as_distribution
from smcjax.model._data import fits_integer_type
from smcjax.model._model import Model


class MissingInputs(TypeError):
    """A model's method failed when it was given None for its inputs."""


def check_model(model: Any) -> None:
    """Raise unless this is an instance of a model."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model is the class {model.__name__}. Pass an instance: {model.__name__}(...).")
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an instance of a subclass of sj.Model, but it is {type(model).__name__}. "
            "The model is the first argument."
        )
    for at, leaf in enumerate(jax.tree.leaves(model)):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" and not fits_integer_type(leaf):
            path, _ = jax.tree.leaves_with_path(model)[at]
            raise ValueError(
                f"{type(model).__name__}.{path_name(path)} holds integers beyond 32 bits, which JAX would "
                "wrap "
                'round. Make them floats, or call jax.config.update("jax_enable_x64", True) first.'
            )


def call(model: Model, method: str, *arguments: PyTree) -> Distribution:
    """The distribution from the model's `initial`, `transition` or `observation`."""
    source = f"{type(model).__name__}.{method}"
    try:
        # A rule for a derivative may call the model after the verb has returned.
        with full_precision():
            return as_distribution(getattr(model, method)(*arguments), source)
    except (TypeError, AttributeError, ValueError) as error:
        if arguments and arguments[-1] is None and "None" in str(error):
            raise MissingInputs(
                f"{source} failed while u was None: {error}. If the model needs inputs, pass inputs=."
            ) from error
        raise


def state_layout(model: Model) -> PyTree:
    """The shapes and types of one state."""
    return _trees.layout_of(eqx.filter_eval_shape(lambda: call(model, "initial").layout))


class Form(NamedTuple):
    """A model, or any pytree, without the values of its arrays, which can be hashed."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, model: PyTree) -> "Form":
        leaves, structure = jax.tree.flatten(model)
        return cls(
            structure, tuple(_trees.layout_of(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
        )


@functools.lru_cache(maxsize=64)
def state_layout_of(form: Form) -> PyTree:
    """`state_layout`, for code that is not compiled and so would trace the model at each call."""
    return eqx.filter_eval_shape(
        lambda model: _trees.zeros(state_layout(model)), form.structure.unflatten(form.leaves)
    )


def check_transition(model: Model, state: PyTree, successor: PyTree) -> None:
    """Raise unless the transition keeps the layout that the initial distribution sets."""
    name = type(model).__name__
    if _trees.describe(state) != _trees.describe(successor):
        raise ValueError(
            f"{name}.initial gives a state of shape {_trees.describe(state)}, but {name}.transition gives "
            f"{_trees.describe(successor)}. Make them the same."
        )
    for before, after in zip(jax.tree.leaves(state), jax.tree.leaves(successor), strict=True):
        if _trees.is_real(after) and not _trees.is_real(before):
            raise TypeError(
                f"{name}.initial gives integers where {name}.transition gives floats, which would be "
                "truncated. Use one kind in both."
            )


def conform_observation(model: Model, y: PyTree, expected: PyTree) -> PyTree:
    """One step's observation in the model's layout. Only axes of size 1 are added or dropped."""

    def squeezed(leaf: Any) -> list[int]:
        return [size for size in leaf.shape if size != 1]

    if len({jax.tree.structure(y), jax.tree.structure(expected)}) > 1 or any(
        squeezed(given) != squeezed(wanted)
        for given, wanted in zip(jax.tree.leaves(y), jax.tree.leaves(expected), strict=True)
    ):
        raise ValueError(
            f"Each observation has shape {_trees.describe(y)}, but {type(model).__name__}.observation "
            f"describes shape {_trees.describe(expected)}. Put time on the first axis of the observations, "
            "and give the distribution one entry for each observed number."
        )
    return jax.tree.map(lambda given, wanted: jnp.reshape(given, wanted.shape), y, expected)


def require_real_state(layout: PyTree, method: str) -> None:
    """Raise if the state has integer leaves."""
    if not _trees.is_real(layout):
        raise TypeError(
            f"{method} needs a state of real numbers, but this one holds integers. "
            "Use sj.ParticleFilter with its default proposal."
        )

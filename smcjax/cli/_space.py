"""A model's parameters by the names that fits and posteriors give them."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import smcjax as sj
from smcjax.learning._space import ParameterSpace


def free_values(model: sj.Model, frozen: Iterable[str], tree: Any = None) -> dict[str, Array]:
    """The free parameters of the model, or their counterparts in a `tree` of the same structure."""
    space = ParameterSpace(model, frozen)
    leaves = jax.tree.leaves_with_path(model if tree is None else tree)
    by_name = {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in leaves}
    names = jax.eval_shape(space.values, jnp.zeros(space.size))
    return {name: leaf for name, leaf in by_name.items() if name in names}


def is_covariance(model: sj.Model, name: str) -> bool:
    """A covariance is the one kind of matrix whose coordinates have no indices in their names."""
    return free_values(model, ())[name].ndim > 1 and name in ParameterSpace(model).names

"""The values of a finite state, and the masses that a law gives them.

Each of the d entries of the flat state runs from 0 to its size less 1. The K values are in C order.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax.distributions._base import Distribution
from smcjax.distributions._compound import Mixture, Product, independent_parts, is_product
from smcjax.distributions._discrete import Binomial, Categorical
from smcjax.model import _layout
from smcjax.model._model import Model


def count_values(model: Model, layout: PyTree, given: tuple[int, ...] | None = None) -> tuple[int, ...]:
    """How many values each entry has: as given, or by the initial law. TypeError if that does not tell."""
    name, size = type(model).__name__, _trees.size(layout)
    if any(_trees.is_real(leaf) for leaf in jax.tree.leaves(layout)):
        raise TypeError(
            f"sj.FiniteState needs a state of integers, but {name}.initial gives real numbers. Draw it from "
            "sj.Categorical or sj.Binomial, or use sj.Kalman(), sj.RaoBlackwellised or sj.ParticleFilter."
        )
    if given is None:
        # A binomial's count fixes shapes, so it must not become a traced constant.
        with jax.ensure_compile_time_eval():
            return tuple(_sizes(_layout.call(model, "initial"), f"{name}.initial").tolist())
    if len(given) not in (1, size):
        raise ValueError(
            f"num_values has {len(given)} numbers, but the state of {name} has {size} entries. "
            "Give one for all, or one for each."
        )
    return given * (size // len(given))


def _sizes(law: Distribution, source: str) -> np.ndarray:
    if isinstance(law, Product):
        return np.concatenate([_sizes(part, source) for part in independent_parts(law)])
    if isinstance(law, Mixture):
        return np.max([_sizes(part, source) for part in law.components], axis=0)
    if isinstance(law, Categorical):
        return np.full(math.prod(law.shape), law.probabilities.shape[-1])
    if not isinstance(law, Binomial):
        raise TypeError(
            f"sj.FiniteState cannot list the values of the {type(getattr(law, 'wrapped', law)).__name__} in "
            f"{source}. If they are finitely many, from 0, pass num_values=; if not, use sj.ParticleFilter."
        )
    if not is_concrete(law.count):
        raise TypeError(
            f"The count of the Binomial in {source} fixes array shapes, so it cannot be traced. Keep it in a "
            "static field, as a Python integer, or pass sj.FiniteState(num_values=count + 1)."
        )
    return np.broadcast_to(np.asarray(law.count), law.shape).ravel().astype(int) + 1


def list_values(sizes: tuple[int, ...], layout: PyTree) -> PyTree:
    """All the (K, ...) states."""
    table = np.indices(sizes).reshape(len(sizes), -1).T
    return _trees.cast_like(_trees.unflatten(jnp.asarray(table), layout), layout)


def log_masses(law: Distribution, values: PyTree) -> tuple[Array, Array]:
    """The (K,) log masses of the listed values, and whether the law can give another value."""
    if is_product(law):
        terms, escapes = zip(*(log_masses(*pair) for pair in law._paired(values)), strict=True)
        return sum(terms, jnp.zeros(())), jnp.stack(escapes).any()
    if type(law) is Categorical:
        return _of_labels(law.probabilities, values)
    masses = _trees.as_float(jax.vmap(law.log_prob)(values))
    if isinstance(law, Binomial):
        return masses, jnp.any((law.count > values.max(axis=0)) & (law.probability > 0))
    return masses, jnp.array(False)


def _of_labels(probabilities: Array, labels: Array) -> tuple[Array, Array]:
    """By look-up, since `log_prob` would read every probability for each label."""
    table, labels = probabilities.reshape(-1, probabilities.shape[-1]), labels.reshape(len(labels), -1)
    logs = jnp.where(table == 0, -jnp.inf, jnp.log(jnp.where(table == 0, 1.0, table)))
    masses = logs.at[jnp.arange(len(table))[None], labels].get(mode="fill", fill_value=-np.inf)
    is_beyond = jnp.arange(table.shape[1])[None] > labels.max(axis=0)[:, None]
    return masses.sum(axis=1), jnp.any(is_beyond & (table > 0))

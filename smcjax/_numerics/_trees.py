"""Helpers for states and observations, which are pytrees of arrays."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree


def as_float(value: Any) -> Array:
    """An array in JAX's default float type, never weakly typed, so that a new value never recompiles."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def length(tree: PyTree) -> int:
    """The size of the leading axis."""
    return jax.tree.leaves(tree)[0].shape[0]


def size(tree: PyTree) -> int:
    """The number of entries in all the leaves."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def num_bytes(tree: PyTree) -> int:
    """The memory that the leaves take."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def take(tree: PyTree, indices: Array | np.ndarray | int) -> PyTree:
    """Rows of every leaf. Indices are not negative."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf).at[indices].get(mode="clip", wrap_negative_indices=False), tree
    )


def select(condition: Array | np.ndarray, when_true: PyTree, when_false: PyTree) -> PyTree:
    """`jnp.where` on every leaf, with the condition along the leading axes."""

    def choose(first: Array, second: Array) -> Array:
        trailing = (1,) * (jnp.ndim(first) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + trailing), first, second)

    return jax.tree.map(choose, when_true, when_false)


def zeros(layout: PyTree, leading: tuple[int, ...] = ()) -> PyTree:
    """Zeros with the shapes and types of `layout`, after the leading axes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), layout)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` with the types of `like`."""
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf).astype(other.dtype), tree, like)


def layout_of(tree: PyTree, drop_axes: int = 0) -> PyTree:
    """The shapes and types of the leaves, less some leading axes."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[drop_axes:], leaf.dtype), tree)


def same_shapes(tree: PyTree, other: PyTree) -> bool:
    """Whether two pytrees have one structure, and leaves of the same shapes."""
    first, second = (
        (jax.tree.structure(one), list(map(jnp.shape, jax.tree.leaves(one)))) for one in (tree, other)
    )
    return first == second


def is_real(tree: PyTree) -> bool:
    """Whether every leaf has a floating-point type."""
    return all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(tree))


def has_nan(tree: PyTree) -> Array:
    """Whether any entry of any leaf is NaN."""
    return jnp.isnan(flatten(tree)).any()


def flatten(tree: PyTree) -> Array:
    """All entries as one float vector, in the order of `jax.tree.leaves`."""
    return jnp.concatenate([as_float(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def unflatten(vectors: Array, layout: PyTree) -> PyTree:
    """The inverse of `flatten`, along the last axis. Leaves stay floats."""
    structure: Any
    leaves, structure = jax.tree.flatten(layout)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    pieces = jnp.split(vectors, ends[:-1], axis=-1)
    return structure.unflatten(
        piece.reshape(vectors.shape[:-1] + leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)
    )


def describe(tree: PyTree) -> str:
    """The shapes, in their structure, for an error message."""
    return str(jax.tree.map(lambda leaf: tuple(leaf.shape), tree))


def slice_rows(tree: PyTree, start: int, stop: int | None = None) -> PyTree:
    """A run of rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[start:stop], tree)

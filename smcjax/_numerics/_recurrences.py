"""Recurrences in a number of sequential operations that grows with the logarithm of their length."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul


def recur_in_parallel(matrices: Array, terms: Array, *, reverse: bool = False) -> Array:
    """z_t = `matrices[t]` z_{t-1} + `terms[t]` from zero, for (T, d, d) matrices and (T, d, ...) terms."""

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(then[0], first[0]), matmul(then[0], first[1]) + then[1]

    return lax.associative_scan(jax.vmap(compose), (matrices, terms), reverse=reverse)[1]


def scan_segments(combine: Callable[[PyTree, PyTree], PyTree], rows: PyTree, restarts: np.ndarray) -> PyTree:
    """`lax.associative_scan`, begun afresh at each row that is marked."""
    if not restarts[1:].any():
        return lax.associative_scan(combine, rows)

    def within(first: tuple[Array, PyTree], then: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return first[0] | then[0], _trees.select(then[0], then[1], combine(first[1], then[1]))

    return lax.associative_scan(within, (jnp.asarray(restarts), rows))[1]

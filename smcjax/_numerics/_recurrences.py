"""Recurrences in a number of sequential operations that grows with the logarithm of their length."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._linalg import matmul

_CHUNK = 16


def prefixes(combine: Callable[[PyTree, PyTree], PyTree], rows: PyTree, *, reverse: bool = False) -> PyTree:
    """An associative scan, for a `combine(earlier, later)` of single rows.

    `lax.associative_scan` would compile it twice for each doubling of the length, and this does thrice in
    all.
    """
    if reverse:
        flip = functools.partial(jax.tree.map, lambda leaf: leaf[::-1])
        return flip(prefixes(combine, flip(rows)))
    count, combine = _trees.length(rows), jax.jit(combine)
    if count <= 4 * _CHUNK:
        return _by_doubling(combine, rows)

    def extend(so_far: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        return (jax.vmap(combine)(so_far, row),) * 2

    places = np.arange(-(-count // _CHUNK) * _CHUNK).reshape(-1, _CHUNK).T
    totals, rest = lax.scan(extend, _trees.take(rows, places[0]), _trees.take(rows, places[1:]))
    within = jax.tree.map(
        lambda row, own: (
            jnp.concatenate([row[places[0]][None], own]).swapaxes(0, 1).reshape(-1, *row.shape[1:])[:count]
        ),
        rows,
        rest,
    )
    before = _trees.take(_by_doubling(combine, totals), np.arange(count - _CHUNK) // _CHUNK)
    later = jax.vmap(combine)(before, _trees.slice_rows(within, _CHUNK))
    return jax.tree.map(lambda first, own: jnp.concatenate([first[:_CHUNK], own]), within, later)


def _by_doubling(combine: Callable[[PyTree, PyTree], PyTree], rows: PyTree) -> PyTree:
    """Hillis and Steele 1986, Data Parallel Algorithms."""
    places = jnp.arange(_trees.length(rows))

    def double(rows: PyTree, reach: Array) -> tuple[PyTree, None]:
        joined = jax.vmap(combine)(_trees.take(rows, jnp.maximum(places - reach, 0)), rows)
        return _trees.select(places >= reach, joined, rows), None

    return lax.scan(double, rows, 2 ** jnp.arange((len(places) - 1).bit_length()))[0]


def recur_in_parallel(matrices: Array, terms: Array, *, reverse: bool = False) -> Array:
    """z_t = `matrices[t]` z_{t-1} + `terms[t]` from zero, for (T, d, d) matrices and (T, d, ...) terms."""

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(then[0], first[0]), matmul(then[0], first[1]) + then[1]

    return prefixes(compose, (matrices, terms), reverse=reverse)[1]


def scan_segments(combine: Callable[[PyTree, PyTree], PyTree], rows: PyTree, restarts: np.ndarray) -> PyTree:
    """`prefixes`, begun afresh at each row that is marked."""
    if not restarts[1:].any():
        return prefixes(combine, rows)

    def within(first: tuple[Array, PyTree], then: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return first[0] | then[0], _trees.select(then[0], then[1], combine(first[1], then[1]))

    return prefixes(within, (jnp.asarray(restarts), rows))[1]

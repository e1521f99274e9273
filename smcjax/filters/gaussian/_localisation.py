"""Which observations lie near each entry of the state, in arrays as large as the nonzero weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete

# Padding may multiply the number of weights by this much, before the longest rows get a table of their own.
_PADDING = 4
# Local analyses run side by side until their anomalies are this many numbers.
_BATCH = 2**22


class Table(NamedTuple):
    """Some rows of a sparse matrix, padded to one length with weights of zero."""

    rows: Array  # (r,)
    columns: Array  # (r, L)
    weights: Array  # (r, L)


class Localisation(eqx.Module):
    """A (state, observation) matrix of weights.

    Attributes:
        of_entries: The observations near each entry of the state.
        of_observations: The earlier observations near each observation: those of the entry closest to it.
    """

    of_entries: tuple[Table, ...]
    of_observations: tuple[Table, ...]
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, weights: Any) -> None:
        from scipy import sparse

        matrix = _read(weights)
        # An entry that sees everything, such as a parameter in the state, is close to nothing.
        closeness = matrix.multiply(np.maximum(np.diff(matrix.indptr), 1)[:, None] ** -0.5).tocsc()
        is_used = np.diff(closeness.indptr) > 0
        homes = np.ravel(closeness.argmax(axis=0))[is_used]
        choice = sparse.csr_array((np.ones(len(homes)), (np.flatnonzero(is_used), homes)), matrix.shape[::-1])
        self.of_entries = _tables(matrix)
        self.of_observations = _tables(sparse.tril(choice @ matrix, -1, format="csr"))
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def check(self, num_entries: int, num_observed: int) -> None:
        if self.shape != (num_entries, num_observed):
            raise ValueError(
                f"localisation has shape {self.shape}, but the model needs {(num_entries, num_observed)}: a "
                "row for each entry of the flat state, and a column for each entry of the flat observation."
            )


def map_rows(function: Callable[[Table], PyTree], tables: tuple[Table, ...], depth: int) -> PyTree:
    """The function of each row, in the order of the rows. It gathers `depth` numbers for each column."""
    parts = []
    for table in tables:
        batch = max(_BATCH // (table.columns.shape[1] * depth), 1)
        is_small = batch >= len(table.rows)
        parts.append(jax.vmap(function)(table) if is_small else lax.map(function, table, batch_size=batch))
    if len(parts) == 1:
        return parts[0]
    rows = jnp.concatenate([table.rows for table in tables])
    order = jnp.zeros_like(rows).at[rows].set(jnp.arange(len(rows), dtype=rows.dtype))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)


def _read(weights: Any) -> Any:
    from scipy import sparse

    if not is_concrete(weights):
        raise TypeError(
            "localisation fixes array shapes, so it cannot be traced. Build it with NumPy or SciPy, or make "
            "the sj.EnsembleKalman outside jit."
        )
    weights = weights if sparse.issparse(weights) else np.asarray(weights)
    if weights.ndim != 2 or 0 in weights.shape or weights.dtype.kind not in "biuf":
        raise ValueError(
            "localisation must be a (state, observation) matrix of weights, dense or from scipy.sparse, but "
            f"it has shape {weights.shape} and type {weights.dtype}. Compute the weights from the distances."
        )
    matrix = sparse.csr_array(weights, dtype=float, copy=True)
    matrix.sum_duplicates()
    # A taper's polynomial may round just past its ends.
    for weight in matrix.data[~((matrix.data >= -1e-6) & (matrix.data <= 1 + 1e-6))]:
        raise ValueError(f"The weights of localisation must be between 0 and 1, but one is {weight:g}.")
    matrix.data = matrix.data.clip(0, 1)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise ValueError("Every weight of localisation is 0, so no observation would be used. Widen it.")
    return matrix


def _tables(matrix: Any) -> tuple[Table, ...]:
    counts = np.diff(matrix.indptr)
    left, tables = np.argsort(-counts, kind="stable"), []
    while len(left):
        lengths = np.maximum(counts[left], 1)
        number = len(left)
        if number * int(lengths[0]) > _PADDING * int(lengths.sum()):
            number = int(np.count_nonzero(_PADDING * lengths > lengths[0]))
        rows, left = np.sort(left[:number]), left[number:]
        is_entry = np.arange(lengths[0]) < counts[rows, None]
        columns, weights, own = np.zeros(is_entry.shape, np.int32), np.zeros(is_entry.shape), matrix[rows]
        columns[is_entry], weights[is_entry] = own.indices, own.data
        tables.append(Table(jnp.asarray(rows, jnp.int32), jnp.asarray(columns), _trees.as_float(weights)))
    return tuple(tables)

"""An undirected graph, held as arrays so that one compiled program serves a network of any size."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree
from scipy.spatial import KDTree

from smcjax._numerics._checks import check_count, check_values, is_concrete


class Network(eqx.Module):
    """An undirected graph of sensor nodes, with E edges. It need not be connected.

    Messages travel on 2 E links: link e runs along edge e, and link E + e runs back. A network is built from
    concrete values; it can then be passed through `jit`.

    Args:
        edges: (E, 2) node numbers, from 0. List each pair once, in either order, and no self-edge.
        num_nodes: None is one more than the largest number in `edges`.

    Attributes:
        incoming: (num_nodes, largest degree): the links into each node, padded with -1.
    """

    edges: Array
    num_nodes: int = eqx.field(static=True)
    incoming: Array

    def __init__(self, edges: Any, num_nodes: int | None = None) -> None:
        pairs = _as_pairs(edges)
        count = int(pairs.max(initial=0)) + 1 if num_nodes is None else check_count("num_nodes", num_nodes)
        _check_pairs(pairs, count)
        # Built inside a caller's `jit`, the arrays must stay concrete for the checks that follow.
        with jax.ensure_compile_time_eval():
            self.edges = jnp.asarray(pairs, np.int32)
            self.incoming = jnp.asarray(_links_by_receiver(pairs, count), np.int32)
        self.num_nodes = count

    @classmethod
    def within(cls, positions: ArrayLike, radius: float) -> Self:
        """The geometric graph that joins the nodes within a radius of each other.

        Args:
            positions: (num_nodes, k) concrete coordinates.
            radius: The length of the longest edge, in the positions' units.
        """
        if not is_concrete((positions, radius)):
            raise TypeError("The edges fix array shapes, so build the network outside jax.jit and jax.vmap.")
        check_values("Each position", positions, np.isfinite, "finite")
        check_values("radius", radius, lambda value: value >= 0, "at least 0")
        points = np.asarray(positions, dtype=float)
        if points.ndim != 2:
            raise ValueError(f"positions must have shape (num_nodes, k), but it has shape {points.shape}.")
        pairs = KDTree(points).query_pairs(float(radius), output_type="ndarray")
        return cls(pairs[np.lexsort(pairs.T[::-1])], len(points))

    @property
    def senders(self) -> Array:
        """The (2 E,) node at the start of each link."""
        return self.edges.T.ravel()

    @property
    def receivers(self) -> Array:
        """The (2 E,) node at the end of each link."""
        return self.edges[:, ::-1].T.ravel()

    @property
    def neighbours(self) -> Array:
        """Each node's neighbours, as a (num_nodes, largest degree) table padded with -1."""
        return jnp.append(self.senders, -1)[self.incoming]

    def sum_incoming(self, messages: PyTree) -> PyTree:
        """The (num_nodes, ...) sums of the messages that arrive at each node.

        Args:
            messages: A pytree of (2 E, ...) arrays, with a row for each link.
        """
        return jax.tree.map(lambda leaf: jax.ops.segment_sum(leaf, self.receivers, self.num_nodes), messages)

    def reverse(self, messages: PyTree) -> PyTree:
        """For each link, the message on the link that runs the other way.

        Args:
            messages: A pytree of (2 E, ...) arrays, with a row for each link.
        """
        return jax.tree.map(lambda leaf: jnp.roll(leaf, len(self.edges), axis=0), messages)


def _as_pairs(edges: Any) -> np.ndarray:
    if not is_concrete(edges):
        raise TypeError("The edges fix the program's shape, so they cannot be traced. Close over them.")
    advice = "edges must be pairs of integer node numbers, such as [(0, 1), (1, 2)]"
    try:
        pairs = np.asarray(edges if hasattr(edges, "shape") else list(edges))
    except (TypeError, ValueError):
        raise ValueError(f"{advice}, but it is {edges!r}.") from None
    if pairs.size == 0:
        return np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise ValueError(f"{advice}, but it has shape {pairs.shape} and type {pairs.dtype}.")
    return pairs.astype(int)


def _check_pairs(pairs: np.ndarray, num_nodes: int) -> None:
    _, first = np.unique(np.sort(pairs, axis=1), axis=0, return_index=True)
    faults = {
        f"names an unknown node: the {num_nodes} nodes are numbered from 0 to {num_nodes - 1}": (
            (pairs < 0) | (pairs >= num_nodes)
        ).any(axis=1),
        "is a self-edge: it joins a node to itself. Remove it": pairs[:, 0] == pairs[:, 1],
        "repeats an earlier one. Messages pass both ways, so list each pair once": ~np.isin(
            np.arange(len(pairs)), first
        ),
    }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(f"The edge {tuple(pairs[found.argmax()].tolist())} {fault}.")


def _links_by_receiver(pairs: np.ndarray, num_nodes: int) -> np.ndarray:
    receivers = pairs[:, ::-1].T.ravel()
    degrees = np.bincount(receivers, minlength=num_nodes)
    table = np.full((num_nodes, degrees.max()), -1)
    table[np.arange(degrees.max()) < degrees[:, None]] = np.argsort(receivers, kind="stable")
    return table

"""Sums over a network by rounds of messages between neighbours (Kantas 2009, Lemma 7.2.1)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from scipy.sparse import csgraph, csr_array

from smcjax._numerics import _trees
from smcjax.networks._graph import Network


class Routes(eqx.Module):
    """The links that carry messages, and for how many rounds.

    They are exact if they form a tree that the rounds can cross: every node then hears every other once.
    """

    network: Network
    num_rounds: int = eqx.field(static=True)
    order: Array | None  # if exact, the links, each after those that it depends on

    @property
    def is_exact(self) -> bool:
        return self.order is not None

    def messages(self, own: PyTree, translate: Callable[[PyTree], PyTree] = lambda sent: sent) -> PyTree:
        """On each link, the sum of the nodes' `own` values from behind it.

        `translate` takes the values on all links from their senders' terms to their receivers'.
        """
        network = self.network

        def exchange(_: int, messages: PyTree) -> PyTree:
            totals = _trees.take(jax.tree.map(jnp.add, own, network.sum_incoming(messages)), network.senders)
            return translate(jax.tree.map(jnp.subtract, totals, network.reverse(messages)))

        return lax.fori_loop(1, self.num_rounds, exchange, translate(_trees.take(own, network.senders)))

    def total(self, own: PyTree, translate: Callable[[PyTree], PyTree] = lambda sent: sent) -> PyTree:
        """At each node, its own value plus all that it hears."""
        return jax.tree.map(jnp.add, own, self.network.sum_incoming(self.messages(own, translate)))

    def average(self, own: Array) -> Array:
        """At each node, the mean of the values that it hears, its own included."""
        totals, counts = self.total((own, jnp.ones(own.shape[:1] + (1,) * (own.ndim - 1))))
        return totals / counts


class SpanningTree(eqx.Module):
    """Exact routes over some of a network's edges. It relates the edges' offsets to the nodes' positions."""

    routes: Routes
    rows: Array  # of the network's edges that it keeps

    def positions(self, offsets: Array) -> Array:
        """Each node's origin in node 0's frame, from the (E, k) offsets of the whole network."""
        steps = jnp.concatenate([-offsets[self.rows], offsets[self.rows]])
        is_root = self._is_root()
        _, positions = self.routes.total(
            (is_root, jnp.zeros((len(is_root), offsets.shape[1]))),
            lambda sent: (sent[0], sent[1] + sent[0] * steps),
        )
        return positions

    def edge_scores(self, node_scores: Array, num_edges: int) -> Array:
        """The gradient in the tree's offsets, with node 0 held still, from that in the positions."""
        has_root, behind = self.routes.messages((self._is_root(), node_scores))
        forward, backward = jnp.split((1 - has_root) * behind, 2)
        return jnp.zeros((num_edges, node_scores.shape[1])).at[self.rows].set(forward - backward)

    def edge_ascent(self, node_scores: Array) -> Array:
        """How the positions change when each of the tree's offsets moves by its own gradient."""
        own = SpanningTree(self.routes, jnp.arange(len(self.rows)))
        return own.positions(own.edge_scores(node_scores, len(self.rows)))

    def _is_root(self) -> Array:
        return jnp.zeros((self.routes.network.num_nodes, 1)).at[0].set(1.0)


def plan(network: Network, num_rounds: int | None, loopy: bool) -> tuple[Routes, SpanningTree]:
    """The routes of the messages, and a shallow spanning tree. By default the messages follow that tree."""
    edges, count = np.asarray(network.edges), network.num_nodes
    graph = _adjacency(edges, count)
    num_parts, parts = csgraph.connected_components(graph, directed=False)
    if num_parts > 1:
        raise ValueError(
            f"The network is disconnected: no path joins node 0 to node {np.argmax(parts != parts[0])}, and "
            f"its {count} nodes fall into {num_parts} parts. Add edges, or localise each part on its own."
        )
    path = _long_path(graph)
    visited, parents = csgraph.breadth_first_order(graph, path[len(path) // 2], directed=False)
    rows = np.flatnonzero((parents[edges] == edges[:, ::-1]).any(axis=1))
    kept = edges[rows]
    # Inwards from the leaves to the centre, then back out.
    is_inward = parents[kept[:, 0]] == kept[:, 1]
    deepest_first = np.argsort(-np.argsort(visited)[np.where(is_inward, kept[:, 0], kept[:, 1])])
    inward = np.where(is_inward, 0, len(kept))[deepest_first] + deepest_first
    order = np.concatenate([inward, (inward[::-1] + len(kept)) % (2 * len(kept))])
    diameter = len(_long_path(_adjacency(kept, count))) - 1
    routes = Routes(Network(kept, count), diameter, jnp.asarray(order, np.int32))
    tree = SpanningTree(routes, jnp.asarray(rows, np.int32))
    if loopy and len(kept) < len(edges):
        rounds = num_rounds or int(csgraph.shortest_path(graph, directed=False, unweighted=True).max())
        return Routes(network, rounds, None), tree
    if num_rounds is not None and num_rounds < diameter:
        return Routes(routes.network, num_rounds, None), tree
    return routes, tree


def _adjacency(edges: np.ndarray, num_nodes: int) -> csr_array:
    return csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(num_nodes, num_nodes))


def _long_path(graph: csr_array) -> list[int]:
    """A shortest path between two nodes far apart, from two sweeps. In a tree it is the longest path."""
    start = csgraph.breadth_first_order(graph, 0, directed=False)[0][-1]
    visited, parents = csgraph.breadth_first_order(graph, start, directed=False)
    path = [visited[-1]]
    while path[-1] != start:
        path.append(parents[path[-1]])
    return path

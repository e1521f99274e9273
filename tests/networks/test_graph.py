import jax
import numpy as np
import pytest

from smcjax.networks import Network


def test_operations_over_links_match_the_adjacency_matrix():
    points = np.random.default_rng(0).uniform(size=(30, 2))
    points[7] = 5.0
    adjacency = (np.linalg.norm(points[:, None] - points, axis=-1) <= 0.3) & ~np.eye(30, dtype=bool)
    network = Network.within(points, 0.3)

    @jax.jit
    def operations(network):
        sums = network.sum_incoming(jax.numpy.asarray(points)[network.senders])
        return sums, network.neighbours, network.reverse(network.senders), network.receivers

    sums, neighbours, reversed_senders, receivers = map(np.asarray, operations(network))
    np.testing.assert_allclose(sums, adjacency @ points, rtol=1e-5)
    np.testing.assert_array_equal(reversed_senders, receivers)
    assert [sorted(row[row >= 0]) for row in neighbours] == [list(np.flatnonzero(row)) for row in adjacency]


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([(0, 1), (2, 2)], r"\(2, 2\) is a self-edge"),
        ([(0, 1), (1, 3)], r"\(1, 3\) names an unknown node"),
        ([(0, -1)], "unknown node"),
        ([(0, 1), (1, 0)], r"\(1, 0\) repeats"),
        ([(0, 1, 2)], "pairs of integer"),
        ([(0, 1), (2,)], "pairs of integer"),
        ([(0.0, 1.5)], "pairs of integer"),
    ],
)
def test_bad_edges_are_named(edges, message):
    with pytest.raises(ValueError, match=message):
        Network(edges, 3)

"""What every node knows: the model, its own unknowns, and the routes of the messages.

The model's `initial` and `transition` hold in one shared frame, where the filters run. Each node learns
its own origin in that frame, so an edge's offset is a difference between neighbours.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax.distributions._base import Distribution
from smcjax.model._target import BoundModel, Target
from smcjax.networks._doubt import Doubt
from smcjax.networks._routes import Routes


class Readings(NamedTuple):
    """One step's data. `y` and `u` have a leading axis over the nodes."""

    y: PyTree
    u: PyTree
    step: Array  # 0 where a target starts, and the step's number otherwise

    @property
    def seen(self) -> Array:
        """Whether each node read anything."""
        return ~jnp.isnan(jax.vmap(_trees.flatten)(self.y)).all(axis=1)


class Evidence(NamedTuple):
    """What some readings say about the unknowns, with a leading axis over the nodes.

    A node has q unknowns: its origin, then any biases. The network as a whole has z collective motions.
    """

    score: Array  # (q,)
    information: Array  # (q, q), were the target's state known
    steepness: Array  # (q,), the information's diagonal as the real readings' slopes give it
    collective_score: Array  # (z,)
    collective_information: Array  # (z, z); with derivatives of weights, the square of the score
    collective_complete: Array  # (z, z), the same were the target's state known


class Track(NamedTuple):
    """What the nodes report at one step. Means are in the shared frame."""

    mean: PyTree
    variance: PyTree
    log_likelihood_increment: Array | None
    diagnostics: dict[str, Array]


def move(x: PyTree, change: Array) -> PyTree:
    """One state plus a flat vector. Integers stay as they are."""
    return jax.tree.map(
        lambda leaf, step: leaf + step if _trees.is_real(leaf) else leaf, x, _trees.unflatten(change, x)
    )


class Scene(eqx.Module):
    """A node's `unknowns` are its origin's k coordinates, then a bias for each entry of a reading, if any."""

    bound: BoundModel
    routes: Routes
    position: tuple[int, ...] = eqx.field(static=True)
    free: Array  # (num_nodes, q): 1 for an unknown, and 0 for a bias that is known to be zero

    @property
    def num_axes(self) -> int:
        return len(self.position)

    @property
    def num_motions(self) -> int:
        return self.num_axes**2 + self.free.shape[1]

    def locate(self, x: PyTree) -> Array:
        """The position in one state."""
        return _trees.flatten(x)[np.array(self.position)]

    def shift(self, x: PyTree, change: Array) -> PyTree:
        """One state, moved by a (k,) vector."""
        return move(x, jnp.zeros(_trees.size(x)).at[np.array(self.position)].set(change))

    def sensor(self, target: Target, unknowns: Array, x: PyTree) -> Distribution:
        """The law of a node's reading, less its bias, for a state in the shared frame."""
        return target.observation(self.shift(x, -unknowns[: self.num_axes]))

    def add_bias(self, y: PyTree, unknowns: Array) -> PyTree:
        if len(unknowns) == self.num_axes:
            return y
        return _trees.unflatten(_trees.flatten(y) + unknowns[self.num_axes :], y)

    def log_likelihood(self, target: Target, y: PyTree, unknowns: Array, x: PyTree) -> Array:
        return self.sensor(target, unknowns, x).observed_log_prob(self.add_bias(y, -unknowns))

    def motions(self, origin: Array, free: Array) -> Array:
        """(q, z): how a node's unknowns follow a shift of all unknowns, and a linear map of all origins."""
        linear = jnp.kron(origin[None, : self.num_axes], jnp.eye(len(free), self.num_axes))
        return jnp.concatenate([jnp.diag(free), linear], axis=1)

    def along_motions(self, gradients: Array, positions: Array) -> Array:
        """From (N, k) gradients at some positions, the (N, z) derivatives as those make each motion."""
        linear = (positions[:, :, None] * gradients[:, None, :]).reshape(len(positions), -1)
        biases = jnp.zeros((len(positions), self.free.shape[1] - self.num_axes))
        return jnp.concatenate([gradients, biases, linear], axis=1)


class Tracker(eqx.Module):
    """The filters of all nodes, with their derivatives in the unknowns."""

    @abc.abstractmethod
    def start(self, scene: Scene) -> PyTree:
        """Filters of the right shapes. The first step fills them.

        Args:
            scene: The model and the routes of the messages.
        """

    @abc.abstractmethod
    def step(
        self,
        scene: Scene,
        filters: PyTree,
        unknowns: Array,
        readings: Readings,
        key: Array | None,
        doubt: Doubt | None = None,
    ) -> tuple[PyTree, Track, Evidence]:
        """Take in one step's readings.

        Args:
            scene: The model and the routes of the messages.
            filters: From `start`, or from the last step.
            unknowns: (num_nodes, q): each node's origin, then any biases.
            readings: This step's observations and inputs.
            key: A key for this step alone; None for Kalman filters.
            doubt: About the nodes' places, for which the readings are tempered. None is none.
        """

    @abc.abstractmethod
    def follow(self, scene: Scene, filters: PyTree, motion: Array, u: PyTree = None) -> PyTree:
        """The filters as they would be, to first order, had a collective motion been made long ago.

        Args:
            scene: The model and the routes of the messages.
            filters: From the last step.
            motion: (num_nodes, z): the motion, as each node finds it.
            u: (num_nodes, ...): that step's inputs, if the model has any.
        """

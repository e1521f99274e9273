"""One particle filter that is given every node's readings (Kantas 2009, section 6.4.2)."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import _random, _trees
from smcjax._linalg import matmul
from smcjax.filters._particle import ParticleFilter
from smcjax.networks import _cloud
from smcjax.networks._scene import Evidence, Readings, Scene, Track, Tracker


class Centralized(Tracker):
    """The reference for the particle form: `Centralized(sj.ParticleFilter(1000))`.

    It passes no messages, so it has none of their error. It is also the cheaper of the two, where the
    readings can be gathered in one place. The transition gets the inputs of node 0.
    """

    method: ParticleFilter

    def __init__(self, method: ParticleFilter) -> None:
        if not isinstance(method, ParticleFilter):
            raise TypeError(
                f"Centralized takes sj.ParticleFilter(n), not {method!r}. On a tree, sj.Kalman() equals its "
                "centralised form already."
            )
        self.method = _cloud.check_bootstrap(method)

    def start(self, scene: Scene) -> _cloud.Cloud:
        return _cloud.blank(scene, self.method, scene.free.size + scene.num_motions)

    def step(
        self, scene: Scene, filters: _cloud.Cloud, unknowns: Array, readings: Readings, key: Array | None
    ) -> tuple[_cloud.Cloud, Track, Evidence]:
        assert key is not None
        move_key, information_key = _random.split(key)
        first = scene.bound.at(readings.index, None, _trees.take(readings.u, 0))
        cloud = _cloud.predict(self.method, first, filters, move_key)
        nodes = (readings.y, readings.u, unknowns, scene.free)

        def sense(y: PyTree, u: PyTree, *node: Array) -> tuple[Array, Array]:
            return _cloud.sense(scene, scene.bound.at(readings.index, y, u), *node, cloud.state.particles)

        def inform(y: PyTree, u: PyTree, own: Array, free: Array) -> Array:
            target = scene.bound.at(readings.index, y, u)
            return _cloud.information(scene, target, own, free, cloud, information_key)

        log_likelihoods, gradients = jax.vmap(sense, out_axes=1)(*nodes)
        cloud, estimate, power = _cloud.weigh(first, cloud, log_likelihoods.sum(axis=1))
        motions = jax.vmap(scene.motions)(unknowns, scene.free)
        gradients = gradients.reshape(len(gradients), -1)
        collective = matmul(gradients, motions.reshape(unknowns.size, -1))
        cloud, score = _cloud.absorb(cloud, jnp.concatenate([gradients, collective], axis=1), power)

        information, collective = jax.vmap(inform)(*nodes), score[unknowns.size :]
        complete = matmul(motions.mT, matmul(information, motions)).sum(axis=0)
        track = Track(estimate.mean, estimate.variance, None, {"ess": estimate.ess, "power": power})
        track, shared = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(unknowns), *leaf.shape)),
            (track, (collective, jnp.outer(collective, collective), complete)),
        )
        return cloud, track, Evidence(score[: unknowns.size].reshape(unknowns.shape), information, *shared)

    def follow(self, scene: Scene, filters: _cloud.Cloud, motion: Array) -> _cloud.Cloud:
        return _cloud.follow(scene, filters, motion[0])

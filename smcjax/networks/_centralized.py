"""One particle filter that is given every node's readings (Kantas 2009, section 6.4.2)."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul
from smcjax.filters._states import Estimate
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.networks import _cloud, _mean_derivative, _sensing, _spread, _stages, _weight_derivative
from smcjax.networks._cloud import Cloud
from smcjax.networks._derivative import Curvature
from smcjax.networks._doubt import Doubt, sharpness, trust
from smcjax.networks._scene import Evidence, Readings, Scene, Track, Tracker


class Centralized(Tracker):
    """One particle filter with every node's readings, for `self_localize` (Kantas 2009, section 6.4.2).

    It is the reference for `BeliefPropagation`: it passes no messages, so it has none of their error. It is
    also the cheaper of the two, where the readings can be gathered in one place. The transition gets the
    inputs of node 0.

    Args:
        method: A bootstrap filter, such as `sj.ParticleFilter(1000)`. It may set only its threshold, a
            resampler that picks ancestors, and a `gradient`, as for `BeliefPropagation`.
    """

    method: ParticleFilter

    def __init__(self, method: ParticleFilter) -> None:
        if not isinstance(method, ParticleFilter):
            raise TypeError(
                f"Centralized takes sj.ParticleFilter(n), not {method!r}. On a tree, sj.Kalman() equals its "
                "centralised form already."
            )
        self.method = _cloud.check_bootstrap(method)

    def start(self, scene: Scene) -> Cloud:
        return _cloud.blank(scene, self.method, scene.free.size + scene.num_motions)

    def step(
        self,
        scene: Scene,
        filters: Cloud,
        unknowns: Array,
        readings: Readings,
        key: Array | None,
        doubt: Doubt | None = None,
    ) -> tuple[Cloud, Track, Evidence]:
        assert key is not None
        move_key, plan_key, stage_key, probe_key = _random.split(key, 4)
        first = scene.bound.at(readings.step, None, _trees.take(readings.u, 0))
        state, own, shared = _sensing.blocks(scene)
        nodes = (readings.y, readings.u, unknowns, scene.free)

        def probe(function: Callable[..., Array], cloud: Cloud, key: Array, *arguments: Array) -> Array:
            """One of the functions of `_sensing` that simulate readings, at each node."""
            probe_key, reading_key = _random.split(key)
            probes = cloud.probes(probe_key)
            return jax.vmap(
                lambda node, key: function(
                    scene, scene.bound.at(readings.step, *node[:2]), *node[2:], probes, *arguments, key
                )
            )(nodes, jax.vmap(_random.fold_in, (None, 0))(reading_key, jnp.arange(len(unknowns))))

        def weigh(cloud: Cloud, left: Array, _: Array) -> tuple[tuple[Cloud, Estimate, Array, Array], Array]:
            # One node at a time: under `vmap` both sides of any branch in the sensor's density would run.
            log_likelihoods, gradients = lax.map(
                lambda node: _sensing.sense(
                    scene, scene.bound.at(readings.step, *node[:2]), node[2], node[3], cloud.state.particles
                ),
                nodes,
            )
            total = left * jnp.sum(trusts[:, None] * log_likelihoods, axis=0)
            share = _cloud.bearable_power(self.method, cloud, total)
            return (*_cloud.weigh(first, cloud, share * total), gradients), share * left

        cloud = _cloud.predict(scene, self.method, first, filters, move_key)
        before = _spread.spread(cloud.state, first.period)
        expected = probe(_sensing.information, cloud, plan_key, scene.locate(before.mean))
        sharpnesses = jax.vmap(sharpness, (None, 0))(before.factor, expected[:, state, state])
        trusts, shown = trust(doubt, jnp.minimum(sharpnesses, probe(_sensing.largest_pull, cloud, plan_key)))
        expected *= shown
        (cloud, estimate, is_weighed, gradients), power = _stages.weigh_in_stages(
            self.method, weigh, lambda last, key: _cloud.renew(scene, first, last[0], key), cloud, stage_key
        )
        power *= is_weighed
        found = probe(_sensing.information, cloud, probe_key, scene.locate(estimate.mean))

        motions = jax.vmap(scene.motions)(unknowns, scene.free)
        if self.method.gradient is None:
            correction = wrap(_trees.flatten(estimate.mean) - _trees.flatten(before.mean), first.period)
            deviations = jax.vmap(scene.locate)(cloud.state.particles) - scene.locate(before.mean)[None]
            means = trusts[:, None] * jax.vmap(partial(_sensing.mean_gradient, scene), (None, 0, 0, None))(
                cloud.weights, gradients, motions, deviations
            )
            derivative, score, information = _mean_derivative.update(
                jnp.sqrt(power) * before.factor,
                cloud.derivative,
                _joined(
                    scene, jax.vmap(_mean_derivative.at_prediction, (0, 0, None))(means, expected, correction)
                ),
                _curvature(scene, expected),
                _curvature(scene, shown * found),
            )
        else:
            in_unknowns = trusts[:, None, None] * gradients[..., own.start :]
            in_unknowns = in_unknowns.swapaxes(0, 1).reshape(-1, unknowns.size)
            in_motions = matmul(in_unknowns, motions.reshape(unknowns.size, -1))
            derivative, score = _weight_derivative.update(
                before.weights, cloud.weights, cloud.derivative, in_unknowns, in_motions, power
            )
            information = jnp.outer(score[shared], score[shared])

        mean, variance, ess, *collective = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(unknowns), *leaf.shape)),
            (
                estimate.mean,
                estimate.variance,
                estimate.ess,
                score[shared],
                information,
                found[:, shared, shared].sum(axis=0),
            ),
        )
        track = Track(mean, variance, None, {"ess": ess, "power": power * trusts})
        # A node that is doubted must still move. The network as a whole waits for it.
        scores = score[: unknowns.size].reshape(unknowns.shape) / trusts[:, None]
        steepness = jax.vmap(cloud.mean_of)(gradients[..., own.start :] ** 2)
        evidence = Evidence(scores, found[:, own, own], steepness, *collective)
        return cloud._replace(derivative=derivative), track, evidence

    def follow(self, scene: Scene, filters: Cloud, motion: Array, u: PyTree = None) -> Cloud:
        return _cloud.follow(scene, self.method, _trees.take(u, 0), filters, motion[0])


def _joined(scene: Scene, gradients: Array) -> Array:
    """The network's gradient from the nodes': over the state, every node's unknowns and the motions."""
    state, own, shared = _sensing.blocks(scene)
    total = gradients.sum(axis=0)
    return jnp.concatenate([total[state], gradients[:, own].ravel(), total[shared]])


def _curvature(scene: Scene, information: Array) -> Curvature:
    """The network's, from each node's information."""
    state, _, shared = _sensing.blocks(scene)
    rows = jax.vmap(partial(_joined, scene), 1)(information[:, state])
    return Curvature(rows[:, state], rows[:, state.stop :], information[:, shared, shared].sum(axis=0))

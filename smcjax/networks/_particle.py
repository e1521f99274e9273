"""A particle filter at each node, joined by kernel messages (Kantas 2009, Algorithm 8.2)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import gram, matmul
from smcjax.filters._states import Estimate
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.model._target import Target
from smcjax.networks import _cloud, _mean_derivative, _sensing, _stages, _weight_derivative
from smcjax.networks._cloud import Cloud
from smcjax.networks._derivative import Curvature
from smcjax.networks._doubt import Doubt, sharpness, trust
from smcjax.networks._propagation import Window, propagate, receive
from smcjax.networks._scene import Evidence, Readings, Scene, Track, Tracker
from smcjax.networks._spread import Spread, spread

# A window's covariance is this many times the prediction's plus what the readings can resolve. A narrow one
# makes a message's noise steep where the particles are, and a wide one wastes the kernels.
_WINDOW = 2.0
_STAGE_SHARPNESS = 3.0  # the most information in a stage's messages, over that in the cloud


class BeliefPropagation(Tracker):
    """Nonparametric belief propagation (NBP) between particle filters (Kantas 2009, Algorithm 8.2).

    Passing `sj.ParticleFilter(n)` alone to `self_localize` is this, with its defaults. A message is a
    Gaussian mixture over the position; the state's other entries are held at the sender's predicted mean.

    Args:
        method: Each node's bootstrap filter, such as `sj.ParticleFilter(1000)`. It may set only its
            threshold, a resampler that picks ancestors, and a `gradient`. With a `gradient` each weight
            carries a derivative, as in the thesis's section 8.5. With none only the mean does, which has less
            noise.
        num_kernels: The Gaussians in a message; at least 16.
        num_sweeps: The Gibbs sweeps that sample a product of messages, after a first pass.
    """

    method: ParticleFilter
    num_kernels: int = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)

    def __init__(self, method: ParticleFilter, *, num_kernels: int = 96, num_sweeps: int = 1) -> None:
        if not isinstance(method, ParticleFilter):
            raise TypeError(f"BeliefPropagation takes sj.ParticleFilter(n), not {method!r}.")
        self.method = _cloud.check_bootstrap(method)
        self.num_kernels = check_count("num_kernels", num_kernels, 16)
        self.num_sweeps = check_count("num_sweeps", num_sweeps, 0)

    def start(self, scene: Scene) -> Cloud:
        count, num_unknowns = scene.free.shape
        return _trees.zeros(_cloud.blank(scene, self.method, num_unknowns + scene.num_motions), (count,))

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
        routes, (state, own, shared) = scene.routes, _sensing.blocks(scene)

        def at_each_node(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
            return jax.vmap(lambda y, u, *rest: function(scene.bound.at(readings.step, y, u), *rest))(
                readings.y, readings.u, *arguments
            )

        def for_each_node(key: Array) -> Array:
            return jax.vmap(_random.fold_in, (None, 0))(key, jnp.arange(len(unknowns)))

        def spreads(clouds: Cloud) -> Spread:
            return at_each_node(lambda target, cloud: spread(cloud.state, target.period), clouds)

        def probe(function: Callable[..., Array], clouds: Cloud, key: Array, *arguments: Array) -> Array:
            """One of the functions of `_sensing` that simulate readings, at each node."""
            probe_keys, reading_keys = map(for_each_node, _random.split(key))
            probes = jax.vmap(Cloud.probes)(clouds, probe_keys)
            return at_each_node(
                partial(function, scene), unknowns, scene.free, probes, *arguments, reading_keys
            )

        def weigh(clouds: Cloud, left: Array, key: Array) -> tuple[_Weighed, Array]:
            # A message is sampled about the cloud, and cannot be much sharper than that.
            power = left
            if self.method.gradient is None:
                power = jnp.minimum(left, _STAGE_SHARPNESS * (1 - left + bluntness))
            windows = jax.vmap(partial(_window, scene))(clouds, spreads(clouds), power * planned.precision)
            messages = propagate(
                scene, windows, unknowns, readings, power * trusts, key, self.num_kernels, self.num_sweeps
            )
            positions = jax.vmap(jax.vmap(scene.locate))(clouds.state.particles)
            log_messages, remainders, slopes = receive(scene, messages, windows, positions)
            # One node at a time: under `vmap` both sides of any branch in the sensor's density would run.
            log_likelihoods, gradients = lax.map(
                lambda node: _sensing.sense(scene, scene.bound.at(readings.step, *node[:2]), *node[2:]),
                (readings.y, readings.u, unknowns, scene.free, clouds.state.particles),
            )
            totals = power * trusts[:, None] * log_likelihoods + log_messages
            shares = jax.vmap(partial(_cloud.bearable_power, self.method))(clouds, totals)
            if self.method.gradient is None:  # the nodes go through the stages together
                shares, in_motions = shares.min(), None
            else:
                in_motions = remainders - jax.vmap(scene.along_motions)(slopes, positions)
            clouds, estimates, is_weighed = at_each_node(_cloud.weigh, clouds, shares[..., None] * totals)
            return _Weighed(clouds, estimates, is_weighed, gradients, in_motions), shares * power

        def renew(weighed: _Weighed, key: Array) -> Cloud:
            return at_each_node(partial(_cloud.renew, scene), weighed.clouds, for_each_node(key))

        clouds = at_each_node(partial(_cloud.predict, scene, self.method), filters, for_each_node(move_key))
        before = spreads(clouds)
        # A node would take its filter's error for the network's, so all score about one prediction.
        centres = routes.average(jax.vmap(scene.locate)(before.mean))
        expected = probe(_sensing.information, clouds, plan_key, centres)
        sharpnesses = jax.vmap(sharpness)(before.factor, expected[:, state, state])
        trusts, shown = trust(doubt, jnp.minimum(sharpnesses, probe(_sensing.largest_pull, clouds, plan_key)))
        expected *= shown
        planned = _curvature(scene, expected)
        # The cloud knows as much as the readings would tell it at this power.
        bluntness = 1 / jnp.maximum(jax.vmap(sharpness)(before.factor, planned.precision).max(), 1.0)
        weighed, power = _stages.weigh_in_stages(self.method, weigh, renew, clouds, stage_key)
        clouds, estimates, is_weighed, gradients, in_motions = weighed
        powers = power * is_weighed
        found = probe(_sensing.information, clouds, probe_key, jax.vmap(scene.locate)(estimates.mean))

        motions = jax.vmap(scene.motions)(unknowns, scene.free)
        if self.method.gradient is None:
            corrections = at_each_node(partial(_correction, scene), before.mean, centres, estimates.mean)
            deviations = jax.vmap(jax.vmap(scene.locate))(clouds.state.particles) - centres[:, None]
            means = trusts[:, None] * jax.vmap(partial(_sensing.mean_gradient, scene))(
                clouds.weights, gradients, motions, deviations
            )
            derivatives, scores, information = jax.vmap(_mean_derivative.update)(
                jnp.sqrt(powers)[:, None, None] * before.factor,
                clouds.derivative,
                _with_totals(scene, jax.vmap(_mean_derivative.at_prediction)(means, expected, corrections)),
                planned,
                _curvature(scene, shown * found),
            )
            collective, information = routes.average(scores[:, shared]), routes.average(information)
        else:
            in_unknowns = trusts[:, None, None] * gradients[..., own.start :]
            assert in_motions is not None
            derivatives, scores = jax.vmap(_weight_derivative.update)(
                before.weights,
                clouds.weights,
                clouds.derivative,
                in_unknowns,
                in_motions + matmul(in_unknowns, motions),
                powers,
            )
            collective = routes.average(scores[:, shared])
            information = jax.vmap(jnp.outer)(collective, collective)

        # A node that is doubted must still move. The network as a whole waits for it.
        scores = scores[:, : unknowns.shape[1]] / trusts[:, None]
        steepness = jax.vmap(Cloud.mean_of)(clouds, gradients[..., own.start :] ** 2)
        complete = routes.total(found[:, shared, shared])
        assert estimates.ess is not None
        return (
            clouds._replace(derivative=derivatives),
            Track(estimates.mean, estimates.variance, None, {"ess": estimates.ess, "power": powers * trusts}),
            Evidence(scores, found[:, own, own], steepness, collective, information, complete),
        )

    def follow(self, scene: Scene, filters: Cloud, motion: Array, u: PyTree = None) -> Cloud:
        def at_node(cloud: Cloud, u: PyTree, motion: Array) -> Cloud:
            return _cloud.follow(scene, self.method, u, cloud, motion)

        return jax.vmap(at_node)(filters, u, motion)


class _Weighed(NamedTuple):
    """The nodes' clouds after their readings and messages, with what was found at each of the N particles."""

    clouds: Cloud
    estimates: Estimate
    is_weighed: Array  # false if every particle ruled the readings out
    gradients: Array  # (N, d + q), of the node's own reading
    in_motions: Array | None  # (N, z), the gradients of its messages, if the weights have derivatives


def _curvature(scene: Scene, information: Array) -> Curvature:
    """At each node, the network's, from each node's own information."""
    state, own, shared = _sensing.blocks(scene)
    rows = _with_totals(scene, information[:, state])
    return Curvature(
        rows[..., state], rows[..., own.start :], scene.routes.total(information[:, shared, shared])
    )


def _with_totals(scene: Scene, gradients: Array) -> Array:
    """Each node's full gradients, with the parts in the state and in the motions summed over the network."""
    _, own, _ = _sensing.blocks(scene)
    return scene.routes.total(gradients).at[..., own].set(gradients[..., own])


def _correction(scene: Scene, target: Target, predicted: PyTree, centre: Array, mean: PyTree) -> Array:
    """A node's flat mean less its prediction, with the predicted position moved to `centre`."""
    predicted = _trees.flatten(predicted).at[np.array(scene.position)].set(centre)
    return wrap(_trees.flatten(mean) - predicted, target.period)


def _window(scene: Scene, cloud: Cloud, moments: Spread, precision: Array) -> Window:
    likeliest = _trees.take(cloud.state.particles, jnp.argmax(cloud.state.log_weights))
    state = jax.tree.map(lambda one, mean: mean if _trees.is_real(one) else one, likeliest, moments.mean)
    total = precision[scene.position, scene.position].sum()
    resolution = scene.num_axes / jnp.where(total > 0, total, 1.0) * jnp.eye(scene.num_axes)
    return Window(state, _WINDOW * (gram(moments.factor[scene.position, :]) + resolution))

"""A particle filter at each node, joined by kernel messages (Kantas 2009, Algorithm 8.2)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import _random, _trees, _weighted
from smcjax._checks import check_count
from smcjax._linalg import matmul
from smcjax._target import Target
from smcjax.filters._particle import ParticleFilter
from smcjax.networks import _cloud
from smcjax.networks._cloud import Cloud
from smcjax.networks._propagation import Window, propagate, receive
from smcjax.networks._scene import Evidence, Readings, Scene, Track, Tracker

# In predicted standard deviations. A narrow window makes a message's noise steep where the particles are.
_WINDOW_WIDTH = 3.0


class BeliefPropagation(Tracker):
    """The distributed particle form. Passing `sj.ParticleFilter(n)` alone is this, with its defaults.

    A message is a mixture of `num_kernels` Gaussians over the position; the state's other entries are held
    at the sender's predicted mean. Products of messages are sampled with `num_sweeps` Gibbs sweeps.
    """

    method: ParticleFilter
    num_kernels: int = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)

    def __init__(self, method: ParticleFilter, *, num_kernels: int = 48, num_sweeps: int = 1) -> None:
        if not isinstance(method, ParticleFilter):
            raise TypeError(f"BeliefPropagation takes sj.ParticleFilter(n), not {method!r}.")
        self.method = _cloud.check_bootstrap(method)
        self.num_kernels = check_count("num_kernels", num_kernels, 16)
        self.num_sweeps = check_count("num_sweeps", num_sweeps, 0)

    def start(self, scene: Scene) -> Cloud:
        count, num_unknowns = scene.free.shape
        return _trees.zeros(_cloud.blank(scene, self.method, num_unknowns + scene.num_motions), (count,))

    def step(
        self, scene: Scene, filters: Cloud, unknowns: Array, readings: Readings, key: Array | None
    ) -> tuple[Cloud, Track, Evidence]:
        assert key is not None
        move_key, information_key, message_key = _random.split(key, 3)
        routes, size = scene.routes, scene.num_axes
        motions = jax.vmap(scene.motions)(unknowns, scene.free)

        def at_each_node(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
            return jax.vmap(lambda y, u, *rest: function(scene.bound.at(readings.index, y, u), *rest))(
                readings.y, readings.u, *arguments
            )

        def predict(
            target: Target, node: Array, cloud: Cloud, own: Array, free: Array
        ) -> tuple[Cloud, Array]:
            cloud = _cloud.predict(self.method, target, cloud, _random.fold_in(move_key, node))
            return cloud, _cloud.information(
                scene, target, own, free, cloud, _random.fold_in(information_key, node)
            )

        def sense(states: PyTree) -> tuple[Array, Array]:
            return at_each_node(lambda *node: _cloud.sense(scene, *node), unknowns, scene.free, states)

        clouds, information = at_each_node(predict, jnp.arange(len(unknowns)), filters, unknowns, scene.free)
        particles = clouds.state.particles
        complete = routes.total(matmul(motions.mT, matmul(information, motions)))
        windows = at_each_node(lambda *node: _window(scene, *node), clouds, complete[:, :size, :size])
        messages = propagate(
            scene, windows, unknowns, readings, message_key, self.num_kernels, self.num_sweeps
        )
        log_messages, collective = receive(
            scene, messages, windows, jax.vmap(jax.vmap(scene.locate))(particles)
        )
        log_likelihoods, gradients = sense(particles)
        clouds, estimates, powers = at_each_node(_cloud.weigh, clouds, log_likelihoods + log_messages)

        # A node would take its own filter's error for an error of its origin, so it scores at the common mean.
        centres = jax.vmap(scene.locate)(estimates.mean)
        centred = jax.vmap(jax.vmap(scene.shift, (0, None)))(particles, routes.average(centres) - centres)
        gradients = jnp.concatenate([sense(centred)[1], collective + matmul(gradients, motions)], axis=-1)
        clouds, scores = jax.vmap(_cloud.absorb)(clouds, gradients, powers)
        own, collective = jnp.split(scores, [unknowns.shape[1]], axis=1)
        collective = routes.average(collective)
        return (
            clouds,
            Track(estimates.mean, estimates.variance, None, {"ess": estimates.ess, "power": powers}),
            Evidence(own, information, collective, jax.vmap(jnp.outer)(collective, collective), complete),
        )

    def follow(self, scene: Scene, filters: Cloud, motion: Array) -> Cloud:
        return jax.vmap(lambda *node: _cloud.follow(scene, *node))(filters, motion)


def _window(scene: Scene, target: Target, cloud: Cloud, precision: Array) -> Window:
    """Around the predicted cloud, and never far narrower than what the readings can resolve."""
    particles, log_weights = cloud.state.particles, cloud.state.log_weights
    mean, _ = _weighted.moments(_weighted.exponentiate(log_weights), particles, target.period)
    likeliest = _trees.take(particles, jnp.argmax(log_weights))
    state = jax.tree.map(lambda one, mean: mean if _trees.is_real(one) else one, likeliest, mean)
    deviations = jax.vmap(scene.locate)(particles) - scene.locate(state)[None]
    covariance = _WINDOW_WIDTH**2 * matmul(deviations.T * cloud.weights[None], deviations)
    total = jnp.trace(precision)
    floor = 0.25 * scene.num_axes / jnp.where(total > 0, total, 1.0) + 1e-5 * jnp.trace(covariance)
    return Window(state, covariance + floor * jnp.eye(scene.num_axes))

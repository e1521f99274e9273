"""Nonparametric belief propagation with gradient messages (Kantas 2009, section 8.4).

A likelihood need not be integrable, so a node samples it within a Gaussian window around its predicted
position, and divides the window out of the kernels that it sends. Points are relative to a window's centre.

Under a collective motion, a message changes as it would if the target had made the opposite motion, plus a
remainder. The receiver can find the first part alone, so the gradient message carries only the remainder.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax.networks import _cloud, _sensing
from smcjax.networks._mixtures import Kernels, sample_product, smooth_sample
from smcjax.networks._scene import Readings, Scene

_LEAST_ESS = 0.1


class Window(NamedTuple):
    """Where a node expects the target."""

    state: PyTree  # its position is the centre; the other entries are those at which messages are taken
    covariance: Array  # (k, k)


class Message(NamedTuple):
    """The likelihood of the readings behind a link, about the centre of its receiver's window."""

    kernels: Kernels
    remainders: Array  # (M, z), at each kernel
    is_informed: Array  # whether there was any reading; if not, the kernels are flat


def propagate(
    scene: Scene,
    windows: Window,
    unknowns: Array,
    readings: Readings,
    powers: Array,
    key: Array,
    num_kernels: int,
    num_sweeps: int,
) -> Message:
    """The message on each link, then a flat one for the padding of `Network.incoming` to point at.

    The messages are those of each node's likelihood raised to its entry of `powers`.
    """
    routes, network, size = scene.routes, scene.routes.network, scene.num_axes
    num_links, centres = len(network.senders), jax.vmap(scene.locate)(windows.state)
    precisions, seen = jnp.linalg.inv(windows.covariance), readings.seen
    flat = Message(
        Kernels(jnp.zeros(num_kernels), jnp.zeros((num_kernels, size)), jnp.zeros((size, size))),
        jnp.zeros((num_kernels, scene.num_motions)),
        jnp.array(False),
    )

    def send(messages: Message, link: Array, key: Array) -> Message:
        node, receiver = network.senders[link], network.receivers[link]
        sources = network.incoming[node]
        is_used = messages.is_informed[sources] & (sources != (link + num_links // 2) % num_links)
        count = is_used.sum()
        heard = jax.tree.map(
            lambda leaf: leaf[jnp.where(is_used, sources, -1)[jnp.argsort(~is_used)]], messages
        )
        points = sample_product(
            _random.fold_in(key, link), heard.kernels, count, precisions[node], num_kernels, num_sweeps
        )
        window, y, u, own, free = _trees.take((windows, readings.y, readings.u, unknowns, scene.free), node)
        states = jax.vmap(scene.shift, (None, 0))(window.state, points)
        log_likelihoods, gradients = _sensing.sense(
            scene, scene.bound.at(readings.step, y, u), own, free, states
        )
        log_weights, taken = _cloud.temper(
            jnp.zeros(num_kernels), powers[node] * log_likelihoods, _LEAST_ESS * num_kernels
        )
        remainders = (
            taken
            * powers[node]
            * _sensing.remainders(scene, gradients, scene.motions(own, free), centres[node][None] + points)
        )

        def add(at: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            source = _trees.take(heard, at)
            return jax.tree.map(jnp.add, totals, source.kernels.evaluate(points, source.remainders))

        log_values, remainders = lax.fori_loop(0, count, add, (log_weights, remainders))
        kernels = smooth_sample(points, jax.nn.log_softmax(log_weights), log_values, window.covariance)
        message = Message(
            kernels.recentre(centres[receiver] - centres[node]),
            kernels.sharpen(points, remainders),
            seen[node] | (count > 0),
        )
        return _trees.select(message.is_informed, message, flat)

    def in_order(messages: Message, link: Array) -> tuple[Message, None]:
        return jax.tree.map(lambda old, new: old.at[link].set(new), messages, send(messages, link, key)), None

    def all_at_once(number: Array, messages: Message) -> Message:
        sent = jax.vmap(send, (None, 0, None))(messages, jnp.arange(num_links), _random.fold_in(key, number))
        return jax.tree.map(lambda old, new: old.at[:-1].set(new), messages, sent)

    silence = _trees.zeros(flat, (num_links + 1,))
    if routes.is_exact:
        return lax.scan(in_order, silence, routes.order)[0]
    return lax.fori_loop(0, routes.num_rounds, all_at_once, silence)


def receive(scene: Scene, messages: Message, windows: Window, positions: Array) -> tuple[Array, Array, Array]:
    """At each node's (N, k) positions, its messages' total logarithm, (N, z) remainders and (N, k) slope."""

    def on_link(message: Message, points: Array) -> tuple[Array, Array, Array]:
        return *message.kernels.evaluate(points, message.remainders), message.kernels.slope(points)

    network = scene.routes.network
    points = positions - jax.vmap(scene.locate)(windows.state)[:, None]
    on_links = jax.vmap(on_link)(_trees.slice_rows(messages, 0, -1), points[network.receivers])
    return network.sum_incoming(on_links)

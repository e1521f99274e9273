"""One particle filter with its derivative in the unknowns, in parts, so that messages can go between.

By default the derivative is that of the mean, as in `_mean_derivative`. A filter with a `gradient`
differentiates each weight instead, as in `_weight_derivative`. That gives the likelihood's own score on any
model, but it is noisy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._linalg import matmul
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.particle._filter import Children, ParticleFilter
from smcjax.model._target import Target
from smcjax.networks import _jitter, _mean_derivative, _weight_derivative
from smcjax.networks._scene import Scene, move
from smcjax.proposals._prior import is_prior
from smcjax.resampling import _weights

_NUM_PROBES = 32  # the particles at which an expectation is taken that only scales a step
_LEAST_ESS = 1 / 3  # of the particles, after a stage
_LEAST_ESS_AT_ONCE = 0.03  # with no stages, where the rest of the likelihood is lost
_WEAKEST_POWER = 1e-9


class Cloud(NamedTuple):
    """Weighted particles, and the (d, j) derivative of their flat mean, or (N, j) of their log weights."""

    state: ParticleState
    derivative: Array

    @property
    def weights(self) -> Array:
        return jnp.exp(self.state.log_weights)

    def mean_of(self, values: Array) -> Array:
        """Of (N, j) values. Those of particles with no weight need not be finite."""
        return matmul(self.weights, jnp.where(self.weights[:, None] > 0, values, 0.0))

    def probes(self, key: Array) -> PyTree:
        return _trees.take(self.state.particles, resampling.systematic(key, self.weights, _NUM_PROBES))


def check_bootstrap(method: ParticleFilter) -> ParticleFilter:
    """Raise if the method has parts that need the whole likelihood in one place."""
    parts = (method.move, method.look_ahead, method.mesh)
    is_plain = is_prior(method.proposal) and method.has_genealogy
    if not is_plain or any(part is not None for part in parts):
        raise ValueError(
            "In a network the particles are drawn before the messages arrive. So the filter takes only a "
            "threshold, a gradient and a resampler that picks ancestors. Use sj.ParticleFilter(n), or "
            "sj.Kalman()."
        )
    return method


def blank(scene: Scene, method: ParticleFilter, num_derivatives: int) -> Cloud:
    layout = scene.bound.state_layout
    state = ParticleState.placeholder(layout, method.num_particles)
    num_rows = _trees.size(layout) if method.gradient is None else method.num_particles
    return Cloud(state, jnp.zeros((num_rows, num_derivatives)))


def predict(scene: Scene, method: ParticleFilter, target: Target, cloud: Cloud, key: Array) -> Cloud:
    """Resample if the ESS is low, and draw the next states. A new target starts afresh."""
    resample_key, jitter_key, draw_key, probe_key = _random.split(key, 4)

    def draw(target: Target, state: ParticleState) -> Children:
        parents = method.resample(target, state, resample_key)
        if target.is_first:
            count = method.num_particles
            parents = parents._replace(log_weights=jnp.zeros(count) - math.log(count))
        elif method.gradient is None:  # jitter would part a particle from its weight's derivative
            jittered = lax.cond(
                parents.resampled,
                lambda: _jitter.jittered_copies(scene, target, state, parents.ancestors, jitter_key),
                lambda: parents.particles,
            )
            parents = parents._replace(particles=jittered)
        return method.propagate(target, parents, None, draw_key)

    def advance(target: Target) -> tuple[PyTree, Array, Array]:
        if target.is_first:
            children, derivative = draw(target, cloud.state), jnp.zeros_like(cloud.derivative)
        elif method.gradient is None:
            children = draw(target, cloud.state)
            derivative = _mean_derivative.predict(
                target, cloud.probes(probe_key), cloud.derivative, probe_key
            )
        else:
            children, derivative = _weight_derivative.predict(
                lambda state: method.attach_gradient(target, state, draw(target, state), probe_key), *cloud
            )
        return children.particles, children.log_weights, derivative

    particles, log_weights, derivative = target.branch(advance)
    return Cloud(cloud.state.replace(particles=particles, log_weights=log_weights), derivative)


def bearable_power(method: ParticleFilter, cloud: Cloud, log_likelihoods: Array) -> Array:
    """About the largest power of the likelihood, up to 1, that leaves enough particles."""
    count = len(log_likelihoods)
    least = _LEAST_ESS * count if method.gradient is None else min(_LEAST_ESS_AT_ONCE * count, 30.0)
    power = temper(cloud.state.log_weights, log_likelihoods, least)[1]
    return jnp.where(power == 0, 1.0, power)  # `weigh` leaves impossible readings out, at any power


def weigh(target: Target, cloud: Cloud, log_likelihoods: Array) -> tuple[Cloud, Estimate, Array]:
    """Weigh the readings in, unless every particle rules them out; and whether they were."""
    product = _weights.reweight(cloud.state.log_weights, log_likelihoods)
    state, estimate = cloud.state.weigh(
        cloud.state.particles, product.log_weights, target.period, peak=product.peak
    )
    return cloud._replace(state=state), estimate, ~product.is_impossible


def renew(scene: Scene, target: Target, cloud: Cloud, key: Array) -> Cloud:
    """Resample and jitter, between two stages of one step."""
    resample_key, jitter_key = _random.split(key)
    count = len(cloud.weights)
    ancestors = resampling.systematic(resample_key, cloud.weights, count)
    particles = _jitter.jittered_copies(scene, target, cloud.state, ancestors, jitter_key)
    log_weights = jnp.zeros(count) - math.log(count)
    return cloud._replace(state=cloud.state.replace(particles=particles, log_weights=log_weights))


def temper(log_weights: Array, log_likelihoods: Array, least_ess: float) -> tuple[Array, Array]:
    """The updated log weights, at about the largest power up to 1 that keeps this ESS; and that power.

    Readings that every particle rules out are left out, with a power of 0.
    """
    impossible = _weights.reweight(log_weights, log_likelihoods).is_impossible
    log_likelihoods = jnp.where(impossible, 0.0, log_likelihoods)

    def is_enough(power: Array | float) -> Array:
        return _weights.exponentiate(log_weights + power * log_likelihoods).ess >= least_ess

    power = _weights.tempering_step(is_enough, _trees.as_float(_WEAKEST_POWER), jnp.ones(()), 7)
    return log_weights + power * log_likelihoods, jnp.where(impossible, 0.0, power)


def follow(scene: Scene, method: ParticleFilter, u: PyTree, cloud: Cloud, motion: Array) -> Cloud:
    """Move the particles as their mean would move. The last columns of the derivative are the motions'."""
    particles, derivative = cloud.state.particles, cloud.derivative[:, -len(motion) :]
    if method.gradient is not None:
        derivative = _weight_derivative.of_mean(
            cloud.weights, jax.vmap(_trees.flatten)(particles), derivative
        )
    may_move = _jitter.is_unbounded(scene, u, _trees.take(particles, 0))
    particles = jax.vmap(move, (0, None))(particles, jnp.where(may_move, matmul(derivative, motion), 0.0))
    return cloud._replace(state=cloud.state.replace(particles=particles))

"""One particle filter with its derivative in the unknowns, in two halves, so that messages can go between.

By default the derivative is that of the mean: a shift of the whole cloud, updated as a Gaussian's would be.
An exact filter's score then has mean zero at the truth whatever the shift, and a node's is exact for a
Gaussian filter. A filter with a `gradient` differentiates each weight instead. That is consistent on any
model, but noisy: a collective score is a small difference of large terms.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import gram, matmul, solve_lower
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.particle._filter import Children, ParticleFilter
from smcjax.model import _layout
from smcjax.model._target import Target
from smcjax.networks import _weight_derivative
from smcjax.networks._derivative import Curvature, correct
from smcjax.networks._scene import Scene, move
from smcjax.proposals._prior import is_prior
from smcjax.resampling import _moments, _weights

_NUM_PROBES = 32  # the particles at which an expectation is taken that only scales a step
_LEAST_ESS = 0.03
_WEAKEST_POWER = 1e-9
_TRUST = 0.25  # the weight, in a collective score, of how the mean's corrections follow one another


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


class Spread(NamedTuple):
    """The first two moments of a predicted cloud."""

    weights: Array
    mean: PyTree
    deviations: Array  # (N, d)
    factor: Array  # (d, d)


class Gradients(NamedTuple):
    """The gradients of all nodes' log-likelihood, at each particle."""

    own: Array  # (N, q), in the unknowns that this filter scores
    remainders: Array  # (N, z)
    slope: Array  # (N, k), in the position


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
            copies = parents.particles
            jittered = lax.cond(
                parents.resampled, lambda: _jitter(scene, target, copies, jitter_key), lambda: copies
            )
            parents = parents._replace(particles=jittered)
        return method.propagate(target, parents, None, draw_key)

    def advance(target: Target) -> tuple[PyTree, Array, Array]:
        if target.is_first:
            children, derivative = draw(target, cloud.state), jnp.zeros_like(cloud.derivative)
        elif method.gradient is None:
            children = draw(target, cloud.state)
            derivative = matmul(_mean_slope(target, cloud.probes(probe_key), probe_key), cloud.derivative)
        else:
            children, derivative = _weight_derivative.predict(
                lambda state: method.attach_gradient(target, state, draw(target, state), probe_key), *cloud
            )
        return children.particles, children.log_weights, derivative

    particles, log_weights, derivative = target.branch(advance)
    return Cloud(cloud.state.replace(particles=particles, log_weights=log_weights), derivative)


def weigh(target: Target, cloud: Cloud, log_likelihoods: Array) -> tuple[Cloud, Estimate, Array]:
    """Weigh the readings in, raised to a power below 1 if they would leave too few particles.

    Until the nodes are roughly located their readings disagree, and no particle explains them all.
    """
    least = min(_LEAST_ESS * len(log_likelihoods), 30.0)
    log_weights, power = temper(cloud.state.log_weights, log_likelihoods, least)
    state, estimate = cloud.state.weigh(cloud.state.particles, log_weights, target.period)
    return cloud._replace(state=state), estimate, power


def spread(cloud: Cloud, period: Array | None) -> Spread:
    particles = cloud.state.particles
    mean, _ = _moments.moments(_weights.exponentiate(cloud.state.log_weights), particles, period)
    deviations = jax.vmap(lambda x: wrap(_trees.flatten(x) - _trees.flatten(mean), period))(particles)
    deviations = jnp.where(cloud.weights[:, None] > 0, deviations, 0.0)
    return Spread(
        cloud.weights, mean, deviations, _factor(matmul(deviations.T * cloud.weights[None], deviations))
    )


def absorb(
    scene: Scene,
    method: ParticleFilter,
    cloud: Cloud,
    before: Spread,
    curvature: Curvature,
    direct: Gradients,
    power: Array,
) -> tuple[Cloud, Array, Array]:
    """A weighed cloud with its derivative updated, the nodes' own score, and the collective score.

    `curvature` must be that of the weighed cloud. At the predicted one, the derivative in the network's scale
    would miss the mean's correction, and the score would read the filter's own errors as a change of scale.
    """
    if method.gradient is None:
        # By parts, the log-likelihood's mean slope is that of minus the log prediction, which has no poles.
        whitener = _whitener(before.factor)
        slope = matmul(matmul(cloud.weights - before.weights, before.deviations), gram(whitener.T))
        carried = matmul(slope, cloud.derivative)
        # Only the mean moves: the spread's share of the score would read Monte Carlo noise as a smaller
        # scale.
        opposite = scene.along_motions(slope[None, scene.position], scene.locate(before.mean)[None])[0]
        collective = power * cloud.mean_of(direct.remainders) - opposite
        derivative = _discount_correction(scene, cloud, before)
        derivative = correct(jnp.sqrt(power) * before.factor, derivative, curvature).derivative
    else:
        carried = matmul(cloud.weights - before.weights, cloud.derivative)
        positions = jax.vmap(scene.locate)(cloud.state.particles)
        in_motions = direct.remainders - scene.along_motions(direct.slope, positions)
        collective = power * cloud.mean_of(in_motions)
        gradients = power * jnp.concatenate([direct.own, in_motions], axis=1)
        derivative = _weight_derivative.update(cloud.weights, cloud.derivative, gradients)
    own, shared = jnp.split(carried, [direct.own.shape[1]])
    return cloud._replace(derivative=derivative), own + cloud.mean_of(direct.own), shared + collective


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


def follow(scene: Scene, method: ParticleFilter, cloud: Cloud, motion: Array) -> Cloud:
    """Move the positions as their mean would move. The last columns of the derivative are the motions'."""
    derivative = cloud.derivative[:, -len(motion) :]
    if method.gradient is None:
        derivative = derivative[scene.position, :]
    else:
        positions = jax.vmap(scene.locate)(cloud.state.particles)
        derivative = _weight_derivative.of_mean(cloud.weights, positions, derivative)
    change = matmul(derivative, motion)
    particles = jax.vmap(scene.shift, (0, None))(cloud.state.particles, change)
    return cloud._replace(state=cloud.state.replace(particles=particles))


def _discount_correction(scene: Scene, cloud: Cloud, before: Spread) -> Array:
    """The predicted mean's derivative, had most of this step's correction been in the prediction already.

    Corrections that persist from step to step say that the network is too large. But a particle filter
    follows its readings a little too slowly, which looks the same, and would shrink a network of bearings for
    good. The score keeps its mean of zero, since any function of the past may stand for the derivative.
    """
    rows = before.factor[scene.position, :]
    correction = matmul(cloud.weights - before.weights, before.deviations[:, scene.position])
    regression = matmul(matmul(before.factor, rows.T), gram(_whitener(_factor(gram(rows))).T))
    moved = jnp.kron(correction[None], regression)
    return cloud.derivative.at[:, -moved.shape[1] :].add((1 - _TRUST) * moved)


def _mean_slope(target: Target, parents: PyTree, key: Array) -> Array:
    """The (d, d) derivative of the children's mean as all parents shift, at fixed noise."""

    def mean(change: Array) -> Array:
        children = target.sample_prior(key, jax.vmap(move, (0, None))(parents, change)).values
        return jax.vmap(_trees.flatten)(children).mean(axis=0)

    return jax.jacfwd(mean)(jnp.zeros(_trees.size(target.layout)))


def _jitter(scene: Scene, target: Target, particles: PyTree, key: Array) -> PyTree:
    """Redraw part of each state, and keep the cloud's mean and covariance (Liu and West 2001).

    Tracking models have so little noise that copies would otherwise hardly part. Only the position is
    redrawn, unless Gaussian laws show that every entry may take any value.
    """
    flat = jax.vmap(_trees.flatten)(particles)
    laws = (_layout.call(target.model, "initial"), target.prior(_trees.take(particles, 0)))
    is_free = all(law.is_gaussian and law.period is None for law in laws)
    fixed = [] if is_free else [entry for entry in range(flat.shape[1]) if entry not in scene.position]
    order = np.array(fixed + [entry for entry in range(flat.shape[1]) if entry not in fixed])
    deviations = (flat - flat[:1])[:, order]
    deviations -= deviations.mean(axis=0, keepdims=True)
    lower = _factor(matmul(deviations.T, deviations) / len(flat))
    unexplained = matmul(deviations, _whitener(lower)[len(fixed) :].T)
    share = len(flat) ** (-2 / (unexplained.shape[1] + 4))
    change = (math.sqrt(1 - share) - 1) * unexplained + math.sqrt(share) * _random.normal(
        key, unexplained.shape
    )
    return jax.vmap(move)(particles, matmul(change, lower[np.argsort(order), len(fixed) :].T))


def _whitener(lower: Array) -> Array:
    """The inverse of a `_factor`, with zeros for the entries that do not vary."""
    varies = _trees.as_float(jnp.diagonal(lower) > 0)
    return solve_lower(lower + jnp.diag(1 - varies), jnp.diag(varies))


def _factor(covariance: Array) -> Array:
    """A triangular factor of a sample's covariance, which may be singular. It is 0.01% too wide."""
    deviations = jnp.sqrt(jnp.diagonal(covariance))
    scales = jnp.where(deviations > 0, deviations, 1.0)
    correlations = covariance / scales[:, None] / scales[None, :]
    return deviations[:, None] * jnp.linalg.cholesky(correlations + 1e-4 * jnp.eye(len(scales)))

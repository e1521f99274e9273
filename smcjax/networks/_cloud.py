"""One particle filter with its derivative in the unknowns, in two halves, so that messages can go between."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import _random, _trees, _weighted, resampling
from smcjax._linalg import matmul
from smcjax._target import Target, draw_each
from smcjax.filters._particle import ParticleFilter
from smcjax.filters._states import Estimate, ParticleState
from smcjax.gradients._backward import PaRISWherePossible
from smcjax.networks._scene import Scene
from smcjax.proposals._prior import Prior

_NUM_INFORMATION_DRAWS = 32
_LEAST_ESS = 0.03
_WEAKEST_POWER = 1e-9


class Cloud(NamedTuple):
    """Weighted particles, and the (N, j) derivatives of their log weights."""

    state: ParticleState
    derivative: Array

    @property
    def weights(self) -> Array:
        return jnp.exp(self.state.log_weights)

    def mean_of(self, values: Array) -> Array:
        """Of (N, j) values. Those of particles with no weight need not be finite."""
        return matmul(self.weights, jnp.where(self.weights[:, None] > 0, values, 0.0))


def blank(scene: Scene, method: ParticleFilter, num_derivatives: int) -> Cloud:
    state = ParticleState.placeholder(scene.bound.state_layout, method.num_particles)
    return Cloud(state, jnp.zeros((method.num_particles, num_derivatives)))


def predict(method: ParticleFilter, target: Target, cloud: Cloud, key: Array) -> Cloud:
    """Resample and move, with the derivative that the method's `gradient` gives. A new target starts afresh."""
    uniform = jnp.full(method.num_particles, -math.log(method.num_particles), cloud.derivative.dtype)
    log_weights, derivative = _trees.select(
        target.index == 0,
        (uniform, jnp.zeros_like(cloud.derivative)),
        (cloud.state.log_weights, cloud.derivative),
    )

    def mutate(log_weights: Array) -> tuple[Array, PyTree]:
        state = cloud.state.replace(log_weights=log_weights)
        children = target.branch(lambda target: method._mutate(target, state, key).cloud)
        return children.log_weights, children.particles

    log_weights, derivative, particles = jax.vmap(
        lambda column: jax.jvp(mutate, (log_weights,), (column,), has_aux=True), 1, (None, 1, None)
    )(derivative)
    return Cloud(cloud.state.replace(particles=particles, log_weights=log_weights), derivative)


def weigh(target: Target, cloud: Cloud, log_likelihoods: Array) -> tuple[Cloud, Estimate, Array]:
    """Weigh the readings in, raised to a power below 1 if they would leave too few particles.

    Until the nodes are roughly located their readings disagree, and no particle explains them all.
    """
    least = min(_LEAST_ESS * len(log_likelihoods), 30.0)
    log_weights, power = temper(cloud.state.log_weights, log_likelihoods, least)
    state, estimate = cloud.state.weigh(cloud.state.particles, log_weights, target.period)
    return cloud._replace(state=state), estimate, power


def absorb(cloud: Cloud, gradients: Array, power: Array) -> tuple[Cloud, Array]:
    """Add the (N, j) gradients of the log-likelihood to a weighed cloud's derivative. Also gives the score."""
    derivative = jnp.where(cloud.weights[:, None] > 0, cloud.derivative + power * gradients, 0.0)
    score = cloud.mean_of(cloud.derivative + gradients)
    return cloud._replace(derivative=derivative - cloud.mean_of(derivative)[None]), score


def temper(log_weights: Array, log_likelihoods: Array, least_ess: float) -> tuple[Array, Array]:
    """The updated log weights, at about the largest power up to 1 that keeps this ESS; and that power.

    Readings that every particle rules out are left out, with a power of 0.
    """
    impossible = jnp.max(log_weights + log_likelihoods) == -jnp.inf
    log_likelihoods = jnp.where(impossible, 0.0, log_likelihoods)

    def is_enough(power: Array | float) -> Array:
        return _weighted.exponentiate(log_weights + power * log_likelihoods).ess >= least_ess

    def bisect() -> Array:
        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(bounds[0] * bounds[1])
            return _trees.select(is_enough(middle), (middle, bounds[1]), (bounds[0], middle))

        return lax.fori_loop(0, 8, halve, (_trees.as_float(_WEAKEST_POWER), jnp.ones(())))[0]

    power = lax.cond(is_enough(1.0), lambda: jnp.ones(()), bisect)
    return log_weights + power * log_likelihoods, jnp.where(impossible, 0.0, power)


def sense(scene: Scene, target: Target, unknowns: Array, free: Array, states: PyTree) -> tuple[Array, Array]:
    """A node's log-likelihood at each state, and its (N, q) gradient in the node's unknowns."""
    values, gradients = jax.vmap(
        lambda x: jax.value_and_grad(lambda unknowns: scene.log_likelihood(target, target.y, unknowns, x))(
            unknowns
        )
    )(states)
    return values, jnp.where((values != -jnp.inf)[:, None] & target.is_observed, gradients * free[None], 0.0)


def information(
    scene: Scene, target: Target, unknowns: Array, free: Array, cloud: Cloud, key: Array
) -> Array:
    """A node's (q, q) Fisher information given the state, from readings simulated at some particles."""
    pick_key, reading_key = _random.split(key)
    picks = resampling.systematic(pick_key, cloud.weights, _NUM_INFORMATION_DRAWS)
    states = _trees.take(cloud.state.particles, picks)
    drawn = draw_each(lambda x: scene.sensor(target, unknowns, x), reading_key, states).values

    def score(x: PyTree, y: PyTree) -> Array:
        y = jax.tree.map(lambda real, simulated: jnp.where(jnp.isnan(real), real, simulated), target.y, y)
        return jax.grad(scene.log_likelihood, 2)(target, scene.add_bias(y, unknowns), unknowns, x)

    scores = jnp.where(target.is_observed, jax.vmap(score)(states, drawn) * free[None], 0.0)
    return matmul(scores.T, scores) / _NUM_INFORMATION_DRAWS


def follow(scene: Scene, cloud: Cloud, motion: Array) -> Cloud:
    """Move the particles as their mean would move. The last columns of the derivative are the motions'."""
    positions = jax.vmap(scene.locate)(cloud.state.particles)
    change = matmul(cloud.derivative[:, -len(motion) :], motion)
    shift = cloud.mean_of(change[:, None] * (positions - cloud.mean_of(positions)[None]))
    particles = jax.vmap(scene.shift, (0, None))(cloud.state.particles, shift)
    return cloud._replace(state=cloud.state.replace(particles=particles))


def check_bootstrap(method: ParticleFilter) -> ParticleFilter:
    """The method with the gradient that suits a long run. Raises if it has parts that need one likelihood."""
    from_prior = isinstance(method.proposal, Prior) and method.move is None and method.look_ahead is None
    if not from_prior:
        raise ValueError(
            "In a network the particles are drawn before the messages arrive, so the filter can have no "
            "proposal, look_ahead or move. Use sj.ParticleFilter(n), or sj.Kalman()."
        )
    return method._preferring(PaRISWherePossible())

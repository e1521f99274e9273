"""Conditional SMC: a Markov kernel on state paths that leaves the smoothing distribution invariant.

Andrieu, Doucet and Holenstein 2010, Particle Markov Chain Monte Carlo Methods; Lindsten, Jordan and Schön
2014, Particle Gibbs with Ancestor Sampling, Algorithm 2.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import _layout, _loop, _random, _trees, resampling
from smcjax._target import BoundModel
from smcjax.model import Model


def conditional_smc(
    model: Model,
    observations: PyTree,
    inputs: PyTree,
    restarts: Array,
    reference: PyTree,
    key: Array,
    *,
    num_particles: int,
    ancestor_sampling: bool,
    has_reference: Array | bool = True,
) -> PyTree:
    """A new path, from a bootstrap filter whose particle 0 is held to the `reference` path.

    The (T,) booleans `restarts` mark the first row of each series. Resampling is multinomial and happens at
    every step. Memory is of order N T.
    """
    bound = BoundModel(model, _trees.take(inputs, 0))
    is_held = (jnp.arange(num_particles) == 0) & has_reference
    filter_key, last_key = _random.split(key)

    def step(cloud: tuple[PyTree, Array], row: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        (parents, log_weights), (index, restart, y, u, held) = cloud, row
        target = bound.at(jnp.where(restart, 0, index), y, u)
        selection_key, ancestor_key, proposal_key = _random.split(_random.fold_in(filter_key, index), 3)
        held_ancestor = jnp.zeros(1, jnp.int32)
        if ancestor_sampling:
            log_priors = jax.vmap(lambda parent: target.prior(parent).log_prob(held))(parents)
            held_ancestor = _choose(ancestor_key, log_weights + jnp.where(restart, 0.0, log_priors), 1)
        ancestors = jnp.where(is_held, held_ancestor, _choose(selection_key, log_weights, num_particles))
        draws = target.branch(lambda now: now.sample_prior(proposal_key, _trees.take(parents, ancestors)))
        particles = _trees.select(is_held, jax.tree.map(lambda leaf: leaf[None], held), draws.values)
        return (particles, jax.vmap(target.log_likelihood)(particles)), (particles, ancestors)

    start = (_trees.zeros(bound.state_layout, (num_particles,)), jnp.zeros(num_particles))
    rows = (jnp.arange(len(restarts)), restarts, observations, inputs, reference)
    (_, log_weights), history = _loop.scan(step, start, rows)

    def trace_back(chosen: Array, generation: tuple[PyTree, Array]) -> tuple[Array, PyTree]:
        particles, ancestors = generation
        return ancestors[chosen], _trees.take(particles, chosen)

    return lax.scan(trace_back, _choose(last_key, log_weights, 1)[0], history, reverse=True)[1]


def log_joint(
    model: Model, observations: PyTree, inputs: PyTree, restarts: Array, path: PyTree, *, initial: bool
) -> Array:
    """The log density of a path and its observations, with or without the terms for initial states."""
    bound = BoundModel(model, _trees.take(inputs, 0))

    def term(restart: Array, parent: PyTree, x: PyTree, y: PyTree, u: PyTree) -> Array:
        target = bound.at(jnp.ones((), int), y, u)
        first = _layout.call(model, "initial").log_prob(x) if initial else 0.0
        return jnp.where(restart, first, target.prior(parent).log_prob(x)) + target.log_likelihood(x)

    parents = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), path)
    return jax.vmap(term)(restarts, parents, path, observations, inputs).sum()


def _choose(key: Array, log_weights: Array, count: int) -> Array:
    """Independent draws by weight; uniform ones if every weight is zero, as before the first valid path."""
    usable = jnp.isfinite(log_weights)
    weights = jnp.where(usable, jnp.exp(log_weights - log_weights.max(where=usable, initial=-jnp.inf)), 0.0)
    return resampling.multinomial(key, jnp.where(usable.any(), weights, 1.0), count)

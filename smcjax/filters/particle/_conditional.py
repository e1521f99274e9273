"""Conditional SMC: a Markov kernel on state paths that leaves the smoothing distribution invariant.

Andrieu, Doucet and Holenstein 2010, Particle Markov Chain Monte Carlo Methods; Lindsten, Jordan and Schön
2014, Particle Gibbs with Ancestor Sampling, Algorithm 2.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _loop, _random, _trees
from smcjax.filters.particle._filter import Children, ParticleFilter
from smcjax.filters.particle._selection import Parents
from smcjax.filters.particle._smoother import consecutive
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target
from smcjax.resampling._weights import log_product, reweight


def conditional_smc(
    model: Model,
    method: ParticleFilter,
    series: Series,
    reference: PyTree,
    key: Array,
    *,
    ancestor_sampling: bool,
    has_reference: Array | bool = True,
) -> PyTree:
    """A new path, from the method's stages with particle 0 held to the `reference` path.

    Resampling is multinomial and happens at every step. Memory is of order N T.
    """
    bound, num_particles = BoundModel(model, _trees.take(series.inputs, 0)), method.num_particles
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
        chosen = Parents(
            _trees.take(parents, ancestors), jnp.zeros(num_particles), ancestors, jnp.array(True)
        )

        def propagate(target: Target) -> Children:
            children = method.propagate(target, chosen, None, proposal_key)
            held_ratio = method.proposal.log_ratio(target, _trees.take(chosen.particles, 0), held)
            return children._replace(
                particles=_trees.select(
                    is_held, jax.tree.map(lambda leaf: leaf[None], held), children.particles
                ),
                log_weights=jnp.where(is_held, held_ratio, children.log_weights),
                noise=None,
            )

        children = target.branch(propagate)
        log_weights = log_product(children.log_weights, method.log_potentials(target, children))
        return (children.particles, log_weights), (children.particles, ancestors)

    start = (_trees.zeros(bound.state_layout, (num_particles,)), jnp.zeros(num_particles))
    rows = (jnp.arange(series.num_steps), series._restarts, series.observations, series.inputs, reference)
    (_, log_weights), history = _loop.scan(step, start, rows)

    def trace_back(chosen: Array, generation: tuple[PyTree, Array]) -> tuple[Array, PyTree]:
        particles, ancestors = generation
        return ancestors[chosen], _trees.take(particles, chosen)

    return lax.scan(trace_back, _choose(last_key, log_weights, 1)[0], history, reverse=True)[1]


def log_joint(model: Model, series: Series, path: PyTree, *, initial: bool) -> Array:
    """The log density of a path and its observations, with or without the terms for initial states."""
    bound = BoundModel(model, _trees.take(series.inputs, 0))

    def term(restart: Array, parent: PyTree, x: PyTree, y: PyTree, u: PyTree) -> Array:
        target = bound.at(jnp.ones((), int), y, u)
        first = _layout.call(model, "initial").log_prob(x) if initial else 0.0
        return jnp.where(restart, first, target.prior(parent).log_prob(x)) + target.log_likelihood(x)

    return jax.vmap(term)(
        jnp.asarray(series._restarts), *consecutive(path), series.observations, series.inputs
    ).sum()


def _choose(key: Array, log_weights: Array, count: int) -> Array:
    """Independent draws by weight; uniform ones if every weight is zero, as before the first valid path."""
    weights = reweight(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)).weights
    return resampling.multinomial(key, weights.relative, count)

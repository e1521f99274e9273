"""Particle smoothers whose cost is linear in the number of particles.

Backward sampling is that of Godsill, Doucet and West (2004), with each draw made by a few Metropolis steps
that start at the true ancestor (Bunch and Godsill 2013; Dau and Chopin 2023). Fixed-lag smoothing follows
Kitagawa and Sato (2001).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import _loop, _random, _trees, _weighted
from smcjax._target import BoundModel, Target
from smcjax.distributions._base import nan_unless
from smcjax.filters._method import Method, advance
from smcjax.filters._states import ParticleState
from smcjax.gradients._backward import candidate_parents

_NUM_METROPOLIS_STEPS = 4


def sample_paths(
    bound: BoundModel, history: ParticleState, inputs: PyTree, key: Array, num_paths: int
) -> PyTree:
    """(T, num_paths, ...) draws of the path. With no transition density they are the ancestral lines."""
    is_last = jnp.roll(history.step, -1) != history.step + 1
    next_inputs = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), inputs)

    def step(
        later: tuple[PyTree, Array], row: tuple[ParticleState, PyTree, Array, Array]
    ) -> tuple[Any, PyTree]:
        (successors, chosen), (state, u, is_last, index) = later, row
        candidate_key, accept_key = _random.split(_random.fold_in(key, index))
        candidates = candidate_parents(candidate_key, state.log_weights, _NUM_METROPOLIS_STEPS, num_paths)
        target = bound.at(state.step, None, u)

        def log_priors(rows: Array) -> Array:
            parents = _trees.take(state.particles, rows)
            return jax.vmap(lambda parent, child: target.prior(parent).log_prob(child))(parents, successors)

        def metropolis(current: tuple[Array, Array], trial: tuple[Array, Array]) -> tuple[Any, None]:
            rows, count = trial
            proposed = log_priors(rows)
            accepted = jnp.log(_random.uniform(accept_key, (num_paths,), count)) < proposed - current[1]
            return _trees.select(accepted, (rows, proposed), current), None

        if target.prior(_trees.take(state.particles, 0)).has_density is not False:
            trials = (jnp.stack(candidates), jnp.arange(len(candidates)))
            (chosen, _), _ = lax.scan(metropolis, (chosen, log_priors(chosen)), trials)
        chosen = jnp.where(is_last, candidates[0], chosen)
        states = _trees.take(state.particles, chosen)
        return (states, _trees.take(state.ancestors, chosen)), states

    start = (_trees.zeros(bound.state_layout, (num_paths,)), jnp.zeros(num_paths, jnp.int32))
    rows = (history, next_inputs, is_last, jnp.arange(len(is_last)))
    return lax.scan(step, start, rows, reverse=True)[1]


def log_joint_terms(
    bound: BoundModel, steps: Array, parents: PyTree, children: PyTree, observations: PyTree, inputs: PyTree
) -> Array:
    """The (T, M) values of log p(x_t, y_t | x_{t-1}) at (T, M, ...) pairs. `steps` count from 0."""

    def at_step(row: tuple[Array, PyTree, PyTree, PyTree, PyTree]) -> Array:
        index, y, u, *pairs = row

        def terms(target: Target) -> Array:
            def one(parent: PyTree, child: PyTree) -> Array:
                prior = target.prior(parent)
                # A known initial state has no density, and adds nothing.
                if target.is_first:
                    log_prior = prior.differentiate_at(child, pathwise=False, own_draw=False)[1]
                else:
                    log_prior = prior.log_prob(child) * nan_unless(prior.has_density, 1.0)
                return log_prior + target.log_likelihood(child)

            return jax.vmap(one)(*pairs)

        return bound.at(index, y, u).branch(terms)

    return lax.map(at_step, (steps, observations, inputs, parents, children))


def fixed_lag(
    method: Method,
    bound: BoundModel,
    state: ParticleState,
    observations: PyTree,
    inputs: PyTree,
    key: Array,
    lag: int,
) -> tuple[ParticleState, tuple[PyTree, PyTree]]:
    """The last filter, and each step's mean and variance from the ancestral lines `lag` steps later."""
    period = bound.at(state.step, None, _trees.take(inputs, 0)).period

    def moments(state: ParticleState, particles: PyTree) -> tuple[PyTree, PyTree]:
        return _weighted.moments(_weighted.exponentiate(state.log_weights), particles, period)

    def step(carry: tuple[Any, PyTree], row: tuple[PyTree, PyTree]) -> tuple[Any, Any]:
        state: Any
        state, _ = advance(method, bound, carry[0], *row, key)
        lines = jax.tree.map(
            lambda old, new: jnp.concatenate([old[:, 1:], new[:, None]], axis=1),
            _trees.take(carry[1], state.ancestors),
            state.particles,
        )
        return (state, lines), moments(state, jax.tree.map(lambda leaf: leaf[:, 0], lines))

    lines = _trees.zeros(bound.state_layout, (len(state.log_weights), lag + 1))
    (state, lines), oldest = _loop.scan(step, (state, lines), (observations, inputs))
    rest = jax.vmap(lambda particles: moments(state, particles), in_axes=1)(lines)
    return state, jax.tree.map(lambda early, late: jnp.concatenate([early[lag:], late[1:]]), oldest, rest)

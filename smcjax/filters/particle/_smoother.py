"""Particle smoothers whose cost is linear in the number of particles.

Forward filtering, backward sampling (FFBS) is that of
Godsill, Doucet and West (2004), with each draw made by a few Metropolis steps
that start at the true ancestor (Bunch and Godsill 2013; Dau and Chopin 2023). Fixed-lag smoothing follows
Kitagawa and Sato (2001).
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax._numerics import _exchange, _loop, _random, _sharding, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax.distributions._base import nan_unless
from smcjax.distributions._deterministic import has_deterministic_part
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._health import Health, take_health
from smcjax.filters._method import Method, advance
from smcjax.filters._results import Filtered, SmoothResult
from smcjax.filters._states import ParticleState
from smcjax.gradients._backward import candidate_parents, dealt_candidates
from smcjax.gradients._path import PathSpace
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target
from smcjax.resampling import _moments, _weights
from smcjax.resampling._draws import move_paths

NUM_METROPOLIS_STEPS = 4
MANY_PATHS = 50


class _Choice(NamedTuple):
    """A particle for each path."""

    rows: Array
    held: tuple[PyTree, Array] | None  # the particles and their ancestors


class ParticleMethod(Method):
    """A method whose state is a `ParticleState` with ancestors, and so can be smoothed."""

    @property
    def _mesh(self) -> Mesh | None:
        """The devices that share the particles."""
        return getattr(self, "mesh", None)

    @declares(Capability.JOINED_SERIES)
    def smooth(
        self,
        model: Model,
        filtered: Filtered,
        key: Array,
        *,
        num_paths: int | None = None,
        lag: int | None = None,
    ) -> SmoothResult:
        if not self.has_genealogy:
            raise TypeError(
                f"This {type(self).__name__} keeps no record of its particles' ancestors, so it cannot "
                "smooth. Use a resampler that copies particles, such as the default."
            )
        bound = BoundModel(model, _trees.take(filtered.series.inputs, 0))
        if lag is None:
            num_paths = num_paths or len(filtered.state.log_weights)
            return backward_sampling(bound, filtered, key, num_paths, self._mesh)
        # Only a derivative that follows the ancestral lines is right for their earlier states.
        method = self._preferring(PathSpace())
        state, moments, health = fixed_lag(method, bound, filtered.series, filtered.key, lag, self._mesh)
        if not isinstance(getattr(method, "gradient", None), PathSpace):
            message = (
                "A fixed-lag smoother can be differentiated only with sj.ParticleFilter's default gradient."
            )
            moments = jax.tree.map(lambda leaf: refuse_derivative(leaf, message), moments)
        return SmoothResult(
            *moments, log_likelihood=state.log_likelihood, failed_at=state.failed_at, health=health
        )


def backward_sampling(
    bound: BoundModel, filtered: Filtered, key: Array, num_paths: int, mesh: Mesh | None
) -> SmoothResult:
    """Paths by FFBS, and their moments with the derivative of Fisher's identity."""
    series = filtered.series
    num_drawn = num_paths if mesh is None else num_paths + -num_paths % mesh.size
    target = bound.at(filtered.state.step, None, _trees.take(series.inputs, series.num_steps - 1))
    prior = target.prior(_trees.take(filtered.state.particles, 0))
    # One ancestral line is a valid draw of the path, which is all that a posterior sampler asks for.
    if prior.has_density is False and has_deterministic_part(prior) and num_paths > 1:
        raise TypeError(
            "Backward sampling (FFBS) needs the transition's density, and sj.Deterministic has none. Pass "
            "lag=, such as lag=20, for a fixed-lag smoother."
        )
    paths, rows = sample_paths(*stop_gradient((bound, filtered.history, series.inputs)), key, num_drawn, mesh)
    if prior.has_density is False or not prior.has_fixed_support:
        message = (
            "Backward sampling has no derivative without a transition density on a fixed support. Pass lag=."
        )
        differentiable = eqx.filter((bound.model, series.inputs), eqx.is_inexact_array)
        log_joint = refuse_derivative(_trees.flatten((differentiable, 0.0)).sum(), message)
    else:
        log_joint = log_joint_terms(bound, series, *consecutive(paths)).sum(axis=0)
    # The paths stay still, and the derivative of their density goes into equal weights.
    equal = jnp.zeros(num_drawn)
    if num_drawn > num_paths:  # the rest only even out the devices' shares
        equal = jnp.where(_sharding.shard(jnp.arange(num_drawn), mesh) < num_paths, 0.0, -jnp.inf)
    log_weights = with_derivative(equal, log_joint)
    weights = _weights.exponentiate(log_weights)
    mean, variance = jax.vmap(lambda states: _moments.moments(weights, states, target._space))(paths)
    count = len(filtered.state.log_weights)
    health = filtered.health
    # A few paths are expected to pass few particles.
    if num_paths >= min(count, MANY_PATHS):
        health = _with_ancestors(
            health, jax.vmap(lambda own: _weights.ess_by_group(weights.relative, own, count, mesh))(rows)
        )
    paths = move_paths(paths, log_weights, target._space.periods)
    return SmoothResult(mean, variance, jax.tree.map(lambda leaf: leaf[:, :num_paths], paths), health=health)


def _with_ancestors(health: Health, ess: Array) -> Health:
    return dataclasses.replace(
        health, ancestor_ess=ess if health.ancestor_ess is None else jnp.minimum(health.ancestor_ess, ess)
    )


def consecutive(paths: PyTree) -> tuple[PyTree, PyTree]:
    """Each step's parents and children. The first parents are placeholders."""
    return jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), paths), paths


def sample_paths(
    bound: BoundModel, history: ParticleState, inputs: PyTree, key: Array, num_paths: int, mesh: Mesh | None
) -> PyTree:
    """(T, num_paths, ...) draws of the path, and their rows. With no density, the ancestral lines."""
    is_last = jnp.roll(history.step, -1) != history.step + 1
    next_inputs = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), inputs)

    def step(
        later: tuple[PyTree, Array], row: tuple[ParticleState, PyTree, Array, Array]
    ) -> tuple[Any, PyTree]:
        (successors, chosen), (state, u, is_last, index) = later, row
        candidate_key, accept_key = _random.split(_random.fold_in(key, index))
        target, cloud = bound.at(state.step, None, u), (state.particles, state.ancestors)
        # A choice is a row, and on a mesh also what that row holds, since it may lie on another device.
        if mesh is None:
            drawn = candidate_parents(candidate_key, state.log_weights, NUM_METROPOLIS_STEPS, num_paths)
            current, *candidates = (_Choice(rows, None) for rows in (chosen, *drawn))
        else:
            everyone = _Choice(jnp.arange(len(state.ancestors), dtype=jnp.int32), cloud)
            current = _Choice(chosen, _exchange.take(mesh, cloud, chosen))
            candidates = dealt_candidates(
                mesh, candidate_key, state.log_weights, everyone, NUM_METROPOLIS_STEPS, num_paths
            )

        def look_up(choice: _Choice) -> tuple[PyTree, Array]:
            return choice.held or _trees.take(cloud, choice.rows)

        def log_priors(choice: _Choice) -> Array:
            parents = look_up(choice)[0]
            return jax.vmap(lambda parent, child: target.prior(parent).log_prob(child))(parents, successors)

        def metropolis(current: tuple[_Choice, Array], trial: tuple[_Choice, Array]) -> tuple[Any, None]:
            choice, count = trial
            proposed = log_priors(choice)
            accepted = jnp.log(_random.uniform(accept_key, (num_paths,), count)) < proposed - current[1]
            return _trees.select(accepted, (choice, proposed), current), None

        if target.prior(_trees.take(state.particles, 0)).has_density is not False:
            trials = (jax.tree.map(lambda *sets: jnp.stack(sets), *candidates), jnp.arange(len(candidates)))
            (current, _), _ = lax.scan(metropolis, (current, log_priors(current)), trials)
        current = _sharding.shard(_trees.select(is_last, candidates[0], current), mesh)
        states, ancestors = look_up(current)
        return (states, ancestors), (states, current.rows)

    start = (_trees.zeros(bound.state_layout, (num_paths,)), jnp.zeros(num_paths, jnp.int32))
    rows = (history, next_inputs, is_last, jnp.arange(len(is_last)))
    return lax.scan(step, start, rows, reverse=True)[1]


def log_joint_terms(bound: BoundModel, series: Series, parents: PyTree, children: PyTree) -> Array:
    """The (T, M) values of log p(x_t, y_t | x_{t-1}) at (T, M, ...) pairs."""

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

    return lax.map(
        at_step, (np.where(series._restarts, 0, 1), series.observations, series.inputs, parents, children)
    )


def fixed_lag(
    method: Method, bound: BoundModel, series: Series, key: Array | None, lag: int, mesh: Mesh | None
) -> tuple[ParticleState, tuple[PyTree, PyTree], Health]:
    """The last filter, and each step's mean and variance from the ancestral lines `lag` steps later."""
    state: Any = method.init(bound.model)
    observations, inputs = series.observations, series.inputs
    space = bound.at(state.step, None, _trees.take(inputs, 0))._space

    count = len(state.log_weights)

    def summarise(state: ParticleState, particles: PyTree, rows: Array) -> tuple[PyTree, ...]:
        weights = _weights.exponentiate(state.log_weights)
        ess = _weights.ess_by_group(weights.relative, rows, count, mesh)
        return *_moments.moments(weights, particles, space), ess

    def step(carry: tuple[Any, PyTree], row: tuple[PyTree, PyTree]) -> tuple[Any, Any]:
        state: Any
        state, estimate = advance(method, bound, carry[0], *row, key)
        lines = jax.tree.map(
            lambda old, new: jnp.concatenate([old[:, 1:], new[:, None]], axis=1),
            _exchange.take(mesh, carry[1], state.ancestors),
            (state.particles, jnp.arange(count, dtype=jnp.int32)),
        )
        return (state, lines), (summarise(state, *jax.tree.map(lambda leaf: leaf[:, 0], lines)), estimate)

    lines = _trees.zeros((bound.state_layout, state.step), (count, lag + 1))
    (state, lines), (oldest, estimates) = _loop.scan(step, (state, lines), (observations, inputs))
    rest = jax.vmap(lambda line: summarise(state, *line), in_axes=1)(lines)
    mean, variance, ess = jax.tree.map(
        lambda early, late: jnp.concatenate([early[lag:], late[1:]]), oldest, rest
    )
    health, _ = take_health(
        estimates.diagnostics, estimates.ess, observations, jnp.arange(series.num_steps), count
    )
    return state, (mean, variance), _with_ancestors(health, ess)

"""A particle filter in which each particle carries parameters of its own, as iterated filtering needs."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._fused._cloud import Schedule, run_cloud
from smcjax._fused._recipe import Family, Moved, Place, Recipe
from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._dependence import depends_on
from smcjax._numerics._linalg import matmul
from smcjax.distributions._base import Distribution, nan_unless
from smcjax.filters._fusing import fuse
from smcjax.filters.particle import _fused
from smcjax.filters.particle._filter import Children, ParticleFilter
from smcjax.filters.particle._selection import Parents
from smcjax.learning._problem import Problem
from smcjax.learning._space import ParameterSpace
from smcjax.model import _layout
from smcjax.model._target import BoundModel, Target
from smcjax.proposals._base import Proposal, Proposed, propose
from smcjax.proposals._prior import is_prior
from smcjax.resampling._base import as_resampler, equal_log_weights
from smcjax.resampling._weights import reweight


class _SwarmTarget(Target):
    """Its laws are conditioned on a pair of (coordinates, state), and draw a state."""

    space: ParameterSpace = eqx.field(kw_only=True)

    def of(self, coordinates: Array) -> Target:
        """The same step, for one particle's model."""
        bound = BoundModel(self.space.model(self.model, coordinates), self.u)
        return Target(bound, self.index, self.y, self.u, self.is_first, _is_branched=self._is_branched)

    def prior(self, parent: tuple[Array, PyTree]) -> Distribution:
        model = self.space.model(self.model, parent[0])
        return (
            _layout.call(model, "initial")
            if self.is_first
            else _layout.call(model, "transition", parent[1], self.u)
        )

    def observation(self, x: tuple[Array, PyTree]) -> Distribution:
        return _layout.call(self.space.model(self.model, x[0]), "observation", x[1], self.u)


class _ForEachModel(Proposal):
    """A proposal that reads the model itself, run for one particle at a time."""

    proposal: Proposal

    def propose(self, target: Any, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        def one(index: Array, coordinates: Array, parent: PyTree) -> Proposed:
            alone = jax.tree.map(lambda leaf: leaf[None], parent)
            drawn = propose(
                self.proposal, target.of(coordinates), _random.fold_in(key, index), alone, jnp.zeros(1)
            )
            return Proposed(*_trees.take((drawn.particles, drawn.log_ratios), 0))

        return jax.vmap(one)(jnp.arange(len(log_weights)), *parents)


def filter_swarm(
    problem: Problem, method: ParticleFilter, factor: Array, key: Array, swarm: Array
) -> tuple[Array, Array]:
    """One pass with the (N, d) perturbed coordinates: their final values, and the log-likelihood.

    Over the whole pass the walk has the covariance `factor` times its transpose.
    """
    bound = BoundModel(problem.template, _trees.take(problem.series.inputs, 0))
    one_pass = _Pass(problem, method, bound, _initial_only(problem, bound), factor, key, swarm)
    return fuse(method.fused, one_pass.in_kernel, one_pass.by_xla)[0]


class _Row(NamedTuple):
    step: Array
    restarts: Array  # whether a series begins here
    y: PyTree
    u: PyTree


@dataclasses.dataclass(frozen=True)
class _Pass:
    """At each step the coordinates walk, the particles move and are weighed, and both are resampled."""

    problem: Problem
    method: ParticleFilter
    bound: BoundModel
    is_initial: np.ndarray
    factor: Array
    key: Array
    swarm: Array

    @property
    def rows(self) -> _Row:
        series = self.problem.series
        return _Row(
            jnp.arange(series.num_steps), jnp.asarray(series._restarts), series.observations, series.inputs
        )

    def keys(self, step: Array | int) -> tuple[Array, ...]:
        """For the walk, the move and the resampling."""
        return _random.split(_random.fold_in(self.key, step), 3)

    def walk(self, row: _Row, noise: Array) -> Array:
        """The steps of the coordinates, from (N, d) standard normal draws."""
        series = self.problem.series
        # Only the first step of a series selects among initial values; later noise would just blur them.
        shares = jnp.where(
            self.is_initial, row.restarts / math.sqrt(len(series._starts)), 1 / math.sqrt(series.num_steps)
        )
        return shares[None] * matmul(noise, self.factor.T)

    def target(self, row: _Row) -> _SwarmTarget:
        step = self.bound.at(jnp.where(row.restarts, 0, 1), row.y, row.u)
        return _SwarmTarget(**vars(step), space=self.problem.space)

    def by_xla(self) -> tuple[Array, Array]:
        method, count, resampler = self.method, len(self.swarm), as_resampler(self.method.resampler)
        if not is_prior(method.proposal):
            method = eqx.tree_at(lambda method: method.proposal, method, _ForEachModel(method.proposal))

        def step(cloud: tuple[Array, PyTree, Array], row: _Row) -> tuple[PyTree, Array]:
            swarm, states, log_weights = cloud
            walk_key, propose_key, resample_key = self.keys(row.step)
            swarm += self.walk(row, _random.normal(walk_key, swarm.shape))
            target, parents = self.target(row), Parents.everyone((swarm, states), log_weights)
            children: Children = target.branch(
                lambda target: method.propagate(target, parents, None, propose_key)
            )
            children = children._replace(particles=(swarm, children.particles))
            # A walk may stray where the model is not valid, so only NaN in every particle ends the pass.
            updated = children.log_weights + method.log_potentials(target, children)
            product = reweight(jnp.where(jnp.isfinite(updated), updated, -jnp.inf))
            increment = jnp.where(
                jnp.isnan(updated).all(), jnp.nan, product.weights.log_total - math.log(count)
            )
            chances = product.log_weights - product.peak
            chosen, log_weights, _, _ = resampler._select(
                target, resample_key, children.particles, chances, None
            )
            return (*chosen, log_weights + math.log(count)), increment

        start = (self.swarm, _trees.zeros(self.bound.state_layout, (count,)), jnp.zeros(count))
        (swarm, _, _), increments = _loop.scan(step, start, self.rows)
        return swarm, increments.sum()

    def in_kernel(self) -> tuple[tuple[Array, Array], str]:
        """A particle is its coordinates, its state, and whether the model was valid there."""
        _fused.require_fusable(self.method, ParticleFilter)
        rows, count = self.rows, len(self.swarm)

        def schedule(row: _Row) -> Schedule:
            # The kernel resamples as a step begins, for the step before.
            offset, dither = _random.bits(self.keys(row.step - 1)[2], ())
            return Schedule(row.restarts, row.step == 0, offset, dither, offset)

        recipe = Recipe(
            first=functools.partial(self._move_one, True),
            later=functools.partial(self._move_one, False),
            summands=lambda _, particle: _trees.as_float(particle[2])[None],
        )
        particles = (self.swarm, _trees.zeros(self.bound.state_layout, (count,)), jnp.ones(count, bool))
        found, kernel = run_cloud(
            recipe, rows, jax.vmap(schedule)(rows), (particles, equal_log_weights(count)), 1.0
        )
        survivors = resampling.systematic(self.keys(len(rows.step) - 1)[2], jnp.exp(found.log_weights))
        increments = nan_unless(found.means[:, 0] > 0, found.increments)
        return (_trees.take(found.particles[0], survivors), increments.sum()), kernel

    def _move_one(self, is_first: bool, row: _Row, place: Place, family: Family) -> Moved:
        (swarm, states, _), size = family.particles, self.swarm.shape[1]
        walk_key, propose_key, _ = self.keys(row.step)
        entries = place.number * size + np.arange(size, dtype=np.uint32)
        swarm += self.walk(row, _random.normal_of(*_random.threefry(walk_key, entries, jnp.uint32(0)))[None])
        step = dataclasses.replace(self.target(row), is_first=is_first, _is_branched=True).of(swarm[0])
        target = _fused.OneParticle(**vars(step), place=place, count=len(self.swarm))
        own_key = _fused.proposal_key(self.method, propose_key, place)
        children = self.method.propagate(target, Parents.everyone(states, family.log_weights), None, own_key)
        (updated,) = children.log_weights + self.method.log_potentials(target, children)
        particle = (swarm[0], _trees.take(children.particles, 0), ~jnp.isnan(updated))
        return Moved(particle, jnp.zeros(()), jnp.where(jnp.isfinite(updated), updated, -jnp.inf))


def belonging_to(name: str, space: ParameterSpace) -> np.ndarray:
    return np.array([own == name or own.startswith((name + "[", name + ".")) for own in space.names])


def _initial_only(problem: Problem, bound: BoundModel) -> np.ndarray:
    """Which coordinates belong to parameters that only the initial distribution reads."""
    space, key = problem.space, jax.random.key(0)
    values = space.values(jnp.zeros(space.size))
    x, (y, u) = (
        _trees.zeros(bound.state_layout),
        _trees.take((problem.series.observations, problem.series.inputs), 0),
    )
    y = bound.at(jnp.zeros((), int), y, u).y

    def first(model: Any) -> PyTree:
        return _layout.call(model, "initial").sample(key)

    def later(model: Any) -> PyTree:
        observation = _layout.call(model, "observation", x, u)
        return _layout.call(model, "transition", x, u).sample(key), observation.observed_log_prob(y)

    def reads(use: Any, name: str) -> bool:
        return depends_on(
            lambda value: use(space.fill(problem.template, values | {name: value})), values[name]
        )

    flags = np.zeros(space.size, bool)
    for name in values:
        if reads(first, name) and not reads(later, name):
            flags |= belonging_to(name, space)
    return flags

"""A particle filter in which each particle carries parameters of its own, as iterated filtering needs."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._dependence import depends_on
from smcjax._numerics._linalg import matmul
from smcjax.distributions._base import Distribution
from smcjax.filters.particle._filter import Children, ParticleFilter
from smcjax.filters.particle._selection import Parents
from smcjax.learning._problem import Problem
from smcjax.learning._space import ParameterSpace
from smcjax.model import _layout
from smcjax.model._target import BoundModel, Target
from smcjax.proposals._base import Proposal, Proposed, propose
from smcjax.proposals._prior import Prior
from smcjax.resampling._base import as_resampler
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
    series, count = problem.series, len(swarm)
    bound = BoundModel(problem.template, _trees.take(series.inputs, 0))
    is_initial, resampler = _initial_only(problem, bound), as_resampler(method.resampler)
    if not isinstance(method.proposal, Prior):
        method = eqx.tree_at(lambda method: method.proposal, method, _ForEachModel(method.proposal))

    def step(
        cloud: tuple[Array, PyTree, Array], row: tuple[Array, Array, PyTree, PyTree]
    ) -> tuple[PyTree, Array]:
        (swarm, states, log_weights), (index, restart, y, u) = cloud, row
        walk_key, propose_key, resample_key = _random.split(_random.fold_in(key, index), 3)
        # Only the first step of a series selects among initial values; later noise would just blur them.
        shares = jnp.where(
            is_initial, restart / math.sqrt(len(series._starts)), 1 / math.sqrt(series.num_steps)
        )
        swarm += shares[None] * matmul(_random.normal(walk_key, swarm.shape), factor.T)

        target = _SwarmTarget(**vars(bound.at(jnp.where(restart, 0, 1), y, u)), space=problem.space)
        parents = Parents.everyone((swarm, states), log_weights)
        children: Children = target.branch(
            lambda target: method.propagate(target, parents, None, propose_key)
        )
        children = children._replace(particles=(swarm, children.particles))
        # A walk may stray where the model is not valid, so only NaN in every particle ends the pass.
        updated = children.log_weights + method.log_potentials(target, children)
        product = reweight(jnp.where(jnp.isfinite(updated), updated, -jnp.inf))
        increment = jnp.where(jnp.isnan(updated).all(), jnp.nan, product.weights.log_total - math.log(count))
        chances = product.log_weights - product.peak
        chosen, log_weights, _, _ = resampler._select(target, resample_key, children.particles, chances, None)
        return (*chosen, log_weights + math.log(count)), increment

    rows = (jnp.arange(series.num_steps), series._restarts, series.observations, series.inputs)
    start = (swarm, _trees.zeros(bound.state_layout, (count,)), jnp.zeros(count))
    (swarm, _, _), increments = _loop.scan(step, start, rows)
    return swarm, increments.sum()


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

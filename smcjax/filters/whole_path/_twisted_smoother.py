"""Backward sampling over the blocks of a twisted filter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax._numerics._memory import require_memory
from smcjax.filters._results import Filtered, SmoothResult
from smcjax.filters.particle._smoother import MANY_PATHS, NUM_METROPOLIS_STEPS
from smcjax.filters.whole_path._guide import BlockRecord, Blocks, Guide
from smcjax.filters.whole_path._laplace import nan_if_failed
from smcjax.filters.whole_path._problem import PathProblem
from smcjax.resampling import _moments, _weights


def sample_backwards(
    problem: PathProblem, blocks: Blocks, filtered: Filtered, key: Array, count: int
) -> SmoothResult:
    """`count` paths, and their moments."""
    series, num_particles = filtered.series, filtered.health.num_particles
    problem, (guide, records) = stop_gradient((problem, filtered.state.particles))
    require_memory(
        series.num_steps * max(count, num_particles) * problem.state_size * 16,
        "The smoother",
        "Use fewer particles or paths.",
    )
    rows = _choose_backwards(problem, blocks, guide, records, key, count)
    chosen = jax.vmap(lambda record, own: (record.parents[own], record.states[:, own]))(records, rows)
    paths = jnp.zeros((series.num_steps, count, problem.state_size))
    paths = paths.at[blocks.rows[blocks.is_real]].set(chosen[1][blocks.is_real])
    paths = paths.at[series._starts].set(chosen[0][blocks.is_first])
    paths *= nan_if_failed(filtered)[:, None, None]
    message = "The twisted smoother has no derivative. Use sj.PathLaplace() or sj.ParticleFilter(n)."
    paths = problem.unflatten(
        with_derivative(paths, refuse_derivative(_trees.as_float(filtered.log_likelihood), message))
    )
    equal = _weights.exponentiate(jnp.zeros(count))
    mean, variance = jax.vmap(lambda states: _moments.moments(equal, states, problem.period))(paths)
    health = filtered.health
    if count >= min(num_particles, MANY_PATHS):
        ess = jax.vmap(lambda own: _weights.ess_by_group(equal.relative, own, num_particles))(rows)
        health = dataclasses.replace(
            health, ancestor_ess=ess[np.searchsorted(blocks.last, np.arange(series.num_steps))]
        )
    return SmoothResult(mean, variance, paths, health=health)


def _choose_backwards(
    problem: PathProblem, blocks: Blocks, guide: Guide, records: BlockRecord, key: Array, count: int
) -> Array:
    """The (B, count) particles that the paths follow in each block.

    Between blocks a path may change its ancestor by Metropolis steps, where the transition has a density.
    """

    def step(later: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Array]:
        (chosen, successors), (index, record, twist, u, is_last) = later, row
        draw_key, accept_key = _random.split(_random.fold_in(key, index))
        candidates = resampling.multinomial(
            draw_key, jnp.exp(record.log_weights), NUM_METROPOLIS_STEPS * count
        ).reshape(-1, count)

        def score(own: Array, successor: Array) -> Array:
            x = record.states[-1, own]
            return problem.transition(x, u).log_prob(problem.unflatten(successor)) - twist.log_twist(
                problem, x
            )

        def metropolis(current: tuple[Array, Array], trial: tuple[Array, Array]) -> tuple[Any, None]:
            proposed = jax.vmap(score)(trial[0], successors)
            accepted = jnp.log(_random.uniform(accept_key, (count,), trial[1])) < proposed - current[1]
            return _trees.select(accepted, (trial[0], proposed), current), None

        if problem.transition(record.states[-1, 0], u).has_density is not False:
            start = (chosen, jax.vmap(score)(chosen, successors))
            (chosen, _), _ = lax.scan(metropolis, start, (candidates, jnp.arange(len(candidates))))
        chosen = jnp.where(is_last, candidates[0], chosen)
        return (record.ancestors[chosen], record.states[0, chosen]), chosen

    inputs = _trees.take(problem.series.inputs, blocks.last + 1)
    rows = (np.arange(len(blocks.last)), records, _trees.take(guide, blocks.last), inputs, blocks.is_last)
    return lax.scan(
        step, (jnp.zeros(count, jnp.int32), jnp.zeros((count, problem.state_size))), rows, reverse=True
    )[1]

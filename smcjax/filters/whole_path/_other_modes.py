"""Searches from scattered starts, which show whether a path's posterior has more modes than the one found.

Two modes mostly differ along a few stretches of steps and agree between those. The states are a Markov chain,
so each stretch can be weighed, and taken over, apart from the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics import _random, _trees
from smcjax.filters.whole_path._mode import Approximation, Mode, Options, follow, search
from smcjax.filters.whole_path._problem import PathProblem
from smcjax.filters.whole_path._sweeps import Path

# A scattered start is a filter of one particle, which picks its next state from many candidates by their
# likelihood. They spread by these multiples of the model's noise: a narrow filter takes a shift in the data
# for a run of outliers, and a wide one follows it.
_SPREADS = np.array([1.0, 1.0, 1.0, 3.0, 10.0, 30.0])
_FLAT_SCALES = 2.0 ** np.arange(1, 7)  # of a diffuse entry's candidates, over its size at the mode
_NUM_CANDIDATES = 64
_OPTIONS = Options(max_iterations=100, tolerance=1e-4)

# Distances between two paths, in posterior standard deviations of a state.
_SAME = 0.1
_OUT_OF_REACH = 3.0  # a nearer mode lies within the Gaussian about this one
CLEARLY_BETTER = 0.6  # of the probability of two modes; rounding must not decide between equal ones


class Found(NamedTuple):
    """What is kept of each search."""

    states: Array  # (T, d)
    terms: Array  # (T,), of the Laplace log-likelihood
    is_found: Array

    @classmethod
    def of(cls, mode: Mode) -> "Found":
        return cls(mode.approximation.path.states, mode.approximation.terms, mode.is_found > 0)


def explore(problem: PathProblem, first: Mode) -> tuple[Found, Path]:
    """The modes that the searches reach, with the first, and a path through the best stretches of all."""

    def search_from(best: tuple[Approximation, Array], number: Array) -> tuple[Any, Found]:
        held, has_mode = best
        # The last search is from the mirror image of the best path so far, for a model that hides a sign.
        start = lax.cond(
            number < len(_SPREADS), lambda: _trees.take(starts, number), lambda: _mirrored(problem, held.path)
        )
        mode = search(problem, start, _OPTIONS)
        found, incumbent = Found.of(mode), Found(held.path.states, held.terms, has_mode)
        gains = _gains(problem, found, incumbent, mode.approximation.variances)
        is_better = (jax.nn.sigmoid(gains) > CLEARLY_BETTER) | (found.is_found & ~has_mode)
        # The decrement has no time axis, and is not read again.
        spliced = jax.tree.map(
            lambda new, old: _trees.select(is_better, new, old) if new.ndim else old, mode.approximation, held
        )
        return (spliced, has_mode | found.is_found), found

    starts = _scattered_starts(problem, first.approximation.path)
    (best, _), others = lax.scan(
        search_from, (first.approximation, first.is_found > 0), jnp.arange(len(_SPREADS) + 1)
    )
    everything = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), Found.of(first), others)
    return everything, follow(problem, best, 0.0)[0]


def weigh_others(problem: PathProblem, mode: Mode, others: Found) -> tuple[Array, Array]:
    """At each step, the posterior probability of the heaviest other mode beside this one, and its state."""
    own, variances = Found.of(mode), mode.approximation.variances
    gains = jax.vmap(lambda other: _gains(problem, other, own, variances))(others)
    heaviest = others.states[gains.argmax(axis=0), np.arange(problem.series.num_steps)]
    return jax.nn.sigmoid(gains.max(axis=0)), heaviest


def _gains(problem: PathProblem, other: Found, own: Found, variances: Array) -> Array:
    """(T,) logs of the other mode's mass over this one's, along each stretch; -inf where they agree."""
    series = problem.series
    offsets = jnp.abs(jax.vmap(problem.offset)(other.states, own.states))
    # An entry with no noise differs by rounding alone.
    rounding = 1000 * jnp.finfo(offsets.dtype).eps * jnp.abs(own.states)
    distances = jnp.where(offsets > rounding, offsets / jnp.sqrt(variances), 0.0).max(axis=1)
    # A stretch ends with the step at which the paths meet, since the move into that step differs too.
    stretches = jnp.cumsum(jnp.roll(distances < _SAME, 1) | series._restarts) - 1
    gains = jax.ops.segment_sum(other.terms - own.terms, stretches, series.num_steps)[stretches]
    is_far = distances > _OUT_OF_REACH
    is_apart = jax.ops.segment_sum(_trees.as_float(is_far), stretches, series.num_steps)[stretches] > 0
    return jnp.where(is_apart & other.is_found & own.is_found, gains, -jnp.inf)


def _mirrored(problem: PathProblem, path: Path) -> Path:
    """The path that the negated positions give."""
    blank = Approximation.filled(0.0, problem.series.num_steps, problem.state_size, problem.size)
    negated = Path(-path.states, -path.positions, blank.path.multipliers)
    return follow(problem, jax.tree.map(jnp.asarray, blank._replace(path=negated)), 0.0)[0]


def _scattered_starts(problem: PathProblem, mode: Path) -> Path:
    """Paths along a leading axis. Their key is fixed, so the outcome is a function of the model and data."""
    series, indices = problem.series, jnp.arange(_NUM_CANDIDATES, dtype=jnp.uint32)
    positions = jnp.nan_to_num(mode.positions)

    def start(number: Array, spread: Array, flat_scale: Array) -> Path:
        def step(parent: Array, row: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
            y, u, is_first, at_mode, index = row
            draw_key, pick_key = _random.split(
                _random.fold_in(_random.fold_in(jax.random.key(0), number), index)
            )

            def candidates(source: Array | None, scales: Array | float) -> tuple[Array, Array]:
                draws = scales * jax.vmap(lambda index: problem.draw(source, u, draw_key, index))(indices)
                draws += (spread - 1) * (draws - jnp.roll(draws, 1, axis=0))
                move = problem.begin if source is None else lambda *both: problem.advance(u, *both)
                return jax.vmap(lambda position: move(parent, position)[0])(draws), draws

            scales = jnp.where(problem.is_flat, flat_scale * (jnp.abs(at_mode) + 1), 1.0)
            states, draws = lax.cond(
                is_first, lambda: candidates(None, scales), lambda: candidates(parent, 1.0)
            )
            costs = jax.vmap(lambda x: problem.observation_cost(x, y, u))(states)
            gumbel = -jnp.log(-jnp.log(_random.uniform(pick_key, costs.shape)))
            chosen = jnp.argmax(jnp.where(jnp.isnan(costs), -jnp.inf, gumbel - costs))
            return states[chosen], (states[chosen], draws[chosen])

        rows = (series.observations, series.inputs, series._restarts, positions, np.arange(series.num_steps))
        states, drawn = lax.scan(step, jnp.zeros(problem.state_size), rows)[1]
        return Path(states, drawn, jnp.zeros_like(states))

    return jax.vmap(start)(
        jnp.arange(len(_SPREADS)), _trees.as_float(_SPREADS), _trees.as_float(_FLAT_SCALES)
    )

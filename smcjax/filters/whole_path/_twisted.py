"""The particle filter that the Laplace approximation steers.

Guarniero, Johansen and Lee 2017, The Iterated Auxiliary Particle Filter; Vihola, Helske and Franks 2020,
Importance Sampling Type Estimators Based on Approximate Marginal MCMC (the psi-APF).
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax import resampling
from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._linalg import matmul
from smcjax._numerics._memory import require_memory
from smcjax.filters._health import LAPLACE_ERROR, SEARCH_FAILED, WEIGHT_ESS, WEIGHT_VARIANCE
from smcjax.filters._results import Filtered, FilterResult, SmoothResult
from smcjax.filters._states import FilterState
from smcjax.filters.particle._smoother import MANY_PATHS, NUM_METROPOLIS_STEPS
from smcjax.filters.whole_path._laplace import PathLaplace, WholePathMethod
from smcjax.filters.whole_path._mode import Approximation
from smcjax.filters.whole_path._problem import PathProblem
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.resampling import _moments, _weights

__all__ = ["TwistedParticleFilter"]


class _Guide(NamedTuple):
    """For each step, the law of its position given its parent, and the twist of its state."""

    parent: Array
    position: Array
    feedback: Array
    root: Array
    cost: Array
    state: Array
    slope: Array
    curvature: Array

    @classmethod
    def of(cls, approximation: Approximation) -> tuple["_Guide", Array]:
        """The guide and its Laplace terms. Any guide is valid, so one that is not finite is made blank."""
        path, costs, gains, direction = approximation
        guide = cls(
            path.parents,
            path.positions + direction.shift,
            gains.feedback,
            gains.root,
            costs,
            path.states,
            direction.future_slope,
            gains.future,
        )
        is_finite = jnp.isfinite(direction.decrement + approximation.terms.sum())
        size = path.positions.shape[1]
        blank = _trees.zeros(guide)._replace(root=jnp.broadcast_to(jnp.eye(size), gains.root.shape))
        return _trees.select(is_finite, guide, blank), jnp.where(
            is_finite, approximation.terms, size * math.log(2 * math.pi) / 2
        )

    def draw(self, problem: PathProblem, parent: Array, noise: Array) -> Array:
        return (
            self.position
            + matmul(self.feedback, problem.offset(parent, self.parent))
            + matmul(self.root, noise)
        )

    def log_twist(self, problem: PathProblem, x: Array) -> Array:
        """About the log density of the later observations, given this state."""
        offset = problem.offset(x, self.state)
        return -jnp.sum(offset * (self.slope + matmul(self.curvature, offset) / 2))


class _Blocks(NamedTuple):
    """The steps between resamplings. A series' first block is preceded by its first step."""

    rows: np.ndarray  # (B, L); where a series has ended, any later step stands in
    is_real: np.ndarray  # (B, L)
    before: np.ndarray  # (B,), the row before the block
    last: np.ndarray  # (B,), its last real row
    is_first: np.ndarray  # (B,), of its series

    @classmethod
    def of(cls, series: Series, length: int) -> "_Blocks":
        starts = series._starts
        ends = np.append(starts[1:], series.num_steps) - 1
        befores = [
            np.arange(start, max(end, start + 1), length) for start, end in zip(starts, ends, strict=True)
        ]
        before, limits = np.concatenate(befores), np.repeat(ends, list(map(len, befores)))
        rows = before[:, None] + 1 + np.arange(length)
        is_real = rows <= limits[:, None]
        stand_in = np.argmin(series._restarts)
        return cls(
            np.where(is_real, rows, stand_in),
            is_real,
            before,
            np.minimum(before + length, limits),
            np.isin(before, starts),
        )

    @property
    def is_last(self) -> np.ndarray:
        return np.roll(self.is_first, -1)


class _Record(NamedTuple):
    """One block of a run."""

    parents: Array  # (N, d), at the row before
    ancestors: Array  # (N,)
    resampled: Array
    states: Array  # (L, N, d); the last real one is repeated
    log_weights: Array  # (N,), normalised, with the twist in
    increment: Array
    ess: Array


class TwistedParticleFilter(WholePathMethod):
    """A particle filter steered by the Laplace approximation: the psi-APF (Vihola, Helske and Franks 2020).

    Each particle is drawn from the approximation's law given its parent and all the observations, in
    antithetic pairs, and is weighted by how far the model departs from that. The likelihood is unbiased for
    any number of particles and however poor the approximation is, and exact on a linear Gaussian model. Its
    gradient is consistent. `health.laplace_error` is how far `sj.PathLaplace` is off, and a run warns if it
    is too noisy to trust.

    It serves the verbs and the models that `sj.PathLaplace` does. Its clouds have seen the future, so
    `filter` refuses it. Its smoother samples backwards, and has no derivative. `sj.fit` starts from the
    Laplace fit and polishes it to the exact maximum. `sj.sample_posterior` takes `sj.ImportanceSampler` by
    default.

    Args:
        num_particles: N. Try 100 for one likelihood, and 8 in `sj.sample_posterior`.
        resample_every: The steps between the times at which it may resample. Use 1 if the weights collapse.
        threshold: It resamples at those times if the ESS is under this share of N.
        max_iterations: The most Newton steps of the search for the mode.
    """

    num_particles: int = eqx.field(static=True)
    resample_every: int = eqx.field(static=True)
    threshold: float = eqx.field(static=True)

    def __init__(
        self,
        num_particles: int,
        *,
        resample_every: int = 16,
        threshold: float = 0.95,
        max_iterations: int = 200,
    ) -> None:
        check_values(
            "threshold, a fraction of the particles,", threshold, lambda t: (t >= 0) & (t <= 1), "from 0 to 1"
        )
        self.num_particles = check_count("num_particles", num_particles)
        self.resample_every = check_count("resample_every", resample_every)
        self.threshold = float(threshold)
        self.max_iterations = check_count("max_iterations", max_iterations, minimum=2)
        self._guess, self._tolerance = None, 1e-4

    def _approximate_method(self) -> PathLaplace:
        return PathLaplace(max_iterations=self.max_iterations)

    def run(self, model: Model, series: Series, state: FilterState, key: Array) -> FilterResult:
        problem, blocks = self._problem(model, series), self._blocks(series)
        mode = self._mode(problem)
        guide, terms = _Guide.of(mode.approximation)
        start = (
            jnp.zeros((self.num_particles, problem.state_size)),
            jnp.zeros(self.num_particles),
            jnp.ones(()),
        )
        data = (guide, series.observations, series.inputs)
        rows = (
            np.arange(len(blocks.rows)),
            blocks,
            *(_trees.take(data, at) for at in (blocks.before, blocks.rows)),
            _trees.take(guide, blocks.last),
        )
        _, records = _loop.scan(lambda cloud, row: self._block(problem, key, cloud, *row), start, rows)

        def by_step(values: Array) -> Array:
            return jnp.zeros(series.num_steps).at[blocks.last].set(values)

        # The weights' spread counts once, when it is resampled away or its series ends.
        counts = jnp.roll(records.resampled, -1) | blocks.is_last
        signs = {
            SEARCH_FAILED: jnp.full(series.num_steps, 1 - mode.is_found),
            LAPLACE_ERROR: -by_step(records.increment),
            WEIGHT_ESS: records.ess[np.searchsorted(blocks.last, np.arange(series.num_steps))],
            WEIGHT_VARIANCE: by_step(
                jnp.where(counts, jax.vmap(_variance_of_total)(records.log_weights), 0.0)
            ),
        }
        return self._result(
            series, terms + by_step(records.increment), stop_gradient(signs), mode, (guide, records)
        )

    def _blocks(self, series: Series) -> _Blocks:
        return _Blocks.of(series, max(min(self.resample_every, series.num_steps - 1), 1))

    def _block(
        self,
        problem: PathProblem,
        key: Array,
        cloud: tuple[Array, Array, Array],
        index: Array,
        block: Any,
        before: Any,
        within: Any,
        last: _Guide,
    ) -> tuple[tuple[Array, Array, Array], _Record]:
        """Resample or begin a series, then take a block's steps. `before` and `within` are (guide, y, u)."""
        (particles, log_weights, ess), count = cloud, self.num_particles
        noise_key, start_key = _random.split(_random.fold_in(key, index))
        everyone, equal = jnp.arange(count, dtype=jnp.int32), jnp.zeros(count) - math.log(count)

        def log_weight(guide: _Guide, y: Any, u: Any, x: Array, cost: Array, noise: Array) -> Array:
            return _weights.log_product(
                guide.cost - cost + jnp.sum(noise**2) / 2, -problem.observation_cost(x, y, u)
            )

        def begin() -> tuple[Array, Array, Array]:
            noise = _antithetic(start_key, 1, count, problem.size)[0]
            positions = before[0].position[None] + matmul(noise, before[0].root.T)
            states, costs = jax.vmap(problem.begin)(particles, positions)
            return (
                states,
                equal + jax.vmap(lambda *own: log_weight(*before, *own))(states, costs, noise),
                everyone,
            )

        def go_on() -> tuple[Array, Array, Array]:
            def resample() -> tuple[Array, Array, Array]:
                ancestors = _loop.keep(resampling.systematic(start_key, jnp.exp(log_weights)))
                states, old = _trees.take((particles, log_weights), ancestors)
                return states, with_derivative(equal, old), ancestors

            states, own, ancestors = lax.cond(is_due, resample, lambda: (particles, log_weights, everyone))
            return states, own - jax.vmap(lambda x: before[0].log_twist(problem, x))(states), ancestors

        def move(guide: _Guide, u: Any, is_real: Array, parent: Array, noise: Array) -> tuple[Array, Array]:
            source = jnp.where(is_real, parent, guide.parent)
            child, cost = problem.advance(u, source, guide.draw(problem, source, noise))
            return jnp.where(is_real, child, parent), cost

        def step(parents: Array, row: Any) -> tuple[Array, Array]:
            children = jax.vmap(move, (None, None, None, 0, 0))(*row[:3], parents, row[3])[0]
            return children, children

        def weigh(row: Any, is_real: Array, parent: Array, child: Array, noise: Array) -> Array:
            cost = move(row[0], row[2], is_real, parent, noise)[1]
            return jnp.where(
                is_real, log_weight(*row, jnp.where(is_real, child, row[0].state), cost, noise), 0.0
            )

        is_due = (ess < self.threshold * count) | (self.threshold == 1)
        parents, log_weights, ancestors = lax.cond(block.is_first, begin, go_on)
        noise = _antithetic(noise_key, len(block.rows), count, problem.size)
        # Only the moves need a loop. The weights of a whole block are computed at once.
        particles, states = lax.scan(step, parents, (within[0], within[2], block.is_real, noise))
        earlier = jnp.concatenate([parents[None], states[:-1]])
        gains = jax.vmap(jax.vmap(weigh, (None, None, 0, 0, 0)))(
            within, block.is_real, earlier, states, noise
        )
        # A particle that has left the model's support stays out, whatever follows from it.
        gain = jnp.where((gains == -jnp.inf).any(axis=0), -jnp.inf, gains.sum(axis=0))
        product = _weights.reweight(
            log_weights, _weights.log_product(gain, jax.vmap(lambda x: last.log_twist(problem, x))(particles))
        )
        weights = product.weights
        log_weights = product.log_weights - product.peak - jnp.log(weights.total)
        record = _Record(
            parents, ancestors, is_due & ~block.is_first, states, log_weights, weights.log_total, weights.ess
        )
        return (particles, log_weights, lax.stop_gradient(weights.ess)), record

    def smooth(
        self, model: Model, filtered: Filtered, key: Array, *, num_paths: int | None = None
    ) -> SmoothResult:
        series, count = filtered.series, num_paths or self.num_particles
        problem, (guide, records) = stop_gradient((self._problem(model, series), filtered.state.particles))
        require_memory(
            series.num_steps * max(count, self.num_particles) * problem.state_size * 16,
            "The smoother",
            "Use fewer particles or paths.",
        )
        blocks = self._blocks(series)
        rows = _choose_backwards(problem, blocks, guide, records, key, count)
        chosen = jax.vmap(lambda record, own: (record.parents[own], record.states[:, own]))(records, rows)
        paths = jnp.zeros((series.num_steps, count, problem.state_size))
        paths = paths.at[blocks.rows[blocks.is_real]].set(chosen[1][blocks.is_real])
        paths = paths.at[series._starts].set(chosen[0][blocks.is_first])
        message = "The twisted smoother has no derivative. Use sj.PathLaplace() or sj.ParticleFilter(n)."
        paths = problem.unflatten(
            with_derivative(paths, refuse_derivative(_trees.as_float(filtered.log_likelihood), message))
        )
        equal = _weights.exponentiate(jnp.zeros(count))
        mean, variance = jax.vmap(lambda states: _moments.moments(equal, states, problem.period))(paths)
        health = filtered.health
        if count >= min(self.num_particles, MANY_PATHS):
            ess = jax.vmap(lambda own: _weights.ess_by_group(equal.relative, own, self.num_particles))(rows)
            health = dataclasses.replace(
                health, ancestor_ess=ess[np.searchsorted(blocks.last, np.arange(series.num_steps))]
            )
        return SmoothResult(mean, variance, paths, health=health)


def _antithetic(key: Array, num_steps: int, count: int, size: int) -> Array:
    """(num_steps, count, size) standard normal noise, whose second half mirrors the first."""
    half = _random.bulk_normal(key, (num_steps, -(-count // 2), size))
    return jnp.concatenate([half, -half], axis=1)[:, :count]


def _variance_of_total(log_weights: Array) -> Array:
    """The relative variance of a total weight, from the spread of its antithetic pairs."""
    count = len(log_weights)
    pairs = np.arange(count) % -(-count // 2)
    excess = jax.ops.segment_sum(jnp.exp(log_weights) - 1 / count, pairs, pairs.max() + 1)
    return jnp.sum(excess**2) * len(excess) / max(len(excess) - 1, 1)


def _choose_backwards(
    problem: PathProblem, blocks: _Blocks, guide: _Guide, records: _Record, key: Array, count: int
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

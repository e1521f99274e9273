"""The particle filter that the Laplace approximation steers.

Guarniero, Johansen and Lee 2017, The Iterated Auxiliary Particle Filter; Vihola, Helske and Franks 2020,
Importance Sampling Type Estimators Based on Approximate Marginal MCMC (the psi-APF).
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax import resampling
from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._autodiff import stop_gradient, with_derivative
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._linalg import matmul
from smcjax._numerics.cpu import by_platform
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._health import LAPLACE_ERROR, WEIGHT_ESS, WEIGHT_VARIANCE
from smcjax.filters._results import Filtered, FilterResult, SmoothResult
from smcjax.filters._states import FilterState
from smcjax.filters.whole_path._guide import BlockRecord, Blocks, Guide
from smcjax.filters.whole_path._laplace import PathLaplace, WholePathMethod
from smcjax.filters.whole_path._problem import PathProblem
from smcjax.filters.whole_path._twisted_smoother import sample_backwards
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.resampling import _weights

__all__ = ["TwistedParticleFilter"]

# With no inner loop, a block is one graph on a GPU.
_UNROLLED_STEPS = 16
# Up to this many particles, a step is too short to gain from an accelerator.
_FEW_PARTICLES = 256


class TwistedParticleFilter(WholePathMethod):
    """A particle filter steered by the Laplace approximation: the psi-APF (Vihola, Helske and Franks 2020).

    Each particle is drawn from the approximation's law given its parent and all the observations, in
    antithetic pairs, and is weighted by how far the model departs from that. The likelihood is unbiased, and
    exact on a linear Gaussian model, and its gradient is consistent. But the particles stay near one mode, so
    any practical number of them misses the others. `health.laplace_error` is how far `sj.PathLaplace` is off.
    A run warns if it is too noisy to trust, or if searches from scattered starts find another mode.

    It serves the verbs and the models that `sj.PathLaplace` does. Its clouds have seen the future, so
    `filter` refuses it. Its smoother samples backwards, and has no derivative. `sj.fit` starts from the
    Laplace fit and polishes it to the exact maximum. `sj.sample_posterior` takes `sj.ImportanceSampler` by
    default.

    Args:
        num_particles: N. Try 100 for one likelihood, and 8 in `sj.sample_posterior`.
        resample_every: The steps between the times at which it may resample. Use 1 if the weights collapse.
        threshold: It resamples at those times if the ESS is under this share of N.
        max_iterations: The most Newton steps of the search for the mode.
        best_mode: Steer by the best mode that those searches find, as in `sj.PathLaplace`.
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
        best_mode: bool = False,
    ) -> None:
        check_values(
            "threshold, a fraction of the particles,", threshold, lambda t: (t >= 0) & (t <= 1), "from 0 to 1"
        )
        self.num_particles = check_count("num_particles", num_particles)
        self.resample_every = check_count("resample_every", resample_every)
        self.threshold = float(threshold)
        self.max_iterations = check_count("max_iterations", max_iterations, minimum=2)
        self.best_mode = bool(best_mode)
        self._guess, self._tolerance, self._is_strict = None, 1e-4, False

    @property
    def _is_sequential(self) -> bool:
        return self.num_particles <= _FEW_PARTICLES

    def _approximate_method(self) -> PathLaplace:
        return PathLaplace(max_iterations=self.max_iterations, best_mode=self.best_mode)

    @declares(Capability.JOINED_SERIES)
    def run(self, model: Model, series: Series, state: FilterState, key: Array) -> FilterResult:
        problem, blocks = self._problem(model, series), self._blocks(series)
        mode, signs = self._mode(problem)
        guide, terms = Guide.of(mode.approximation)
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
        signs |= {
            LAPLACE_ERROR: -by_step(records.increment),
            WEIGHT_ESS: records.ess[np.searchsorted(blocks.last, np.arange(series.num_steps))],
            WEIGHT_VARIANCE: by_step(
                jnp.where(counts, jax.vmap(_variance_of_total)(records.log_weights), 0.0)
            ),
        }
        return self._result(
            series, terms + by_step(records.increment), stop_gradient(signs), mode, (guide, records)
        )

    def _blocks(self, series: Series) -> Blocks:
        return Blocks.of(series, max(min(self.resample_every, series.num_steps - 1), 1))

    def _block(
        self,
        problem: PathProblem,
        key: Array,
        cloud: tuple[Array, Array, Array],
        index: Array,
        block: Any,
        before: Any,
        within: Any,
        last: Guide,
    ) -> tuple[tuple[Array, Array, Array], BlockRecord]:
        """Resample or begin a series, then take a block's steps. `before` and `within` are (guide, y, u)."""
        (particles, log_weights, ess), count = cloud, self.num_particles
        noise_key, start_key = _random.split(_random.fold_in(key, index))
        everyone, equal = jnp.arange(count, dtype=jnp.int32), jnp.zeros(count) - math.log(count)

        def log_weight(guide: Guide, y: Any, u: Any, x: Array, cost: Array, noise: Array) -> Array:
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

        def move(guide: Guide, u: Any, is_real: Array, parent: Array, noise: Array) -> tuple[Array, Array]:
            source = jnp.where(is_real, parent, guide.parent)
            child, cost = problem.advance(u, source, guide.draw(problem, source, noise))
            return jnp.where(is_real, child, parent), cost

        def step(parents: Array, row: Any) -> tuple[Array, Array]:
            guide, u, is_real, noise = row
            children = jax.vmap(move, (None, None, None, 0, 0))(guide, u, is_real, parents, noise)[0]
            return children, children

        def weigh(row: Any, is_real: Array, parent: Array, child: Array, noise: Array) -> Array:
            guide, y, u = row
            cost = move(guide, u, is_real, parent, noise)[1]
            return jnp.where(
                is_real, log_weight(guide, y, u, jnp.where(is_real, child, guide.state), cost, noise), 0.0
            )

        is_due = (ess < self.threshold * count) | (self.threshold == 1)
        parents, log_weights, ancestors = lax.cond(block.is_first, begin, go_on)
        noise = _antithetic(noise_key, len(block.rows), count, problem.size)
        # Only the moves need a loop. The weights of a whole block are computed at once.
        moves = functools.partial(lax.scan, step, parents, (within[0], within[2], block.is_real, noise))
        particles, states = by_platform(cpu=moves, accelerator=lambda: moves(unroll=_UNROLLED_STEPS))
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
        record = BlockRecord(
            parents, ancestors, is_due & ~block.is_first, states, log_weights, weights.log_total, weights.ess
        )
        return (particles, log_weights, lax.stop_gradient(weights.ess)), record

    @declares(Capability.JOINED_SERIES)
    def smooth(
        self, model: Model, filtered: Filtered, key: Array, *, num_paths: int | None = None
    ) -> SmoothResult:
        problem, blocks = self._problem(model, filtered.series), self._blocks(filtered.series)
        return sample_backwards(problem, blocks, filtered, key, num_paths or self.num_particles)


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

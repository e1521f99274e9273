"""Particle marginal Metropolis-Hastings, with random-walk or Langevin steps.

Andrieu, Doucet and Holenstein 2010, Particle Markov Chain Monte Carlo Methods; Dahlin, Lindsten and Schön
2015, Particle Metropolis-Hastings Using Gradient and Hessian Information.

The first quarter of the warm-up moves one coordinate at a time, which finds each one's units. The rest learns
a covariance and a step size. Noise in the likelihood caps the acceptance rate however short the step is, so
some iterations are probes, which propose the current position again and measure that cap.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _random, _trees
from smcjax._numerics._linalg import matmul
from smcjax.diagnostics._likelihood import variance_of_runs
from smcjax.filters._method import Method
from smcjax.learning.posterior._adaptation import Shape, Steps
from smcjax.learning.posterior._bayes import Inference, Point, Sampler, Transition, metropolis

__all__ = ["MarginalLangevin", "MarginalMetropolis"]

_PROBE, _COORDINATE, _LOCAL, _INDEPENDENT = range(4)
_NUM_REPLICATES = 20


class _Tuning(NamedTuple):
    steps: Steps
    shape: Shape
    log_scale: Array  # of a local step, relative to the best one for a Gaussian
    trials: Array  # (4,), by kind of move
    rewards: Array  # (4,), summed: a probe's acceptance, and the squared length of any other move
    replicates: Array  # (_NUM_REPLICATES, C), log-likelihoods at the positions where the warm-up ended


class _MoveResult(NamedTuple):
    point: Point
    acceptance: Array
    reward: Array
    log_likelihood: Array  # of the proposal


class MarginalMetropolis(Sampler):
    """Particle marginal Metropolis-Hastings (PMMH; Andrieu, Doucet and Holenstein 2010).

    It is the default `sampler` of `sj.sample_posterior`. Being pseudo-marginal, it is exact for any number of
    particles. Proposals are random-walk steps with the covariance learnt in warm-up.

    Args:
        independent: Let up to 80% of the proposals be independent draws from a Student-t with that
            covariance, as far as those moved further in warm-up.
    """

    independent: bool = eqx.field(static=True, default=True, kw_only=True)

    _acceptance_target: ClassVar[float] = 0.3

    def num_extra_iterations(self, method: Method) -> int:
        return 1 + method.is_random * _NUM_REPLICATES

    def log_likelihood_variance(self, tuning: _Tuning) -> Array:
        return variance_of_runs(tuning.replicates).mean()

    def start(self, inference: Inference, position: Array, num_chains: int) -> tuple[Point, _Tuning]:
        steps, nothing = Steps.around(position), _trees.as_float(-jnp.inf)
        tuning = _Tuning(
            steps=steps,
            shape=_first_shape(steps, position[None]),
            log_scale=jnp.zeros(()),
            trials=jnp.zeros(4),
            rewards=jnp.zeros(4),
            replicates=jnp.zeros((_NUM_REPLICATES, num_chains)),
        )
        return Point(position, nothing, nothing, jnp.zeros_like(position)), tuning

    def step(
        self,
        inference: Inference,
        key: Array,
        points: Point,
        tuning: _Tuning,
        iteration: Array,
        num_warmup: Array,
    ) -> Transition:
        num_chains, size = points.position.shape
        kind_key, chain_key = _random.split(key)
        is_scaling, is_warm = iteration <= num_warmup // 4, iteration > num_warmup
        is_replicate = is_warm & (iteration < num_warmup + self.num_extra_iterations(inference.method))
        is_periodic = ~is_warm & (iteration % jnp.where(is_scaling, 5, 10) == 0) & inference.method.is_random
        is_probe = (iteration == 0) | is_periodic | is_replicate
        share = jnp.where(is_warm, _independent_share(tuning), 0.3 * (iteration > num_warmup // 2))
        is_independent = (_random.uniform(kind_key, (num_chains,)) < share) & self.independent
        kinds = jnp.where(is_probe, _PROBE, jnp.where(is_scaling, _COORDINATE, _LOCAL + is_independent))
        # Each chain cycles through the coordinates from its own offset, and the probes skip none.
        num_moves = tuning.trials[_COORDINATE].astype(int)
        coordinates = (num_moves + size * jnp.arange(num_chains)) // num_chains % size

        def move(chain: Array, point: Point, kind: Array, coordinate: Array) -> _MoveResult:
            # Far from the posterior the noise is large, and one lucky estimate would hold a chain for good.
            point = point._replace(log_density=jnp.where(is_probe & is_scaling, -jnp.inf, point.log_density))
            return self._move(inference, _random.fold_in(chain_key, chain), point, tuning, kind, coordinate)

        outcome = inference.map_filters(move, jnp.arange(num_chains), points, kinds, coordinates)
        points = _trees.select(outcome.point.log_density == -jnp.inf, points, outcome.point)
        scaled, shaped = self._adapt(tuning, outcome, kinds, coordinates, iteration - num_warmup // 4)
        adapted = _trees.select(is_scaling, _trees.select(is_probe, tuning, scaled), shaped)
        replicates = tuning.replicates.at[iteration - num_warmup - 1].set(outcome.log_likelihood, mode="drop")
        final = _trees.select(is_replicate, tuning._replace(replicates=replicates), tuning)
        tuning = _trees.select(is_warm, final, adapted)
        return Transition(points, tuning, outcome.acceptance, jnp.isnan(outcome.log_likelihood))

    def _move(
        self, inference: Inference, key: Array, point: Point, tuning: _Tuning, kind: Array, coordinate: Array
    ) -> _MoveResult:
        proposal_key, filter_key, accept_key = _random.split(key, 3)
        shape, here = tuning.shape, point.position
        scale = jnp.exp(tuning.log_scale) * self._best_scale(len(here))
        noise, drift = _random.normal(proposal_key, here.shape), _drift(shape, scale, point)
        candidates = [
            here,
            tuning.steps.draw(proposal_key, here, coordinate),
            here + scale * matmul(shape.factor, drift + noise),
            shape.draw(proposal_key),
        ]
        allowed, there = inference.screen(jnp.stack(candidates)[kind], here)
        new = self._evaluate(inference, there, filter_key)
        reverse_noise = noise + drift + _drift(shape, scale, new)
        log_correction = jnp.select(
            [kind == _LOCAL, kind == _INDEPENDENT],
            [0.5 * jnp.sum(noise**2 - reverse_noise**2), shape.log_density(here) - shape.log_density(there)],
        )
        log_density = jnp.where(allowed, new.log_density, -jnp.inf)
        accepted, acceptance = metropolis(accept_key, log_density, point.log_density, log_correction)
        length = jnp.where(kind == _PROBE, 1.0, jnp.minimum(jnp.mean(shape.whiten(there - here) ** 2), 4.0))
        assert new.log_likelihood is not None
        return _MoveResult(
            _trees.select(accepted, new, point), acceptance, acceptance * length, new.log_likelihood
        )

    def _adapt(
        self, tuning: _Tuning, outcome: _MoveResult, kinds: Array, coordinates: Array, count: Array
    ) -> tuple[_Tuning, _Tuning]:
        """The tuning after an iteration in the first quarter of the warm-up, and after one in the rest."""
        of_kind = kinds[:, None] == jnp.arange(4)[None]
        tuning = tuning._replace(
            trials=tuning.trials + of_kind.sum(axis=0),
            rewards=tuning.rewards + jnp.where(of_kind, outcome.reward[:, None], 0.0).sum(axis=0),
        )
        # Between two fresh estimates, even boundless noise lets a third of the short steps through.
        steps = tuning.steps.adapt(coordinates, outcome.acceptance, 0.25)
        scaled = tuning._replace(steps=steps, shape=_first_shape(steps, outcome.point.position))

        count = jnp.maximum(count, 0)
        ceiling = (tuning.rewards[_PROBE] + 1) / (tuning.trials[_PROBE] + 1)
        errors = jnp.where(kinds == _LOCAL, outcome.acceptance / ceiling - self._acceptance_target, 0.0)
        log_scale = jnp.clip(tuning.log_scale + errors.mean() / (count + 10) ** 0.6, -5.0, 1.0)
        shape = tuning.shape.absorb(outcome.point.position, count)
        return scaled, tuning._replace(shape=shape, log_scale=log_scale)

    def _best_scale(self, size: int) -> float:
        return 2.38 / math.sqrt(size)

    def _evaluate(self, inference: Inference, position: Array, key: Array) -> Point:
        log_likelihood = inference.log_likelihood(position, key)
        log_density = log_likelihood + inference.log_prior(position)
        return Point(position, log_density, log_likelihood, jnp.zeros_like(position))


class MarginalLangevin(MarginalMetropolis):
    """PMMH with Langevin proposals (particle MALA; Dahlin, Lindsten and Schön 2015).

    It is `MarginalMetropolis` whose steps drift along the score, taken from the same run of the filter. It is
    exact however noisy the score is. An iteration costs a gradient, which pays with many parameters. The
    method's `gradient=` chooses the estimator of the score.

    Args:
        independent: Mix in independent Student-t proposals, as in `MarginalMetropolis`.
    """

    _acceptance_target: ClassVar[float] = 0.55

    def _best_scale(self, size: int) -> float:
        return 1.65 / size ** (1 / 6)

    def _evaluate(self, inference: Inference, position: Array, key: Array) -> Point:
        def log_density(position: Array) -> tuple[Array, Array]:
            log_likelihood = inference.log_likelihood(position, key)
            return log_likelihood + inference.log_prior(position), log_likelihood

        (value, log_likelihood), gradient = jax.value_and_grad(log_density, has_aux=True)(position)
        return Point(position, value, log_likelihood, jnp.where(jnp.isfinite(gradient), gradient, 0.0))


def _drift(shape: Shape, scale: Array, point: Point) -> Array:
    """The Langevin drift in units of the step's noise. It is capped, or a steep tail would trap a chain."""
    assert point.gradient is not None
    drift = 0.5 * scale * matmul(point.gradient, shape.factor)
    return drift / jnp.maximum(jnp.sqrt(jnp.mean(drift**2)) / 2, 1.0)


def _first_shape(steps: Steps, positions: Array) -> Shape:
    return Shape(positions.mean(axis=0), jnp.diag(jnp.exp(steps.log_sizes) / 3))


def _independent_share(tuning: _Tuning) -> Array:
    local, independent = (tuning.rewards / jnp.maximum(tuning.trials, 1))[_LOCAL:] ** 2
    return jnp.where(independent > 0, 0.8 * independent / (local + independent), 0.0)

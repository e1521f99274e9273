"""The particle filter: bootstrap, guided and auxiliary.

Gordon, Salmond and Smith 1993; Pitt and Shephard 1999, Filtering via Simulation: Auxiliary Particle Filters.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import _loop, _random, _trees, _weighted, resampling
from smcjax._autodiff import constant, with_derivative
from smcjax._checks import check_count, check_values
from smcjax._target import Target
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate, ParticleState
from smcjax.gradients._base import Cloud, Estimator, Generation, at_fixed_noise
from smcjax.gradients._path import Naive, PathSpace
from smcjax.model import Model
from smcjax.moves._base import Move
from smcjax.moves._resample_move import as_move
from smcjax.proposals._base import Proposal
from smcjax.proposals._custom import ProposalFunction, as_proposal
from smcjax.proposals._prior import Prior

__all__ = ["ParticleFilter"]

LookAhead = Callable[[Model, PyTree, PyTree, PyTree], Array]
Resampler = Callable[[Array, Array, int], Array]


class _Selection(NamedTuple):
    cloud: Cloud
    ancestors: Array
    resampled: Array


class _Offspring(NamedTuple):
    cloud: Cloud
    ancestors: Array
    tuning: PyTree
    diagnostics: dict[str, Array]


class ParticleFilter(Method):
    """Sequential importance sampling with resampling. Its estimate of the likelihood is unbiased.

    `proposal` is one of `sj.proposals`, or a function `(model, x, y, u)` that returns a distribution for
    the successor of x; the default is the transition. `look_ahead(model, x, y, u)` gives a log weight
    for the previous particle x, which steers resampling and is divided out afterwards. `resampler` is one
    of `sj.resampling`. It runs when the ESS falls below `threshold` times `num_particles`: 0 is never and
    1 is always. `move` is one of `sj.kernels`, for resample-move, or one of `sj.moves`. `gradient` is
    one of `sj.gradients`: by default `PathSpace`, and `PaRIS` when fitting a model that allows it.

    `diagnostics["resampled"]` says whether a step began by resampling.
    """

    num_particles: int = eqx.field(static=True)
    proposal: Proposal
    look_ahead: LookAhead | None
    resampler: Resampler
    threshold: float = eqx.field(static=True)
    move: Move | None
    gradient: Estimator | None

    has_genealogy: ClassVar[bool] = True

    def __init__(
        self,
        num_particles: int,
        *,
        proposal: Proposal | ProposalFunction | None = None,
        look_ahead: LookAhead | None = None,
        resampler: Resampler = resampling.systematic,
        threshold: float = 0.5,
        move: Any = None,
        gradient: Estimator | None = None,
    ) -> None:
        check_values(
            "threshold, a fraction of the particles,", threshold, lambda t: (t >= 0) & (t <= 1), "from 0 to 1"
        )
        if not callable(resampler):
            raise TypeError(
                f"resampler must be a function such as sj.resampling.stratified, not {resampler!r}."
            )
        if look_ahead is not None and not callable(look_ahead):
            raise TypeError(f"look_ahead must be a function (model, x, y, u), not {look_ahead!r}.")
        if gradient is not None and not isinstance(gradient, Estimator):
            raise TypeError(f"gradient must be an instance such as sj.gradients.PaRIS(), not {gradient!r}.")
        self.num_particles = check_count("num_particles", num_particles)
        self.proposal = as_proposal(proposal)
        self.look_ahead = look_ahead
        self.resampler = resampler
        self.threshold = float(threshold)
        self.move = as_move(move)
        self.gradient = gradient

    @property
    def has_likelihood(self) -> bool:
        return self.proposal.has_likelihood and (self.move is None or self.move.has_likelihood)

    def _preferring(self, gradient: Estimator) -> Self:
        if self.gradient is not None:
            return self
        return eqx.tree_at(lambda method: method.gradient, self, gradient, is_leaf=lambda node: node is None)

    def _start(self, model: Model, layout: PyTree) -> ParticleState:
        tuning = None if self.move is None else self.move.start(model, layout, self.num_particles)
        return ParticleState.placeholder(layout, self.num_particles, tuning=tuning)

    def _update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        offspring = target.branch(lambda target: self._mutate(target, state, key))
        particles, log_weights = offspring.cloud
        log_likelihoods = jax.vmap(target.log_likelihood)(particles)
        if self.move is not None:
            # A move has weighed the observation in already, but without its derivative.
            log_likelihoods = with_derivative(jnp.zeros_like(log_weights), log_likelihoods)
        # A particle that the prior rules out stays out, even if the likelihood is not defined there.
        updated = jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + log_likelihoods)
        impossible = updated.max() == -jnp.inf
        fallback = jnp.where(log_weights.max() == -jnp.inf, 0.0, log_weights)
        state, estimate = state.weigh(particles, jnp.where(impossible, fallback, updated), target.period)
        return state.replace(ancestors=offspring.ancestors, tuning=offspring.tuning), estimate._replace(
            log_likelihood_increment=jnp.where(impossible, -jnp.inf, estimate.log_likelihood_increment),
            ess=jnp.where(impossible, 0.0, estimate.ess),
            diagnostics=offspring.diagnostics,
        )

    def _mutate(self, target: Target, state: ParticleState, key: Array) -> _Offspring:
        """The next particles, with the derivative that `gradient` gives them."""
        selection_key, proposal_key, gradient_key = _random.split(key, 3)
        parents, ancestors, resampled = self._select(target, state, selection_key)
        from_prior = isinstance(self.proposal, Prior) and self.move is None
        naive = isinstance(self.gradient, Naive)
        arguments = (self.proposal, self.move, target, parents)
        proposal, move, seen, sources = arguments if from_prior or naive else constant(arguments)
        if move is None:
            drawn = proposal.propose(seen, proposal_key, *sources)
            children, log_ratios, noise = _loop.keep((drawn.particles, drawn.log_ratios, drawn.noise))
            log_weights, tuning, diagnostics = parents.log_weights + log_ratios, None, drawn.diagnostics
        else:
            moved = _loop.keep(move.apply(seen, proposal_key, proposal, *sources, state.tuning))
            children, log_weights, origins, tuning, diagnostics, noise = moved
            parents, ancestors = _trees.take((parents, ancestors), origins)
        cloud = Cloud(children, log_weights)
        if not naive:
            if noise is not None:
                children = at_fixed_noise(target, parents.particles, children, noise)
            previous = Cloud(state.particles, state.log_weights)
            generation = Generation(previous, parents, children, from_prior or noise is not None)
            children, surrogates = (self.gradient or PathSpace()).differentiate(
                target, gradient_key, generation
            )
            cloud = Cloud(children, with_derivative(log_weights, surrogates))
        return _Offspring(cloud, ancestors, tuning, {"resampled": resampled, **diagnostics})

    def _select(self, target: Target, state: ParticleState, key: Array) -> _Selection:
        count = self.num_particles
        everyone = _Selection(
            Cloud(state.particles, state.log_weights), jnp.arange(count, dtype=jnp.int32), jnp.array(False)
        )
        if target.is_first or self.threshold == 0:
            return everyone
        tilt, tilted = self._look_ahead(target, state)

        def resample() -> _Selection:
            weights = jnp.exp(state.log_weights) if tilted is None else tilted.relative
            ancestors = _loop.keep(self.resampler(key, constant(weights), count).astype(jnp.int32))
            log_weights = jnp.zeros(count) - math.log(count)
            if tilted is not None:
                log_weights += tilted.log_total - _trees.take(tilt, ancestors)
            if not isinstance(self.gradient, Naive):
                log_weights = with_derivative(log_weights, _trees.take(state.log_weights, ancestors))
            return _Selection(
                Cloud(_trees.take(state.particles, ancestors), log_weights), ancestors, jnp.array(True)
            )

        if self.threshold == 1:
            return resample()
        ess = state.ess if tilted is None else tilted.ess
        return lax.cond(ess < self.threshold * count, resample, lambda: everyone)

    def _look_ahead(
        self, target: Target, state: ParticleState
    ) -> tuple[Array | None, _weighted.Weights | None]:
        """The look-ahead's log weights, and the particles' weights times them."""
        if self.look_ahead is None:
            return None, None
        look_ahead, seen, particles = constant((self.look_ahead, target, state.particles))

        def one(x: PyTree) -> Array:
            log_weight = _trees.as_float(look_ahead(seen.model, x, seen.y, seen.u))
            if log_weight.size != 1:
                raise ValueError(
                    f"look_ahead must give one number, but it gives shape {log_weight.shape}. Sum it."
                )
            return log_weight.reshape(())

        tilt = jax.vmap(one)(particles)
        # Any positive weights are valid. Zero ones would drop parents whose children could still explain y.
        usable = jnp.isfinite(tilt)
        floor = tilt.min(where=usable, initial=jnp.inf)
        tilt = jnp.where(usable.any(), jnp.where(usable, tilt, floor), 0.0)
        return tilt, _weighted.exponentiate(state.log_weights + tilt)

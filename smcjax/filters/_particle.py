"""The particle filter: bootstrap, guided and auxiliary.

Gordon, Salmond and Smith 1993; Pitt and Shephard 1999, Filtering via Simulation: Auxiliary Particle Filters.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax import _loop, _random, _sharding, _trees, _weighted, resampling
from smcjax._autodiff import constant, with_derivative
from smcjax._checks import check_count, check_values
from smcjax._target import Target
from smcjax._transport import OptimalTransport
from smcjax.filters._method import Method
from smcjax.filters._selection import LookAhead, Resampler, select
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
    1 is always. `move` is one of `sj.kernels`, for resample-move, or one of `sj.moves`. `gradient` is one
    of `sj.gradients`: by default `PathSpace`, and `PaRIS` when fitting a model that allows it. A `mesh`
    shares the particles equally among its devices.

    `diagnostics["resampled"]` says whether a step began by resampling.
    """

    num_particles: int = eqx.field(static=True)
    proposal: Proposal
    look_ahead: LookAhead | None
    resampler: Resampler | OptimalTransport
    threshold: float = eqx.field(static=True)
    move: Move | None
    gradient: Estimator | None
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(
        self,
        num_particles: int,
        *,
        proposal: Proposal | ProposalFunction | None = None,
        look_ahead: LookAhead | None = None,
        resampler: Resampler | OptimalTransport = resampling.systematic,
        threshold: float = 0.5,
        move: Any = None,
        gradient: Estimator | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        check_values(
            "threshold, a fraction of the particles,", threshold, lambda t: (t >= 0) & (t <= 1), "from 0 to 1"
        )
        if isinstance(resampler, OptimalTransport):
            if any(part is not None for part in (look_ahead, move, gradient, mesh)):
                raise ValueError(
                    "OptimalTransport takes no look_ahead, move, gradient or mesh. Leave them out."
                )
            gradient = Naive()
        elif not callable(resampler):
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
        self.mesh = _sharding.as_mesh(mesh, "num_particles", self.num_particles)

    @property
    def has_likelihood(self) -> bool:
        return self.proposal.has_likelihood and (self.move is None or self.move.has_likelihood)

    @property
    def has_genealogy(self) -> bool:
        return not isinstance(self.resampler, OptimalTransport)

    @property
    def num_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def _preferring(self, gradient: Estimator) -> Self:
        # The other estimators look at parents on other devices.
        if self.gradient is not None or self.mesh is not None:
            return self
        return eqx.tree_at(lambda method: method.gradient, self, gradient, is_leaf=lambda node: node is None)

    def _start(self, model: Model, layout: PyTree) -> ParticleState:
        tuning = None if self.move is None else self.move.start(model, layout, self.num_particles)
        return ParticleState.placeholder(layout, self.num_particles, tuning=tuning).sharded(self.mesh)

    def _update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        target, state = dataclasses.replace(target, mesh=self.mesh), state.sharded(self.mesh)
        before = state.log_weights
        offspring = target.branch(lambda target: self._mutate(target, state, key))
        particles, log_weights = _sharding.shard(offspring.cloud, self.mesh)
        log_likelihoods = jax.vmap(target.log_likelihood)(particles)
        if self.move is not None:
            # A move has weighed the observation in already, but without its derivative.
            log_likelihoods = with_derivative(jnp.zeros_like(log_weights), log_likelihoods)
        # A particle that the prior rules out stays out, even if the likelihood is not defined there.
        updated = jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + log_likelihoods)
        peak = _weighted.largest(constant(updated))
        impossible = peak == -jnp.inf
        # If the prediction itself has no weight left, its particles count equally.
        prior_peak = lax.cond(impossible, lambda: constant(log_weights).max(), lambda: peak)
        is_lost = prior_peak == -jnp.inf
        # A long `max` may pass over NaN, so NaN is put back for the total to show.
        kept = jnp.where(impossible & ~jnp.isnan(updated), jnp.where(is_lost, 0.0, log_weights), updated)
        state, estimate = state.weigh(
            particles, kept, target.period, peak=jnp.where(is_lost, 0.0, prior_peak)
        )
        increment = estimate.log_likelihood_increment
        assert increment is not None
        assert estimate.ess is not None
        if self.gradient and self.gradient.corrects_bias and self.move is None and self.look_ahead is None:
            # The log of a mean of weights falls short by about 1 / (2 ESS), whose slope would bias a fit.
            carried = 0.5 * jnp.exp(2 * before).sum()
            shortfall = 0.5 / estimate.ess - jnp.where(offspring.diagnostics["resampled"], 0.0, carried)
            increment = with_derivative(increment, increment + shortfall)
        state = state.replace(ancestors=offspring.ancestors, tuning=offspring.tuning).sharded(self.mesh)
        return state, estimate._replace(
            log_likelihood_increment=jnp.where(impossible, -jnp.inf, increment),
            ess=jnp.where(impossible, 0.0, estimate.ess),
            diagnostics=offspring.diagnostics,
        )

    def _mutate(self, target: Target, state: ParticleState, key: Array) -> _Offspring:
        """The next particles, with the derivative that `gradient` gives them."""
        naive = isinstance(self.gradient, Naive)
        selection_key, proposal_key, gradient_key = _random.split(key, 3)
        parents, ancestors, resampled = select(
            target,
            state,
            selection_key,
            resampler=self.resampler,
            look_ahead=self.look_ahead,
            threshold=self.threshold,
            mesh=self.mesh,
            keeps_derivative=not naive,
        )
        from_prior = isinstance(self.proposal, Prior) and self.move is None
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

"""The particle filter: bootstrap, guided and auxiliary.

Gordon, Salmond and Smith 1993; Pitt and Shephard 1999, Filtering via Simulation: Auxiliary Particle Filters.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _loop, _random, _sharding, _trees
from smcjax._numerics._autodiff import follow, stop_gradient, with_derivative
from smcjax._numerics._checks import check_count, check_values
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._fusing import check_fused
from smcjax.filters._health import ANCESTOR_ESS
from smcjax.filters._results import Filtered, FilterResult, SmoothResult
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.particle import _bound, _fused
from smcjax.filters.particle._bound import Stretch
from smcjax.filters.particle._selection import LookAhead, Parents, select
from smcjax.filters.particle._smoother import ParticleMethod
from smcjax.gradients._backward import Marginal, PaRIS
from smcjax.gradients._base import Cloud, Estimator, Generation, at_fixed_noise, watch_observed_edges
from smcjax.gradients._path import Naive, PathSpace, Pathwise
from smcjax.gradients._untrained import held_fixed, warn_if_differentiated
from smcjax.gradients._variational import Variational
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import Target
from smcjax.moves._base import Move
from smcjax.moves._resample_move import as_move
from smcjax.proposals._base import Proposal, Proposed, is_learnable, propose
from smcjax.proposals._choices import propose_with_choices
from smcjax.proposals._custom import ProposalFunction, as_proposal
from smcjax.proposals._prior import is_prior
from smcjax.resampling._base import Resampler, ResamplingFunction, as_resampler
from smcjax.resampling._weights import ess_by_group

__all__ = ["ParticleFilter"]


class Children(NamedTuple):
    """New particles, before the observation is weighed in."""

    particles: PyTree
    log_weights: Array
    parents: Parents  # row i is the parent of child i
    tuning: PyTree
    diagnostics: dict[str, Array]
    noise: Array | None  # (N, k), if each child is its prior's `from_noise` of a row


class ParticleFilter(ParticleMethod):
    """The particle filter, or sequential Monte Carlo: bootstrap (SIR), guided or auxiliary (APF).

    The sources are Gordon, Salmond and Smith 1993, and for the APF Pitt and Shephard 1999. Its estimate of
    the marginal likelihood is unbiased. `diagnostics["resampled"]` says whether a step began by resampling.

    Args:
        num_particles: The number N of particles.
        proposal: One of `sj.proposals`, or a function `(model, x, y, u)` that returns a distribution for the
            successor of x. The default is the transition, which gives the bootstrap filter.
        look_ahead: For the APF, a function `(model, x, y, u)` that gives a log weight for the previous
            particle x. It steers resampling and is divided out afterwards.
        resampler: One of `sj.resampling`. Those that make new particles, `OptimalTransport` and `Kernel`,
            take no look-ahead, move or mesh, nor `PaRIS` or `Marginal`; their default gradient is `Naive`.
        threshold: It resamples when the ESS falls below this fraction of N: 0 is never and 1 is always.
        move: One of `sj.kernels`, for resample-move, or one of `sj.moves`.
        gradient: The score estimator, one of `sj.gradients`: by default `PathSpace`, and `PaRIS` when fitting
            a model that allows it. `Variational` also trains the proposal and the look-ahead.
        mesh: Devices that share the particles equally.
        fused: Whether a run on an NVIDIA GPU takes fused kernels. True requires them, or says what prevents
            them; False is XLA's path; None chooses. `result.execution` says which ran, and why.
    """

    num_particles: int = eqx.field(static=True)
    proposal: Proposal
    look_ahead: LookAhead | None
    resampler: Resampler | ResamplingFunction
    threshold: float = eqx.field(static=True)
    move: Move | None
    gradient: Estimator | None
    mesh: Mesh | None = eqx.field(static=True)
    fused: bool | None = eqx.field(static=True, default=None, kw_only=True)

    _has_fused_history: ClassVar[bool] = False

    def __init__(
        self,
        num_particles: int,
        *,
        proposal: Proposal | ProposalFunction | None = None,
        look_ahead: LookAhead | None = None,
        resampler: Resampler | ResamplingFunction = resampling.systematic,
        threshold: float = 0.5,
        move: Any = None,
        gradient: Estimator | None = None,
        mesh: Mesh | None = None,
        fused: bool | None = None,
    ) -> None:
        check_values(
            "threshold, a fraction of the particles,", threshold, lambda t: (t >= 0) & (t <= 1), "from 0 to 1"
        )
        if not as_resampler(resampler).has_genealogy:
            name = type(resampler).__name__
            if any(part is not None for part in (look_ahead, move, mesh)):
                raise ValueError(f"{name} takes no look_ahead, move or mesh. Leave them out.")
            score = gradient.score if isinstance(gradient, Variational) else gradient
            if isinstance(score, Marginal | PaRIS):
                raise ValueError(
                    f"sj.gradients.{type(score).__name__} averages over the last step's particles, which "
                    f"{name} replaces by new ones. Leave it out, or use sj.gradients.PathSpace()."
                )
            gradient = gradient or Naive()
        if isinstance(gradient, Variational) and move is not None:
            raise ValueError(
                "sj.gradients.Variational differentiates the proposal's draws, which a move replaces. Train "
                "with no move."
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
        self.fused = check_fused(fused)
        if self._revises_parents and not isinstance(gradient, PathSpace | None):
            raise ValueError(
                f"A move with a window changes the particles' parents, which {type(gradient).__name__} takes "
                "as fixed. Use the default gradient, or sj.gradients.Pathwise()."
            )

    @property
    def has_likelihood(self) -> bool:
        return self.proposal.has_likelihood and (self.move is None or self.move.has_likelihood)

    @property
    def has_genealogy(self) -> bool:
        return as_resampler(self.resampler).has_genealogy and not self._revises_parents

    @property
    def num_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def _preferring(self, gradient: Estimator) -> Self:
        # On a mesh the other estimators send far more, and they cannot follow parents that a window moves.
        if self.gradient is not None or self.mesh is not None or self._revises_parents:
            return self
        return eqx.tree_at(lambda method: method.gradient, self, gradient, is_leaf=lambda node: node is None)

    def start(self, model: Model, layout: PyTree) -> ParticleState:
        tuning = None
        if self.move is not None:
            tuning = self.move.start(model, layout, self.num_particles)
            tuning = self.move.map_rows(lambda rows: _sharding.shard(rows, self.mesh), tuning)
        return ParticleState.placeholder(layout, self.num_particles, tuning=tuning).sharded(self.mesh)

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        target, state = dataclasses.replace(target, mesh=self.mesh), state.sharded(self.mesh)
        resample_key, propose_key, gradient_key = _random.split(key, 3)

        def predict(target: Target) -> Children:
            parents = self.resample(target, state, resample_key)
            children = self.propagate(target, parents, state.tuning, propose_key)
            return self.attach_gradient(target, state, children, gradient_key)

        children = target.branch(predict)
        particles, log_weights = _sharding.shard((children.particles, children.log_weights), self.mesh)
        log_potentials = self.log_potentials(target, children._replace(particles=particles))
        updated, estimate = state.reweight(particles, log_weights, log_potentials, target._space)
        tuning = children.tuning
        if isinstance(tuning, Stretch):
            tuning, estimate = self._follow_bound(target, state, children, (updated, estimate))
        updated = updated.replace(ancestors=children.parents.ancestors, tuning=tuning)
        diagnostics = {"resampled": children.parents.resampled, **children.diagnostics}
        if self.look_ahead is not None and ANCESTOR_ESS not in diagnostics:
            # A look-ahead can give equal weights to the children of a single parent.
            diagnostics[ANCESTOR_ESS] = ess_by_group(
                jnp.exp(updated.log_weights), updated.ancestors, self.num_particles, self.mesh
            )
        return updated.sharded(self.mesh), self.debias(estimate._replace(diagnostics=diagnostics), state)

    def _follow_bound(
        self, target: Target, state: ParticleState, children: Children, own: tuple[ParticleState, Estimate]
    ) -> tuple[Stretch | None, Estimate]:
        """The stretch to carry on, and the filter's `own` estimate with the derivative of the bound."""
        cloud, weighed = children.tuning.cloud, own
        if cloud is not None:
            log_potentials = self.log_potentials(target, children._replace(**cloud._asdict()))
            weighed = state.reweight(cloud.particles, cloud.log_weights, log_potentials, target._space)
        stretch, estimate = _bound.conclude(state, children.parents.resampled, children.tuning, weighed)
        return stretch, estimate if cloud is None else follow(own[1], estimate)

    def _run_steps(
        self, model: Model, series: Series, state: Any, key: Any, *, in_kernel: bool = False
    ) -> FilterResult:
        if not self._differentiates_proposal or state.tuning is not None:
            return super()._run_steps(model, series, state, key, in_kernel=in_kernel)
        # A stretch holds only derivatives, so it lives no longer than the run, and results leave it out.
        stretch = Stretch.starting_at(state, has_copy=isinstance(self.gradient, Variational))
        result: Any = super()._run_steps(
            model, series, state.replace(tuning=stretch), key, in_kernel=in_kernel
        )
        return dataclasses.replace(
            result, state=result.state.replace(tuning=None), history=result.history.replace(tuning=None)
        )

    @property
    def _fusing(self) -> bool | None:
        return self.fused

    def _run_in_kernel(
        self, model: Model, series: Series, state: Any, key: Any, num_steps: Array | None = None
    ) -> tuple[FilterResult, str]:
        _fused.require_fusable(self, ParticleFilter)
        return _fused.run(self, model, series, state, key, num_steps)

    @declares(Capability.JOINED_SERIES)
    def smooth(self, model: Model, filtered: Filtered, key: Array, **options: Any) -> SmoothResult:
        if self._revises_parents:
            raise TypeError(
                "A move with a window changes earlier states after the filter has stored them, so the filter "
                "cannot smooth. Smooth with window=1."
            )
        return super().smooth(model, filtered, key, **options)

    def resample(self, target: Target, state: ParticleState, key: Array) -> Parents:
        """The first stage of `update`: the parents, resampled if the ESS is under the threshold.

        Args:
            target: The step's problem.
            state: The filter before the step.
            key: A key for this stage alone.
        """
        look_ahead = self.look_ahead
        if look_ahead is not None and isinstance(self.gradient, Variational):
            # It gets its derivative in `attach_gradient`, so there is nothing to warn of here.
            look_ahead = functools.partial(_without_derivative, look_ahead)
        return select(
            target,
            state,
            key,
            resampler=as_resampler(self.resampler),
            threshold=0 if self._leaves_resampling_to_move else self.threshold,
            look_ahead=look_ahead,
            keeps_derivative=not isinstance(self.gradient, Naive),
        )

    def propagate(self, target: Target, parents: Parents, tuning: PyTree, key: Array) -> Children:
        """The second stage: a child of each parent, from the proposal and the move.

        Args:
            target: The step's problem.
            parents: From `resample`.
            tuning: What the move has learnt so far; None with no move.
            key: A key for this stage alone.
        """
        if self.move is None:
            drawn, stretch = self._draw(target, parents, tuning, key)
            particles, log_ratios, noise = _loop.keep((drawn.particles, drawn.log_ratios, drawn.noise))
            return Children(
                particles, parents.log_weights + log_ratios, parents, stretch, drawn.diagnostics, noise
            )
        if not self._leaves_resampling_to_move:
            tuning = self.move.map_rows(lambda rows: _trees.take(rows, parents.ancestors), tuning)
        cloud = Cloud(parents.particles, parents.log_weights)
        arguments = (self.proposal, self.move, target, cloud, tuning)
        is_differentiated = isinstance(self.gradient, Naive)
        proposal, move, seen, sources, held = arguments if is_differentiated else stop_gradient(arguments)
        if not is_differentiated:
            proposal = jax.tree.map(_hold_and_watch, self.proposal)
        moved = _loop.keep(move.apply(seen, key, proposal, *sources, held))
        cloud, tuning = move.adopt(target, moved, cloud, tuning, pathwise=isinstance(self.gradient, Pathwise))
        ancestors = (
            moved.origins
            if self._leaves_resampling_to_move
            else _trees.take(parents.ancestors, moved.origins)
        )
        parents = Parents(*cloud, ancestors, parents.resampled)
        return Children(moved.particles, moved.log_weights, parents, tuning, moved.diagnostics, moved.noise)

    def _draw(
        self, target: Target, parents: Parents, stretch: Stretch | None, key: Array
    ) -> tuple[Proposed, Stretch | None]:
        """The proposal's draws, with what derivatives the estimator needs of them."""
        proposal, sources = self.proposal, Cloud(parents.particles, parents.log_weights)
        if isinstance(self.gradient, Naive):
            drawn, log_choices = propose_with_choices(proposal, target, key, *sources)
            return drawn, Stretch(None, log_choices)
        if self._draws_from_prior:
            return propose(proposal, target, key, *sources), None
        if not is_learnable(proposal):
            return propose(proposal, stop_gradient(target), key, *stop_gradient(sources)), None
        if isinstance(self.gradient, Variational):
            return _bound.draw(proposal, target, key, parents, stretch)

        def run(seen: Target) -> Proposed:
            return propose(proposal, seen, key, *stop_gradient(sources))

        return held_fixed("proposal", run, lambda drawn: drawn.log_ratios, target), None

    def attach_gradient(
        self, target: Target, state: ParticleState, children: Children, key: Array
    ) -> Children:
        """The third stage: the same values, with the derivative that `gradient` gives them.

        Args:
            target: The step's problem.
            state: The filter before the step.
            children: From `propagate`.
            key: A key for this stage alone.
        """
        children = self._attach_gradient(target, Cloud(state.particles, state.log_weights), children, key)
        if not isinstance(self.gradient, Variational):
            return children
        # A proposal with nothing to learn leaves the filter's own derivatives as they are.
        stretch = children.tuning or Stretch(
            Cloud(children.particles, children.log_weights), jnp.zeros_like(children.log_weights)
        )
        if self.look_ahead is not None and not target.is_first:
            stretch = _bound.steer(self.look_ahead, target, state, children.parents, stretch)
        return children._replace(tuning=stretch)

    def _attach_gradient(
        self,
        target: Target,
        previous: Cloud,
        children: Children,
        key: Array,
        candidates: list[Cloud] | None = None,
    ) -> Children:
        particles, log_weights, parents = children.particles, children.log_weights, children.parents
        if not isinstance(self.gradient, Naive):
            if children.noise is not None:
                particles = at_fixed_noise(target, parents.particles, particles, children.noise)
            generation = Generation(
                previous=previous,
                parents=Cloud(parents.particles, parents.log_weights),
                children=particles,
                from_prior=self._draws_from_prior or children.noise is not None,
                candidates=candidates,
            )
            particles, surrogates = (self.gradient or PathSpace()).differentiate(target, key, generation)
            log_weights = with_derivative(log_weights, surrogates)
        # The noise has another shape at the first step, so it cannot leave the branch.
        return children._replace(particles=particles, log_weights=log_weights, noise=None)

    def log_potentials(self, target: Target, children: Children) -> Array:
        """The fourth stage: the (N,) logs of what multiplies the children's weights.

        Args:
            target: The step's problem.
            children: From `attach_gradient`.
        """
        log_likelihoods = jax.vmap(target.log_likelihood)(children.particles)
        log_likelihoods = watch_observed_edges(target, children.particles, log_likelihoods)
        if self.move is None:
            return log_likelihoods
        # A move has weighed the observation in already, but without its derivative.
        return with_derivative(jnp.zeros_like(log_likelihoods), log_likelihoods)

    def debias(self, estimate: Estimate, state: ParticleState) -> Estimate:
        """The last stage: take the leading bias out of the step's score, if `gradient` asks for that.

        Args:
            estimate: The step's estimate, with its diagnostics.
            state: The filter before the step.
        """
        return self._debias(estimate, jnp.exp(2 * state.log_weights).sum())

    def _debias(self, estimate: Estimate, earlier_squares: Array) -> Estimate:
        """For any number of steps, each with the sum of the squares of the weights that it started from."""
        if not (self.gradient and self.gradient.corrects_bias) or self.move or self.look_ahead is not None:
            return estimate
        increment, ess = estimate.log_likelihood_increment, estimate.ess
        assert increment is not None
        assert ess is not None
        # The log of a mean of weights falls short by about 1 / (2 ESS), whose slope would bias a fit.
        carried = jnp.where(estimate.diagnostics["resampled"], 0.0, 0.5 * earlier_squares)
        shortfall = jnp.where(ess > 0, 0.5 / jnp.where(ess > 0, ess, 1.0) - carried, 0.0)
        return estimate._replace(log_likelihood_increment=with_derivative(increment, increment + shortfall))

    @property
    def _differentiates_proposal(self) -> bool:
        return self.move is None and isinstance(self.gradient, Naive | Variational)

    @property
    def _draws_from_prior(self) -> bool:
        return is_prior(self.proposal) and self.move is None

    @property
    def _revises_parents(self) -> bool:
        return self.move is not None and self.move.revises_parents

    @property
    def _leaves_resampling_to_move(self) -> bool:
        """A move resamples anyway. Doing so before it would have its rows fetched from other devices."""
        return self.move is not None and self.look_ahead is None and self.mesh is not None


def _without_derivative(look_ahead: LookAhead, *arguments: PyTree) -> Array:
    return stop_gradient(look_ahead(*arguments))


def _hold_and_watch(leaf: Any) -> Any:
    return warn_if_differentiated(leaf, "proposal") if eqx.is_inexact_array(leaf) else leaf


def require_plain(method: object, user: str) -> ParticleFilter:
    """The method, if it is a particle filter whose stages `user` can run in an order of its own."""
    if (
        isinstance(method, ParticleFilter)
        and not method.move
        and method.look_ahead is None
        and method.has_genealogy
    ):
        return method
    raise TypeError(
        f"{user} needs a plain sj.ParticleFilter(n) as its method. That may have a proposal, but no "
        "look-ahead, move or transport. Pass one, or leave the choice of algorithm at its default."
    )

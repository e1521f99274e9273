"""What a particle filter carries from step to step for the gradient of the variational bound.

The score and the bound need different derivatives of the same numbers. For the score, the particles stay
still and a weight keeps its derivative through resampling. For the bound, they move with the proposal. So
`Variational` carries a second copy of the cloud, with the same values and the bound's derivatives. The step's
estimate takes its derivative from that copy. Each resampling starts the copy afresh from the filter's own
cloud, which brings in the score of all that went before and drops the proposal's part.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import follow, refuse_derivative, stop_gradient, with_derivative
from smcjax.distributions._choices import makes_choices
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.particle._selection import LookAhead, Parents, look_ahead_at, without_gaps
from smcjax.gradients._base import Cloud
from smcjax.gradients._variational import credit_for_choices
from smcjax.model._target import Target
from smcjax.proposals._base import Proposal, Proposed, draws_from_distribution
from smcjax.proposals._choices import propose_with_choices
from smcjax.resampling._base import equal_log_weights


class Stretch(NamedTuple):
    """The particles' lines since the last resampling. During a run it stands in the state's `tuning`."""

    cloud: Cloud | None  # the second copy; `Naive` needs none, since its own cloud moves with the proposal
    log_choices: Array  # (N,) zeros, with the score function of the discrete choices along each line

    @classmethod
    def starting_at(cls, state: ParticleState, *, has_copy: bool) -> "Stretch":
        cloud = Cloud(state.particles, state.log_weights) if has_copy else None
        return cls(cloud, jnp.zeros_like(state.log_weights))


def draw(
    proposal: Proposal, target: Target, key: Array, parents: Parents, stretch: Stretch | None
) -> tuple[Proposed, Stretch]:
    """The children with no derivative, for the filter's own cloud, and their copies with the bound's."""
    sources = Cloud(parents.particles, parents.log_weights)
    if stretch is not None:
        # Without resampling, each particle is its own ancestor.
        sources = follow(sources, _trees.select(parents.resampled, sources, stretch.cloud))
    drawn, log_choices = propose_with_choices(proposal, target, key, *sources)
    log_weights = sources.log_weights + _require_reparameterised(proposal, target, drawn.log_ratios)
    return stop_gradient(drawn), Stretch(Cloud(drawn.particles, log_weights), log_choices)


def _require_reparameterised(proposal: Proposal, target: Target, log_ratios: Array) -> Array:
    """The log ratios, which refuse a derivative where the sampling code would give the model a wrong one."""
    prior = target.prior(_trees.zeros(target.layout))
    if not (prior.has_fixed_support or proposal._is_prior_at(target)):
        return refuse_derivative(
            log_ratios,
            "sj.gradients.Variational needs a transition whose support the parameters and the state do not "
            "move. Use the default gradient for the model, with a fixed proposal.",
        )
    if makes_choices(prior) and not draws_from_distribution(proposal):
        return refuse_derivative(
            log_ratios,
            f"sj.gradients.Variational cannot see the discrete choices in {type(proposal).__name__}.propose. "
            "Write its `distribution` instead.",
        )
    return log_ratios


def steer(
    look_ahead: LookAhead, target: Target, state: ParticleState, parents: Parents, children: Stretch
) -> Stretch:
    """The children, with what the look-ahead adds to the bound's derivative if the step resampled."""
    assert children.cloud is not None
    log_twists_of = _differentiable(look_ahead, target, state.particles)
    steered = state.log_weights + log_twists_of(state.particles)
    # The choice of an ancestor is the first discrete choice of the new stretch.
    log_chances = _trees.take(jax.nn.log_softmax(steered), parents.ancestors)
    log_choices = children.log_choices + _only_if(parents.resampled, log_chances)
    log_weights = children.cloud.log_weights
    if isinstance(state.tuning, Stretch) and state.tuning.cloud is not None:
        # The old stretch ends with the look-ahead as one more potential. The filter's own cloud counts that
        # already, so only the difference is added, in which the look-ahead's parameters cancel.
        (particles, before), earlier_choices = state.tuning.cloud, state.tuning.log_choices
        after = before + log_twists_of(particles)
        log_total = logsumexp(after)
        credit = credit_for_choices(earlier_choices, before, after - log_total, log_total)
        log_weights += _only_if(parents.resampled, log_total + credit - logsumexp(steered))
    return Stretch(Cloud(children.cloud.particles, log_weights), log_choices)


def _only_if(condition: Array, term: Array) -> Array:
    """Zeros, with the term's derivative if the condition holds."""
    return with_derivative(jnp.zeros_like(term), jnp.where(condition, term, 0.0))


def _differentiable(look_ahead: LookAhead, target: Target, particles: PyTree) -> Callable[[PyTree], Array]:
    """A function from copies of these particles to their look-ahead's log weights, with a derivative."""
    values = stop_gradient(look_ahead_at(look_ahead, target, particles))
    is_finite = jnp.isfinite(values)
    # A look-ahead may give NaN for a missing y. It is then ignored, but the NaN would spoil the gradient.
    y = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf) & ~is_finite.any(), 1, leaf), target.y)

    def log_twists_of(copies: PyTree) -> Array:
        moving = look_ahead_at(look_ahead, dataclasses.replace(target, y=y), copies)
        return with_derivative(without_gaps(values), jnp.where(is_finite, moving, 0.0))

    return log_twists_of


def conclude(
    state: ParticleState, resampled: Array, children: Stretch, weighed: tuple[ParticleState, Estimate]
) -> tuple[Stretch | None, Estimate]:
    """The stretch after a step from `state`, if that carries one, and the estimate with its choices credited.

    Args:
        state: The filter before the step.
        resampled: Whether the step began by resampling.
        children: With the choices of this step alone.
        weighed: The state and the estimate that come of weighing the children, with the bound's derivatives.
    """
    after, estimate = weighed
    log_choices, is_carried = children.log_choices, isinstance(state.tuning, Stretch)
    if is_carried:
        log_choices += jnp.where(resampled, 0.0, state.tuning.log_choices)
    before = jnp.where(resampled, equal_log_weights(len(log_choices)), state.log_weights)
    increment = jnp.asarray(estimate.log_likelihood_increment)
    increment += credit_for_choices(log_choices, before, after.log_weights, increment)
    cloud = None if children.cloud is None else Cloud(after.particles, after.log_weights)
    stretch = Stretch(cloud, log_choices) if is_carried else None
    return stretch, estimate._replace(log_likelihood_increment=increment)

"""Draws from a proposal that are to be differentiated, though some of them are discrete choices."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax.distributions._choices import differentiate_choices, makes_choices
from smcjax.model._target import Target
from smcjax.proposals._base import Proposal, Proposed, draws_from_distribution, propose


def propose_with_choices(
    proposal: Proposal, target: Target, key: Array, parents: PyTree, log_weights: Array
) -> tuple[Proposed, Array]:
    """`propose`, and (N,) zeros with the derivative of the log probability of each child's discrete choices.

    The log ratios have that derivative added. A proposal that writes its own `propose` has no law to read, so
    it is differentiated as it is written.
    """
    drawn, zeros = propose(proposal, target, key, parents, log_weights), jnp.zeros(len(log_weights))
    example = _trees.take(parents, 0)

    def from_prior(parent: PyTree, child: PyTree, log_ratio: Array) -> tuple[PyTree, Array, Array]:
        return *differentiate_choices(target.prior(parent), child), log_ratio

    def from_guide(parent: PyTree, child: PyTree, log_ratio: Array) -> tuple[PyTree, Array, Array]:
        prior, guide = proposal._prior_and_guide(target, parent)
        child, log_choice = differentiate_choices(guide, child)
        return child, log_choice, with_derivative(log_ratio, prior.log_prob(child) - guide.log_prob(child))

    rows = (parents, drawn.particles, drawn.log_ratios)
    if proposal._is_prior_at(target):
        if not makes_choices(target.prior(example)):
            return drawn, zeros
        children, log_choices, log_ratios = jax.vmap(from_prior)(*rows)
    elif draws_from_distribution(proposal) and any(
        map(makes_choices, proposal._prior_and_guide(target, example))
    ):
        children, log_choices, log_ratios = lax.cond(
            target.is_observed, jax.vmap(from_guide), jax.vmap(from_prior), *rows
        )
    else:
        return drawn, zeros
    log_choices = with_derivative(zeros, log_choices)
    return drawn._replace(particles=children, log_ratios=log_ratios + log_choices), log_choices

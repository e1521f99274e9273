"""Draws from a proposal that are to be differentiated, though some of them are discrete choices."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax.distributions._choices import differentiate_choices, makes_choices, with_choices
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

    def from_prior() -> tuple[PyTree, Array, Array]:
        return *with_choices(target.prior, parents, drawn.particles), drawn.log_ratios

    def from_guide() -> tuple[PyTree, Array, Array]:
        def one(parent: PyTree, child: PyTree) -> tuple[PyTree, Array, Array]:
            prior, guide = proposal._prior_and_guide(target, parent)
            child, log_choice = differentiate_choices(guide, child)
            return child, log_choice, prior.log_prob(child) - guide.log_prob(child)

        children, log_choices, log_ratios = jax.vmap(one)(parents, drawn.particles)
        return children, with_derivative(zeros, log_choices), with_derivative(drawn.log_ratios, log_ratios)

    if proposal._is_prior_at(target):
        children, log_choices, log_ratios = from_prior()
    elif draws_from_distribution(proposal) and any(
        map(makes_choices, proposal._prior_and_guide(target, _trees.take(parents, 0)))
    ):
        children, log_choices, log_ratios = lax.cond(target.is_observed, from_guide, from_prior)
    else:
        return drawn, zeros
    return drawn._replace(particles=children, log_ratios=log_ratios + log_choices), log_choices

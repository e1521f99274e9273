"""A user's own proposal, written like a method of the model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import _trees
from smcjax._target import Target
from smcjax.distributions._foreign import as_distribution
from smcjax.model import Model
from smcjax.proposals._base import Proposal, Proposed
from smcjax.proposals._prior import Prior

ProposalFunction = Callable[[Model, PyTree, PyTree, PyTree], Any]


class Custom(Proposal):
    """Draw from `function(model, x, y, u)`. The prior serves the first step, and steps with nothing seen."""

    function: ProposalFunction

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        def from_prior() -> Proposed:
            return Prior().propose(target, key, parents, log_weights)

        def one(parent: PyTree, index: Array) -> tuple[PyTree, Array]:
            guide = as_distribution(self.function(target.model, parent, target.y, target.u), "The proposal")
            drawn = _trees.describe(guide.layout)
            if drawn != _trees.describe(target.layout):
                raise ValueError(
                    f"The proposal gives shape {drawn}, but the state has shape "
                    f"{_trees.describe(target.layout)}. Make them the same."
                )
            particle = _trees.cast_like(guide.sample_at(key, index), target.layout)
            return particle, target.prior(parent).log_prob(particle) - guide.log_prob(particle)

        def guided() -> Proposed:
            particles, log_ratios = jax.vmap(one)(parents, jnp.arange(len(log_weights)))
            return Proposed(particles, log_ratios, {})

        return from_prior() if target.is_first else lax.cond(target.is_observed, guided, from_prior)


def as_proposal(proposal: Proposal | ProposalFunction | None) -> Proposal:
    """What a user may pass as `proposal=`, behind one interface."""
    if proposal is None:
        return Prior()
    if isinstance(proposal, Proposal):
        return proposal
    if isinstance(proposal, type) or not callable(proposal):
        raise TypeError(
            f"proposal must be an instance such as sj.proposals.Linearised(), or a function "
            f"(model, x, y, u) that returns a distribution, but it is {proposal!r}."
        )
    return Custom(proposal)

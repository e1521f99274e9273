"""A user's own proposal, written like a method of the model."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.proposals._base import LogRatios, Proposal, Proposed, density_of
from smcjax.proposals._prior import Prior

ProposalFunction = Callable[[Model, PyTree, PyTree, PyTree], Any]


class Custom(Proposal):
    """Draw from `function(model, x, y, u)`. The prior serves the first step, and steps with nothing seen."""

    function: ProposalFunction

    def distribution(self, target: Target, parent: PyTree) -> Any:
        return self.function(target.model, parent, target.y, target.u)

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        if target.is_first:
            return Prior().propose(target, key, parents, log_weights)
        return super().propose(target, key, parents, log_weights)

    def log_ratio(self, target: Target, parent: PyTree, child: PyTree) -> Array:
        return jnp.zeros(()) if target.is_first else super().log_ratio(target, parent, child)

    def _is_prior_at(self, target: Target) -> bool:
        return target.is_first

    def _density(self, target: Target, *, knows_noise: bool) -> LogRatios | None:
        if target.is_first:
            return density_of(Prior(), target, knows_noise=knows_noise)
        return super()._density(target, knows_noise=knows_noise)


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

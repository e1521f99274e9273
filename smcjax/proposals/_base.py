"""What a proposal offers to the methods."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from smcjax._target import Target


class Proposed(NamedTuple):
    """One new particle for each parent."""

    particles: PyTree
    log_ratios: Array  # (N,): log prior(particle | parent) - log proposal(particle | parent, y)
    diagnostics: dict[str, Array]  # the same keys and shapes at every step
    noise: Array | None = None  # (N, k), if each particle is its prior's `from_noise` of a row


class Proposal(eqx.Module):
    """A way to draw new particles. It sees all the parents at once, so they can share work."""

    @property
    def has_likelihood(self) -> bool:
        """False if the log ratios are only approximate, so that the weights estimate no likelihood."""
        return True

    @abc.abstractmethod
    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        """Draw a child of each of the N parents, whose (N,) log weights may not be normalised."""

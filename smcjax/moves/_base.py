"""What a move offers to the particle filter."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.proposals._base import Proposal


class Moved(NamedTuple):
    """N particles weighted for the posterior of this step."""

    particles: PyTree
    log_weights: Array  # (N,), with the observation in; the weights' total estimates its likelihood
    origins: Array  # (N,) int32: the row of each particle's parent
    tuning: PyTree
    diagnostics: dict[str, Array]  # the same keys and shapes at every step
    noise: Array | None = None  # (N, k), if each particle is its prior's `from_noise` of a row


class Move(eqx.Module):
    """Takes a step from the selected parents to the posterior. The filter supplies the derivatives."""

    @property
    def has_likelihood(self) -> bool:
        """False if the weights estimate no likelihood."""
        return True

    @abc.abstractmethod
    def start(self, model: Model, layout: PyTree, num_particles: int) -> PyTree:
        """The tuning before the first step. It keeps its shapes, and is carried in the filter's state."""

    @abc.abstractmethod
    def apply(
        self,
        target: Target,
        key: Array,
        proposal: Proposal,
        parents: PyTree,
        log_weights: Array,
        tuning: PyTree,
    ) -> Moved:
        """Draw, weigh and move children of the N parents.

        If the observation is impossible, every log weight is -inf and the particles are the prediction.
        """

"""The bootstrap proposal (Gordon, Salmond and Smith 1993), and a look-ahead that needs only its mean."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.proposals._base import Proposal, Proposed

__all__ = ["Prior", "mean_look_ahead"]


class Prior(Proposal):
    """Draw from the transition itself. The default, and the only proposal that needs no density."""

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        draws = target.sample_prior(key, parents)
        return Proposed(draws.values, draws.log_validity)

    def log_ratio(self, target: Target, parent: PyTree, child: PyTree) -> Array:
        return jnp.zeros(())


def mean_look_ahead(model: Model, x: PyTree, y: PyTree, u: PyTree) -> Array:
    """The log likelihood at the transition's mean (Pitt and Shephard 1999, Filtering via Simulation).

    It helps when the transition's noise is small beside the observation's, and harms otherwise.
    """
    predicted = _layout.call(model, "transition", x, u).mean
    return _layout.call(model, "observation", predicted, u).observed_log_prob(y)

"""The bootstrap proposal (Gordon, Salmond and Smith 1993), and a look-ahead that needs only its mean."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._inheritance import inherits
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.proposals._base import Proposal, Proposed

__all__ = ["Prior", "mean_look_ahead"]


class Prior(Proposal):
    """The bootstrap proposal (Gordon, Salmond and Smith 1993): draw from the transition itself.

    It is the default, and the only proposal that needs neither a density nor Gaussian noise. It ignores the
    observation, so a sharp likelihood leads to weight degeneracy.
    """

    _may_close_over_parameters: ClassVar[bool] = False

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        draws = target.sample_prior(key, parents)
        return Proposed(draws.values, draws.log_validity)

    def log_ratio(self, target: Target, parent: PyTree, child: PyTree) -> Array:
        return jnp.zeros(())

    def _is_prior_at(self, target: Target) -> bool:
        return True


def is_prior(proposal: Proposal) -> bool:
    """Whether it draws from the transition, as a subclass of `Prior` with its own `propose` need not."""
    return inherits(proposal, Prior, "propose")


def mean_look_ahead(model: Model, x: PyTree, y: PyTree, u: PyTree) -> Array:
    """Look-ahead weights for the auxiliary particle filter (APF), from the transition's mean.

    Pitt and Shephard 1999, Filtering via Simulation. Pass it as `sj.ParticleFilter(n, look_ahead=...)`. It
    helps when the transition's noise is small beside the observation's, and harms otherwise.

    Args:
        model: A model whose transition has a mean.
        x: One state at the previous step.
        y: This step's observation, with NaN at any missing entries.
        u: This step's inputs, or None.

    Returns:
        The scalar log-likelihood of y at the mean of the transition from x.
    """
    predicted = _layout.call(model, "transition", x, u).mean
    return _layout.call(model, "observation", predicted, u).observed_log_prob(y)

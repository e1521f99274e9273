"""The optimal proposal under a linearised observation.

Doucet, Godsill and Andrieu 2000, On Sequential Monte Carlo Sampling Methods for Bayesian Filtering.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import _layout, _random, _trees
from smcjax._angles import wrap
from smcjax._gaussian import condition, linearise
from smcjax._linalg import matmul, standard_log_density, triangular
from smcjax._target import Target
from smcjax.model import Model
from smcjax.proposals._base import Proposal, Proposed

__all__ = ["Linearised", "linearised_look_ahead"]


class Linearised(Proposal):
    """One extended Kalman update for each particle. Optimal if the observation is linear and Gaussian.

    The state is real, and the transition and observation have a mean and a covariance. A Gaussian
    transition is updated in the space of its noise, so its covariance may be singular. Any other is
    replaced by its moments for the proposal alone; heavy tails then give weights of high variance.
    """

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        _layout.require_real_state(target.layout, "sj.proposals.Linearised")

        def one(parent: PyTree, index: Array) -> Proposed:
            prior = target.prior(parent)
            mean = _trees.flatten(prior.mean)
            factor = prior.factor if prior.is_gaussian else triangular(prior.factor)
            rank = factor.shape[1]
            image = linearise(lambda x: target.observation(_trees.unflatten(x, target.layout)), mean, factor)
            update = condition(image._replace(before=jnp.eye(rank)), target.y)
            standard = _random.normal(key, (rank,), index)
            noise = update.shift + matmul(update.factor, standard)
            flat = mean + matmul(factor, noise)
            log_proposal = standard_log_density(standard, update.factor, rank)
            if prior.is_gaussian:
                log_prior = standard_log_density(noise, jnp.eye(rank), rank)
            else:
                log_prior = prior.log_prob(_trees.unflatten(flat, target.layout))
                log_prior += jnp.log(jnp.diagonal(factor)).sum()
                if prior.period is not None:
                    # The density repeats on the line, so only the turn about the mean may count.
                    log_prior = jnp.where(
                        jnp.all(jnp.abs(flat - mean) <= prior.period / 2), log_prior, -jnp.inf
                    )
            particle = _trees.unflatten(wrap(flat, prior.period), target.layout)
            return Proposed(particle, log_prior - log_proposal, {}, noise if prior.is_gaussian else None)

        return jax.vmap(one)(parents, lax.iota(jnp.uint32, len(log_weights)))


def linearised_look_ahead(model: Model, x: PyTree, y: PyTree, u: PyTree) -> Array:
    """The log predictive density of y, given the previous state x, under the same linearisation.

    With `Linearised` on a linear Gaussian observation, this makes the fully adapted auxiliary filter.
    """
    _layout.require_real_state(x, "sj.proposals.linearised_look_ahead")
    prior = _layout.call(model, "transition", x, u)
    image = linearise(
        lambda flat: _layout.call(model, "observation", _trees.unflatten(flat, x), u),
        _trees.flatten(prior.mean),
        prior.factor,
    )
    return condition(image, y).log_likelihood

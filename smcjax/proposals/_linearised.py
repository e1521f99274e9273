"""The optimal proposal under a linearised observation.

Doucet, Godsill and Andrieu 2000, On Sequential Monte Carlo Sampling Methods for Bayesian Filtering.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul, solve_lower, standard_log_density, triangular
from smcjax.distributions._base import Distribution
from smcjax.distributions._conditioning import Update, condition, linearise
from smcjax.distributions._singular import require_full_density
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target
from smcjax.proposals._base import LogRatios, Proposal, Proposed, determines_noise, noise_of

__all__ = ["Linearised", "linearised_look_ahead"]


class Linearised(Proposal):
    """The optimal proposal under a linearised observation: one extended Kalman update for each particle.

    Doucet, Godsill and Andrieu 2000. It is exactly optimal if the observation is linear and Gaussian, and the
    transition Gaussian.

    The state is real, and the transition and observation have a mean and a covariance. A Gaussian transition
    is updated in the space of its noise, so its covariance may be singular. Any other is replaced by its
    moments for the proposal alone; heavy tails then give weights of high variance.
    """

    _may_close_over_parameters: ClassVar[bool] = False

    def propose(self, target: Target, key: Array, parents: PyTree, log_weights: Array) -> Proposed:
        def one(parent: PyTree, index: Array) -> Proposed:
            guide = _Guide.of(target, parent)
            return guide.child(_random.normal(key, guide.update.shift.shape, index))

        return jax.vmap(one)(parents, lax.iota(jnp.uint32, len(log_weights)))

    def log_ratio(self, target: Target, parent: PyTree, child: PyTree) -> Array:
        return _Guide.of(target, parent).log_ratio(child, None)

    def _density(self, target: Target, *, knows_noise: bool) -> LogRatios | None:
        prior = target.prior(_trees.zeros(target.layout))
        if prior.is_gaussian and not (knows_noise or determines_noise(prior)):
            return None
        return jax.vmap(lambda parent, child, noise: _Guide.of(target, parent).log_ratio(child, noise))


class _Guide(NamedTuple):
    """One parent's prior, as `mean` + `factor` z, and the update of z by the observation."""

    prior: Distribution
    mean: Array
    factor: Array
    update: Update
    layout: PyTree

    @classmethod
    def of(cls, target: Target, parent: PyTree) -> "_Guide":
        _layout.require_real_state(target.layout, "sj.proposals.Linearised")
        prior = target.prior(parent)
        require_full_density(prior, "sj.proposals.Linearised")
        mean = _trees.flatten(prior.mean)
        factor = prior.factor if prior.is_gaussian else triangular(prior.factor)
        joint = linearise(lambda x: target.observation(_trees.unflatten(x, target.layout)), mean, factor)
        update = condition(joint._replace(state_factor=jnp.eye(factor.shape[1])), target.y)
        return cls(prior, mean, factor, update, target.layout)

    def log_ratio(self, child: PyTree, noise: Array | None) -> Array:
        """At any child. Its noise is worked out unless it is given."""
        if not self.prior.is_gaussian:
            noise = solve_lower(self.factor, wrap(_trees.flatten(child) - self.mean, self.prior.period))
        elif noise is None:
            noise = noise_of(self.prior, child)
        return self.child(solve_lower(self.update.factor, noise - self.update.shift)).log_ratios

    def child(self, standard: Array) -> Proposed:
        """The child that a standard normal vector gives."""
        prior, rank = self.prior, len(standard)
        noise = self.update.shift + matmul(self.update.factor, standard)
        flat = self.mean + matmul(self.factor, noise)
        log_proposal = standard_log_density(standard, self.update.factor, rank)
        if prior.is_gaussian:
            log_prior = standard_log_density(noise, jnp.eye(rank), rank)
        else:
            log_prior = prior.log_prob(_trees.unflatten(flat, self.layout))
            log_prior += jnp.log(jnp.diagonal(self.factor)).sum()
            if prior.period is not None:
                # The density repeats on the line, so only the turn about the mean may count.
                is_near = jnp.all(jnp.abs(flat - self.mean) <= prior.period / 2)
                log_prior = jnp.where(is_near, log_prior, -jnp.inf)
        particle = _trees.unflatten(wrap(flat, prior.period), self.layout)
        return Proposed(particle, log_prior - log_proposal, {}, noise if prior.is_gaussian else None)


def linearised_look_ahead(model: Model, x: PyTree, y: PyTree, u: PyTree) -> Array:
    """Look-ahead weights for the auxiliary particle filter (APF), under the linearisation of `Linearised`.

    Pass it as `sj.ParticleFilter(n, look_ahead=...)`. With `Linearised` on a linear Gaussian observation,
    this makes the fully adapted APF.

    Args:
        model: A model with a real state, whose transition and observation have a mean and a covariance.
        x: One state at the previous step.
        y: This step's observation, with NaN at any missing entries.
        u: This step's inputs, or None.

    Returns:
        The scalar log predictive density of y given x.
    """
    _layout.require_real_state(x, "sj.proposals.linearised_look_ahead")
    bound = BoundModel(model, u)
    prior = bound.call("transition", x, u)
    joint = linearise(
        lambda flat: bound.call("observation", _trees.unflatten(flat, x), u),
        _trees.flatten(prior.mean),
        prior.factor,
    )
    return condition(joint, y).log_likelihood

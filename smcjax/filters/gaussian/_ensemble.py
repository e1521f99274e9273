"""The ensemble Kalman filter with perturbed observations.

Burgers, van Leeuwen and Evensen 1998, Analysis Scheme in the Ensemble Kalman Filter.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import unwrap, wrap
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._linalg import matmul
from smcjax._numerics.cpu import materialise
from smcjax.distributions._conditioning import JointGaussian, condition
from smcjax.filters._health import innovation_signs
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.gaussian._kalman import warn_if_blind
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import Target

__all__ = ["EnsembleKalman"]


class EnsembleKalman(Method):
    """The ensemble Kalman filter with perturbed observations (EnKF; Burgers, van Leeuwen and Evensen 1998).

    The state is real, and the transition is only sampled. The observation needs a mean and a covariance,
    which is taken at the ensemble's mean. The estimates, and the Gaussian log-likelihood, are consistent on a
    linear Gaussian model and approximate on any other. No (d, d) matrix is formed from the ensemble.

    Args:
        num_members: The size of the ensemble, at least 2.
        inflation: At least 1, which is none. It multiplies the predicted members' deviations from their mean
            before each update.
    """

    num_members: int = eqx.field(static=True)
    inflation: Array

    def __init__(self, num_members: int, *, inflation: float = 1.0) -> None:
        check_values("inflation", inflation, lambda factor: (factor >= 1) & (factor < math.inf), "at least 1")
        self.num_members = check_count("num_members", num_members, minimum=2)
        self.inflation = _trees.as_float(inflation)

    def start(self, model: Model, layout: PyTree) -> ParticleState:
        _layout.require_real_state(layout, "sj.EnsembleKalman")
        return ParticleState.placeholder(layout, self.num_members)

    def update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        warn_if_blind(target, "EnsembleKalman")
        transition_key, noise_key = _random.split(key)
        drawn = target.branch(lambda target: target.sample_prior(transition_key, state.particles))
        mean, anomalies = _centre(jax.vmap(_trees.flatten)(drawn.values), target.period)
        anomalies *= jnp.where(target.is_observed, self.inflation, 1.0)

        def expected(anomaly: Array) -> Array:
            return _trees.flatten(target.observation(_trees.unflatten(mean + anomaly, target.layout)).mean)

        at_mean = target.observation(_trees.unflatten(mean, target.layout))
        predicted, deviations = _centre(jax.vmap(expected)(anomalies), at_mean.period)
        scale = 1 / math.sqrt(self.num_members - 1)
        joint = JointGaussian(
            predicted, scale * anomalies.T, scale * deviations.T, at_mean.factor, at_mean.period
        )
        update = condition(joint, target.y)

        # Centred perturbations leave the ensemble's mean exactly at the Kalman update.
        _, noise = _centre(_random.normal(noise_key, (self.num_members, joint.noise_factor.shape[1])), None)
        errors = deviations + matmul(noise, joint.noise_factor.T)
        errors = jnp.where(jnp.isnan(_trees.flatten(target.y))[None], 0.0, errors)
        anomalies -= matmul(errors, update.gain.T)
        place = jax.vmap(lambda anomaly: wrap(mean + update.shift + anomaly, target.period))
        # Computed again for the history, the members could round differently from those that go on.
        members = materialise(lambda: place(anomalies))
        log_weights = drawn.log_validity - math.log(self.num_members)
        state, estimate = state.weigh(_trees.unflatten(members, target.layout), log_weights, target.period)
        variance = jax.tree.map(lambda leaf: leaf * self.num_members * scale**2, estimate.variance)
        # A small ensemble lacks directions, which inflates the joint innovations but not each entry's own.
        y, spread = _trees.flatten(target.y), jnp.hstack([joint.output_factor, joint.noise_factor])
        own = jnp.nan_to_num(wrap(y - predicted, joint.period) / jnp.linalg.norm(spread, axis=1))
        standard, deviation = update.innovation
        signs = innovation_signs(jnp.where(jnp.sum(own**2) < jnp.sum(standard**2), own, standard), deviation)
        return state, Estimate(update.log_likelihood, estimate.mean, variance, None, signs)


def _centre(rows: Array, period: Array | None) -> tuple[Array, Array]:
    """The mean of the rows and their deviations from it, with angles unwrapped about their mean direction."""
    rows = unwrap(jnp.ones(len(rows)), rows, period)
    mean = rows.mean(axis=0)
    return mean, rows - mean[None]

"""The ensemble Kalman filters: EnKF, ETKF and their local forms."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import unwrap, wrap
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics.cpu import materialise
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._health import innovation_signs
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.gaussian import _analysis
from smcjax.filters.gaussian._kalman import warn_if_blind
from smcjax.filters.gaussian._localisation import Localisation
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import Target

__all__ = ["EnsembleKalman"]


class EnsembleKalman(Method):
    """The ensemble Kalman filter (EnKF), or its transform (ETKF) and local (LETKF) forms.

    The state is real, and the transition is only sampled. The observation needs a mean and a covariance,
    which is taken at the ensemble's mean. Without localisation the estimates, and the Gaussian
    log-likelihood, are consistent on a linear Gaussian model; otherwise they are approximate. No (d, d)
    matrix is formed from the ensemble. With the transform or localisation no (m, m) one is either, if the
    observation has independent entries, as `sj.Normal` does; but every observed entry needs some noise.

    Args:
        num_members: The size of the ensemble, at least 2.
        inflation: At least 1, which is none. It multiplies the predicted members' deviations from their mean
            before each update. It spares what is uncorrelated with the step's observations, or far from them.
        update: `"perturbed"` adds noise to each member's observation (Burgers, van Leeuwen and Evensen 1998).
            `"transform"` adds none, and so needs fewer members (Hunt, Kostelich and Szunyogh 2007).
        localisation: A (d, m) matrix of weights from 0 to 1, dense or from `scipy.sparse`, between the flat
            state and the flat observation. Each entry of the state is updated alone, with each observation's
            noise variance divided by its weight. Time and memory are linear in the number of nonzero weights.
    """

    num_members: int = eqx.field(static=True)
    inflation: Array
    _is_transform: bool = eqx.field(static=True)
    _localisation: Localisation | None

    def __init__(
        self,
        num_members: int,
        inflation: float = 1.0,
        update: str = "perturbed",
        localisation: Any = None,
    ) -> None:
        check_values("inflation", inflation, lambda factor: (factor >= 1) & (factor < math.inf), "at least 1")
        if update not in ("perturbed", "transform"):
            raise ValueError(f'update must be "perturbed" or "transform", but it is {update!r}.')
        self.num_members = check_count("num_members", num_members, minimum=2)
        self.inflation = _trees.as_float(inflation)
        self._is_transform = update == "transform"
        self._localisation = None if localisation is None else Localisation(localisation)

    def start(self, model: Model, layout: PyTree) -> ParticleState:
        _layout.require_real_state(layout, "sj.EnsembleKalman")
        return ParticleState.placeholder(layout, self.num_members)

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        warn_if_blind(target, "EnsembleKalman")
        transition_key, noise_key = _random.split(key)
        drawn = target.branch(lambda target: target.sample_prior(transition_key, state.particles))
        mean, anomalies = _centre(jax.vmap(_trees.flatten)(drawn.values), target.period)

        def expected(anomaly: Array) -> Array:
            return _trees.flatten(target.observation(_trees.unflatten(mean + anomaly, target.layout)).mean)

        at_mean = target.observation(_trees.unflatten(mean, target.layout))

        def forecast_from(anomalies: Array) -> _analysis.Forecast:
            predicted, deviations = _centre(jax.vmap(expected)(anomalies), at_mean.period)
            return _analysis.Forecast(anomalies, predicted, deviations, at_mean, _trees.flatten(target.y))

        # Nothing would narrow again what the analysis cannot reach, so inflation would widen it for ever.
        spared = lax.cond(
            self.inflation > 1,
            lambda: _analysis.out_of_reach(forecast_from(anomalies), self._localisation),
            lambda: jnp.zeros_like(anomalies),
        )
        inflation = jnp.where(target.is_observed, self.inflation, 1.0)
        forecast = forecast_from(inflation * anomalies - (inflation - 1) * spared)
        analysis = self._analyse(forecast, noise_key)
        place = jax.vmap(lambda anomaly: wrap(mean + analysis.shift + anomaly, target.period))
        # Computed again for the history, the members could round differently from those that go on.
        members = materialise(lambda: place(analysis.anomalies))
        log_weights = drawn.log_validity - math.log(self.num_members)
        state, estimate = state.weigh(_trees.unflatten(members, target.layout), log_weights, target.period)
        variance = jax.tree.map(lambda leaf: leaf * self.num_members * forecast.scale**2, estimate.variance)
        signs = innovation_signs(*analysis.innovation)
        return state, Estimate(analysis.log_likelihood, estimate.mean, variance, None, signs)

    def _analyse(self, forecast: _analysis.Forecast, key: Array) -> _analysis.Analysis:
        if self._localisation is not None:
            return _analysis.local(forecast, self._localisation, None if self._is_transform else key)
        return _analysis.transformed(forecast) if self._is_transform else _analysis.perturbed(forecast, key)


def _centre(rows: Array, period: Array | None) -> tuple[Array, Array]:
    """The mean of the rows and their deviations from it, with angles unwrapped about their mean direction."""
    rows = unwrap(jnp.ones(len(rows)), rows, period)
    mean = rows.mean(axis=0)
    return mean, rows - mean[None]

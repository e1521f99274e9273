"""The analysis step of an ensemble Kalman filter: perturbed, transformed or local.

Burgers, van Leeuwen and Evensen 1998, Analysis Scheme in the Ensemble Kalman Filter.
Hunt, Kostelich and Szunyogh 2007, Efficient Data Assimilation for Spatiotemporal Chaos: a Local Ensemble
Transform Kalman Filter.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul, solve_lower, triangular
from smcjax._numerics._spaces import Space
from smcjax.distributions._base import Distribution, Entrywise
from smcjax.distributions._compound import independent_parts
from smcjax.distributions._conditioning import Innovation, JointGaussian, condition
from smcjax.filters.gaussian._ensemble_space import Decomposed, log_root_determinant, regress, shrink
from smcjax.filters.gaussian._localisation import Localisation, Table, map_rows

# An observation is taken as so many times narrower than the ensemble, to find all that it could explain.
_SHARPNESS = 1e3
# The shares of an entry's variance that may go unexplained while all of it counts as reached, and none.
_UNEXPLAINED = (0.1, 0.3)


class Forecast(NamedTuple):
    """An ensemble of N members before an observation, flattened."""

    anomalies: Array  # (N, d), the members less their mean
    predicted: Array  # (m,), the mean of their expected observations
    deviations: Array  # (N, m), those less that mean
    law: Distribution  # of the observation, at the members' mean
    y: Array  # (m,)

    @property
    def scale(self) -> float:
        """What turns anomalies into a factor of their covariance."""
        return 1 / math.sqrt(len(self.anomalies) - 1)


class Analysis(NamedTuple):
    """The ensemble after the observation."""

    shift: Array  # (d,), added to the mean
    anomalies: Array  # (N, d)
    log_likelihood: Array
    innovation: Innovation


def perturbed(forecast: Forecast, key: Array) -> Analysis:
    """Each member takes the Kalman update for its own noisy copy of y."""
    anomalies, predicted, deviations, law, y = forecast
    factors = (forecast.scale * anomalies.T, forecast.scale * deviations.T, law.factor)
    joint = JointGaussian(predicted, *factors, Space(law.period))
    update = condition(joint, y)
    errors = deviations + _perturbations(key, len(anomalies), joint.noise_factor)
    anomalies -= matmul(jnp.where(jnp.isnan(y)[None], 0.0, errors), update.gain.T)
    spread = jnp.linalg.norm(jnp.hstack([joint.output_factor, joint.noise_factor]), axis=1)
    own = jnp.nan_to_num(wrap(y - predicted, law.period) / spread)
    return Analysis(update.shift, anomalies, update.log_likelihood, _milder(own, update.innovation))


def transformed(forecast: Forecast) -> Analysis:
    """The anomalies are multiplied by the symmetric matrix that gives them the Kalman covariance."""
    readings = _Readings.of(forecast)
    rows, units = _whiten(readings.rows, readings.noise, readings.is_seen)
    s, residual = Decomposed.of(rows[:, 1:].T), rows[:, :1]
    weights, standard = regress(s, residual)[:, 0], shrink(s.transposed, residual)[:, 0]
    log_likelihood = _log_normal(standard, units, readings.is_seen) - log_root_determinant(s)
    return Analysis(
        forecast.scale * matmul(weights, forecast.anomalies),
        shrink(s, forecast.anomalies),
        log_likelihood,
        _milder(readings.own.standard, Innovation(standard, readings.own.deviation)),
    )


def local(forecast: Forecast, localisation: Localisation, key: Array | None) -> Analysis:
    """Each entry has its own analysis, in which a weight divides an observation's noise variance.

    It is perturbed with a key, and transformed without one.
    """
    localisation.check(forecast.anomalies.shape[1], len(forecast.y))
    readings, count = _Readings.of(forecast), len(forecast.anomalies)
    rows = readings.rows
    if key is not None:
        rows = jnp.hstack([rows, (forecast.deviations + _perturbations(key, count, readings.noise)).T])

    def update_entry(near: Table) -> tuple[Array, Array]:
        own, _ = readings.whiten_near(rows, near.columns, near.weights)
        s, anomalies = Decomposed.of(own[:, 1 : count + 1].T), forecast.anomalies.T[near.rows][:, None]
        gain = regress(s.transposed, forecast.scale * anomalies)[:, 0]
        if key is None:
            return matmul(gain, own[:, 0]), shrink(s, anomalies)[:, 0]
        return matmul(gain, own[:, 0]), anomalies[:, 0] - matmul(gain, own[:, count + 1 :])

    shift, anomalies = map_rows(update_entry, localisation.of_entries, rows.shape[1] + readings.noise[0].size)
    innovation = _local_innovation(readings, localisation)
    log_likelihood = _log_normal(*innovation, readings.is_seen)
    return Analysis(shift, anomalies.T, log_likelihood, _milder(readings.own.standard, innovation))


def out_of_reach(forecast: Forecast, localisation: Localisation | None) -> Array:
    """The (N, d) part of the anomalies that no analysis of this observation could narrow.

    That is their residual from a regression on the observed entries, or all of an entry with none nearby.
    """
    anomalies, is_seen = forecast.anomalies, ~jnp.isnan(forecast.y)

    def squares(columns: Array) -> Array:
        total = jnp.sum(columns**2, axis=0, keepdims=True)
        return jnp.where(total > 0, total, 1.0)

    seen = jnp.where(is_seen[None], forecast.deviations, 0.0)
    residuals = shrink(Decomposed.of(_SHARPNESS * seen / jnp.sqrt(squares(seen))), anomalies)
    # A curved observation leaves a small residual even in an entry that it measures.
    unexplained = jnp.sum((residuals / jnp.sqrt(squares(anomalies))) ** 2, axis=0, keepdims=True)
    low, high = _UNEXPLAINED
    residuals *= jnp.clip((unexplained - low) / (high - low), 0.0, 1.0)
    if localisation is None:
        return residuals
    localisation.check(anomalies.shape[1], len(is_seen))
    nearby = map_rows(lambda near: near.weights.sum(where=is_seen[near.columns]), localisation.of_entries, 1)
    return residuals + jnp.maximum(1 - nearby, 0.0)[None] * (anomalies - residuals)


class _Readings(NamedTuple):
    """An observation against the ensemble, with zeros for the missing entries."""

    rows: Array  # (m, 1 + N): the residual, then the scaled deviations
    noise: Array  # (m,) standard deviations if the entries are independent, and else an (m, j) factor
    is_seen: Array

    @classmethod
    def of(cls, forecast: Forecast) -> "_Readings":
        is_seen = ~jnp.isnan(forecast.y)
        residual = wrap(jnp.where(is_seen, forecast.y, 0.0) - forecast.predicted, forecast.law.period)
        rows = jnp.hstack([residual[:, None], forecast.scale * forecast.deviations.T])
        return cls(jnp.where(is_seen[:, None], rows, 0.0), _noise_of(forecast.law), is_seen)

    @property
    def own(self) -> Innovation:
        """Each entry against its own prediction, whatever the others are."""
        spread = jnp.linalg.norm(lax.stop_gradient(jnp.column_stack([self.rows[:, 1:], self.noise])), axis=1)
        spread = jnp.where(self.is_seen, spread, 1.0)
        return Innovation(self.rows[:, 0] / spread, spread)

    def whiten_near(self, rows: Array, columns: Array, weights: Array) -> tuple[Array, Array]:
        tapered = jnp.sqrt(weights)[:, None] * rows[columns]
        return _whiten(tapered, self.noise[columns], self.is_seen[columns] & (weights > 0))


def _local_innovation(readings: _Readings, localisation: Localisation) -> Innovation:
    """Each observation given the earlier ones near it (Vecchia 1988). With weights of 1 that is all of them.

    The joint density would rest on the long-range covariances that localisation is there to discard.
    """

    def predict(near: Table) -> Innovation:
        columns, weights = jnp.append(near.columns, near.rows), jnp.append(near.weights, 1.0)
        # The last row's noise is then independent of the others'.
        rows, units = readings.whiten_near(readings.rows, columns, weights)
        s, deviations = Decomposed.of(rows[:-1, 1:].T), rows[-1, 1:, None]
        residual = rows[-1, 0] - matmul(regress(s.transposed, deviations)[:, 0], rows[:-1, 0])
        spread = jnp.sqrt(1 + jnp.sum(shrink(s, deviations) ** 2))
        return Innovation(residual / spread, units[-1] * spread)

    return map_rows(predict, localisation.of_observations, readings.rows.shape[1] + readings.noise[0].size)


def _noise_of(law: Distribution) -> Array:
    parts = independent_parts(law)
    if not all(isinstance(part, Entrywise) or _trees.size(part.layout) == 1 for part in parts):
        return law.factor
    return _trees.flatten(
        [
            part._full(part._deviation) if isinstance(part, Entrywise) else jnp.linalg.norm(part.factor)
            for part in parts
        ]
    )


def _whiten(rows: Array, noise: Array, is_used: Array) -> tuple[Array, Array]:
    """The rows in units of their noise, each given the noise of those above it, and those units."""
    rows = jnp.where(is_used[:, None], rows, 0.0)
    if noise.ndim == 1:
        units = jnp.where(is_used, noise, 1.0)
        return rows / units[:, None], units
    lower = triangular(jnp.where(is_used[:, None], noise, 0.0), jnp.diag(~is_used).astype(rows.dtype))
    return solve_lower(lower, rows), jnp.diagonal(lower)


def _perturbations(key: Array, count: int, noise: Array) -> Array:
    """(N, m) draws of the noise. Centred, they leave the ensemble's mean exactly at the Kalman update."""
    draws = _random.normal(key, (count, noise.shape[-1]))
    draws -= draws.mean(axis=0)[None]
    return draws * noise[None] if noise.ndim == 1 else matmul(draws, noise.T)


def _log_normal(standard: Array, units: Array, is_seen: Array) -> Array:
    constant = math.log(2 * math.pi) * is_seen.sum(dtype=standard.dtype)
    return -0.5 * (jnp.sum(standard**2) + constant) - jnp.log(units).sum()


def _milder(own: Array, joint: Innovation) -> Innovation:
    """A small ensemble lacks directions, which inflates the joint innovations but not each entry's own."""
    is_milder = jnp.sum(own**2) < jnp.sum(joint.standard**2)
    return joint._replace(standard=jnp.where(is_milder, own, joint.standard))

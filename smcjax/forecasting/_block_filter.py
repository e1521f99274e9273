"""The Kalman filter of many structural models at once, for the search of `sj.auto_forecast`.

A trend, a harmonic, a cycle and an autoregression are each a 2 x 2 block of the transition matrix, whose
first entry adds to the signal. So a model is data here, and a step costs the square of the state's size
rather than its cube. One program takes a fixed number of models through a fixed number of steps, and Python
loops over those tiles. It therefore serves every model of one size, on series of any length.

Counts take an assumed density filter, as in West, Harrison and Migon 1985, Dynamic Generalized Linear Models
and Bayesian Forecasting: quadrature gives the signal's posterior moments, and the state follows linearly.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from smcjax._numerics import _platform
from smcjax._numerics.cpu import for_linear_algebra, tuned_jit

_TILE_MODELS, _TILE_STEPS = 16, 64
_NEWTON_STEPS, _QUADRATURE_NODES = 5, 9


class System(NamedTuple):
    """M models of K blocks. The last R blocks hold the coefficients of regressors."""

    transition: np.ndarray  # (K, 2, 2, M)
    step_variance: np.ndarray  # (K, 2, M)
    initial_variance: np.ndarray  # (K, 2, M), about a mean of zero
    noise: np.ndarray  # (M,) the observation's variance; for counts, one over the concentration
    offset: np.ndarray  # (M,) added to the signal


class Predictions(NamedTuple):
    """(T, M) arrays: each observation's log density, and the signal's law, given the earlier observations."""

    log_density: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def run_filters(
    system: System, tables: Sequence[np.ndarray], owners: np.ndarray, *, is_counts: bool
) -> Predictions:
    """Filter with each model. Rows past the end of a model's series have a log density of zero.

    Args:
        system: M models. Neighbours should have series of about one length.
        tables: For each series a (T, 1 + R) array: the observations, NaN where missing, and the regressors.
        owners: (M,) which series each model describes.
        is_counts: Whether the observations are negative binomial, with the signal as their log mean.
    """
    longest = max(map(len, tables))
    rows = np.zeros((longest + -longest % _TILE_STEPS, tables[0].shape[1], len(tables)))
    rows[:, 0] = np.nan
    for at, table in enumerate(tables):
        rows[: len(table), :, at] = table
    found = np.zeros((3, len(rows), len(owners)))
    # The flat start needs float64, and a chain of such small steps gains nothing from an accelerator.
    device = _platform.spare_cpu() or _platform.job_device()
    with jax.enable_x64(True), jax.default_device(device), for_linear_algebra():
        for first in range(0, len(owners), _TILE_MODELS):
            count = min(_TILE_MODELS, len(owners) - first)
            members = first + np.arange(_TILE_MODELS) % count
            tile = System(*(part[..., members] for part in system))
            state: Any = np.zeros_like(tile.initial_variance), _diagonal(tile.initial_variance)
            for start in range(0, max(len(tables[at]) for at in owners[members]), _TILE_STEPS):
                steps = slice(start, start + _TILE_STEPS)
                state, outputs = _run_tile(tile, state, rows[steps][..., owners[members]], is_counts)
                found[:, steps, first : first + count] = np.asarray(outputs).swapaxes(0, 1)[..., :count]
    return Predictions(*found[:, :longest])


def _diagonal(variances: np.ndarray) -> np.ndarray:
    """The (K, 2, K, 2, M) covariances with these (K, 2, M) variances."""
    count = len(variances)
    return np.eye(2 * count).reshape(count, 2, count, 2, 1) * variances[None, None]


@tuned_jit
def _run_tile(
    system: System, state: tuple[Array, Array], rows: Any, is_counts: bool
) -> tuple[tuple[Array, Array], Array]:
    """The state is the predicted (K, 2, M) mean and (K, 2, K, 2, M) covariance."""
    transition, step_covariance = system.transition, _diagonal(system.step_variance)
    noise = jnp.asarray(system.noise)
    observe = _observe_count if is_counts else _observe_normal

    def advance(vector: Array) -> Array:
        return transition[:, :, 0] * vector[:, :1] + transition[:, :, 1] * vector[:, 1:]

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        (mean, covariance), y, regressors = state, row[0], row[1:]
        loading = jnp.concatenate([jnp.ones((len(mean) - len(regressors), len(y))), regressors])
        # The covariance of each entry of the state with the signal.
        cross = jnp.sum(covariance[:, 0] * loading[:, None, None], axis=0)
        signal_mean = system.offset + sum(mean[:, 0] * loading)
        signal_variance = jnp.asarray(sum(cross[:, 0] * loading))
        is_seen = ~jnp.isnan(y)
        log_density, slope, curvature = (
            jnp.where(is_seen, value, 0.0)
            for value in observe(jnp.where(is_seen, y, 0.0), signal_mean, signal_variance, noise)
        )
        cross = advance(cross)
        moved = sum(
            transition[:, :, None, None, i]
            * transition[None, None, :, :, j]
            * covariance[:, i, None, :, j, None]
            for i in range(2)
            for j in range(2)
        )
        covariance = moved - cross[:, :, None, None] * (curvature[None, None] * cross)[None, None]
        mean = advance(mean) + cross * slope[None, None]
        return (mean, covariance + step_covariance), jnp.stack([log_density, signal_mean, signal_variance])

    return lax.scan(step, state, rows)


def _observe_normal(y: Array, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The log density of y, and its first derivative and minus its second in the signal's mean."""
    precision, error = 1 / (variance + noise), y - mean
    return 0.5 * (jnp.log(precision / (2 * np.pi)) - precision * error**2), precision * error, precision


def _observe_count(y: Array, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The same for a negative binomial, by Gauss-Hermite quadrature about the signal's posterior mode."""

    def newton(signal: Array) -> tuple[Array, Array]:
        share = jax.nn.sigmoid(signal + jnp.log(noise))
        precision = 1 / variance + (y + 1 / noise) * share * (1 - share)
        slope = y - (y + 1 / noise) * share - (signal - mean) / variance
        return signal + jnp.clip(slope / precision, -1, 1), precision

    # The mode lies between the prior's and the likelihood's, so the search starts from their weighted mean.
    certainty = variance * y / (1 + noise * y)
    mode = (mean + certainty * jnp.log(jnp.maximum(y, 1))) / (1 + certainty)
    mode = lax.fori_loop(0, _NEWTON_STEPS, lambda _, signal: newton(signal)[0], mode)
    width = lax.rsqrt(newton(mode)[1])

    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    signals = mode[None] + width[None] * nodes[:, None]
    log_odds = signals + jnp.log(noise)[None]
    log_terms = (
        y[None] * log_odds
        - (y + 1 / noise)[None] * jax.nn.softplus(log_odds)
        - 0.5 * (signals - mean[None]) ** 2 / variance[None]
        + (np.log(weights) + nodes**2 / 2)[:, None]
    )
    constant = gammaln(y + 1 / noise) - gammaln(1 / noise) - gammaln(y + 1)
    log_density = constant + jax.nn.logsumexp(log_terms, 0) + jnp.log(width * lax.rsqrt(2 * np.pi * variance))
    shares = jax.nn.softmax(log_terms, 0)
    posterior_mean = jnp.sum(shares * signals, 0)
    posterior_variance = jnp.sum(shares * (signals - posterior_mean[None]) ** 2, 0)
    return log_density, (posterior_mean - mean) / variance, (variance - posterior_variance) / variance**2

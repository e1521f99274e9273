"""Autoregressive moving averages in state-space form, and coefficients that stay stationary."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._linalg import matmul, solve_lower, triangular
from smcjax._numerics._warnings import PrecisionWarning, warn
from smcjax.distributions import MultivariateNormal
from smcjax.distributions._base import nan_unless
from smcjax.model._parameters import Constraint, _declare


@dataclasses.dataclass(frozen=True)
class Stationary(Constraint):
    """Coefficients c for which 1 - `sign` sum_j c_j z^j has no root in the unit disc.

    The coordinates are the inverse hyperbolic tangents of the partial autocorrelations (Jones 1980).
    """

    sign: int

    def check(self, name: str, value: Array) -> None:
        if value.ndim != 1 or not len(value):
            raise ValueError(f"{name} must be a vector of coefficients, such as [0.5], or None.")
        super().check(name, value)
        if not is_concrete(value):
            return
        polynomial = np.array([1, *-self.sign * np.asarray(value, float)])
        roots = np.roots(polynomial)
        # The variance comes from where the polynomial is least on the unit circle, which is beside a root.
        least = np.abs(np.polyval(polynomial, np.exp(1j * np.angle(roots)))).min()
        is_blurred = self.sign > 0 and least < 5 * jnp.finfo(value.dtype).eps * np.abs(polynomial).sum()
        blurred = (
            f"{name} is within rounding of a unit root, so {value.dtype} cannot hold its stationary law. "
            'Difference the series, or call jax.config.update("jax_enable_x64", True) first.'
        )
        if np.abs(roots).max() > 1 + 1e-6:
            raise ValueError(
                f"{name} must be {'stationary' if self.sign > 0 else 'invertible'}, but the polynomial of "
                f"{np.asarray(value)} has a root inside the unit circle. "
                + (blurred if is_blurred else "Start from smaller coefficients.")
            )
        if is_blurred:
            warn(blurred, PrecisionWarning)

    def unconstrain(self, value: Array) -> Array:
        coefficients, partials = self.sign * value, []
        for _ in range(len(value)):
            partials.append(last := coefficients[-1])
            coefficients = (coefficients[:-1] + last * coefficients[-2::-1][: len(coefficients) - 1]) / (
                1 - last**2
            )
        return jnp.arctanh(jnp.stack(partials[::-1]))

    def constrain(self, coordinates: Array) -> Array:
        coefficients = coordinates[..., :0]
        for partial in jnp.split(jnp.tanh(coordinates), coordinates.shape[-1], axis=-1):
            coefficients = jnp.concatenate(
                [coefficients - partial * coefficients[..., ::-1], partial], axis=-1
            )
        return self.sign * coefficients

    def log_jacobian(self, coordinates: Array) -> Array:
        lags = np.arange(1, len(coordinates) + 1)
        below, above = (np.log(2) + jax.nn.log_sigmoid(side * coordinates) for side in (-2, 2))
        return jnp.sum((lags // 2 + 1) * below + ((lags + 1) // 2) * above)

    def bounds(self, value: np.ndarray, is_free: np.ndarray) -> tuple[Any, Any]:
        # With no root in the unit disc, no coefficient is larger than the binomial one.
        largest = np.array([math.comb(len(value), lag + 1) for lag in range(len(value))], float)
        return -largest, largest


def stationary() -> Any:
    """Declare autoregressive coefficients, absent by default."""
    return _declare(Stationary(1), None)


def invertible() -> Any:
    """Declare moving-average coefficients, absent by default."""
    return _declare(Stationary(-1), None)


def _form(ar: Array, ma: Array, variance: Array) -> tuple[Array, Array]:
    """Harvey's form, whose first entry is the process: the transition matrix and the noise's factor."""
    size = max(len(ar), len(ma) + 1)
    loading = jnp.pad(jnp.append(1.0, ma), (0, size - len(ma) - 1)) * jnp.sqrt(variance)
    return jnp.eye(size, k=1).at[: len(ar), 0].set(ar), loading[:, None]


def transition(ar: Array, ma: Array, variance: Array, x: Array) -> MultivariateNormal:
    matrix, factor = _form(ar, ma, variance)
    return MultivariateNormal(matmul(matrix, x), factor=factor)


def stationary_law(ar: Array, ma: Array, variance: Array) -> MultivariateNormal:
    """The law of the state in the long run. Near a unit root its covariance would round to a singular one.

    So a factor is built directly. Let w be the autoregression of the same noise with no moving average. The
    state is a finite sum of v_j w_{t-j}, where v_0 is the loading and v_j = T v_{j-1} - ar_j v_0.
    """
    matrix, loading = _form(ar, ma, variance)
    coefficients = matrix[:, 0]

    def next_weights(weights: Array, coefficient: Array) -> tuple[Array, Array]:
        return matmul(matrix, weights) - coefficient * loading[:, 0], weights

    weights = lax.scan(next_weights, loading[:, 0], coefficients)[1]
    return MultivariateNormal(0.0, factor=triangular(matmul(weights.T, _factor_of_lags(coefficients))))


def _factor_of_lags(ar: Array) -> Array:
    """A factor of the covariance of p successive values of an AR(p) process with unit noise.

    The Levinson-Durbin recursion, run backwards, gives each value's prediction from those before it.
    """
    size, eps = len(ar), jnp.finfo(ar.dtype).eps
    lags = jnp.arange(size + 1)

    def mirrored(polynomial: Array, order: Array) -> Array:
        return jnp.where(lags <= order, polynomial[order - lags], 0.0)

    def lower_order(carry: tuple[Array, Array], order: Array) -> tuple[Any, Any]:
        polynomial, deviation = carry
        # One less and one more the partial autocorrelation. A root on the circle gets a vast variance.
        gaps = 1 + jnp.stack([polynomial[order], -polynomial[order]])
        below, above = nan_unless(gaps > -jnp.sqrt(eps), jnp.maximum(gaps, eps / 32))
        # Dividing the even and odd parts separately avoids the cancellation in the usual form.
        mirror = mirrored(polynomial, order)
        polynomial = ((polynomial + mirror) / below + (polynomial - mirror) / above) / 2
        polynomial, deviation = polynomial.at[0].set(1.0), deviation / jnp.sqrt(below * above)
        return (polynomial, deviation), (mirrored(polynomial, order - 1)[:size], deviation)

    start = (jnp.append(1.0, -ar), jnp.ones((), ar.dtype))
    errors, deviations = lax.scan(lower_order, start, lags[1:], reverse=True)[1]
    return solve_lower(errors, jnp.diag(deviations))


def yule_walker(xp: Any, series: Any, order: int, spacing: int = 1) -> Any:
    """Stationary coefficients at multiples of a lag, for a centred series with NaN where missing."""
    if not order:
        return None
    known = xp.nan_to_num(series)
    moments = xp.stack(
        [xp.sum(known[lag:] * known[: max(len(known) - lag, 0)]) for lag in spacing * np.arange(order + 1)]
    )
    # The shrinkage keeps the start away from a unit root.
    correlations = 0.95 * moments / xp.where(moments[0] > 0, moments[0], 1.0)
    lags = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
    return xp.linalg.solve(xp.where(lags == 0, 1.0, correlations[lags]), correlations[1:])

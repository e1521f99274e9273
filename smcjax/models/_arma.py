"""Autoregressive moving averages in state-space form, and coefficients that stay stationary."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._linalg import matmul
from smcjax.distributions import MultivariateNormal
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
        if is_concrete(value) and np.abs(np.roots([1, *-self.sign * np.asarray(value)])).max() > 1 + 1e-6:
            raise ValueError(
                f"{name} must be {'stationary' if self.sign > 0 else 'invertible'}, but the polynomial of "
                f"{np.asarray(value)} has a root inside the unit circle. Start from smaller coefficients."
            )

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
    """The covariance is summed by doubling (Smith 1968), over more steps than rounding can tell from all."""
    matrix, factor = _form(ar, ma, variance)

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        return (matmul(power, power), total + matmul(matmul(power, total), power.T)), None

    total = lax.scan(double, (matrix, factor * factor.T), length=jnp.finfo(matrix.dtype).nmant + 4)[0][1]
    return MultivariateNormal(0.0, (total + total.T) / 2)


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

"""Spatial fields seen by a network of sensors.

Septier and Peters, Langevin and Hamiltonian based Sequential MCMC, section V. The defaults are theirs.
"""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._trees import as_float
from smcjax.distributions import MultivariateNormal, Normal, Poisson
from smcjax.distributions._hyperbolic import SkewedT
from smcjax.model._model import Model
from smcjax.model._parameters import interval, positive, real

__all__ = ["GaussianField", "SkewedTField"]


class Field(Model):
    """One number at each of d `positions`, of shape (d, k), which falls back to its level at each step.

    The innovations at two sensors a distance r apart have dispersion `variance` exp(-(r / `length_scale`)^2),
    and each sensor has `nugget` more of its own. The first state is one innovation.
    """

    positions: Array = eqx.field(converter=as_float)
    persistence: Array = interval(-1, 1, default=0.9)
    variance: Array = positive(default=3.0)
    length_scale: Array = positive(default=math.sqrt(20))
    nugget: Array = positive(default=0.01)

    def __check_init__(self) -> None:
        _check_positions(self.positions)
        if jnp.size(self.persistence) > 1:
            self._check_per_sensor("persistence")
        if jnp.ndim(self.variance) == 1 and jnp.size(self.variance) > 1:
            raise ValueError(
                f"{type(self).__name__}.variance is shared by the sensors, so it must be one number. "
                "To give each sensor more of its own, pass a vector as nugget."
            )

    @classmethod
    def on_grid(cls, num_sensors: int, **parameters: Any) -> Self:
        """The model with sensors one unit apart on a square grid, row by row.

        Args:
            num_sensors: A square number.
            **parameters: The constructor's other arguments.
        """
        side = math.isqrt(check_count("num_sensors", num_sensors))
        if side**2 != num_sensors:
            raise ValueError(f"num_sensors must be a square, such as {side**2}, but it is {num_sensors}.")
        return cls(as_float(1 + np.indices((side, side)).reshape(2, -1).T), **parameters)

    @classmethod
    def _spread_over(cls, positions: ArrayLike, **parameters: Any) -> Self:
        """With a length scale that suits the sensors' spacing."""
        return cls(as_float(positions), length_scale=as_float(_typical_length(positions)), **parameters)

    @property
    def dispersion(self) -> Array:
        """The (d, d) dispersion matrix of the innovations."""
        offsets = (self.positions[:, None] - self.positions[None]) / self.length_scale
        shared = self.variance * jnp.exp(-jnp.sum(offsets**2, axis=-1))
        return shared + jnp.diag(jnp.broadcast_to(self.nugget, len(self.positions)))

    def _check_per_sensor(self, *names: str) -> None:
        for name in names:
            if jnp.shape(getattr(self, name)) not in ((), self.positions.shape[:1]):
                raise ValueError(
                    f"{type(self).__name__}.{name} must be one number, or one for each of the "
                    f"{len(self.positions)} sensors, but it has shape {jnp.shape(getattr(self, name))}."
                )


class GaussianField(Field):
    """A Gaussian spatial field, AR(1) in time, read in noise by d sensors. `sj.Kalman` is exact on it.

    The model and its defaults are from Septier and Peters, Langevin and Hamiltonian based Sequential MCMC,
    section V. The (d,) state's innovations have covariance `dispersion`: the squared exponential kernel
    `variance` exp(-(distance / `length_scale`)^2), plus `nugget` on the diagonal.

    Args:
        positions: (d, k) coordinates of the sensors.
        persistence: The AR(1) coefficient, between -1 and 1: one number, or (d,).
        variance: The kernel's variance, one number.
        length_scale: The kernel's length scale, in the positions' units.
        nugget: Each sensor's own innovation variance: one number, or (d,).
        observation_variance: The variance of a reading's noise: one number, or (d,).
        mean: The level to which the field reverts: one number, or (d,). The first state is this plus one
            innovation.
    """

    observation_variance: Array = positive(default=2.0)
    mean: Array = real(default=0.0)

    def __check_init__(self) -> None:
        self._check_per_sensor("nugget", "observation_variance", "mean")

    @classmethod
    def from_data(cls, positions: ArrayLike, observations: ArrayLike) -> Self:
        """A model with rough moment estimates in the readings' units: a start for `sj.fit`.

        Args:
            positions: (d, k) coordinates of the sensors.
            observations: (T, d) readings, with NaN where missing.
        """
        readings = _as_readings(positions, observations)
        mean, persistence, variance = _autoregression(readings)
        return cls._spread_over(
            positions,
            persistence=persistence,
            variance=0.8 * variance,
            nugget=0.1 * variance,
            observation_variance=0.1 * variance,
            mean=mean,
        )

    def initial(self) -> MultivariateNormal:
        return MultivariateNormal(self.mean, self.dispersion)

    def transition(self, x: Array, u: PyTree) -> MultivariateNormal:
        return MultivariateNormal(self.mean + self.persistence * (x - self.mean), self.dispersion)

    def observation(self, x: Array, u: PyTree) -> Normal:
        return Normal(x, jnp.sqrt(self.observation_variance))


class SkewedTField(Field):
    """A spatial field with skewed-t innovations, AR(1) in time, observed through Poisson counts.

    The model and its defaults are from Septier and Peters, Langevin and Hamiltonian based Sequential MCMC,
    section V. The counts have mean `base_rate` exp(`slope` x). The innovations' `dispersion` is that of
    `GaussianField`, and the first state is one innovation.

    Args:
        positions: (d, k) coordinates of the sensors.
        persistence: The AR(1) coefficient, between -1 and 1: one number, or (d,).
        variance: The kernel's variance, one number.
        length_scale: The kernel's length scale, in the positions' units.
        nugget: What each sensor adds to the dispersion's diagonal: one number, or (d,).
        df: The degrees of freedom. With a skew, the innovations have a variance only if it is above 4.
        skew: The innovations' skewness parameter: one number, or (d,). 0 gives Student's t.
        base_rate: The mean count where the field is 0: one number, or (d,), such as each sensor's exposure.
        slope: One number, or (d,). It only sets the field's units, so freeze it to fit.
    """

    df: Array = positive(default=7.0)
    skew: Array = real(default=0.3)
    base_rate: Array = positive(default=1.0)
    slope: Array = real(default=1 / 3)

    def __check_init__(self) -> None:
        self._check_per_sensor("nugget", "skew", "base_rate", "slope")

    @classmethod
    def from_data(cls, positions: ArrayLike, observations: ArrayLike) -> Self:
        """A model with rough moment estimates, whose field is a log relative rate: a start for `sj.fit`.

        Args:
            positions: (d, k) coordinates of the sensors.
            observations: (T, d) counts, with NaN where missing.
        """
        counts = _as_readings(positions, observations)
        check_values("Each count", counts, lambda count: ~(count < 0), "at least 0")
        _, persistence, variance = _autoregression(np.log(counts + 0.5))
        base_rate = (np.nansum(counts, axis=0) + 0.5) / (np.sum(~np.isnan(counts), axis=0) + 0.5)
        return cls._spread_over(
            positions,
            persistence=persistence,
            variance=0.8 * variance,
            nugget=0.2 * variance,
            skew=0.0,
            base_rate=base_rate,
            slope=1.0,
        )

    def initial(self) -> SkewedT:
        return SkewedT(self.df, 0.0, self.dispersion, self.skew)

    def transition(self, x: Array, u: PyTree) -> SkewedT:
        return SkewedT(self.df, self.persistence * x, self.dispersion, self.skew)

    def observation(self, x: Array, u: PyTree) -> Poisson:
        return Poisson(self.base_rate * jnp.exp(self.slope * x))


def _check_positions(positions: Any) -> None:
    if np.ndim(positions) != 2 or not len(positions):
        raise ValueError(
            f"positions must have one row of coordinates for each sensor, but it has shape "
            f"{np.shape(positions)}. For sensors on a line, pass positions[:, None]."
        )
    check_values("positions", positions, np.isfinite, "finite")


def _as_readings(positions: Any, observations: ArrayLike) -> np.ndarray:
    _check_positions(positions)
    readings = np.asarray(observations, dtype=float)
    if readings.ndim != 2 or readings.shape[1] != len(positions):
        raise ValueError(
            f"The observations must have a row for each step and a column for each of the {len(positions)} "
            f"positions, but they have shape {readings.shape}."
        )
    if np.isinf(readings).any() or np.isnan(readings).all():
        raise ValueError("The observations must be finite, with NaN for a gap, and not all missing.")
    return readings


def _autoregression(readings: np.ndarray) -> tuple[float, float, float]:
    """The mean, the lag-one correlation and the innovation variance, pooled over the sensors."""
    mean, variance = float(np.nanmean(readings)), float(np.nanvar(readings)) or 1.0
    products = (readings[1:] - mean) * (readings[:-1] - mean)
    lagged = np.nansum(products) / max(np.sum(~np.isnan(products)), 1)
    persistence = float(np.clip(lagged / variance, 0.1, 0.95))
    return mean, persistence, variance * (1 - persistence**2)


def _typical_length(positions: ArrayLike) -> float:
    """As many spacings between neighbours as the default has on a grid."""
    places = np.unique(np.asarray(positions, dtype=float), axis=0)
    if len(places) == 1:
        return 1.0
    distances = np.linalg.norm(places[:, None] - places[None], axis=-1)
    return math.sqrt(20) * float(np.median(np.sort(distances, axis=1)[:, 1]))

"""A target of nearly constant velocity, seen by its bearing and range."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._angles import bearing
from smcjax._numerics._checks import check_values
from smcjax._numerics._trees import as_float
from smcjax.distributions import MultivariateNormal, Normal, WrappedNormal
from smcjax.model._model import Model
from smcjax.model._parameters import positive
from smcjax.models._time_step import as_time_step

__all__ = ["BearingsRange"]


class BearingsRange(Model):
    """Bearing and range tracking of a target with nearly constant velocity (NCV).

    The state is (x, vx, y, vy), and the observation is (bearing, range), with the bearing in radians
    anticlockwise from the x axis. For bearings alone, leave the ranges NaN. Inputs are optional: a dict whose
    `"time_step"` (T,) or `"sensor_position"` (T, 2) replaces that field.

    Args:
        acceleration_scale: The s.d. by which white-noise acceleration changes a velocity in one unit of time.
        bearing_scale: The s.d. of a bearing's error, in radians.
        range_scale: The s.d. of a range's error, in the position's units.
        initial_mean: (4,) mean of the first state.
        initial_scale: The s.d. of the first state: one number, or (4,).
        time_step: The time between observations.
        sensor_position: The sensor's (x, y).
    """

    acceleration_scale: Array = positive()
    bearing_scale: Array = positive()
    range_scale: Array = positive()
    initial_mean: Array = eqx.field(converter=as_float)
    initial_scale: Array = eqx.field(converter=as_float)
    time_step: Array = eqx.field(converter=as_float, default=1.0, kw_only=True)
    sensor_position: Array = eqx.field(converter=as_float, default=(0.0, 0.0), kw_only=True)

    def __check_init__(self) -> None:
        check_values("BearingsRange.time_step", self.time_step, lambda step: step > 0, "positive")
        check_values(
            "BearingsRange.initial_scale", self.initial_scale, lambda scale: scale >= 0, "at least 0"
        )
        shapes = (self.initial_mean.shape, self.sensor_position.shape)
        if shapes != ((4,), (2,)) or self.initial_scale.shape not in ((), (4,)):
            raise ValueError(
                "BearingsRange needs 4 numbers (x, vx, y, vy) in initial_mean, 1 or 4 in initial_scale, "
                "and 2 in sensor_position."
            )

    def initial(self) -> Normal:
        return Normal(self.initial_mean, self.initial_scale)

    def transition(self, x: Array, u: PyTree) -> MultivariateNormal:
        step = as_time_step(self._setting("time_step", u))
        # The Cholesky factor of [[t^3 / 3, t^2 / 2], [t^2 / 2, t]], once for each axis.
        axis = jnp.sqrt(step) * jnp.array([[step / math.sqrt(3), 0.0], [math.sqrt(3) / 2, 0.5]])
        velocities = jnp.where(np.array([True, False, True, False]), jnp.roll(x, -1), 0.0)
        return MultivariateNormal(
            x + step * velocities, factor=self.acceleration_scale * jnp.kron(jnp.eye(2), axis)
        )

    def observation(self, x: Array, u: PyTree) -> WrappedNormal:
        east, north = x[::2] - self._setting("sensor_position", u)
        return WrappedNormal(
            jnp.stack([bearing(east, north), jnp.sqrt(east**2 + north**2)]),
            jnp.stack([self.bearing_scale, self.range_scale]),
            period=np.array([2 * math.pi, math.inf]),
        )

    def _setting(self, name: str, u: PyTree) -> Array:
        if u is not None and (not isinstance(u, dict) or not set(u) <= {"time_step", "sensor_position"}):
            raise ValueError(
                'The inputs of BearingsRange must be a dict of "time_step" and "sensor_position".'
            )
        return as_float(u[name]) if u and name in u else getattr(self, name)

"""The paths that observers of bounded acceleration can fly (Kantas 2009, Example 4.5.1)."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._checks import check_values
from smcjax._numerics._trees import as_float


class Observers(eqx.Module):
    """Point-mass observers of bounded acceleration, as a `to_actions` for `schedule`.

    It maps unbounded controls to positions (Kantas 2009, Example 4.5.1). Over step t each axis accelerates by
    `max_acceleration` times arctan(control) / (pi / 2).

    Args:
        position: (P, d) for P observers, or (d,) for one, one `time_step` before the first action.
        max_acceleration: The bound on each axis. It broadcasts against `position`.
        velocity: At the same time as `position`, against which it broadcasts.
        time_step: The time between two actions.
    """

    position: Array = eqx.field(converter=as_float)
    max_acceleration: Array = eqx.field(converter=as_float, kw_only=True)
    velocity: Array = eqx.field(converter=as_float, default=0.0, kw_only=True)
    time_step: Array = eqx.field(converter=as_float, default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_values("Observers.position", self.position, np.isfinite, "finite")
        check_values("Observers.velocity", self.velocity, np.isfinite, "finite")
        check_values("Observers.max_acceleration", self.max_acceleration, lambda a: a >= 0, "at least 0")
        check_values("Observers.time_step", self.time_step, lambda step: step > 0, "positive")

    def __call__(self, controls: Array) -> Array:
        """The observers' position at each step, shaped like the controls.

        Args:
            controls: (T, P, d), or (T, d) for one observer.
        """
        controls = as_float(controls)
        if controls.ndim == 0 or controls.shape[1:] != self.position.shape:
            raise ValueError(
                f"The controls have shape {controls.shape}, but Observers.position has shape "
                f"{self.position.shape}. Give one row of that shape for each step."
            )

        def at_every_step(value: Array) -> Array:
            return jnp.broadcast_to(value, controls.shape)

        boosts = at_every_step(self.max_acceleration * self.time_step) * jnp.arctan(controls) / (math.pi / 2)
        mean_velocities = at_every_step(self.velocity) + jnp.cumsum(boosts, axis=0) - boosts / 2
        return at_every_step(self.position) + self.time_step * jnp.cumsum(mean_velocities, axis=0)

"""How much of a target's intensity reaches a sensor: the inverse-square law, or the user's function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import is_concrete
from smcjax._numerics._contracts import check_arrays, floats
from smcjax._numerics.cpu import filter_jit

_NAME = "The response of SensorField"


class InverseSquare(eqx.Module):
    """Equation 2.1 of the drift homotopy thesis, with the sensors at a height."""

    height: Array

    def between(self, targets: Array, sensors: Array) -> Array:
        """The (..., K) responses of (K, d) sensors to (..., d) targets."""
        # Unrolled over the coordinates, so that the loop that is vectorised runs over sensors.
        squares = (
            jnp.subtract(*jnp.broadcast_arrays(targets[..., axis, None], sensors[:, axis])) ** 2
            for axis in range(sensors.shape[1])
        )
        return 1 / sum(squares, self.height**2)


class Response(eqx.Module):
    """The user's function. Only its numbers are leaves, so a field can still be an argument of `jax.jit`."""

    numbers: PyTree
    rest: PyTree = eqx.field(static=True)

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self.numbers, self.rest = eqx.partition(
            function, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float)
        )

    def __call__(self, sensor: Array, target: Array) -> Array:
        return eqx.combine(self.numbers, self.rest)(sensor, target)

    def between(self, targets: Array, sensors: Array) -> Array:
        """The (..., K) responses of (K, d) sensors to (..., d) targets."""
        at_sensors = jax.vmap(self, (0, None))
        values = jax.vmap(at_sensors, (None, 0))(sensors, targets.reshape(-1, sensors.shape[1]))
        return values.reshape(*targets.shape[:-1], len(sensors))


def as_response(function: Any, positions: Array, neighbours: Array) -> Response:
    """The checked response. It is tried with a target on each sensor, and halfway along each link."""
    if not callable(function):
        raise TypeError(f"{_NAME} must be a function (sensor, target), but it is {type(function).__name__}.")
    response, point = Response(function), floats(positions.shape[1])
    try:
        value = jax.eval_shape(lambda sensor, target: response(sensor, target), point, point)
    except Exception as error:
        raise TypeError(
            f"{_NAME} failed on one sensor's position and one target's, each of shape {point.shape}. Write "
            "it as response(sensor, target) in jax.numpy, with jnp.where in place of `if`. It raised "
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    check_arrays(_NAME, "one number,", value, floats())
    targets, values = _probe(response, positions, neighbours)
    if is_concrete(values):
        _check_values(np.asarray(targets), np.asarray(values))
    return response


@filter_jit
def _probe(response: Response, positions: Array, neighbours: Array) -> tuple[Array, Array]:
    linked = jnp.where(neighbours < len(positions), neighbours, neighbours[:, :1])
    targets = (positions[:, None] + positions[linked]) / 2
    return targets, jax.vmap(jax.vmap(response, (None, 0)))(positions, targets)


def _check_values(targets: np.ndarray, values: np.ndarray) -> None:
    for sensor, link in np.argwhere(~(np.isfinite(values) & (values >= 0)))[:1]:
        raise ValueError(
            f"{_NAME} must be finite and not negative, but it is {values[sensor, link]:g} for sensor "
            f"{sensor} and a target at {targets[sensor, link]}. It is the share of the intensity that is "
            "read, and it needs a bound where a target stands on a sensor."
        )
    if np.all(values == values[:, :1]):
        raise ValueError(
            f"{_NAME} does not change as a target moves from a sensor towards its neighbours, so it says "
            "nothing of where the target is. Check that it uses `target`, in the units of the positions."
        )

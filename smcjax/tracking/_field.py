"""A field of sensors that each hear all the targets at once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics import _random
from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import matmul
from smcjax._numerics._trees import as_float
from smcjax._numerics.cpu import filter_jit
from smcjax.distributions._base import finite, positive
from smcjax.networks._graph import Network
from smcjax.tracking._response import InverseSquare, Response, as_response

# Tables are padded to a multiple of this width, so that similar fields share one compiled program.
_WIDTH_STEP = 16


class SensorField(eqx.Module):
    """A network of P sensors that each hear all the targets at once.

    A reading is the sum over targets of intensity times response, plus Gaussian noise. By default the
    response is 1 / (distance^2 + `height`^2) (equation 2.1 of the drift homotopy thesis). The network needs a
    link, but need not be connected.

    Args:
        positions: (P, d) known coordinates.
        radius: Links the sensors within this distance of each other. Give either this or `edges`.
        edges: (E, 2) sensor numbers, from 0, with each link once.
        intensity_mean: The mean of a target's intensity, which is drawn afresh for each target and reading.
        intensity_scale: The s.d. of that intensity.
        noise_scale: The s.d. of a reading's noise, one number for all sensors.
        height: The sensors' positive offset from the targets' plane, which bounds a reading. Give either this
            or `response`.
        response: A function `(sensor, target)` of two (d,) positions, which returns one finite number that is
            not negative. It should be differentiable, and fade with distance. If it is a pytree, such as an
            `eqx.Module`, its arrays can be traced and differentiated.

    Attributes:
        neighbours: (P, K). Row j holds j, then the sensors linked to it, then the filler P.
    """

    positions: Array
    neighbours: Array
    intensity_mean: Array
    intensity_scale: Array
    noise_scale: Array
    height: Array | None
    response: Response | None

    def __init__(
        self,
        positions: ArrayLike,
        *,
        radius: float | None = None,
        edges: Any = None,
        intensity_mean: ArrayLike,
        intensity_scale: ArrayLike,
        noise_scale: ArrayLike,
        height: ArrayLike | None = None,
        response: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.positions = finite("The positions of SensorField", positions)
        if self.positions.ndim != 2 or self.positions.size == 0:
            raise ValueError(
                f"The positions of SensorField need shape (sensors, coordinates), not {self.positions.shape}."
            )
        if (radius is None) == (edges is None):
            raise TypeError("SensorField takes either radius= or edges=, and not both.")
        if (height is None) == (response is None):
            raise TypeError(
                "SensorField takes either height=, for the inverse-square law, or response=, and not both."
            )
        network = Network(edges, len(self.positions)) if radius is None else Network.within(positions, radius)
        if len(network.edges) == 0:
            raise ValueError("No two sensors of this SensorField are linked. Raise radius, or list edges.")
        self.neighbours = _neighbour_table(network)
        self.intensity_mean = _positive_number("intensity_mean", intensity_mean)
        self.intensity_scale = _positive_number("intensity_scale", intensity_scale)
        self.noise_scale = _positive_number("noise_scale", noise_scale)
        self.height = None if height is None else _positive_number("height", height)
        self.response = None if response is None else as_response(response, self.positions, self.neighbours)

    @property
    def num_sensors(self) -> int:
        """The number P of sensors."""
        return self.positions.shape[-2]

    def attenuation(self, targets: ArrayLike) -> Array:
        """The (..., P) share of a target's intensity that reaches each sensor.

        Args:
            targets: (..., d) positions.
        """
        return response_of(self).between(self._as_points(targets), self.positions)

    def sense(self, paths: ArrayLike, num_readings: int, *, key: Array) -> Array:
        """Simulate (T, R, P) readings of M targets.

        Args:
            paths: (T, M, d) positions, with NaN where a target is absent. It stands still within a step.
            num_readings: R, the readings that each sensor takes in a step.
            key: A JAX key.
        """
        paths = self._as_points(paths)
        if paths.ndim != 3:
            raise ValueError(f"paths must have shape (steps, targets, coordinates), not {paths.shape}.")
        return _sense(self, paths, check_count("num_readings", num_readings), _random.as_key(key))

    def _as_points(self, points: ArrayLike) -> Array:
        points = as_float(points)
        if points.shape[-1:] != self.positions.shape[1:]:
            raise ValueError(
                f"The sensors have {self.positions.shape[1]} coordinates, but the targets have shape "
                f"{points.shape}. Pass their positions alone, without velocities."
            )
        return points


def response_of(field: SensorField) -> InverseSquare | Response:
    """The law by which the field's sensors hear."""
    if field.response is not None:
        return field.response
    assert field.height is not None
    return InverseSquare(field.height)


def check_field(field: Any) -> None:
    """Raise unless this is a field of sensors."""
    if not isinstance(field, SensorField):
        raise TypeError(f"field must be an sj.tracking.SensorField, but it is {type(field).__name__}.")


@filter_jit
def _sense(field: SensorField, paths: Array, num_readings: int, key: Array) -> Array:
    intensity_key, noise_key = _random.split(key)

    def at_step(row: tuple[Array, Array]) -> Array:
        step, targets = row
        flicker = _random.normal(intensity_key, (num_readings, len(targets)), step)
        noise = _random.normal(noise_key, (num_readings, field.num_sensors), step)
        gains = jnp.where(jnp.isnan(targets).any(axis=1, keepdims=True), 0.0, field.attenuation(targets))
        return (
            matmul(field.intensity_mean + field.intensity_scale * flicker, gains) + field.noise_scale * noise
        )

    return lax.map(at_step, (jnp.arange(len(paths)), paths))


def _positive_number(name: str, value: ArrayLike) -> Array:
    number = positive(f"The {name} of SensorField", value)
    if number.ndim != 0:
        raise ValueError(f"The {name} of SensorField must be one number, but it has shape {number.shape}.")
    return number


def _neighbour_table(network: Network) -> Array:
    table = jnp.column_stack([jnp.arange(network.num_nodes), network.neighbours])
    table = jnp.pad(table, ((0, 0), (0, -table.shape[1] % _WIDTH_STEP)), constant_values=-1)
    return jnp.where(table < 0, network.num_nodes, table).astype(jnp.int32)

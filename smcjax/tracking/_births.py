"""Begin a track where a factor that no track claims stands for a target in the mean readings too."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics._trees import as_float
from smcjax.tracking._field import SensorField
from smcjax.tracking._measurement import Readings, Sources, View, measurement_model, quadrature_points

# Other new targets may be unaccounted for, so a candidate is fitted only to this relative accuracy.
_RELATIVE_ERROR = 0.1
_LEAST_CHI_SQUARE = 50.0
_MOST_UNEXPLAINED_SHARE = 0.15
_GRID_SIZE, _NUM_ZOOMS, _ZOOM = 13, 4, 0.3


class Births(NamedTuple):
    """The M slots after some tracks have begun."""

    sources: Sources
    sensors: Array  # (M, K)
    is_free: Array  # (M,)
    places: Array  # (M, d): where each new track begins


def find_births(
    field: SensorField,
    readings: Readings,
    position: tuple[int, ...],
    before: Births,
    supports: Array,
    is_candidate: Array,
    spread: Array,
) -> Births:
    """Try the candidates among the (F, K) supports in turn, so that one target begins one track.

    `spread` is a (d, k) factor of the covariance of a new track's position.
    """

    def examine(births: Births, sensors: Array) -> Births:
        nobody = jnp.zeros_like(births.is_free)
        view, y = measurement_model(
            field, readings, births.sources, position, sensors, nobody, relative_error=_RELATIVE_ERROR
        )
        place = _locate(view, y, sensors < field.num_sensors)
        without, within = jnp.sum(y**2), jnp.sum((y - view.signal(place)) ** 2)
        is_target = (without > _LEAST_CHI_SQUARE) & (within < _MOST_UNEXPLAINED_SHARE * without)
        taken = is_target & (jnp.arange(len(nobody)) == jnp.argmax(births.is_free))
        points = jnp.where(
            taken[:, None, None], quadrature_points(place, spread)[None], births.sources.points
        )
        return Births(
            Sources(points, births.sources.is_present | taken),
            jnp.where(taken[:, None], sensors[None], births.sensors),
            births.is_free & ~taken,
            jnp.where(taken[:, None], place[None], births.places),
        )

    def consider(births: Births, row: tuple[Array, Array]) -> tuple[Births, None]:
        sensors, is_open = row
        return lax.cond(
            is_open & births.is_free.any(), lambda: examine(births, sensors), lambda: births
        ), None

    return lax.scan(consider, before, (supports, is_candidate))[0]


def _locate(view: View, y: Array, is_real: Array) -> Array:
    """The point that best explains y, by ever finer grids about the loudest sensor, which is the first."""
    axis = np.linspace(-1, 1, _GRID_SIZE)
    grid = as_float(np.array(list(itertools.product(axis, repeat=view.sensors.shape[1]))))
    reach = jnp.linalg.norm(view.sensors - view.sensors[:1], axis=1).max(where=is_real, initial=0.0)

    def zoom(level: int, centre: Array) -> Array:
        points = centre[None] + reach * _ZOOM**level * grid
        return points[jnp.argmin(jnp.sum((y[None] - view.signal(points)) ** 2, axis=1))]

    return lax.fori_loop(0, _NUM_ZOOMS, zoom, view.sensors[0])

"""Give each track the sparse factor that looks like its predicted signal, and that factor's sensors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax.tracking._assignment import assign
from smcjax.tracking._covariance import of_neighbours
from smcjax.tracking._factors import SparseFactors
from smcjax.tracking._field import SensorField

_LEAST_COSINE = 0.5


class Matching(NamedTuple):
    """Sets of K sensors are padded with P."""

    sensors: Array  # (M, K), of each track
    factor: Array  # (M,): the factor of each track, or -1
    supports: Array  # (F, K): the loudest sensors of each factor
    is_usable: Array  # (F,): whether a factor has enough sensors to fix a position


def match(
    field: SensorField, factors: SparseFactors, expected: Array, is_present: Array, is_live: Array, count: int
) -> Matching:
    """Choose `count` of the live sensors for each track, from its (M, d) expected position.

    A track with no factor, such as one in the shadow of a louder target, takes the nearest sensors.
    """
    filler = field.num_sensors
    sizes = jnp.abs(factors.values)
    supports = jax.vmap(lambda size, sensors: _largest(size, sensors, count, filler))(sizes, factors.sensors)
    is_usable = jnp.sum(supports < filler, axis=1) >= min(count, expected.shape[1] + 1)

    signatures = jnp.where(is_live[None, :], field.attenuation(expected), 0.0)
    at_factors = of_neighbours(_unit_rows(signatures).T, factors.sensors)
    cosines = jnp.sum(at_factors * _unit_rows(sizes)[:, :, None], axis=1).T
    costs = jnp.where(is_present[:, None] & is_usable[None, :], -cosines, jnp.inf)
    factor = assign(costs, miss_cost=-_LEAST_COSINE)

    nearest = jax.vmap(lambda signature: _largest(signature, jnp.arange(filler), count, filler))(signatures)
    sensors = jnp.where(factor[:, None] >= 0, supports[factor], nearest)
    return Matching(jnp.where(is_present[:, None], sensors, filler), factor, supports, is_usable)


def _largest(sizes: Array, sensors: Array, count: int, filler: int) -> Array:
    """The sensors of the `count` largest positive sizes."""
    top, places = lax.top_k(jnp.pad(sizes, (0, max(count - len(sizes), 0))), count)
    return jnp.where(top > 0, sensors[places], filler).astype(jnp.int32)


def _unit_rows(rows: Array) -> Array:
    norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
    return rows / jnp.where(norms > 0, norms, 1.0)

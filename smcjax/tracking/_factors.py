"""Sparse factors of the sensors' covariance, one at a time: Algorithm 5 of the drift homotopy thesis.

The cost ignores pairs that are not linked, so one unrestricted factor can fit every target that is far
from the others. Each factor is therefore confined to one sensor, its head, and that sensor's neighbours.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics._checks import check_count
from smcjax._numerics._settings import verb
from smcjax._numerics._trees import as_float
from smcjax._numerics.cpu import filter_jit
from smcjax.distributions._base import finite, nonnegative
from smcjax.tracking._covariance import RunningCovariance, of_neighbours
from smcjax.tracking._descent import Block, cost_change, descend
from smcjax.tracking._field import SensorField, check_field

# Shrinkage leaves a little of a loud target behind, which must not come before a quiet target.
_LEAST_UNEXPLAINED_SHARE = 0.25


class SparseFactors(eqx.Module):
    """F sparse factors, loudest first. The nonzero entries of one mark the informative sensors of one target.

    Attributes:
        sensors: (F, K): each factor's head sensor, its neighbours, then the filler P.
        values: (F, K): the factor at those sensors.
        penalties: (F,) weights of each factor's L1 norm in the cost.
        converged: (F,): whether the factor's coordinate descent met the tolerance.
        num_sensors: P.
    """

    sensors: Array
    values: Array
    penalties: Array
    converged: Array
    num_sensors: int = eqx.field(static=True)

    @property
    def matrix(self) -> Array:
        """The (P, F) matrix H, such that H H' fits the covariance less the noise on every link."""
        columns = jnp.arange(len(self.values))[:, None]
        empty = jnp.zeros((self.num_sensors, len(self.values)), self.values.dtype)
        return empty.at[self.sensors, columns].set(self.values, mode="drop")


class _Remainder(NamedTuple):
    matrix: Array  # (P, K), laid out as the table of neighbours
    may_head: Array  # (P,)


@verb
def sparse_factors(
    field: SensorField,
    covariance: RunningCovariance | ArrayLike,
    num_factors: int,
    *,
    threshold: ArrayLike | None = None,
    max_sweeps: int = 30,
    tolerance: ArrayLike = 1e-3,
) -> SparseFactors:
    """Sparse factorisation of the readings' covariance, to find the sensors that hear each target.

    This is Algorithm 5 of the drift homotopy thesis. Each factor h lowers the squared misfit of h h' on the
    links, plus an L1 penalty, by coordinate descent, and is then taken off the covariance (deflation). A
    factor is confined to one sensor, its head, and that sensor's neighbours.

    Args:
        field: The P sensors and their links.
        covariance: A `RunningCovariance` of that field, or a (P, P) matrix.
        num_factors: How many to extract. Spare factors are zero, or fit the faint edges of loud targets.
        threshold: Sets the penalty so that entries under about this size, in the units of a reading, vanish.
            A target needs an entry four times as large. None is half of `field.noise_scale`.
        max_sweeps: The most sweeps in one coordinate descent.
        tolerance: Sweeps stop when no entry moves by more than this times the head's.
    """
    check_field(field)
    if isinstance(covariance, RunningCovariance):
        linked = covariance.values
        fits = linked.shape == field.neighbours.shape
    else:
        linked = finite("The covariance", covariance)
        fits = linked.shape == (field.num_sensors,) * 2
        linked = jax.vmap(of_neighbours)(linked, field.neighbours) if fits else linked
    if not fits:
        raise ValueError(
            f"The covariance must be a RunningCovariance of this field, or a matrix with a row and a column "
            f"for each of its {field.num_sensors} sensors, but it has shape {linked.shape}."
        )
    return deflate(
        field,
        linked,
        check_count("num_factors", num_factors),
        as_threshold(field, threshold),
        check_count("max_sweeps", max_sweeps),
        nonnegative("tolerance", tolerance),
    )


def as_threshold(field: SensorField, threshold: ArrayLike | None) -> Array:
    """The checked threshold. By default, the sampling error of the noise's variance makes no factor."""
    return field.noise_scale / 2 if threshold is None else nonnegative("threshold", threshold)


@filter_jit
def deflate(
    field: SensorField,
    linked: Array,
    num_factors: int,
    threshold: Array,
    max_sweeps: int = 30,
    tolerance: ArrayLike = 1e-3,
) -> SparseFactors:
    """`sparse_factors` on a (P, K) covariance that is laid out as the table of neighbours."""
    field, linked, threshold = lax.stop_gradient((field, linked, threshold))
    signal = linked.at[:, 0].add(-(field.noise_scale**2))
    floor = _LEAST_UNEXPLAINED_SHARE * jnp.maximum(signal[:, 0], 0.0)

    def extract(remainder: _Remainder, _: None) -> tuple[_Remainder, tuple[Array, ...]]:
        variances = remainder.matrix[:, 0]
        loudness = jnp.where(remainder.may_head & (variances > floor), variances, 0.0)
        head = jnp.argmax(loudness)
        sensors = field.neighbours[head]
        block, places = _block(field.neighbours, remainder.matrix, sensors)
        # In units of the head's entry, the cubic's sixth powers stay within float32.
        is_heard = loudness[head] > 0
        unit = jnp.sqrt(jnp.where(is_heard, loudness[head], 1.0))
        block = block._replace(matrix=jnp.where(is_heard, block.matrix / unit**2, 0.0))
        factor, penalty, converged = _fit(block, threshold / unit, max_sweeps, as_float(tolerance))
        values = unit * factor
        fitted = values[:, None] * of_neighbours(values, places)
        remainder = _Remainder(
            remainder.matrix.at[sensors].add(-fitted, mode="drop"), remainder.may_head.at[head].set(False)
        )
        return remainder, (sensors, values, penalty * unit**3, converged)

    start = _Remainder(signal, jnp.ones(field.num_sensors, bool))
    _, (sensors, values, penalties, converged) = lax.scan(extract, start, length=num_factors)
    return SparseFactors(sensors, values, penalties, converged, field.num_sensors)


def _block(neighbours: Array, matrix: Array, sensors: Array) -> tuple[Block, Array]:
    """The problem among some sensors, and the place among them of each one's neighbours (K if none)."""
    count, width = neighbours.shape
    is_real = sensors < count
    rows = jnp.arange(width)
    place_of = jnp.full(count + 1, width).at[sensors].set(jnp.where(is_real, rows, width))
    places = jnp.where(is_real[:, None], place_of[of_neighbours(neighbours, sensors)], width)
    slots = jnp.zeros((width, width)).at[rows[:, None], places]
    links = slots.set(1.0, mode="drop") * (1 - jnp.eye(width))
    return Block(slots.set(of_neighbours(matrix, sensors), mode="drop"), links, is_real.sum()), places


def _fit(block: Block, threshold: Array, max_sweeps: int, tolerance: Array) -> tuple[Array, Array, Array]:
    """The factor, its penalty and whether it converged. It starts from the fit with no penalty."""
    dense, _ = descend(block, block.matrix[0], jnp.zeros(()), max_sweeps, tolerance)
    # A small entry's optimum is its unpenalised value, less penalty / (4 |h|^2).
    penalty = 4 * threshold * jnp.sum(dense**2)
    factor, converged = descend(block, dense, penalty, max_sweeps, tolerance)
    return jnp.where(cost_change(block, factor, penalty) < 0, factor, 0.0), penalty, converged

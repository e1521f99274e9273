"""Tracking many targets in a field of sensors: section 4.2 of the drift homotopy thesis."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _loop, _trees
from smcjax._numerics._checks import check_count
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import SmcjaxWarning, warn
from smcjax._numerics.cpu import filter_jit
from smcjax.filters._method import Method
from smcjax.model import _data, _layout, _series
from smcjax.model._model import Model
from smcjax.tracking import _bank
from smcjax.tracking._births import Patience
from smcjax.tracking._covariance import RunningCovariance
from smcjax.tracking._factors import as_threshold
from smcjax.tracking._field import SensorField, check_field
from smcjax.tracking._measurement import position_of
from smcjax.tracking._sensor_step import SensorState, SensorTracker

# By default a step's readings leave the earlier ones this share of the covariance.
_CARRIED_SHARE = 0.002


class SensorTracks(_bank.Tracks):
    """The tracks of M slots over T steps, and the sensors that they used. A slot holds one track at a time.

    Attributes:
        mean: (T, M, ...) filtering means; NaN in an empty slot.
        variance: (T, M, ...) variances of each entry; NaN in an empty slot.
        ess: (T, M) effective sample sizes; None for a method with no weights.
        diagnostics: The method's own (T, M, ...) arrays, by name; zero in an empty slot.
        state: The tracker after the last step, from which a run can go on.
        positions: (T, M, d) mean positions; NaN in an empty slot.
        identities: (T, M): each track's number, in order of birth; -1 in an empty slot.
        sensors: (T, M, `sensors_per_target`): each track's sensors, padded with -1.
        matched: (T, M): whether they came from a sparse factor, rather than being the nearest.
        awake: (T, P): whether a sensor reported to some track, or to the search for new ones.
    """

    positions: Array
    identities: Array
    sensors: Array
    matched: Array
    awake: Array


@verb
def track_sensors(
    model: Model,
    readings: Any,
    field: SensorField,
    method: Method,
    *,
    position: Sequence[int],
    starts: Any = None,
    max_targets: int | None = None,
    key: Array | None = None,
    inputs: Any = None,
    sensors_per_target: int = 6,
    forgetting: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    patience: int | None = None,
    state: SensorState | None = None,
) -> SensorTracks:
    """Multi-target tracking in a sensor network, with sensor selection by sparse factorisation.

    This is section 4.2 of the drift homotopy thesis. The filters are independent, so targets that meet can
    exchange tracks. With `max_targets`, a joint least-squares fit to the mean readings says at each step
    which targets are there, and a filter that has strayed from its target begins again under the same number.

    Args:
        model: One target's motion. The field takes the place of its observation.
        readings: (T, R, P): R at each step from each sensor, with NaN where missing. R is at least 2, and 50
            or more is best.
        field: The P sensors and their links.
        method: Any filtering method; each track has its own filter. Kalman filters tend to lose tracks.
        position: The entries of the flattened state that are the position.
        starts: (M, ...) states of the known targets. Target m begins with the model's initial distribution,
            centred on row m. None needs `max_targets`.
        max_targets: Allows births and deaths, with up to this many tracks at once, `starts` included. A new
            one begins with the initial distribution, moved to where it is found. None keeps the tracks fixed.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`, which all targets share.
        sensors_per_target: The most sensors of its sparse factor that a track's filter uses.
        forgetting: As in `RunningCovariance.empty`. None is 0.002^(1 / R), so a step outweighs all before it.
        threshold: As in `sparse_factors`. None is half of `field.noise_scale`.
        patience: A track ends once it has gone unheard for this many steps in a row. None is 1 where its
            target would have been plain to hear, and otherwise 2. Raise it if targets fall silent for a
            while. It needs `max_targets`.
        state: A result's `state`. With the same key, this call continues that run.
    """
    _layout.check_model(model)
    check_field(field)
    key = _bank.tracker_key(method, key)
    readings = _as_readings(readings, field)
    inputs = _series.read_inputs(model, inputs, len(readings))
    layout = _layout.state_layout(model)
    starts = _bank.as_starts(model, _trees.zeros(layout, (0,)) if starts is None else starts)
    num_known = _trees.length(starts)
    if max_targets is None and num_known == 0:
        raise ValueError("Pass starts= for targets that are known, max_targets= to find others, or both.")
    num_slots = num_known
    if max_targets is not None:
        num_slots = check_count("max_targets, which counts the starts too,", max_targets, max(num_known, 1))
    tracker = SensorTracker(
        model,
        method,
        field,
        as_threshold(field, threshold),
        _as_patience(patience, max_targets),
        _as_position(position, layout, field),
        check_count("sensors_per_target", sensors_per_target),
    )
    forgetting = math.pow(_CARRIED_SHARE, 1 / readings.shape[1]) if forgetting is None else forgetting
    covariance = RunningCovariance.empty(field, forgetting=forgetting)
    state = _bank.check_state(state, _open(tracker, starts, num_slots, covariance))
    tracks = _run(tracker, state, readings, inputs, key)
    _bank.check_outcome(model, tracks.mean, tracks.identities >= 0)
    return tracks


@filter_jit
def _open(
    tracker: SensorTracker, starts: PyTree, num_slots: int, covariance: RunningCovariance
) -> SensorState:
    num_known, slots = _trees.length(starts), jnp.arange(num_slots, dtype=jnp.int32)
    spare = _trees.zeros(_trees.layout_of(starts, 1), (num_slots - num_known,))
    bank = _bank.open_bank(
        tracker.model, tracker.method, jax.tree.map(lambda *rows: jnp.concat(rows), starts, spare)
    )
    identities = jnp.where(slots < num_known, slots, -1)
    return SensorState(bank, covariance, identities, jnp.zeros_like(slots), jnp.asarray(num_known, jnp.int32))


@filter_jit
def _run(
    tracker: SensorTracker, state: SensorState, readings: Array, inputs: PyTree, key: Array
) -> SensorTracks:
    state, (estimates, identities, sensors, matched, awake) = _loop.scan(
        lambda state, row: tracker.step(state, row[0], row[1], key), state, (readings, inputs)
    )
    return SensorTracks(
        estimates.mean,
        estimates.variance,
        estimates.ess,
        estimates.diagnostics,
        state,
        positions=jax.vmap(jax.vmap(lambda x: position_of(x, tracker.position)))(estimates.mean),
        identities=identities,
        sensors=jnp.where(sensors < tracker.field.num_sensors, sensors, -1),
        matched=matched,
        awake=awake,
    )


def _as_patience(patience: int | None, max_targets: int | None) -> Patience | None:
    steps = (1, 2) if patience is None else (check_count("patience", patience),) * 2
    if max_targets is not None:
        return Patience(*(jnp.asarray(count, jnp.int32) for count in steps))
    if patience is not None:
        warn(
            "patience has no effect without max_targets, since tracks then never end. Pass max_targets= to "
            "let them end and begin, or leave patience out.",
            SmcjaxWarning,
        )
    return None


def _as_readings(readings: Any, field: SensorField) -> Array:
    readings = _data.as_observations(readings)
    shape: tuple[int, ...] = getattr(readings, "shape", ())
    if len(shape) != 3 or shape[1] < 2 or shape[2] != field.num_sensors:
        raise ValueError(
            f"The readings need shape (steps, readings in a step, {field.num_sensors} sensors), but it is "
            f"{_trees.describe(readings)}. A covariance needs several readings a step: 50 or more is best."
        )
    return readings


def _as_position(position: Sequence[int], layout: PyTree, field: SensorField) -> tuple[int, ...]:
    size, dimension = _trees.size(layout), field.positions.shape[1]
    indices = tuple(position) if hasattr(position, "__iter__") else (position,)
    is_known = all(isinstance(index, numbers.Integral) and 0 <= int(index) < size for index in indices)
    if not is_known or not len(indices) == len(set(indices)) == dimension:
        raise ValueError(
            f"position must list {dimension} different entries of the flat state, from 0 to {size - 1}, one "
            f"for each coordinate of the sensors, but it is {position!r}."
        )
    return tuple(map(int, indices))  # type: ignore[arg-type]

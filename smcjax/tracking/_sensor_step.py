"""One step of the sensor tracker: factorise, match, end and begin tracks, then filter."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.tracking import _bank, _measurement
from smcjax.tracking._births import Births, find_births
from smcjax.tracking._covariance import RunningCovariance, of_neighbours
from smcjax.tracking._factors import deflate
from smcjax.tracking._field import SensorField
from smcjax.tracking._matching import Matching, match
from smcjax.tracking._measurement import Readings, Sources


class SensorState(eqx.Module):
    """What the sensor tracker carries from one step to the next."""

    bank: _bank.Bank
    covariance: RunningCovariance
    identities: Array  # (M,), -1 in an empty slot
    silences: Array  # (M,): for how many steps in a row each track has gone unheard
    num_begun: Array


class Report(NamedTuple):
    """What one step reports of each slot."""

    estimate: Estimate
    identities: Array
    sensors: Array  # (M, K), padded with P
    matched: Array


class SensorTracker(eqx.Module):
    """The checked settings of a run. With no `patience`, tracks neither end nor begin."""

    model: Model
    method: Method
    field: SensorField
    threshold: Array
    patience: Array | None
    position: tuple[int, ...] = eqx.field(static=True)
    sensors_per_target: int = eqx.field(static=True)

    def step(self, state: SensorState, block: Array, u: PyTree, key: Array) -> tuple[SensorState, Report]:
        """Take in one step's (R, P) readings."""
        prediction_key, filter_key = _random.split(_random.fold_in(key, state.bank.step))
        readings, covariance = _measurement.average(block), state.covariance.update(block)
        was_tracked = state.identities >= 0
        prediction = _bank.predict(self.model, state.bank, u, prediction_key)
        expected, points = jax.vmap(self._summarise)(prediction.draws)
        sources = Sources(points, was_tracked)
        matching = self._match(covariance, readings, expected, was_tracked)
        sensors, is_new = matching.sensors, jnp.zeros_like(was_tracked)
        if self.patience is not None:
            state, births, is_new = self._turn_over(state, readings, sources, matching)
            sources, sensors = births.sources, births.sensors

        in_use = state.identities >= 0
        # A track that is not heard coasts, though its sensors stay awake to listen for it.
        used = jnp.where(sources.is_present[:, None], sensors, self.field.num_sensors)
        views, y = _measurement.measurement_models(self.field, readings, sources, self.position, used)
        views, y = jax.vmap(_measurement.temper)(views, y, sources.points)
        begins = in_use & (is_new | (state.bank.step == 0))
        duties = _bank.Duties(begins, in_use & ~begins, y, prediction.mean, views)
        bank, estimate = _bank.advance(self.model, self.method, state.bank, duties, u, filter_key)
        state = SensorState(bank, covariance, state.identities, state.silences, state.num_begun)
        return state, Report(estimate, state.identities, sensors, is_new | (in_use & (matching.factor >= 0)))

    def _summarise(self, states: PyTree) -> tuple[Array, Array]:
        """The mean position of some states, and the quadrature points about it."""
        places = jax.vmap(lambda x: _measurement.position_of(x, self.position))(states)
        mean = places.mean(axis=0)
        return mean, _measurement.quadrature_points(
            mean, (places - mean[None]).T / math.sqrt(len(places) - 1)
        )

    def _match(
        self, covariance: RunningCovariance, readings: Readings, expected: Array, is_tracked: Array
    ) -> Matching:
        is_live = readings.counts > 0
        # A sensor that has died keeps its last covariance, which no newer reading outweighs.
        both_live = is_live[:, None] & of_neighbours(is_live, self.field.neighbours)
        # Spare factors take up what is left of loud targets, and of where they were a step ago.
        num_factors = len(expected) + len(expected) // 2 + 1
        factors = deflate(
            self.field, jnp.where(both_live, covariance.values, 0.0), num_factors, self.threshold
        )
        return match(
            stop_gradient(self.field), factors, expected, is_tracked, is_live, self.sensors_per_target
        )

    def _turn_over(
        self, state: SensorState, readings: Readings, sources: Sources, matching: Matching
    ) -> tuple[SensorState, Births, Array]:
        """End the tracks that have long been silent, and begin others. Also says which slots are new."""
        assert self.patience is not None
        field, readings = stop_gradient((self.field, readings))
        views, y = _measurement.measurement_models(
            field, readings, sources, self.position, matching.sensors, doubt_own=True
        )
        is_heard = sources.is_present & jax.vmap(_measurement.is_heard)(views, y, sources.points)
        silences = jnp.where(is_heard, 0, state.silences + 1)
        stays = sources.is_present & (silences < self.patience)

        claims = is_heard[:, None] & (matching.factor[:, None] == jnp.arange(len(matching.supports))[None, :])
        initial = stop_gradient(_layout.call(self.model, "initial"))
        coordinates = np.array(self.position)
        births = find_births(
            field,
            readings,
            self.position,
            Births(Sources(sources.points, is_heard), matching.sensors, ~stays, sources.points[:, 0]),
            matching.supports,
            matching.is_usable & ~claims.any(axis=0),
            initial.factor[coordinates],
        )
        is_new = ~stays & ~births.is_free

        def start_at(place: Array) -> Any:
            return _trees.unflatten(_trees.flatten(initial.mean).at[coordinates].set(place), initial.mean)

        starts = _trees.select(is_new, jax.vmap(start_at)(births.places), state.bank.starts)
        numbers = state.num_begun + jnp.cumsum(is_new, dtype=jnp.int32)
        state = SensorState(
            _bank.Bank(state.bank.filters, starts, state.bank.step),
            state.covariance,
            jnp.where(is_new, numbers - 1, jnp.where(stays, state.identities, -1)),
            jnp.where(stays, silences, 0),
            numbers[-1],
        )
        return state, births, is_new

"""The track-oriented marginal multi-Bernoulli/Poisson filter (TOMB/P).

Williams 2015, Marginal Multi-Bernoulli Filters: RFS Derivation of MHT, JIPDA and Association-Based MeMBer.
Each slot holds a filter and the probability that its target exists.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._checks import is_concrete, on_host
from smcjax._numerics.cpu import filter_jit, tuned_jit
from smcjax.filters._method import Method
from smcjax.model._model import Model
from smcjax.model._target import BoundModel
from smcjax.tracking import _bank, _hypotheses, _newborn
from smcjax.tracking._hypotheses import Branches, branch, branch_with_one_gain, shares_gain
from smcjax.tracking._jpda import JPDA
from smcjax.tracking._marginals import marginals
from smcjax.tracking._slots import Candidates, fill_slots
from smcjax.tracking._track_model import TrackModel

_NUM_PLACES = 1024  # the draws of the birth law at which undetected targets are counted
_ALIKE = 0.1  # a larger difference in their probabilities makes one place no guide to another


class JPDAState(eqx.Module):
    """The tracker after `bank.step` steps."""

    bank: _bank.Bank
    existence: Array  # (M,): zero in an empty slot
    identities: Array  # (M,): -1 until a track is first reported
    num_named: Array
    undetected: Array  # the mean number of targets that have never been detected
    # Their density over that of births, with a mean of 1, at fixed draws of the birth law. It is None if no
    # probability depends on the state.
    concentration: Array | None = None


class _Births(NamedTuple):
    """What targets that have never been detected make of a scan."""

    filters: Any  # (D, ...): the track that each detection would begin; None if there are no births
    log_intensities: Array  # (D,): of first detections, at each one
    typical_existence: Array  # of a new track
    undetected: Array
    concentration: Array | None = None


class Report(NamedTuple):
    """One step of the result."""

    mean: PyTree
    variance: PyTree
    ess: Array | None
    diagnostics: dict[str, Array]
    assignments: Array
    existence: Array
    identities: Array
    probabilities: Array
    overflow: Array


@filter_jit
def open_tracker(model: Model, method: Method, jpda: JPDA, starts: PyTree, u: PyTree) -> JPDAState:
    """The tracker before any step. `starts` may be None."""
    known = 0 if starts is None else _trees.length(starts)
    slots = jnp.arange(jpda._num_slots(known), dtype=jnp.int32)
    # An empty slot's filter runs too. From a plausible state it gives no NaN for a gradient to pick up.
    spare = _newborn.draws_of(jpda._birth_law(model, u), jax.random.key(0), len(slots))
    spare = lax.stop_gradient(jax.tree.map(_trees.as_float, spare))
    if starts is not None:
        spare = jax.tree.map(lambda leaf, given: leaf.at[:known].set(given), spare, starts)
    bank = _bank.open_bank(model, method, spare)
    _hypotheses.require_reducible(method, bank.filters)
    existence, identities = _trees.as_float(slots < known), jnp.where(slots < known, slots, -1)
    is_uneven = callable(jpda.detection_probability) or callable(jpda.survival_probability)
    concentration = jnp.ones(_NUM_PLACES) if is_uneven and jpda._has_births else None
    return JPDAState(bank, existence, identities, jnp.asarray(known, jnp.int32), jnp.zeros(()), concentration)


def run(
    model: Model, method: Method, jpda: JPDA, state: JPDAState, detections: PyTree, inputs: PyTree, key: Array
) -> tuple[JPDAState, Report]:
    """Take in (T, D, ...) detections."""
    xp: Any = np if is_concrete(detections) else jnp
    gaps = [xp.isnan(on_host(leaf)).reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(detections)]
    missing = xp.concatenate(gaps, axis=2)
    are_whole = xp.all(missing.all(axis=2) == missing.any(axis=2))
    # Where this is known now, only one form of the update is compiled.
    are_whole = bool(are_whole) if xp is np else are_whole
    return _run(model, method, jpda, state, (detections, inputs), key, are_whole)


@tuned_jit
def _run(
    model: Model, method: Method, jpda: JPDA, state: JPDAState, rows: Any, key: Array, are_whole: Array | bool
) -> tuple[JPDAState, Report]:
    bound = BoundModel(model, _trees.take(rows[1], 0))

    def step(state: JPDAState, row: tuple[PyTree, PyTree]) -> tuple[JPDAState, Report]:
        found, u = row
        found = jax.vmap(lambda y: bound.at(state.bank.step, y, u).y)(found)
        return _Step(bound, method, jpda, state, found, u, are_whole).take(key)

    return _loop.scan(step, state, rows)


class _Step(NamedTuple):
    """One scan of D detections, and all that it meets."""

    bound: BoundModel
    method: Method
    jpda: JPDA
    state: JPDAState
    found: PyTree
    u: PyTree
    are_whole: Array | bool  # whether each detection has all of its entries or none

    def take(self, key: Array) -> tuple[JPDAState, Report]:
        filter_key, merge_key, birth_key = _random.split(_random.fold_in(key, self.number), 3)
        branches = self.branch(filter_key)
        unseen, absent, log_pairs = self.weigh(branches)
        log_clutter = jax.vmap(lambda y: self.jpda._log_clutter_intensity(y, self.u))(self.found)
        births = self.births(birth_key)
        log_others = self.log_others(log_clutter, births.log_intensities)

        odds = marginals(log_pairs, jnp.log(unseen + absent), log_others)
        coasts, gone = odds.missed * unseen / (unseen + absent), odds.missed * absent / (unseen + absent)
        old = self.merge(branches, jnp.column_stack([coasts, odds.paired]), gone, merge_key)
        new_existence = odds.unclaimed * jnp.exp(births.log_intensities - log_others)

        tracks, overflow = fill_slots(old, births.filters, new_existence, births.typical_existence)
        # NaN would otherwise pass for an empty slot.
        is_broken = _trees.has_nan((log_pairs, unseen, log_others, old.existence))
        tracks = tracks._replace(existence=jnp.where(is_broken, jnp.nan, tracks.existence))
        return self.report(tracks, births, overflow)

    @property
    def number(self) -> Array:
        return self.state.bank.step

    @property
    def period(self) -> Array | None:
        return self.bound.at(self.number, None, self.u).period

    @property
    def is_present(self) -> Array:
        """(D,): False for the padding."""
        return ~jnp.isnan(jax.vmap(_trees.flatten)(self.found)).all(axis=1)

    def branch(self, key: Array) -> Branches:
        """(M, 1 + D) steps of the method: each track with no detection, and then with each."""
        model, bank = self.bound.model, self.state.bank
        prediction_key, step_key = _random.split(key)
        # Only a user's proposal reads these; otherwise they are compiled away.
        means = _bank.predict(model, bank, self.u, prediction_key).mean

        def of_slots(branch: Callable[..., Branches]) -> Branches:
            def one(state: Any, start: PyTree, mean: PyTree, slot: Array) -> Branches:
                track, state = TrackModel(model, start, predicted_mean=mean), state.replace(step=self.number)
                return branch(self.method, track, state, self.found, self.u, _random.fold_in(step_key, slot))

            return jax.vmap(one)(bank.filters, bank.starts, means, jnp.arange(_trees.length(means)))

        slow, quick = (functools.partial(of_slots, one) for one in (branch, branch_with_one_gain))
        if not shares_gain(self.method) or self.are_whole is False:
            return slow()
        if self.are_whole is True:
            return quick()
        return lax.cond(_loop.in_whole_batch(self.are_whole), quick, slow)

    def weigh(self, branches: Branches) -> tuple[Array, Array, Array]:
        """Each track's weight as unseen and as absent, and its (M, D) log weights with each detection."""
        predicted, in_use = branches.predicted_mean, self.state.existence != 0
        survival = jnp.where(self.number == 0, 1.0, self.chances("survival_probability", predicted))
        existence = jnp.where(in_use, self.state.existence * survival, 0.0)
        # Just short of 1, so that a target which is sure to exist coasts through an impossible miss.
        detection = self.chances("detection_probability", predicted) * (1 - jnp.finfo(existence.dtype).eps)
        detection = jnp.where(in_use, detection, 0.0)
        log_pairs = _log(existence * detection)[:, None] + branches.log_likelihoods[:, 1:]
        log_pairs = jnp.where(in_use[:, None] & self.is_present[None], log_pairs, -jnp.inf)
        is_broken = in_use & jax.vmap(_trees.has_nan)(predicted)
        return jnp.where(is_broken, jnp.nan, existence * (1 - detection)), 1 - existence, log_pairs

    def chances(self, name: str, states: PyTree) -> Array:
        return jax.vmap(lambda x: self.jpda._value(name, x, self.u))(states)

    def births(self, key: Array) -> _Births:
        jpda, u, count = self.jpda, self.u, _trees.length(self.found)
        if not jpda._has_births:
            return _Births(None, jnp.full(count, -jnp.inf), jnp.ones(()), jnp.zeros(()))
        law, track_key = jpda._birth_law(self.bound.model, u), _random.split(key)[1]
        is_even, rate = self.state.concentration is None, jpda._value("birth_rate", u)
        places = _newborn.draws_of(law, jax.random.key(0), 1 if is_even else _NUM_PLACES)
        detection, survival = at_places = self.both_chances(jax.tree.map(_trees.as_float, places))
        # For each place, the mean number of undetected targets if the whole scene were like it.
        before = 1.0 if self.state.concentration is None else self.state.concentration
        counts = self.state.undetected * before * survival + rate
        if jpda.initial_count is not None:
            counts = jnp.where(self.number == 0, jpda._value("initial_count"), counts)
        blank: Any = self.method.init(self.bound.model)

        def begin(y: PyTree) -> tuple[Any, PyTree, Array]:
            state, log_density = _newborn.newborn(law, self.bound.at(self.number, y, u), blank, track_key)
            return state, _hypotheses.summarise(state, self.period)[1].mean, log_density

        filters, means, log_densities = jax.vmap(begin)(self.found)
        at_means = self.both_chances(means)
        expected = jax.vmap(_count_where_alike, (1, None, None, None))(at_means, at_places, counts, rate)
        log_intensities = jnp.where(self.is_present, _log(expected * at_means[0]) + log_densities, -jnp.inf)
        seen, left = jnp.mean(counts * detection), counts - counts * detection
        typical = jnp.where(seen > 0, seen / (seen + jpda._value("clutter_rate", u)), 1.0)
        concentration = None if is_even else left / jnp.where(left.mean() > 0, left.mean(), 1.0)
        return _Births(filters, log_intensities, typical, left.mean(), concentration)

    def both_chances(self, states: PyTree) -> Array:
        """(2, n) probabilities of detection and of survival."""
        return jnp.stack([self.chances(f"{name}_probability", states) for name in ("detection", "survival")])

    def log_others(self, log_clutter: Array, log_births: Array) -> Array:
        """(D,) log intensities of the detections that come from no track."""
        # With a floor, a detection that nothing can explain is dropped.
        floor = jnp.log(jnp.finfo(log_clutter.dtype).tiny)
        log_clutter = jnp.where(self.is_present & ~(log_clutter < floor), log_clutter, floor)
        return jnp.logaddexp(log_clutter, log_births)

    def merge(self, branches: Branches, weights: Array, gone: Array, key: Array) -> Candidates:
        """The tracks that go on, given the (M, 1 + D) probabilities of their hypotheses."""
        totals, slots = weights.sum(axis=1), jnp.arange(len(weights))
        is_empty = totals[:, None] < jnp.finfo(totals.dtype).eps ** 2
        shares = jnp.where(
            is_empty, jnp.eye(1, weights.shape[1]), weights / jnp.where(is_empty, 1.0, totals[:, None])
        )
        keys = jax.vmap(lambda slot: _random.fold_in(key, slot))(slots)
        merged = jax.vmap(_hypotheses.merge, (0, 0, None, 0))(branches.filters, shares, self.period, keys)
        diagnostics = jax.tree.map(lambda leaf: leaf[slots, shares.argmax(axis=1)], branches.diagnostics)
        existence = totals / (totals + gone)  # exactly 1 for a target that cannot die
        return Candidates(merged, existence, weights[:, 1:], self.state.identities, diagnostics)

    def report(self, tracks: Candidates, births: _Births, overflow: Array) -> tuple[JPDAState, Report]:
        filters, estimate = jax.vmap(lambda state: _hypotheses.summarise(state, self.period))(tracks.filters)
        is_shown = (tracks.existence >= self.jpda.threshold) & (tracks.existence > 0)
        is_named = is_shown & (tracks.identities < 0)
        numbers = self.state.num_named + jnp.cumsum(is_named, dtype=jnp.int32)
        identities = jnp.where(is_named, numbers - 1, tracks.identities)
        bank = _bank.Bank(filters, self.state.bank.starts, self.number + 1)

        moments = estimate.mean, estimate.variance
        mean, variance = _trees.select(is_shown, moments, _bank.nan_like(moments))
        health = estimate.ess, tracks.diagnostics
        ess, diagnostics = _trees.select(is_shown, health, _trees.zeros(health))
        missed = tracks.existence - tracks.probabilities.sum(axis=1)
        likeliest = jnp.column_stack([missed, tracks.probabilities]).argmax(axis=1).astype(jnp.int32) - 1
        report = Report(
            mean=mean,
            variance=variance,
            ess=ess,
            diagnostics=diagnostics,
            assignments=jnp.where(is_shown, likeliest, -1),
            existence=tracks.existence,
            identities=jnp.where(is_shown, identities, -1),
            probabilities=tracks.probabilities,
            overflow=overflow,
        )
        undetected = births.undetected, births.concentration
        return JPDAState(bank, tracks.existence, identities, numbers[-1], *undetected), report


def _count_where_alike(chances: Array, at_places: Array, counts: Array, birth_rate: Array) -> Array:
    """The undetected count for a state: that of the places whose (2,) probabilities are most like its own."""
    distances = jnp.abs(at_places - chances[:, None]).sum(axis=0)
    count = counts.mean(where=~(distances > distances.min()))
    # A view too small to hold any of the places gets the count at which births balance losses.
    losses = 1 - chances[1] * (1 - chances[0])
    is_unlike = (distances.min() > _ALIKE) & (birth_rate < count * losses) & (birth_rate > 0)
    return jnp.where(is_unlike, birth_rate / jnp.where(is_unlike, losses, 1.0), count)


def _log(value: Array) -> Array:
    """The inner `where` keeps the infinite slope at zero out of the gradient."""
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1.0, value)))

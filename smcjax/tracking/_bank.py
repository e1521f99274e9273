"""A bank of filters, one in each slot, that step side by side. Both trackers are built on it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import check_values, is_concrete
from smcjax._numerics.cpu import filter_jit
from smcjax.filters._method import Method, method_key
from smcjax.filters._states import Estimate, FilterState
from smcjax.model import _data, _layout
from smcjax.model._model import Model
from smcjax.model._target import BoundModel
from smcjax.resampling import _moments, _weights
from smcjax.tracking._track_model import TrackModel

_NUM_PREDICTIONS = 128


class Tracks(eqx.Module):
    """A tracker's estimates for M slots over T steps. A slot holds one track at a time.

    Attributes:
        mean: (T, M, ...) filtering means; NaN in an empty slot.
        variance: (T, M, ...) variances of each entry; NaN in an empty slot.
        ess: (T, M) effective sample sizes; None for a method with no weights.
        diagnostics: The method's own (T, M, ...) arrays, by name; zero in an empty slot.
        state: The tracker after the last step, from which a run can go on.
    """

    mean: PyTree
    variance: PyTree
    ess: Array | None
    diagnostics: dict[str, Array]
    state: Any


class Bank(eqx.Module):
    """The filters after `step` steps, stacked along a leading axis of slots."""

    filters: FilterState
    starts: PyTree  # the centre of each slot's initial distribution
    step: Array


class Prediction(NamedTuple):
    """Each slot's state before it sees this step. It carries no derivative."""

    draws: PyTree  # (slots, _NUM_PREDICTIONS, ...)
    mean: PyTree


class Duties(NamedTuple):
    """What each slot does in one step. One that neither begins nor continues is empty."""

    begins: Array
    continues: Array
    y: PyTree
    predicted_mean: PyTree
    views: PyTree = None  # each slot's observation model, if it is not the model's own


@filter_jit
def open_bank(model: Model, method: Method, starts: PyTree) -> Bank:
    """The bank before any step."""
    filters = jax.vmap(lambda start: method.init(TrackModel(model, start)))(starts)
    return Bank(filters, starts, jnp.zeros((), jnp.int32))


def predict(model: Model, bank: Bank, u: PyTree, key: Array) -> Prediction:
    """Push draws from each filter through the transition, which serves for any method."""
    BoundModel(model, u)  # Checks the model under its own name.

    def of_slot(state: FilterState, start: PyTree, slot: Array) -> Prediction:
        parent_key, child_key = _random.split(_random.fold_in(key, slot))
        parents = state.sample(parent_key, _NUM_PREDICTIONS)
        target = BoundModel(TrackModel(model, start), u).at(bank.step, None, u)
        draws = target.branch(lambda target: target.sample_prior(child_key, parents).values)
        mean, _ = _moments.moments(_weights.exponentiate(jnp.zeros(_NUM_PREDICTIONS)), draws, target.period)
        return Prediction(draws, mean)

    return stop_gradient(jax.vmap(of_slot)(bank.filters, bank.starts, jnp.arange(_trees.length(bank.starts))))


def advance(
    model: Model, method: Method, bank: Bank, duties: Duties, u: PyTree, key: Array
) -> tuple[Bank, Estimate]:
    """One step of every filter that is in use.

    If the step number differed by slot, `vmap` would run both a method's first step and its later one
    at every step. So the tracks that begin take one pass, and those that continue take another.
    """
    slots = jnp.arange(len(duties.begins))

    @jax.jit
    def step_all(filters: FilterState, number: Array) -> tuple[FilterState, Estimate]:
        def one(state: FilterState, start: PyTree, duty: Duties, slot: Array) -> Any:
            track = TrackModel(model, start, duty.views, duty.predicted_mean)
            return method.step(track, state.replace(step=number), duty.y, u, key=_random.fold_in(key, slot))

        return jax.vmap(one)(filters, bank.starts, duties, slots)

    def take_pass(done: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
        chosen, number = row
        return lax.cond(
            chosen.any(), lambda: _trees.select(chosen, step_all(done[0], number), done), lambda: done
        ), None

    filters = _trees.select(duties.begins, open_bank(model, method, bank.starts).filters, bank.filters)
    blank = _trees.zeros(jax.eval_shape(step_all, filters, bank.step)[1])
    passes = jnp.stack([duties.begins, duties.continues]), jnp.stack([0, jnp.maximum(bank.step, 1)])
    (filters, estimate), _ = lax.scan(take_pass, (filters, blank), passes)
    moments = estimate.mean, estimate.variance
    mean, variance = _trees.select(duties.begins | duties.continues, moments, nan_like(moments))
    return Bank(filters, bank.starts, bank.step + 1), estimate._replace(mean=mean, variance=variance)


def nan_like(tree: PyTree) -> PyTree:
    """NaN in every entry."""
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), tree)


def tracker_key(method: Any, key: Any) -> Array:
    """The key of a run. Predictions are drawn even for a Kalman filter, for which a fixed key serves."""
    method_key(method, key)
    return _random.as_key(jax.random.key(0) if key is None else key)


def as_starts(model: Model, starts: Any) -> PyTree:
    """The checked starts, as floats with a leading axis of targets."""
    layout = _layout.state_layout(model)
    starts = jax.tree.map(_trees.as_float, _data.as_inputs(starts, None))
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if (
        len(counts) != 1
        or counts == {()}
        or _trees.describe(_trees.layout_of(starts, 1)) != _trees.describe(layout)
    ):
        raise ValueError(
            f"starts needs one state of shape {_trees.describe(layout)} for each target, along a leading "
            f"axis, but it has shape {_trees.describe(starts)}."
        )
    for leaf in jax.tree.leaves(starts):
        check_values("starts", leaf, np.isfinite, "finite")
    return starts


def check_state(state: Any, fresh: PyTree) -> PyTree:
    """The state to continue from: `fresh` if none is given."""
    if state is None:
        return fresh
    if not _trees.same_shapes(state, fresh):
        raise ValueError(
            "The state does not belong to this run. Pass the `.state` of a result from the same tracker, "
            "with the same method, starts and sizes."
        )
    return _trees.cast_like(state, fresh)


def check_outcome(model: Model, mean: PyTree, in_use: Array) -> None:
    """Raise if a track's estimate is NaN. Under `jit` or `vmap` nothing can be raised."""
    if not is_concrete((mean, in_use)):
        return
    nans = [np.isnan(leaf).reshape(*in_use.shape, -1).any(axis=2) for leaf in jax.tree.leaves(mean)]
    broken = np.argwhere(np.any(nans, axis=0) & np.asarray(in_use))
    if len(broken):
        raise ValueError(
            f"The track in slot {broken[0, 1]} became NaN at row {broken[0, 0]}. Run sj.simulate and "
            f"sj.filter on {type(model).__name__} alone, which name the cause."
        )

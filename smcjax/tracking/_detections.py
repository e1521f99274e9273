"""Tracking from unlabelled detections, by global nearest neighbours or by probabilistic association."""

from collections.abc import Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import check_values, is_concrete
from smcjax._numerics._linalg import gram
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import ModelWarning, warn
from smcjax._numerics.cpu import filter_jit
from smcjax.distributions import MultivariateNormal
from smcjax.filters._method import Method
from smcjax.model import _data, _layout, _series
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target, draw_each
from smcjax.tracking import _bank, _multi_bernoulli
from smcjax.tracking._assignment import assign
from smcjax.tracking._jpda import JPDA


class DetectionTracks(_bank.Tracks):
    """The tracks of M targets over T steps, and their data association.

    Attributes:
        mean: (T, M, ...) filtering means.
        variance: (T, M, ...) variances of each entry.
        ess: (T, M) effective sample sizes; None for a method with no weights.
        diagnostics: The method's own (T, M, ...) arrays, by name.
        state: The tracker after the last step, from which a run can go on.
        assignments: (T, M): the detection that each target took, or -1 for none.
    """

    assignments: Array


class JPDATracks(DetectionTracks):
    """The tracks of M slots over T steps of D detections, with their probabilities.

    A slot is reported while its `existence` reaches the `threshold` of `JPDA`. Otherwise its `mean` and
    `variance` are NaN. The `assignments` and `diagnostics` are those of a track's likeliest hypothesis.

    Attributes:
        existence: (T, M) probabilities that a slot's target exists; zero in an empty slot.
        identities: (T, M): each track's number, in the order first reported; -1 where none is reported.
        probabilities: (T, M, D): that a slot's target exists and made each detection.
        overflow: (T,): how many tracks were dropped for want of a slot.
    """

    existence: Array
    identities: Array
    probabilities: Array
    overflow: Array


@verb
def track_detections(
    model: Model,
    detections: Any,
    method: Method,
    *,
    starts: Any = None,
    association: JPDA | None = None,
    key: Array | None = None,
    inputs: Any = None,
    gate: ArrayLike = 8.0,
    state: Any = None,
) -> DetectionTracks:
    """Multi-target tracking from unlabelled detections, by global nearest neighbours (GNN) or by JPDA.

    By default the Hungarian algorithm pairs detections with a fixed set of targets, by a Gaussian fit to each
    target's predicted detection (section 4.3.2 of the drift homotopy thesis). A target with no detection
    coasts, and a detection with no target is dropped. With `association=JPDA(...)` every pairing counts by
    its probability, tracks begin and end, and the result is a `JPDATracks`.

    Args:
        model: One target and its detection.
        detections: (T, D, ...) arrays of up to D detections a step, in any order, padded with NaN. An array
            may be given as a list of T scans of different lengths.
        method: Any filtering method; for JPDA, a Gaussian or particle one with a likelihood. Each target has
            its own filter.
        starts: (M, ...) states. Target m begins with the model's initial distribution, centred on row m. JPDA
            with births needs none.
        association: A `JPDA`, which describes clutter, missed detections, births and deaths. None is GNN.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`, which all targets share.
        gate: For GNN, the Mahalanobis distance, in standard deviations, beyond which a pair is ruled out.
        state: A result's `state`. With the same key, this call continues that run.
    """
    _layout.check_model(model)
    key = _bank.tracker_key(method, key)
    check_values("gate", gate, lambda g: np.isfinite(g) & (g > 0), "finite and positive")
    detections = _as_detections(detections)
    inputs = _series.read_inputs(model, inputs, _trees.length(detections))
    starts = None if starts is None else _bank.as_starts(model, starts)
    if association is not None:
        return _track_by_jpda(model, method, association, starts, state, detections, inputs, key)
    if starts is None or _trees.length(starts) == 0:
        raise ValueError(
            "starts is empty. Give one state for each target, or let tracks begin by themselves with "
            "association=sj.tracking.JPDA(..., birth_rate=...)."
        )
    state = _bank.check_state(state, _bank.open_bank(model, method, starts))
    tracks = _run(model, method, state, detections, inputs, key, _trees.as_float(gate))
    _bank.check_outcome(model, tracks.mean, tracks.assignments >= -1)
    return tracks


def _as_detections(detections: Any) -> PyTree:
    detections = jax.tree.map(_padded, detections, is_leaf=lambda node: isinstance(node, list))
    detections = _data.as_observations(detections)
    counts = {leaf.shape[1:2] for leaf in jax.tree.leaves(detections)}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "The detections need the leading axes (time, detection), padded with NaN, but their shape is "
            f"{_trees.describe(detections)}."
        )
    return detections


def _padded(scans: Any) -> Any:
    """A list of scans, each filled up with NaN to the length of the longest."""
    if not isinstance(scans, list) or not all(isinstance(one, Sized) for one in scans):
        return scans
    lengths = set(map(len, scans))
    if len(lengths) < 2 and lengths != {0}:
        return scans
    arrays = [_data.as_observations(scan, has_time_axis=False) for scan in scans]
    shape, width = max(arrays, key=len).shape[1:], max(*lengths, 1)
    if any(len(scan) and scan.shape[1:] != shape for scan in arrays):
        shapes = sorted({scan.shape[1:] for scan in arrays if len(scan)})
        raise ValueError(f"Each scan needs one row for each detection, but rows have the shapes {shapes}.")
    xp: Any = np if is_concrete(arrays) else jnp
    blank = np.full((width, *shape), np.nan)
    return xp.stack([xp.concatenate([scan, blank[len(scan) :]]) if len(scan) else blank for scan in arrays])


def _track_by_jpda(
    model: Model,
    method: Method,
    jpda: JPDA,
    starts: PyTree,
    state: Any,
    detections: PyTree,
    inputs: PyTree,
    key: Array,
) -> JPDATracks:
    if not isinstance(jpda, JPDA):
        raise TypeError(f"association must be an instance such as sj.tracking.JPDA(0.9), not {jpda!r}.")
    fresh = _multi_bernoulli.open_tracker(model, method, jpda, starts, _trees.take(inputs, 0))
    state, report = _multi_bernoulli.run(
        model, method, jpda, _bank.check_state(state, fresh), detections, inputs, key
    )
    if is_concrete(report):
        _check_report(model, np.asarray(report.existence), np.asarray(report.overflow))
    return JPDATracks(state=state, **report._asdict())


def _check_report(model: Model, existence: np.ndarray, overflow: np.ndarray) -> None:
    if np.isnan(existence).any():
        raise ValueError(
            f"The tracks became NaN at row {np.isnan(existence).any(axis=1).argmax()}. Check that JPDA's "
            "functions give probabilities and rates in range, and that its birth and clutter have densities. "
            f"Then run sj.simulate and sj.filter on {type(model).__name__} alone, which name the cause."
        )
    if overflow.any():
        warn(
            f"The {existence.shape[1]} slots for tracks ran out at {np.count_nonzero(overflow)} of "
            f"{len(overflow)} steps, first at row {np.flatnonzero(overflow)[0]}, so targets may be found "
            f"late or never. Give JPDA max_tracks={existence.shape[1] + 2 * overflow.max()} or more.",
            ModelWarning,
        )


@filter_jit
def _run(
    model: Model,
    method: Method,
    bank: _bank.Bank,
    detections: PyTree,
    inputs: PyTree,
    key: Array,
    gate: Array,
) -> DetectionTracks:
    bound = BoundModel(model, _trees.take(inputs, 0))

    def step(bank: _bank.Bank, row: tuple[PyTree, PyTree]) -> tuple[_bank.Bank, Any]:
        found, u = row
        prediction_key, detection_key, filter_key = _random.split(_random.fold_in(key, bank.step), 3)
        found = jax.vmap(lambda y: bound.at(bank.step, y, u).y)(found)
        draws, mean = _bank.predict(model, bank, u, prediction_key)
        chosen = _associate(
            stop_gradient(bound.at(bank.step, None, u)), draws, stop_gradient(found), detection_key, gate
        )
        y = _trees.take(found, jnp.maximum(chosen, 0))
        begins = jnp.full(len(chosen), bank.step == 0)
        duties = _bank.Duties(begins, ~begins, _trees.select(chosen >= 0, y, _bank.nan_like(y)), mean)
        bank, estimate = _bank.advance(model, method, bank, duties, u, filter_key)
        return bank, (estimate, chosen)

    bank, (estimates, chosen) = _loop.scan(step, bank, (detections, inputs))
    return DetectionTracks(
        estimates.mean, estimates.variance, estimates.ess, estimates.diagnostics, bank, assignments=chosen
    )


def _associate(target: Target, predictions: PyTree, detections: PyTree, key: Array, gate: Array) -> Array:
    """The detection of each track, or -1."""
    flat = jax.vmap(_trees.flatten)(detections)

    def costs_of(states: PyTree, slot: Array) -> tuple[Array, Array]:
        period = target.observation(_trees.take(states, 0)).period
        draws = draw_each(target.observation, _random.fold_in(key, slot), states).values
        draws = jax.vmap(_trees.flatten)(draws)
        offsets = jax.vmap(lambda draw: wrap(draw - draws[0], period))(draws)
        centre = offsets.mean(axis=0)
        covariance = gram((offsets - centre[None]).T) / (len(draws) - 1)
        # An entry that never varies, such as a known class, then has to match.
        spread = MultivariateNormal(0.0, covariance + jnp.diag(1e-6 * (jnp.diagonal(covariance) == 0)))

        def against(y: Array) -> tuple[Array, Array]:
            residual = wrap(y - draws[0] - centre, period)
            return -spread.observed_log_prob(residual), -spread.observed_log_prob(0 * residual)

        return jax.vmap(against)(flat)

    costs, least = jax.vmap(costs_of)(predictions, jnp.arange(_trees.length(predictions)))
    allowed = (costs - least <= gate**2 / 2) & ~jnp.isnan(flat).all(axis=1)[None, :]
    # One price for every miss, so that a vague track cannot take a detection from a sharp one cheaply.
    miss_cost = least.max(where=allowed, initial=-jnp.inf) + gate**2 / 2
    return assign(jnp.where(allowed, costs, jnp.inf), miss_cost=miss_cost)

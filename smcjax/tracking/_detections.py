"""Tracking from unlabelled detections, by global nearest neighbours: section 4.3.2 of the thesis."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._checks import check_values
from smcjax._numerics._linalg import gram
from smcjax._numerics._settings import verb
from smcjax.distributions import MultivariateNormal
from smcjax.filters._method import Method
from smcjax.model import _data, _layout, _series
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target, draw_each
from smcjax.tracking import _bank
from smcjax.tracking._assignment import assign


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


@verb
def track_detections(
    model: Model,
    detections: Any,
    method: Method,
    *,
    starts: Any,
    key: Array | None = None,
    inputs: Any = None,
    gate: ArrayLike = 8.0,
    state: _bank.Bank | None = None,
) -> DetectionTracks:
    """Multi-target tracking from unlabelled detections, by global nearest neighbour (GNN) association.

    At each step the Hungarian algorithm pairs detections with targets, by a Gaussian fit to each target's
    predicted detection (section 4.3.2 of the drift homotopy thesis). A target with no detection coasts, and a
    detection with no target is dropped, so no track begins or ends.

    Args:
        model: One target and its detection.
        detections: (T, D, ...) arrays of up to D detections a step, in any order, padded with NaN.
        method: Any filtering method. Each target has its own filter.
        starts: (M, ...) states. Target m begins with the model's initial distribution, centred on row m.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`, which all targets share.
        gate: The Mahalanobis distance, in standard deviations, beyond which a pair is ruled out.
        state: A result's `state`. With the same key, this call continues that run.
    """
    _layout.check_model(model)
    key = _bank.tracker_key(method, key)
    check_values("gate", gate, lambda g: np.isfinite(g) & (g > 0), "finite and positive")
    detections = _data.as_observations(detections)
    counts = {leaf.shape[1:2] for leaf in jax.tree.leaves(detections)}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "The detections need the leading axes (time, detection), padded with NaN, but their shape is "
            f"{_trees.describe(detections)}."
        )
    inputs = _series.read_inputs(model, inputs, _trees.length(detections))
    starts = _bank.as_starts(model, starts)
    if _trees.length(starts) == 0:
        raise ValueError("starts is empty. Give one state for each target.")
    state = _bank.check_state(state, _bank.open_bank(model, method, starts))
    tracks = _run(model, method, state, detections, inputs, key, _trees.as_float(gate))
    _bank.check_outcome(model, tracks.mean, tracks.assignments >= -1)
    return tracks


@eqx.filter_jit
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

"""The sizes of the numbers that a Kalman filter subtracts, from which its rounding error is judged."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import stop_gradient
from smcjax._numerics._linalg import matmul
from smcjax._numerics._spaces import Space
from smcjax.filters._health import INNOVATION
from smcjax.filters._results import FilterResult
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel

_NUDGE = 2.0**-10
_MAX_PROBES = 32
# A smoothed entry is taken to be at most this many times narrower than a prediction of the data.
_MAX_NARROWING = 30


def magnitudes(model: Model, series: Series, result: FilterResult, *, has_differences: bool) -> Array:
    """(T, 2, m): |H| |mean| and |H| deviations, the terms in a prediction of y before they cancel.

    They cost as much as a step, so a long run has them at its first steps, where a wide start does its harm,
    and then at ever longer gaps. The last one found serves until the next.
    """
    model, inputs, moments = stop_gradient((model, series.inputs, (result.mean, result.variance)))
    bound = BoundModel(model, _trees.take(inputs, 0))

    space, observed = Space(None, bound.state_spans), bound.observation_space

    def at_step(row: tuple[PyTree, PyTree]) -> Array:
        def predict(flat: Array) -> Array:
            return _trees.flatten(
                bound.call("observation", _trees.unflatten(flat, bound.state_layout), row[0]).mean
            )

        def change(nudge: Array) -> Array:
            return jnp.abs(observed.minus(predict(space.shift(mean, nudge)), predict(mean)))

        # By differences, since the unscented filter may be given a model with no derivatives.
        mean, deviations = _trees.flatten(row[1][0]), jnp.sqrt(_trees.flatten(row[1][1]))
        sizes = jnp.abs(space.minus(mean, space.origin(len(mean))))
        nudges = _NUDGE * (sizes + deviations)
        changes = jax.vmap(change)(jnp.diag(nudges))
        slopes = jnp.where(jnp.isfinite(changes), changes, 0.0) / jnp.where(nudges > 0, nudges, 1.0)[:, None]
        return matmul(jnp.stack([sizes, deviations]), slopes)

    offsets = np.unique(np.geomspace(1, series.num_steps, _MAX_PROBES).round().astype(int) - 1)
    lengths = series._lengths or [series.num_steps]
    probed = np.concatenate(
        [start + offsets[offsets < length] for start, length in zip(series._starts, lengths, strict=True)]
    )
    rows = _trees.take((inputs, moments), probed)
    found = lax.map(at_step, rows)
    found = found[np.searchsorted(probed, np.arange(series.num_steps), side="right") - 1]
    return found.at[:, 1].add(result.diagnostics[INNOVATION][:, 1]) if has_differences else found


def in_smoother(of_filter: Array, filtered: Array, smoothed: Array) -> Array:
    """(T,) rounding errors in standard deviations, from the filter's and from the two (T, d) variances.

    A smoothed deviation is what is left of a filtered one, and keeps the rounding of that. An entry that the
    data fix exactly would seem to lose every digit, so the filter's own error sets a limit.
    """
    narrowest = jnp.maximum(smoothed.min(axis=0, keepdims=True), jnp.finfo(smoothed.dtype).tiny)
    errors = jnp.finfo(smoothed.dtype).eps * jnp.sqrt(filtered / narrowest).max(axis=1)
    return lax.stop_gradient(jnp.clip(errors, of_filter, _MAX_NARROWING * of_filter))

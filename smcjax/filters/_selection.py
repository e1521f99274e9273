"""Choose the parents of a particle filter's next step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax import _layout, _loop, _sharding, _trees, _weighted
from smcjax._angles import unwrap
from smcjax._autodiff import constant, with_derivative
from smcjax._fusion import apart
from smcjax._target import Target
from smcjax._transport import OptimalTransport
from smcjax.filters._states import ParticleState
from smcjax.gradients._base import Cloud
from smcjax.model import Model

LookAhead = Callable[[Model, PyTree, PyTree, PyTree], Array]
Resampler = Callable[[Array, Array, int], Array]


class Selection(NamedTuple):
    cloud: Cloud
    ancestors: Array
    resampled: Array


def select(
    target: Target,
    state: ParticleState,
    key: Array,
    *,
    resampler: Resampler | OptimalTransport,
    look_ahead: LookAhead | None,
    threshold: float,
    mesh: Mesh | None,
    keeps_derivative: bool,
) -> Selection:
    """Resample if the ESS asks for it. With `keeps_derivative`, a weight keeps that of its ancestor's."""
    count = len(state.log_weights)
    rows = jnp.arange(count, dtype=jnp.int32)
    everyone = Selection(Cloud(state.particles, state.log_weights), rows, jnp.array(False))
    if target.is_first or threshold == 0:
        return everyone
    tilt = None if look_ahead is None else tilt_of(*constant((look_ahead, target, state.particles)))
    tilted = None if tilt is None else _weighted.exponentiate(state.log_weights + tilt)

    def resample() -> Selection:
        log_weights = jnp.zeros(count) - math.log(count)
        if isinstance(resampler, OptimalTransport):
            return Selection(Cloud(_transport(resampler, target, state), log_weights), rows, jnp.array(True))
        weights = constant(jnp.exp(state.log_weights) if tilted is None else tilted.relative)
        carried = (state.particles, state.log_weights, tilt)
        if mesh is None:
            ancestors = _loop.keep(resampler(key, weights, count).astype(jnp.int32))
            chosen = _trees.take(carried, ancestors)
        else:
            chosen, ancestors = _sharding.resample(mesh, resampler, key, weights, (carried, rows))
        particles, old_log_weights, old_tilt = chosen
        if tilted is not None:
            log_weights += tilted.log_total - old_tilt
        if keeps_derivative:
            log_weights = with_derivative(log_weights, old_log_weights)
        return Selection(Cloud(particles, log_weights), ancestors, jnp.array(True))

    if threshold == 1:
        return apart(resample)
    ess = state.ess if tilted is None else tilted.ess
    return lax.cond(ess < threshold * count, resample, lambda: everyone)


def tilt_of(look_ahead: LookAhead, target: Target, particles: PyTree) -> Array:
    """The look-ahead's (N,) log weights."""

    def one(x: PyTree) -> Array:
        log_weight = _trees.as_float(look_ahead(target.model, x, target.y, target.u))
        if log_weight.size != 1:
            raise ValueError(f"look_ahead must give one number, not shape {log_weight.shape}. Sum it.")
        return log_weight.reshape(())

    tilt = jax.vmap(one)(particles)
    # Any positive weights are valid. Zero ones would drop parents whose children could still explain y.
    usable = jnp.isfinite(tilt)
    floor = tilt.min(where=usable, initial=jnp.inf)
    return jnp.where(usable.any(), jnp.where(usable, tilt, floor), 0.0)


def _transport(resampler: OptimalTransport, target: Target, state: ParticleState) -> PyTree:
    _layout.require_real_state(target.layout, "sj.resampling.OptimalTransport")
    points = unwrap(jnp.exp(state.log_weights), jax.vmap(_trees.flatten)(state.particles), target.period)
    return _trees.unflatten(resampler.transport(points, state.log_weights), target.layout)

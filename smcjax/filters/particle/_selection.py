"""Choose the parents of a particle filter's next step."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _trees, cpu
from smcjax._numerics._autodiff import stop_gradient, with_derivative
from smcjax.filters._states import ParticleState
from smcjax.gradients._untrained import held_fixed
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.resampling import _weights
from smcjax.resampling._base import Resampler, equal_log_weights

LookAhead = Callable[[Model, PyTree, PyTree, PyTree], Array]


class Parents(NamedTuple):
    """The particles that a step propagates."""

    particles: PyTree
    log_weights: Array
    ancestors: Array  # (N,): their rows in the last filter
    resampled: Array

    @classmethod
    def everyone(cls, particles: PyTree, log_weights: Array) -> "Parents":
        return cls(particles, log_weights, jnp.arange(len(log_weights), dtype=jnp.int32), jnp.array(False))


def select(
    target: Target,
    state: ParticleState,
    key: Array,
    *,
    resampler: Resampler,
    threshold: float,
    look_ahead: LookAhead | None = None,
    keeps_derivative: bool = True,
) -> Parents:
    """Resample if the ESS asks for it. With `keeps_derivative`, a weight keeps that of its ancestor's."""
    everyone = Parents.everyone(state.particles, state.log_weights)
    if target.is_first or threshold == 0:
        return everyone
    auxiliary, chances, ess = None, state.log_weights, state.ess
    if look_ahead is not None:
        auxiliary = auxiliary_log_weights(look_ahead, target, state.particles)
        peak = cpu.largest(stop_gradient(chances + auxiliary))
        steered = _weights.exponentiate(chances + auxiliary, peak)
        chances, ess = chances + auxiliary - peak, steered.ess

    def reweighted(particles: PyTree, log_weights: Array, ancestors: Array, old: tuple) -> Parents:
        if auxiliary is not None:
            log_weights += steered.log_total - old[1]
        if keeps_derivative and resampler.has_genealogy:
            log_weights = with_derivative(log_weights, old[0])
        return Parents(particles, log_weights, ancestors, jnp.array(True))

    def resample() -> Parents:
        return reweighted(*resampler._select(target, key, state.particles, chances, carried))

    carried, is_due = (state.log_weights, auxiliary), ess < threshold * len(chances)
    if threshold == 1:
        return cpu.materialise(resample)
    ancestors = resampler._ancestors_if(is_due, target, key, chances)
    if ancestors is None:
        return lax.cond(is_due, resample, lambda: everyone)

    def copies() -> tuple[PyTree, Array]:
        particles, old = _trees.take((state.particles, carried), ancestors)
        return reweighted(particles, equal_log_weights(len(chances)), ancestors, old)[:2]

    def without_a_branch() -> tuple[PyTree, Array]:
        """If it is not due, each particle is its own ancestor. That gather fuses with what follows."""
        particles, log_weights = copies()
        return particles, jnp.where(is_due, log_weights, state.log_weights)

    particles, log_weights = cpu.by_platform(
        cpu=lambda: lax.cond(is_due, copies, lambda: everyone[:2]), accelerator=without_a_branch
    )
    return Parents(particles, log_weights, ancestors, is_due)


def auxiliary_log_weights(look_ahead: LookAhead, target: Target, particles: PyTree) -> Array:
    """The look-ahead's (N,) log weights, which have no derivative."""
    particles = stop_gradient(particles)
    (log_weights,) = held_fixed(
        "look-ahead", lambda seen: (look_ahead_at(look_ahead, seen, particles),), itemgetter(0), target
    )
    return without_gaps(log_weights)


def look_ahead_at(look_ahead: LookAhead, target: Target, particles: PyTree) -> Array:
    """The (N,) values of the function, just as it gives them."""

    def one(x: PyTree) -> Array:
        log_weight = _trees.as_float(look_ahead(target.model, x, target.y, target.u))
        if log_weight.size != 1:
            raise ValueError(f"look_ahead must give one number, not shape {log_weight.shape}. Sum it.")
        return log_weight.reshape(())

    return jax.vmap(one)(particles)


def without_gaps(log_weights: Array) -> Array:
    """Any positive weights are valid. Zero ones would drop parents whose children could still explain y."""
    usable = jnp.isfinite(log_weights)
    floor = log_weights.min(where=usable, initial=jnp.inf)
    return jnp.where(usable.any(), jnp.where(usable, log_weights, floor), 0.0)

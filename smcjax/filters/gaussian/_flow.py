"""The particle flow filter without weights.

Daum and Huang's filter, in the global and local forms that Li and Coates (2017, Particle Filtering with
Invertible Particle Flow) compare with their weighted ones.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import matmul, triangular
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.gaussian._ensemble import _centre
from smcjax.filters.gaussian._kalman import warn_if_blind
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.proposals._flow import EDH, Flow, Gaussian

__all__ = ["FlowFilter"]


class FlowFilter(Method):
    """The Daum-Huang particle flow filter, without weights (as in Li and Coates 2017). **Approximate.**

    It is consistent on a linear Gaussian model, as the particles and the flow's steps grow in number. On any
    other it has a bias that more particles do not remove, and it never gives a likelihood. In return it has
    no weight degeneracy.

    The state is real, and the transition and the observation have a mean and a covariance. The predicted
    covariance is that of the transition's means over the particles, plus that of its noise at their mean.

    Args:
        num_particles: At least 2.
        flow: By default the exact Daum-Huang flow, `sj.proposals.EDH()`. Its local form,
            `sj.proposals.LEDH()`, expands the observation at each particle.
    """

    num_particles: int = eqx.field(static=True)
    flow: Flow

    def __init__(self, num_particles: int, *, flow: Flow | None = None) -> None:
        if flow is not None and not isinstance(flow, Flow):
            raise TypeError(f"flow must be sj.proposals.EDH() or sj.proposals.LEDH(), not {flow!r}.")
        self.num_particles = check_count("num_particles", num_particles, minimum=2)
        self.flow = EDH() if flow is None else flow  # type: ignore[call-arg]  # mypy misses the inherited __init__

    @property
    def has_likelihood(self) -> bool:
        return False

    def start(self, model: Model, layout: PyTree) -> ParticleState:
        _layout.require_real_state(layout, "sj.FlowFilter")
        return ParticleState.placeholder(layout, self.num_particles)

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        def predict(target: Target) -> tuple[Array, Gaussian]:
            drawn = target.sample_prior(key, state.particles)
            means = jax.vmap(lambda parent: _trees.flatten(target.prior(parent).mean))(state.particles)
            mean, spread = _centre(means, target.period)
            typical_parent, _ = _centre(jax.vmap(_trees.flatten)(state.particles), target.period)
            noise = target.prior(_trees.unflatten(typical_parent, target.layout)).factor
            factor = triangular(spread.T / math.sqrt(self.num_particles - 1), noise)
            return jax.vmap(_trees.flatten)(drawn.values), Gaussian(mean, factor)

        warn_if_blind(target, "FlowFilter")
        rows, predicted = target.branch(predict)
        transport, period = self.flow._marginal_map(target, predicted), target.period
        whitener = _pseudo_inverse(predicted.factor)

        def move(row: Array) -> tuple[Array, Array]:
            start = matmul(whitener, wrap(row - predicted.mean, period))
            end, diverged = transport(start)
            return wrap(row + matmul(predicted.factor, end - start), period), diverged

        rows, diverged = self.flow._map_rows(target, move, rows)
        log_weights = jnp.zeros(self.num_particles) - math.log(self.num_particles)
        state, estimate = state.weigh(_trees.unflatten(rows, target.layout), log_weights, period)
        diagnostics = {"flow_divergence_rate": _trees.as_float(diverged).mean()}
        return state, Estimate(None, estimate.mean, estimate.variance, None, diagnostics)


def _pseudo_inverse(factor: Array) -> Array:
    """Scaling the rows first makes the rank decision independent of the units."""
    units = jnp.abs(factor).max(axis=1)
    units = jnp.where(units > 0, units, 1.0)
    return jnp.linalg.pinv(factor / units[:, None], rtol=100 * jnp.finfo(factor.dtype).eps) / units[None, :]

"""What a filter carries from one step to the next. A history is the same object with a time axis."""

import abc
import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax import _random, _sharding, _trees, _weighted, resampling
from smcjax._checks import check_values
from smcjax._linalg import gram, matmul


class Estimate(NamedTuple):
    """What one step reports. `mean` and `variance` are shaped like the state."""

    log_likelihood_increment: Array | None
    mean: PyTree
    variance: PyTree
    ess: Array | None
    diagnostics: dict[str, Array]


class FilterState(eqx.Module):
    """The filter after `step` observations, with the log-likelihood and first failure of them all."""

    step: Array = eqx.field(kw_only=True, default_factory=lambda: jnp.zeros((), jnp.int32))
    log_likelihood: Array | None = eqx.field(kw_only=True, default_factory=lambda: jnp.zeros(()))
    failed_at: Array = eqx.field(kw_only=True, default_factory=lambda: jnp.full((), -1, jnp.int32))
    _rounding: Array = eqx.field(kw_only=True, default_factory=lambda: jnp.zeros(()))

    @abc.abstractmethod
    def sample(self, key: Array, num_samples: int) -> PyTree:
        """Unweighted draws of the state, along a new leading axis."""

    @abc.abstractmethod
    def _quantiles(self, levels: Array) -> PyTree:
        """Of one step, along a new leading axis."""

    def quantiles(self, levels: ArrayLike) -> PyTree:
        """Each entry's quantiles: shape (*levels, ...), or (*levels, time, ...) in a history."""
        check_values(
            "Each quantile level", levels, lambda level: (level >= 0) & (level <= 1), "between 0 and 1"
        )
        return _quantiles_of_each(self, _trees.as_float(levels))

    def replace(self, **changes: PyTree) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def _count(self, increment: Array | None, failed: Array) -> Self:
        """Add one step to the totals. Kahan's compensation keeps a float32 total from drifting."""
        total, rounding = None, self._rounding
        if increment is not None and self.log_likelihood is not None:
            addend = increment + rounding
            total = self.log_likelihood + addend
            rounding = lax.stop_gradient(
                jnp.where(jnp.isfinite(total), addend - (total - self.log_likelihood), 0.0)
            )
        failed_at = jnp.where(failed & (self.failed_at < 0), self.step, self.failed_at)
        return self.replace(step=self.step + 1, log_likelihood=total, failed_at=failed_at, _rounding=rounding)


@eqx.filter_jit
def _quantiles_of_each(state: FilterState, levels: Array) -> PyTree:
    leading = state.step.shape
    steps = jax.tree.map(lambda leaf: leaf.reshape((state.step.size, *leaf.shape[len(leading) :])), state)
    found = lax.map(lambda one: one._quantiles(levels.ravel()), steps)
    return jax.tree.map(
        lambda leaf: leaf.swapaxes(0, 1).reshape(levels.shape + leading + leaf.shape[2:]), found
    )


class ParticleState(FilterState):
    """N particles. `log_weights` are normalised, and `ancestors` index the last step's particles."""

    particles: PyTree
    log_weights: Array
    ancestors: Array
    ess: Array
    period: Array  # (d,), of the flat state; infinite where an entry is no angle
    tuning: PyTree = None  # what a move or a kernel has learnt, such as its step size

    @classmethod
    def placeholder(cls, layout: PyTree, count: int, **fields: PyTree) -> Self:
        """The state before any observation. Its particles are never read."""
        return cls(
            particles=_trees.zeros(layout, (count,)),
            log_weights=jnp.zeros(count) - math.log(count),
            ancestors=jnp.arange(count, dtype=jnp.int32),
            ess=_trees.as_float(float(count)),
            period=jnp.zeros(_trees.size(layout)) + jnp.inf,
            **fields,
        )

    def sharded(self, mesh: Mesh | None) -> Self:
        """The state with its particles spread over the mesh, if there is one."""
        rows = {"particles": self.particles, "log_weights": self.log_weights, "ancestors": self.ancestors}
        return self if mesh is None else self.replace(**_sharding.shard(rows, mesh))

    def weigh(
        self, particles: PyTree, log_weights: Array, period: Array | None, *, peak: Array | None = None
    ) -> tuple[Self, Estimate]:
        """The state with new particles, and their summary. The increment is the log of the total weight."""
        weights = _weighted.exponentiate(log_weights, peak)
        state = self.replace(
            particles=particles,
            log_weights=log_weights - weights.log_total,
            ess=lax.stop_gradient(weights.ess),
            period=self.period if period is None else lax.stop_gradient(period),
        )
        mean, variance = _weighted.moments(weights, particles, period)
        return state, Estimate(weights.log_total, mean, variance, weights.ess, {})

    def sample(self, key: Array, num_samples: int) -> PyTree:
        return _trees.take(
            self.particles, resampling.multinomial(key, jnp.exp(self.log_weights), num_samples)
        )

    def _quantiles(self, levels: Array) -> PyTree:
        return _weighted.quantiles(self.log_weights, self.particles, levels, self.period)


class GaussianState(FilterState):
    """A Gaussian with a `mean` shaped like the state, and a (d, d) triangular `factor`."""

    mean: PyTree
    factor: Array

    @property
    def covariance(self) -> Array:
        """The (d, d) covariance of the flattened state."""
        return gram(self.factor)

    @property
    def variance(self) -> PyTree:
        """The variance of each entry, shaped like the mean."""
        layout = _trees.layout_of(self.mean, drop_axes=self.factor.ndim - 2)
        return _trees.unflatten(jnp.sum(self.factor**2, axis=-1), layout)

    def sample(self, key: Array, num_samples: int) -> PyTree:
        noise = _random.normal(_random.as_key(key), (num_samples, len(self.factor)))
        return _trees.unflatten(_trees.flatten(self.mean)[None] + matmul(noise, self.factor.T), self.mean)

    def _quantiles(self, levels: Array) -> PyTree:
        def at(level: Array) -> PyTree:
            return jax.tree.map(
                lambda mean, var: mean + ndtri(level) * jnp.sqrt(var), self.mean, self.variance
            )

        return jax.vmap(at)(levels)

"""What a resampler offers to the particle filters."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _sharding, _trees, cpu
from smcjax._numerics._contracts import check_arrays, check_kind, floats
from smcjax.model._target import Target
from smcjax.resampling._schemes import multinomial, residual, stratified, systematic

ResamplingFunction = Callable[[Array, Array, int], Array]


class Resampled(NamedTuple):
    """What `Resampler.resample` returns: `ancestors` or `particles`, and perhaps weights.

    Attributes:
        ancestors: (N,) integers: the row that each new particle copies.
        log_weights: (N,) log weights whose total weight is 1 on average. None stands for -log N each.
        particles: (N, ...) new particles that are no copies, if the resampler's `has_genealogy` is False.
    """

    ancestors: Array | None = None
    log_weights: Array | None = None
    particles: PyTree = None


class Resampler(eqx.Module):
    """A way to replace weighted particles by others that stand for the same distribution.

    A subclass writes `resample`. The likelihood stays unbiased if, on average, the weights of a particle's
    copies add up to its own normalised weight. `smcjax.testing.check_resampler` tests that.

    Attributes:
        has_genealogy: Whether the new particles are copies. Set it to False to return `particles`. The
            filter is then differentiated through `resample` as it is written, whatever the estimator, and
            cannot smooth.
    """

    has_genealogy: ClassVar[bool] = True

    @abc.abstractmethod
    def resample(self, target: Target, key: Array, particles: PyTree, log_weights: Array) -> Resampled:
        """Choose N particles from N.

        Args:
            target: The step for which they will be parents.
            key: A key for this call alone.
            particles: (N, ...) particles.
            log_weights: (N,) log weights, up to a constant. The largest is finite and at most 0.
        """

    def _select(
        self, target: Target, key: Array, particles: PyTree, log_weights: Array, carried: PyTree
    ) -> tuple[PyTree, Array, Array, PyTree]:
        """The new particles, their log weights, their ancestors, and the ancestors' rows of `carried`."""
        count, source = len(log_weights), f"{type(self).__name__}.resample"
        chosen = self.resample(target, key, particles, log_weights)
        check_kind(source, chosen, Resampled, "sj.resampling.Resampled")
        new_weights = equal_log_weights(count) if chosen.log_weights is None else chosen.log_weights
        check_arrays(source, "log_weights", new_weights, floats(count))
        if self.has_genealogy != (chosen.particles is None):
            raise TypeError(f"{source} must return particles if, and only if, its has_genealogy is False.")
        if not self.has_genealogy:
            check_arrays(source, "particles", chosen.particles, particles)
            return chosen.particles, new_weights, jnp.arange(count, dtype=jnp.int32), carried
        ancestors = _loop.keep(_as_indices(source, chosen.ancestors, count))
        particles, carried = _trees.take((particles, carried), ancestors)
        return particles, _nan_if_outside(ancestors, new_weights), ancestors, carried

    def _ancestors_if(self, is_due: Array, target: Target, key: Array, log_weights: Array) -> Array | None:
        """Equally weighted ancestors, or else each particle's own row; None if it takes `_select`."""
        return None


class _Function(Resampler):
    """A plain function of the weights. On a mesh, each device calls it on its own share."""

    function: ResamplingFunction

    def resample(self, target: Target, key: Array, particles: PyTree, log_weights: Array) -> Resampled:
        return Resampled(self._indices(key, jnp.exp(lax.stop_gradient(log_weights)), len(log_weights)))

    def _select(
        self, target: Target, key: Array, particles: PyTree, log_weights: Array, carried: PyTree
    ) -> tuple[PyTree, Array, Array, PyTree]:
        count, weights = len(log_weights), jnp.exp(lax.stop_gradient(log_weights))
        if target.mesh is not None:
            rows = (particles, jnp.arange(count, dtype=jnp.int32), carried)
            particles, ancestors, carried = _sharding.resample(target.mesh, self._indices, key, weights, rows)
            return particles, equal_log_weights(count), ancestors, carried
        ancestors = _loop.keep(self._indices(key, weights, count))
        particles, carried = _trees.take((particles, carried), ancestors)
        # The test of the range is a pass over the particles, which the built-in schemes do not need.
        return (
            particles,
            equal_log_weights(count)
            if self._stays_in_range
            else _nan_if_outside(ancestors, equal_log_weights(count)),
            ancestors,
            carried,
        )

    def _ancestors_if(self, is_due: Array, target: Target, key: Array, log_weights: Array) -> Array | None:
        if target.mesh is not None or not self._stays_in_range:
            return None
        count = len(log_weights)

        def choose(key: Array, log_weights: Array) -> Array:
            return self._indices(key, jnp.exp(log_weights), count)

        def own_rows() -> Array:
            return jnp.arange(count, dtype=jnp.int32)

        return _loop.keep(cpu.sparse_cond(is_due, choose, own_rows, key, lax.stop_gradient(log_weights)))

    @property
    def _stays_in_range(self) -> bool:
        """Whether the function is known to give only indices of particles."""
        return any(self.function is own for own in (systematic, stratified, residual, multinomial))

    def _indices(self, key: Array, weights: Array, count: int) -> Array:
        source = f"The resampler {getattr(self.function, '__name__', type(self.function).__name__)}"
        return _as_indices(source, self.function(key, weights, count), count)


def as_resampler(resampler: Any) -> Resampler:
    """What a user may pass as `resampler=`, behind one interface."""
    if isinstance(resampler, Resampler):
        return resampler
    if isinstance(resampler, type) or not callable(resampler):
        raise TypeError(
            "resampler must be a function such as sj.resampling.stratified, or an instance of "
            f"sj.resampling.Resampler, not {resampler!r}."
        )
    return _Function(resampler)


def equal_log_weights(count: int) -> Array:
    """Normalised."""
    return jnp.zeros(count) - math.log(count)


def _as_indices(source: str, ancestors: Any, count: int) -> Array:
    check_arrays(source, "indices", ancestors, jax.ShapeDtypeStruct((count,), jnp.int32))
    return jnp.asarray(ancestors).astype(jnp.int32)


def _nan_if_outside(ancestors: Array, log_weights: Array) -> Array:
    """A gather clips an index that is out of range, which would pass unnoticed."""
    return jnp.where((ancestors >= 0) & (ancestors < len(ancestors)), log_weights, jnp.nan)

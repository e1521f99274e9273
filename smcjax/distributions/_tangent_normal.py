"""The normal distribution about a rotation or a pose."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import stop_gradient, with_derivative
from smcjax._numerics._checks import is_concrete, on_host
from smcjax._numerics._spaces import Space, Span
from smcjax.distributions._base import Distribution, finite, nan_unless, nonnegative
from smcjax.distributions._continuous import Normal
from smcjax.distributions._multivariate_normal import MultivariateNormal
from smcjax.manifolds._group import Group

__all__ = ["TangentNormal"]

# Above this standard deviation in radians, a draw may pass a half turn, and reach an element the long way.
_WIDE = 0.4
_WHOLE_TURNS = (-3, -2, -1, 1, 2, 3)
_LEAST_TURN = 1e-3  # nearer the centre than this, a rotation has no axis to go round


class TangentNormal(Distribution):
    """A normal distribution on a group: `group.plus(centre, v)`, with v normal about zero.

    A state or an observation with this law lives on the group, for every method that serves one. `mean` is
    the centre, and `covariance` is that of v, as is the `variance` in results. The density is with respect
    to the group's invariant (Haar) measure, and is exact for standard deviations up to about 4 radians. A
    value with a NaN is missing as a whole.

    Args:
        centre: One (n,) element of the group, or (..., n) independent ones.
        scale: The standard deviations of v: one number, (k,) or (..., k); 0 leaves an entry with no noise.
            For one element it may also be a (k, k) matrix L, and then L L' is the covariance of v.
        group: `sj.manifolds.SO3()`, `SE2()` or `SE3()`.
    """

    centre: Array
    scale: Array
    group: Group = eqx.field(static=True)

    _has_no_moving_edge: ClassVar[bool] = True

    def __init__(self, centre: ArrayLike, scale: ArrayLike, group: Group) -> None:
        if not isinstance(group, Group):
            raise TypeError(f"group must be an instance such as sj.manifolds.SO3(), not {group!r}.")
        self.group, self.centre = group, _trees.as_float(centre)
        name, size = type(group).__name__, group.size
        if self.centre.shape[-1:] != (size,):
            raise ValueError(
                f"An element of {name} has {size} entries, but centre has shape {self.centre.shape}."
            )
        # The library traces a model at a state of zeros, which stands for the identity.
        if (
            is_concrete(self.centre)
            and (given := on_host(self.centre)).any()
            and not group._is_element(given).all()
        ):
            raise ValueError(
                f"The centre of TangentNormal is no element of {name}. Its entries must be finite, and a "
                "quaternion (x, y, z, w) must have length 1."
            )
        is_factor = self.centre.ndim == 1 and np.ndim(scale) == 2
        self.scale = (finite if is_factor else nonnegative)("The scale of TangentNormal", scale)
        wanted = (group.dimension,) * 2 if is_factor else self._tangent_shape
        if self.scale.shape not in ((), wanted, wanted[-1:]):
            raise ValueError(
                f"The scale of TangentNormal has shape {self.scale.shape}, but a tangent vector of {name} "
                f"has {group.dimension} entries. Pass one number, or an array of shape {wanted}."
            )

    @property
    def _tangent_shape(self) -> tuple[int, ...]:
        return (*self.centre.shape[:-1], self.group.dimension)

    @property
    def _is_factor(self) -> bool:
        return self.scale.ndim > self.centre.ndim

    def _noise(self, scale: Array) -> Distribution:
        """The law of v."""
        zeros = jnp.zeros(self._tangent_shape)
        return MultivariateNormal(zeros, factor=scale) if self._is_factor else Normal(zeros, scale)

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        return self.from_noise(_random.normal(key, (self.noise_size,), index))

    def from_noise(self, noise: Array) -> Array:
        return self.group.plus(self.centre, self._noise(self.scale).from_noise(noise))

    def log_prob(self, value: ArrayLike) -> Array:
        return self._log_densities(value, self.scale).sum() * nan_unless(self.has_density, 1.0)

    def observed_log_prob(self, value: ArrayLike) -> Array:
        value = _trees.as_float(value)
        is_missing = jnp.isnan(value).any(axis=-1)
        filled = jnp.where(is_missing[..., None], stop_gradient(self.centre), value)
        return jnp.where(is_missing.ravel(), 0.0, self._log_densities(filled, self.scale)).sum()

    def _log_densities(self, value: ArrayLike, scale: Array) -> Array:
        """One for each element."""
        group = self.group
        offsets = group.compose(group.inverse(self.centre), value).reshape(-1, group.size)
        if self._is_factor:
            law, deviations = self._noise(scale), jnp.linalg.norm(stop_gradient(scale), axis=1)[None]
            laws = jax.tree.map(lambda leaf: leaf[None], law)
        else:
            deviations = jnp.broadcast_to(scale, self._tangent_shape).reshape(-1, group.dimension)
            laws = Normal(jnp.zeros_like(deviations), deviations)

        def by_way_of(turns: int, offsets: Array) -> Array:
            def one(law: Distribution, offset: Array) -> Array:
                v = group._log(offset, turns)
                return law.log_prob(v) - group._log_volume(v)

            return jax.vmap(one)(laws, offsets)

        shortest = by_way_of(0, offsets)

        def by_every_way() -> Array:
            has_axis = jnp.sum(jax.vmap(group._log)(offsets)[:, group._angles] ** 2, axis=1) > _LEAST_TURN**2
            safe = jnp.where(has_axis[:, None], offsets, group._exp(jnp.ones(group.dimension))[None])
            longer = [jnp.where(has_axis, by_way_of(turns, safe), -jnp.inf) for turns in _WHOLE_TURNS]
            return jax.nn.logsumexp(jnp.stack([shortest, *longer]), axis=0)

        return lax.cond(jnp.any(deviations[:, group._angles] > _WIDE), by_every_way, lambda: shortest)

    @property
    def mean(self) -> Array:
        return self.centre

    @property
    def factor(self) -> Array:
        return self._noise(self.scale).factor

    @property
    def _spans(self) -> tuple[Span, ...]:
        return (Span(0, self.centre.size, self.group),)

    @property
    def _space(self) -> Space:
        return Space(None, self._spans)

    @property
    def period(self) -> Array | None:
        return self._space.period

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def noise_size(self) -> int:
        return math.prod(self._tangent_shape)

    @property
    def has_density(self) -> Array | bool:
        return self._noise(self.scale).has_density

    def differentiate_at(self, value: Array, *, pathwise: bool, own_draw: bool) -> tuple[Array, Array]:
        if pathwise and own_draw:
            return value, jnp.zeros(())
        held, group, is_regular = stop_gradient(value), self.group, self.has_density
        if not own_draw:
            v = stop_gradient(group.minus(held, self.centre))
            v = self._noise(self.scale).differentiate_at(v, pathwise=True, own_draw=False)[0]
            value = with_derivative(held, group.plus(held, group.minus(group.plus(self.centre, v), held)))
        # With no density, the draw follows its parameters at fixed noise.
        unit = jnp.eye(group.dimension) if self._is_factor else jnp.ones_like(self.scale)
        log_density = self._log_densities(held, jnp.where(is_regular, self.scale, unit)).sum()
        return jnp.where(is_regular, held, value), jnp.where(is_regular, log_density, 0.0)

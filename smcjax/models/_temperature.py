"""Temperatures read by sensors that fail: Example 1 of Vaswani, PF-EIS & PF-MT."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random
from smcjax._numerics._checks import check_values
from smcjax._numerics._linalg import matmul
from smcjax._numerics._trees import as_float
from smcjax.distributions import MultivariateNormal, Normal, Uniform
from smcjax.distributions._base import Entrywise
from smcjax.model._model import Model
from smcjax.model._parameters import positive

__all__ = ["TemperatureField"]


class _Readings(Entrywise):
    """Each entry is normal, or with probability `failure` uniform within `limit` of zero."""

    loc: Array
    scale: Array
    failure: Array
    limit: Array

    def sample_at(self, key: Array, index: ArrayLike) -> Array:
        choice_key, working_key, failed_key = _random.split(key, 3)
        working = Normal(self._full(self.loc), self.scale).sample_at(working_key, index)
        failed = Uniform(-self._full(self.limit), self.limit).sample_at(failed_key, index)
        return jnp.where(_random.uniform(choice_key, self.shape, index) < self.failure, failed, working)

    def _log_probs(self, value: Array) -> Array:
        return jnp.logaddexp(
            jnp.log1p(-self.failure) + Normal(self.loc, self.scale)._log_probs(value),
            jnp.log(self.failure) + Uniform(-self.limit, self.limit)._log_probs(value),
        )

    @property
    def mean(self) -> Array:
        return self._full((1 - self.failure) * self.loc)

    @property
    def _deviation(self) -> Array:
        working = (1 - self.failure) * (self.scale**2 + self.failure * self.loc**2)
        return jnp.sqrt(working + self.failure * self.limit**2 / 3)


class TemperatureField(Model):
    """Temperatures at M places, read by sensors that fail (Vaswani, PF-EIS & PF-MT, Example 1).

    The state is the M temperatures and then K rates of change; all are zero one step before the first
    reading. The rates are random walks, and the temperatures add `basis` times the new rates, so the
    transition has no density. An observation has shape (M, S), for S sensors at each place.

    Args:
        rate_scales: (K,) s.d. of each rate's step.
        sensor_scale: The s.d. of a working sensor's Gaussian noise.
        failure_probabilities: (S,) or (M, S) chances, below 1, that a sensor fails at a step.
        failure_limit: A failed sensor reads a uniform number within this distance of zero.
        basis: (M, K) directions along which the rates act. None is the identity.
    """

    rate_scales: Array = positive()
    sensor_scale: Array = positive()
    failure_probabilities: Array = eqx.field(converter=as_float, default=(0.1, 0.4), kw_only=True)
    failure_limit: Array = eqx.field(converter=as_float, default=10.0, kw_only=True)
    basis: Array | None = eqx.field(
        converter=lambda basis: None if basis is None else as_float(basis), default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        failures = self.failure_probabilities
        check_values("Each failure probability", failures, lambda p: (p >= 0) & (p < 1), "from 0 to below 1")
        check_values("failure_limit", self.failure_limit, lambda x: (x > 0) & (x < math.inf), "positive")
        if self.rate_scales.ndim != 1 or self._basis.shape[1:] != self.rate_scales.shape:
            raise ValueError(
                "TemperatureField needs K rate_scales and a basis of shape (M, K), but they have shapes "
                f"{self.rate_scales.shape} and {self._basis.shape}."
            )
        if failures.ndim == 0 or failures.shape[:-1] not in ((), (len(self._basis),)):
            raise ValueError(
                f"failure_probabilities must have shape (S,) or ({len(self._basis)}, S) for S sensors at "
                f"each place, but it has shape {failures.shape}."
            )

    @property
    def _basis(self) -> Array:
        return jnp.eye(self.rate_scales.size) if self.basis is None else self.basis

    def initial(self) -> MultivariateNormal:
        return self.transition(jnp.zeros(sum(self._basis.shape)), None)

    def transition(self, x: Array, u: PyTree) -> MultivariateNormal:
        temperatures, rates = jnp.split(x, [len(self._basis)])
        factor = jnp.concatenate([self._basis, jnp.eye(len(rates))]) * self.rate_scales[None, :]
        mean = jnp.concatenate([temperatures + matmul(self._basis, rates), rates])
        return MultivariateNormal(mean, factor=factor)

    def observation(self, x: Array, u: PyTree) -> Entrywise:
        failures = jnp.atleast_2d(self.failure_probabilities)
        return _Readings(x[: len(self._basis), None], self.sensor_scale, failures, self.failure_limit)
